//! Each `ALTER TABLE` is all or nothing by itself, and commits. One that has guards is chosen by them
//! and then prepared, so that a shell which goes on after an error cannot reach it another way.

use super::MySql;
use super::catalog::collation;
use crate::dialect::catalog::{ColumnTypes, DdlSyntax, Quoting, split_type};
use crate::dialect::declaration::{Item, TableText};
use crate::dialect::lexer::Escapes;
use crate::dialect::{Alteration, Alterations, ColumnChange, Guard, LiveColumn, LiveTable, Manual};
use crate::dialect::{Repair, Repairs, Retype};
use crate::table::{Column, Kind};

/// Without them, values are cut to fit, a key of 0 is replaced, and a `timestamp` moves by the session's zone.
const SETTINGS: [(&str, &str); 3] = [
    ("sql_mode", "'STRICT_ALL_TABLES,NO_AUTO_VALUE_ON_ZERO'"),
    ("time_zone", "'+00:00'"),
    ("foreign_key_checks", "1"),
];

impl Repairs for MySql {
    fn repair(&self, tables: &[Alterations<'_>]) -> Result<Repair, Manual> {
        let mut repair = Repair::default();
        for Alterations { live, list } in tables {
            let table = self.quote_table(&live.name);
            for alteration in list {
                let mut guards = alteration.guards(&table, |name| self.quote(name));
                for change in changes(self, live, alteration, &mut guards)? {
                    repair.statements.push(guarded(self, &format!("ALTER TABLE {table} {change}"), &guards));
                }
                repair.guards.extend(guards);
            }
        }
        Ok(repair)
    }

    fn script(&self, repair: &Repair) -> String {
        self.additions(&repair.statements)
    }

    fn additions(&self, statements: &[String]) -> String {
        let script = statements.join(";\n") + ";";
        // A shell takes its character set from the locale.
        if script.is_ascii() { script } else { format!("SET NAMES utf8mb4;\n{script}") }
    }

    fn settled(&self, statement: &str) -> String {
        let list = |each: fn((&str, &str)) -> String| SETTINGS.map(each).join(", ");
        let set = list(|(name, value)| format!("{name} = {value}"));
        if self.mariadb {
            return format!("SET STATEMENT {set} FOR {statement}");
        }
        let keep = list(|(name, _)| format!("@sixfold_{name} = @@{name}"));
        let restore = list(|(name, _)| format!("{name} = @sixfold_{name}"));
        format!("SET {keep};\nSET {set};\n{statement};\nSET {restore}")
    }
}

pub(super) fn guarded(mysql: &MySql, statement: &str, guards: &[Guard]) -> String {
    if guards.is_empty() {
        return mysql.settled(statement);
    }
    let refuse = |guard: &Guard| {
        let signal = format!("SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = '{}'", guard.why);
        format!("\n  WHEN EXISTS ({}) THEN {}", guard.query, literal(&signal))
    };
    let refusals: String = guards.iter().map(refuse).collect();
    format!(
        "SET @sixfold_repair = NULL;\nSET @sixfold_repair = CASE{refusals}\n  ELSE {} END;\n\
             PREPARE sixfold_repair FROM @sixfold_repair;\n{};\nDEALLOCATE PREPARE sixfold_repair",
        literal(statement),
        mysql.settled("EXECUTE sixfold_repair"),
    )
}

/// What follows `ALTER TABLE name`, once for each statement.
fn changes(
    mysql: &MySql,
    live: &LiveTable,
    alteration: &Alteration,
    guards: &mut Vec<Guard>,
) -> Result<Vec<String>, Manual> {
    Ok(match alteration {
        Alteration::Column(change) => return change_column(mysql, live, change, guards),
        Alteration::Key { constraint, .. } => vec![match live.key() {
            // A column that generates values must stay indexed.
            Some(old) if live.columns.iter().any(|column| column.generates_keys) => {
                let columns: Vec<String> = old.columns.iter().map(|name| mysql.quote(name)).collect();
                format!("DROP PRIMARY KEY, ADD KEY ({}), ADD {constraint}", columns.join(", "))
            }
            Some(_) => format!("DROP PRIMARY KEY, ADD {constraint}"),
            None => format!("ADD {constraint}"),
        }],
        Alteration::ForeignKey { name, columns, constraint, .. } => {
            let old = live.foreign_keys.iter().find(|old| live.same_columns(&old.columns, columns));
            let drop =
                old.map(|old| format!("DROP FOREIGN KEY {}, ", mysql.quote(&old.name))).unwrap_or_default();
            // One statement cannot drop a name and add it again.
            let unnamed = constraint.strip_prefix(&format!("CONSTRAINT {} ", mysql.quote(name)));
            vec![format!(
                "{drop}ADD {}",
                unnamed.filter(|_| old.is_some_and(|old| old.name == *name)).unwrap_or(constraint)
            )]
        }
        Alteration::StorageEngine => vec![mysql.table_options().trim().to_owned()],
        Alteration::Respell(..) | Alteration::Unique { .. } => Vec::new(),
    })
}

/// `MODIFY` forgets whatever it is not told, so it is given the column's present definition, edited.
fn change_column(
    mysql: &MySql,
    table: &LiveTable,
    change: &ColumnChange,
    guards: &mut Vec<Guard>,
) -> Result<Vec<String>, Manual> {
    let (live, column) = (&change.live, mysql.quote(&change.live.name));
    let refers = table.foreign_keys.iter().any(|foreign| foreign.columns.contains(&live.name));
    let is_referred_to = table.referrers.iter().any(|referrer| referrer.column == live.name);
    if (refers || is_referred_to) && (change.generate || !matches!(change.retype, Retype::No)) {
        let advice = "MySQL does not change a column while a foreign key joins it to another. Drop that key, \
                          repair both tables, and let `setup` add it again.";
        return Err(Manual(advice.into()));
    }
    let mut text = TableText::parse(&table.definition, Escapes::Backslash);
    let item = text.as_mut().and_then(|text| text.column(&live.name));
    let item = item.ok_or_else(|| Manual("Its definition could not be read. Change it yourself.".into()))?;
    item.set_nullable(change.nullable);
    if change.generate {
        item.remove(&["DEFAULT"], 1, &[]);
        let end = item.find(&["NOT", "NULL"]).map_or(0, |at| at + 2);
        item.replace(end..end, "AUTO_INCREMENT");
    }
    let mut guard = |kept: &str| guards.push(Guard::losses(&mysql.quote_table(&table.name), &column, kept));
    let mut types = Vec::new();
    match &change.retype {
        Retype::No => return Ok(vec![format!("MODIFY {}", item.text.trim())]),
        Retype::Widen(to) => {
            // In case the column is wider by the time that this runs.
            if let Kind::Decimal { scale, .. } = to.kind {
                guard(&format!("ROUND({column}, {scale}) = {column}"));
            }
            types.push(wider_type(mysql, live, to));
        }
        Retype::Convert { from, to } => {
            let to =
                Column { kind: if to.kind == Kind::Float { Kind::Double } else { to.kind }, ..to.clone() };
            let kept =
                kept(mysql, &column, *from, to.kind).ok_or_else(|| Manual::no_conversion(live, to.kind))?;
            guard(&kept);
            // MariaDB's own type reads the text, and then gives its bytes.
            types.extend(
                (to.kind == Kind::Uuid && matches!(from, Some(Kind::Text { .. }))).then(|| "uuid".to_owned()),
            );
            types.push(mysql.column_type(&to));
        }
    }
    let modify = |sql_type: String| {
        item.set_type(&sql_type);
        if sql_type == "datetime(6)" {
            keep_microseconds(item);
        }
        if sql_type == "binary(16)" && !live.sql_type.contains("binary") {
            // A UUID's default is its text, or a function that gives that.
            wrap_default(item, |text| format!("(UNHEX(REPLACE({text}, '-', '')))"));
        }
        if sql_type.starts_with("long") && !mysql.mariadb {
            // MySQL takes a default for `longtext` or `longblob` only in parentheses.
            wrap_default(item, |value| format!("({value})"));
        }
        format!("MODIFY {}", item.text.trim())
    };
    Ok(types.into_iter().map(modify).collect())
}

/// A `varchar` that is long enough stays one, since it may be indexed.
fn wider_type(mysql: &MySql, live: &LiveColumn, to: &Column) -> String {
    let (name, sizes) = split_type(&live.sql_type);
    let text = |sql_type: &str| format!("{sql_type} CHARACTER SET utf8mb4 COLLATE {}", collation(mysql));
    match to.kind {
        Kind::Text { max: Some(max) } if name == "varchar" && sizes == [max] => text(&live.sql_type),
        // The lengths of the `text` types are in bytes, so theirs in characters is only the least.
        Kind::Text { .. } if name.ends_with("text") => text("longtext"),
        Kind::Bytes { .. } if name.ends_with("blob") => "longblob".to_owned(),
        _ => mysql.column_type(to),
    }
}

/// A condition on the values that a conversion keeps. Strict mode rounds, and drops trailing spaces,
/// without a word; and it refuses a value out of range only once earlier steps are committed.
fn kept(mysql: &MySql, column: &str, from: Option<Kind>, to: Kind) -> Option<String> {
    use Kind::*;
    const DAY: &str = "[0-9]{4}-[0-9]{2}-[0-9]{2}";
    const CLOCK: &str = "[0-9]{2}:[0-9]{2}(:[0-9]{2}([.][0-9]{1,6}0*)?)?";
    let matching = |pattern: &str| format!("{column} REGEXP '^({pattern})$'");
    Some(match (from?, to) {
        (Float, Text { .. }) => return None,
        (_, Text { max }) => format!("CHAR_LENGTH({column}) <= {}", max.unwrap_or(u32::MAX)),
        (Text { .. } | Bytes { .. }, Bytes { max }) => {
            format!("LENGTH({column}) <= {}", max.unwrap_or(u32::MAX))
        }
        (Text { .. }, Uuid) if mysql.mariadb => {
            matching("[0-9a-fA-F]{8}(-?[0-9a-fA-F]{4}){3}-?[0-9a-fA-F]{12}")
        }
        (Bytes { .. }, Uuid) => format!("LENGTH({column}) = 16"),
        (Text { .. } | Bytes { .. }, Json { .. }) => format!("JSON_VALID({column})"),
        (Text { .. }, Bool) => matching("0|1"),
        (Text { .. }, Int { min, max }) => {
            let is_whole = matching("0|-?[1-9][0-9]*");
            format!("IF({is_whole}, CAST({column} AS DECIMAL(65)) BETWEEN {min} AND {max}, FALSE)")
        }
        (Text { .. }, Decimal { precision, scale }) => {
            matching(&format!("-?0*[0-9]{{0,{}}}([.][0-9]{{0,{scale}}}0*)?", precision - scale))
                + &format!(" AND {column} REGEXP '[0-9]'")
        }
        (Text { .. }, Double) => {
            format!("{} AND CHAR_LENGTH({column}) <= 15", matching("-?[0-9]+([.][0-9]*)?"))
        }
        (Text { .. }, Date) => matching(DAY),
        (Text { .. }, Time) => matching(CLOCK),
        (Text { .. }, DateTime | Instant) => matching(&format!("{DAY}([ T]{CLOCK})?")),
        (Int { .. }, Bool) => format!("{column} IN (0, 1)"),
        (Int { .. } | Decimal { .. } | Float | Double, Int { min, max }) => {
            format!("{column} = ROUND({column}) AND {column} BETWEEN {min} AND {max}")
        }
        (Int { .. } | Float | Double, Decimal { precision, scale }) => {
            format!("CAST({column} AS DECIMAL({precision}, {scale})) = {column}")
        }
        (Int { .. } | Decimal { .. }, Double) => {
            format!("CAST({column} + 0e0 AS DECIMAL(65, 30)) = {column}")
        }
        (Date, DateTime | Instant) => "TRUE".to_owned(),
        (DateTime, Date) => format!("DATE({column}) = {column}"),
        _ => return None,
    })
}

/// A string that reads the same whether or not the session takes backslashes for escapes.
fn literal(text: &str) -> String {
    if !text.contains('\\') {
        return format!("'{}'", text.replace('\'', "''"));
    }
    format!("_utf8mb4 X'{}'", text.bytes().map(|byte| format!("{byte:02x}")).collect::<String>())
}

/// The present time, as a default or on update, must have as many digits as its column.
fn keep_microseconds(item: &mut Item) {
    let tokens = item.tokens();
    let places: Vec<usize> =
        (0..tokens.len()).rev().filter(|&at| tokens[at].is_word("CURRENT_TIMESTAMP")).collect();
    for at in places {
        let tokens = item.tokens();
        let has_digits = tokens.get(at + 1).is_some_and(|next| next.is_symbol('('));
        let end = (at..tokens.len()).find(|&n| !has_digits || tokens[n].is_symbol(')')).unwrap_or(at);
        item.replace(at..end + 1, "CURRENT_TIMESTAMP(6)");
    }
}

/// Puts an expression of the column's default in its place, if it has one.
fn wrap_default(item: &mut Item, wrap: fn(&str) -> String) {
    let Some(start) = item.find(&["DEFAULT"]).map(|at| at + 1) else { return };
    let tokens = item.tokens();
    if tokens.get(start).is_none_or(|first| first.is_word("NULL")) {
        return;
    }
    let end = item.end_of_clause(start + 1);
    let wrapped = wrap(&item.text[tokens[start].span.start..tokens[end - 1].span.end]);
    item.replace(start..end, &wrapped);
}
