//! Writing: the rules, the planner, and running what it plans.

mod admit;
mod apply;
pub mod claim;
mod combined;
mod direct;
mod draft;
pub mod execute;
mod generated;
pub mod get_or_create;
mod intent;
mod lease;
mod linked;
mod lock;
pub mod matching;
mod plain;
mod plan;
mod planned;
mod probe;
pub mod replace;
mod rules;
mod stages;
mod stamp;
mod step;
mod target;
mod violation;

pub use combined::{Cost, cost};
pub use intent::{Answer, Intent, LeaseTerm, Outcome, Put, Verdict, Write};
pub use lease::{lease_length, lease_lost};
pub use stamp::Stamp;
pub use target::Targets;
pub use violation::name_fields;
