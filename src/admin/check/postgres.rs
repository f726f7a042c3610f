//! The Postgres part of the checklist.

use super::checklist::{CLEANUP, Checklist, in_time};
use crate::admin::handover::notice;
use crate::admin::{privileges, vetting};
use crate::config::{OnGap, Settings, quote};
use crate::delivery::HeldTopic;
use crate::delivery::audit::AuditIndex;
use crate::error::{Error, ErrorKind, Result, size};
use crate::mapping::{Role, Status, types};
use crate::pgoutput::Column;
use crate::postgres::catalog::server_facts::ServerFacts;
use crate::postgres::catalog::slot::{self, Slot};
use crate::postgres::catalog::{self, Definition, Table, new_table_trigger, publication, walsender};
use crate::postgres::connect::blockers::{self, naming_blockers};
use crate::postgres::outbox::{dates, schedule};
use crate::postgres::privileges::Lacks;
use crate::postgres::store::pauses::{self, Pause};
use crate::postgres::store::{cleanup_blockers, dead_letters, held, migrations};
use crate::postgres::{Replication, Sql, Survey, joining};

pub(super) async fn check(list: &mut Checklist, settings: &Settings) {
    let connect = async {
        let target = settings.target()?;
        let with_login_fix =
            |error| privileges::login_fix(&error, target, settings).into_iter().fold(error, Error::with_hint);
        Sql::connect(target).await.map_err(with_login_fix).map_err(|error| match error.kind() {
            _ if error.hint().is_some() => error,
            ErrorKind::Credentials => {
                error.with_hint("Check the role, password and database in postgres.url, and pg_hba.conf.")
            }
            _ => error.with_hint("Check the host and port in postgres.url, and that the primary is running."),
        })
    };
    let Some(sql) = list.attempt("postgres", connect).await else { return };
    let read = async { Ok((ServerFacts::read(&sql).await?, Slot::read(&sql, &settings.slot).await?)) };
    let Some((facts, slot)) = list.attempt("postgres", read).await else { return };
    let tls = if sql.server.link.is_encrypted { "with" } else { "without" };
    list.ok("postgres", format!("version {}, the primary at {}, {tls} TLS", facts.version, sql.server.route));
    if let Some(release) = sql.server.sounder_release() {
        let fault = if sql.server.decodes_with_stale_catalog() {
            "it can skip the rows of a table that joins a publication"
        } else {
            "it can run out of memory while it decodes changes to the catalog"
        };
        let detail = format!("Postgres {} has a known decoding fault: {fault}", facts.version);
        list.warn("minor release", detail, format!("Upgrade to {release} or later."));
    }
    // One deadline for the rest, so that a server that freezes half-way is not waited for at every step.
    let mut rest = Checklist::default();
    let steps = in_time(check_set_up(&mut rest, &sql, settings, &facts, slot.as_ref()));
    let finished = naming_blockers(&sql, blockers::warn, steps).await;
    list.items.append(&mut rest.items);
    if let Err(error) = finished {
        list.fail("postgres", &error);
    }
    check_wal_limit(list, &facts, slot.as_ref());
    check_standbys(list, &sql, settings, &facts, slot.as_ref());
    sql.close().await;
}

