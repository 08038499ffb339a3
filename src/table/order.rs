use std::cmp::Ordering;
use std::fmt::Write;

use serde_json::Value as Json;

use super::{Definition, Kind, Table, notation};
use crate::contract::{Cursor, Direction, Error, Listing, Page, Result, Row, Value};

/// A total order over an entity's rows, and the cursors within it.
#[derive(Clone, Debug)]
pub struct Order {
    pub(crate) terms: Vec<Term>,
    /// What tells this order's cursors from every other's.
    scope: String,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Term {
    pub column: usize,
    pub direction: Direction,
    kind: Kind,
    nullable: bool,
}

impl Order {
    /// Those that it sorts by.
    pub(crate) fn columns(&self) -> Vec<usize> {
        self.terms.iter().map(|term| term.column).collect()
    }

    pub(crate) fn by_key(table: &Definition) -> Self {
        Self::new(table, table.key.iter().map(|&column| (column, Direction::Asc)).collect())
    }

    /// The order that a filter asks for.
    pub(super) fn asked_for(table: &Table, sort: &[(&'static str, Direction)]) -> Result<Self> {
        let find = |&(name, direction): &(&'static str, Direction)| match table.position(name) {
            Some(column) if table.fields[column].sort => Ok((column, direction)),
            _ => Err(Error::invalid("no such field is marked `#[repository(sort)]`").with_field(name)),
        };
        Ok(Self::completed(table, sort.iter().map(find).collect::<Result<_>>()?))
    }

    /// An order that begins with these terms, and leaves no ties.
    pub(super) fn completed(table: &Table, mut terms: Vec<(usize, Direction)>) -> Self {
        let mut ties = Direction::Asc;
        if let Some(time) = table.time {
            if terms.is_empty() {
                terms.push((time, Direction::Desc));
            }
            ties = terms.last().map_or(ties, |(_, direction)| *direction);
        }
        terms.extend(table.key().iter().map(|&column| (column, ties)));
        Self::new(&table.definition, terms)
    }

    pub(crate) fn new(table: &Definition, sort: Vec<(usize, Direction)>) -> Self {
        let mut order = Self { terms: Vec::new(), scope: table.name.table.clone() };
        for (column, direction) in sort {
            if order.terms.iter().all(|term| term.column != column) {
                let described = &table.columns[column];
                order.terms.push(Term {
                    column,
                    direction,
                    kind: described.kind,
                    nullable: described.nullable,
                });
                let sign = if direction == Direction::Asc { '+' } else { '-' };
                let _ = write!(order.scope, " {sign}{}", described.name);
            }
        }
        order
    }

    /// The same order with cursors of its own, for a listing of only the rows that belong to `values`.
    pub(crate) fn within(mut self, values: &[Value]) -> Self {
        let _ = write!(self.scope, " {}", notation::write_all(values));
        self
    }

    /// How two rows compare.
    pub fn compare(&self, a: &[Value], b: &[Value]) -> Ordering {
        let by = |term: &Term| term.directed(a.get(term.column).cmp(&b.get(term.column)));
        self.terms.iter().map(by).find(|ordering| ordering.is_ne()).unwrap_or(Ordering::Equal)
    }

    /// Cuts one page out of all the matching rows, which may come in any order.
    ///
    /// # Errors
    /// `Invalid` for a page that is out of bounds, or whose cursor is not from this order.
    pub fn page<'a>(&self, rows: impl IntoIterator<Item = &'a Row>, page: &Page) -> Result<Listing<Row>> {
        let start = self.start_of(page)?;
        let follows = |row: &&Row| {
            let Some(start) = &start else { return true };
            let mut terms =
                self.terms.iter().zip(start).map(|(term, at)| term.directed(row[term.column].cmp(at)));
            terms.find(|ordering| ordering.is_ne()) == Some(Ordering::Greater)
        };
        let mut rows: Vec<&Row> = rows.into_iter().filter(follows).collect();
        rows.sort_by(|a, b| self.compare(a, b));
        let skipped = usize::try_from(page.offset()).unwrap_or(usize::MAX);
        Ok(self
            .listing(rows.into_iter().skip(skipped).take(page.limit() as usize + 1).cloned().collect(), page))
    }

    /// Checks the page, and gives the sort values of the row that it follows.
    pub(crate) fn start_of(&self, page: &Page) -> Result<Option<Row>> {
        page.check()?;
        let Some(cursor) = page.cursor() else { return Ok(None) };
        let values = serde_json::from_slice::<Vec<Json>>(cursor.position(&self.scope)?).unwrap_or_default();
        let read = |(term, json): (&Term, &Json)| {
            let value = notation::read(term.kind, json).filter(|value| term.nullable || !value.is_null())?;
            let sound = value.size() <= crate::limits::ROW_BYTES / self.terms.len();
            let mut normal = value.clone();
            term.kind.normalize(&mut normal).ok().filter(|()| sound)?;
            // A time that another program stored may have nanoseconds, and its page ends at just that time.
            Some(if matches!(term.kind, Kind::Time | Kind::DateTime | Kind::Instant) {
                value
            } else {
                normal
            })
        };
        let start = self.terms.iter().zip(&values).map(read).collect::<Option<Row>>();
        start.filter(|_| values.len() == self.terms.len()).map(Some).ok_or_else(Cursor::damaged)
    }

    pub(crate) fn is_at(&self, row: &[Value], position: &[Value]) -> bool {
        self.terms.iter().zip(position).all(|(term, value)| row[term.column] == *value)
    }

    pub(crate) fn position_of(&self, row: &[Value]) -> Row {
        self.terms.iter().map(|term| row[term.column].clone()).collect()
    }

    /// A page from rows that were fetched with one to spare, which shows whether more follow.
    pub(crate) fn listing(&self, mut rows: Vec<Row>, page: &Page) -> Listing<Row> {
        let more = rows.len() as u64 > page.limit();
        rows.truncate(page.limit() as usize);
        let after = |last: &Row| Cursor::new(&self.scope, notation::write_all(&self.position_of(last)));
        let next = rows.last().filter(|_| more).map(after);
        Listing::new(rows, next)
    }
}

impl Term {
    fn directed(&self, ordering: Ordering) -> Ordering {
        if self.direction == Direction::Asc { ordering } else { ordering.reverse() }
    }
}
