//! Reads the likeliest parts of a topic first, for `find` and `verify --key`. Unlike a reading of all, it waits for no open transaction.

use std::collections::BTreeMap;
use std::ops::{ControlFlow, Range};
use std::time::{Duration, Instant};

use rdkafka::consumer::Consumer;
use rdkafka::error::KafkaResult;
use rdkafka::{Offset, TopicPartitionList};

use super::{Plan, Stored, TopicReader, offsets};
use crate::clock::time_limit;
use crate::error::Result;

/// A search ends after this time, but not before it has read this much. So a small topic is read whole, however slowly.
const SEARCH_TIME: Duration = Duration::from_millis(600);
const LEAST_RECORDS: usize = 50_000;
const LEAST_BYTES: usize = 32 << 20;

impl TopicReader {
    /// A plan for each partition, and none if there is no such topic. `is_likely` is given a partition and the number of them. The
    /// flag says that an open transaction hides the newest records of a likely partition.
    pub(crate) fn plan(
        &self,
        topic: &str,
        is_likely: impl Fn(usize, usize) -> bool,
        times_ms: &[i64],
    ) -> Result<(Vec<Plan>, bool)> {
        let ask = || -> KafkaResult<_> {
            let Some(count) = self.partitions(topic, time_limit::KAFKA_METADATA)? else {
                return Ok((Vec::new(), false));
            };
            let written = offsets(&self.any, topic, count, Offset::End)?;
            let firsts = offsets(&self.any, topic, count, Offset::Beginning)?;
            let ends = offsets(&self.committed, topic, count, Offset::End)?;
            let (mut plans, mut has_hidden) = (Vec::new(), false);
            for (partition, ((first, end), written)) in firsts.into_iter().zip(ends).zip(written).enumerate() {
                let plan = Plan::new(first..end, is_likely(partition, count));
                has_hidden |= plan.is_likely() && end < written;
                plans.push(plan);
            }
            for time_ms in times_ms {
                let places = offsets(&self.any, topic, count, Offset::Offset(*time_ms.max(&0)))?;
                for (plan, offset) in plans.iter_mut().zip(places).filter(|(_, offset)| *offset >= 0) {
                    plan.expect_at(offset);
                }
            }
            Ok((plans, has_hidden))
        };
        ask().map_err(|error| self.explain(topic, &error))
    }

    /// Visits the committed records of these topics as their plans say, for a short time unless `is_thorough`. The plans then tell what
    /// is left unread, after a failure too.
    pub(crate) fn read_likeliest(
        &self,
        plans: &mut BTreeMap<String, Vec<Plan>>,
        is_thorough: bool,
        mut visit: impl FnMut(&str, &Stored<'_>),
    ) -> Result<()> {
        let (started, mut records, mut bytes) = (Instant::now(), 0, 0);
        let mut circle = 0;
        while plans.values().flatten().any(|plan| !plan.unread().is_empty()) {
            for (topic, partitions) in plans.iter_mut() {
                let take = |stored: &Stored<'_>| {
                    visit(topic, stored);
                    records += 1;
                    bytes += stored.value().map_or(0, <[u8]>::len);
                    let has_read_enough = !is_thorough && (records >= LEAST_RECORDS || bytes >= LEAST_BYTES);
                    if has_read_enough && started.elapsed() > SEARCH_TIME {
                        ControlFlow::Break(())
                    } else {
                        ControlFlow::Continue(())
                    }
                };
                if self.read_circle(topic, partitions, circle, take)?.is_break() {
                    return Ok(());
                }
            }
            circle += 1;
        }
        Ok(())
    }

    fn read_circle(
        &self,
        topic: &str,
        plans: &mut [Plan],
        circle: u32,
        mut visit: impl FnMut(&Stored<'_>) -> ControlFlow<()>,
    ) -> Result<ControlFlow<()>> {
        loop {
            let ranges: Vec<Option<Range<i64>>> = plans.iter().map(|plan| plan.next(circle)).collect();
            if ranges.iter().all(Option::is_none) {
                return Ok(ControlFlow::Continue(()));
            }
            let mut read_to = vec![i64::MIN; plans.len()];
            let outcome = self.read_ranges(topic, &ranges, |stored| {
                if let Some(end) = read_to.get_mut(stored.partition() as usize) {
                    *end = stored.offset() + 1;
                }
                visit(&stored)
            });
            let is_whole = matches!(outcome, Ok(ControlFlow::Continue(())));
            for ((plan, range), read_to) in plans.iter_mut().zip(ranges).zip(read_to) {
                if let Some(range) = range {
                    plan.read(&if is_whole { range } else { range.start..read_to });
                }
            }
            if !is_whole {
                return outcome;
            }
        }
    }

    /// Visits the committed records in one range of each partition that has one, until the visitor has had enough.
    fn read_ranges(
        &self,
        topic: &str,
        ranges: &[Option<Range<i64>>],
        mut visit: impl FnMut(Stored<'_>) -> ControlFlow<()>,
    ) -> Result<ControlFlow<()>> {
        let mut read = || {
            let mut starts = TopicPartitionList::new();
            for (partition, range) in (0..).zip(ranges) {
                if let Some(range) = range {
                    starts.add_partition_offset(topic, partition, Offset::Offset(range.start))?;
                }
            }
            self.committed.assign(&starts)?;
            let ends = ranges.iter().map(|range| range.as_ref().map(|range| range.end)).collect();
            self.read_to(topic, ends, |stored| visit(stored).break_value().map_or(Ok(()), Err))
        };
        let outcome = read().map_err(|error| self.explain(topic, &error))?;
        Ok(outcome.map_or_else(ControlFlow::Break, ControlFlow::Continue))
    }
}
