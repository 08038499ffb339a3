use async_trait::async_trait;
use chrono::{DateTime, Utc};

use crate::contract::{Listing, Page, Result};
use crate::id_keyed::Keyed;

/// Entities that keep every version, and can be read as they were at any time.
///
/// Derive it with `#[repository(mvcc)]`. The entity's own table holds the current values, which is
/// what filters, joins and foreign keys see. It changes together with the log or not at all.
#[async_trait]
pub trait MvccRepository<T: Keyed>: Send + Sync {
    /// Logs the operation and returns its version.
    ///
    /// An id's versions count from 1 with no gap or repeat, under racing writers too, and a
    /// retraction takes one. Publishing a retracted id revives it. Without [`Op::at`] the time is
    /// now, or the id's last time if that is later. The undated operations of one transaction share one time.
    ///
    /// # Errors
    /// `Conflict` when [`Op::expecting`] is not the latest version, when [`Op::at`] is earlier than
    /// the id's last operation, or for a retraction of an id that is missing or retracted.
    /// `Duplicate`, `ForeignKey` and `Invalid` as for [`save`](crate::IdKeyedRepository::save).
    async fn append_op(&self, op: Op<T>) -> Result<u64>;

    /// One page of the values as they were at `at`, in key order: for each id, its last operation
    /// at or before that time, unless that was a retraction.
    ///
    /// An operation is dated before it commits, so a snapshot can still change while a transaction
    /// that began before `at` is open, and through an [`Op::at`] that is no later than `at`.
    ///
    /// # Errors
    /// `Invalid` for a [`Page`] that is out of bounds or has another listing's cursor, and for a
    /// time outside the years 1000 to 9999.
    async fn snapshot_at(&self, at: DateTime<Utc>, page: Page) -> Result<Listing<T>>;

    /// The current value. `None` if the id was never published or is retracted.
    ///
    /// # Errors
    /// As [`IdKeyedRepository::get`](crate::IdKeyedRepository::get).
    async fn get(&self, id: &T::Id) -> Result<Option<T>>;

    /// Withdraws the current value and logs why. False if there is none, and then nothing is logged.
    ///
    /// # Errors
    /// `ForeignKey` while another row refers to it. `Invalid` for a reason over 1 MiB or with a NUL.
    async fn retract(&self, id: &T::Id, reason: &str) -> Result<bool>;

    /// One page of the id's operations, oldest first.
    ///
    /// # Errors
    /// `Invalid` for a [`Page`] that is out of bounds or has another listing's cursor.
    async fn get_operation_log(&self, id: &T::Id, page: Page) -> Result<Listing<LogEntry<T>>>;
}

/// An operation to append to an id's log.
#[derive(Clone, Debug, PartialEq)]
#[must_use = "an operation does nothing until it is given to `append_op`"]
pub struct Op<T: Keyed> {
    action: Action<T, T::Id>,
    terms: Terms,
}

/// What an [`Op`] does.
#[derive(Clone, Debug, PartialEq)]
pub enum Action<T, Id> {
    /// Makes this the current value of its id.
    Publish(T),
    /// Withdraws an id's current value.
    Retract {
        /// The id.
        id: Id,
        /// Why.
        reason: String,
    },
}

/// When, by whom and on what condition an [`Op`] is made.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Terms {
    /// Set by [`Op::at`].
    pub at: Option<DateTime<Utc>>,
    /// Set by [`Op::by`].
    pub by: Option<String>,
    /// Set by [`Op::expecting`].
    pub expecting: Option<u64>,
}

impl<T: Keyed> Op<T> {
    /// Makes `value` the current value of its id.
    pub fn publish(value: T) -> Self {
        Self::from_parts(Action::Publish(value), Terms::default())
    }

    /// Withdraws the current value of `id`.
    pub fn retract(id: T::Id, reason: impl Into<String>) -> Self {
        Self::from_parts(Action::Retract { id, reason: reason.into() }, Terms::default())
    }

    /// Dates the operation, which is otherwise stamped when it is stored.
    pub fn at(mut self, time: DateTime<Utc>) -> Self {
        self.terms.at = Some(time);
        self
    }

    /// Names its author.
    pub fn by(mut self, author: impl Into<String>) -> Self {
        self.terms.by = Some(author.into());
        self
    }

    /// Applies it only if the id's latest version is `version`; 0 means that it has none yet.
    pub fn expecting(mut self, version: u64) -> Self {
        self.terms.expecting = Some(version);
        self
    }

    /// Takes it apart, for a hand-written implementation.
    pub fn into_parts(self) -> (Action<T, T::Id>, Terms) {
        (self.action, self.terms)
    }

    /// The reverse of [`into_parts`](Self::into_parts).
    pub fn from_parts(action: Action<T, T::Id>, terms: Terms) -> Self {
        Self { action, terms }
    }
}

/// One operation in an id's log.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct LogEntry<T> {
    /// Its place in the log, from 1.
    pub version: u64,
    /// When it took effect.
    pub at: DateTime<Utc>,
    /// Its author, if one was named.
    pub by: Option<String>,
    /// The value published. `None` for a retraction.
    pub value: Option<T>,
    /// Why the value was retracted. `None` for a publication.
    pub reason: Option<String>,
}

impl<T> LogEntry<T> {
    /// The record of a publication.
    pub fn published(version: u64, at: DateTime<Utc>, by: Option<String>, value: T) -> Self {
        Self { version, at, by, value: Some(value), reason: None }
    }

    /// The record of a retraction.
    pub fn retracted(version: u64, at: DateTime<Utc>, by: Option<String>, reason: String) -> Self {
        Self { version, at, by, value: None, reason: Some(reason) }
    }

    /// The same entry with its value converted.
    ///
    /// # Errors
    /// Whatever `convert` returns.
    pub fn try_map<U>(self, convert: impl FnOnce(T) -> Result<U>) -> Result<LogEntry<U>> {
        let Self { version, at, by, value, reason } = self;
        Ok(LogEntry { version, at, by, value: value.map(convert).transpose()?, reason })
    }
}
