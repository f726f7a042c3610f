//! What a session adds to its pipeline under `guarantee = "exactly-once"`.

use std::time::SystemTime;

use pgwire_replication::Lsn;
use sha2::{Digest, Sha256};

use super::Context;
use crate::delivery::{Finding, Lineage};
use crate::postgres::catalog::{Table, patterns};
use crate::postgres::{Replication, Server};
use crate::sink::kafka::Transactor;

pub(crate) struct ExactlyOnce {
    pub(crate) transactor: Transactor,
    pub(crate) lineage: Lineage,
    pub(crate) earlier: Option<Finding>,
}

/// A finding about one run of one server. After a restart, its WAL may be another.
pub(crate) type Remembered = (Finding, SystemTime);

/// `None` under at-least-once.
fn transactor(context: &Context, server: &Server, suffix: &str) -> Option<Transactor> {
    let settings = &context.settings;
    let (cluster, database) = (server.system_identifier.cast_unsigned(), &server.route.target.database);
    settings.is_exactly_once.then_some(Transactor {
        cluster: context.kafka.clone()?,
        id: format!("outbox-relay.{cluster}.{database}.{}{suffix}", settings.slot),
        progress_topic: settings.rules.progress_topic.clone(),
    })
}

impl ExactlyOnce {
    /// The release of a topic's held events has a transactional id of its own, so that its failures abort no other events.
    pub(super) fn for_release(context: &Context, server: &Server, topic: &str) -> Option<Self> {
        let transactor = transactor(context, server, &format!(".held.{topic}"))?;
        Some(Self { transactor, lineage: Lineage::default(), earlier: None })
    }

    /// `None` under at-least-once.
    pub(crate) fn plan(
        context: &Context,
        server: &Server,
        tables: &[Table],
        stream: &Replication,
        wal_end: Lsn,
        remembered: Option<Remembered>,
    ) -> Option<Self> {
        let settings = &context.settings;
        let transactor = transactor(context, server, "")?;
        // A table that comes or goes by a pattern changes no event's number in its transaction: the relay reads no row past
        // one of a table that it has yet to take on, and still counts those of a table that was dropped.
        let named = tables.iter().filter(|table| !patterns::is_only_matched(settings, &table.name)).map(Table::key);
        let mut names: Vec<String> = named.chain(settings.table_patterns.iter().map(ToString::to_string)).collect();
        names.sort();
        let digest = Sha256::digest(format!("{}\0{}", settings.logical_messages, names.join("\0")));
        let scope = digest.first_chunk().copied().map_or(0, u64::from_be_bytes);
        Some(Self {
            transactor,
            lineage: Lineage { timeline: stream.timeline, switches: stream.switches.clone(), wal_end, scope },
            earlier: remembered.filter(|(_, started_at)| *started_at == server.started_at).map(|(finding, _)| finding),
        })
    }
}
