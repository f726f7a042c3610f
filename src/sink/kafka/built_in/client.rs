//! Carries out the producer's decisions: a task for each link, and one that keeps the time.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::{Duration, Instant};

use rdkafka::error::RDKafkaErrorCode as Code;
use tokio::runtime::Handle;
use tokio::sync::{Notify, mpsc};
use tokio_util::task::AbortOnDropHandle;

use super::connection::{Fault, within};
use super::dialler::{Dialler, OPENING_TIME};
use super::messages::{Composer, Message};
use super::outcomes::{Token, answer_receipts, code};
use super::pool::Pool;
use crate::clock::{sleep_until, time_limit};
use crate::config::BuiltInOptions;
use crate::delivery::producer::{Answer, Failure, LinkId, PartitionId, Producer, Queued, Request};
use crate::error::{Error, Result, printable};
use crate::sink::kafka::client::callbacks::outage;
use crate::sink::kafka::client::cluster::Cluster;
use crate::sink::kafka::client::reports::{Routed, too_large};
use crate::telemetry::Concern;

const UPKEEP_INTERVAL: Duration = Duration::from_secs(1);

/// Dropping it closes its connections at once, and postpones its records.
pub(in crate::sink) struct BuiltIn {
    shared: Arc<Shared>,
    _timer: AbortOnDropHandle<()>,
}

struct Shared {
    state: Mutex<State>,
    cluster: Arc<Cluster>,
    composer: Composer,
    dialler: Arc<Dialler>,
    /// Set in a fleet. It is that of the credentials which the dialler has.
    pool_group: Option<(u64, Handle)>,
    /// Rung for the owner, after each answer and each loss of a link.
    changed: Notify,
    /// Rung for the timer, when it is to wake sooner.
    alarm: Arc<Notify>,
}

struct State {
    producer: Producer<Token>,
    links: HashMap<LinkId, (mpsc::UnboundedSender<Message>, AbortOnDropHandle<()>)>,
    wakes_at: Instant,
    /// When a link was last known to work.
    connected_at: Instant,
    /// Why a link failed, if none has worked since. A refused login comes before any other reason.
    fault: Option<(bool, String)>,
    is_down: bool,
}

impl BuiltIn {
    pub(in crate::sink) fn new(
        cluster: &Arc<Cluster>,
        options: &BuiltInOptions,
        transactional_id: Option<&str>,
    ) -> Result<Self> {
        let dialler = Dialler::new(options, cluster.password_from_file(), cluster.tokens.clone())
            .map_err(|problem| Error::settings(printable(&format!("kafka.properties: {problem}"))))?;
        let now = Instant::now();
        let producer = Producer::new(&options.addresses, transactional_id.is_some(), now);
        let state =
            State { producer, links: HashMap::new(), wakes_at: now, connected_at: now, fault: None, is_down: false };
        let composer = Composer {
            transactional_id: transactional_id.map(|id| id.to_owned().into()),
            transaction_time: cluster.transaction_time,
            replication_time: options.replication_time,
            compression: options.compression,
            may_create_topics: options.allows_auto_creation && !cluster.settings.create_topics,
        };
        let shared = Arc::new(Shared {
            state: Mutex::new(state),
            cluster: cluster.clone(),
            composer,
            dialler: Arc::new(dialler),
            pool_group: cluster.pool_group(),
            changed: Notify::new(),
            alarm: Arc::default(),
        });
        let timer = tokio::spawn(keep_time(Arc::downgrade(&shared), shared.alarm.clone()));
        Ok(Self { shared, _timer: AbortOnDropHandle::new(timer) })
    }

    pub(in crate::sink) fn is_spent(&self) -> bool {
        let state = self.shared.lock();
        state.producer.spent().is_some() && state.producer.is_idle()
    }

    pub(in crate::sink) async fn ask_about(&self, topic: &str) -> Option<Result<usize, Code>> {
        self.shared.change(|state, _| state.producer.ask_about(topic));
        Some(self.until(time_limit::KAFKA_METADATA, Producer::take_answer).await?.map_err(code))
    }

