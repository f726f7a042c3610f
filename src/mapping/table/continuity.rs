//! Keeps a role from changing columns unnoticed.
//!
//! A table needs no key, partition key or headers. So one that loses such a column would still give records, and they
//! would be wrong. Hence the relay remembers which column had which role. The stored form, format 1, is a JSON object
//! of `version` and `columns`, which maps the names under `[outbox.columns]` to column names.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::mapping::declarations::role::ROLES;
use crate::mapping::{Block, ColumnNames, Layout, Role};
use crate::pgoutput::Column;
use crate::stored_json;

#[derive(Default, Serialize, Deserialize)]
struct Stored {
    columns: BTreeMap<String, String>,
}

pub(crate) fn roles(layout: &Layout, columns: &[Column]) -> ColumnNames {
    Role::all().filter_map(|role| Some((role, columns[layout.index_of(role)?].name.clone()))).collect()
}

pub(crate) fn encode(roles: &ColumnNames) -> String {
    let columns = roles.iter().map(|(role, name)| (role.setting().to_owned(), name.clone())).collect();
    stored_json::encode(1, Stored { columns })
}

/// Empty for any other format.
pub(crate) fn decode(text: &str) -> ColumnNames {
    let Stored { mut columns } = stored_json::decode(1, text).unwrap_or_default();
    Role::all().filter_map(|role| Some((role, columns.remove(role.setting())?))).collect()
}

fn index_of(columns: &[Column], name: &str) -> Option<usize> {
    columns.iter().position(|column| column.name == name)
}

/// Fails if a row lacks a column that had a role in the record, unless the settings say what has that role now, or the
/// row is from before the column was added. Those are the `younger` ones.
pub(crate) fn check(
    known: &ColumnNames,
    row: &[Column],
    younger: &[Column],
    settings: &ColumnNames,
    block: &Block,
) -> Result<()> {
    // A key that is only the id goes where the id goes.
    let is_in_block = |role: &Role| {
        block.roles.contains_key(role) || block.roles.contains_key(&Role::Id) && known.get(role) == known.get(&Role::Id)
    };
    for role in Role::SENT.into_iter().filter(|role| !settings.contains_key(role) && !is_in_block(role)) {
        let Some(name) = known.get(&role).filter(|name| index_of(row, name).is_none()) else { continue };
        if index_of(younger, name).is_none() {
            let setting = role.setting();
            let problem = format!("column {name:?}, which gives each event its {setting}, was renamed or dropped");
            return Err(Error::settings(problem).with_hint(format!(
                r#"Restore the column, or set outbox.columns.{setting} to its new name, or to "" if events need none."#
            )));
        }
    }
    check_not_before(known, row, younger, settings, block)
}

/// A row that has lost its time would be sent early. `outbox.columns.not_before` does not insist on its column, so it counts
/// as an answer only if it names another.
fn check_not_before(
    known: &ColumnNames,
    row: &[Column],
    younger: &[Column],
    settings: &ColumnNames,
    block: &Block,
) -> Result<()> {
    let role = Role::NotBefore;
    let Some(name) = known.get(&role) else { return Ok(()) };
    let has = |name: &str| index_of(row, name).or(index_of(younger, name)).is_some();
    if has(name) || block.roles.contains_key(&role) || settings.get(&role).is_some_and(|new| new.is_empty() || has(new))
    {
        return Ok(());
    }
    let problem = format!("column {name:?}, which gives each event its not_before time, was renamed or dropped");
    Err(Error::settings(problem).with_hint(
        r#"Restore the column, or set not_before in its [[table]] block to the new name, or to "null" to send each row at its commit."#,
    ))
}

/// Fails if a column that was added would take a role in the record from one that is still there, by its name alone.
pub(crate) fn check_displaced(
    known: &ColumnNames,
    now: &ColumnNames,
    settings: &ColumnNames,
    block: &Block,
) -> Result<()> {
    let is_given = |role: Role| settings.contains_key(&role) || block.roles.contains_key(&role);
    for (role, setting, recognised) in
        ROLES.into_iter().filter(|(role, ..)| Role::SENT.contains(role) && !is_given(*role))
    {
        let (Some(old), Some(new)) = (known.get(&role), now.get(&role)) else { continue };
        if old != new && recognised.contains(&old.as_str()) && recognised.contains(&new.as_str()) {
            return Err(Error::settings(format!(
                "column {new:?} would take the place of {old:?} as the source of each event's {setting}"
            ))
            .with_hint(format!("Set outbox.columns.{setting} to the column that you mean.")));
        }
    }
    Ok(())
}

/// In words, each role that another column has than before, or none.
pub(crate) fn changes(known: &ColumnNames, now: &ColumnNames) -> Vec<String> {
    let describe = |role: Role| {
        let setting = role.setting();
        let change = match (known.get(&role), now.get(&role)) {
            (Some(old), Some(new)) if old != new => {
                format!("column {new:?} is now used as the {setting} column, in place of {old:?}")
            }
            (None, Some(new)) => format!("column {new:?} is now used as the {setting} column"),
            (Some(old), None) => format!("column {old:?} is no longer used as the {setting} column"),
            _ => return None,
        };
        Some(format!("{change}. If that is not intended, check the table's columns and its settings"))
    };
    Role::all().filter(|_| !known.is_empty()).filter_map(describe).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn columns(names: &str) -> Vec<Column> {
        names.split(' ').map(|name| Column { name: name.to_owned(), type_oid: 25, type_modifier: -1 }).collect()
    }

    #[test]
    fn only_a_row_from_before_the_column_was_added_may_lack_it() {
        let known = decode(r#"{"columns":{"headers":"headers","topic":"topic"},"version":1}"#);
        assert_eq!(decode(&encode(&known)), known);
        let passes = |row, younger| {
            check(&known, &columns(row), &columns(younger), &ColumnNames::new(), &Block::default()).is_ok()
        };
        assert!(passes("topic headers", ""), "from before it was dropped");
        assert!(passes("topic", "headers"), "from before it was added");
        assert!(!passes("topic", ""), "dropped");
        assert!(!passes("topic meta", ""), "renamed");
        let timed = [(Role::NotBefore, "send_at".to_owned())].into();
        assert!(check(&timed, &columns("topic due"), &[], &timed, &Block::default()).is_err(), "its time is renamed");
        assert!(check(&known, &columns("topic headers"), &[], &timed, &Block::default()).is_ok(), "the setting is new");
        let settings = [(Role::Headers, String::new())].into();
        assert!(check(&known, &columns("topic"), &columns("topic"), &settings, &Block::default()).is_ok());
    }
}
