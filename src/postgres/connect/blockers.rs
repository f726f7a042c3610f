//! Names whoever a statement waits for.

use std::convert::Infallible;
use std::time::Duration;

use super::Sql;
use crate::error::printable;

const INTERVAL: Duration = Duration::from_secs(1);

/// Does `work` on `sql`. If that takes a while, a second connection tells `report` of each blocker.
pub(crate) fn naming_blockers<T>(
    sql: &Sql,
    report: impl Fn(&str),
    work: impl Future<Output = T>,
) -> impl Future<Output = T> {
    let work = Box::pin(work);
    async move {
        tokio::select! {
            outcome = work => outcome,
            never = watch(sql, report) => match never {},
        }
    }
}

/// A `report` for commands.
pub(crate) fn warn(blocker: &str) {
    tracing::warn!("waiting for {blocker}; end that transaction, or interrupt this command");
}

async fn watch(sql: &Sql, report: impl Fn(&str)) -> Infallible {
    let mut named = None;
    loop {
        tokio::time::sleep(INTERVAL).await;
        // Behind a pooler, nothing tells which backend is ours.
        let observer = if sql.server.is_pooled { None } else { Sql::reconnect(&sql.server).await.ok() };
        let Some(observer) = observer else { continue };
        while let Ok(row) = observer.query_one(include_str!("blockers.sql"), &[&sql.backend_pid]).await {
            let blocker = row.try_get::<_, Option<String>>(0).ok().flatten();
            if let Some(blocker) = blocker.filter(|blocker| named.as_ref() != Some(blocker)) {
                report(&printable(&blocker));
                named = Some(blocker);
            }
            tokio::time::sleep(INTERVAL).await;
        }
    }
}
