//! Compares the slot and the publication with what the relay recorded, and names any gap.
//!
//! A gap is judged from the catalog of a primary, never from an error code: a standby that has no slot yet, or a
//! server that is still starting, gives the same errors as a slot that is lost.

use std::collections::BTreeSet;

use super::catalog::publication::{self, Coverage};
use super::catalog::slot::Slot;
use super::catalog::{self, Table, patterns};
use super::changes::{self, Case, Purpose};
use super::outbox::filter::Filter;
use super::outbox::rows;
use super::store::known_slots;
use super::store::migrations::{self, not_initialized};
use super::store::state::handover::{self, Handover};
use super::store::state::{self, SlotOrigin, State, TableState};
use super::{Server, Sql, setup};
use crate::config::{Settings, TableName};
use crate::error::{Error, ErrorKind, Result};
use crate::mapping::table::continuity;

pub(crate) struct Survey {
    pub(crate) slot: Option<Slot>,
    pub(crate) state: State,
    /// Empty if one is missing.
    pub(crate) tables: Vec<Table>,
    missing_table: Option<TableName>,
    /// What the missing table is called now, if it was only renamed.
    new_name: Option<TableName>,
    /// The missing table came by a pattern.
    was_matched: bool,
    pub(crate) coverage: Vec<Coverage>,
    /// Why a change to a table or to the publication may have cost an event.
    hiding_change: Option<String>,
    server: Server,
    /// `pg_upgrade` has brought the slot here, and `state` is as it is to be stored from now on.
    is_upgraded: bool,
    pub(crate) handover: Option<Handover>,
    /// The state is that of a relay on another server, and a subscription keeps it so.
    is_copy: bool,
}

pub(crate) fn gap(cause: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::Gap, format!("a gap: events may have been missed, because {cause}")).with_hint(
        "No events are sent until the gap is closed. Run `outbox-relay recover`, and the relay will resend the \
         missed events from the table (`--dry-run` counts them first). If another program delivered them, add \
         `--existing skip`.",
    )
}

/// Of the tables that match a pattern, only those that the slot has taken on, whether or not they still exist.
async fn names(sql: &Sql, settings: &Settings, state: &State) -> Result<Vec<TableName>> {
    if state.tables.is_empty() && state.position.is_none() {
        return patterns::names(sql, settings).await;
    }
    let matches = patterns::matches(sql, settings).await?;
    let is_matched =
        |name: &TableName| settings.has_pattern_for(&name.plain()) || matches.iter().any(|(other, _)| other == name);
    let recorded: BTreeSet<&String> = state.tables.iter().map(|table| &table.name).collect();
    let matched = recorded.into_iter().filter_map(|name| TableName::parse(name)).filter(is_matched);
    Ok(settings.tables.iter().cloned().chain(matched).collect())
}

impl Survey {
    /// Fails if `init` has not finished for this slot.
    pub(crate) async fn take(sql: &Sql, settings: &Settings) -> Result<Self> {
        migrations::require(sql).await?;
        // The slot first: a running relay stores a position before confirming it, so the state read next is no older.
        let slot = Slot::read(sql, &settings.slot).await?;
        let state = State::read(sql, &settings.slot).await?.filter(|state| state.origin != SlotOrigin::Making);
        let Some(state) = state else {
            handover::refuse_if_awaited(sql, &settings.slot).await?;
            return Err(known_slots::not_set_up(sql, &settings.slot).await);
        };
        Self::against(sql, settings, slot, state).await
    }