async fn check_set_up(
    list: &mut Checklist,
    sql: &Sql,
    settings: &Settings,
    facts: &ServerFacts,
    slot: Option<&Slot>,
) -> Result<()> {
    list.record("wal_level", slot::check_wal_level(sql).await.map(|()| "logical"));
    let is_held = slot.is_some_and(|slot| slot.active_pid.is_some());
    let capacity = format!("{} free slots, {} free senders", facts.free_slots, facts.free_senders);
    if slot.is_none() && facts.free_slots < 1 {
        list.fail("capacity", &Error::setup(capacity).with_hint(slot::RAISE_SLOTS));
    } else if !is_held && facts.free_senders < 1 {
        list.fail("capacity", &Error::setup(capacity).with_hint("Raise max_wal_senders and restart Postgres."));
    } else {
        list.ok("capacity", capacity);
    }
    if facts.free_senders > 0 {
        let mut connection = Replication::connect(&sql.server).await;
        if let Ok(connection) = &mut connection {
            connection.close().await;
        }
        list.record("replication", connection.map(|_| "the role may replicate, and no pooler is in the way"));
    }
    let is_set_up = match migrations::is_present(sql).await {
        Err(error) if error.kind() == ErrorKind::NotInitialized => {
            list.fail("schema", &error);
            return Ok(());
        }
        // The privileges are told of below.
        outcome => outcome.unwrap_or(false),
    };
    let tables = check_tables(list, sql, settings).await?;
    check_privileges(list, sql, settings).await;
    for warning in notice::warnings(sql, settings, &tables).await? {
        list.warn("subscription", warning.message(), warning.hint().unwrap_or_default());
    }
    if !tables.is_empty() {
        let coverage = publication::coverage(sql, &settings.publication, &tables).await?;
        for (table, coverage) in tables.iter().zip(&coverage) {
            check_audit(list, table, coverage.audit_index(table));
            if let Some(statement) = schedule::missing_index(sql, table).await? {
                let detail = format!(
                    "table {} has no index on its not_before column, so the relay reads the whole table to notice a time that was moved earlier",
                    table.name
                );
                list.warn("schedule", detail, format!("Run: {statement};"));
            }
        }
        let covers = tables
            .iter()
            .zip(coverage)
            .try_for_each(|(table, coverage)| coverage.check_publication(&settings.publication, table));
        list.record("publication", covers.map(|()| format!("{} publishes every insert", settings.publication)));
    }
    if !settings.table_patterns.is_empty() {
        let outcome = new_table_trigger::require(sql, settings).await;
        list.record("new tables", outcome.map(|()| "a table that matches a pattern is published as it is created"));
    }
    let survey = async {
        if let Some(slot) = slot {
            slot.check_fit(&settings.slot)?;
        }
        let survey = Survey::take(sql, settings).await?;
        survey.gap(settings).map_or_else(|| survey.check_tables(settings), Err)?;
        joining::newcomers(sql, settings, &survey.state)
            .await?
            .first()
            .map_or(Ok(()), |name| Err(joining::not_relayed(name)))?;
        let lag = size(slot.and_then(|slot| slot.lag_bytes).unwrap_or(0));
        Ok(format!(
            "{} has no gap, is {}, and lags by {lag}",
            settings.slot,
            if is_held { "in use" } else { "not in use" }
        ))
    };
    list.record("slot", survey.await);
    if !is_set_up {
        return Ok(());
    }
    let pauses = pauses::read(sql, &settings.slot).await?;
    for Pause { topic, .. } in &pauses {
        match topic {
            Some(topic) => list.warn(
                "paused",
                format!("topic {topic} is paused"),
                format!("Run `outbox-relay resume --topic {topic}`."),
            ),
            None => list.warn(
                "paused",
                "every topic is paused, so events wait in the slot, and postgres keeps the WAL",
                "Run `outbox-relay resume`.",
            ),
        }
    }
    let mut sick = held::topics(sql, &settings.slot).await?;
    sick.retain(|held| pauses.iter().all(|pause| pause.topic.as_ref() != Some(&held.topic)));
    for HeldTopic { topic, cause, events, .. } in sick {
        let trouble = match events {
            0 => Error::setup(format!("all events wait for topic {topic}: {cause}")).with_hint(
                "Fix the topic in Kafka, and the events are sent. If its name is a mistake, add it to \
                 outbox.denied_topics, and its events become dead letters.",
            ),
            _ => Error::setup(format!("{events} events of topic {topic} are held: {cause}")).with_hint(
                "They are kept in Postgres, and sent in order once the topic is fixed in Kafka. To send them \
                 elsewhere or make them dead letters, see `outbox-relay held --help`.",
            ),
        };
        list.fail("held", &trouble);
    }
    for blocker in cleanup_blockers::lasting(sql, settings).await.unwrap_or_default() {
        list.warn(
            CLEANUP,
            blocker,
            "Remove that cause. Events are still delivered meanwhile, but retention cannot delete the rows.",
        );
    }
    if let Ok(letters @ 1..) = dead_letters::count(sql, &settings.slot).await {
        list.warn(
            "dead letters",
            format!("{letters} events are parked as dead letters, and are not sent unless you retry them"),
            "See `outbox-relay dead-letters list`.",
        );
    }
    Ok(())
}

