//! librdkafka's callbacks. They run on the producer's polling thread.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use rdkafka::config::RDKafkaLogLevel;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::producer::{DeliveryResult, ProducerContext};
use rdkafka::{ClientContext, Message};
use serde::Deserialize;
use tokio::sync::Notify;

use super::cluster_id::ClusterId;
use super::reports::{Accused, NOT_AUTHORIZED, Pending, is_large};
use super::tokens::Tokens;
use crate::error::printable;
use crate::telemetry::{Concern, Health};

pub(in crate::sink) struct Callbacks {
    tokens: Arc<Tokens>,
    health: Health,
    /// Rung for each delivery report.
    pub(in crate::sink) reported: Notify,
    /// The producer is no longer in use, and its complaints no longer matter.
    pub(in crate::sink) is_retired: AtomicBool,
    /// The brokers were found unreachable, and have not answered since.
    pub(in crate::sink) is_down: AtomicBool,
    /// The brokers were lost, and have not been asked since.
    pub(in crate::sink) needs_cluster_check: AtomicBool,
    /// How often they have been found up.
    pub(in crate::sink) answers: AtomicU64,
    /// Why the producer died, unless a record's own report says so.
    pub(in crate::sink) fatal_cause: OnceLock<String>,
    last_error: Mutex<Option<(RDKafkaErrorCode, String)>>,
    is_cut_off: AtomicBool,
    has_hung_up: AtomicBool,
    pub(in crate::sink) large_in_flight: AtomicUsize,
    pub(in crate::sink) accused: Mutex<Option<Accused>>,
    /// Rung when the producer is cut off, or a record is accused.
    pub(in crate::sink) alarm: Notify,
    pub(super) cluster_id: Arc<ClusterId>,
}

impl Callbacks {
    pub(super) fn new(tokens: Arc<Tokens>, health: Health, cluster_id: Arc<ClusterId>) -> Self {
        let (is_retired, is_down, answers) = Default::default();
        Self {
            tokens,
            health,
            reported: Notify::new(),
            is_retired,
            is_down,
            needs_cluster_check: AtomicBool::new(false),
            answers,
            fatal_cause: OnceLock::new(),
            last_error: Mutex::new(None),
            is_cut_off: AtomicBool::new(false),
            has_hung_up: AtomicBool::new(false),
            large_in_flight: AtomicUsize::new(0),
            accused: Mutex::new(None),
            alarm: Notify::new(),
            cluster_id,
        }
    }

    /// Whether the producer lost all its brokers, or has met another cluster. Whoever answers now may have given its
    /// producer id to someone else, and would acknowledge its records as their duplicates without writing them. A
    /// rebuilt cluster may even have the old one's id. So such a producer is never trusted again.
    pub(in crate::sink) fn is_cut_off(&self) -> bool {
        self.is_cut_off.load(Ordering::Acquire)
    }

    fn cut_off(&self) {
        self.needs_cluster_check.store(true, Ordering::Relaxed);
        self.is_cut_off.store(true, Ordering::Release);
        self.alarm.notify_one();
    }

    /// Why the brokers do not answer, as far as librdkafka has said.
    pub(in crate::sink) fn outage(&self) -> String {
        let last = self.last_error.lock().unwrap_or_else(PoisonError::into_inner);
        let is_refused = matches!(*last, Some((RDKafkaErrorCode::Authentication, _)));
        outage(is_refused, last.as_ref().map(|(_, reason)| reason.as_str()))
    }

    pub(in crate::sink) fn found_down(&self) {
        if !self.is_retired.load(Ordering::Relaxed) && !self.is_down.swap(true, Ordering::Relaxed) {
            self.health.trouble(Concern::Brokers, &self.outage());
        }
    }

    pub(in crate::sink) fn found_up(&self) {
        if !self.is_retired.load(Ordering::Relaxed) {
            self.is_down.store(false, Ordering::Relaxed);
            self.answers.fetch_add(1, Ordering::Relaxed);
            *self.last_error.lock().unwrap_or_else(PoisonError::into_inner) = None;
            self.health.clear(Concern::Brokers);
        }
    }
}

/// With `is_refused`, the reason is that of a failed login.
pub(in crate::sink) fn outage(is_refused: bool, reason: Option<&str>) -> String {
    let reason = reason.unwrap_or("no broker answers");
    if is_refused {
        format!("kafka authentication failed: {reason}. Check the sasl.* properties or the token")
    } else {
        format!("kafka is unreachable: {reason}")
    }
}

