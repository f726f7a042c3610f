//! `init`

use crate::admin::portable_sql::portable;
use crate::admin::{self, setup_script};
use crate::cli::existing::ExistingRows;
use crate::cli::output;
use crate::config::Settings;
use crate::error::{Error, Result, printable};
use crate::fleet::discovery;

const EXAMPLES: &str = "\
Examples:
  outbox-relay init
  outbox-relay init --print > migrations/0042_outbox.sql
  outbox-relay init --print --from-version 14 > migrations/0057_outbox_upgrade.sql
  outbox-relay init --database tenant_7
  outbox-relay init --print --role relay | psql postgres://admin@db/shop";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(in crate::cli) struct Args {
    /// Write the SQL for your own migration tool, and change nothing
    #[arg(long)]
    print: bool,
    /// With --print, also create this Postgres role and grant it what the relay needs [default: the one in postgres.url]
    #[arg(long, requires = "print", value_name = "NAME")]
    #[expect(clippy::option_option, reason = "it is how clap tells a flag without a value from no flag")]
    role: Option<Option<String>>,
    /// With --print, write only what upgrades schema outbox_relay from this version
    ///
    /// This gives a database's version: select max(version) from outbox_relay.migrations
    #[arg(long, requires = "print", value_name = "N")]
    from_version: Option<usize>,
    /// Whether to send the rows that the table already has, or to skip them as delivered [default: the setting outbox.existing]
    #[arg(long)]
    existing: Option<ExistingRows>,
    /// With postgres.databases, exit 0 if at least one database was set up, even if others failed
    #[arg(long, conflicts_with = "print")]
    allow_failures: bool,
}

/// `fleet` is the one that `--database` has picked the settings from.
pub(in crate::cli) async fn execute(args: &Args, settings: &Settings, fleet: Option<&Settings>) -> Result<()> {
    if settings.is_fleet() {
        return set_up_fleet(args, settings).await;
    }
    if args.print {
        let role = args.role.as_ref().map(|name| setup_script::role_sql(settings, name.as_deref())).transpose()?;
        let script = match args.from_version {
            Some(version) => setup_script::upgrade_sql(settings, version)?,
            None => setup_script::setup_sql(settings),
        };
        let script = format!("{script}\n{}", role.unwrap_or_default());
        return output::print_verbatim(portable(&script).trim_end());
    }
    if let Some(fleet) = fleet {
        discovery::admit(fleet, &settings.target()?.database).await?;
    }
    let mut notes = Vec::new();
    let outcome = admin::init::init_with_notes(settings, args.existing.map(Into::into), &mut notes).await;
    if notes.is_empty() && outcome.is_ok() {
        notes.push(format!("slot {} is already set up", settings.slot));
    }
    output::print_notes(&notes, outcome)
}

async fn set_up_fleet(args: &Args, settings: &Settings) -> Result<()> {
    if args.print {
        return Err(Error::settings(
            "the SQL names a database's slot and publication, so it differs for each of postgres.databases",
        )
        .with_hint("Add --database NAME."));
    }
    let mut printed = Ok(());
    let report = |database: &str, notes: &[String], outcome: &Result<()>| {
        let mut lines = notes.to_vec();
        match outcome {
            Err(error) => lines.extend(format!("failed: {error}").lines().map(str::to_owned)),
            Ok(()) if notes.is_empty() => lines.push("already set up".to_owned()),
            Ok(()) => {}
        }
        let lines: Vec<String> = lines.iter().map(|line| format!("{}: {line}", printable(database))).collect();
        printed = printed.clone().and(output::print_notes(&lines, Ok(())));
    };
    let outcome = Box::pin(admin::init::init_each(settings, args.existing.map(Into::into), report)).await?;
    if !args.allow_failures || outcome.failures.len() == outcome.databases {
        discovery::all_or_first_failure(outcome.failures)?;
    }
    printed
}
