//! Conditions on the rows of an outbox table.

use postgres_protocol::escape::escape_literal;

use super::finder::{self, RowName, Search};
use crate::config::quote;
use crate::delivery::audit::{AuditIndex, Passed};
use crate::delivery::changes::Baseline;
use crate::mapping::{Role, Status};
use crate::postgres::catalog::Table;
use crate::postgres::store::state::{ResendSince, TableState};

/// In SQL. It may call its table by its name, without the schema.
#[derive(Debug, Clone)]
pub(crate) struct Filter(String);

impl Filter {
    pub(crate) fn all() -> Self {
        Self("true".to_owned())
    }

    pub(crate) fn none() -> Self {
        Self("false".to_owned())
    }

    pub(super) fn of_sql(condition: &str) -> Self {
        Self(condition.to_owned())
    }

    pub(crate) fn or(self, other: Self) -> Self {
        Self(format!("({}) or ({})", self.0, other.0))
    }

    pub(crate) fn without(self, other: Self) -> Self {
        Self(format!("({}) and not ({})", self.0, other.0))
    }

    pub(crate) fn and(self, other: Self) -> Self {
        Self(format!("({}) and ({})", self.0, other.0))
    }

    /// Leaves out the rows that are no events.
    pub(crate) fn of_events(self, table: &Table) -> Self {
        table.block.only.iter().map(|only| Self(only.to_string())).fold(self, Self::and)
    }

    /// Rows that may be undelivered. Any row that cannot be proven delivered is among them.
    pub(crate) fn undelivered(table: &Table, horizon: Option<i64>) -> Self {
        match table.pending().map(|pending| Self(pending.to_string())) {
            Some(pending) if table.status.as_ref().and_then(Status::leading_column).is_some() => pending,
            Some(pending) => pending.and(Self::beyond(horizon)),
            None => Self::beyond(horizon),
        }
    }

    /// The rows that may be undelivered, but for those that `recover --since` has given up.
    pub(crate) fn owed(table: &Table, state: Option<&TableState>) -> Self {
        let undelivered = Self::undelivered(table, state.and_then(|state| state.horizon));
        match state.and_then(|state| state.resend_since.as_ref()) {
            Some(since) => undelivered.without(Self::given_up(table, since)),
            None => undelivered,
        }
    }

    pub(crate) fn given_up(table: &Table, ResendSince { column, from, xid }: &ResendSince) -> Self {
        if table.columns.iter().all(|other| other.name != *column) {
            return Self::none();
        }
        Self::surely(&format!("{} < {}", quote(column), escape_literal(from))).without(Self::beyond(Some(*xid)))
    }

    /// Rows written by the horizon's transaction or a later one. The upper bound keeps out most frozen rows, whose
    /// `xmin` is from an earlier lap of the 32-bit counter.
    fn beyond(horizon: Option<i64>) -> Self {
        horizon.map_or_else(Self::all, |horizon| {
            let newest = "(select age(pg_snapshot_xmax(pg_current_snapshot())::xid))";
            Self(format!("age(xmin) between {newest} and (select age('{horizon}'::xid8::xid))"))
        })
    }

    /// Pending events from this transaction id on, but for those that were parked: their marks may not say so.
    pub(super) fn owed_since(table: &Table, slot: &str, xid: u64) -> Self {
        let pending = Self::undelivered(table, None).and(Self::beyond(Some(xid.cast_signed()))).of_events(table);
        let by_id = table.id_sql().map(|(id, _)| ("event_id", format!("{id}::text")));
        let by_key = finder::row_key_sql(table).map(|key| ("row_key", key));
        let Some((column, own)) = by_id.or(by_key) else { return pending };
        pending.and(Self(format!(
            "({own} in (select {column} from outbox_relay.dead_letters where slot = {} and table_name = {})) is not true",
            escape_literal(slot),
            escape_literal(&table.key()),
        )))
    }

