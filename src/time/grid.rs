//! The division of time into windows.

use chrono::{DateTime, Offset, TimeZone};
use chrono_tz::Tz;
use serde::{Deserialize, Serialize};

use super::{DAY, Range};

/// Windows of one width that start at midnight in one zone.
///
/// A window of whole days follows the calendar, so it may last 23 or 25 hours. Shorter windows count
/// elapsed time from each midnight, and the last of a day is cut off at the next one. ClickHouse is only
/// ever told these boundaries as numbers, so its zone database need not agree with ours.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Grid {
    width: i64,
    zone: Tz,
}

impl Grid {
    /// `None` unless `width` divides a day or is a whole number of days, a year at most.
    pub fn new(width: i64, zone: Tz) -> Option<Self> {
        let fits = (1..=366 * DAY).contains(&width) && (DAY % width == 0 || width % DAY == 0);
        fits.then_some(Self { width, zone })
    }

    pub fn width(&self) -> i64 {
        self.width
    }

    pub fn zone(&self) -> Tz {
        self.zone
    }

    pub fn in_zone(&self, zone: Tz) -> Self {
        Self { zone, ..*self }
    }

    /// The window that holds `at`.
    pub fn window(&self, at: i64) -> Range {
        let days = (self.width / DAY).max(1);
        let first = self.day(at).div_euclid(days) * days;
        let whole = Range::new(self.midnight(first), self.midnight(first + days));
        if self.width >= DAY {
            return whole;
        }
        let start = at - (at - whole.start) % self.width;
        Range::new(start, whole.end.min(start + self.width))
    }

    pub fn floor(&self, at: i64) -> i64 {
        self.window(at).start
    }

    pub fn ceil(&self, at: i64) -> i64 {
        let window = self.window(at);
        if window.start == at { at } else { window.end }
    }

    /// The windows that lie wholly inside `range`. May be empty.
    pub fn inner(&self, range: Range) -> Range {
        Range::new(self.ceil(range.start), self.floor(range.end))
    }

    /// The windows that `range` touches.
    pub fn outer(&self, range: Range) -> Range {
        Range::new(self.floor(range.start), self.ceil(range.end))
    }

    /// Each window that `range` touches, in order.
    pub fn windows(&self, range: Range) -> impl Iterator<Item = Range> + use<> {
        let grid = *self;
        let first = (!range.is_empty()).then(|| grid.window(range.start));
        std::iter::successors(first, move |last| (last.end < range.end).then(|| grid.window(last.end)))
    }

    /// The windows that `range` touches, in runs of at most `size`, newest first.
    pub fn batches(&self, range: Range, size: usize) -> impl Iterator<Item = Range> + use<> {
        let grid = *self;
        let ending_at = move |end: i64| {
            let starts =
                std::iter::successors(Some(end), |at| (*at > range.start).then(|| grid.floor(at - 1)));
            starts.skip(1).take(size).last().map(|start| Range::new(start, end))
        };
        let newest = ending_at(grid.ceil(range.end)).filter(|_| !range.is_empty());
        std::iter::successors(newest, move |batch| ending_at(batch.start))
    }

    /// The first instant of a local day, counted from 1970-01-01.
    fn midnight(&self, day: i64) -> i64 {
        let local = day * DAY;
        let (before, after) = (local - self.offset(local - DAY), local - self.offset(local + DAY));
        // Around a clock change midnight may happen twice or never: take the first instant of the new date.
        let first = before.min(after);
        if first + self.offset(first) >= local { first } else { before.max(after) }
    }

    fn day(&self, at: i64) -> i64 {
        let day = (at + self.offset(at)).div_euclid(DAY);
        // A clock set back across midnight shows yesterday's date once more.
        [day + 1, day].into_iter().find(|&day| self.midnight(day) <= at).unwrap_or(day - 1)
    }

    fn offset(&self, at: i64) -> i64 {
        if self.zone == Tz::UTC {
            return 0;
        }
        DateTime::from_timestamp(at, 0).map_or(0, |at| {
            self.zone.offset_from_utc_datetime(&at.naive_utc()).fix().local_minus_utc().into()
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn a_day_follows_the_clock_change() {
        let grid = Grid::new(DAY, Tz::America__New_York).unwrap();
        // 2026-03-08, from 05:00 UTC.
        assert_eq!(grid.window(1_772_990_000), Range::new(1_772_946_000, 1_772_946_000 + 23 * 3600));
    }

    #[test]
    fn widths_must_fit_a_day() {
        assert!(Grid::new(7 * 60, Tz::UTC).is_none());
        assert!(Grid::new(0, Tz::UTC).is_none());
        assert!(Grid::new(7 * DAY, Tz::UTC).is_some());
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 2000, rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn windows_follow_each_other_in_every_zone(
            zone in proptest::sample::select(&chrono_tz::TZ_VARIANTS[..]),
            width in proptest::sample::select(&[8 * 3600, DAY, 7 * DAY][..]),
            start in Range::STORABLE.start..2_000_000_000,
        ) {
            let grid = Grid::new(width, zone).unwrap();
            let mut at = grid.floor(start);
            for window in grid.windows(Range::new(start, start + 30 * DAY)) {
                prop_assert_eq!(window.start, at);
                prop_assert!(!window.is_empty());
                prop_assert_eq!(grid.window(window.end - 1), window);
                at = window.end;
            }
        }
    }
}
