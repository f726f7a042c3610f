//! The one place where a letter becomes a record.

use std::collections::BTreeMap;
use std::sync::Arc;

use postgres_protocol::escape::escape_literal;
use serde_json::value::{RawValue, to_raw_value};
use wildmatch::WildMatch;

use super::rows::{self, Row};
use crate::config::Settings;
use crate::error::{Error, Reason, Result};
use crate::mapping::oversized::{self, Cut, ParkedRow};
use crate::mapping::{
    Content, Event, Fragment, Mapped, Mapper, Origin, Provenance, Record, Role, SourceRow, TableVersion, is_legal_topic,
};
use crate::pgoutput::Column;
use crate::pipeline::{Evaluator, Finisher, RawRow};
use crate::postgres::catalog::Table;
use crate::postgres::store::parked_events::{Body, Letter};
use crate::postgres::store::{pieces, state};
use crate::postgres::{Server, Sql, encoding, setup};

pub(super) enum Prepared {
    Record(Record),
    /// It gives no record, which counts as an attempt.
    Fails(Reason),
    /// It is left as it is, for this reason.
    NotTried(String),
}

/// A row is mapped by today's settings, since a change to them may be what mends it.
pub(super) struct Records {
    settings: Settings,
    server: Server,
    to_topic: Option<String>,
    is_from_row: bool,
    tables: Vec<Table>,
    lost_role: Option<Error>,
    evaluator: Evaluator,
    finisher: Finisher,
    /// Each with the columns that its letters have, and whether `to_topic` stands in for their topic.
    sources: Vec<(Arc<[Column]>, bool, Arc<TableVersion>)>,
}

impl Records {
    pub(super) async fn new(sql: &Sql, settings: &Settings, to_topic: Option<&str>, is_from_row: bool) -> Result<Self> {
        let tables = Table::find_all(sql, settings).await.ok().and_then(Result::ok).unwrap_or_default();
        let lost_role = setup::check_roles(&state::all_tables(sql).await?, settings, &tables).err();
        let mut settings = settings.clone();
        // The lists have passed that topic, and the letters' own no longer matter.
        if to_topic.is_some() {
            settings.rules.allowed_topics = vec![WildMatch::new("*")];
            settings.rules.denied_topics.clear();
            settings.rules.progress_topic.clear();
        }
        let evaluator = Evaluator::new(&sql.server, &settings, false);
        Ok(Self {
            finisher: Finisher::new(&settings),
            settings,
            server: sql.server.clone(),
            to_topic: to_topic.map(str::to_owned),
            is_from_row,
            tables,
            lost_role,
            evaluator,
            sources: Vec::new(),
        })
    }

    pub(super) fn table(&self, key: Option<&str>) -> Option<&Table> {
        self.tables.iter().find(|table| Some(table.key().as_str()) == key)
    }

    /// One for each letter.
    pub(super) async fn prepare(&mut self, letters: &[Letter]) -> Result<Vec<Prepared>> {
        let mut rows = self.rows_of(letters).await?;
        let mut prepared = Vec::new();
        for letter in letters {
            prepared.push(match rows.remove(&letter.summary.id) {
                Some(Row { is_scheduled: true, .. }) => {
                    Prepared::NotTried("its row is scheduled for a later time".to_owned())
                }
                None if self.is_from_row => Prepared::NotTried(
                    "its row is gone, or more than one row matches; to send what was parked, retry without --from-row"
                        .to_owned(),
                ),
                row => self.of(letter, row.map(|row| row.event)).await.map_or_else(Prepared::Fails, Prepared::Record),
            });
        }
        Ok(prepared)
    }

    /// The rows that have a say in what is sent, or in when.
    async fn rows_of(&self, letters: &[Letter]) -> Result<BTreeMap<i64, Row>> {
        if let Some(lost) = self.lost_role.as_ref().filter(|_| self.is_from_row) {
            return Err(lost.clone());
        }
        let mut found = BTreeMap::new();
        for table in &self.tables {
            let key = Some(table.key());
            let is_needed = |letter: &&Letter| {
                let is_only_in_row =
                    || matches!(&letter.body, Body::Row(row) if matches!(ParkedRow::open(row), Ok(None)));
                letter.summary.table == key
                    && (self.is_from_row || table.column(Role::NotBefore).is_some() || is_only_in_row())
            };
            let own: Vec<&Letter> = letters.iter().filter(is_needed).collect();
            if !own.is_empty() {
                found.extend(rows::read(&self.settings, &self.server, table, &own).await?);
            }
        }
        Ok(found)
    }

    /// The record, or why there is none. `of_row` is what its row gives now, if that was read.
    async fn of(&mut self, letter: &Letter, of_row: Option<Event>) -> Result<Record, Reason> {
        let record_of = |event: Event| match event.content {
            Content::Record(record) => Ok(record),
            Content::Unmappable(bad) => Err(bad.reason.clone()),
        };
        let record = match (&letter.body, of_row) {
            (_, Some(event)) if self.is_from_row => record_of(event)?,
            (Body::Record(record), _) => {
                self.settings.rules.admit_topic(Some(record.topic().as_bytes())).map_err(Reason::plain)?;
                self.finisher.finish(record).await.map_err(|error| error.cause().clone())??
            }
            (Body::Row(row), of_row) => record_of(self.map(letter, row, of_row).await?)?,
        };
        Ok(self.to_topic.as_ref().map(|topic| record.redirected(topic)).unwrap_or(record))
    }

