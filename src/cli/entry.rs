//! From the command line to an exit code.

use std::pin::Pin;
use std::process::ExitCode;
use std::time::Duration;

use clap::{CommandFactory, Parser};

use super::args::{self, Args, Command};
use super::commands::{
    check, dead_letters, drop, find, handover, held, import_debezium, init, pause, preview, recover, replay, resume,
    run, skip, status, verify,
};
use super::output;
use super::signals::Signals;
use crate::config::Settings;
use crate::error::{Error, ErrorKind, Response, Result};

/// Runs the command line.
pub fn main() -> ExitCode {
    let Args { config, command } = Args::parse();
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
        Command::Configured(command) => {
            Settings::load(config.as_deref()).and_then(|settings| in_runtime(command, &settings))
        }
    };
    outcome.map_or_else(|error| fail(&error), |()| ExitCode::SUCCESS)
}

fn in_runtime(command: args::Configured, settings: &Settings) -> Result<()> {
    let database = settings.target().ok().filter(|_| !settings.is_fleet()).map(|target| target.database.as_str());
    output::start_logging(&settings.process, database);
    // One thread is enough for the relay's own work, and spares it every hand-over between cores.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let runtime = runtime.map_err(|error| Error::setup(format!("cannot start: {error}")))?;
    let outcome = runtime.block_on(execute(command, settings));
    // A name lookup or a question to a silent broker may still be blocked.
    runtime.shutdown_background();
    outcome
}

async fn execute(command: args::Configured, settings: &Settings) -> Result<()> {
    use args::Configured::*;
    let signals = Signals::listen()?;
    #[cfg(target_env = "gnu")]
    tokio::spawn(super::allocator::keep_trim());
    match command {
        Run(args) => run::execute(&args, settings, signals).await,
        Init(args) => interruptible(signals, Box::pin(init::execute(&args, settings))).await,
        Check(args) => interruptible(signals, Box::pin(check::execute(&args, settings))).await,
        Preview(args) => interruptible(signals, Box::pin(preview::execute(&args, settings))).await,
        Status(args) if args.watch => status::watch(&args, settings, signals).await,
        Status(args) => interruptible(signals, Box::pin(status::execute(&args, settings))).await,
        DeadLetters(command) => interruptible(signals, Box::pin(dead_letters::execute(command, settings))).await,
        Held(command) => interruptible(signals, Box::pin(held::execute(command, settings))).await,
        Recover(args) => interruptible(signals, Box::pin(recover::execute(&args, settings))).await,
        Drop(args) => interruptible(signals, Box::pin(drop::execute(&args, settings))).await,
        Find(args) => interruptible(signals, Box::pin(find::execute(&args, settings))).await,
        Handover(args) => interruptible(signals, Box::pin(handover::execute(&args, settings))).await,
        Pause(args) => interruptible(signals, Box::pin(pause::execute(&args, settings))).await,
        Resume(args) => interruptible(signals, Box::pin(resume::execute(&args, settings))).await,
        Skip(args) => interruptible(signals, Box::pin(skip::execute(&args, settings))).await,
        Replay(args) => interruptible(signals, Box::pin(replay::execute(&args, settings))).await,
        Verify(args) => interruptible(signals, Box::pin(verify::execute(&args, settings))).await,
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
