//! Tells `status` why a relay that is running does not hold the slot. A holder tells of its troubles when it inspects the slot.

use std::convert::Infallible;
use std::time::Duration;

use crate::clock::within;
use crate::config::Settings;
use crate::postgres::Sql;
use crate::postgres::store::reports;
use crate::telemetry::{Health, Phase};

/// `status` believes a note for 10 s.
const INTERVAL: Duration = Duration::from_secs(4);

pub(crate) async fn keep(settings: &Settings, health: &Health) -> Infallible {
    loop {
        tokio::time::sleep(INTERVAL).await;
        let troubles = health.troubles();
        if troubles.is_empty() || !matches!(health.phase(), Phase::Connecting | Phase::Stopped) {
            continue;
        }
        let tell = async {
            let sql = Sql::connect(settings.target()?).await?;
            reports::tell_troubles(&sql, &settings.slot, None, &troubles).await?;
            sql.close().await;
            Ok(())
        };
        // The log has the trouble already, and most often it is that Postgres cannot be reached.
        drop(within(INTERVAL, "postgres", Box::pin(tell)).await);
    }
}
