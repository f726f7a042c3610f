//! What Postgres says of each row's delivery. It is read along with the row.

use std::collections::HashMap;
use std::sync::Arc;

use serde_json::{Map, Value};

use super::digest::RowStatus;
use super::periods::{Periods, ServerNow, Span};
use crate::config::{Settings, quote};
use crate::error::Result;
use crate::mapping::{Event, Role, Serial, Status};
use crate::pipeline::Selection;
use crate::postgres::catalog::Table;
use crate::postgres::outbox::dates::Dates;
use crate::postgres::outbox::filter::Filter;
use crate::postgres::outbox::schedule;
use crate::postgres::outbox::tags::Listed;
use crate::postgres::store::state::{State, TableState};
use crate::postgres::store::{destinations, known_slots, migrations};
use crate::postgres::{Sql, setup};
use crate::sink::kafka::{Cluster, reading};

/// How many values a [`DeliveryFacts`] is read from.
pub(in crate::admin) const EXTRAS: usize = 13;

pub(in crate::admin) struct DeliveryFacts {
    pub(super) is_in_time: bool,
    /// As far as the row tells. Its event may have been set aside all the same.
    pub(in crate::admin) status: RowStatus,
    /// Its table has marks, and it bears none. Its status is `Delivered` all the same once the relay has passed it.
    pub(in crate::admin) is_unmarked: bool,
    /// The latest that it can be from, which for a table without `created_at` is the time of its mark.
    pub(in crate::admin) time_ms: Option<i64>,
    /// The earliest that it can have been written.
    pub(in crate::admin) written_us: Option<i64>,
    /// Its `not_before` time.
    pub(in crate::admin) due_us: Option<i64>,
    /// Tells it from the others of its table at each reading.
    pub(super) tag: Option<i64>,
    pub(in crate::admin) span: Span,
}

impl DeliveryFacts {
    pub(in crate::admin) fn read(extras: &[Option<i64>; EXTRAS]) -> Self {
        let &[
            is_in_time,
            is_pending,
            is_failed,
            is_declared,
            is_early,
            is_listed,
            is_unmarked,
            time_ms,
            written_us,
            due_us,
            tag,
            first,
            last,
        ] = extras;
        let status = match Some(1) {
            set if is_declared == set => RowStatus::NoEvent,
            set if is_failed == set => RowStatus::Parked,
            set if is_early == set => RowStatus::Scheduled,
            set if is_pending == set || is_listed == set => RowStatus::Pending,
            _ => RowStatus::Delivered,
        };
        let span = Span(first.unwrap_or(0) as usize, last.unwrap_or(0) as usize);
        Self {
            is_in_time: is_in_time == Some(1),
            status,
            is_unmarked: is_unmarked == Some(1),
            time_ms,
            written_us,
            due_us,
            tag,
            span,
        }
    }

    pub(in crate::admin) fn due_ms(&self) -> Option<i64> {
        self.due_us.map(|due| due / 1000)
    }
}

/// The tables, each ready to be read with the [`DeliveryFacts`] of its rows.
pub(in crate::admin) struct Outboxes {
    pub(in crate::admin) is_set_up: bool,
    /// False if another program feeds the topics.
    pub(in crate::admin) has_relay: bool,
    pub(in crate::admin) selections: Vec<Selection>,
    /// For each of those.
    pub(in crate::admin) periods: Vec<Periods>,
}

impl Outboxes {
    /// Reads the relay's state. That comes before the rows and the records, so whatever it calls delivered is in both.
    pub(in crate::admin) async fn open(sql: &Sql, settings: &Settings) -> Result<Self> {
        let tables = setup::mappable(sql, settings).await?;
        let is_set_up = migrations::is_present(sql).await?;
        if is_set_up {
            known_slots::warn_if_unknown(sql, &settings.slot).await;
        }
        let state = if is_set_up { State::read(sql, &settings.slot).await? } else { None };
        // Until a relay has held an adopted slot, the other program is still the one that delivers.
        let state = state.filter(|state| state.position.is_some());
        let mut history = if is_set_up { destinations::read(sql, &settings.slot).await? } else { HashMap::new() };
        let next_xid = sql.query_one("select pg_snapshot_xmax(pg_current_snapshot())::text::bigint", &[]).await?;
        let server = ServerNow { system_identifier: sql.server.system_identifier, next_xid: next_xid.try_get(0)? };
        let mut outboxes = Self { is_set_up, has_relay: state.is_some(), selections: Vec::new(), periods: Vec::new() };
        for table in tables {
            let recorded = state.as_ref().and_then(|state| state.tables.iter().find(|recorded| recorded.is_of(&table)));
            // Where no relay runs, the marks are a poller's. Debezium makes none.
            let is_polled = recorded.is_none() && settings.rules.router.is_none();
            let mut table = if is_polled { table.with_status(&settings.status_words) } else { table };
            let periods = Periods::new(history.remove(&table.key()).unwrap_or_default(), &table, settings);
            let extras = outboxes.extras(sql, settings, &table, recorded, &periods, server).await?;
            // People need a name for each row, even where the relay does not.
            if table.row_key.is_empty() && table.id_sql().is_none() {
                table.row_key = primary_key(&table).cloned().collect();
            }
            let index = outboxes.selections.len();
            outboxes
                .selections
                .push(Selection { extras: extras.into(), ..Selection::new(index, &table, Filter::all()) });
            outboxes.periods.push(periods);
        }
        Ok(outboxes)
    }

