//! `resume`

use crate::admin::pauses;
use crate::cli::output::print;
use crate::config::Settings;
use crate::error::{Error, Result};
use crate::postgres::store::pauses::Pause;

#[derive(clap::Args)]
#[command(
    after_help = "Without --topic, this ends the pause of all topics. A topic that was paused with `pause --topic` stays paused.\n\n\
Examples:\n  outbox-relay resume --topic orders\n  outbox-relay resume"
)]
pub(in crate::cli) struct Args {
    /// End the pause of this topic
    #[arg(long)]
    topic: Option<String>,
}

pub(in crate::cli) async fn execute(args: &Args, settings: &Settings) -> Result<()> {
    let (was_paused, remaining) = pauses::resume(settings, args.topic.as_deref()).await?;
    let command = |pause: &Pause| match &pause.topic {
        Some(topic) => format!("`outbox-relay resume --topic {topic}`"),
        None => "`outbox-relay resume`".to_owned(),
    };
    let rest =
        format!("These end the pauses that remain: {}", remaining.iter().map(command).collect::<Vec<_>>().join(", "));
    let subject = args.topic.as_ref().map_or("everything".to_owned(), |topic| format!("topic {topic}"));
    match (was_paused, remaining.is_empty()) {
        (true, true) => print(format!("ended the pause of {subject}; the events that waited are sent in order")),
        (true, false) => print(format!("ended the pause of {subject}. {rest}")),
        (false, true) => print("nothing is paused"),
        (false, false) => {
            Err(Error::setup(format!("there is no pause of {subject}, so nothing was resumed")).with_hint(rest))
        }
    }
}
