//! `settings-schema`

use crate::cli::output;
use crate::config;
use crate::error::Result;

const EXAMPLES: &str = "\
Example:
  outbox-relay settings-schema > outbox-relay.schema.json

An editor with Taplo uses it for a settings file whose first line is:
  #:schema ./outbox-relay.schema.json";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(in crate::cli) struct Args {}

pub(in crate::cli) fn execute(_: &Args) -> Result<()> {
    output::print_json(&config::review::schema()?)
}
