//! `drop`

use std::io::{self, IsTerminal, Write};
use std::time::Duration;

use super::output::{self, print};
use crate::config::{Settings, quote};
use crate::error::{Error, Result};
use crate::postgres::slot::{self, Slot};
use crate::postgres::{Sql, dead_letters, migrations, publication, state};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  outbox-relay run --until-caught-up && outbox-relay drop --yes")]
pub(super) struct Args {
    /// Do not ask first
    #[arg(long)]
    yes: bool,
}

pub(super) async fn execute(args: &Args, settings: &Settings) -> Result<()> {
    let (name, sql) = (&settings.slot, Sql::connect(settings.target()?).await?);
    let slot = Slot::read(&sql, name).await?;
    slot.iter().try_for_each(|slot| slot.check_fit(name))?;
    if !args.yes {
        confirm(name, slot.and_then(|slot| slot.lag_bytes).unwrap_or(0)).await?;
    }
    state::lock(&sql, name).await?;
    if slot::wait_until_free(&sql, name, Duration::from_secs(3)).await?.is_some() {
        slot::remove(&sql, name).await?;
        print(format!("dropped slot {name}"))?;
    } else {
        print(format!("there is no slot {name}"))?;
    }
    if migrations::applied(&sql).await? > 0 {
        state::remove(&sql, name).await?;
        let publication = &settings.publication;
        if publication::is_own(&sql, publication).await?
            && !state::others_use_publication(&sql, name, publication).await?
        {
            publication::alter(&sql, &format!("drop publication {};", quote(publication))).await?;
            print(format!("dropped publication {publication}"))?;
        }
        if let letters @ 1.. = dead_letters::count(&sql, name).await? {
            print(format!("kept {letters} dead letters; retry or discard them with `outbox-relay dead-letters`"))?;
        }
    }
    sql.close().await;
    Ok(())
}

async fn confirm(slot: &str, lag_bytes: i64) -> Result<()> {
    let warning = format!(
        "events in the {} of WAL that slot {slot} has not confirmed would not be sent",
        output::size(lag_bytes)
    );
    let refusal = || Error::settings(format!("nothing was dropped: {warning}")).with_hint("Add --yes to go ahead.");
    if !io::stdin().is_terminal() {
        return Err(refusal());
    }
    drop(write!(io::stderr(), "Any {warning}. Drop it? [y/N] "));
    match tokio::task::spawn_blocking(|| io::stdin().lines().next()).await {
        Ok(Some(Ok(answer))) if ["y", "yes"].contains(&answer.trim().to_lowercase().as_str()) => Ok(()),
        _ => Err(refusal()),
    }
}