    pub(crate) async fn against(sql: &Sql, settings: &Settings, slot: Option<Slot>, state: State) -> Result<Self> {
        let (tables, missing_table) =
            match Table::find_named(sql, settings, &names(sql, settings, &state).await?).await? {
                Ok(tables) => (tables, None),
                Err(name) => (Vec::new(), Some(name)),
            };
        let coverage = publication::coverage(sql, &settings.publication, &tables).await?;
        let system_identifier = sql.server.system_identifier;
        let mut survey = Self {
            handover: Handover::read(sql, &settings.slot).await?,
            is_copy: state.system_identifier != system_identifier && handover::is_state_subscribed(sql).await?,
            was_matched: missing_table.as_ref().is_some_and(|name| !settings.tables.contains(name)),
            slot,
            state,
            tables,
            missing_table,
            new_name: None,
            coverage,
            hiding_change: None,
            server: sql.server.clone(),
            is_upgraded: false,
        };
        survey.follow_upgrade(sql).await?;
        survey.hiding_change = survey.judge_changes(sql, settings).await?;
        let oid = survey.vanished().and_then(|recorded| publication::table_oid(&recorded.identity));
        if let Some(oid) = oid
            && survey.state.system_identifier == system_identifier
        {
            survey.new_name = catalog::name_of(sql, oid).await?;
        }
        Ok(survey)
    }

    async fn judge_changes(&self, sql: &Sql, settings: &Settings) -> Result<Option<String>> {
        let mut relayed = Vec::new();
        for (table, now) in self.tables.iter().zip(&self.coverage) {
            if let Some(recorded) = self.state.table(&table.key()) {
                relayed.push((table, now, recorded, recorded.baseline.clone().unwrap_or_else(|| now.first_baseline())));
            }
        }
        let cases = relayed.iter().map(|(table, now, recorded, baseline)| Case {
            table,
            identity: &recorded.identity,
            baseline,
            passed: recorded.passed.as_ref(),
            now,
        });
        let verdicts = changes::judge(sql, settings, &cases.collect::<Vec<_>>(), Purpose::Survey).await?;
        Ok(verdicts.into_iter().find_map(Result::err))
    }

    /// The state of a table that was relayed and is no longer there under its name.
    fn vanished(&self) -> Option<&TableState> {
        let missing = self.missing_table.as_ref()?;
        let is_it = |known: TableName| {
            known.name == missing.name && (missing.schema.is_none() || known.schema == missing.schema)
        };
        self.state.tables.iter().find(|table| TableName::parse(&table.name).is_some_and(is_it))
    }

    pub(crate) fn has_renamed_table(&self) -> bool {
        self.new_name.is_some()
    }

    /// Fails if a table is missing. No recovery can go ahead then, and none may create it.
    pub(crate) fn check_presence(&self) -> Result<()> {
        let Some(missing) = &self.missing_table else { return Ok(()) };
        Err(match (&self.new_name, self.vanished()) {
            _ if self.was_matched => Error::new(ErrorKind::Gap, format!("table {missing} was dropped or renamed"))
                .with_hint(
                    "Run `outbox-relay init`, which finds a renamed table if its new name matches outbox.tables. \
                     Events wait in the slot.",
                ),
            (Some(new), _) => Error::new(ErrorKind::Gap, format!("table {missing} was renamed to {new}")).with_hint(
                "Put the new name in outbox.tables and run `outbox-relay init`. Its events wait in the slot.",
            ),
            (None, Some(_)) => gap(format!("table {missing} was dropped")).with_hint(
                "No events are sent until the gap is closed. Create the table again (`outbox-relay init` creates the \
                 default one). Then run `outbox-relay recover`.",
            ),
            (None, None) => catalog::missing(missing),
        })
    }

    /// Fails if a recovery would send what the relay on the publisher sends too.
    pub(crate) fn check_not_copy(&self, slot: &str) -> Result<()> {
        if !self.is_copy {
            return Ok(());
        }
        Err(Error::unavailable(format!(
            "a subscription copies the state of slot {slot} from another server, whose relay sends these events"
        ))
        .with_hint(
            "To move that relay here, run `outbox-relay handover --to URL` with its settings. \
             For a second relay, give postgres.slot another name.",
        ))
    }

