//! Sends the events that were proven missing.

use std::collections::HashSet;
use std::sync::Arc;

use super::digest::Digest;
use super::newer_records::{Keys, NewerRecords, Watched};
use super::records::Contents;
use super::report::{Fate, Lost, Report};
use super::rows::RowSource;
use crate::admin::outlet::Outlet;
use crate::error::Result;
use crate::mapping::{Content, Event, Origin};
use crate::sink::kafka::Cluster;

/// A reading of the compacted topics takes a few round trips, so it serves this many bytes of events.
const BYTES_PER_READING: usize = 1 << 20;

pub(super) struct Repair {
    /// The tags of the rows that are yet to be come to.
    wanted: HashSet<u64>,
    outlet: Outlet,
    newer: Option<NewerRecords>,
    waiting: Vec<(Digest, Event)>,
    waiting_bytes: usize,
}

impl Repair {
    pub(super) async fn new(
        cluster: &Arc<Cluster>,
        source: &RowSource,
        outlet: Outlet,
        topics: Vec<Contents>,
        lost: &[Lost],
    ) -> Result<Self> {
        let at_risk = || lost.iter().filter(|row| source.facts[row.topic as usize].is_compacted());
        let numbers: HashSet<u32> = at_risk().map(|row| row.topic).collect();
        let watch = |(number, contents): (u32, Contents)| Watched {
            number,
            name: source.topics[number as usize].clone(),
            ends: contents.ends,
        };
        let watched: Vec<Watched> =
            (0..).zip(topics).filter(|(number, _)| numbers.contains(number)).map(watch).collect();
        let mut newer = None;
        if !watched.is_empty() {
            let keys = Keys::new(at_risk().map(|row| row.key));
            newer = Some(NewerRecords::new(cluster, watched, source.header_names.clone(), keys).await?);
        }
        Ok(Self {
            wanted: lost.iter().map(|row| row.tag).collect(),
            outlet,
            newer,
            waiting: Vec::new(),
            waiting_bytes: 0,
        })
    }

    pub(super) fn wants_more(&self) -> bool {
        !self.wanted.is_empty()
    }

    /// Takes each row in order, as it is now.
    pub(super) async fn offer(&mut self, row: &Digest, mut event: Event, report: &mut Report) -> Result<()> {
        if !self.wanted.remove(&row.tag) || row.topic == Digest::NO_TOPIC {
            return Ok(());
        }
        if let Some(fate) = row.status.fate() {
            report.spare(fate);
            return Ok(());
        }
        // The row's marks stay as they are.
        event.origin.has_status = false;
        self.waiting_bytes += event.size();
        self.waiting.push((*row, event));
        // Under a rate, a reading would be long out of date before so many bytes were sent.
        let is_full = self.waiting_bytes >= BYTES_PER_READING || self.waiting.len() >= self.outlet.step;
        if is_full { self.send(report).await } else { Ok(()) }
    }

    async fn read_newer(&mut self) -> Result<()> {
        if let Some(newer) = self.newer.take() {
            self.newer = Some(newer.read_newer().await?);
        }
        Ok(())
    }

    pub(super) async fn finish(mut self, report: &mut Report) -> Result<()> {
        self.send(report).await?;
        report.withheld = self.outlet.close().await;
        Ok(())
    }

    /// Sends the events that wait.
    async fn send(&mut self, report: &mut Report) -> Result<()> {
        self.read_newer().await?;
        let mut events = Vec::new();
        for (row, event) in std::mem::take(&mut self.waiting) {
            if self.newer.as_mut().is_none_or(|newer| newer.keys.admit(&row)) {
                events.push(event);
            } else {
                report.spare(Fate::Superseded);
            }
        }
        self.waiting_bytes = 0;
        self.outlet.add(events, |_| report.repaired += 1).await?;
        while self.newer.is_some() {
            self.outlet.feed().flush().await;
            self.read_newer().await?;
            let buried = self.newer.as_mut().map(|newer| newer.keys.buried()).unwrap_or_default();
            if buried.is_empty() {
                break;
            }
            tracing::warn!(
                "{} keys got a new event during the repair, and each such event is sent again, so that it stays the \
                 newest record of its key",
                buried.len()
            );
            let event = |record| Event { origin: Origin::default(), content: Content::Record(record), row_key: None };
            self.outlet.feed().add(buried.into_iter().map(event).collect()).await;
        }
        Ok(())
    }
}
