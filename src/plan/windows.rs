//! The time that a SELECT asks for, and the windows of it that can be stored.

use super::BoundSelect;
use super::propose::HOUR;
use crate::bind::Context;
use crate::bind::time::{Bounds, Limits, SecondTime, TimeColumn};
use crate::facts::Inquiry;
use crate::reason::{Decline, Reason};
use crate::sql::Expr;
use crate::sql::ast::Select;
use crate::time::{DAY, Grid, MINUTE, Range, coalesce};

/// The most windows that one read takes from storage. Older ones are read raw.
const MAX_WINDOWS: i64 = 60_000;
/// For a range longer than this, which most likely means "all time", it is worth a query to find the oldest row.
const ALL_TIME: i64 = 2 * 365 * DAY;
/// Up to this much time before the oldest row is stored all the same, which spares the read its raw part.
const LEAD_IN: i64 = 31 * DAY;
/// A bound that is read from a table is looked up once in this many seconds. It often follows the newest row, so
/// twice as much at the start of its range is left to the raw part.
const TABLE_BOUND_LIFE: i64 = 600;

/// The time that passes the bounds of one SELECT.
#[derive(Clone, Debug)]
pub struct TimeSpan {
    /// Every tick of these ranges passes. There is one for each alternative of the filter, which is cut wherever a
    /// [comparison with the time](super::moving) turns.
    pub ranges: Vec<Range>,
    pub(super) limits: Limits,
    /// Whether an earlier query has found that an hour would be too large to store by the time column.
    pub has_large_ends: bool,
    is_open_ended: bool,
    /// Windows that end by this instant have settled.
    settled: i64,
    /// Nothing before this instant is stored, if it is known. Older rows are read raw, so it may be out of date.
    oldest: Option<i64>,
}

impl TimeSpan {
    /// Fails if no window could be stored. `earliest` is the oldest time in the table, if that is known.
    ///
    /// Common bounds are worked out here, which spares a query. After a read has failed, `is_cautious` leaves that
    /// to ClickHouse, since a wrong estimate may have been the cause.
    pub fn of(
        select: &BoundSelect,
        earliest: Option<i64>,
        is_cautious: bool,
        context: &Context,
        inquiry: &mut Inquiry,
    ) -> Result<Self, Decline> {
        let (bounds, time) = (&select.bounds, select.time());
        let mut ranges_of = |bounds: &Bounds, time: &TimeColumn| -> Result<Vec<Range>, Decline> {
            if let Some(ranges) = bounds.estimated_ranges(time, context).filter(|_| !is_cautious) {
                return Ok(ranges);
            }
            // Zones are offset by whole quarters of an hour.
            let width = select.rule.grid().width();
            let step = [900, 300, 60].into_iter().find(|step| width % step == 0).unwrap_or(1);
            let sql = bounds.ranges_query(time, step);
            if bounds.read_a_table() {
                let ranges = inquiry.ranges_from_table(sql, context.now / TABLE_BOUND_LIFE)?;
                return Ok(ranges
                    .iter()
                    .map(|it| Range::new(it.start + 2 * TABLE_BOUND_LIFE, it.end))
                    .collect());
            }
            Ok(inquiry.ranges(sql, bounds.read_the_clock().then_some(context.now))?.to_vec())
        };
        let mut ranges = ranges_of(bounds, time)?;
        for second in &select.second_times {
            for passing in ranges_of(&second.bounds, &second.column)? {
                ranges
                    .iter_mut()
                    .for_each(|range| *range = range.intersect(SecondTime::well_inside(passing)));
            }
        }
        for term in select.residual.iter().flat_map(|it| &it.times) {
            let turns = term.turns(time, is_cautious, context, inquiry)?;
            ranges = ranges.into_iter().flat_map(|range| range.minus(turns.iter().copied())).collect();
        }
        let start = ranges.iter().map(|range| range.start).min().unwrap_or(0);
        let limits = bounds.estimated_limits(time, context);
        let span = Self {
            has_large_ends: false,
            limits: if is_cautious { Limits::NONE } else { limits },
            is_open_ended: limits.plain.start <= Range::STORABLE.start
                || limits.plain.end >= Range::STORABLE.end,
            settled: context.now.saturating_sub_unsigned(select.rule.settle.as_secs()),
            oldest: earliest.map(|earliest| if earliest - start > LEAD_IN { earliest } else { 0 }),
            ranges,
        };
        let has_window = select.proposals.all().any(|it| !span.windows(&it.grid()).is_empty());
        if has_window { Ok(span) } else { Err(Reason::ShortRange.into()) }
    }

