//! The contract, a case for each rule. A case is listed only for the entities that it can be put to.

/// `name: "the rule, in a sentence" if which entities`, with `(races)` after the name of one that does.
macro_rules! cases {
    (@races) => { false };
    (@races races) => { true };
    ($($name:ident $(($races:ident))?: $rule:literal if $applies:expr;)*) => {
        pub(super) const CASES: &[super::Case] = &[$(
            super::Case {
                name: stringify!($name),
                rule: $rule,
                races: cases!(@races $($races)?),
                applies: $applies,
                run: |run| Box::pin($name(run)),
            }
        ),*];
    };
}

mod among;
mod append_only;
mod blocks;
mod claim;
mod edges;
mod feed;
mod filtered_query;
mod id_keyed;
mod lookups;
mod mvcc;
mod pages;
mod random;
mod replace;
mod sets;
mod singleton;
mod stateful;
mod values;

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
        random::CASES,
    ]
    .into_iter()
    .flatten()
}
