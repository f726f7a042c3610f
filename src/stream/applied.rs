//! Tells the transactions that a subscription has applied, and whose events the old server's relay sent before a handover.
//!
//! The danger: the old server may still be written to after its relay has let go. To pass over all that the subscription applies
//! would lose those events, and to send all would repeat the others.
//!
//! The fact: an applied transaction comes with its subscription's origin, and with where its commit ended in the old server's WAL.
//! For a table's initial copy that is zero.
//!
//! The conclusion: the old relay's last position divides them. Without a handover, every applied row is an event.

use pgwire_replication::Lsn;

use crate::postgres::store::state::handover::{Handover, Stage};

#[derive(Default)]
pub(super) struct Applied {
    origins: Vec<String>,
    delivered_to: Lsn,
}

impl Applied {
    pub(super) fn new(handover: Option<Handover>) -> Self {
        match handover {
            Some(Handover { stage: Stage::Arrived(delivered_to), origins, .. }) => Self { origins, delivered_to },
            _ => Self::default(),
        }
    }

    /// While a table is first synchronised, its oid is added to the subscription's origin.
    pub(super) fn is_from_old_server(&self, origin: &str) -> bool {
        let rests = self.origins.iter().filter_map(|own| origin.strip_prefix(own.as_str()));
        rests.into_iter().any(|rest| rest.is_empty() || rest.starts_with('_'))
    }

    pub(super) fn was_delivered(&self, origin: &str, commit_end: Lsn) -> bool {
        self.is_from_old_server(origin) && commit_end <= self.delivered_to
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_old_servers_commits_up_to_its_relays_position_were_delivered() {
        let applied = Applied { origins: vec!["pg_164".to_owned()], delivered_to: Lsn(50) };
        let cases = [("pg_164", 50), ("pg_164_900", 0), ("pg_164", 51), ("pg_1640", 1)];
        assert_eq!(cases.map(|(origin, end)| applied.was_delivered(origin, Lsn(end))), [true, true, false, false]);
        assert!(!Applied::new(None).was_delivered("pg_164", Lsn(0)));
    }
}
