//! Gives a row, as it was written, the values that its table's columns have for it today.
//!
//! Settings are written for the table as it is now, and a row may be older. Each column that its record needs is taken from the
//! stream where that is proven right. Otherwise the row is read. For a row that is gone, the catalog may still tell, and if it
//! does not, the row gives no record. Columns that no record needs stay as they were written.

use super::alignment::{self, Attribute, Whereabouts};
use crate::mapping::{Fragment, Layout, Provenance, Role, Table, TableVersion, types};
use crate::pgoutput::Column;

/// How a row stands to the attributes that it is compared with.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kinship {
    Own,
    /// It is from some partition of their table, whose columns may be in another order.
    Partition,
    /// It is from a table that has since been dropped, detached or replaced.
    Former,
}

/// A row's values as text.
pub(crate) type Values = Vec<Option<Vec<u8>>>;

/// What the settings make of the table as it is now.
pub(crate) struct Needs<'a> {
    pub(crate) table: &'a Table,
    /// Those under `[outbox.columns]`.
    pub(crate) named: Vec<&'a String>,
    /// The columns that a mark sets.
    pub(crate) marked: Vec<&'a str>,
}

/// One of today's columns that the row's record needs.
#[derive(Debug)]
struct Field {
    name: String,
    /// Its index in the completed row.
    target: usize,
    /// Its index in the written row, if that has it with the same type.
    written: Option<usize>,
    /// Set if the stream's value is not proven.
    fallback: Option<Fallback>,
    /// A mark may have changed it, which is no part of the event.
    is_marked: bool,
    feeds_value: bool,
}

/// What a field is if the row cannot be read.
#[derive(Debug)]
enum Fallback {
    /// The written value, unless the row is from before one of these transactions.
    Written(Vec<u32>),
    Value(Option<String>),
    Unknown,
}

/// A column whose written value helps to find the row.
#[derive(Debug, Clone)]
pub(crate) struct Clue {
    pub(crate) name: String,
    pub(crate) type_name: String,
    /// Its index in the written row.
    pub(crate) index: usize,
    /// As in [`Whereabouts::Likely`].
    dropped_by: Vec<u32>,
}

impl Clue {
    /// Whether it holds for a row that this transaction wrote.
    pub(crate) fn holds_for(&self, xid: Option<u32>) -> bool {
        !may_precede(xid, &self.dropped_by)
    }
}

fn may_precede(xid: Option<u32>, others: &[u32]) -> bool {
    xid.is_some_and(|xid| others.iter().any(|other| xid.wrapping_sub(*other).cast_signed() <= 0))
}

/// For the rows of one version of a table, against the catalog of one moment.
#[derive(Debug)]
pub(crate) struct Completion {
    /// Those of a completed row. Each written column keeps its index.
    pub(crate) columns: Vec<Column>,
    /// The same for a row that could not be read, where a column whose type has changed keeps the old one.
    pub(crate) unread_columns: Vec<Column>,
    fields: Vec<Field>,
    /// The indexes in the written row of values that are only carried over, with their indexes in the completed one.
    copies: Vec<(usize, usize)>,
    /// Every column that the row is likely to have with the same value today.
    pub(crate) clues: Vec<Clue>,
    /// Today's columns that are younger than the row.
    pub(crate) younger: Vec<Column>,
    /// The row has each needed column under today's name and type.
    looks_current: bool,
}

/// Whether each value of the old type has the same text in the new, or one that the new type reads as the same.
fn keeps_text(old: u32, new: u32) -> bool {
    let is_text = |oid| matches!(oid, types::TEXT | types::VARCHAR);
    is_text(old) && is_text(new)
        || types::is_integer(old) && types::is_integer(new)
        || (old, new) == (types::JSON, types::JSONB)
}

/// How a record depends on one of today's columns.
enum Need {
    Value,
    /// A role that goes by its name, and for which null is as good as no column.
    ValueOrNull,
    /// A row is no event without it, so the row keeps its own where the column may have been replaced.
    OwnValue,
    /// The value is not sent, but a setting names the column.
    Column,
    /// The audit or a mark goes by it, if the row has it.
    Name,
}

