//! A repair is one `DO` block, and so all or nothing wherever it runs.

use super::Postgres;
use crate::dialect::catalog::{ColumnTypes, Quoting};
use crate::dialect::{Alteration, Alterations, ColumnChange, Guard, LiveColumn, LiveTable, Manual};
use crate::dialect::{Repair, Repairs, Retype};
use crate::table::{Column, Kind};

/// How values are cast must not depend on the session.
const SETTINGS: &str = "PERFORM set_config('TimeZone', 'UTC', true), set_config('DateStyle', 'ISO, YMD', true), \
                        set_config('extra_float_digits', '3', true)";

impl Repairs for Postgres {
    fn repair(&self, tables: &[Alterations<'_>]) -> Result<Repair, Manual> {
        let mut repair = Repair::default();
        for Alterations { live, list } in tables {
            let table = self.quote_table(&live.name);
            for alteration in list {
                let mut guards = alteration.guards(&table, |name| self.quote(name));
                let steps = steps(self, live, alteration, &mut guards)?;
                let refuse = |guard: &Guard| {
                    let message = self.text(&format!("{}; nothing was done", guard.why));
                    format!(
                        "IF EXISTS ({}) THEN RAISE EXCEPTION USING MESSAGE = {message}; END IF",
                        guard.query
                    )
                };
                let mut block = vec![format!("LOCK TABLE {table}")];
                block.extend(guards.iter().map(refuse).chain(steps));
                repair.statements.push(self.settled(&block.join(";\n  ")));
                repair.guards.extend(guards);
            }
        }
        Ok(repair)
    }

    fn script(&self, repair: &Repair) -> String {
        repair.statements.join(";\n") + ";"
    }

    fn settled(&self, statement: &str) -> String {
        let mut tag = "$sixfold$".to_owned();
        while statement.contains(&tag) {
            tag.insert(1, '_');
        }
        format!("DO {tag} BEGIN\n  {SETTINGS};\n  {statement};\nEND {tag}")
    }
}

fn steps(
    postgres: &Postgres,
    live: &LiveTable,
    alteration: &Alteration,
    guards: &mut Vec<Guard>,
) -> Result<Vec<String>, Manual> {
    let table = postgres.quote_table(&live.name);
    let replace = |old: Option<&String>, constraint: &str| {
        let drop = old.map(|name| format!(" DROP CONSTRAINT {},", postgres.quote(name))).unwrap_or_default();
        vec![format!("ALTER TABLE {table}{drop} ADD {constraint}")]
    };
    Ok(match alteration {
        Alteration::Column(change) => change_column(postgres, &table, change, guards)?,
        Alteration::Key { constraint, .. } => replace(live.key().map(|key| &key.name), constraint),
        Alteration::ForeignKey { columns, constraint, .. } => {
            let old = live.foreign_keys.iter().find(|old| live.same_columns(&old.columns, columns));
            replace(old.map(|old| &old.name), constraint)
        }
        Alteration::Respell(..) | Alteration::Unique { .. } | Alteration::StorageEngine => Vec::new(),
    })
}

fn change_column(
    postgres: &Postgres,
    table: &str,
    change: &ColumnChange,
    guards: &mut Vec<Guard>,
) -> Result<Vec<String>, Manual> {
    let (live, column) = (&change.live, postgres.quote(&change.live.name));
    let alter = format!("ALTER TABLE {table} ALTER COLUMN {column}");
    let mut steps = Vec::new();
    match &change.retype {
        Retype::No => {}
        Retype::Widen(Column { enum_type: Some(name), .. })
            if live.type_name == *name && live.sql_type == "enum" =>
        {
            steps.push(replace_enum(postgres, name));
        }
        Retype::Widen(to) => {
            let to = Column { enum_type: None, ..to.clone() };
            // In case the column is wider by the time that this runs.
            if let Kind::Decimal { scale, .. } = to.kind {
                guards.push(Guard::losses(table, &column, &format!("round({column}, {scale}) = {column}")));
            }
            steps.push(format!("{alter} TYPE {}", postgres.column_type(&to)));
        }
        Retype::Convert { from, to } => {
            // Text of any length and JSON as it was written, so that the cast cuts nothing.
            let kind = match to.kind {
                Kind::Text { .. } => Kind::TEXT,
                Kind::Json { .. } => Kind::Json { binary: false },
                Kind::Float => Kind::Double,
                kind => kind,
            };
            let sql_type = postgres.column_type(&Column::new(&to.name, kind));
            let convert = |value: &str| conversion(value, live, *from, kind, &sql_type);
            let (value, kept) = convert(&column).ok_or_else(|| Manual::no_conversion(live, kind))?;
            guards.extend(kept.map(|kept| Guard::losses(table, &column, &kept)));
            steps.push(format!("{alter} DROP DEFAULT"));
            steps.push(format!("{alter} TYPE {sql_type} USING {value}"));
            let default = convert(&format!("({})", live.default)).filter(|_| !live.default.is_empty());
            steps.extend(default.map(|(default, _)| format!("{alter} SET DEFAULT {default}")));
        }
    }
    if change.nullable != live.nullable {
        steps.push(format!("{alter} {} NOT NULL", if change.nullable { "DROP" } else { "SET" }));
    }
    if change.generate {
        let sequence =
            format!("pg_get_serial_sequence({}, {})", postgres.text(table), postgres.text(&live.name));
        steps.push(format!("{alter} DROP DEFAULT"));
        steps.push(format!("{alter} ADD GENERATED BY DEFAULT AS IDENTITY"));
        steps
            .push(format!("PERFORM setval({sequence}, max({column})) FROM {table} HAVING max({column}) > 0"));
    }
    Ok(steps)
}

/// A native enum gives way to the domain that set-up would have made. Queries cast to it by name,
/// so every column of the type changes with it. A partial index whose condition has one of its values is made anew.
fn replace_enum(postgres: &Postgres, name: &str) -> String {
    let (ours, theirs) = (postgres.quote(name), postgres.quote(&format!("{name}_old")));
    let (text, column) = (postgres.text(&ours), "ALTER TABLE %1$s ALTER COLUMN %2$I");
    format!(
            "DECLARE enum oid := (SELECT oid FROM pg_type WHERE oid = to_regtype({text}) AND typtype = 'e'); used record;
    partial text[] := '{{}}'; statement text;
  BEGIN
    FOR used IN SELECT indexrelid::regclass AS name, pg_get_indexdef(indexrelid) AS definition FROM pg_index
        WHERE indpred IS NOT NULL AND indexrelid IN
          (SELECT objid FROM pg_depend WHERE classid = 'pg_class'::regclass AND refobjid = enum) LOOP
      partial := partial || used.definition;
      EXECUTE format('DROP INDEX %s', used.name);
    END LOOP;
    IF enum IS NOT NULL THEN
      ALTER TYPE {ours} RENAME TO {theirs};
      CREATE DOMAIN {ours} AS text COLLATE \"C\";
    END IF;
    FOR used IN SELECT attrelid::regclass AS owner, attname, pg_get_expr(adbin, adrelid) AS fallback
        FROM pg_attribute JOIN pg_class ON pg_class.oid = attrelid LEFT JOIN pg_attrdef ON adrelid = attrelid AND adnum = attnum
        WHERE atttypid = enum AND relkind IN ('r', 'p') AND attinhcount = 0 LOOP
      EXECUTE format('{column} DROP DEFAULT, ALTER COLUMN %2$I TYPE %3$s USING %2$I::text', used.owner, used.attname, {text});
      IF used.fallback IS NOT NULL THEN
        EXECUTE format('{column} SET DEFAULT (%3$s)::text', used.owner, used.attname, used.fallback);
      END IF;
    END LOOP;
    FOREACH statement IN ARRAY partial LOOP
      EXECUTE statement;
    END LOOP;
  END"
        )
}

/// The value as another type and, unless the cast itself refuses all else, a condition on the values that it keeps.
fn conversion(
    value: &str,
    live: &LiveColumn,
    from: Option<Kind>,
    to: Kind,
    sql_type: &str,
) -> Option<(String, Option<String>)> {
    use Kind::*;
    const DAY: &str = "[0-9]{4}-[0-9]{2}-[0-9]{2}";
    const CLOCK: &str = "[0-9]{2}:[0-9]{2}(:[0-5][0-9]([.][0-9]{1,6}0*)?)?";
    let cast = format!("{value}::{sql_type}");
    let parsed = format!("{value}::text::{sql_type}");
    let comes_back = || Some(format!("{cast}::{} = {value}", live.sql_type));
    let matching = |pattern: &str| Some(format!("{value}::text COLLATE \"C\" ~ '^{pattern}$'"));
    Some(match (from, to) {
        (Some(Bytes { .. }), Text { .. }) => (format!("convert_from({value}, 'UTF8')"), None),
        (Some(Bytes { .. }), Uuid) => (format!("encode({value}, 'hex')::uuid"), None),
        (_, Text { .. }) => (format!("{value}::text"), None),
        (Some(Text { .. }), Bytes { .. }) => (format!("convert_to({value}, 'UTF8')"), None),
        (Some(Text { .. }), Uuid | Json { .. } | Bool) => (parsed, None),
        (Some(Text { .. }), Int { min, max }) => {
            let fits = format!("{value}::text::numeric BETWEEN {min} AND {max}");
            (parsed, matching("(0|-?[1-9][0-9]*)").map(|whole| format!("CASE WHEN {whole} THEN {fits} END")))
        }
        (Some(Text { .. }), Decimal { .. } | Double) => {
            (parsed, Some(format!("{value}::text::{sql_type}::text::numeric = {value}::text::numeric")))
        }
        (Some(Text { .. }), Date) => (parsed, matching(DAY)),
        (Some(Text { .. }), Time) => (parsed, matching(CLOCK)),
        (Some(Text { .. }), DateTime) => (parsed, matching(&format!("{DAY}([ T]{CLOCK})?"))),
        (Some(Text { .. }), Instant) => (parsed, matching(&format!("{DAY}([ T]{CLOCK}(Z|[-+][0-9:]+)?)?"))),
        (Some(Bool), Int { .. }) => (format!("{value}::int"), None),
        (Some(Int { .. }), Bool) => (format!("{value} = 1"), Some(format!("{value} IN (0, 1)"))),
        (Some(Decimal { .. }), Double) => (cast.clone(), Some(format!("{cast}::text::numeric = {value}"))),
        (Some(Int { .. } | Decimal { .. } | Float | Double), Int { .. } | Decimal { .. } | Double)
        | (Some(Date | DateTime | Instant), Date | DateTime | Instant) => (cast.clone(), comes_back()),
        _ => return None,
    })
}
