//! Where each part of a record comes from. A table's block fills this in first, then `[outbox.columns]`, and then the names
//! that are recognised.
//!
//! Each part is a *slot* in a longer row: the table's columns, then the block's constants, then its *expressions*, which are the
//! expressions that Postgres must evaluate.

use std::borrow::Cow;
use std::sync::Arc;

use crate::error::{Error, Result};
use crate::mapping::debezium::Routing;
use crate::mapping::declarations::role::{AGGREGATE_TYPE, ColumnNames, DEFAULT_COLUMNS, ROLES, Role};
use crate::mapping::schemas::ValueFormat;
use crate::mapping::{Block, Fragment, types};
use crate::pgoutput::Column;

#[derive(Debug, Clone, Default)]
pub(crate) struct Layout {
    /// One for each slot.
    pub(in crate::mapping) columns: Vec<Column>,
    /// How many of them are the table's.
    width: usize,
    pub(in crate::mapping) constants: Vec<String>,
    /// Each with its key in the block.
    pub(crate) expressions: Vec<(String, Fragment)>,
    slots: [Option<usize>; ROLES.len()],
    /// The id's slot, if a block gives it as a `bytea`. Any other id goes out as its text.
    pub(in crate::mapping) binary_id: Option<usize>,
    pub(crate) partition: Option<usize>,
    /// The slots of [`Block::zoned_times`].
    zoned_times: Vec<(Role, usize)>,
    pub(in crate::mapping) headers: Vec<(String, Option<usize>)>,
    pub(in crate::mapping) value_format: Option<ValueFormat>,
    pub(in crate::mapping) subject: Option<usize>,
    pub(crate) topic_prefix: String,
    /// The row's date, if that goes into the record.
    pub(in crate::mapping) date: Option<usize>,
    /// Its table as `schema.name`, if that goes into the record.
    pub(in crate::mapping) table: Option<String>,
    pub(in crate::mapping) routing: Option<Arc<Routing>>,
}

/// The column that an expression is, if the stream gives the same text for it as a cast does.
fn plain_column(columns: &[Column], sql: &Fragment) -> Option<usize> {
    let index = columns.iter().position(|column| Some(column.name.as_str()) == sql.name())?;
    (!matches!(columns[index].type_oid, types::BOOL | types::BPCHAR | types::INET)).then_some(index)
}

/// The prefix and the column of a topic such as `'{database}.' || topic`. To join those here spares each database a connection.
fn prefixed_topic<'a>(columns: &[Column], block: &'a Block) -> Option<(&'a str, usize)> {
    let (prefix, name) = block.roles.get(&Role::Topic)?.prefixed_name()?;
    let index = columns.iter().position(|column| column.name == name)?;
    matches!(columns[index].type_oid, types::TEXT | types::VARCHAR).then_some((prefix, index))
}

