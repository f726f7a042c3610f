//! Finds the rows that are on the list of unsent rows, by their tags.

use std::collections::BTreeMap;
use std::sync::Arc;

use postgres_protocol::escape::escape_literal;

use super::filter::Filter;
use super::finder;
use crate::config::quote;
use crate::delivery::audit::Missed;
use crate::error::Result;
use crate::mapping::{Naming, RowTag};
use crate::postgres::Sql;
use crate::postgres::catalog::Table;
use crate::postgres::store::unsent_rows;

fn column(table: &Table, name: &str) -> String {
    format!("{}.{}", table.alias(), quote(name))
}

/// Whether the table still has the naming's columns.
pub(super) fn fits(table: &Table, naming: &Naming) -> bool {
    naming.columns.iter().all(|name| table.declarations.contains_key(name))
}

fn digest_sql(table: &Table, naming: &Naming) -> String {
    let digest =
        |text: String| format!("pg_catalog.encode(pg_catalog.sha256(pg_catalog.convert_to({text}, 'UTF8')), 'hex')");
    let parts = naming.columns.iter().map(|name| digest(format!("pg_catalog.format('%s', {})", column(table, name))));
    digest(parts.fold("''".to_owned(), |text, part| format!("{text} || {part}")))
}

/// The values of a row's tag, as `jsonb`.
pub(super) fn values_sql(table: &Table, naming: &Naming) -> String {
    let values: Vec<String> = if naming.is_digest {
        vec![digest_sql(table, naming)]
    } else {
        naming.columns.iter().map(|name| format!("pg_catalog.format('%s', {})", column(table, name))).collect()
    };
    format!("pg_catalog.jsonb_build_array({})", values.join(", "))
}

/// For each naming that the tags have and that fits the table, a condition that holds for their rows.
pub(super) fn conditions<'a>(table: &Table, tags: impl Iterator<Item = &'a RowTag>) -> Vec<(&'a Arc<Naming>, String)> {
    let mut groups: BTreeMap<&Arc<Naming>, Vec<&[String]>> = BTreeMap::new();
    for tag in tags.filter(|tag| fits(table, &tag.naming)) {
        groups.entry(&tag.naming).or_default().push(&tag.values);
    }
    groups.into_iter().map(|(naming, rows)| (naming, condition(table, naming, &rows))).collect()
}

fn condition(table: &Table, naming: &Naming, rows: &[&[String]]) -> String {
    let texts = |index: usize| {
        let values: Vec<String> =
            rows.iter().filter_map(|row| row.get(index)).map(|text| escape_literal(text)).collect();
        format!("array[{}]::text[]", values.join(","))
    };
    if naming.is_digest {
        return format!("{} = any({})", digest_sql(table, naming), texts(0));
    }
    let mut own = Vec::new();
    let mut wanted = Vec::new();
    for (index, name) in naming.columns.iter().enumerate() {
        own.push(column(table, name));
        wanted.push(format!("pg_catalog.unnest({})::{}", texts(index), table.declared(name).type_name));
    }
    format!("({}) in (select {})", own.join(", "), wanted.join(", "))
}

/// The rows that the audit found, unless they have been marked since.
pub(crate) fn missed(table: &Table, missed: &Missed) -> Filter {
    let found = match missed {
        Missed::Serials(serials) => Filter::with_serials(table, serials),
        Missed::Ids(labels) => {
            Filter::named(table, &labels.iter().map(|label| finder::from_label(table, label)).collect::<Vec<_>>())
        }
        Missed::Unsent(tags) => {
            let conditions = conditions(table, tags.iter()).into_iter();
            conditions.fold(Filter::none(), |found, (_, condition)| found.or(Filter::of_sql(&condition)))
        }
    };
    found.and(Filter::unmarked(table))
}

/// The list of one table's unsent rows, as conditions on that table.
pub(crate) struct Listed<'a> {
    table: &'a Table,
    namings: Vec<Naming>,
}

impl<'a> Listed<'a> {
    pub(crate) async fn read(sql: &Sql, table: &'a Table) -> Result<Self> {
        Ok(Self { table, namings: unsent_rows::namings(sql, table).await? })
    }

    /// `entries` is a condition on `" unsent"`. An entry whose columns the table has lost stands for every row, or for none.
    fn rows(&self, entries: &str, lost_stands_for_all: bool) -> Filter {
        let of_naming = |naming: &Naming| {
            let is_row = if fits(self.table, naming) {
                format!(r#"" unsent".tag_hash = pg_catalog.jsonb_hash_extended({}, 0)"#, values_sql(self.table, naming))
            } else {
                lost_stands_for_all.to_string()
            };
            Filter::of_sql(&format!(
                r#"exists (select from outbox_relay.unsent_rows as " unsent"
                    where " unsent".table_name = {} and " unsent".naming = {} and {is_row} and ({entries}))"#,
                escape_literal(&self.table.key()),
                escape_literal(&naming.encode()),
            ))
        };
        self.namings.iter().map(of_naming).reduce(Filter::or).unwrap_or_else(Filter::none)
    }

    /// The rows that no relay has sent and nobody has given up.
    pub(crate) fn to_keep(&self) -> Filter {
        self.rows(r#"" unsent".cause <> 'declared'"#, true)
    }

    /// The rows whose transactions called `no_events`.
    pub(crate) fn declared(&self) -> Filter {
        self.rows(r#"" unsent".cause = 'declared'"#, false)
    }

    /// Those of them that cannot be the moved row of an event that this slot still owes.
    pub(crate) fn declared_before_horizon(&self, slot: &str) -> Filter {
        let entries = format!(
            r#"" unsent".cause = 'declared' and " unsent".listed_by < (
                select " state".horizon from outbox_relay.tables as " state"
                where " state".slot = {} and " state".table_name = " unsent".table_name)"#,
            escape_literal(slot)
        );
        self.rows(&entries, false)
    }

    /// Rows that will stay until somebody acts, each kind with the reason in words.
    pub(crate) fn kept_for_good(&self) -> Vec<(Filter, String)> {
        if self.namings.is_empty() {
            return Vec::new();
        }
        let only = escape_literal(&unsent_rows::only_sql(self.table));
        let earlier_only = format!(r#"" unsent".cause = 'excluded' and " unsent".only_sql <> {only}"#);
        let way_out = format!(
            "To give them up, run: delete from outbox_relay.unsent_rows where table_name = {}",
            escape_literal(&self.table.key())
        );
        let mut kinds = vec![
            (
                self.rows(&earlier_only, false),
                format!("an earlier `only` condition excluded them, so they were never sent. {way_out}"),
            ),
            (
                self.rows(r#"" unsent".cause = 'dropped'"#, false),
                format!("a transform dropped them, so they were never sent. {way_out}"),
            ),
        ];
        if self.namings.iter().any(|naming| !fits(self.table, naming)) {
            let cause =
                "some rows were never sent, and the column that told them from the others was renamed or dropped";
            kinds.push((self.to_keep(), format!("{cause}. {way_out}")));
        }
        kinds
    }
}
