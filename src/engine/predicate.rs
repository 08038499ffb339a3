//! A filter as SQL.

use sea_orm::sea_query::{BinOper, Condition, Expr, ExprTrait, Query, SelectStatement};
use serde_json::Value as Json;

use super::statements::Statements;
use super::turn::Turn;
use crate::contract::{Comparison, Result, Test, Value, json_text};
use crate::dialect::{Effect, Insertion, ListTable, Statement, list_alias};
use crate::table::{Clause, Column, Definition, IndexPart, Kind, Name, Selection};

/// The values, and bytes, that a filter's lists may bind one by one. Past that a list goes in a temporary table.
const LISTED_VALUES: usize = 900;
const LISTED_BYTES: usize = 1 << 20;
/// Each length of list is another statement, and only the short ones are worth keeping prepared.
const SHORT_LIST: usize = 16;

/// A filter's conditions, ready for a statement on the turn that made them.
pub(super) struct Predicate {
    pub condition: Condition,
    reused: bool,
}

impl Predicate {
    pub fn of(condition: Condition) -> Self {
        Self { condition, reused: true }
    }

    pub fn statement(&self, sql: &Statements, mut select: SelectStatement) -> Statement {
        if !self.condition.is_empty() {
            select.cond_where(self.condition.clone());
        }
        let built = sql.dialect.backend().build(&select);
        let values = built.values.map(|values| values.0).unwrap_or_default();
        Statement { reused: self.reused, ..Statement::read(built.sql, values) }
    }
}

impl Turn<'_> {
    pub(super) async fn predicate(&mut self, selection: &Selection) -> Result<Predicate> {
        let sql = &self.site.entity;
        let is_compared = |column: usize| selection.compares(column);
        let is_decimal = |&column: &usize| matches!(sql.table.columns[column].kind, Kind::Decimal { .. });
        if sql.dialect.holds_as_text(Kind::ANY_DECIMAL)
            && sql.all.iter().any(|column| is_decimal(column) && is_compared(*column))
        {
            self.storage().await?.check_comparable(self.site.table, is_compared)?;
        }
        let mut builder = Builder { sql, values: 0, bytes: 0, lists: Vec::new() };
        let condition = builder.all(&selection.clauses);
        // PostgreSQL hashes a long list only when it plans for that very list.
        let reused = builder.values <= if sql.dialect.binds_arrays() { LISTED_VALUES } else { SHORT_LIST };
        let reused = reused && builder.lists.is_empty();
        for (list, table, values) in builder.lists {
            for script in [list.drop.clone(), list.create] {
                self.send(Statement::script(script, Effect::None)).await?;
            }
            self.litter.push(list.drop);
            self.insert_rows(&Statements::scratch(table, sql.dialect.clone()), Insertion::Fail, values)
                .await?;
        }
        Ok(Predicate { condition, reused })
    }
}

struct Builder<'a> {
    sql: &'a Statements,
    values: usize,
    bytes: usize,
    lists: Vec<(ListTable, Definition, Vec<Value>)>,
}

