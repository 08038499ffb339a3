use sea_orm::FromQueryResult;
use sixfold::Repository;

#[derive(Repository, FromQueryResult)]
#[repository(name = Thing, id_keyed, index(shop, -dew))]
struct UnknownField {
    #[sea_orm(primary_key)]
    id: i32,
    shop: i32,
    due: i32,
}

#[derive(Repository, FromQueryResult)]
#[repository(name = Thing, id_keyed, index("shop"))]
struct Quoted {
    #[sea_orm(primary_key)]
    id: i32,
    shop: i32,
}

#[derive(Repository, FromQueryResult)]
#[repository(name = Thing, id_keyed, unique())]
struct Empty {
    #[sea_orm(primary_key)]
    id: i32,
}

#[derive(Repository, FromQueryResult)]
#[repository(name = Thing, id_keyed, index(shop, -shop))]
struct Twice {
    #[sea_orm(primary_key)]
    id: i32,
    shop: i32,
}

#[derive(Repository, FromQueryResult)]
#[repository(name = Thing, id_keyed, unique(-shop))]
struct DescendingKey {
    #[sea_orm(primary_key)]
    id: i32,
    shop: i32,
}

#[derive(Repository, FromQueryResult)]
#[repository(name = Thing, id_keyed, unique(cart, while_in(Placed)))]
struct NoState {
    #[sea_orm(primary_key)]
    id: i32,
    cart: i32,
}

#[derive(Repository, FromQueryResult)]
#[repository(name = Thing, stateful, unique(cart, while_in()))]
struct NoStates {
    #[sea_orm(primary_key)]
    id: i32,
    cart: i32,
    #[repository(state)]
    step: i32,
}

#[derive(Repository, FromQueryResult)]
#[repository(name = Thing, stateful, index(cart, while_in(Placed)))]
struct NotUnique {
    #[sea_orm(primary_key)]
    id: i32,
    cart: i32,
    #[repository(state)]
    step: i32,
}

#[derive(Repository, FromQueryResult)]
#[repository(name = Thing, id_keyed, filtered_query)]
struct FilterOption {
    #[sea_orm(primary_key)]
    id: i32,
    #[repository(filter(slow))]
    cart: i32,
}

#[derive(Repository, FromQueryResult)]
#[repository(name = Thing, id_keyed)]
struct OnAField {
    #[sea_orm(primary_key)]
    id: i32,
    #[repository(index)]
    cart: i32,
}

fn main() {}
