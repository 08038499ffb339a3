//! What a request may hold, and what its failure means.

use sea_orm::DbErr;

use super::driver::Statement;
use crate::contract::Result;

pub trait Requests {
    /// Whether one parameter can hold a whole column, so that one statement serves any number of rows.
    fn binds_arrays(&self) -> bool {
        false
    }

    /// The most bytes that the server takes in one request.
    fn request_bytes(&self) -> usize {
        usize::MAX
    }

    /// Refuses a statement that is too large to send, where the failure would look like a lost connection.
    fn check_size(&self, _statement: &Statement) -> Result<()> {
        Ok(())
    }

    /// The last changes to a statement before it is sent.
    fn finish(&self, _statement: &mut Statement) {}

    /// What an error means beyond its kind.
    fn diagnose(&self, _error: &DbErr) -> Option<Diagnosis> {
        None
    }

    /// Makes every connection prepare its statements again.
    fn discard_plans(&self) {}

    /// What makes a session plan its prepared statements again, where it would keep a plan that a table has outgrown.
    fn replan(&self) -> Option<&'static str> {
        None
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Diagnosis {
    /// It may be only the database's way to say that a write was not made.
    Declined,
    /// The server stopped the request, which if it had several statements may have been after its commit.
    Interrupted,
    /// The transaction lost a race earlier, and was rolled back with no word of it.
    SilentRollback,
    /// The counter of a table's generated keys could not be locked, and the database does not say why.
    CounterLocked,
    /// A prepared statement failed only because its table has changed since.
    StalePlan,
}