    /// Why no relay may send from this server, if a handover is the reason.
    pub(crate) fn handover_wait(&self) -> Option<Error> {
        self.handover.as_ref()?.wait()
    }

    /// Whether the rows here may still be the old server's to send.
    #[cfg(feature = "cli")]
    pub(crate) fn awaits_handover(&self) -> bool {
        self.handover.as_ref().is_some_and(|handover| handover.stage == handover::Stage::Awaited)
    }

    /// A standby gets a slot's position apart from the WAL, and so may have it before the state that goes with it.
    pub(crate) fn is_ahead_after_failover(&self) -> bool {
        let is_sound = |slot: &&Slot| slot.is_inherited && slot.invalidation.is_none();
        self.state.system_identifier == self.server.system_identifier
            && self.state.position.is_some()
            && self.slot.as_ref().filter(is_sound).is_some_and(|slot| slot.confirmed > self.state.position)
    }

    /// `pg_upgrade` keeps rows, transaction ids and slots, but makes a new cluster and new catalogs. The state holds on if
    /// every row from before the slot was made there is delivered.
    async fn follow_upgrade(&mut self, sql: &Sql) -> Result<()> {
        let slot = self.slot.as_ref().filter(|slot| slot.invalidation.is_none());
        let (Some(position), Some(name)) =
            (slot.and_then(|slot| slot.confirmed), self.state.tables.first().map(|table| &table.slot))
        else {
            return Ok(());
        };
        if self.state.system_identifier == self.server.system_identifier || self.server.major_version < 17 {
            return Ok(());
        }
        // Only there can a row be older than its table.
        let query = "select catalog_xmin::text from outbox_relay.slots s, pg_attribute a, pg_replication_slots
            where slot = $1 and slot_name = slot and attrelid = s.tableoid and attname = 'ctid' and age(s.xmin) > age(a.xmin)";
        let Some(row) = sql.query_opt(query, &[name]).await? else { return Ok(()) };
        let mut states = state::tables_on_cluster(sql, self.state.system_identifier).await?;
        states.retain(|state| state.slot == *name);
        for (table, coverage) in self.tables.iter().zip(&self.coverage) {
            let Some(state) = states.iter_mut().find(|state| state.is_of(table)) else { return Ok(()) };
            let owed = Filter::unmarked_beyond(table, state.horizon).and(Filter::written_before(row.try_get(0)?));
            if state.resend_after.is_none() && rows::any(sql, table, &owed).await? {
                return Ok(());
            }
            state.identity.clone_from(&coverage.identity);
            state.baseline = Some(coverage.baseline());
        }
        self.state.tables = states;
        self.state.system_identifier = self.server.system_identifier;
        self.state.position = Some(position);
        self.state.publication_oid = self.coverage.first().and_then(|coverage| coverage.publication_oid);
        self.is_upgraded = true;
        Ok(())
    }

    pub(crate) async fn record_upgrade(&self, sql: &Sql, settings: &Settings) -> Result<()> {
        if self.is_upgraded {
            self.state.save(sql, &settings.slot).await?;
            tracing::info!("slot {} has come through pg_upgrade with nothing missed", settings.slot);
        }
        Ok(())
    }

    /// Why the slot itself cannot be trusted to hold every undelivered event.
    pub(crate) fn slot_gap(&self, name: &str) -> Option<String> {
        let Some(slot) = &self.slot else {
            return Some(format!(
                "slot {name} is gone: it was dropped, or left behind by a failover, restore or upgrade"
            ));
        };
        if let Some(reason) = &slot.invalidation {
            return Some(format!(
                "Postgres invalidated slot {name} ({reason}; see max_slot_wal_keep_size), so the slot can no longer \
                 be read"
            ));
        }
        if self.state.system_identifier != self.server.system_identifier {
            return Some(
                "the database has moved to another cluster (the Postgres system identifier has changed, as after a \
                 dump and restore)"
                    .to_owned(),
            );
        }
        let (confirmed, stored) =
            slot.confirmed.zip(self.state.position).filter(|(confirmed, stored)| confirmed > stored)?;
        Some(format!(
            "slot {name} is at LSN {confirmed}, beyond the {stored} that the relay reached: the slot was remade or \
             moved forward, and not by the relay"
        ))
    }