    async fn map(&mut self, letter: &Letter, row: &SourceRow, of_row: Option<Event>) -> Result<Event, Reason> {
        // In format 1, the letter of an oversized event only tells of its row. Its error says where else the event may be found.
        let lost = || {
            Reason::quoting(
                "the record is too large to have been kept in the dead letter, and its row is no longer in the table",
                letter.summary.error.clone(),
            )
        };
        let Some(parked) = ParkedRow::open(row)? else { return of_row.ok_or_else(lost) };
        let origin = Origin {
            lsn: letter.lsn,
            xid: letter.xid,
            commit_time_us: letter.timestamp_ms.saturating_mul(1000),
            ..Origin::default()
        };
        let rules = &self.settings.rules;
        let stand_in =
            if letter.summary.topic.as_deref().is_some_and(is_legal_topic) { None } else { self.to_topic.clone() };
        let Some(key) = letter.summary.table.as_deref() else {
            let content = self.values(letter, parked, |_| true).await?.into_iter().next().flatten().unwrap_or_default();
            let mended = stand_in.and_then(|topic| with_topic(&content, &topic));
            return Ok(Mapper::new(rules.clone()).map_message(&mended.unwrap_or(content), origin));
        };
        let Some(index) = self.tables.iter().position(|table| table.key() == key) else {
            let version = TableVersion::new(Arc::default(), parked.row.columns.clone(), Provenance::Letter, rules);
            let values = self.values(letter, parked, |index| version.may_use(index)).await?;
            return match Mapper::new(rules.clone()).map_row(&version, values.iter().map(Option::as_deref), origin) {
                Ok(Mapped::Event(event)) => Ok(event),
                _ => Err("its table is no longer in the settings".into()),
            };
        };
        if let Some(lost) = &self.lost_role {
            return Err(Reason::plain(lost.one_line()));
        }
        let source = self.source(index, &parked.row.columns, stand_in.as_deref())?;
        // Once the table has changed, a column may have come to be used under another name.
        let has_changed = source.columns != source.table.columns;
        let values = self.values(letter, parked, |index| has_changed || source.may_use(index)).await?;
        let raw = Arc::new(RawRow { source, origin, values });
        match self.evaluator.map_all(&[raw]).await.map_err(|error| error.cause().clone())?.pop() {
            Some(Mapped::Event(event)) => Ok(event),
            _ => {
                Err("the table's `only` or a transform leaves its row out, so the row is not to be sent; discard the \
                     dead letter"
                    .into())
            }
        }
    }

    /// The row's values, with those from its pieces that are wanted. No piece is read while the record would be too large.
    async fn values(
        &self,
        letter: &Letter,
        parked: ParkedRow,
        is_wanted: impl Fn(usize) -> bool,
    ) -> Result<Vec<Option<Vec<u8>>>, Reason> {
        let cuts: Vec<Cut> = parked.cuts.iter().copied().filter(|(index, _)| is_wanted(*index)).collect();
        let bytes = parked.record_bytes(&cuts);
        if bytes > self.settings.kafka.most_whole_bytes() {
            return Err(oversized::too_large(bytes));
        }
        let mut values = parked.row.values;
        if parked.cuts.is_empty() {
            return Ok(values);
        }
        let read = async {
            // The retry's own connection is kept alive meanwhile, and could not be while a piece waits on it.
            let sql = Sql::reconnect(&self.server).await?;
            for (index, length) in cuts {
                let value = values[index].insert(Vec::with_capacity(length));
                let append = |piece: &[u8]| {
                    value.extend_from_slice(piece);
                    Ok(())
                };
                pieces::read(&sql, letter.summary.id, (index, length), append).await?;
            }
            if parked.is_raw {
                encoding::convert(&sql, &mut values).await?;
            }
            sql.close().await;
            Ok::<_, Error>(values)
        };
        read.await.map_err(|error| error.cause().clone())
    }

    /// The evaluator prepares its expressions once for each source, so letters with the same columns share theirs.
    fn source(
        &mut self,
        index: usize,
        columns: &Arc<[Column]>,
        topic: Option<&str>,
    ) -> Result<Arc<TableVersion>, Reason> {
        let table = &self.tables[index];
        let known = self.sources.iter().find(|(own, has_topic, source)| {
            own == columns && *has_topic == topic.is_some() && source.table.oid == table.oid
        });
        if let Some((.., source)) = known {
            return Ok(source.clone());
        }
        let mut table = table.clone();
        if let Some(topic) = topic {
            Arc::make_mut(&mut table.definition.block)
                .roles
                .insert(Role::Topic, Fragment::parse(&escape_literal(topic))?);
        }
        let source =
            Arc::new(TableVersion::new(table.into(), columns.clone(), Provenance::Letter, &self.settings.rules));
        self.sources.push((columns.clone(), topic.is_some(), source.clone()));
        Ok(source)
    }
}

/// A logical message with another topic, and the rest byte for byte.
fn with_topic(content: &[u8], topic: &str) -> Option<Vec<u8>> {
    let mut members: BTreeMap<String, Box<RawValue>> = serde_json::from_slice(content).ok()?;
    members.insert("topic".to_owned(), to_raw_value(topic).ok()?);
    serde_json::to_vec(&members).ok()
}