/// The part of librdkafka's statistics that tells of a quota. The rest grows with the number of partitions, and is not kept.
#[derive(Deserialize)]
struct Statistics {
    brokers: HashMap<String, BrokerStatistics>,
}

#[derive(Deserialize)]
struct BrokerStatistics {
    throttle: Window,
}

#[derive(Deserialize)]
struct Window {
    max: i64,
}

impl ClientContext for Callbacks {
    /// It repeats itself for as long as an outage lasts, so the log gets [`Health`]'s one line instead.
    fn log(&self, _: RDKafkaLogLevel, facility: &str, message: &str) {
        tracing::debug!("librdkafka: {facility}: {}", printable(message));
        if facility == "CLUSTERID" && message.contains("different ClusterId") {
            self.cut_off();
        }
        // librdkafka would send the same request again for ever.
        if facility == "FAIL" && message.contains("in state UP") {
            self.has_hung_up.store(true, Ordering::Release);
            if self.large_in_flight.load(Ordering::Acquire) > 0 {
                self.cut_off();
            }
        }
    }

    fn stats_raw(&self, json: &[u8]) {
        let is_throttled = |statistics: Statistics| statistics.brokers.values().any(|broker| broker.throttle.max > 0);
        if serde_json::from_slice(json).is_ok_and(is_throttled) {
            self.health.note_throttle();
        }
    }

    fn error(&self, error: KafkaError, reason: &str) {
        tracing::debug!("librdkafka: {}", printable(reason));
        let Some(code) = error.rdkafka_error_code() else { return };
        if code == RDKafkaErrorCode::Authentication {
            self.tokens.note_refusal();
        }
        // What follows is a timing that differs on every try.
        let reason = reason.split(" (after ").next().unwrap_or(reason);
        let mut last = self.last_error.lock().unwrap_or_else(PoisonError::into_inner);
        let knows_of_refusal = matches!(*last, Some((RDKafkaErrorCode::Authentication, _)));
        match code {
            // It is an outage only if they stay away, which the producer finds out.
            RDKafkaErrorCode::AllBrokersDown => return self.cut_off(),
            // This is how brokers answer a producer that may write to no topic at all.
            RDKafkaErrorCode::ClusterAuthorizationFailed => {
                return drop(self.fatal_cause.set(NOT_AUTHORIZED.to_owned()));
            }
            RDKafkaErrorCode::Fatal if !reason.contains("gap-less") => {
                return drop(self.fatal_cause.set(format!("kafka: {reason}")));
            }
            RDKafkaErrorCode::Authentication if !knows_of_refusal => {
                *last = Some((code, reason.to_owned()));
                // This is news, even in the middle of an outage.
                self.is_down.store(false, Ordering::Relaxed);
            }
            RDKafkaErrorCode::BrokerTransportFailure | RDKafkaErrorCode::Resolve | RDKafkaErrorCode::SSL => {
                last.get_or_insert((code, reason.to_owned()));
                return;
            }
            _ => return,
        }
        drop(last);
        self.found_down();
    }
}

impl rdkafka::consumer::ConsumerContext for Callbacks {}

impl ProducerContext for Callbacks {
    type DeliveryOpaque = Box<Pending>;

    fn delivery(&self, result: &DeliveryResult<'_>, pending: Box<Pending>) {
        if result.is_ok() && self.is_down.load(Ordering::Relaxed) {
            self.found_up();
        }
        if is_large(pending.size_bytes) {
            self.large_in_flight.fetch_sub(1, Ordering::Release);
        }
        // Reports and errors come through one queue, so a success from before the cut is already in.
        match result {
            _ if !self.is_cut_off() => pending.report(result, self.fatal_cause.get()),
            Ok(_) => drop(pending),
            Err((_, message)) if self.has_hung_up.load(Ordering::Acquire) => {
                if let Some(accused) = pending.hung_up(message.topic(), message.partition()) {
                    *self.accused.lock().unwrap_or_else(PoisonError::into_inner) = Some(accused);
                    self.alarm.notify_one();
                }
            }
            Err(_) => pending.report(result, self.fatal_cause.get()),
        }
        self.reported.notify_one();
    }
}
