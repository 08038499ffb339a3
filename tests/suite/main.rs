//! Every test that needs a database, in one binary.

/// Registers functions as tests, one for each database.
macro_rules! on_each_database {
    ($($test:ident),* $(,)?) => {$(
        sixfold_conformance::register!(sixfold_conformance::on_each_database(&crate::name(module_path!(), stringify!($test)), $test));
    )*};
}

/// The same, without SQLite, for what only a database across a network can do.
macro_rules! on_each_server {
    ($($test:ident),* $(,)?) => {$(
        sixfold_conformance::register!(sixfold_conformance::on_each_server(&crate::name(module_path!(), stringify!($test)), $test));
    )*};
}

/// The same, for what only SQLite has.
macro_rules! on_sqlite {
    ($($test:ident),* $(,)?) => {$(
        sixfold_conformance::register!(sixfold_conformance::on_one(sixfold_conformance::Backend::Sqlite, &crate::name(module_path!(), stringify!($test)), $test));
    )*};
}

/// The same, for what only PostgreSQL has.
macro_rules! on_postgres {
    ($($test:ident),* $(,)?) => {$(
        sixfold_conformance::register!(sixfold_conformance::on_one(sixfold_conformance::Backend::Postgres, &crate::name(module_path!(), stringify!($test)), $test));
    )*};
}

/// The same, for what only MariaDB and MySQL have.
macro_rules! on_mysql {
    ($($test:ident),* $(,)?) => {$(
        sixfold_conformance::register!(sixfold_conformance::on_one(sixfold_conformance::Backend::MySql, &crate::name(module_path!(), stringify!($test)), $test));
    )*};
}

/// Registers functions as tests that need no database, or only one of their own.
macro_rules! tests {
    ($($test:ident),* $(,)?) => {$(
        sixfold_conformance::register!(vec![sixfold_conformance::Test::new(crate::name(module_path!(), stringify!($test)), $test)]);
    )*};
}

mod adopted;
mod applications;
mod atomicity;
mod attributes;
mod blocks;
mod blog;
mod bounds;
mod bulk_inserts;
mod bundles;
mod cancellation;
mod chinook;
mod claims;
mod conformance;
mod declare;
mod dropped_calls;
mod entities;
mod errors;
mod examples;
mod feeds;
mod followers;
mod foreign_tables;
mod format;
mod indexes;
mod isolation;
mod linearizability;
mod memory;
mod normalize;
mod one_statement;
mod parsers;
mod patches;
mod plans;
mod proxy;
mod query_strings;
mod random_sets;
mod raw_sql;
mod relations;
mod release_pairs;
mod releases;
mod repairs;
mod replacements;
mod roles;
mod round_trips;
mod runtimes;
mod schema;
mod sea_orm_queries;
mod sets;
mod shared_sets;
mod sharing;
mod shell;
mod store;
mod support;
mod transactions;
mod undo;
mod unique_values;
mod unpolled_calls;
mod urls;
mod violations;
mod waiting;
mod wal;

type Outcome = anyhow::Result<()>;

fn name(module: &str, test: &str) -> String {
    format!("{}::{test}", module.trim_start_matches("suite::"))
}

sixfold_conformance::main!();
