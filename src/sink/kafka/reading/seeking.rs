//! Reads chosen parts of a topic, for `find`. Unlike a reading of all, it waits for no open transaction.

use std::ops::{ControlFlow, Range};

use rdkafka::consumer::Consumer;
use rdkafka::error::KafkaResult;
use rdkafka::{Offset, TopicPartitionList};

use super::{Stored, TopicReader, offsets};
use crate::clock::time_limit;
use crate::error::Result;

/// The offsets that a partition has.
pub(crate) struct Extent {
    pub(crate) committed: Range<i64>,
    /// An open transaction hides the records at its end.
    pub(crate) has_hidden: bool,
}

impl TopicReader {
    /// One for each partition, and none if there is no such topic.
    pub(crate) fn extents(&self, topic: &str) -> Result<Vec<Extent>> {
        let ask = || -> KafkaResult<_> {
            let Some(count) = self.partitions(topic, time_limit::KAFKA_METADATA)? else { return Ok(Vec::new()) };
            let written = offsets(&self.any, topic, count, Offset::End)?;
            let firsts = offsets(&self.any, topic, count, Offset::Beginning)?;
            let ends = offsets(&self.committed, topic, count, Offset::End)?;
            let extent = |((first, end), written)| Extent { committed: first..end, has_hidden: end < written };
            Ok(firsts.into_iter().zip(ends).zip(written).map(extent).collect())
        };
        ask().map_err(|error| self.explain(topic, &error))
    }

    /// For each partition, the offset of the first record that is stamped with this time or a later one.
    pub(crate) fn offsets_at(&self, topic: &str, partitions: usize, time_ms: i64) -> Result<Vec<Option<i64>>> {
        let found = offsets(&self.any, topic, partitions, Offset::Offset(time_ms.max(0)));
        let found = found.map_err(|error| self.explain(topic, &error))?;
        Ok(found.into_iter().map(|offset| (offset >= 0).then_some(offset)).collect())
    }

    /// Visits the committed records in one range of each partition that has one, until the visitor has had enough.
    pub(crate) fn read_ranges(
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