    pub(in crate::sink) fn topic_number(&self, topic: &str) -> Option<usize> {
        self.shared.lock().producer.topic_number(topic)
    }

    pub(in crate::sink) fn send_all(&self, records: impl Iterator<Item = Routed>) {
        let most_bytes = self.shared.cluster.settings.most_record_bytes;
        self.shared.change(|state, now| {
            // Failures are answered under the same lock, so no record slips in behind one.
            for Routed { record, receipt, topic, index, timestamp_ms } in records.filter(|next| !next.receipt.is_void())
            {
                if record.size() > most_bytes {
                    receipt.refuse(too_large(record.size()));
                } else {
                    let token = Token { receipt, timestamp_ms };
                    state.producer.push(PartitionId { topic, index }, Queued { record, token }, now);
                }
            }
        });
    }

    pub(in crate::sink) async fn fence(&self, limit: Duration) -> Result<(), Code> {
        self.until_done(limit, Producer::has_identity).await
    }

    pub(in crate::sink) async fn end_transaction(&self, commits: bool, limit: Duration) -> Result<(), Code> {
        self.shared.change(|state, _| state.producer.end_transaction(commits));
        self.until_done(limit, |producer| !producer.is_ending()).await
    }

    async fn until_done(&self, limit: Duration, is_done: fn(&Producer<Token>) -> bool) -> Result<(), Code> {
        let outcome = |producer: &mut Producer<Token>| match producer.spent() {
            _ if is_done(producer) => Some(Ok(())),
            Some(Failure::Producer(error)) => Some(Err(code(error))),
            Some(_) => Some(Err(Code::BrokerTransportFailure)),
            None => None,
        };
        self.until(limit, outcome).await.unwrap_or(Err(Code::OperationTimedOut))
    }

    async fn until<T>(&self, limit: Duration, find: impl Fn(&mut Producer<Token>) -> Option<T>) -> Option<T> {
        let wait = async {
            loop {
                let changed = self.shared.changed.notified();
                if let Some(found) = find(&mut self.shared.lock().producer) {
                    return found;
                }
                changed.await;
            }
        };
        tokio::time::timeout(limit, wait).await.ok()
    }
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Tells the producer something, and does all that follows from it.
    fn change(self: &Arc<Self>, tell: impl FnOnce(&mut State, Instant)) {
        let state = &mut *self.lock();
        let now = Instant::now();
        tell(state, now);
        for report in state.producer.take_reports() {
            answer_receipts(report, &self.cluster);
        }
        while let Some((link, request)) = state.producer.poll_request(self.cluster.batch_size.sizes(), now) {
            if let Request::Connect(address) = &request {
                let (sender, messages) = mpsc::unbounded_channel();
                let task = serve_link(Arc::downgrade(self), self.dialler.clone(), link, address.clone(), messages);
                state.links.insert(link, (sender, AbortOnDropHandle::new(tokio::spawn(task))));
            }
            if let Some(((sender, _), message)) =
                state.links.get(&link).zip(self.composer.compose(request, &state.producer))
            {
                // If the link has just failed, its task is about to say so.
                drop(sender.send(message));
            }
        }
        if let Some(time) = state.producer.wake_at(now).filter(|&time| time < state.wakes_at) {
            state.wakes_at = time;
            self.alarm.notify_one();
        }
    }

    fn answered(self: &Arc<Self>, link: LinkId, answer: Answer, throttle: Duration) {
        if !throttle.is_zero() {
            self.cluster.health.note_throttle();
        }
        self.change(|state, now| {
            if let Answer::Metadata(metadata) = &answer {
                state.fault = None;
                state.is_down = false;
                self.cluster.health.clear(Concern::Brokers);
                if let Some(id) = &metadata.cluster_id {
                    self.cluster.id.heard(id.clone());
                }
            }
            state.producer.answered(link, answer, throttle, now);
        });
        self.changed.notify_waiters();
    }