impl Layout {
    /// `expression_types` is empty until Postgres has told them.
    pub(crate) fn resolve(
        columns: &[Column],
        names: &ColumnNames,
        block: &Block,
        expression_types: &[u32],
        has_router: bool,
    ) -> Result<Self> {
        // The router's rule takes the whole of the expression's value.
        let prefixed_topic = if has_router { None } else { prefixed_topic(columns, block) };
        let (constants, expressions): (Vec<_>, Vec<_>) = block
            .record_expressions()
            .filter(|(_, sql)| !sql.is_null() && plain_column(columns, sql).is_none())
            .filter(|(key, _)| prefixed_topic.is_none() || key != Block::key_of(Role::Topic))
            .partition(|(_, sql)| sql.constant().is_some());
        let slot_of = |sql: &Fragment| {
            let added = || constants.iter().chain(&expressions).position(|(_, own)| *own == sql);
            plain_column(columns, sql).or_else(|| Some(columns.len() + added()?))
        };
        let added_types = constants.iter().map(|_| types::TEXT).chain(expression_types.iter().copied());
        let added = constants.iter().chain(&expressions).zip(added_types.chain(std::iter::repeat(types::TEXT)));
        let added = added.map(|((key, _), type_oid)| Column { name: format!("({key})"), type_oid, type_modifier: -1 });
        let mut layout = Self {
            columns: columns.iter().cloned().chain(added).collect(),
            width: columns.len(),
            constants: constants.iter().filter_map(|(_, sql)| sql.constant().map(str::to_owned)).collect(),
            expressions: expressions.iter().map(|(key, sql)| (key.clone(), (*sql).clone())).collect(),
            slots: [None; ROLES.len()],
            binary_id: None,
            zoned_times: block.zoned_times.iter().filter_map(|(role, sql)| Some((*role, slot_of(sql)?))).collect(),
            partition: block.partition.as_ref().and_then(slot_of),
            headers: block.headers.iter().map(|(name, sql)| (name.clone(), slot_of(sql))).collect(),
            value_format: block.value_format.clone(),
            subject: block.subject.as_ref().and_then(slot_of),
            topic_prefix: prefixed_topic.map(|(prefix, _)| prefix.to_owned()).unwrap_or_default(),
            date: None,
            table: None,
            routing: None,
        };
        let find = |name: &str| columns.iter().position(|column| column.name == name);
        let refuse = |problem: String, role: Role| {
            let found: Vec<String> = columns.iter().map(|column| format!("{:?}", column.name)).collect();
            let (key, setting) = (Block::key_of(role), role.setting());
            Error::settings(format!("{problem}; its columns are {}", found.join(", "))).with_hint(if Role::SENT.contains(&role) {
                format!("Set {key} in a [[table]] block, or name the column under [outbox.columns], as in: {setting} = \"its_name\"")
            } else {
                format!("Name the column under [outbox.columns], as in: {setting} = \"its_name\"")
            })
        };
        for (role, setting, recognised) in ROLES {
            let fits = |index: &usize| role.fits(columns[*index].type_oid);
            layout.slots[role as usize] = match (block.roles.get(&role), names.get(&role).map(String::as_str)) {
                _ if role == Role::NotBefore => Self::not_before(columns, names, block)?,
                _ if role == Role::Topic && prefixed_topic.is_some() => prefixed_topic.map(|(_, index)| index),
                (Some(sql), _) if Role::SENT.contains(&role) => slot_of(sql),
                (Some(sql), _) => plain_column(columns, sql).filter(fits),
                (None, None) => recognised.iter().filter_map(|name| find(name)).find(fits),
                (None, Some("")) => None,
                (None, Some(name)) => Some(find(name).filter(fits).ok_or_else(|| {
                    refuse(
                        format!("the table has no column {name:?} of a type that suits outbox.columns.{setting}"),
                        role,
                    )
                })?),
            };
        }
        let is_binary =
            |slot: &usize| block.roles.contains_key(&Role::Id) && layout.columns[*slot].type_oid == types::BYTEA;
        layout.binary_id = layout.slot(Role::Id).filter(is_binary);
        let is_given = |role| block.roles.contains_key(&role) || names.contains_key(&role);
        if layout.slot(Role::Topic).is_none() {
            return Err(refuse(
                "the table has no topic column under a name that the relay recognises".to_owned(),
                Role::Topic,
            ));
        }
        if layout.slot(Role::Payload).is_none() && !block.roles.contains_key(&Role::Payload) {
            return Err(refuse(
                "the table has no payload column under a name that the relay recognises".to_owned(),
                Role::Payload,
            ));
        }
        if !is_given(Role::Topic) && layout.index_of(Role::Topic) == find(AGGREGATE_TYPE) {
            layout.topic_prefix = "outbox.event.".to_owned();
        }
        if !is_given(Role::Key) && layout.slot(Role::Key).is_none() {
            layout.slots[Role::Key as usize] = layout.slot(Role::Id);
        }
        // A lone `status` may mean anything, and writing our words into it could do harm.
        let has = |role| layout.slot(role).is_some();
        if !(is_given(Role::Status) || has(Role::DispatchedAt) || has(Role::Attempts) && has(Role::LastError)) {
            layout.slots[Role::Status as usize] = None;
        }
        Ok(layout)
    }

