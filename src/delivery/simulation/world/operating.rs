//! The operator, who pauses, resumes and skips.

use pgwire_replication::Lsn;

use super::{Sabotage, TOPICS, World};
use crate::delivery::{Pauses, Skip};

impl World {
    pub(super) fn change_pauses(&mut self) {
        let mut pauses = self.database.pauses.clone();
        match TOPICS.get(self.random.usize(..2 * TOPICS.len())) {
            Some(topic) if self.random.bool() => drop(pauses.topics.insert((*topic).to_owned())),
            Some(_) => pauses.everything = self.random.bool(),
            None => pauses = Pauses::default(),
        }
        self.set_pauses(pauses);
    }

    pub(super) fn set_pauses(&mut self, pauses: Pauses) {
        self.promised.everything &= pauses.everything;
        self.promised.topics.retain(|topic| pauses.topics.contains(topic));
        self.database.pauses = pauses;
    }

    pub(super) fn skip_a_row(&mut self) {
        let rows = self.database.rows.len();
        if let Some(row) = self.random.choice(rows.saturating_sub(10)..rows) {
            self.database.rows[row].is_skipped = true;
        }
    }

    /// As an inspection does, it tells which pauses are in force, and then reads what is asked for now.
    pub(super) fn read_requests(&mut self) {
        let (database, dispatcher) = (&self.database, &mut self.session.delivery.dispatcher);
        if dispatcher.pauses_in_force() == Some(&database.pauses) {
            self.promised = database.pauses.clone();
        }
        dispatcher.follow_pauses(database.pauses.clone(), self.now);
        if self.sabotage == Some(Sabotage::TellPauseInForceAtOnce) {
            self.promised = database.pauses.clone();
        }
        let skip = Skip { topic: None, reason: String::new(), before: Lsn(u64::MAX) };
        let skipped = database.rows.iter().enumerate().filter(|(_, row)| row.is_skipped);
        dispatcher.follow_skips(skipped.map(|(number, _)| (number.to_string(), skip.clone())).collect(), self.now);
    }

    /// To be called for each record that is handed to Kafka.
    pub(super) fn check_sending(&self, number: usize) -> Result<(), String> {
        let row = &self.database.rows[number];
        if self.promised.everything || self.promised.topics.contains(TOPICS[row.partition]) {
            return Err(format!("row {number} was sent during a pause"));
        }
        if row.is_scheduled && !self.database.due.contains(&number) {
            return Err(format!("row {number} was sent early"));
        }
        Ok(())
    }
}
