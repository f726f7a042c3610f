//! `handover`: moves a slot's work to a server that logical replication keeps in step.
//!
//! The danger: both servers have the same rows. Two relays would send them twice and out of order, and a relay that starts from
//! now on loses those in between.
//!
//! The fact: the new server gets its slot before the application writes to it, and no relay may read that slot until the old
//! relay has let go for good. The old relay's last position then divides the events between the two.
//!
//! Each *round* connects anew, finds from the two databases which step is next, and takes it. So any step can be interrupted.

mod dry_run;
mod finish;
pub(crate) mod notice;
mod prepare;
mod round;
mod servers;

use std::time::{Duration, Instant};

pub(crate) use self::dry_run::plan;
use self::finish::Milestones;
pub(crate) use self::round::Request;
use self::round::Round;
use self::servers::Servers;
use crate::config::Settings;
use crate::error::{ErrorKind, Result, printable};
use crate::postgres::store::state;
use crate::postgres::store::state::handover::Stage;

const SHORTEST_PAUSE: Duration = Duration::from_millis(500);
/// The pause after a round is at least this many times as long as the round.
const PAUSE_PER_ROUND: u32 = 3;
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

/// `say` is told of each step, and of each new thing that it waits for.
pub(crate) async fn hand_over(settings: &Settings, request: &Request, say: impl Fn(&str) -> Result<()>) -> Result<()> {
    let mut milestones = Milestones::default();
    let mut last_wait = None;
    loop {
        let (started, mut notes) = (Instant::now(), Vec::new());
        let outcome = Box::pin(round(settings, request, &mut milestones, &mut notes)).await;
        notes.iter().try_for_each(|note| say(&printable(note)))?;
        let wait = match outcome {
            Ok(Round::Prepared) => continue,
            Ok(Round::Done) => return Ok(()),
            Ok(Round::AwaitsSwitch) if !request.waits_for_switch => {
                return say("the new server is ready; switch the application to it, and then run this again");
            }
            Ok(Round::AwaitsSwitch) if settings.logical_messages => "the new server is ready; waiting for the switch: \
                for the old database to be made read-only. Or else run this again with --switched"
                .to_owned(),
            Ok(Round::AwaitsSwitch) => {
                "the new server is ready; waiting for the switch: for the application's first event \
                there, or for the old database to be made read-only. Or else run this again with --switched"
                    .to_owned()
            }
            Ok(Round::Awaits(what)) => format!("waiting for {what}"),
            // A switch often ends every connection to the old server.
            Err(error)
                if last_wait.is_some()
                    && error.kind() == ErrorKind::Unavailable
                    && (error.is_disconnection() || !error.is_of_statement()) =>
            {
                format!("trying again: {}", error.one_line())
            }
            Err(error) => return Err(error),
        };
        if last_wait.as_ref() != Some(&wait) {
            say(&printable(&wait))?;
        }
        last_wait = Some(wait);
        tokio::time::sleep((started.elapsed() * PAUSE_PER_ROUND).clamp(SHORTEST_PAUSE, LONGEST_PAUSE)).await;
    }
}

async fn round(
    settings: &Settings,
    request: &Request,
    milestones: &mut Milestones,
    notes: &mut Vec<String>,
) -> Result<Round> {
    let servers = Servers::connect(settings, &request.to).await?;
    let _lock = state::lock(&servers.new, &settings.slot).await?;
    let outcome = match servers.stage_of_new().await? {
        None => Box::pin(prepare::prepare(&servers, request.skips_unmatched_rows, notes)).await,
        Some(Stage::Awaited) => Box::pin(finish::advance(&servers, request.has_switched, milestones, notes)).await,
        Some(Stage::Arrived(_) | Stage::Left) => finish::conclude(&servers, notes).await,
    };
    servers.close().await;
    outcome
}