struct Planner<'a> {
    written: &'a TableVersion,
    provenance: Provenance,
    needs: &'a Needs<'a>,
    /// All that goes into a record or decides on it.
    expressions: Vec<&'a Fragment>,
    attributes: &'a [Attribute],
}

impl Planner<'_> {
    fn takes_whole_row(&self, sql: &Fragment) -> bool {
        sql.takes_whole_row(&self.needs.table.name.name, |name| self.is_today(name))
    }

    fn is_today(&self, name: &str) -> bool {
        self.attributes.iter().any(|attribute| attribute.column.name == name)
    }

    fn is_mentioned(&self, name: &str) -> bool {
        self.expressions.iter().any(|sql| sql.mentions(name))
    }

    fn is_in_expression(&self, name: &str) -> bool {
        let expressions = self.needs.table.layout.expressions.iter().chain(&self.written.conditions);
        expressions.map(|(_, sql)| sql).any(|sql| sql.mentions(name) || self.takes_whole_row(sql))
    }

    /// The roles of the column of this name, as the table has them or as the row had them.
    fn roles(&self, name: &str) -> Vec<Role> {
        let has = |role, layout: &Layout, columns: &[Column]| {
            layout.index_of(role).is_some_and(|index| columns[index].name == name)
        };
        let had = |role| self.written.layout.as_ref().is_ok_and(|layout| has(role, layout, &self.written.columns));
        Role::all()
            .filter(|&role| has(role, &self.needs.table.layout, &self.needs.table.columns) || had(role))
            .collect()
    }

    fn need(&self, attribute: &Attribute, found: &Whereabouts) -> Option<Need> {
        let Needs { table, named, .. } = self.needs;
        let (layout, columns) = (&table.layout, &table.columns);
        let name = &attribute.column.name;
        // An expression works a generated column out from the others.
        let is_in_whole_row = !attribute.is_generated && self.expressions.iter().any(|sql| self.takes_whole_row(sql));
        if self.is_mentioned(name) || is_in_whole_row {
            return Some(Need::Value);
        }
        let roles = self.roles(name);
        let Some(role) = Role::SENT.into_iter().find(|role| roles.contains(role)) else {
            return if layout.sent_indexes().any(|index| columns[index].name == *name) {
                Some(Need::Value)
            } else if roles.contains(&Role::NotBefore) {
                Some(Need::ValueOrNull)
            } else if named.contains(&name) {
                Some(Need::Column)
            } else {
                (table.serial() == Some(name) || table.row_key.contains(name)).then_some(Need::Name)
            };
        };
        let namesake = self.written.columns.iter().position(|column| column.name == *name);
        match role {
            _ if named.contains(&name) => Some(Need::Value),
            Role::Headers | Role::PartitionKey => Some(Need::ValueOrNull),
            // The row is from before the table had this role.
            _ if namesake.is_none() && *found == Whereabouts::Absent => None,
            Role::Topic | Role::Payload if namesake.is_some() => {
                (found.position() == namesake).then_some(Need::OwnValue)
            }
            // A row that was written without one of these is sent only at an operator's word.
            Role::Topic | Role::Payload => (self.provenance == Provenance::Letter).then_some(Need::Value),
            _ => Some(Need::Value),
        }
    }

    fn feeds_value(&self, name: &str) -> bool {
        match self.needs.table.block.roles.get(&Role::Payload) {
            Some(sql) => sql.mentions(name),
            None => self.roles(name).contains(&Role::Payload),
        }
    }

    /// `None` if the written value is proven to be today's.
    fn fallback(&self, attribute: &Attribute, found: &Whereabouts, need: &Need) -> Option<Fallback> {
        let (index, dropped_by) = match (found, &attribute.missing_value) {
            (Whereabouts::Proven(index), _) => (*index, None),
            (Whereabouts::Likely(index, _), _) if matches!(need, Need::OwnValue) => (*index, None),
            (Whereabouts::Likely(index, dropped_by), _) => (*index, Some(dropped_by.clone())),
            (Whereabouts::Absent, Some(value)) => return Some(Fallback::Value(value.clone())),
            (Whereabouts::Absent, None) if matches!(need, Need::ValueOrNull) => return Some(Fallback::Value(None)),
            (Whereabouts::Absent | Whereabouts::Unknown, _) => return Some(Fallback::Unknown),
        };
        let column = &self.written.columns[index];
        if attribute.has_type_of(column) {
            let has_old_text = attribute.has_recent_parts && self.provenance != Provenance::Table;
            if dropped_by.is_none() && !has_old_text {
                return None;
            }
        } else if !keeps_text(column.type_oid, attribute.column.type_oid)
            && self.is_in_expression(&attribute.column.name)
        {
            // A change of type can convert by any expression, and the expression is written for the result.
            return Some(Fallback::Unknown);
        }
        Some(Fallback::Written(dropped_by.unwrap_or_default()))
    }
}

