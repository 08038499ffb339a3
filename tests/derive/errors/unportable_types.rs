use sea_orm::FromQueryResult;
use sixfold::Repository;

type IpNetwork = String;

#[derive(Repository, FromQueryResult)]
#[repository(name = Thing, id_keyed)]
struct Address {
    #[sea_orm(primary_key)]
    id: i32,
    field: Option<IpNetwork>,
}

#[derive(Repository, FromQueryResult)]
#[repository(name = Thing, id_keyed)]
struct Array {
    #[sea_orm(primary_key)]
    id: i32,
    #[sea_orm(skip)]
    field: Vec<String>,
}

#[derive(Repository, FromQueryResult)]
#[repository(name = Thing, id_keyed)]
struct ColumnType {
    #[sea_orm(primary_key)]
    id: i32,
    #[sea_orm(column_type = "Interval(None, None)")]
    field: String,
}

#[derive(Repository, FromQueryResult)]
#[repository(name = Thing, id_keyed)]
struct Cast {
    #[sea_orm(primary_key)]
    id: i32,
    #[sea_orm(select_as = "text")]
    field: String,
}

#[derive(Repository, FromQueryResult)]
#[repository(name = Thing, id_keyed)]
struct OptionalKey {
    #[sea_orm(primary_key)]
    id: Option<i32>,
}

fn main() {}
