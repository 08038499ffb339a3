use sea_orm::FromQueryResult;
use sixfold::Repository;

#[derive(Repository, FromQueryResult)]
#[repository(name = Thing, id_keyed)]
struct Unknown {
    #[sea_orm(primary_key)]
    id: i32,
    #[repository(quick)]
    field: i32,
}

#[derive(Repository, FromQueryResult)]
#[repository(name = Thing, id_keyed)]
struct Filter {
    #[sea_orm(primary_key)]
    id: i32,
    #[repository(filter)]
    field: i32,
}

#[derive(Repository, FromQueryResult)]
#[repository(name = Thing, mvcc)]
struct Update {
    #[sea_orm(primary_key)]
    id: i32,
    #[repository(update)]
    field: i32,
}

#[derive(Repository, FromQueryResult)]
#[repository(name = Thing, id_keyed)]
struct State {
    #[sea_orm(primary_key)]
    id: i32,
    #[repository(state)]
    field: i32,
}

#[derive(Repository, FromQueryResult)]
#[repository(name = Thing, id_keyed)]
struct Time {
    #[sea_orm(primary_key)]
    id: i32,
    #[repository(time)]
    field: i32,
}

#[derive(Repository, FromQueryResult)]
#[repository(name = Thing, mvcc)]
struct Version {
    #[sea_orm(primary_key)]
    id: i32,
    #[repository(version)]
    field: i32,
}

#[derive(Repository, FromQueryResult)]
#[repository(name = Thing, id_keyed)]
struct UpdatedKey {
    #[repository(update)]
    #[sea_orm(primary_key)]
    id: i32,
}

#[derive(Repository, FromQueryResult)]
#[repository(name = Thing, id_keyed)]
struct UpdatedVersion {
    #[sea_orm(primary_key)]
    id: i32,
    #[repository(version, update)]
    field: i32,
}

#[derive(Repository, FromQueryResult)]
#[repository(name = Thing, id_keyed)]
struct OptionalVersion {
    #[sea_orm(primary_key)]
    id: i32,
    #[repository(version)]
    field: Option<i32>,
}

#[derive(Repository, FromQueryResult)]
#[repository(name = Thing, id_keyed)]
struct TwoVersions {
    #[sea_orm(primary_key)]
    id: i32,
    #[repository(version)]
    field: i32,
    #[repository(version)]
    another: i32,
}

#[derive(Repository, FromQueryResult)]
#[repository(name = Thing, filtered_query)]
struct SortedJson {
    #[sea_orm(primary_key)]
    id: i32,
    #[repository(sort)]
    field: sea_orm::prelude::Json,
}

#[derive(Repository, FromQueryResult)]
#[repository(name = Thing, id_keyed)]
struct Ignored {
    #[sea_orm(primary_key)]
    id: i32,
    #[sea_orm(ignore)]
    #[repository(update)]
    field: i32,
}

fn main() {}
