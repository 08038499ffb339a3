//! The contract, a case for each rule. A case is listed only for the entities that it can be put to.

/// `name: "the rule, in a sentence" if which entities`, with `(races)` after the name of one that does.
/// After `, given` comes what the suite needs in order to check it.
macro_rules! cases {
    (@races) => { false };
    (@races races) => { true };
    (@given) => { |_| true };
    (@given $can_run:expr) => { $can_run };
    ($($name:ident $(($races:ident))?: $rule:literal if $applies:expr $(, given $can_run:expr)?;)*) => {
        pub(super) const CASES: &[super::Case] = &[$(
            super::Case {
                name: stringify!($name),
                rule: $rule,
                races: cases!(@races $($races)?),
                applies: $applies,
                can_run: cases!(@given $($can_run)?),
                run: |run| Box::pin($name(run)),
            }
        ),*];
    };
}

mod among;
mod append_only;
mod blocks;
mod claim;
mod counters;
mod deletion;
mod edges;
mod feed;
mod filtered_query;
mod hidden;
mod id_keyed;
mod initial;
mod lookups;
mod mvcc;
mod pages;
mod random;
mod replace;
mod sets;
mod singleton;
mod stamps;
mod stateful;
mod tenancy;
mod values;
mod ways;
mod while_in;

use crate::run::Case;

/// How many tasks meet in a race.
const RACERS: u64 = 16;

pub(crate) fn all() -> impl Iterator<Item = &'static Case> {
    [
        singleton::CASES,
        id_keyed::CASES,
        filtered_query::CASES,
        append_only::CASES,
        stateful::CASES,
        mvcc::CASES,
        blocks::CASES,
        among::CASES,
        lookups::CASES,
        replace::CASES,
        sets::CASES,
        claim::CASES,
        feed::CASES,
        pages::CASES,
        values::CASES,
        while_in::CASES,
        initial::CASES,
        counters::CASES,
        stamps::CASES,
        deletion::CASES,
        tenancy::CASES,
        random::CASES,
    ]
    .into_iter()
    .flatten()
}
