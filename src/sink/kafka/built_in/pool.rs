//! Connections to a broker that the producers of a fleet share.
//!
//! A broker serves a connection's requests one at a time, so a request that waits would delay all behind it. A producer
//! therefore has a connection to itself from a request to its response, and the pool grows when none is free. Producer ids
//! and sequence numbers are in the requests, and stay each producer's own.
//!
//! A producer must learn when its broker has been replaced, since a rebuilt cluster may have given its id to another. With
//! a connection of its own it sees that one break. Here a *witness* connection does that job. A new connection joins the pool
//! only if the witness still answers afterwards, and when the witness breaks, every producer's link to the broker is lost.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use tokio::runtime::Handle;
use tokio::sync::{Notify, mpsc, oneshot, watch};
use tokio_util::task::AbortOnDropHandle;

use super::connection::{Connection, Fault, within};
use super::dialler::{Dialler, OPENING_TIME};
use crate::clock::{sleep_until, time_limit};

/// A connection that has not been needed for this long is closed. The witness is asked as often, so it is never idle for long.
const IDLE_TIME: Duration = Duration::from_secs(15);

pub(super) struct Pool {
    address: String,
    /// It watches the sockets. A database's own runtime may end while others still use them.
    home: Handle,
    /// The last was used last.
    spares: Arc<Mutex<Vec<Borrowed>>>,
    returned: Notify,
    /// One connection is opened at a time, so that a burst of short requests mostly makes do with those that come back.
    opening: tokio::sync::Mutex<()>,
    questions: mpsc::UnboundedSender<oneshot::Sender<()>>,
    witness: watch::Receiver<Witness>,
    _task: AbortOnDropHandle<()>,
}

#[derive(Clone, PartialEq, Eq)]
enum Witness {
    Opening,
    Open,
    Broken { is_login: bool, reason: String },
}

/// Dropping it closes the connection, as must happen to one whose response has not been read.
pub(super) struct Borrowed {
    pub(super) connection: Connection,
    log_in_at: Option<Instant>,
    used_at: Instant,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Pool {
    /// Producers with the same `group` have the same settings and credentials. A pool ends with its last user.
    pub(super) async fn join(
        group: u64,
        home: &Handle,
        address: &str,
        dialler: &Arc<Dialler>,
    ) -> Result<Arc<Self>, Fault> {
        static POOLS: Mutex<BTreeMap<(u64, String), Weak<Pool>>> = Mutex::new(BTreeMap::new());
        let pool = {
            let mut pools = lock(&POOLS);
            pools.retain(|_, pool| pool.strong_count() > 0);
            let entry = pools.entry((group, address.to_owned())).or_default();
            let sound = entry.upgrade().filter(|pool| !matches!(*pool.witness.borrow(), Witness::Broken { .. }));
            let pool = sound.unwrap_or_else(|| Arc::new(Self::start(home, address, dialler)));
            *entry = Arc::downgrade(&pool);
            pool
        };
        let is_open = pool
            .witness
            .clone()
            .wait_for(|witness| *witness != Witness::Opening)
            .await
            .is_ok_and(|witness| *witness == Witness::Open);
        if is_open { Ok(pool) } else { Err(pool.broken().await) }
    }

    fn start(home: &Handle, address: &str, dialler: &Arc<Dialler>) -> Self {
        let (questions, asked) = mpsc::unbounded_channel();
        let (state, witness) = watch::channel(Witness::Opening);
        let spares = Arc::<Mutex<Vec<Borrowed>>>::default();
        let address = address.to_owned();
        let task = home.spawn({
            let (address, dialler, spares) = (address.clone(), dialler.clone(), spares.clone());
            async move {
                let Err(fault) = bear_witness(&address, &dialler, &state, asked, &spares).await;
                state.send_replace(Witness::Broken {
                    is_login: matches!(fault, Fault::Login(_)),
                    reason: fault.to_string(),
                });
            }
        });
        let (home, returned, opening) = (home.clone(), Notify::new(), tokio::sync::Mutex::default());
        Self { address, home, spares, returned, opening, questions, witness, _task: AbortOnDropHandle::new(task) }
    }

    /// Waits until the witness breaks. Safe to cancel.
    pub(super) async fn broken(&self) -> Fault {
        let mut witness = self.witness.clone();
        match witness.wait_for(|witness| matches!(witness, Witness::Broken { .. })).await.as_deref() {
            Ok(Witness::Broken { is_login: true, reason }) => Fault::Login(reason.clone()),
            Ok(Witness::Broken { reason, .. }) => Fault::Other(reason.clone()),
            _ => Fault::Other("the relay is stopping".to_owned()),
        }
    }

    /// A new connection gets the borrower's credentials, which may be newer than those of the witness.
    pub(super) async fn borrow(&self, dialler: &Arc<Dialler>) -> Result<Borrowed, Fault> {
        loop {
            let returned = self.returned.notified();
            if let Some(spare) = self.spare() {
                return Ok(spare);
            }
            tokio::select! {
                biased;
                fault = self.broken() => return Err(fault),
                () = returned => {}
                _turn = self.opening.lock() => return match self.spare() {
                    Some(spare) => Ok(spare),
                    None => self.open(dialler).await,
                },
            }
        }
    }

    pub(super) fn give_back(&self, borrowed: Borrowed) {
        lock(&self.spares).push(Borrowed { used_at: Instant::now(), ..borrowed });
        self.returned.notify_one();
    }

    fn spare(&self) -> Option<Borrowed> {
        loop {
            let mut spare = lock(&self.spares).pop()?;
            if spare.log_in_at.is_none_or(|time| Instant::now() < time)
                && spare.connection.closed().now_or_never().is_none()
            {
                return Some(spare);
            }
        }
    }

    async fn open(&self, dialler: &Arc<Dialler>) -> Result<Borrowed, Fault> {
        let (address, dialler) = (self.address.clone(), dialler.clone());
        let opening = AbortOnDropHandle::new(self.home.spawn(async move { dialler.open(&address).await }));
        let (connection, log_in_at) = opening.await.map_err(|error| Fault::Other(error.to_string()))??;
        let (question, answer) = oneshot::channel();
        drop(self.questions.send(question));
        match answer.await {
            Ok(()) => Ok(Borrowed { connection, log_in_at, used_at: Instant::now() }),
            Err(_) => Err(self.broken().await),
        }
    }
}

async fn bear_witness(
    address: &str,
    dialler: &Dialler,
    state: &watch::Sender<Witness>,
    mut questions: mpsc::UnboundedReceiver<oneshot::Sender<()>>,
    spares: &Mutex<Vec<Borrowed>>,
) -> Result<std::convert::Infallible, Fault> {
    let (mut connection, mut log_in_at) = dialler.open(address).await?;
    state.send_replace(Witness::Open);
    let mut upkeep = tokio::time::interval_at((Instant::now() + IDLE_TIME).into(), IDLE_TIME);
    loop {
        tokio::select! {
            biased;
            fault = connection.closed() => return Err(fault),
            () = sleep_until(log_in_at) => log_in_at = within(OPENING_TIME, dialler.log_in(&mut connection)).await?,
            Some(question) = questions.recv() => {
                within(time_limit::KAFKA_REQUEST, connection.ask_versions()).await?;
                question.send(()).unwrap_or_default();
            }
            _ = upkeep.tick() => {
                lock(spares).retain(|spare| spare.used_at.elapsed() < IDLE_TIME);
                within(time_limit::KAFKA_REQUEST, connection.ask_versions()).await?;
            }
        }
    }
}
