//! Half-open ranges of Unix seconds.

use std::fmt;

use chrono::DateTime;
use serde::{Deserialize, Serialize};

/// From `start` up to, but without, `end`. Empty unless `start < end`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Range {
    pub start: i64,
    pub end: i64,
}

impl Range {
    /// What may be stored: 1971 to 2100. Nearer to the ends of `DateTime`, ClickHouse's date functions
    /// wrap around and stop being monotonic.
    pub const STORABLE: Range = Range { start: 31_536_000, end: 4_102_444_800 };

    pub const fn new(start: i64, end: i64) -> Self {
        Self { start, end }
    }

    pub fn is_empty(self) -> bool {
        self.start >= self.end
    }

    pub fn seconds(self) -> i64 {
        self.end.saturating_sub(self.start).max(0)
    }

    pub fn covers(self, other: Range) -> bool {
        self.start <= other.start && other.end <= self.end
    }

    pub fn overlaps(self, other: Range) -> bool {
        !self.intersect(other).is_empty()
    }

    pub fn intersect(self, other: Range) -> Range {
        Range::new(self.start.max(other.start), self.end.min(other.end))
    }

    /// The parts of this range that none of `holes` touches, in order.
    pub fn minus(self, holes: impl IntoIterator<Item = Range>) -> Vec<Range> {
        let mut left = Vec::new();
        let mut at = self.start;
        for hole in coalesce(holes.into_iter().map(|hole| hole.intersect(self))) {
            left.push(Range::new(at, hole.start));
            at = hole.end;
        }
        left.push(Range::new(at, self.end));
        left.retain(|part| !part.is_empty());
        left
    }
}

impl fmt::Display for Range {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (DateTime::from_timestamp(self.start, 0), DateTime::from_timestamp(self.end, 0)) {
            (Some(start), Some(end)) => write!(f, "{} to {end}", start.naive_utc()),
            _ => write!(f, "{} to {}", self.start, self.end),
        }
    }
}

/// The same instants as `ranges`, as the fewest ranges, in order.
pub fn coalesce(ranges: impl IntoIterator<Item = Range>) -> Vec<Range> {
    let mut ranges: Vec<Range> = ranges.into_iter().filter(|range| !range.is_empty()).collect();
    ranges.sort_unstable();
    ranges.dedup_by(|next, kept| {
        let touches = next.start <= kept.end;
        if touches {
            kept.end = kept.end.max(next.end);
        }
        touches
    });
    ranges
}
