use std::borrow::Cow;
use std::fmt;
use std::sync::Arc;

/// The result of a repository call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed. The same cause has the same kind on every database.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A value, filter, page or setting that cannot be used. Nothing was written.
    Invalid,
    /// The key, or a unique value, is taken.
    Duplicate,
    /// A row refers to one that does not exist, or is still referred to.
    ForeignKey,
    /// Another writer came first: a stale version or state, or (retryable) a deadlock.
    Conflict,
    /// The state machine does not declare this move.
    IllegalTransition,
    /// A lock or a connection did not come free in time. Nothing was written.
    Busy,
    /// The transaction had already failed or been rolled back.
    Aborted,
    /// The database cannot be reached or cannot take work. Nothing was written.
    Unavailable,
    /// Contact was lost around a commit. The write may or may not have been applied.
    OutcomeUnknown,
    /// The entity and the database's tables do not fit together.
    Schema,
    /// The store was closed, or the transaction committed.
    Closed,
    /// A feed no longer has the changes that follow this position.
    Trimmed,
    /// Any other failure that the database reported.
    Backend,
}

/// A failed call: its [kind](Self::kind), where it happened, and what to do about it.
///
/// It never holds a stored value or a password, so it is safe to log.
#[derive(Clone, thiserror::Error)]
#[error(transparent)]
pub struct Error(Box<Details>);

#[derive(Clone, Debug, thiserror::Error)]
struct Details {
    kind: ErrorKind,
    message: Cow<'static, str>,
    entity: Option<String>,
    operation: Option<&'static str>,
    fields: Vec<String>,
    /// The columns that the database blamed, as it spells them.
    columns: Vec<String>,
    /// The foreign key that it blamed. Not every database says, so it is no [`constraint`](Error::constraint).
    foreign_key: Option<String>,
    constraint: Option<String>,
    step: Option<usize>,
    transient: bool,
    lasting: bool,
    in_doubt: bool,
    read_only: bool,
    source: Option<Arc<dyn std::error::Error + Send + Sync>>,
}

impl Error {
    /// An error of this kind. Keep stored values out of the message.
    pub fn new(kind: ErrorKind, message: impl Into<Cow<'static, str>>) -> Self {
        Self(Box::new(Details {
            kind,
            message: message.into(),
            entity: None,
            operation: None,
            fields: Vec::new(),
            columns: Vec::new(),
            foreign_key: None,
            constraint: None,
            step: None,
            transient: false,
            lasting: false,
            in_doubt: false,
            read_only: false,
            source: None,
        }))
    }

    pub(crate) fn invalid(message: impl Into<Cow<'static, str>>) -> Self {
        Self::new(ErrorKind::Invalid, message)
    }

    /// Names the entity.
    #[must_use]
    pub fn with_entity(mut self, entity: impl Into<String>) -> Self {
        self.0.entity = Some(entity.into());
        self
    }

    /// Names the method that failed.
    #[must_use]
    pub fn with_operation(mut self, operation: &'static str) -> Self {
        self.0.operation = Some(operation);
        self
    }

    /// Names the field at fault.
    #[must_use]
    pub fn with_field(self, field: impl Into<String>) -> Self {
        self.with_fields([field])
    }

    /// Names several fields that are at fault together, as those of one unique key are.
    #[must_use]
    pub fn with_fields(mut self, fields: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.0.fields = fields.into_iter().map(Into::into).collect();
        self
    }

    pub(crate) fn with_columns(mut self, columns: Vec<String>) -> Self {
        self.0.columns = columns;
        self
    }

    pub(crate) fn with_foreign_key(mut self, name: Option<&str>) -> Self {
        self.0.foreign_key = name.map(str::to_owned);
        self
    }

    pub(crate) fn foreign_key(&self) -> Option<&str> {
        self.0.foreign_key.as_deref()
    }

    pub(crate) fn columns(&self) -> &[String] {
        &self.0.columns
    }

    /// Names the field, unless it names one already.
    pub(crate) fn or_field(self, field: &str) -> Self {
        if self.field().is_some() { self } else { self.with_field(field) }
    }

    /// Names the constraint that refused the write.
    #[must_use]
    pub fn with_constraint(mut self, constraint: impl Into<String>) -> Self {
        self.0.constraint = Some(constraint.into());
        self
    }

    pub(crate) fn with_step(mut self, step: usize) -> Self {
        self.0.step = Some(step);
        self
    }

