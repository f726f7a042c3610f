//! The Kafka part of the checklist.

use std::sync::Arc;

use super::checklist::Checklist;
use crate::config::Settings;
use crate::sink::kafka::{Cluster, Doctor, WANTED_REPLICAS};

pub(super) async fn check(list: &mut Checklist, cluster: &Arc<Cluster>, settings: &Settings) {
    let fix = "Check kafka.brokers, the brokers' advertised.listeners, and security.protocol under [kafka.properties].";
    let probe = async { Doctor::new(cluster).ask(None).await.map_err(|error| error.with_hint(fix)) };
    let Some(overview) = list.attempt("kafka", probe).await else { return };
    let (count, topics) = (overview.brokers, overview.topics);
    list.ok("kafka", format!("answers, with {count} broker{}", if count == 1 { "" } else { "s" }));
    let progress = &settings.rules.progress_topic;
    let wanted = count.min(WANTED_REPLICAS as usize);
    if let Some(replicas) = topics
        .get(progress)
        .map(|facts| facts.replicas())
        .filter(|&replicas| settings.is_exactly_once && replicas < wanted)
    {
        list.warn(
            "progress",
            format!(
                "topic {progress} has {replicas} of {wanted} replicas, and every event waits while it cannot be written"
            ),
            "Add replicas with kafka-reassign-partitions.sh.",
        );
    }
    let named =
        settings.rules.allowed_topics.iter().map(ToString::to_string).filter(|pattern| !pattern.contains(['*', '?']));
    let missing: Vec<String> = named.filter(|name| !topics.contains_key(name)).collect();
    if !missing.is_empty() && !settings.kafka.create_topics {
        let detail = format!(
            "these topics are in outbox.allowed_topics but not in Kafka, or an ACL hides them: {}",
            missing.join(", ")
        );
        list.warn("topics", detail, "Create these topics, or set kafka.create_topics. Their events wait until then.");
    }
}