impl Completion {
    pub(crate) fn plan(written: &TableVersion, needs: &Needs<'_>, attributes: &[Attribute], kinship: Kinship) -> Self {
        let (row, provenance) = (&*written.columns, written.provenance);
        let in_record = needs.table.block.record_expressions().map(|(_, sql)| sql);
        let expressions = in_record.chain(written.conditions.iter().map(|(_, sql)| sql)).collect();
        let planner = Planner { written, provenance, needs, expressions, attributes };
        let is_reordered =
            alignment::has_only_present_names(row, attributes) && !alignment::has_present_order(row, attributes);
        let goes_by_name = match kinship {
            Kinship::Own => provenance == Provenance::Table,
            Kinship::Partition => provenance == Provenance::Table || is_reordered,
            Kinship::Former => true,
        };
        let whereabouts = if goes_by_name {
            alignment::by_name(row, attributes, Whereabouts::Proven)
        } else {
            alignment::align(row, attributes)
        };
        let mut plan = Self {
            columns: row.to_vec(),
            unread_columns: row.to_vec(),
            fields: Vec::new(),
            copies: Vec::new(),
            clues: Vec::new(),
            younger: Vec::new(),
            looks_current: true,
        };
        for (attribute, found) in attributes.iter().zip(&whereabouts).filter(|(attribute, _)| !attribute.is_dropped) {
            plan.add(&planner, attribute, found);
        }
        // Its keys would find other rows.
        if kinship == Kinship::Former {
            plan.clues.clear();
        }
        plan
    }

    fn add(&mut self, planner: &Planner<'_>, attribute: &Attribute, found: &Whereabouts) {
        let row = &planner.written.columns;
        let name = &attribute.column.name;
        let index = found.position();
        let written = index.filter(|&index| attribute.has_type_of(&row[index]));
        let is_marked = planner.needs.marked.contains(&name.as_str());
        if let Some(index) = index
            && (written.is_some() || keeps_text(row[index].type_oid, attribute.column.type_oid))
            && !is_marked
        {
            let dropped_by = if let Whereabouts::Likely(_, xids) = found { xids.clone() } else { Vec::new() };
            self.clues.push(Clue { name: name.clone(), type_name: attribute.type_name.clone(), index, dropped_by });
        }
        if *found == Whereabouts::Absent {
            self.younger.push(attribute.column.clone());
        }
        let need = match planner.need(attribute, found) {
            Some(Need::Name) if index.is_none() => return,
            Some(need) => need,
            None => return,
        };
        self.looks_current &= written.is_some_and(|index| row[index].name == *name);
        // A block may still use the old name too.
        let is_free = |index: &usize| planner.is_today(&row[*index].name) || !planner.is_mentioned(&row[*index].name);
        let target = index.filter(is_free).unwrap_or(self.columns.len());
        let column = written.map_or(&attribute.column, |index| &row[index]);
        let old_type = index.map(|index| &row[index]).filter(|old| !keeps_text(old.type_oid, column.type_oid));
        put(&mut self.unread_columns, target, Column { name: name.clone(), ..old_type.unwrap_or(column).clone() });
        put(&mut self.columns, target, Column { name: name.clone(), ..column.clone() });
        self.copies.extend(index.filter(|&index| index != target).map(|index| (index, target)));
        if !matches!(need, Need::Column | Need::Name) {
            let fallback = planner.fallback(attribute, found, &need);
            let feeds_value = planner.feeds_value(name);
            self.fields.push(Field { name: name.clone(), target, written, fallback, is_marked, feeds_value });
        }
    }

