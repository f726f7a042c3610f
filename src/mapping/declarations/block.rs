//! A `[[table]]` block: what a table's rows mean, in SQL.

use std::collections::BTreeMap;

use super::keywords::is_keyword;
use super::role::DEFAULT_COLUMNS;
use crate::error::{Error, Result};
use crate::mapping::schemas::ValueFormat;
use crate::mapping::{Fragment, Role, database_name};
use crate::raw_settings::{self, RawSettings};

const MAX_HEADERS: usize = 200;

/// Each key that stands for a role.
const ROLE_KEYS: [(&str, Role); 8] = [
    ("id", Role::Id),
    ("topic", Role::Topic),
    ("key", Role::Key),
    ("partition_key", Role::PartitionKey),
    ("value", Role::Payload),
    ("headers", Role::Headers),
    ("created_at", Role::CreatedAt),
    ("not_before", Role::NotBefore),
];

/// A table that has none gets an empty one.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Block {
    pub(crate) roles: BTreeMap<Role, Fragment>,
    /// For a role whose column has no time zone and is not in UTC, what gives its time. No key sets these.
    pub(crate) zoned_times: BTreeMap<Role, Fragment>,
    pub(crate) partition: Option<Fragment>,
    pub(crate) headers: Vec<(String, Fragment)>,
    pub(crate) value_format: Option<ValueFormat>,
    pub(crate) subject: Option<Fragment>,
    pub(crate) only: Option<Fragment>,
    /// Every row is read from the table again, and not only one whose value is null.
    pub(crate) read_back: bool,
    /// Columns that look as if they belonged in the record, and do not.
    pub(crate) ignore: Vec<String>,
    pub(crate) pending: Option<Fragment>,
    /// An empty one is no mark.
    pub(crate) on_sent: Option<Fragment>,
    pub(crate) on_refused: Option<Fragment>,
    pub(crate) on_parked: Option<Fragment>,
}

impl Block {
    /// Takes all that is left of the block's keys.
    pub(crate) fn read(mut raw: RawSettings) -> Result<Self> {
        let mut block = Self::default();
        for (key, role) in ROLE_KEYS {
            block.roles.extend(record_expression(&mut raw, key)?.map(|sql| (role, sql)));
        }
        if block.roles.get(&Role::CreatedAt).is_some_and(|sql| sql.name().is_none()) {
            return Err(Error::settings("created_at: expected the name of a column"));
        }
        if block.roles.get(&Role::NotBefore).is_some_and(|sql| sql.name().is_none() && !sql.is_null()) {
            return Err(Error::settings(r#"not_before: expected the name of a column, or "null" for none"#).with_hint(
                "The relay finds the rows that are due by an index on that column, so an expression will not do.",
            ));
        }
        for key in raw.keys_under("header.") {
            block
                .headers
                .extend(record_expression(&mut raw, &key)?.map(|sql| (key["header.".len()..].to_owned(), sql)));
        }
        if block.headers.len() > MAX_HEADERS || block.headers.iter().any(|(name, _)| name.contains('\0')) {
            return Err(Error::settings(format!("expected up to {MAX_HEADERS} headers, with no zero byte in a name")));
        }
        block.partition = record_expression(&mut raw, "partition")?;
        block.value_format = value_format(&mut raw)?;
        block.subject = record_expression(&mut raw, "subject")?;
        if block.subject.is_some() && block.value_format.is_none() {
            return Err(Error::settings("subject: this key needs a value_format in the same [[table]] block"));
        }
        block.only = expression(&mut raw, "only")?;
        block.read_back = raw.flag("read_back", false)?;
        block.ignore = raw.list_or_none("ignore", |name| Ok(name.to_owned()))?;
        block.pending = expression(&mut raw, "pending")?;
        block.on_sent = fragment(&mut raw, "on_sent", false)?;
        block.on_refused = fragment(&mut raw, "on_refused", true)?;
        block.on_parked = fragment(&mut raw, "on_parked", true)?;
        raw.finish()?;
        Ok(block)
    }

