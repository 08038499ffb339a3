//! Each error of the derives, and of a call on the wrong category, against its snapshot.
//!
//! `TRYBUILD=overwrite cargo test --test derive` renews the snapshots.

#[test]
fn errors_point_at_the_fault_and_say_what_to_write() {
    trybuild::TestCases::new().compile_fail("tests/derive/errors/*.rs");
}
