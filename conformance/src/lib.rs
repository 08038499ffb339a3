//! Proves that an entity's repository keeps sixfold's contract, on every database or over storage of your own.
//!
//! Put this in a test file whose `[[test]]` entry says `harness = false`:
//!
//! ```no_run
//! # use sea_orm::entity::prelude::*;
//! # use sixfold::prelude::*;
//! # #[derive(Clone, Debug, PartialEq, DeriveEntityModel, Repository)]
//! # #[sea_orm(table_name = "notes")]
//! # #[repository(name = Note, id_keyed)]
//! # pub struct Model { #[sea_orm(primary_key)] pub id: i64, pub text: String }
//! # #[derive(Clone, Copy, Debug, EnumIter, DeriveRelation)]
//! # pub enum Relation {}
//! # impl ActiveModelBehavior for ActiveModel {}
//! sixfold_conformance::conformance!(Note);
//! sixfold_conformance::main!();
//! ```
//!
//! Each case that applies to the entity becomes a test of its own for each database, as
//! `Note::postgres::keys_are_compared_exactly`. SQLite always runs; a server runs when its feature
//! is on and `SIXFOLD_POSTGRES_URL` or `SIXFOLD_MYSQL_URL` is set.
//!
//! [`Memory`] is an implementation with no database, for testing services.
#![warn(missing_docs)]

mod call;
mod cases;
mod database;
mod drive;
mod fixture;
mod harness;
mod memory;
mod model;
mod parents;
mod probe;
mod role;
mod run;
mod samples;
mod stamps;
mod steps;
mod suite;
#[cfg(test)]
mod teeth;
mod typed;
mod view;

pub use database::{Backend, Database};
pub use harness::{Test, on_each_database, on_each_server, on_one};
pub use memory::Memory;
pub use samples::sample;
pub use suite::Suite;

#[doc(hidden)]
pub mod __macros {
    pub use inventory::submit;

    pub use crate::harness::{Registration, main};
}

/// Tests an entity against every case of its categories and attributes.
///
/// After the entity come any of [`Suite`]'s methods, written `method = argument`.
#[macro_export]
macro_rules! conformance {
    ($entity:ty $(, $method:ident = $argument:expr)* $(,)?) => {
        $crate::register!($crate::Suite::<$entity>::new() $(.$method($argument))* .into_tests());
    };
}

/// Adds tests of your own, such as those from [`on_each_database`], to the ones that [`main!`] runs.
#[macro_export]
macro_rules! register {
    ($tests:expr) => {
        $crate::__macros::submit! { $crate::__macros::Registration(|| $tests) }
    };
}

/// The `main` of a test file. It runs what [`conformance!`] and [`register!`] have added, under
/// `cargo test` or `cargo nextest`.
#[macro_export]
macro_rules! main {
    () => {
        fn main() -> ::std::process::ExitCode {
            $crate::__macros::main()
        }

        // Only the standard harness keeps this, and it would otherwise pass having run nothing.
        #[test]
        fn conformance_needs_its_own_harness() {
            panic!("set `harness = false` in this file's `[[test]]` entry in Cargo.toml");
        }
    };
}
