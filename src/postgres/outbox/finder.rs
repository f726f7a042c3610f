//! Finding an event's row again: by the table's primary key, or else by the event's id.

use std::collections::BTreeSet;

use postgres_protocol::escape::escape_literal;

use crate::config::quote;
use crate::mapping::{Role, RowKey};
use crate::postgres::catalog::Table;

/// What is known of a row. An event that an earlier release parked has only its id.
#[derive(Clone)]
pub(crate) struct RowName {
    pub(crate) key: Option<RowKey>,
    pub(crate) id: Option<String>,
}

/// Some rows, by their values in some columns.
pub(super) struct Search {
    /// Each in SQL, with its type.
    columns: Vec<(String, String)>,
    /// For each column, the text of each row.
    pub(super) values: Vec<Vec<String>>,
    /// An id may be shared with a row that is no event.
    only: Option<String>,
}

impl Search {
    pub(super) fn all<'a>(table: &Table, rows: impl Iterator<Item = &'a RowName>) -> impl Iterator<Item = Self> {
        let key = &table.row_key;
        let mut by_key = vec![Vec::new(); key.len()];
        let mut ids = Vec::new();
        for row in rows {
            match row.key.as_ref().and_then(|row_key| row_key.values(key)) {
                Some(values) => {
                    for (column, value) in by_key.iter_mut().zip(values) {
                        column.push(value);
                    }
                }
                None => {
                    // The event may be from a time when the settings gave the table another id.
                    let id_column = table.column(Role::Id).map(|id| [id.name.clone()]);
                    let stored = row.key.as_ref().zip(id_column).and_then(|(key, column)| key.values(&column)?.pop());
                    ids.extend(stored.or_else(|| row.id.clone()));
                }
            }
        }
        let typed =
            |name: &String| (format!("{}.{}", table.alias(), quote(name)), table.declared(name).type_name.clone());
        let by_key = Self { columns: key.iter().map(typed).collect(), values: by_key, only: None };
        let is_id_unique =
            key.is_empty() && table.column(Role::Id).is_some_and(|id| table.declared(&id.name).is_in_primary_key);
        let only = if is_id_unique { None } else { table.block.only.as_ref().map(ToString::to_string) };
        let by_id = table.id_sql().map(|(id, type_name)| Self {
            columns: vec![(id, type_name.to_owned())],
            values: vec![ids],
            only,
        });
        [by_key]
            .into_iter()
            .chain(by_id)
            .filter(|search| search.values.first().is_some_and(|values| !values.is_empty()))
    }

    /// The same rows' values in each column, as constants. With those, Postgres plans and locks only the rows' own partitions.
    pub(super) fn bounds(&self) -> String {
        let bound = |((column, type_name), values): (&(String, String), &Vec<String>)| {
            let distinct: BTreeSet<String> = values.iter().map(|value| escape_literal(value)).collect();
            format!("{column} = any(array[{}]::{type_name}[])", Vec::from_iter(distinct).join(","))
        };
        self.columns.iter().zip(&self.values).map(bound).collect::<Vec<_>>().join(" and ")
    }

    /// `array` gives the SQL for one column's values, as `text[]`.
    pub(super) fn condition(&self, array: impl Fn(usize) -> String) -> String {
        let list = |item: &dyn Fn(usize, &(String, String)) -> String| {
            self.columns.iter().enumerate().map(|(index, column)| item(index, column)).collect::<Vec<_>>().join(", ")
        };
        let found = match self.columns.as_slice() {
            [(column, type_name)] => format!("{column} = any({}::{type_name}[])", array(0)),
            _ => format!(
                "({}) in (select {} from unnest({}) as wanted ({}))",
                list(&|_, (column, _)| column.clone()),
                list(&|index, (_, type_name)| format!("wanted.v{index}::{type_name}")),
                list(&|index, _| array(index)),
                list(&|index, _| format!("v{index}")),
            ),
        };
        self.only.iter().fold(found, |found, only| format!("{found} and ({only})"))
    }
}

/// In SQL, a row's [`RowKey`] as `jsonb`.
pub(super) fn row_key_sql(table: &Table) -> Option<String> {
    let member = |name: &String| format!("{}, format('%s', {}.{})", escape_literal(name), table.alias(), quote(name));
    let members: Vec<String> = table.row_key.iter().map(member).collect();
    (!members.is_empty()).then(|| format!("jsonb_build_object({})", members.join(", ")))
}

/// In SQL, a text from which [`from_label`] finds the row.
pub(super) fn label_sql(table: &Table) -> String {
    row_key_sql(table).or_else(|| Some(table.id_sql()?.0)).unwrap_or_else(|| "null".to_owned()) + "::text"
}

pub(super) fn from_label(table: &Table, label: &str) -> RowName {
    let is_key = !table.row_key.is_empty();
    RowName { key: is_key.then(|| RowKey::from_json(label)), id: (!is_key).then(|| label.to_owned()) }
}