    /// Whether the written row is complete as it is.
    pub(crate) fn is_needless(&self) -> bool {
        self.looks_current && !self.wants_row()
    }

    /// Whether a row that was written after the catalog was read is complete as it is.
    pub(crate) fn looks_current(&self) -> bool {
        self.looks_current
    }

    /// Whether the stream does not prove some value.
    pub(crate) fn wants_row(&self) -> bool {
        self.fields.iter().any(|field| field.fallback.is_some())
    }

    /// The columns to read, in the order in which the methods below take them.
    pub(crate) fn wanted(&self) -> impl Iterator<Item = &Column> {
        self.fields.iter().map(|field| &self.columns[field.target])
    }

    pub(crate) fn feeds_value(&self, name: &str) -> bool {
        self.fields.iter().any(|field| field.feeds_value && field.name == name)
    }

    /// Whether any column goes into the record's value.
    pub(crate) fn has_value(&self) -> bool {
        self.fields.iter().any(|field| field.feeds_value)
    }

    /// Whether all that goes into the record's value was written as null.
    pub(crate) fn lacks_value(&self, row: &Values) -> bool {
        let mut indexes =
            self.fields.iter().filter(|field| field.feeds_value).filter_map(|field| field.written).peekable();
        indexes.peek().is_some() && indexes.all(|index| row[index].is_none())
    }

    /// The written row with the values that it has now. Unless `always`, it is `None` if its value has stayed the same.
    pub(crate) fn refreshed(&self, row: &Values, read: &Values, always: bool) -> Option<Values> {
        let changes = self.fields.iter().zip(read).filter_map(|(field, now)| Some((field, field.written?, now)));
        // A mark may clear the value, once it has been sent.
        let changes = changes.filter(|(field, index, now)| {
            row[*index] != **now && (!field.is_marked || field.feeds_value && row[*index].is_none())
        });
        changes.clone().find(|(field, ..)| always || field.feeds_value)?;
        let mut refreshed = row.clone();
        for (_, index, now) in changes {
            refreshed[index].clone_from(now);
        }
        Some(refreshed)
    }

    /// The values for [`Self::columns`].
    pub(crate) fn complete(&self, row: &Values, read: &Values) -> Values {
        let mut values = self.carried_over(row);
        for (field, now) in self.fields.iter().zip(read).filter(|(field, _)| field.fallback.is_some()) {
            if !field.is_marked || field.written.is_none() {
                values[field.target].clone_from(now);
            }
        }
        values
    }

    /// The values for [`Self::unread_columns`], and the name of a column that only the row could tell. `xid` wrote it.
    pub(crate) fn complete_unread(&self, row: &Values, xid: Option<u32>) -> (Values, Option<&str>) {
        let mut values = self.carried_over(row);
        let mut unknown = None;
        for field in &self.fields {
            match &field.fallback {
                Some(Fallback::Value(value)) => values[field.target] = value.clone().map(String::into_bytes),
                Some(Fallback::Written(dropped_by)) if !may_precede(xid, dropped_by) => {}
                Some(Fallback::Written(_) | Fallback::Unknown) => unknown = Some(field.name.as_str()),
                None => {}
            }
        }
        (values, unknown)
    }

    fn carried_over(&self, row: &Values) -> Values {
        let mut values = row.clone();
        values.resize(self.columns.len(), None);
        for &(index, target) in &self.copies {
            values[target].clone_from(&row[index]);
        }
        values
    }
}

/// Another column that has its name gives that up. No name in SQL has a zero byte.
fn put(columns: &mut Vec<Column>, index: usize, column: Column) {
    for other in columns.iter_mut().filter(|other| other.name == column.name) {
        other.name.push('\0');
    }
    match columns.get_mut(index) {
        Some(old) => *old = column,
        None => columns.push(column),
    }
}