    /// Cuts a very long range to the table's oldest row, where its partitions have not told of that.
    pub(super) fn cut_to_the_data(
        mut self,
        select: &BoundSelect,
        inquiry: &mut Inquiry,
    ) -> Result<Self, Decline> {
        let newest = self.newest();
        if self.oldest.is_none() && self.ranges.iter().any(|range| newest - range.start > ALL_TIME) {
            let (input, time) = (&select.aggregation.input, select.time());
            let oldest =
                Expr::call("ifNull", [time.seconds(Expr::call("min", [time.expr()])), Expr::integer(0)]);
            let (columns, filter) =
                (vec![Expr::call("toUInt32", [oldest])], Some(time.within(Range::STORABLE)));
            let query = Select { columns, from: Some(input.source()), filter, ..Select::default() };
            self.oldest = Some(
                Some(inquiry.instant(query.to_string())?).filter(|at| *at > 0).unwrap_or(newest - ALL_TIME),
            );
        }
        Ok(self)
    }

    fn newest(&self) -> i64 {
        self.ranges.iter().map(|range| range.end).max().unwrap_or(0).min(self.settled)
    }

    /// The time that passes the bounds and has settled, in seconds.
    pub fn seconds(&self) -> i64 {
        let settled = Range::new(self.oldest.unwrap_or(0), self.settled);
        self.ranges.iter().map(|range| range.intersect(settled).seconds()).sum()
    }

    /// The windows of `grid` in the hours that hold the ends of the ranges, as far as they have settled and are not `taken`.
    ///
    /// Whole hours are stored, so that a range that moves finds its ends stored for many refreshes.
    pub(super) fn ends(&self, grid: &Grid, taken: &[Range]) -> Vec<Range> {
        let Some(hours) = Grid::new(HOUR, grid.zone()) else { return Vec::new() };
        let storable =
            Range::STORABLE.intersect(Range::new(self.oldest.unwrap_or(0), grid.floor(self.settled)));
        let touched = self
            .touched()
            .into_iter()
            .map(|range| range.intersect(storable))
            .filter(|range| !range.is_empty());
        let ends = coalesce(
            touched
                .flat_map(|range| [range.start, range.end - 1])
                .map(|at| hours.window(at).intersect(storable)),
        );
        ends.into_iter()
            .flat_map(|hour| hour.minus(taken.iter().copied()))
            .map(|run| grid.inner(run))
            .filter(|run| !run.is_empty())
            // Until 1972, Liberia's hours did not start with a minute of UTC.
            .filter(|run| grid.windows(*run).all(|it| it.start % MINUTE == 0 && it.end % MINUTE == 0))
            .collect()
    }

    /// The ranges with each second of which any tick may pass the bounds.
    pub(super) fn touched(&self) -> Vec<Range> {
        let widened = |range: &Range| Range::new(range.start - 1, range.end + 1);
        let is_known = self.limits.all != Range::STORABLE;
        self.ranges
            .iter()
            .map(|range| if is_known { widened(range).intersect(self.limits.all) } else { *range })
            .collect()
    }

    /// The runs of [`windows`](Self::windows) that are left beside those that are `taken`.
    pub fn windows_beside(&self, grid: &Grid, taken: &[Range]) -> Vec<Range> {
        let free = self.windows(grid).into_iter().flat_map(|run| run.minus(taken.iter().copied()));
        free.map(|run| grid.inner(run)).filter(|run| !run.is_empty()).collect()
    }

    /// Whether rows outside [`Range::STORABLE`] may pass the bounds, as far as we know.
    pub(super) fn is_open_ended(&self) -> bool {
        self.is_open_ended
    }

    /// The runs of whole windows that pass the bounds and have settled.
    ///
    /// Ranges that overlap are cut and not joined, so that each run lies within one alternative of the filter.
    pub fn windows(&self, grid: &Grid) -> Vec<Range> {
        let newest = self.newest();
        let oldest = grid.floor(self.oldest.unwrap_or(0).max(0)).max(newest - MAX_WINDOWS * grid.width());
        let storable = Range::STORABLE.intersect(Range::new(oldest, newest));
        let mut runs: Vec<Range> = Vec::new();
        for range in
            self.ranges.iter().map(|range| range.intersect(storable)).filter(|range| !range.is_empty())
        {
            // One raw window between two runs keeps a read from checking them as one.
            let taken = runs.iter().map(|run| Range::new(run.start - 1, run.end + 1));
            let free = range.minus(taken).into_iter().map(|free| grid.inner(free));
            runs.extend(free.collect::<Vec<_>>());
        }
        coalesce(runs)
    }
}
