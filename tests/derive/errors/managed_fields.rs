use sea_orm::prelude::DateTimeUtc;
use sea_orm::FromQueryResult;
use sixfold::Repository;

#[derive(Repository, FromQueryResult)]
#[repository(name = Thing, id_keyed)]
struct TwoTenants {
    #[sea_orm(primary_key)]
    id: i32,
    #[repository(tenant)]
    shop: i32,
    #[repository(tenant)]
    team: i32,
}

#[derive(Repository, FromQueryResult)]
#[repository(name = Thing, id_keyed)]
struct OptionalTenant {
    #[sea_orm(primary_key)]
    id: i32,
    #[repository(tenant)]
    shop: Option<i32>,
}

#[derive(Repository, FromQueryResult)]
#[repository(name = Thing, id_keyed)]
struct ChangingTenant {
    #[sea_orm(primary_key)]
    id: i32,
    #[repository(tenant, update)]
    shop: i32,
}

#[derive(Repository, FromQueryResult)]
#[repository(name = Thing, singleton)]
struct Singleton {
    #[sea_orm(primary_key)]
    id: i32,
    #[repository(tenant)]
    shop: i32,
}

#[derive(Repository, FromQueryResult)]
#[repository(name = Thing, mvcc)]
struct TenantOutsideTheKey {
    #[sea_orm(primary_key)]
    id: i32,
    #[repository(tenant)]
    shop: i32,
}

#[derive(Repository, FromQueryResult)]
#[repository(name = Thing, id_keyed)]
struct TwoRoles {
    #[sea_orm(primary_key)]
    id: i32,
    #[repository(created, updated)]
    at: DateTimeUtc,
}

#[derive(Repository, FromQueryResult)]
#[repository(name = Thing, id_keyed)]
struct SettableStamp {
    #[sea_orm(primary_key)]
    id: i32,
    #[repository(updated, update)]
    at: DateTimeUtc,
}

#[derive(Repository, FromQueryResult)]
#[repository(name = Thing, id_keyed)]
struct UnknownException {
    #[sea_orm(primary_key)]
    id: i32,
    #[repository(updated(except(likes)))]
    at: DateTimeUtc,
}

#[derive(Repository, FromQueryResult)]
#[repository(name = Thing, id_keyed)]
struct BareException {
    #[sea_orm(primary_key)]
    id: i32,
    #[repository(updated(id))]
    at: DateTimeUtc,
}

#[derive(Repository, FromQueryResult)]
#[repository(name = Thing, id_keyed)]
struct AlwaysDeleted {
    #[sea_orm(primary_key)]
    id: i32,
    #[repository(deleted)]
    at: DateTimeUtc,
}

#[derive(Repository, FromQueryResult)]
#[repository(name = Thing, mvcc)]
struct DeletedEvent {
    #[sea_orm(primary_key)]
    id: i32,
    #[repository(deleted)]
    at: Option<DateTimeUtc>,
}

#[derive(Repository, FromQueryResult)]
#[repository(name = Thing, singleton)]
struct CounterWithoutUpdates {
    #[sea_orm(primary_key)]
    id: i32,
    #[repository(counter)]
    visits: i32,
}

fn main() {}
