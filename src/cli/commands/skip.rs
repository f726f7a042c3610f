//! `skip`

use crate::config::Settings;
use crate::error::{Error, Result};

#[derive(clap::Args)]
pub(in crate::cli) struct Args {}

pub(in crate::cli) async fn execute(_: &Args, _: &Settings) -> Result<()> {
    Err(Error::setup("`skip` is not built yet"))
}
