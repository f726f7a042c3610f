//! Which rows were sent to another cluster, or under another name of their topic.
//!
//! The danger: an event that is lost passes for one that was sent elsewhere.
//!
//! The facts: each period ends with what the relay had stored of its deliveries. A cluster that is rebuilt has a new id, and
//! the address that it had. One that is reached in a new way has a new address, and the id that it had.
//!
//! The conclusion: a row went to another cluster only if it is proven delivered in a period that had both another id and other
//! addresses. It went to another topic only if no row of its period went to the topic that it has today. All others are judged.

use std::collections::BTreeSet;
use std::time::SystemTime;

use crate::config::{Settings, quote};
use crate::delivery::audit::Passed;
use crate::mapping::Status;
use crate::postgres::catalog::Table;
use crate::postgres::outbox::dates::Dates;
use crate::postgres::outbox::filter::Filter;
use crate::postgres::store::destinations::{Ending, Period, TopicSource};

/// Rows carry only the low 32 bits of a transaction id, so an older one says nothing about them.
const MOST_XID_AGE: i64 = 2_000_000_000;
const MOST_RENAMES_NAMED: usize = 20;

/// One table's history, as seen from the cluster and the mapping in the settings.
pub(in crate::admin) struct Periods {
    periods: Vec<Period>,
    brokers: String,
    /// Of the cluster at those brokers, if it has been asked.
    pub(super) cluster_id: Option<String>,
    topic_source: TopicSource,
}

/// The first and the last period in which a row may have been sent.
#[derive(Clone, Copy, Default)]
pub(in crate::admin) struct Span(pub(super) usize, pub(super) usize);

/// Where a delivered row went.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::admin) enum SentTo {
    Here,
    OtherCluster,
    OtherTopic,
    /// It was written just before a change, in a table that does not tell on which side of it a row was sent.
    Unsure,
}

/// What the transaction ids of an ending are compared with.
#[derive(Clone, Copy)]
pub(super) struct ServerNow {
    pub(super) system_identifier: i64,
    pub(super) next_xid: i64,
}

/// In SQL, the rows that were surely delivered by then, and those that may have been.
fn delivered_by(ending: &Ending, table: &Table, dates: Option<&Dates>, server: ServerNow) -> [String; 2] {
    let unmarked = table.clone().without_status();
    let written_before = |xid: Option<i64>| {
        let is_comparable = |xid: &i64| {
            ending.system_identifier == server.system_identifier && (0..MOST_XID_AGE).contains(&(server.next_xid - xid))
        };
        Filter::all().without(Filter::unmarked_beyond(&unmarked, xid.filter(is_comparable)))
    };
    let before_last_write = written_before(Some(ending.last_write_xid));
    let mut proofs = Vec::new();
    // A mark gives its row a new transaction id.
    proofs
        .extend(table.status.as_ref().and_then(Status::sent).map(|sent| format!("({sent}) and ({before_last_write})")));
    if let Some(passed @ Passed::Serials { column, .. }) = &ending.passed.as_deref().and_then(Passed::decode)
        && table.declarations.contains_key(column)
    {
        // A sequence may have been restarted since. The date speaks for a row that was updated, or copied to another server.
        let is_old = dates
            .map_or_else(|| "false".to_owned(), |dates| format!("{} <= {}", dates.latest_ms(), ending.last_write_ms));
        let passed = Filter::passed(table, passed);
        proofs.push(format!("{} is not null and ({passed}) and (({before_last_write}) or {is_old})", quote(column)));
    }
    let is_exact = !proofs.is_empty();
    proofs.push(written_before(ending.horizon).to_string());
    let surely = format!("({})", proofs.join(") or ("));
    [surely.clone(), if is_exact { surely } else { before_last_write.to_string() }]
}

fn time(time: SystemTime) -> humantime::Rfc3339Timestamp {
    humantime::format_rfc3339_seconds(time)
}

