//! From the command line to an exit code.

use std::path::Path;
use std::pin::Pin;
use std::process::ExitCode;
use std::time::Duration;

use clap::{CommandFactory, Parser};

use super::args::{self, Args, Command};
use super::commands::{
    check, dead_letters, drop, find, fleet_status, handover, held, import_debezium, init, pause, preview, recover,
    replay, resume, run, settings_schema, skip, status, verify,
};
use super::output;
use super::signals::Signals;
use crate::config::Settings;
use crate::error::{Error, ErrorKind, Response, Result};

/// Runs the command line.
pub fn main() -> ExitCode {
    let Args { config, database, command } = Args::parse();
    let outcome = match command {
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Args::command(), "outbox-relay", &mut script);
            output::print(String::from_utf8_lossy(&script).trim_end())
        }
        Command::Manual { folder } => std::fs::create_dir_all(&folder)
            .and_then(|()| clap_mangen::generate_to(Args::command(), &folder))
            .map_err(|error| Error::setup(format!("cannot write the manual to {folder:?}: {error}"))),
        Command::ImportDebezium(args) => import_debezium::execute(&args),
        Command::SettingsSchema(args) => settings_schema::execute(&args),
        Command::Configured(args::Configured::Check(args)) if args.offline => {
            check::execute_offline(&args, config.as_deref())
        }
        Command::Configured(command) => match (choose(&command, config.as_deref(), database.as_deref()), &command) {
            (Err(error), args::Configured::Check(args)) => Err(check::refuse(args, error)),
            (chosen, _) => chosen.and_then(|chosen| in_runtime(command, &chosen)),
        },
    };
    outcome.map_or_else(|error| fail(&error), |()| ExitCode::SUCCESS)
}

/// The settings that a command works with.
struct Chosen {
    settings: Settings,
    /// The fleet that `--database` has picked them from.
    fleet: Option<Settings>,
}

fn choose(command: &args::Configured, file: Option<&Path>, database: Option<&str>) -> Result<Chosen> {
    use args::Configured::{Check, Init, Run, Status};
    let all = Settings::load(file)?;
    match (database, command) {
        // It stays a fleet, so that it heeds `drop`.
        (Some(name), Run(_)) => Ok(Chosen { settings: all.narrowed_to(name)?, fleet: None }),
        (Some(name), _) => {
            Ok(Chosen { settings: all.for_database(name)?, fleet: Some(all).filter(Settings::is_fleet) })
        }
        (None, _) if !all.is_fleet() => Ok(Chosen { settings: all, fleet: None }),
        (None, Run(_) | Init(_) | Status(_) | Check(_)) => Ok(Chosen { settings: all, fleet: None }),
        (None, _) => {
            Err(Error::settings("postgres.databases is set, and this command works on one database at a time")
                .with_hint("Add --database NAME. `outbox-relay status` lists the databases."))
        }
    }
}

fn in_runtime(command: args::Configured, chosen: &Chosen) -> Result<()> {
    let settings = &chosen.settings;
    if settings.is_fleet() {
        super::open_files::raise_limit();
    }
    let database = settings.target().ok().filter(|_| !settings.is_fleet()).map(|target| target.database.as_str());
    output::start_logging(&settings.process, database);
    // One thread is enough for the relay's own work, and spares it every hand-over between cores.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let runtime = runtime.map_err(|error| Error::setup(format!("cannot start: {error}")))?;
    let outcome = runtime.block_on(execute(command, chosen));
    #[cfg(feature = "traces")]
    crate::traces::flush();
    // A name lookup or a question to a silent broker may still be blocked.
    runtime.shutdown_background();
    outcome
}

async fn execute(command: args::Configured, Chosen { settings, fleet }: &Chosen) -> Result<()> {
    use args::Configured::*;
    let signals = Signals::listen()?;
    #[cfg(target_env = "gnu")]
    tokio::spawn(super::allocator::keep_trim());
    match command {
        Run(args) => run::execute(&args, settings, signals).await,
        Init(args) => interruptible(signals, Box::pin(init::execute(&args, settings, fleet.as_ref()))).await,
        Check(args) => interruptible(signals, Box::pin(check::execute(&args, settings))).await,
        Preview(args) => interruptible(signals, Box::pin(preview::execute(&args, settings))).await,
        Status(args) if settings.is_fleet() && args.watch => fleet_status::watch(&args, settings, signals).await,
        Status(args) if settings.is_fleet() => {
            interruptible(signals, Box::pin(fleet_status::execute(&args, settings))).await
        }
        Status(args) if args.watch => status::watch(&args, settings, signals).await,
        Status(args) => interruptible(signals, Box::pin(status::execute(&args, settings))).await,
        DeadLetters(command) => interruptible(signals, Box::pin(dead_letters::execute(command, settings))).await,
        Held(command) => interruptible(signals, Box::pin(held::execute(command, settings))).await,
        Recover(args) => interruptible(signals, Box::pin(recover::execute(&args, settings))).await,
        Drop(args) => interruptible(signals, Box::pin(drop::execute(&args, settings, fleet.is_some()))).await,
        Find(args) => interruptible(signals, Box::pin(find::execute(&args, settings, fleet.is_some()))).await,
        Handover(args) => interruptible(signals, Box::pin(handover::execute(&args, settings))).await,
        Pause(args) => interruptible(signals, Box::pin(pause::execute(&args, settings))).await,
        Resume(args) => interruptible(signals, Box::pin(resume::execute(&args, settings))).await,
        Skip(args) => interruptible(signals, Box::pin(skip::execute(&args, settings))).await,
        Replay(args) => interruptible(signals, Box::pin(replay::execute(&args, settings))).await,
        Verify(args) => interruptible(signals, Box::pin(verify::execute(&args, settings, fleet.as_ref()))).await,
    }
}

async fn interruptible(mut signals: Signals, work: Pin<Box<impl Future<Output = Result<()>>>>) -> Result<()> {
    tokio::select! {
        outcome = work => return outcome,
        () = signals.next() => {}
    }
    // The connections are closed now. Give the server a moment to notice and undo a half-made slot.
    tokio::time::sleep(Duration::from_millis(400)).await;
    Err(Error::unavailable("interrupted before it was done"))
}

fn fail(error: &Error) -> ExitCode {
    output::print_error(error);
    ExitCode::from(match error.kind() {
        _ if error.response(false) == Response::AskOperator => 3,
        ErrorKind::Settings | ErrorKind::NotInitialized => 2,
        _ => 1,
    })
}
