//! Rows that wait for their time: the application, which moves and cancels them, and the rounds that read them.

use super::mapping::event;
use super::{Sabotage, World};
use crate::delivery::{Found, Round};
use crate::mapping::Origin;

/// The most entries in a round.
const STEP: usize = 3;

impl World {
    /// A row's time comes, or its row is deleted before that.
    pub(super) fn change_a_time(&mut self) {
        let database = &mut self.database;
        let is_waiting = |row: &usize| database.rows[*row].is_scheduled && !database.due.contains(row);
        let waiting: Vec<usize> = (0..database.rows.len()).filter(is_waiting).collect();
        match self.random.choice(waiting) {
            Some(row) if self.random.u8(..8) == 0 => database.rows[row].is_deleted = true,
            Some(row) => drop(database.due.insert(row)),
            None => {}
        }
    }

    pub(super) fn put_on_schedule(&mut self, row: usize) {
        if !self.database.is_scheduled(row) && !self.is(Sabotage::ScheduleWithoutStoring) {
            self.database.last_number += 1;
            self.database.schedule.insert(self.database.last_number, row);
        }
    }

    /// Two rounds are admitted whether or not there is room, and the first round of a session may bring two more.
    pub(super) fn most_events_past_the_bound(&self) -> usize {
        if self.database.scheduled_in_100 > 0 { 1 + 3 * STEP } else { 1 }
    }

    /// A round is asked for in one step, reads in a later one, and is taken in a third.
    pub(super) fn read_schedule(&mut self) {
        if self.lifecycle.is_draining() {
            return;
        }
        if let Some(found) = self.session.found.take() {
            self.session.delivery.take_scheduled(found, self.now);
        } else if let Some(round) = self.session.round.take() {
            self.session.found = Some(self.read_round(round));
        } else {
            self.session.round = self.session.delivery.poll_scheduled(self.now);
        }
    }

    fn read_round(&mut self, round: Round) -> Found {
        let (sabotage, database) = (self.sabotage, &mut self.database);
        database.schedule.retain(|_, row| !database.rows[*row].is_deleted);
        let entries = database.schedule.iter().map(|(number, row)| (*number, *row));
        let chosen: Vec<(i64, usize)> = match round {
            Round::SentEarlier(sent) => entries.filter(|(number, _)| sent.numbers.contains(number)).collect(),
            Round::Due { on_their_way, up_to, .. } => entries
                .filter(|(_, row)| database.due.contains(row))
                .filter(|(number, _)| {
                    !on_their_way.contains(number) || sabotage == Some(Sabotage::ReadEntriesOnTheirWay)
                })
                .filter(|(_, row)| {
                    up_to.is_none_or(|up_to| database.rows[*row].end_lsn <= up_to)
                        || sabotage == Some(Sabotage::ReadEntriesBeyondPosition)
                })
                .take(STEP)
                .collect(),
        };
        let read = |(number, row): (i64, usize)| {
            let mut event = event(&mut self.arena, row, &database.rows[row]);
            event.origin = Origin { scheduled: Some(number), xid: None, ..event.origin };
            event
        };
        let events = chosen.into_iter().map(read).collect();
        Found { events, next_in: (!database.schedule.is_empty()).then(Default::default), ..Found::default() }
    }
}
