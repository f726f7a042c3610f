//! An ordinary SQL connection to the primary.
//!
//! Behind a pooler nothing may stay on the session. There each statement runs in a transaction of its own, with the
//! settings made local to it, and no statement is ever prepared under a name.

mod giving_way;
mod opening;

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use futures_util::TryStreamExt;
use tokio_postgres::{Client, Row, RowStream, SimpleQueryStream, Statement};
use tokio_util::task::AbortOnDropHandle;

use super::parameter::Parameter;
use super::pins;
use super::server::Server;
use super::socket::AlreadyNegotiated;
use super::tcp::Window;
use crate::error::{Error, Result};

const CANCEL_TIME: Duration = Duration::from_secs(5);

/// Dropping it closes the socket, and cancels a statement that is still running.
pub(crate) struct Sql {
    client: Client,
    pub(crate) server: Server,
    pub(super) backend_pid: i32,
    /// Behind a pooler, what each transaction starts with.
    local_settings: String,
    /// How long it goes on trying after it has given way. `None` if it does not give way.
    patience: Option<Duration>,
    is_in_transaction: AtomicBool,
    is_running: AtomicBool,
    /// By their text. Postgres keeps their plans.
    prepared: Mutex<HashMap<String, Statement>>,
    connection: Option<AbortOnDropHandle<()>>,
}

type Parameters<'a> = &'a [&'a dyn Parameter];

impl Sql {
    fn begin_statement(&self) -> String {
        format!("begin isolation level read committed read write; {}", self.local_settings)
    }

    /// `statement` is not sent until it is awaited.
    async fn run<T>(&self, statement: impl Future<Output = Result<T, tokio_postgres::Error>>) -> Result<T> {
        let is_wrapped = self.server.is_pooled && !self.is_in_transaction.load(Ordering::Relaxed);
        if is_wrapped {
            self.client.batch_execute(&self.begin_statement()).await?;
        }
        self.is_running.store(true, Ordering::Relaxed);
        let outcome = statement.await;
        self.is_running.store(false, Ordering::Relaxed);
        if is_wrapped {
            // After a failure this rolls back.
            let ended = self.client.batch_execute("commit").await;
            return Ok(outcome.and_then(|value| ended.map(|()| value))?);
        }
        Ok(outcome?)
    }

    /// Returns once the server is ready again, that is, outside a transaction after the commit and its flush.
    pub(crate) async fn query(&self, statement: &str, parameters: Parameters<'_>) -> Result<Vec<Row>> {
        let typed: Vec<_> = parameters.iter().map(|parameter| parameter.typed()).collect();
        let tries = self.tries();
        loop {
            match Box::pin(self.run(self.client.query_typed(statement, &typed))).await {
                Err(error) if tries.again(&error).await => {}
                outcome => return outcome,
            }
        }
    }

    /// The same, for one of the few statements that run every second or two and cost more to plan than to run.
    pub(crate) async fn query_prepared(&self, statement: &str, parameters: Parameters<'_>) -> Result<Vec<Row>> {
        if self.server.is_pooled || self.patience.is_some() {
            return self.query(statement, parameters).await;
        }
        let (values, types): (Vec<_>, Vec<_>) = parameters.iter().map(|parameter| parameter.typed()).unzip();
        let known = || self.prepared.lock().unwrap_or_else(PoisonError::into_inner);
        let earlier = known().get(statement).cloned();
        let prepared = match earlier {
            Some(prepared) => prepared,
            None => {
                let prepared = Box::pin(self.run(self.client.prepare_typed(statement, &types))).await?;
                known().insert(statement.to_owned(), prepared.clone());
                prepared
            }
        };
        Box::pin(self.run(self.client.query(&prepared, &values))).await
    }

    pub(crate) async fn query_opt(&self, statement: &str, parameters: Parameters<'_>) -> Result<Option<Row>> {
        Ok(self.query(statement, parameters).await?.pop())
    }

    pub(crate) async fn query_one(&self, statement: &str, parameters: Parameters<'_>) -> Result<Row> {
        self.query_opt(statement, parameters).await?.ok_or_else(|| Error::unavailable("a statement gave no row"))
    }

    /// Returns how many rows it changed.
    pub(crate) async fn execute(&self, statement: &str, parameters: Parameters<'_>) -> Result<u64> {
        self.for_each(statement, parameters, |_| Ok(())).await
    }

    /// Visits rows as they come, however many there are, and returns their number.
    pub(crate) async fn for_each(
        &self,
        statement: &str,
        parameters: Parameters<'_>,
        mut visit: impl FnMut(Row) -> Result<(), tokio_postgres::Error>,
    ) -> Result<u64> {
        let tries = self.tries();
        loop {
            let typed: Vec<_> = parameters.iter().map(|parameter| parameter.typed()).collect();
            let mut has_visited = false;
            let noting = |row| {
                has_visited = true;
                visit(row)
            };
            let visits = async { visit_all(self.client.query_typed_raw(statement, typed).await?, noting).await };
            match Box::pin(self.run(visits)).await {
                Err(error) if !has_visited && tries.again(&error).await => {}
                outcome => return outcome,
            }
        }
    }

    /// The same, as the connection's last statement. A client keeps a copy of the largest parameters that it has sent, so it
    /// is dropped as soon as the answer begins.
    pub(crate) async fn for_each_and_close(
        mut self,
        statement: &str,
        parameters: Parameters<'_>,
        visit: impl FnMut(Row) -> Result<(), tokio_postgres::Error>,
    ) -> Result<u64> {
        if self.server.is_pooled {
            let outcome = self.for_each(statement, parameters, visit).await;
            self.close().await;
            return outcome;
        }
        let typed: Vec<_> = parameters.iter().map(|parameter| parameter.typed()).collect();
        let rows = self.run(self.client.query_typed_raw(statement, typed)).await;
        let connection = self.connection.take();
        drop(self);
        let outcome = async { Ok(visit_all(rows?, visit).await?) }.await;
        until_closed(connection).await;
        outcome
    }

    pub(crate) async fn batch_execute(&self, statements: &str) -> Result<()> {
        let tries = self.tries();
        loop {
            match Box::pin(self.run(self.client.batch_execute(statements))).await {
                Err(error) if tries.again(&error).await => {}
                outcome => return outcome,
            }
        }
    }

    /// Sends a statement whose rows come as text, as in the replication stream. Its transaction ends as soon as the
    /// server has sent them.
    pub(crate) async fn text_rows(&self, statement: &str) -> Result<SimpleQueryStream> {
        if self.server.is_pooled {
            Ok(self.client.simple_query_raw(&format!("{} {statement}; commit", self.begin_statement())).await?)
        } else {
            Ok(self.client.simple_query_raw(statement).await?)
        }
    }

    /// Begins a transaction with these settings. If it fails, the caller must roll it back or drop the connection.
    pub(crate) async fn begin(&self, settings: &[&str]) -> Result<()> {
        self.is_in_transaction.store(true, Ordering::Relaxed);
        self.batch_execute(&(self.begin_statement() + &pins::set("local", settings.iter().copied()))).await
    }

    pub(crate) async fn commit(&self) -> Result<()> {
        self.end("commit").await
    }

    pub(crate) async fn rollback(&self) -> Result<()> {
        self.end("rollback").await
    }

    async fn end(&self, statement: &str) -> Result<()> {
        let outcome = self.batch_execute(statement).await;
        self.is_in_transaction.store(false, Ordering::Relaxed);
        outcome
    }

    /// Does reading that is not worth a long wait. It gives way to a migration's lock, and prefers any index to a scan.
    pub(crate) async fn briefly<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        self.begin(&[&self.short_lock_wait(), "statement_timeout = '5s'", "enable_seqscan = off"]).await?;
        let outcome = work.await;
        self.rollback().await?;
        outcome
    }

    /// Changes settings for all later statements.
    pub(crate) async fn with_settings<'a>(mut self, settings: impl IntoIterator<Item = &'a str>) -> Result<Self> {
        if self.server.is_pooled {
            self.local_settings += &pins::set("local", settings);
        } else {
            let statements = pins::set("session", settings);
            self.batch_execute(&statements).await?;
        }
        Ok(self)
    }

    /// Readies the connection for writing to the application's tables, whose triggers may rely on the usual search path.
    /// It gives way to the application, and a frozen relay's own locks are released.
    pub(crate) async fn for_application_tables(self) -> Result<Self> {
        let settings = ["search_path to default", "idle_in_transaction_session_timeout = '20s'"];
        self.with_settings(settings).await?.giving_way(Duration::from_secs(5)).await
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.client.is_closed()
    }

    /// Says goodbye, so that the server logs no broken connection.
    pub(crate) async fn close(mut self) {
        let connection = self.connection.take();
        drop(self);
        until_closed(connection).await;
    }

    pub(crate) fn role(&self) -> String {
        crate::config::quote(&self.server.route.target.user)
    }
}