    /// The rows whose events some slot holds. Without an id or a key to tell them by, that may be any.
    pub(crate) fn held(table: &Table) -> Self {
        let events = format!(
            "outbox_relay.held_events as \" held\" where \" held\".table_name = {}",
            escape_literal(&table.key())
        );
        Self(match (table.id_sql(), finder::row_key_sql(table)) {
            (Some((id, _)), _) if table.column(Role::Id).is_some() => format!(
                r#"exists (select from {events} and " held".id_hash = pg_catalog.hashtextextended({id}::text, 0) and " held".event_id = {id}::text)"#
            ),
            (_, Some(key)) => format!(r#"exists (select from {events} and " held".row_key = {key})"#),
            (Some((id, _)), None) => format!("({id} in (select event_id from {events})) is true"),
            (None, None) => format!("exists (select from {events})"),
        })
    }

    /// The rows that are the only copy of an oversized event, because its dead letter is in format 1. A letter that cannot name
    /// its row stands for any.
    pub(crate) fn oversized(table: &Table) -> Self {
        let letters = format!(
            r#"outbox_relay.dead_letters as " letter" where " letter".table_name = {} and " letter".column_names = '{{""}}'"#,
            escape_literal(&table.key())
        );
        let row_key = r#"" letter".row_key"#;
        let by_id = table.id_sql().map(|(id, _)| format!("({id}::text in (select event_id from {letters})) is true"));
        let by_key =
            finder::row_key_sql(table).map(|key| format!("({key} in (select {row_key} from {letters})) is true"));
        let any = format!(r#"exists (select from {letters} and " letter".event_id is null and {row_key} is null)"#);
        Self([any].into_iter().chain(by_id).chain(by_key).collect::<Vec<_>>().join(" or "))
    }

    pub(crate) fn named(table: &Table, rows: &[RowName]) -> Self {
        let texts = |values: &[String]| {
            format!("array[{}]", values.iter().map(|value| escape_literal(value)).collect::<Vec<_>>().join(","))
        };
        let search = Search::all(table, rows.iter()).next();
        search.map_or_else(Self::none, |search| Self(search.condition(|index| texts(&search.values[index]))))
    }

    /// Whether [`Self::held`] gives no others.
    #[cfg(feature = "cli")]
    pub(crate) fn tells_held(table: &Table) -> bool {
        table.id_sql().is_some() || !table.row_key.is_empty()
    }

    pub(super) fn with_serials(table: &Table, serials: &[i64]) -> Self {
        table.serial().map(String::as_str).map_or_else(Self::none, |column| {
            let serials: Vec<String> = serials.iter().map(i64::to_string).collect();
            Self(format!("{} = any(array[{}]::bigint[])", quote(column), serials.join(",")))
        })
    }

    /// The events that are neither pending nor marked as sent or parked.
    pub(super) fn stray(table: &Table) -> Self {
        let Some(pending) = table.pending() else { return Self::none() };
        Self::unmarked(table).without(Self::surely(&pending.to_string())).of_events(table)
    }

    pub(super) fn unmarked(table: &Table) -> Self {
        table.status.as_ref().and_then(Status::unmarked).map_or_else(Self::all, Self)
    }

    /// The same, but a partitioned table's marks count whichever relay made them, since they may have moved the row.
    pub(super) fn unmoved(table: &Table) -> Self {
        table.unmarked_by_any.clone().map_or_else(|| Self::unmarked(table), Self)
    }

    pub(crate) fn unmarked_beyond(table: &Table, horizon: Option<i64>) -> Self {
        Self::beyond(horizon).and(Self::unmarked(table))
    }

    pub(crate) fn written_before(xid: &str) -> Self {
        Self(format!("age(xmin) > (select age({}::xid))", escape_literal(xid)))
    }

    #[cfg(feature = "cli")]
    pub(super) fn written_up_to(xid: u32) -> Self {
        Self(format!("age(xmin) >= (select age('{xid}'::xid))"))
    }

    /// Takes null for false, so that [`Self::without`] keeps such a row.
    pub(super) fn surely(condition: &str) -> Self {
        Self(format!("({condition}) is true"))
    }

    /// Rows that a relay with this state has yet to come to, or that a poller has yet to mark.
    #[cfg(feature = "cli")]
    pub(crate) fn on_their_way(table: &Table, state: Option<&TableState>) -> Self {
        match state {
            Some(state) if state.resend_after.is_some() && table.status.is_some() => Self::unmarked(table),
            Some(state) => Self::unmarked_beyond(table, state.horizon),
            None if table.pending().is_some() => Self::undelivered(table, None),
            None => Self::none(),
        }
    }

    #[cfg(feature = "cli")]
    pub(crate) fn failed(table: &Table) -> Self {
        table.status.as_ref().and_then(Status::failed).map_or_else(Self::none, Self)
    }

    /// The rows that an audit has passed. Where it goes by status, so does retention, and there is nothing to add.
    pub(crate) fn passed(table: &Table, passed: &Passed) -> Self {
        let Passed::Serials { column, account } = passed else { return Self::all() };
        if table.columns.iter().all(|other| other.name != *column) {
            return Self::all();
        }
        let column = quote(column);
        let Some(highest) = account.highest() else { return Self(format!("{column} is null")) };
        let holes: Vec<String> = account.holes().map(|(first, last)| format!("[{first},{last}]")).collect();
        let holes = holes.join(",");
        Self(format!(
            "{column} is null or {column} <= {highest} and not {column}::bigint <@ '{{{holes}}}'::int8multirange"
        ))
    }

    /// The rows that a resend can leave to the stream, since they were written from this transaction id on. One of them may only
    /// have been updated then, so this takes only those that the audit would find if the stream did not give them.
    pub(crate) fn left_to_stream(table: &Table, xid: i64, passed: Option<&Passed>) -> Self {
        let unaudited = match (&table.audit_index, passed) {
            (Some(AuditIndex::Serial(own)), Some(passed @ Passed::Serials { column, .. })) if own == column => {
                Self::all().without(Self::passed(table, passed))
            }
            (Some(AuditIndex::Status), Some(Passed::WrittenBefore(before))) => Self::beyond(Some(before.cast_signed())),
            _ => return Self::none(),
        };
        Self::beyond(Some(xid)).and(unaudited)
    }

    /// The rows in the partitions that a slot has judged. One that was attached since may have brought rows of any age.
    fn judged(table: &Table, baseline: &Baseline) -> Self {
        if !table.is_partitioned {
            return Self::all();
        }
        let members: Vec<String> =
            baseline.members.iter().map(|member| format!("{}:{}", member.oid, member.version)).collect();
        Self(format!(
            "tableoid in (with recursive judged (member) as (
                select '{}'::pg_catalog.oid union all
                select edge.inhrelid from judged join pg_catalog.pg_inherits as edge on edge.inhparent = judged.member
                where pg_catalog.concat(edge.inhrelid, ':', edge.xmin) = any(pg_catalog.string_to_array({}, ' '))
            ) select judged.member from judged)",
            table.oid,
            escape_literal(&members.join(" "))
        ))
    }

    /// Rows that every slot on the table has delivered.
    pub(crate) fn delivered_by_all(table: &Table, slots: &[&TableState]) -> Self {
        let marked = table.status.as_ref().and_then(Status::sent);
        // The marks speak for the slot that makes them. `None` is the least horizon: nothing is known to be delivered.
        let horizon = slots.iter().filter(|slot| !(slot.marks && marked.is_some())).map(|slot| slot.horizon).min();
        let passed = horizon.map(|horizon| format!("not ({})", Self::beyond(horizon).0));
        let delivered = marked.into_iter().chain(passed).map(Self).reduce(Self::and).unwrap_or_else(Self::none);
        let judged = slots.iter().filter_map(|slot| Some(Self::judged(table, slot.baseline.as_ref()?)));
        judged.fold(delivered, Self::and).of_events(table)
    }
}

impl std::fmt::Display for Filter {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}
