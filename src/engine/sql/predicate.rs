//! A filter as SQL.

use sea_orm::StatementBuilder;
use sea_orm::sea_query::{Condition, Expr, ExprTrait, Func, Query, SelectStatement};
use serde_json::Value as Json;

use super::{Statements, rows};
use crate::contract::{Result, Value, json_text};
use crate::dialect::{self, Dialect, Effect, Insertion, ListTable, Statement, fails, list_alias};
use crate::engine::connection::Attempt;
use crate::table::{Clause, Column, Comparison, Definition, IndexPart, Name, SemiJoin, Test};

/// The values, and bytes, that a filter's lists may bind one by one. Past that a list goes in a temporary table.
const LISTED_VALUES: usize = 900;
const LISTED_BYTES: usize = 1 << 20;
/// Each length of list is another statement, and only the short ones are worth keeping prepared.
const SHORT_LIST: usize = 16;
/// The same for a list that is padded to one of a few lengths.
const PADDED_LIST: usize = 256;

/// Conditions on a table's rows, ready for statements in the attempt that made them.
#[derive(Clone)]
pub struct Predicate {
    pub condition: Condition,
    pub has_list_tables: bool,
    reused: bool,
}

impl Predicate {
    /// Every row passes it.
    pub fn all() -> Self {
        Self { condition: Condition::all(), has_list_tables: false, reused: true }
    }

    /// Long lists are put in temporary tables, which last as long as the attempt.
    pub async fn of<const N: usize>(
        attempt: &mut Attempt<'_>,
        sql: &Statements,
        clauses: [&[Clause]; N],
    ) -> Result<Self> {
        let mut builder = Builder::new(sql.dialect.as_ref(), Some(attempt.cleanup.len()));
        let condition = builder.all(&sql.table, clauses.into_iter().flatten());
        // PostgreSQL hashes a long list only when it plans for that very list.
        let longest_reused = if sql.dialect.binds_arrays() { LISTED_VALUES } else { SHORT_LIST };
        let has_list_tables = !builder.lists.is_empty();
        let reused = builder.values <= longest_reused && !has_list_tables;
        for (list, table, values) in builder.lists {
            for script in [list.drop.clone(), list.create] {
                attempt.send(Statement::script(script, Effect::None)).await?;
            }
            attempt.cleanup.push(list.drop);
            rows::insert(attempt, &Statements::scratch(table, sql.dialect.clone()), Insertion::Fail, values)
                .await?;
        }
        Ok(Self { condition, has_list_tables, reused })
    }

    pub fn and(self, test: Expr) -> Self {
        Self { condition: self.condition.add(test), ..self }
    }

    /// Narrows it to the rows with one of these values, which must fit a statement. None of them is NULL.
    pub fn and_listed(self, sql: &Statements, column: usize, mut values: Vec<Value>) -> Self {
        let longest_reused = if sql.dialect.binds_arrays() { LISTED_VALUES } else { PADDED_LIST };
        let reused = self.reused && values.len() <= longest_reused;
        if let Some(shortest) =
            values.iter().min_by_key(|it| it.size()).filter(|_| reused && !sql.dialect.binds_arrays())
        {
            values.resize(values.len().next_power_of_two(), shortest.clone());
        }
        let test = Builder::new(sql.dialect.as_ref(), None).indexed(&sql.table, column, &Test::AnyOf(values));
        Self { reused, ..self.and(test) }
    }

    /// The select, of the rows that pass.
    pub fn statement(&self, sql: &Statements, mut select: SelectStatement) -> Statement {
        self.restrict(&mut select);
        self.build(sql, &select)
    }

    /// Keeps a select to the rows that pass.
    pub fn restrict(&self, select: &mut SelectStatement) {
        if !self.condition.is_empty() {
            select.cond_where(self.condition.clone());
        }
    }

    /// A statement that has this predicate in it already.
    pub fn build(&self, sql: &Statements, statement: &impl StatementBuilder) -> Statement {
        let built = sql.dialect.backend().build(statement);
        let values = built.values.map(|values| values.0).unwrap_or_default();
        Statement { reused: self.reused, ..Statement::read(sql.dialect.hiding_limit(built.sql), values) }
    }
}