async fn check_privileges(list: &mut Checklist, sql: &Sql, settings: &Settings) {
    let Some(lacks) = list.attempt("privileges", Lacks::read(sql, settings)).await else { return };
    let lacking = Error::setup("the role lacks privileges");
    match lacks.fix() {
        Some(fix) => list.fail("privileges", &lacking.with_hint(fix)),
        // The catalog does not tell what an expression needs.
        None if list.has_denial => {
            list.fail("privileges", &lacking.with_hint("Grant the relay's Postgres role what was refused above."))
        }
        None => list.ok("privileges", "the role has all that the relay needs"),
    }
}

fn check_audit(list: &mut Checklist, table: &Table, audit_index: Option<AuditIndex>) {
    let name = &table.name;
    match audit_index {
        Some(AuditIndex::Serial(column)) => return list.ok(
            "audit",
            format!(
                "{name} is audited by {column:?}: the relay uses that column to find any row that the stream leaves out"
            ),
        ),
        Some(AuditIndex::Status) => return list.ok(
            "audit",
            format!(
                "{name} is audited by its pending rows: the relay uses them to find any row that the stream leaves out"
            ),
        ),
        None => {}
    }
    let is_integer = |column: &&Column| types::is_integer(column.type_oid);
    let serial = [Role::Seq, Role::Id].into_iter().find_map(|role| table.column(role).filter(is_integer));
    let status = table.status.as_ref().and_then(Status::leading_column);
    let fix = match (table.serial(), serial.map(|column| column.name.as_str()).or(status)) {
        (Some(column), _) => format!("Add {column:?} to the publication's column list."),
        (None, Some(column)) => format!("Run: create index on {} ({});", name.to_sql(), quote(column)),
        (None, None) => format!(
            "Give the table an indexed, increasing integer column. This rewrites the table: alter table {0} \
             add {1} bigint generated always as identity; create index on {0} ({1});",
            name.to_sql(),
            if table.column(Role::Seq).is_some() { "outbox_seq" } else { "seq" }
        ),
    };
    list.warn("audit", format!("{name} is not audited, so a row that the stream leaves out would go unnoticed"), fix);
}

/// Returns the tables that exist and can be mapped.
async fn check_tables(list: &mut Checklist, sql: &Sql, settings: &Settings) -> Result<Vec<Table>> {
    let mut tables: Vec<Table> = Vec::new();
    let names = list.attempt("table", catalog::patterns::names(sql, settings)).await;
    for name in names.iter().flatten() {
        let mut warnings = Vec::new();
        let described = async {
            let definition = Definition::find(sql, name, settings).await?.ok_or_else(|| {
                if settings.is_default_table(name) {
                    migrations::not_initialized(format!("table {name} does not exist"))
                } else {
                    catalog::missing(name)
                }
            })?;
            if tables.iter().any(|earlier| earlier.oid == definition.oid) {
                return Ok(None);
            }
            let table = Table::map(sql, &definition, settings).await?;
            tables.push(table.clone());
            for coverage in publication::coverage(sql, &settings.publication, std::slice::from_ref(&table)).await? {
                coverage.check_table()?;
                coverage.check_row_security(&table)?;
            }
            dates::check_for_retention(&table, settings.retention)?;
            let findings = vetting::vet(sql, &definition, &table, settings).await?;
            warnings = findings.warnings;
            Ok(Some((describe(&table), findings.mistakes)))
        };
        match described.await {
            Ok(Some((description, mistakes))) if mistakes.is_empty() => list.ok("table", description),
            Ok(found) => {
                for mistake in found.into_iter().flat_map(|(_, mistakes)| mistakes) {
                    list.fail("table", &mistake);
                }
            }
            Err(error) => list.fail("table", &error),
        }
        for warning in warnings {
            list.warn("mapping", warning.message(), warning.hint().unwrap_or_default());
        }
    }
    Ok(tables)
}

