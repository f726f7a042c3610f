//! `outbox_relay.destinations`: to which Kafka cluster each table's events went, and under which names of topics.
//!
//! A table's history is a row of *periods*. The settings that end one need a restart, so a period ends only between two
//! sessions, where the stored state tells which rows had been delivered.

mod ending;
mod topic_source;

use std::collections::HashMap;
use std::time::{Duration, Instant};

use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

pub(crate) use self::ending::Ending;
pub(crate) use self::topic_source::TopicSource;
use super::dead_letters::storable;
use super::state::TableState;
use crate::clock::{time_limit, within};
use crate::config::Settings;
use crate::error::{Result, printable};
use crate::postgres::catalog::Table;
use crate::postgres::{Server, Sql};

/// Events wait while the tables are searched for topics with a new name.
const SEARCH_TIME: Duration = Duration::from_secs(5);
const RETRY_INTERVAL: Duration = Duration::from_secs(5);

/// A time in which a table's events went to one cluster, and got their topics in one way.
pub(crate) struct Period {
    pub(crate) brokers: String,
    pub(crate) cluster_id: Option<String>,
    /// The id that the cluster at these brokers had before, and when that changed.
    #[cfg(feature = "cli")]
    pub(crate) replaced: Option<(String, std::time::SystemTime)>,
    /// `None` if a later release stored it.
    pub(crate) topic_source: Option<TopicSource>,
    /// `None` for the current period.
    #[cfg(feature = "cli")]
    pub(crate) ended_at: Option<std::time::SystemTime>,
    #[cfg(feature = "cli")]
    pub(crate) ending: Option<Ending>,
}

impl Period {
    /// Whether these brokers share an address with its own.
    pub(crate) fn is_at(&self, brokers: &str) -> bool {
        let is_own = |address: &str| self.brokers.split(',').any(|own| own.trim().eq_ignore_ascii_case(address.trim()));
        brokers.split(',').any(is_own)
    }
}

/// Each table's periods, oldest first.
pub(crate) async fn read(sql: &Sql, slot: &str) -> Result<HashMap<String, Vec<Period>>> {
    let mut tables = HashMap::<String, Vec<Period>>::new();
    for row in sql.query("select * from outbox_relay.destinations where slot = $1 order by id", &[&slot]).await? {
        tables.entry(row.try_get("table_name")?).or_default().push(Period {
            brokers: row.try_get("brokers")?,
            cluster_id: row.try_get("cluster_id")?,
            #[cfg(feature = "cli")]
            replaced: row.try_get::<_, Option<String>>("replaced_id")?.zip(row.try_get("replaced_at")?),
            topic_source: TopicSource::decode(row.try_get("topic_rule")?),
            #[cfg(feature = "cli")]
            ended_at: row.try_get("ended_at")?,
            #[cfg(feature = "cli")]
            ending: row.try_get::<_, Option<&str>>("ending")?.and_then(Ending::decode),
        });
    }
    Ok(tables)
}

/// Stores the cluster's id whenever the brokers tell a new one, until it is dropped.
pub(crate) struct Follower {
    _task: Option<AbortOnDropHandle<()>>,
}

/// Begins a new period for each table whose events will go elsewhere than before. To be called by the holder of the slot,
/// before it sends an event or writes the state. `cluster_ids` is `None` with a sink of the user's own.
pub(crate) async fn note(
    sql: &Sql,
    settings: &Settings,
    tables: &[Table],
    states: &[TableState],
    cluster_ids: Option<watch::Receiver<Option<String>>>,
) -> Result<Follower> {
    let Some((brokers, cluster_ids)) = settings.kafka.brokers.as_deref().zip(cluster_ids) else {
        return Ok(Follower { _task: None });
    };
    let slot = &settings.slot;
    let brokers = storable(brokers, sql.server.is_utf8());
    let history = read(sql, slot).await?;
    let search_until = Instant::now() + SEARCH_TIME;
    let (mut names, mut sources, mut endings, mut ids) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
    let mut stored_ids = Vec::new();
    let mut former_brokers = None;
    for table in tables {
        let source = TopicSource::of(table, &settings.rules);
        let current = history.get(&table.key()).and_then(|periods| periods.last());
        let cluster_id = current.filter(|period| period.is_at(&brokers)).and_then(|period| period.cluster_id.clone());
        stored_ids.push(cluster_id.clone());
        let mut ending = None;
        if let Some(period) = current {
            let former_source = period.topic_source.as_ref().filter(|former| **former != source);
            if period.is_at(&brokers) && former_source.is_none() {
                continue;
            }
            if !period.is_at(&brokers) {
                former_brokers = Some(&period.brokers);
            }
            let mut ended = Ending::read(sql, slot, states.iter().find(|state| state.is_of(table))).await?;
            if let Some(former) = former_source {
                ended.topics = source.names_after(former, sql, table, ended.last_write_xid, search_until).await?;
            }
            ending = Some(ended.encode());
        }
        names.push(table.key());
        sources.push(source.encode());
        endings.push(ending);
        ids.push(cluster_id);
    }
    if !names.is_empty() {
        let statement = include_str!("destinations/begin.sql");
        sql.execute(statement, &[slot, &brokers, &names, &sources, &endings, &ids]).await?;
    }
    if let Some(former) = former_brokers {
        tracing::info!("kafka.brokers has changed from {} to {}", printable(former), printable(&brokers));
    }
    // A list of brokers may be replaced one address at a time.
    if history.values().filter_map(|periods| periods.last()).any(|period| period.brokers != brokers) {
        let statement = "update outbox_relay.destinations set brokers = $2
            where slot = $1 and table_name = any($3) and ended_at is null and brokers <> $2";
        sql.execute(statement, &[slot, &brokers, &tables.iter().map(Table::key).collect::<Vec<_>>()]).await?;
    }
    stored_ids.dedup();
    let stored_id = <[_; 1]>::try_from(stored_ids).ok().and_then(|[id]| id);
    let follow = follow(sql.server.clone(), slot.clone(), brokers, stored_id, cluster_ids);
    Ok(Follower { _task: Some(AbortOnDropHandle::new(tokio::spawn(Box::pin(follow)))) })
}

async fn follow(
    server: Server,
    slot: String,
    brokers: String,
    mut stored_id: Option<String>,
    mut cluster_ids: watch::Receiver<Option<String>>,
) {
    loop {
        let heard = cluster_ids.wait_for(|id| id.is_some() && *id != stored_id).await.map(|id| id.clone());
        let Ok(Some(id)) = heard else { return };
        let store = async {
            let sql = Sql::reconnect(&server).await?;
            let storable_id = storable(&id, false);
            sql.execute(include_str!("destinations/heard.sql"), &[&slot, &brokers, &storable_id]).await?;
            sql.close().await;
            Ok(())
        };
        match within(time_limit::STATE, "postgres", Box::pin(store)).await {
            Ok(()) => stored_id = Some(id),
            Err(error) => {
                tracing::debug!("the id of the kafka cluster is not stored yet: {}", error.one_line());
                tokio::time::sleep(RETRY_INTERVAL).await;
            }
        }
    }
}
