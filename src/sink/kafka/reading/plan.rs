//! In which order the offsets of a partition are read: first around the places where a record is expected, and then in ever wider
//! circles.

use std::ops::Range;

/// How many offsets after a place the first circle takes.
const FIRST_RADIUS: i64 = 1000;
const GROWTH: i64 = 8;
/// A record is seldom stamped earlier than expected, so the circles reach less far back.
const BACKWARD_SHARE: i64 = 4;
/// An unlikely partition begins this many circles later.
const UNLIKELY_DELAY: u32 = 2;

pub(crate) struct Plan {
    /// In order.
    unread: Vec<Range<i64>>,
    /// The likeliest first.
    places: Vec<i64>,
    /// A replay, and whatever has no known time, is looked for from here backward.
    end: i64,
    /// A key leads to it. A record is on another only if partitions were added, or the key is not known.
    is_likely: bool,
}

impl Plan {
    pub(super) fn new(offsets: Range<i64>, is_likely: bool) -> Self {
        Self {
            end: offsets.end,
            unread: Some(offsets).into_iter().filter(|all| !all.is_empty()).collect(),
            places: Vec::new(),
            is_likely,
        }
    }

    pub(super) fn expect_at(&mut self, offset: i64) {
        self.places.push(offset);
    }

    /// The next unread offsets within this circle, counted from 0.
    pub(super) fn next(&self, circle: u32) -> Option<Range<i64>> {
        let circle = circle.checked_sub(if self.is_likely { 0 } else { UNLIKELY_DELAY })?;
        let radius = FIRST_RADIUS.saturating_mul(GROWTH.saturating_pow(circle));
        let around =
            self.places.iter().map(|place| place.saturating_sub(radius / BACKWARD_SHARE)..place.saturating_add(radius));
        around.chain(std::iter::once(self.end.saturating_sub(radius)..self.end)).find_map(|wanted| {
            let overlaps = self.unread.iter().map(|unread| unread.start.max(wanted.start)..unread.end.min(wanted.end));
            overlaps.into_iter().find(|overlap| !overlap.is_empty())
        })
    }

    pub(super) fn read(&mut self, done: &Range<i64>) {
        if !done.is_empty() {
            let rests = self
                .unread
                .iter()
                .flat_map(|unread| [unread.start..unread.end.min(done.start), unread.start.max(done.end)..unread.end]);
            self.unread = rests.filter(|rest| !rest.is_empty()).collect();
        }
    }

    pub(crate) fn unread(&self) -> &[Range<i64>] {
        &self.unread
    }

    pub(crate) fn is_likely(&self) -> bool {
        self.is_likely
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_starts_at_the_expected_place_and_reads_every_offset_once() {
        let mut plan = Plan::new(7..5_000_000, true);
        plan.expect_at(2_000_000);
        let mut ranges = Vec::new();
        for circle in 0..6 {
            while let Some(range) = plan.next(circle) {
                plan.read(&range);
                ranges.push(range);
            }
        }
        assert_eq!(ranges[..2], [1_999_750..2_001_000, 4_999_000..5_000_000]);
        assert!(plan.unread().is_empty());
        assert_eq!(ranges.iter().map(|range| range.end - range.start).sum::<i64>(), 5_000_000 - 7);
        assert_eq!([1, 2].map(|circle| Plan::new(0..10, false).next(circle)), [None, Some(0..10)]);
    }
}