    /// Unlike other roles, `outbox.columns.not_before` passes over a table that lacks its column.
    fn not_before(columns: &[Column], names: &ColumnNames, block: &Block) -> Result<Option<usize>> {
        let role = Role::NotBefore;
        let find = |name: &str| columns.iter().position(|column| column.name == name);
        let fits = |index: &usize| role.fits(columns[*index].type_oid);
        let name = match (block.roles.get(&role), names.get(&role)) {
            (Some(sql), _) => sql.name(),
            (None, Some(name)) => find(name).map(|_| name.as_str()),
            (None, None) => {
                let is_default_table = DEFAULT_COLUMNS.iter().all(|name| find(name).is_some());
                let is_ignored = block.ignore.iter().any(|name| name == role.setting());
                return Ok(if is_default_table && !is_ignored { find(role.setting()).filter(fits) } else { None });
            }
        };
        let Some(name) = name else { return Ok(None) };
        find(name).filter(fits).map(Some).ok_or_else(|| {
        Error::settings(format!("not_before: the table has no column {name:?} of type timestamptz or timestamp")).with_hint(
            r#"Name such a column as not_before in its [[table]] block, or set not_before = "null" there to send each row at its commit."#,
        )
    })
    }

    pub(crate) fn slot(&self, role: Role) -> Option<usize> {
        self.slots[role as usize]
    }

    /// The topic for a value in the topic's slot, before any of the router's transforms.
    pub(in crate::mapping) fn topic<'a>(&self, value: &'a [u8]) -> Cow<'a, [u8]> {
        match self.routing.as_ref().and_then(|routing| routing.topic(value)) {
            Some(ruled) => ruled.into_bytes().into(),
            None if self.topic_prefix.is_empty() => value.into(),
            None => [self.topic_prefix.as_bytes(), value].concat().into(),
        }
    }

    /// Where the time of a role is, either with its zone or in UTC.
    pub(in crate::mapping) fn time_slot(&self, role: Role) -> Option<usize> {
        self.zoned_times.iter().find(|(own, _)| *own == role).map(|(_, slot)| *slot).or(self.slot(role))
    }

    /// The index of the column with this role, if a column has it.
    pub(crate) fn index_of(&self, role: Role) -> Option<usize> {
        self.slot(role).filter(|&slot| slot < self.width)
    }

    /// `None` for a constant.
    pub(crate) fn type_of(&self, slot: usize, expression_types: &[u32]) -> Option<u32> {
        match slot.checked_sub(self.width) {
            None => Some(self.columns[slot].type_oid),
            Some(added) => expression_types.get(added.checked_sub(self.constants.len())?).copied(),
        }
    }

    /// The indexes of the columns that go into a record as they are.
    pub(crate) fn sent_indexes(&self) -> impl Iterator<Item = usize> {
        Role::SENT
            .into_iter()
            .filter_map(|role| self.slot(role))
            .chain(self.partition)
            .chain(self.subject)
            .chain(self.date)
            .chain(self.headers.iter().filter_map(|(_, slot)| *slot))
            .chain(self.routing.iter().flat_map(|routing| routing.indexes()))
            .filter(|&slot| slot < self.width)
    }

    /// Whether it has status columns that are known by their names.
    pub(crate) fn has_status(&self) -> bool {
        self.slot(Role::Status).or(self.slot(Role::DispatchedAt)).is_some()
    }

    /// Picks the values of [`Role::SENT`] out of a row, in one pass.
    pub(in crate::mapping) fn pick<'a>(&self, values: impl Iterator<Item = Option<&'a [u8]>>) -> [Option<&'a [u8]>; 6] {
        let mut picked = [None; 6];
        for (index, value) in values.enumerate() {
            for (picked, _) in picked.iter_mut().zip(self.slots).filter(|(_, slot)| *slot == Some(index)) {
                *picked = value;
            }
        }
        picked
    }
}