    pub(crate) fn key_of(role: Role) -> &'static str {
        ROLE_KEYS.iter().find(|(_, own)| *own == role).map_or(role.setting(), |(key, _)| key)
    }

    /// The expressions that go into a record, each with its key.
    pub(crate) fn record_expressions(&self) -> impl Iterator<Item = (String, &Fragment)> {
        let roles =
            Role::SENT.into_iter().filter_map(|role| Some((Self::key_of(role).to_owned(), self.roles.get(&role)?)));
        let headers = self.headers.iter().map(|(name, sql)| (format!("header.{name}"), sql));
        let others = [("partition", &self.partition), ("subject", &self.subject)];
        let others = others.into_iter().filter_map(|(key, sql)| Some((key.to_owned(), sql.as_ref()?)));
        let times = self.zoned_times.iter().map(|(role, sql)| (Self::key_of(*role).to_owned(), sql));
        roles.chain(others).chain(headers).chain(times)
    }

    /// The same, with this name for each `{database}` in what goes into a record. `None` if there is none.
    pub(crate) fn in_database(&self, database: &str) -> Result<Option<Self>> {
        if !self.record_expressions().any(|(_, sql)| sql.uses_database()) {
            return Ok(None);
        }
        let mut block = self.clone();
        if let Some(topic) = block.roles.get_mut(&Role::Topic) {
            *topic = topic.in_database(&database_name::in_topic(database)).map_err(Error::settings)?;
        }
        let others = block.roles.values_mut();
        let headers = block.headers.iter_mut().map(|(_, sql)| sql);
        for sql in others.chain(headers).chain(&mut block.partition).chain(&mut block.subject) {
            *sql = sql.in_database(database).map_err(Error::settings)?;
        }
        Ok(Some(block))
    }

    /// Makes an expression of each part of the record that is just this column. The id stays, since rows are found by its text.
    pub(crate) fn evaluate_column(&mut self, column: &str) {
        let roles = self.roles.iter_mut().filter(|(role, _)| **role != Role::Id && Role::SENT.contains(role));
        let headers = self.headers.iter_mut().map(|(_, sql)| sql);
        for sql in roles.map(|(_, sql)| sql).chain(headers).filter(|sql| sql.name() == Some(column)) {
            *sql = sql.in_brackets();
        }
    }

    /// Whether it says anything of the status of a row.
    pub(crate) fn tells_status(&self) -> bool {
        [&self.pending, &self.on_sent, &self.on_refused, &self.on_parked].into_iter().any(Option::is_some)
    }

    /// False if it has marks, or an expression that is about other columns than those of the table that `init` makes.
    pub(crate) fn suits_default_table(&self) -> bool {
        let suits = |sql: &Fragment| {
            let is_known = |name: &str| {
                DEFAULT_COLUMNS.contains(&name) || ["not_before", "outbox_messages", "select"].contains(&name)
            };
            sql.names().any(is_known) || sql.names().all(is_keyword)
        };
        let mut expressions =
            self.roles.values().chain(self.record_expressions().map(|(_, sql)| sql)).chain(&self.only);
        !self.tells_status() && self.ignore.is_empty() && expressions.all(suits)
    }

    pub(crate) fn mentions(&self, column: &str) -> bool {
        let others = [&self.only, &self.pending, &self.on_sent, &self.on_refused, &self.on_parked];
        self.record_expressions()
            .map(|(_, sql)| sql)
            .chain(others.into_iter().flatten())
            .any(|sql| sql.mentions(column))
    }
}

fn value_format(raw: &mut RawSettings) -> Result<Option<ValueFormat>> {
    let index = raw.take("protobuf_message", |value| {
        let index = value.try_into::<Vec<u32>>().ok().filter(|index| (1..=100).contains(&index.len()));
        index.ok_or_else(|| "expected the message's place in its file, such as [0] for the first".to_owned())
    })?;
    let formats = [
        ("avro", ValueFormat::JsonAsAvro),
        ("avro-bytes", ValueFormat::Avro),
        ("json-schema", ValueFormat::Json),
        ("protobuf-bytes", ValueFormat::Protobuf(index.unwrap_or(vec![0]))),
    ];
    raw.one_of("value_format", &formats)
}

fn fragment(raw: &mut RawSettings, key: &str, has_error: bool) -> Result<Option<Fragment>> {
    raw.take(key, |value| match Fragment::parse(&raw_settings::scalar(value)?)? {
        sql if sql.uses_error_text() && !has_error => Err("only on_refused and on_parked can use $error".to_owned()),
        sql => sql.pasting_fault().map_or(Ok(sql), |fault| Err(format!("the SQL has {fault}"))),
    })
}

fn expression(raw: &mut RawSettings, key: &str) -> Result<Option<Fragment>> {
    match fragment(raw, key, false)? {
        Some(sql) if sql.is_empty() => {
            Err(Error::settings(format!(r#"{key}: expected an SQL expression, or "null" for none"#)))
        }
        sql => Ok(sql),
    }
}

/// One that goes into a record, and so can use `{database}`.
fn record_expression(raw: &mut RawSettings, key: &str) -> Result<Option<Fragment>> {
    let quoted = expression(raw, key)?.map(|sql| sql.with_database_quoted());
    quoted.transpose().map_err(|problem| Error::settings(format!("{key}: {problem}")))
}
