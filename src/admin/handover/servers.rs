//! The two servers of a handover, as one round finds them.

use crate::config::{Settings, Target};
use crate::error::{Error, ErrorKind, Result};
use crate::postgres::catalog::{Table, slot};
use crate::postgres::handover::relay_tables;
use crate::postgres::handover::rows::Pair;
use crate::postgres::handover::sequences::{self, Raise};
use crate::postgres::handover::subscriptions::{self, Subscription};
use crate::postgres::store::migrations;
use crate::postgres::store::state::handover::{Handover, Stage};
use crate::postgres::store::state::{SlotOrigin, State};
use crate::postgres::{Sql, Survey};

pub(super) struct Servers<'a> {
    pub(super) settings: &'a Settings,
    pub(super) old: Sql,
    pub(super) new: Sql,
    pub(super) old_survey: Survey,
    pub(super) new_tables: Vec<Table>,
    /// The new server's subscriptions to the old one.
    pub(super) subscriptions: Vec<Subscription>,
}

fn on_old(error: Error) -> Error {
    error.during("the old server")
}

pub(super) fn on_new(error: Error) -> Error {
    error.during("the new server")
}

impl<'a> Servers<'a> {
    /// Changes nothing, and fails if no handover can be made between the two.
    pub(super) async fn connect(settings: &'a Settings, to: &Target) -> Result<Self> {
        let old = Sql::connect(settings.target()?).await.map_err(on_old)?;
        let new = Sql::connect(to).await.map_err(on_new)?;
        if old.server.is_pooled || new.server.is_pooled {
            return Err(Error::setup(
                "a handover needs a direct connection to each server, and a pooler is in the way",
            )
            .with_hint("Give postgres.url and `--to` the addresses of Postgres itself."));
        }
        if (old.server.system_identifier, old.server.started_at)
            == (new.server.system_identifier, new.server.started_at)
        {
            return Err(Error::settings("postgres.url and `--to` lead to the same server").with_hint(
                "postgres.url must lead to the old server, which may have another address since the switch.",
            ));
        }
        slot::check_wal_level(&new).await.map_err(on_new)?;
        // The last step needs this, and by then no relay sends from either server.
        relay_tables::require_owner(&new).await.map_err(on_new)?;
        let old_survey = Survey::take(&old, settings).await.map_err(on_old)?;
        match &old_survey.handover {
            Some(left @ Handover { stage: Stage::Left, .. })
                if left.other_identifier != new.server.system_identifier =>
            {
                let problem = format!("slot {} has already been handed over to {}", left.slot, left.other_address);
                return Err(
                    Error::setup(problem).with_hint("To move the slot on from there, set postgres.url to that server.")
                );
            }
            Some(Handover { stage: Stage::Left, .. }) => {}
            _ => old_survey.check(settings).map_err(on_old)?,
        }
        let new_tables = Table::require_all(&new, settings).await.map_err(|error| {
            on_new(error).with_hint(
                "Give the new server the old one's schema, as with `pg_dump --schema-only`, and a subscription.",
            )
        })?;
        let oids: Vec<u32> = new_tables.iter().map(|table| table.oid).collect();
        let subscriptions = subscriptions::between(&old, &new, &oids).await?;
        Ok(Self { settings, old, new, old_survey, new_tables, subscriptions })
    }

    pub(super) fn has_left(&self) -> bool {
        self.old_survey.handover.as_ref().is_some_and(|handover| handover.stage == Stage::Left)
    }

    /// Whether the new server has schema `outbox_relay` as this release needs it.
    pub(super) async fn new_has_schema(&self) -> Result<bool> {
        match migrations::is_present(&self.new).await {
            Err(error) if error.kind() == ErrorKind::NotInitialized => Ok(false),
            outcome => outcome.map_err(on_new),
        }
    }

    /// Whether it has a record of the slot, which `init` or a handover has finished writing.
    pub(super) async fn new_has_state(&self) -> Result<bool> {
        Ok(self.new_has_schema().await?
            && State::read(&self.new, &self.settings.slot)
                .await?
                .is_some_and(|state| state.origin != SlotOrigin::Making))
    }

    /// `None` until the new server is prepared for this handover.
    pub(super) async fn stage_of_new(&self) -> Result<Option<Stage>> {
        let (new, slot) = (&self.new, &self.settings.slot);
        let mut stage = None;
        if self.new_has_state().await? {
            let recorded = Handover::read(new, slot).await?;
            let is_from_old = |handover: &Handover| handover.other_identifier == self.old.server.system_identifier;
            stage = recorded.filter(is_from_old).map(|handover| handover.stage);
        }
        match (stage, self.has_left()) {
            (Some(Stage::Awaited), _) | (Some(Stage::Arrived(_)), true) => Ok(stage),
            (_, false) => Ok(None),
            (_, true) => {
                Err(Error::setup(format!("slot {slot} has left the old server, and the new one does not have it"))
                    .with_hint(format!(
                        "If it was dropped there, the old server can deliver again once you run this on it: \
                     delete from outbox_relay.handovers where slot = '{slot}';"
                    )))
            }
        }
    }

    /// Stores the handover on the new server. It keeps the origins of subscriptions that have been dropped since.
    pub(super) async fn record_on_new(&self, stage: Stage) -> Result<Handover> {
        let recorded = Handover::read(&self.new, &self.settings.slot).await?;
        let earlier = recorded.filter(|handover| handover.stage == Stage::Awaited).map(|handover| handover.origins);
        let mut origins = earlier.unwrap_or_default();
        origins.extend(self.subscriptions.iter().map(|subscription| subscription.origin.clone()));
        origins.sort();
        origins.dedup();
        let handover = Handover { origins, ..self.record(stage, &self.old) };
        handover.save(&self.new).await?;
        Ok(handover)
    }

    pub(super) fn record(&self, stage: Stage, other: &Sql) -> Handover {
        Handover {
            slot: self.settings.slot.clone(),
            stage,
            other_address: other.server.route.to_string(),
            other_identifier: other.server.system_identifier,
            origins: Vec::new(),
        }
    }

    /// The outboxes that both servers have.
    pub(super) fn pairs(&self) -> impl Iterator<Item = Pair<'_>> {
        self.old_survey.tables.iter().filter_map(|old_table| {
            let new_table = self.new_tables.iter().find(|table| table.name == old_table.name)?;
            Some(Pair { old: &self.old, old_table, new: &self.new, new_table })
        })
    }

    /// The subscription that applies this outbox of the old server.
    pub(super) fn subscription_of(&self, old_table: &Table) -> Option<&Subscription> {
        let oid = self.new_tables.iter().find(|table| table.name == old_table.name)?.oid;
        self.subscriptions.iter().find(|subscription| subscription.tables.contains(&oid))
    }

    pub(super) async fn sequences_to_raise(&self) -> Result<Vec<Raise>> {
        let mut raises = Vec::new();
        for pair in self.pairs() {
            raises.extend(sequences::needed(&self.old, &self.new, pair.new_table).await?);
        }
        Ok(raises)
    }

    pub(super) async fn raise_sequences(&self, notes: &mut Vec<String>) -> Result<()> {
        for raise in self.sequences_to_raise().await? {
            raise.carry_out(&self.new).await?;
            notes.push(format!("set sequence {} to {}, ahead of the old server's", raise.sequence, raise.to));
        }
        Ok(())
    }

    pub(super) async fn close(self) {
        self.old.close().await;
        self.new.close().await;
    }
}