struct Builder<'a> {
    dialect: &'a dyn Dialect,
    values: usize,
    bytes: usize,
    subqueries: usize,
    /// The subqueries that are open.
    depth: usize,
    lists: Vec<(ListTable, Definition, Vec<Value>)>,
    /// At least as many as the attempt has made before. `None` if it may make none.
    earlier_lists: Option<usize>,
}

impl<'a> Builder<'a> {
    fn new(dialect: &'a dyn Dialect, earlier_lists: Option<usize>) -> Self {
        Self { dialect, values: 0, bytes: 0, subqueries: 0, depth: 0, lists: Vec::new(), earlier_lists }
    }

    fn all<'c>(&mut self, table: &Definition, clauses: impl IntoIterator<Item = &'c Clause>) -> Condition {
        clauses.into_iter().fold(Condition::all(), |all, clause| match clause {
            Clause::Column(column, test) => all.add(self.indexed(table, *column, test)),
            Clause::Among(join) => all.add(self.among(table, join)),
            Clause::Any(groups) => {
                let groups = groups.iter().map(|group| Expr::from(self.all(table, group))).collect();
                all.add(any(groups))
            }
        })
    }

    fn among(&mut self, table: &Definition, join: &SemiJoin) -> Expr {
        let may_be_joined = self.dialect.may_join_subquery(self.subqueries, self.depth);
        self.subqueries += 1;
        let related = &join.table.definition;
        let value = || dialect::column(related, join.field);
        let is_present = related.columns[join.field].nullable.then(|| value().is_not_null());
        self.depth += 1;
        let condition = self.all(related, &join.clauses).add_option(is_present);
        self.depth -= 1;
        let mut values = Query::select();
        values.expr_as(value(), list_alias(0)).from(self.dialect.table(&related.name));
        if !condition.is_empty() {
            values.cond_where(condition);
        }

        let target = match &join.supposed {
            Some(supposed) => self.dialect.bind(&table.columns[join.column], supposed.clone()),
            None => dialect::column(table, join.column),
        };
        let alias = table.name.extended("related").table;
        let test = match join.is_negated {
            true => self.dialect.not_among(target, values, alias),
            false => self.dialect.among(target, values, alias),
        };
        // Inside a function's argument, a subquery is planned by itself.
        if may_be_joined { test } else { Func::coalesce([test, Expr::Constant(false.into())]).into() }
    }

    /// The test, and beside it the same of the column's prefix where that is what the index holds.
    fn indexed(&mut self, table: &Definition, column: usize, test: &Test) -> Expr {
        let target = dialect::column(table, column);
        let has_prefix = table
            .indexes
            .iter()
            .flat_map(|index| &index.parts)
            .any(|part| part.column == column && part.prefix);
        let prefix = self.dialect.indexed_prefix(target.clone()).filter(|_| has_prefix);
        let column = &table.columns[column];
        let whole = self.test(target, column, test);
        match prefix.and_then(|prefix| Some((prefix, of_prefix(test)?))) {
            Some((prefix, shortened)) => self.test(prefix, column, &shortened).and(whole),
            None => whole,
        }
    }

    fn test(&mut self, target: Expr, column: &Column, test: &Test) -> Expr {
        let dialect = self.dialect;
        let bind = |value: &Value| dialect.bind(column, value.clone());
        match test {
            Test::Eq(Value::Null) => target.is_null(),
            Test::Eq(value) => target.eq(bind(value)),
            Test::Not(inner) if **inner == Test::Eq(Value::Null) => target.is_not_null(),
            Test::Not(inner) => fails(self.test(target, column, inner)),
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
            // Checking has made each of these a clause of its own.
            Test::Among(_) => any(Vec::new()),
        }
    }

    fn one_of(&mut self, target: Expr, column: &Column, values: &[Value]) -> Expr {
        if values.is_empty() {
            return any(Vec::new());
        }
        let dialect = self.dialect;
        let count = self.values + values.len();
        let bytes = self.bytes + values.iter().map(Value::size).sum::<usize>();
        let name = format!("sixfold_list_{}", self.earlier_lists.unwrap_or(0) + self.lists.len());
        let too_long = self.earlier_lists.is_some() && (count > LISTED_VALUES || bytes > LISTED_BYTES);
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
        let dialect = self.dialect;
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