    fn lost(self: &Arc<Self>, link: LinkId, address: &str, fault: &Fault) {
        let reason = printable(&format!("{address}: {fault}"));
        tracing::debug!("kafka broker {reason}");
        let is_login = matches!(fault, Fault::Login(_));
        if is_login {
            self.cluster.tokens.note_refusal();
        }
        self.change(|state, now| {
            if state.producer.is_connected() {
                state.connected_at = now;
            } else if state.fault.as_ref().is_none_or(|(was_login, _)| is_login && !was_login) {
                state.fault = Some((is_login, reason));
                // A refused login is news, even in the middle of an outage.
                state.is_down &= !is_login;
            }
            state.producer.lost(link, matches!(fault, Fault::HungUp(_)), now);
            self.tell_of_outage(state, now);
        });
        self.changed.notify_waiters();
    }

    /// The loss of the brokers is an outage only if they stay away, or refuse the login.
    fn tell_of_outage(&self, state: &mut State, now: Instant) {
        let is_refused = matches!(state.fault, Some((true, _)));
        let is_out =
            !state.producer.is_connected() && (is_refused || now >= state.connected_at + time_limit::KAFKA_METADATA);
        if is_out && !std::mem::replace(&mut state.is_down, true) {
            let reason = state.fault.as_ref().map(|(_, reason)| reason.as_str());
            self.cluster.health.trouble(Concern::Brokers, &outage(is_refused, reason));
        }
    }
}

async fn keep_time(shared: Weak<Shared>, alarm: Arc<Notify>) {
    while let Some(shared) = shared.upgrade() {
        shared.cluster.batch_size.recover_if_due();
        shared.change(|state, now| {
            state.wakes_at = state.producer.wake_at(now).unwrap_or(now + UPKEEP_INTERVAL).min(now + UPKEEP_INTERVAL);
            shared.tell_of_outage(state, now);
        });
        let wakes_at = shared.lock().wakes_at;
        drop(shared);
        drop(tokio::time::timeout_at(wakes_at.into(), alarm.notified()).await);
    }
}

async fn serve_link(
    shared: Weak<Shared>,
    dialler: Arc<Dialler>,
    link: LinkId,
    address: String,
    mut messages: mpsc::UnboundedReceiver<Message>,
) {
    let answered = |answer, throttle| {
        if let Some(shared) = shared.upgrade() {
            shared.answered(link, answer, throttle);
        }
    };
    let serve = async {
        if let Some((group, home)) = shared.upgrade().and_then(|shared| shared.pool_group.clone()) {
            let pool = Pool::join(group, &home, &address, &dialler).await?;
            return exchange_through(&pool, &dialler, &mut messages, answered).await;
        }
        let (mut connection, mut log_in_at) = dialler.open(&address).await?;
        answered(Answer::Connected, Duration::ZERO);
        loop {
            tokio::select! {
                biased;
                fault = connection.closed() => return Err(fault),
                () = sleep_until(log_in_at) => log_in_at = within(OPENING_TIME, dialler.log_in(&mut connection)).await?,
                message = messages.recv() => {
                    let Some(message) = message else { return Ok(()) };
                    let (answer, throttle) = within(message.answer_time(), message.exchange(&mut connection)).await?;
                    answered(answer, throttle);
                }
            }
        }
    };
    if let (Err(fault), Some(shared)) = (serve.await, shared.upgrade()) {
        shared.lost(link, &address, &fault);
    }
}

async fn exchange_through(
    pool: &Pool,
    dialler: &Arc<Dialler>,
    messages: &mut mpsc::UnboundedReceiver<Message>,
    answered: impl Fn(Answer, Duration),
) -> Result<(), Fault> {
    answered(Answer::Connected, Duration::ZERO);
    loop {
        let message = tokio::select! {
            biased;
            fault = pool.broken() => return Err(fault),
            message = messages.recv() => message,
        };
        let Some(message) = message else { return Ok(()) };
        let mut borrowed = within(OPENING_TIME, pool.borrow(dialler)).await?;
        let (answer, throttle) = within(message.answer_time(), message.exchange(&mut borrowed.connection)).await?;
        pool.give_back(borrowed);
        answered(answer, throttle);
    }
}