fn describe_renames(pairs: &[(String, String)]) -> String {
    let renames = || pairs.iter().filter(|(old, new)| old != new);
    let named: Vec<String> =
        renames().take(MOST_RENAMES_NAMED).map(|(old, new)| format!("{old} became {new}")).collect();
    if named.is_empty() {
        return "no row is known to have got another.".to_owned();
    }
    let kept: BTreeSet<&String> = pairs.iter().filter(|(old, new)| old == new).map(|(_, new)| new).collect();
    let merge = renames().find(|(_, new)| kept.contains(new)).map(|(old, new)| {
        format!(
            " Topic {new} was in use already, so the earlier events of {old} cannot be told from lost ones, and count as \
             missing. Give that time as --since, or a repair sends them again."
        )
    });
    format!("{}.{}", named.join(", "), merge.unwrap_or_default())
}

impl Periods {
    pub(super) fn new(periods: Vec<Period>, table: &Table, settings: &Settings) -> Self {
        Self {
            periods,
            brokers: settings.kafka.brokers.clone().unwrap_or_default(),
            cluster_id: None,
            topic_source: TopicSource::of(table, &settings.rules),
        }
    }

    /// In SQL, the two parts of a row's [`Span`].
    pub(super) fn span_sql(&self, table: &Table, dates: Option<&Dates>, server: ServerNow) -> [String; 2] {
        let mut cases = [String::new(), String::new()];
        for (index, period) in self.periods.iter().enumerate() {
            let Some(ending) = &period.ending else { continue };
            let [surely, maybe] = delivered_by(ending, table, dates, server);
            cases[0] += &format!("when {maybe} then {index} ");
            cases[1] += &format!("when {surely} then {index} ");
        }
        let last = self.periods.len().saturating_sub(1);
        cases.map(|cases| if cases.is_empty() { last.to_string() } else { format!("case {cases}else {last} end") })
    }

    /// The span of an event that was not sent before this time, as one that was scheduled or retried.
    pub(in crate::admin) fn not_before(&self, span: Span, time_ms: Option<i64>) -> Span {
        let is_over =
            |period: &&Period| period.ending.as_ref().is_some_and(|ending| Some(ending.last_write_ms) < time_ms);
        let first = self.periods.iter().take_while(is_over).count();
        Span(span.0.max(first), span.1.max(first))
    }

    /// Whether it takes [`Self::cluster_id`] to tell where a row went.
    pub(super) fn has_other_brokers(&self) -> bool {
        self.periods.iter().any(|period| !period.is_at(&self.brokers))
    }

    fn is_this_cluster(&self, period: &Period) -> bool {
        period.is_at(&self.brokers) || period.cluster_id.is_some() && period.cluster_id == self.cluster_id
    }

    /// A cluster that the relay has never sent to is compared with all rows, since it may be meant as a copy.
    fn is_other_cluster(&self, period: &Period) -> bool {
        !self.is_this_cluster(period)
            && period.cluster_id.is_some()
            && self.cluster_id.is_some()
            && self.periods.iter().any(|other| self.is_this_cluster(other))
    }

    /// The topics that a row of this period can have had, if it has this one today.
    fn names_in<'a>(&'a self, index: usize, topic: &'a str) -> BTreeSet<&'a str> {
        let is_today = |period: &Period| period.topic_source.as_ref() == Some(&self.topic_source);
        let (earlier, later) = self.periods.split_at(index.min(self.periods.len()));
        let pairs = |period: &'a Period| period.ending.iter().flat_map(|ending| &ending.topics);
        // The settings may also be those of an earlier time, to check what was sent then.
        let steps: Vec<Vec<(&str, &str)>> = match (later.iter().position(is_today), earlier.iter().rposition(is_today))
        {
            (Some(today), _) => later[..today]
                .iter()
                .rev()
                .map(|period| pairs(period).map(|(old, new)| (&**new, &**old)).collect())
                .collect(),
            (None, Some(today)) => earlier[today..]
                .iter()
                .map(|period| pairs(period).map(|(old, new)| (&**old, &**new)).collect())
                .collect(),
            (None, None) => Vec::new(),
        };
        steps.iter().fold(BTreeSet::from([topic]), |names, step| {
            let unknown = names.iter().copied().filter(|name| step.iter().all(|(from, _)| from != name));
            step.iter().filter(|(from, _)| names.contains(from)).map(|(_, to)| *to).chain(unknown).collect()
        })
    }