async fn visit_all(
    rows: RowStream,
    mut visit: impl FnMut(Row) -> Result<(), tokio_postgres::Error>,
) -> Result<u64, tokio_postgres::Error> {
    let mut rows = std::pin::pin!(rows);
    while let Some(row) = rows.try_next().await? {
        visit(row)?;
    }
    Ok(rows.rows_affected().unwrap_or(0))
}

async fn until_closed(connection: Option<AbortOnDropHandle<()>>) {
    if let Some(connection) = connection {
        drop(tokio::time::timeout(Duration::from_millis(200), connection).await);
    }
}

impl Drop for Sql {
    /// A backend that waits for a lock does not notice that its client has gone.
    fn drop(&mut self) {
        let Ok(runtime) = tokio::runtime::Handle::try_current() else { return };
        if !*self.is_running.get_mut() || self.client.is_closed() {
            return;
        }
        let token = self.client.cancel_token();
        let route = self.server.route.clone();
        // A pooler passes a cancellation on only while its client is connected.
        let connection = self.connection.take();
        runtime.spawn(tokio::time::timeout(CANCEL_TIME, async move {
            if let Ok(socket) = route.open(Window::Growing).await {
                drop(token.cancel_query_raw(socket, AlreadyNegotiated).await);
            }
            tokio::time::sleep(Duration::from_millis(100)).await;
            drop(connection);
        }));
    }
}
