//! The differences between a table's definition and the table that a database has.

use chrono::{DateTime, Utc};

use super::ddl::Ddl;
use super::difference::{DifferenceKind, Finding, Remedy, SchemaStep, Stage};
use super::ledger::Ledger;
use super::table_set::TableSet;
use crate::dialect::{Alteration, Alterations, ColumnChange, Dialect, LiveColumn, LiveTable};
use crate::dialect::{Caveat, Retype, Writer};
use crate::table::{Column, ColumnDefault, Definition, ForeignKey, Index, IndexPart, Managed};

/// A table's definition, and the table that the database has under its name.
pub(super) struct TablePair<'a> {
    pub dialect: &'a dyn Dialect,
    pub table: &'a Definition,
    pub live: &'a LiveTable,
    /// For each of the definition's columns, the one that holds its values, perhaps under an earlier name.
    pub sources: Vec<Option<&'a LiveColumn>>,
    /// The definition with those names.
    pub stored: Definition,
}

/// A table that does not exist. Its foreign keys are apart, since their targets may not exist yet either.
pub(super) fn absent(dialect: &dyn Dialect, table: &Definition) -> Vec<Finding> {
    let ddl = Ddl::new(dialect, table);
    let mut steps = ddl.prerequisites();
    steps.push(ddl.create_table());
    steps.extend(table.indexes.iter().map(|index| ddl.create_index(index)));
    let mut found = vec![missing(table, None, "the table does not exist", steps)];
    found.extend(table.foreign_keys.iter().filter_map(|foreign| absent_foreign_key(&ddl, table, foreign)));
    found
}

/// What is wrong with a foreign key to columns that their entity keeps unique only among some rows.
pub(super) fn refers_to_partial_key(definitions: &[Definition], foreign: &ForeignKey) -> Option<String> {
    let targets = definitions.iter().filter(|other| other.name.table == foreign.target.table);
    let mut keys = targets
        .flat_map(|table| table.unique_indexes().map(move |key| (table, key)))
        .filter(|(table, key)| {
            let names = table.names(key.columns());
            names.len() == foreign.target_columns.len()
                && names.iter().all(|it| foreign.target_columns.contains(it))
        })
        .peekable();
    (keys.peek().is_some() && keys.all(|(_, key)| key.condition.is_partial())).then(|| {
        format!(
            "the relation `{}` points to `{}` ({}), which `deleted` or `while_in` makes unique only among some \
             rows; point it to the primary key, or give it `skip_fk`",
            foreign.relation.as_ref().unwrap_or(&foreign.name),
            foreign.target.table,
            foreign.target_columns.join(", ")
        )
    })
}

/// `None` where no statement adds it to a table that exists.
fn absent_foreign_key(ddl: &Ddl<'_>, table: &Definition, foreign: &ForeignKey) -> Option<Finding> {
    Some(missing(table, Some(foreign.columns[0]), lacks(foreign), vec![ddl.add_foreign_key(foreign)?]))
}

pub(super) fn finding(
    table: &Definition,
    kind: DifferenceKind,
    column: Option<usize>,
    problem: impl Into<String>,
    remedy: Remedy,
) -> Finding {
    let column = column.map(|position| table.columns[position].name.clone());
    Finding { kind, table: table.name.clone(), column, problem: problem.into(), remedy, is_suspect: false }
}

pub(super) fn missing(
    table: &Definition,
    column: Option<usize>,
    problem: impl Into<String>,
    steps: Vec<SchemaStep>,
) -> Finding {
    finding(table, DifferenceKind::Missing, column, problem, Remedy::Add(steps))
}

fn lacks(foreign: &ForeignKey) -> String {
    format!("the foreign key to `{}` does not exist", foreign.target.table)
}

impl<'a> TablePair<'a> {
    pub fn new(dialect: &'a dyn Dialect, table: &'a Definition, live: &'a LiveTable) -> Self {
        let renamed = |column: &Column| match live.column(&column.name) {
            Some(_) => None,
            None => live.column(column.renamed_from.as_ref()?),
        };
        // A new field may have the name that a renamed one leaves.
        let is_taken = |name: &str| table.columns.iter().filter_map(renamed).any(|old| old.name == name);
        let source = |column: &Column| {
            renamed(column).or_else(|| live.column(&column.name).filter(|it| !is_taken(&it.name)))
        };
        let sources: Vec<_> = table.columns.iter().map(source).collect();
        let mut stored = table.clone();
        for (column, source) in stored.columns.iter_mut().zip(&sources) {
            column.name = source.map_or(&column.name, |source| &source.name).clone();
        }
        Self { dialect, table, live, sources, stored }
    }