    async fn extras(
        &self,
        sql: &Sql,
        settings: &Settings,
        table: &Table,
        recorded: Option<&TableState>,
        periods: &Periods,
        server: ServerNow,
    ) -> Result<[String; EXTRAS]> {
        let declared = if self.is_set_up { Listed::read(sql, table).await?.declared() } else { Filter::none() };
        let listed = if self.is_set_up { schedule::is_listed(table) } else { Filter::none() };
        let dates = Dates::read_if_any(sql, table, settings.time_zone.as_deref()).await?;
        // Any other date is that of a mark, which is made after the record.
        let written = if table.column(Role::CreatedAt).is_some() { dates.as_ref() } else { None };
        let micros =
            |time| format!("case when isfinite({time}) then (extract(epoch from {time}) * 1000000)::bigint end");
        let or_null = |sql: Option<String>| sql.unwrap_or_else(|| "null".to_owned());
        let [first_period, last_period] = periods.span_sql(table, written, server);
        Ok([
            flag(&Filter::all()),
            flag(&Filter::on_their_way(table, recorded)),
            flag(&Filter::failed(table)),
            flag(&declared),
            flag(&schedule::is_early(table)),
            flag(&listed),
            or_null(table.status.as_ref().and_then(Status::unmarked).map(|unmarked| format!("({unmarked})::int"))),
            or_null(dates.as_ref().map(Dates::latest_ms)),
            or_null(written.map(Dates::earliest_us)),
            or_null(table.not_before_sql().map(micros)),
            tag_sql(table),
            first_period,
            last_period,
        ])
    }

    /// Reads only the rows of a table that meet both filters. The first is what [`DeliveryFacts::is_in_time`] tells.
    pub(super) fn choose(&mut self, table: usize, in_time: Filter, with_keys: Filter) {
        let selection = &mut self.selections[table];
        selection.extras[0] = flag(&in_time);
        selection.filter = in_time.and(with_keys);
    }

    /// Asks for the cluster's id, if the relay has sent to other brokers too.
    pub(in crate::admin) async fn identify(&mut self, cluster: &Arc<Cluster>) -> Result<()> {
        if self.periods.iter().any(Periods::has_other_brokers) {
            let id = reading::cluster_id(cluster).await?;
            for periods in &mut self.periods {
                periods.cluster_id = Some(id.clone());
            }
        }
        Ok(())
    }
}

fn flag(filter: &Filter) -> String {
    format!("({filter})::int")
}

/// In SQL, a number that tells a row from the others of its table at each reading.
fn tag_sql(table: &Table) -> String {
    let key: Vec<String> = primary_key(table).map(|name| quote(name)).collect();
    let parts = if key.is_empty() { "tableoid, ctid, xmin".to_owned() } else { key.join(", ") };
    format!("pg_catalog.hashtextextended(row({parts})::text, 0)")
}

fn primary_key(table: &Table) -> impl Iterator<Item = &String> {
    table.columns.iter().map(|column| &column.name).filter(|name| table.declared(name).is_in_primary_key)
}

/// The columns by which a person can find an event's row.
pub(in crate::admin) fn row_columns(event: &Event, table: &Table) -> Map<String, Value> {
    let mut row: Map<String, Value> =
        event.row_key.as_ref().and_then(|key| serde_json::from_str(key.json()).ok()).unwrap_or_default();
    row.extend(serial_column(table, event.origin.serial));
    if let Some((column, id)) = table.column(Role::Id).zip(event.id()).filter(|_| row.is_empty()) {
        row.insert(column.name.clone(), id.into());
    }
    row
}

pub(in crate::admin) fn serial_column(table: &Table, serial: Serial) -> Map<String, Value> {
    match (table.serial(), serial) {
        (Some(column), Serial::Value(value)) => [(column.clone(), value.into())].into_iter().collect(),
        _ => Map::new(),
    }
}
