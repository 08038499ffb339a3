mod paging;

use std::cmp::Ordering;
use std::fmt::Write;

use super::{Definition, Kind, Table, notation};
use crate::contract::{Direction, Error, Listing, Page, Result, Row, Value};
pub(crate) use paging::Paging;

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
        let paging = Paging::of(self, page)?;
        let order = paging.order();
        let follows = |row: &&Row| paging.start().is_none_or(|start| order.follows(row, start));
        let mut rows: Vec<&Row> = rows.into_iter().filter(follows).collect();
        rows.sort_by(|a, b| order.compare(a, b));
        let skipped = usize::try_from(page.offset()).unwrap_or(usize::MAX);
        Ok(paging.listing(rows.into_iter().skip(skipped).take(page.limit() as usize + 1).cloned().collect()))
    }

    fn follows(&self, row: &[Value], position: &[Value]) -> bool {
        let mut terms =
            self.terms.iter().zip(position).map(|(term, at)| term.directed(row[term.column].cmp(at)));
        terms.find(|ordering| ordering.is_ne()) == Some(Ordering::Greater)
    }

    fn reversed(&self) -> Self {
        let turned = |term: &Term| {
            let direction = if term.direction == Direction::Asc { Direction::Desc } else { Direction::Asc };
            Term { direction, ..*term }
        };
        Self { terms: self.terms.iter().map(turned).collect(), scope: self.scope.clone() }
    }

    pub(crate) fn is_at(&self, row: &[Value], position: &[Value]) -> bool {
        self.terms.iter().zip(position).all(|(term, value)| row[term.column] == *value)
    }

    pub(crate) fn position_of(&self, row: &[Value]) -> Row {
        self.terms.iter().map(|term| row[term.column].clone()).collect()
    }
}

impl Term {
    fn directed(&self, ordering: Ordering) -> Ordering {
        if self.direction == Direction::Asc { ordering } else { ordering.reverse() }
    }
}