    pub fn ddl(&self) -> Ddl<'_> {
        Ddl::new(self.dialect, self.table)
    }

    /// The columns that the entity does not have.
    pub fn unmapped(&self) -> impl Iterator<Item = &'a LiveColumn> {
        self.live
            .columns
            .iter()
            .filter(|column| !column.is_flag())
            .filter(|column| self.sources.iter().flatten().all(|source| source.name != column.name))
    }

    pub fn exist(&self, mut columns: impl Iterator<Item = usize>) -> bool {
        columns.all(|column| self.sources[column].is_some())
    }

    fn altered(&self, alteration: Alteration) -> Remedy {
        if self.live.is_view {
            Remedy::manual("It is a view. Change its definition.")
        } else {
            Remedy::Alter(alteration)
        }
    }

    /// `now` is for the rows that get a stamp.
    pub fn findings(&self, tables: &TableSet, ledger: &Ledger, now: DateTime<Utc>) -> Vec<Finding> {
        if let Some(unrelated) = self.unrelated_table() {
            return vec![unrelated];
        }
        let mut found = Vec::new();
        for (position, source) in self.sources.iter().enumerate() {
            match source {
                Some(live) => {
                    found.extend(self.column(position, live).into_iter().chain(self.rename(position, live)))
                }
                None => found.push(self.absent_column(position, tables, ledger, now)),
            }
        }
        if self.live.is_view {
            return found;
        }
        found.extend(self.table.indexes.iter().filter_map(|index| self.index(index)));
        found.extend(self.table.foreign_keys.iter().filter_map(|foreign| self.foreign_key(foreign)));
        if self.table.read_only {
            return found;
        }
        found.extend(self.key());
        found.extend(self.superseded_keys(tables));
        for column in
            self.unmapped().filter(|column| !column.nullable && !column.defaulted && !column.generates_keys)
        {
            let problem = "the entity has no field for it, and without one no row can be inserted";
            let optional =
                Alteration::Column(Box::new(ColumnChange { nullable: true, ..ColumnChange::of(column) }));
            let unusable =
                finding(self.table, DifferenceKind::Unusable, None, problem, Remedy::Alter(optional));
            found.push(Finding { column: Some(column.name.clone()), ..unusable });
        }
        found
    }

    /// A table that has little but its name in common with the entity. Repairs would break it for its owner.
    fn unrelated_table(&self) -> Option<Finding> {
        let its_key = &self.live.key()?.columns;
        let shares_key = self.table.key.iter().any(|&column| self.sources[column].is_some());
        let shared_columns = self.sources.iter().flatten().count();
        if shares_key || shared_columns * 2 >= self.sources.len() {
            return None;
        }
        let problem = format!(
            "this seems to be another program's table: its primary key is ({}), and it lacks the entity's \
             key and most of its columns",
            its_key.join(", ")
        );
        let advice = "Keep the two in separate databases or PostgreSQL schemas, or leave this entity out. If \
                      the table is the entity's own, name its columns with `column_name` or `renamed_from`.";
        Some(finding(self.table, DifferenceKind::Unusable, None, problem, Remedy::manual(advice)))
    }

    fn key(&self) -> Option<Finding> {
        let columns = self.stored.names(self.table.key.iter().copied());
        if self.live.key().is_some_and(|key| self.live.same_columns(&key.columns, &columns)) {
            return None;
        }
        let problem = format!("the primary key is not ({})", columns.join(", "));
        let constraint = self.dialect.primary_key(&Definition { generated: false, ..self.stored.clone() });
        let remedy = match self.exist(self.table.key.iter().copied()) {
            true => Remedy::Alter(Alteration::Key { columns, constraint }),
            false => Remedy::manual("Add the key's columns and fill them in first."),
        };
        Some(finding(self.table, DifferenceKind::Unusable, None, problem, remedy))
    }

    fn rename(&self, position: usize, live: &LiveColumn) -> Option<Finding> {
        let name = &self.table.columns[position].name;
        if self.live.same_name(&live.name, name) {
            return None;
        }
        let problem = format!("the column is still named `{}`", live.name);
        Some(match self.live.is_view {
            true => self.in_view(position, problem),
            false => missing(
                self.table,
                Some(position),
                problem,
                vec![self.ddl().rename_column(self.live, &live.name, name)],
            ),
        })
    }

    fn in_view(&self, position: usize, problem: String) -> Finding {
        let remedy = Remedy::manual("It is a view. Change its definition.");
        finding(self.table, DifferenceKind::Unusable, Some(position), problem, remedy)
    }

    fn absent_column(
        &self,
        position: usize,
        tables: &TableSet,
        ledger: &Ledger,
        now: DateTime<Utc>,
    ) -> Finding {
        let (wanted, mut problem) = (&self.table.columns[position], "the column does not exist".to_owned());
        if self.live.is_view {
            return self.in_view(position, problem);
        }
        let is_new_name =
            |column: &&LiveColumn| ledger.has_rename(&self.table.name, &wanted.name, &column.name);
        if let Some(new) = self.unmapped().find(is_new_name) {
            let problem = format!("a later release has renamed the column to `{}`", new.name);
            let advice = format!("Run that release, or give this field `renamed_from = {:?}`.", new.name);
            return finding(
                self.table,
                DifferenceKind::Unusable,
                Some(position),
                problem,
                Remedy::manual(advice),
            );
        }
        let mut steps = self.ddl().prerequisites();
        steps.extend(self.make_room());
        match (wanted.managed, &wanted.default) {
            (Some(Managed::Created | Managed::Updated), Some(ColumnDefault::Now)) => {
                steps.extend(self.ddl().add_stamp(position, now))
            }
            _ => steps.push(self.ddl().add_column(position, tables.filler(self.table, wanted))),
        }
        let is_safe = wanted.nullable || wanted.default.is_some() || wanted.managed == Some(Managed::Counter);
        if !is_safe && wanted.managed == Some(Managed::Tenant) {
            problem += ", and the rows that do would need a tenant; name theirs with a `default_value`, or add \
                        and fill in the column yourself";
        } else if !is_safe {
            problem += ", and the rows that do would need a value; make the field an `Option`, give it a \
                        `default_value`, or add it yourself";
        }
        let unused: Vec<String> = self.unmapped().map(|column| format!("`{}`", column.name)).collect();
        let is_suspect = !unused.is_empty() && tables.owner(self.table).is_none();
        if is_suspect {
            problem += &format!(
                "; no field uses {}, so if this one was renamed, say so with `renamed_from`",
                unused.join(", ")
            );
        }
        let kind = if is_safe { DifferenceKind::Missing } else { DifferenceKind::Unusable };
        Finding { is_suspect, ..finding(self.table, kind, Some(position), problem, Remedy::Add(steps)) }
    }

    /// Widens the columns that a row has no room for as they are, once it has another.
    fn make_room(&self) -> Vec<SchemaStep> {
        let fitted = self.dialect.fitted(self.table);
        let widen = |((wanted, fitted), live): ((&Column, Column), &Option<&LiveColumn>)| {
            let live = live.filter(|_| fitted.kind != wanted.kind)?;
            let is_narrow = self.dialect.capacity(live, &fitted).holds(fitted.kind) == Some(false);
            is_narrow.then(|| {
                Alteration::Column(Box::new(ColumnChange {
                    retype: Retype::Widen(fitted),
                    ..ColumnChange::of(live)
                }))
            })
        };
        let changes: Vec<_> =
            self.table.columns.iter().zip(fitted.columns).zip(&self.sources).filter_map(widen).collect();
        let repair =
            |change| self.dialect.repair(&[Alterations { live: self.live, list: vec![change] }]).ok();
        changes
            .iter()
            .filter_map(repair)
            .flat_map(|it| it.statements)
            .map(|sql| SchemaStep::new(Stage::Types, sql))
            .collect()
    }

    fn column(&self, position: usize, live: &LiveColumn) -> Option<Finding> {
        let wanted = &self.table.columns[position];
        let (capacity, writes) = (self.dialect.capacity(live, wanted), !self.table.read_only);
        let holds = capacity.holds(wanted.kind);
        let wrong_type = || {
            let why = capacity
                .caveat
                .filter(|_| capacity.kind.is_none())
                .map(|caveat| format!(": {}", caveat.in_words()));
            format!(
                "its type, {}, does not hold {}{}",
                live.sql_type,
                wanted.kind.in_words(),
                why.unwrap_or_default()
            )
        };
        if live.writer == Writer::Database {
            let problem = match holds {
                None => wrong_type(),
                _ if writes && self.table.key.contains(&position) => {
                    "the database computes it, but it is in the key".into()
                }
                _ => return None,
            };
            let remedy = Remedy::manual("It is a generated column. Change its definition, or the field.");
            return Some(finding(self.table, DifferenceKind::Unusable, Some(position), problem, remedy));
        }

        let needs_null = writes && wanted.nullable && !live.nullable;
        let allows_null = !self.live.is_view && live.nullable && !wanted.nullable;
        let generate = self.table.generated && self.table.key == [position] && !live.generates_keys;
        let is_narrow = writes && holds == Some(false);
        let is_too_long = self.awaits_shortening(position, live);
        let mixes_tenants =
            wanted.managed == Some(Managed::Tenant) && capacity.caveat.is_some_and(Caveat::is_inexact);
        let retype = match holds {
            Some(_) if !is_too_long && (is_narrow || capacity.caveat.is_some()) => {
                Retype::Widen(Column { kind: capacity.widened(wanted.kind), ..wanted.clone() })
            }
            Some(_) if !is_too_long => Retype::No,
            _ => Retype::Convert { from: capacity.kind, to: wanted.clone() },
        };
        let problems = [
            capacity.caveat.map(|caveat| caveat.in_words()),
            is_narrow.then_some("its type does not hold every value that the field may have"),
            is_too_long.then_some("an index is missing, and a column is too long for it"),
            needs_null.then_some("it refuses NULL, but the field is an `Option`"),
            allows_null.then_some("it allows NULL, but the field cannot read that"),
            generate.then_some("it does not generate keys, but the field is `auto_increment`"),
        ];
        let problem =
            holds.map_or_else(wrong_type, |_| problems.into_iter().flatten().collect::<Vec<_>>().join("; "));
        let kind = if holds.is_none() || is_too_long || mixes_tenants {
            DifferenceKind::Unusable
        } else {
            DifferenceKind::NotPortable
        };
        let nullable = live.nullable != (needs_null || allows_null);
        let change =
            Alteration::Column(Box::new(ColumnChange { live: live.clone(), retype, nullable, generate }));
        (!problem.is_empty())
            .then(|| finding(self.table, kind, Some(position), problem, self.altered(change)))
    }

    /// Whether an index that holds the whole of this column is yet to be made, and cannot be.
    fn awaits_shortening(&self, position: usize, live: &LiveColumn) -> bool {
        let holds_it =
            |index: &&Index| index.parts.iter().any(|part| part.column == position && !part.prefix);
        !self.live.is_view
            && self
                .table
                .indexes
                .iter()
                .filter(holds_it)
                .any(|index| !self.dialect.can_index(live, index) && self.index(index).is_some())
    }

    fn index(&self, index: &Index) -> Option<Finding> {
        let first = index.columns().next();
        let named = |name: &str| self.live.indexes.iter().any(|live| live.name.eq_ignore_ascii_case(name));
        let sort = if index.unique { "unique key" } else { "index" };
        let subject = format!("the {sort} on {}", self.in_words(index));

        let former = self.stored.index_name(index);
        let is_renamed = index
            .columns()
            .chain(index.condition.columns())
            .any(|n| !self.live.same_name(&self.table.columns[n].name, &self.stored.columns[n].name));
        if is_renamed && named(&former) && !named(&index.name) {
            let problem = format!("{subject} is still named for an earlier column");
            return Some(missing(self.table, first, problem, self.ddl().rename_index(&former, index)));
        }
        let exists = match index.unique {
            true => {
                self.live.indexes.iter().any(|live| self.is_key(live, index))
                    || self.stricter_than(index).is_some()
            }
            false => named(&index.name),
        };
        (!exists || !self.exist(index.columns())).then(|| {
            missing(self.table, first, format!("{subject} does not exist"), vec![self.create_index(index)])
        })
    }

    /// With enough to tell it from the table's other indexes.
    fn in_words(&self, index: &Index) -> String {
        let part = |part: &IndexPart| {
            format!(
                "{}{}",
                self.table.columns[part.column].name,
                if part.descending { " descending" } else { "" }
            )
        };
        let parts: Vec<String> = index.parts.iter().map(part).collect();
        let states = index.condition.states.as_ref().map(|(column, states)| {
            let states: Vec<String> = states.iter().map(ToString::to_string).collect();
            format!(" while `{}` is {}", self.table.columns[*column].name, states.join(" or "))
        });
        format!("({}){}", parts.join(", "), states.unwrap_or_default())
    }

    fn foreign_key(&self, foreign: &ForeignKey) -> Option<Finding> {
        let (columns, first) = (self.stored.names(foreign.columns.iter().copied()), foreign.columns[0]);
        let has_columns = self.exist(foreign.columns.iter().copied());
        let live = self.live.foreign_keys.iter().find(|live| {
            has_columns
                && self.live.same_columns(&live.columns, &columns)
                && live.target.eq_ignore_ascii_case(&foreign.target.table)
        });
        let problem = match live {
            Some(live) if live.on_delete == Some(foreign.on_delete) || self.table.read_only => return None,
            Some(_) => format!(
                "the foreign key to `{}` does not do on deletion what the entity says",
                foreign.target.table
            ),
            None if let Some(absent) = absent_foreign_key(&self.ddl(), self.table, foreign) => {
                return Some(absent);
            }
            None if !has_columns && self.ddl().inline_foreign_key(first) == Some(foreign) => return None,
            None => lacks(foreign),
        };
        let stored = Ddl::new(self.dialect, &self.stored);
        let (name, constraint, orphans) =
            (foreign.name.clone(), stored.constraint(foreign), stored.orphans(foreign));
        let remedy = match has_columns {
            true => Remedy::Alter(Alteration::ForeignKey { name, columns, constraint, orphans }),
            false => Remedy::manual("Add its columns first, and verify again."),
        };
        Some(finding(self.table, DifferenceKind::NotPortable, Some(first), problem, remedy))
    }
}