impl Builder<'_> {
    fn all(&mut self, clauses: &[Clause]) -> Condition {
        clauses.iter().fold(Condition::all(), |all, clause| match clause {
            Clause::Column(column, test) => all.add(self.indexed(*column, test)),
            Clause::Any(groups) => {
                let groups = groups.iter().map(|group| Expr::from(self.all(group))).collect();
                all.add(any(groups))
            }
        })
    }

    /// The test, and beside it the same of the column's prefix where that is what the index holds.
    fn indexed(&mut self, column: usize, test: &Test) -> Expr {
        let (table, target) = (&self.sql.table, self.sql.column(column));
        let has_prefix =
            table.indexes.iter().any(|index| index.parts[0].column == column && index.parts[0].prefix);
        let prefix = self.sql.dialect.indexed_prefix(target.clone()).filter(|_| has_prefix);
        let whole = self.test(target, column, test);
        match prefix.and_then(|prefix| Some((prefix, of_prefix(test)?))) {
            Some((prefix, shortened)) => self.test(prefix, column, &shortened).and(whole),
            None => whole,
        }
    }

    fn test(&mut self, target: Expr, column: usize, test: &Test) -> Expr {
        let (sql, dialect) = (self.sql, &self.sql.dialect);
        let bind = |value: &Value| sql.bind(column, value.clone());
        match test {
            Test::Eq(Value::Null) => target.is_null(),
            Test::Eq(value) => target.eq(bind(value)),
            Test::Not(inner) if **inner == Test::Eq(Value::Null) => target.is_not_null(),
            // Plain `NOT` would leave out the rows for which the test is unknown.
            Test::Not(inner) => Expr::tuple([self.test(target, column, inner)])
                .binary(BinOper::IsNot, Expr::Constant(true.into())),
            Test::AnyOf(values) => match values.split_first() {
                Some((Value::Null, rest)) => target.clone().is_null().or(self.one_of(target, column, rest)),
                _ => self.one_of(target, column, values),
            },
            Test::Compare(Comparison::Lt, value) => target.lt(bind(value)),
            Test::Compare(Comparison::Le, value) => target.lte(bind(value)),
            Test::Compare(Comparison::Gt, value) => target.gt(bind(value)),
            Test::Compare(Comparison::Ge, value) => target.gte(bind(value)),
            Test::Between(low, high) => target.between(bind(low), bind(high)),
            Test::JsonEq(key, value) => self.json(&target, key, value),
            Test::StartsWith(_) | Test::Contains(_) | Test::ContainsIgnoreCase(_) => {
                any(test.pattern().map(|pattern| dialect.matches(target, &pattern)).into_iter().collect())
            }
        }
    }

    fn one_of(&mut self, target: Expr, position: usize, values: &[Value]) -> Expr {
        if values.is_empty() {
            return any(Vec::new());
        }
        let (column, dialect) = (&self.sql.table.columns[position], &self.sql.dialect);
        let (count, bytes) =
            (self.values + values.len(), self.bytes + values.iter().map(Value::size).sum::<usize>());
        let name = format!("sixfold_list_{}", self.lists.len());
        let too_long = count > LISTED_VALUES || bytes > LISTED_BYTES;
        let Some(list) = too_long.then(|| dialect.list_table(&name, column)).flatten() else {
            (self.values, self.bytes) = (count, bytes);
            return dialect.one_of(target, column, values.to_vec());
        };
        let listed = Query::select().column(list_alias(0)).from(name.clone()).take();
        let table = Definition::bare(
            Name { schema: None, table: name },
            vec![Column::new(&list_alias(0), column.kind)],
            1,
        );
        self.lists.push((list, table, values.to_vec()));
        target.in_subquery(listed)
    }

    fn json(&self, target: &Expr, key: &str, value: &Json) -> Expr {
        let dialect = &self.sql.dialect;
        let spelled = |text: String| dialect.json_text(target.clone(), key).eq(text);
        match value.as_f64().filter(|_| value.is_f64()) {
            // Compared as text, an integer is exact however many digits it has.
            Some(float) if float.fract() == 0.0 => {
                dialect.json_is(target.clone(), key, value).or(spelled(format!("{:.0}", float + 0.0)))
            }
            Some(_) => dialect.json_is(target.clone(), key, value),
            None if value.is_string() => dialect.json_is(target.clone(), key, value),
            None => spelled(json_text(value)),
        }
    }
}

fn any(alternatives: Vec<Expr>) -> Expr {
    alternatives.into_iter().reduce(ExprTrait::or).unwrap_or_else(|| Expr::cust("1 = 0"))
}

/// What the indexed prefix of a value must pass, for the value to pass `test`.
fn of_prefix(test: &Test) -> Option<Test> {
    let text = |text: &str| text.chars().take(IndexPart::PREFIX).collect();
    let cut = |value: &Value| match value {
        Value::Text(whole) => Value::Text(text(whole)),
        Value::Bytes(whole) => Value::Bytes(whole.iter().copied().take(IndexPart::PREFIX).collect()),
        other => other.clone(),
    };
    match test {
        Test::Eq(value) => Some(Test::Eq(cut(value))),
        Test::AnyOf(values) => Some(Test::AnyOf(values.iter().map(cut).collect())),
        Test::StartsWith(prefix) => Some(Test::StartsWith(text(prefix))),
        _ => None,
    }
}
