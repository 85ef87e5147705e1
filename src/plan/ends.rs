//! Picks the minutes that a read takes of the hours in which its range ends.
//!
//! ```text
//!     05:00        05:37:21  05:38               06:00
//!       |--not read--|--cut--|-------whole---------|
//!                     fill          tier
//! ```
//!
//! A fill has a row for each time, to which the read applies the client's bounds. A tier has one for each minute.
//! Where the first would be too large, the fill itself is by minute, and the minute that is cut is read raw.

use super::{Layer, Role, SelectPlan};
use crate::sql::Expr;
use crate::stored::Slice;
use crate::time::{MINUTE, Range, coalesce};

/// A bound on `now()` may lie this many seconds from where it was expected, after a wait or with a clock that is off.
/// Beyond that the read fails its check.
const CLOCK_MARGIN: i64 = 60;

impl Layer {
    /// Whether this is the layer of ends, and stores them by the time column.
    pub fn is_by_time(&self) -> bool {
        self.role == Role::Ends && self.compensation.time.is_some()
    }

    /// Whether a bound may cut this slice, since its rows have their exact times.
    pub(super) fn has_exact_times(&self, slice: &Slice) -> bool {
        self.is_by_time() && !slice.is_tier
    }
}

impl SelectPlan {
    /// The slices to read of the layer of ends. `fills` and `tiers` are two ways to cover the same time.
    pub fn slices_of_ends(&self, layer: &Layer, fills: &[Slice], tiers: &[Slice]) -> Vec<Slice> {
        let margin = if self.select.bounds.read_the_clock() { CLOCK_MARGIN } else { 0 };
        let floor = |at: i64| at - at.rem_euclid(MINUTE);
        let ceil = |at: i64| floor(at + MINUTE - 1);
        let mut slices: Vec<Slice> = Vec::new();
        // Each range is taken by itself, so that no slice of a tier spans two alternatives of the filter.
        for range in
            self.span.ranges.iter().filter(|it| !it.is_empty() && !self.computes_from_the_time(layer))
        {
            let whole = Range::new(ceil(range.start + margin), floor(range.end - margin));
            for free in whole.minus(slices.iter().map(|it| it.range).collect::<Vec<_>>()) {
                slices.extend(
                    tiers.iter().filter(|it| !layer.has_exact_times(it)).filter_map(|it| it.within(free)),
                );
            }
        }
        let touched = self.span.touched().into_iter().filter(|range| !range.is_empty());
        let touched = coalesce(touched.map(|it| Range::new(floor(it.start - margin), ceil(it.end + margin))));
        let taken: Vec<_> = slices.iter().map(|it| it.range).collect();
        for rest in touched.iter().flat_map(|range| range.minus(taken.iter().copied())) {
            slices
                .extend(fills.iter().filter(|it| layer.has_exact_times(it)).filter_map(|it| it.within(rest)));
        }
        slices.sort_unstable_by_key(|slice| slice.range);
        slices
    }

    /// Whether the read needs the exact time of a row for more than its bounds.
    fn computes_from_the_time(&self, layer: &Layer) -> bool {
        let compensation = &layer.compensation;
        let mut parts = compensation.keys.iter().chain(&compensation.filter).flat_map(Expr::descendants);
        parts.any(|part| Some(part) == compensation.time.as_ref()) || self.select.has_time_terms()
    }
}