fn describe(table: &Table) -> String {
    let source = |role| {
        let in_block = || table.block.roles.get(&role).filter(|sql| !sql.is_null()).map(ToString::to_string);
        Some(format!(
            "{} from {}",
            role.setting(),
            in_block().or_else(|| table.column(role).map(|column| column.name.clone()))?
        ))
    };
    let sources = [Role::Topic, Role::Key, Role::PartitionKey, Role::Payload].into_iter().filter_map(source);
    let parts: Vec<String> =
        sources.chain(table.is_marked().then(|| "status columns kept up to date".to_owned())).collect();
    format!("{}: {}", table.name, parts.join(", "))
}

fn check_wal_limit(list: &mut Checklist, facts: &ServerFacts, slot: Option<&Slot>) {
    let headroom = slot
        .and_then(|slot| slot.headroom_bytes)
        .map(|bytes| format!(", and the slot has {} of headroom", size(bytes)));
    let Some(limit) = &facts.wal_limit else {
        let fix = "Choose a limit that the disk can hold: alter system set max_slot_wal_keep_size = '20GB'; select pg_reload_conf();";
        return list.warn(
            "WAL limit",
            "max_slot_wal_keep_size is unlimited, so a stopped relay can fill the disk",
            fix,
        );
    };
    let detail = format!("max_slot_wal_keep_size is {limit}{}", headroom.unwrap_or_default());
    if slot.is_some_and(Slot::is_at_risk) {
        list.warn(
            "WAL limit",
            detail,
            "Get the relay running, or raise the limit, before Postgres invalidates the slot.",
        )
    } else {
        list.ok("WAL limit", detail)
    }
}

fn check_standbys(list: &mut Checklist, sql: &Sql, settings: &Settings, facts: &ServerFacts, slot: Option<&Slot>) {
    if walsender::names_relay(&facts.synchronous_standby_names, &sql.server) {
        let detail = format!(
            "synchronous_standby_names = '{}' matches the relay. The relay will not act as a standby, so while any \
             write transaction is open it confirms its position late, and Postgres keeps more WAL. No event is lost",
            facts.synchronous_standby_names
        );
        list.warn("standbys", detail, "List the real standbys by name in synchronous_standby_names.");
    }
    if !facts.stopped_standby_slots.is_empty() {
        let problem = format!(
            "synchronized_standby_slots names {}, which is not streaming, so postgres sends the relay \
             nothing, and events wait",
            facts.stopped_standby_slots.join(", ")
        );
        list.fail(
            "failover",
            &Error::setup(problem).with_hint("Start that standby, or take its slot out of synchronized_standby_slots."),
        );
    } else if !facts.has_standbys {
        list.ok("failover", "the server has no standby");
    } else if sql.server.major_version < 17 || slot.is_some_and(|slot| !slot.is_failover) {
        match settings.on_gap {
            OnGap::Resend => list.ok(
                "failover",
                "a failover loses the slot, and on_gap = \"resend\" then resends the missed events from the table",
            ),
            OnGap::Stop => list.warn(
                "failover",
                "a failover leaves the slot behind, and the relay then stops until you run `outbox-relay recover`",
                "Set postgres.on_gap = \"resend\". From Postgres 17, a slot that `init` makes can follow a failover.",
            ),
        }
    } else if facts.synchronized_standby_slots.is_empty() && facts.synchronous_standby_names.is_empty() {
        let fix = "Name the standbys' slots in synchronized_standby_slots, and set sync_replication_slots and \
             hot_standby_feedback on the standbys.";
        list.warn(
            "failover",
            "synchronized_standby_slots is empty, so a failover can undo a commit whose event was sent",
            fix,
        );
    } else {
        list.ok(
            "failover",
            "a failover slot, whose events are sent only once the standbys have them; the standbys need \
         sync_replication_slots = on",
        );
    }
}