    /// Why Postgres may have left inserts out of the stream.
    pub(crate) fn publication_gap(&self) -> Option<String> {
        if let Some(missing) = &self.missing_table {
            return self.vanished().map(|_| format!("table {missing} was dropped or renamed"));
        }
        self.state.gap.clone().or_else(|| self.hiding_change.clone())
    }

    pub(crate) fn gap(&self, settings: &Settings) -> Option<Error> {
        if self.is_copy {
            return self.check_not_copy(&settings.slot).err();
        }
        if self.vanished().is_some() {
            return self.check_presence().err();
        }
        let publication_gap = self.publication_gap();
        if self.is_ahead_after_failover() && publication_gap.is_none() {
            // The progress record covers what the state has missed, and a resend would repeat events.
            let cause = "a failover lost the relay's last record of its position, so the relay resends the last \
                         events, and some may arrive twice";
            return (!settings.is_exactly_once).then(|| Error::new(ErrorKind::Gap, cause).needing_no_operator());
        }
        self.slot_gap(&settings.slot).or(publication_gap).map(gap)
    }

    /// The horizon beyond which a resend must read.
    pub(crate) async fn horizon(&self, sql: &Sql, table: &Table) -> Result<Option<i64>> {
        let Some((_, now)) = self.tables.iter().zip(&self.coverage).find(|(own, _)| own.oid == table.oid) else {
            return Ok(None);
        };
        changes::horizon_for_resend(sql, table, self.state.table(&table.key()), now).await
    }

    /// Stores which column has which role now. Returns the changes, in words.
    pub(crate) async fn record_roles(&self, sql: &Sql, settings: &Settings) -> Result<Vec<String>> {
        let mut changes = Vec::new();
        for table in &self.tables {
            let roles = table.roles();
            let Some(recorded) = self.state.table(&table.key()).filter(|state| state.roles != roles) else { continue };
            state::record_roles(sql, &settings.slot, &recorded.name, &roles).await?;
            let described = continuity::changes(&recorded.roles, &roles).into_iter();
            changes.extend(described.map(|change| format!("table {}: {change}", table.name)));
        }
        Ok(changes)
    }

    /// Passes only if streaming from the slot would give every event that is still owed.
    pub(crate) fn check(&self, settings: &Settings) -> Result<()> {
        if let Some(slot) = &self.slot {
            slot.check_fit(&settings.slot)?;
        }
        if let Some(error) = self.handover_wait().or_else(|| self.gap(settings)) {
            return Err(error);
        }
        self.check_tables(settings)?;
        self.tables.iter().zip(&self.coverage).try_for_each(|(table, coverage)| {
            coverage.check_table()?;
            coverage.check_publication(&settings.publication, table)
        })
    }

    /// A relay that lacked one of the slot's tables would confirm that table's events unsent.
    pub(crate) fn check_tables(&self, settings: &Settings) -> Result<()> {
        self.check_presence()?;
        setup::check_roles(&self.state.tables, settings, &self.tables)?;
        if let Some(table) = self.tables.iter().find(|table| self.state.table(&table.key()).is_none()) {
            return Err(not_initialized(format!(
                "table {} is new to this slot, so its events are not sent yet",
                table.name
            )));
        }
        match self.state.tables.iter().find(|state| !self.tables.iter().any(|table| table.key() == state.name)) {
            Some(state) => Err(not_initialized(format!(
                "this slot also relays {}, which outbox.tables lacks, so that table's events would be skipped",
                state.name
            ))),
            None => Ok(()),
        }
    }
}