    /// Attaches the cause.
    #[must_use]
    pub fn with_source(mut self, source: impl std::error::Error + Send + Sync + 'static) -> Self {
        self.0.source = Some(Arc::new(source));
        self
    }

    /// Marks a failure that wrote nothing and is worth another try straight away.
    pub(crate) fn transient(mut self) -> Self {
        self.0.transient = true;
        self
    }

    pub(crate) fn is_transient(&self) -> bool {
        self.0.transient
    }

    /// Marks a failure that no retry can mend, whatever its kind.
    pub(crate) fn lasting(mut self) -> Self {
        self.0.lasting = true;
        self
    }

    /// Marks a failure after which the statement may still have run.
    pub(crate) fn in_doubt(mut self) -> Self {
        self.0.in_doubt = true;
        self
    }

    pub(crate) fn is_in_doubt(&self) -> bool {
        self.0.in_doubt
    }

    /// Marks a write that was refused by a connection or a database that takes none.
    pub(crate) fn read_only(mut self) -> Self {
        self.0.read_only = true;
        self
    }

    pub(crate) fn is_read_only(&self) -> bool {
        self.0.read_only
    }

    /// Whether the database gave this transaction up so that another could go on.
    pub(crate) fn is_deadlock(&self) -> bool {
        self.is_transient() && self.kind() == ErrorKind::Conflict
    }

    /// Whether it is about the store, the connection or the transaction, whatever was being written.
    pub(crate) fn is_general(&self) -> bool {
        use ErrorKind::{Aborted, Closed, OutcomeUnknown, Unavailable};
        matches!(self.kind(), Aborted | Closed | OutcomeUnknown | Unavailable)
    }

    /// Names the step that met it, unless it [is general](Self::is_general).
    pub(crate) fn blamed_on(self, step: usize) -> Self {
        if self.is_general() { self } else { self.with_step(step) }
    }

    /// What sort of failure this is.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// Whether nothing was written and the same call, unchanged, may succeed later. In a
    /// transaction, it is the whole transaction that must run again.
    pub fn is_retryable(&self) -> bool {
        let may_pass = self.0.transient || matches!(self.0.kind, ErrorKind::Busy | ErrorKind::Unavailable);
        may_pass && !self.0.lasting
    }

    /// The entity that the call was on, by its `#[repository(name = ..)]`.
    pub fn entity(&self) -> Option<&str> {
        self.0.entity.as_deref()
    }

    /// The method that failed.
    pub fn operation(&self) -> Option<&str> {
        self.0.operation
    }

    /// The field at fault, or the first of several. For `Duplicate` it has the value that is taken, and for
    /// `ForeignKey` it refers to the missing row. A row that is still referred to has none at fault.
    pub fn field(&self) -> Option<&str> {
        self.fields().next()
    }

    /// All the fields at fault, as for a key of several.
    pub fn fields(&self) -> impl Iterator<Item = &str> {
        self.0.fields.iter().map(String::as_str)
    }

    /// For `Duplicate`, the key or unique index that refused the write.
    pub fn constraint(&self) -> Option<&str> {
        self.0.constraint.as_deref()
    }

    /// For an [atomic set](crate::Atomic), the step that failed, counted from 0. The entity and the operation are
    /// then that step's. `None` if no one step is at fault, as when the database cannot be reached.
    pub fn step(&self) -> Option<usize> {
        self.0.step
    }
}

impl fmt::Display for Details {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.entity, self.operation) {
            (Some(entity), Some(operation)) => write!(f, "{entity}.{operation}: ")?,
            (Some(entity), None) => write!(f, "{entity}: ")?,
            (None, Some(operation)) => write!(f, "{operation}: ")?,
            (None, None) => {}
        }
        if let Some(step) = self.step {
            write!(f, "step {step} of the set: ")?;
        }
        match &self.fields[..] {
            [] => {}
            [field] => write!(f, "field `{field}`: ")?,
            several => write!(f, "fields `{}`: ", several.join("`, `"))?,
        }
        f.write_str(&self.message)?;
        match &self.constraint {
            Some(constraint) => write!(f, " (constraint `{constraint}`)"),
            None => Ok(()),
        }
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {self}", self.kind())?;
        match &self.0.source {
            Some(source) => write!(f, ", caused by: {source}"),
            None => Ok(()),
        }
    }
}