    /// Every topic that a row can have been sent to.
    pub(in crate::admin) fn names<'a>(&'a self, span: Span, topic: &'a str) -> BTreeSet<&'a str> {
        (span.0..=span.1).flat_map(|index| self.names_in(index, topic)).collect()
    }

    pub(in crate::admin) fn sent_to(&self, span: Span, topic: &str) -> SentTo {
        if self.periods.len() <= 1 {
            return SentTo::Here;
        }
        let sent_to_in = |index: usize| match self.periods.get(index) {
            Some(period) if self.is_other_cluster(period) => SentTo::OtherCluster,
            Some(_) if !self.names_in(index, topic).contains(topic) => SentTo::OtherTopic,
            _ => SentTo::Here,
        };
        let was_held = |index: usize| {
            let held =
                self.periods.get(index).and_then(|period| period.ending.as_ref()).map(|ending| &ending.held_topics);
            held.is_some_and(|held| {
                !held.is_empty() && self.names_in(index, topic).iter().any(|name| held.iter().any(|own| own == name))
            })
        };
        let mut last = span.1;
        while was_held(last) {
            last += 1;
        }
        let first = sent_to_in(span.0);
        let is_alike = (span.0 + 1..=last).all(|index| (sent_to_in(index) == SentTo::Here) == (first == SentTo::Here));
        if is_alike { first } else { SentTo::Unsure }
    }

    /// What has changed, in sentences.
    pub(in crate::admin) fn changes(&self) -> Vec<String> {
        let mut changes = Vec::new();
        let id = |period: &Period| period.cluster_id.clone().unwrap_or_else(|| "unknown".to_owned());
        for (index, period) in self.periods.iter().enumerate() {
            if let Some((former, at)) = &period.replaced {
                changes.push(format!(
                    "At {}, the id of the cluster at {} changed from {former} to {}. A cluster that was rebuilt has lost its \
                     records, so the earlier events that it lacks count as missing.",
                    time(*at),
                    period.brokers,
                    id(period)
                ));
            }
            let Some((next, at)) = self.periods.get(index + 1).zip(period.ended_at.map(time)) else { continue };
            let (from, to) = (&period.brokers, &next.brokers);
            if !period.is_at(to) {
                changes.push(match &period.cluster_id {
                    None => format!("At {at}, kafka.brokers changed from {from} to {to}. The earlier brokers never gave their \
                         cluster's id, so the two count as one cluster."),
                    Some(own) if next.cluster_id.as_ref() == Some(own) => format!("At {at}, kafka.brokers changed from {from} to {to}. Both have the cluster id {own}, so they count as one cluster."),
                    Some(own) => format!("At {at}, the relay moved from cluster {own} at {from} to cluster {} at {to}.", id(next)),
                });
            }
            if period.topic_source != next.topic_source {
                let pairs = period.ending.as_ref().map_or(&[][..], |ending| &ending.topics);
                changes.push(format!("At {at}, the mapping of topics changed: {}", describe_renames(pairs)));
            }
        }
        if let Some(current) = self.periods.last() {
            if self.periods.iter().all(|period| !self.is_this_cluster(period)) {
                changes.push(format!(
                    "The relay has never sent to the cluster at {}. It last sent to {}.",
                    self.brokers, current.brokers
                ));
            }
            if self.periods.iter().all(|period| period.topic_source.as_ref() != Some(&self.topic_source)) {
                changes.push("The relay has not run with the mapping of topics that these settings have.".to_owned());
            }
        }
        changes
    }
}
