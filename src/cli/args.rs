//! The command line.

use std::path::PathBuf;

use clap::{Parser, Subcommand};

use super::commands::{
    check, dead_letters, drop, find, handover, held, import_debezium, init, pause, preview, recover, replay, resume,
    run, settings_schema, skip, status, verify,
};

const EXAMPLES: &str = "\
Examples:
  export DATABASE_URL=postgres://relay@db/shop KAFKA_BROKERS=kafka:9092
  outbox-relay init                      set the database up, once
  outbox-relay run                       relay until stopped
  outbox-relay check                     find out what is wrong, and the fix
  outbox-relay verify --since 1d         find out whether an event was lost
  outbox-relay dead-letters retry --all  send parked events again

Exit codes: 0 done, 1 failed, 2 wrong usage or settings, 3 the relay has stopped to avoid losing an event,
and a person must decide how to go on.";

/// Relays a Postgres transactional outbox to Kafka.
#[derive(Parser)]
#[command(name = "outbox-relay", version, after_help = EXAMPLES)]
pub(super) struct Args {
    /// The settings file [default: $OUTBOX_RELAY_CONFIG, or ./outbox-relay.toml if there is one]
    #[arg(long, global = true, value_name = "FILE")]
    pub(super) config: Option<PathBuf>,
    /// If the setting postgres.databases matches several databases, the one to work on
    ///
    /// Without this flag, run, init, status and check cover all of them, and the other commands refuse.
    #[arg(long, global = true, value_name = "NAME")]
    pub(super) database: Option<String>,
    #[command(subcommand)]
    pub(super) command: Command,
}

#[derive(Subcommand)]
pub(super) enum Command {
    #[command(flatten)]
    Configured(Configured),
    /// Print the settings that match a Debezium outbox connector
    ImportDebezium(import_debezium::Args),
    /// Print a JSON Schema of the settings file, for editors and CI
    SettingsSchema(settings_schema::Args),
    /// Print shell completions
    #[command(after_help = "Example:\n  outbox-relay completions bash > /etc/bash_completion.d/outbox-relay")]
    Completions { shell: clap_complete::Shell },
    /// Write a man page for each command
    #[command(after_help = "Example:\n  outbox-relay manual /usr/local/share/man/man1")]
    Manual {
        /// The folder for the pages, which is created if it is missing.
        folder: PathBuf,
    },
}

/// The commands that load the settings.
#[derive(Subcommand)]
pub(super) enum Configured {
    /// Set a database up: create schema outbox_relay, the default outbox table, the publication and the replication slot
    Init(init::Args),
    /// Relay events until stopped, or stand by if another process holds the slot
    Run(run::Args),
    /// Check the set-up, and give the fix for each failure
    Check(check::Args),
    /// Show the records that a table's newest rows would give, and propose [[table]] settings for a table that has none
    Preview(preview::Args),
    /// Show whether a relay is running, how far behind it is, and what it waits for. Needs only Postgres
    Status(status::Args),
    /// List, show, retry or discard the events that could not be sent and were parked in Postgres
    #[command(subcommand)]
    DeadLetters(dead_letters::Command),
    /// List, redirect or park the events that wait for a topic that cannot be written
    #[command(subcommand)]
    Held(held::Command),
    /// Recover after the slot has missed events (a gap): repair the publication and the slot, and have the next run resend them
    Recover(recover::Args),
    /// Stop relaying a database for good: remove the slot, its state, and a publication that init made
    Drop(drop::Args),
    /// Tell where one event is: its row, its state, and each copy in Kafka
    Find(find::Args),
    /// Move the relay to another Postgres server that logical replication keeps in step
    Handover(handover::Args),
    /// Stop sending one topic's events, or all events, and keep them in order
    Pause(pause::Args),
    /// End a pause, and send the events that waited
    Resume(resume::Args),
    /// Park one held or waiting event, so that the events behind it can be sent
    Skip(skip::Args),
    /// Send events again, from the rows that are still in the outbox table
    Replay(replay::Args),
    /// Compare the rows in the tables with the records that Kafka holds
    Verify(verify::Args),
}
