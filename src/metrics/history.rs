//! The last day in brief, for the status page. Queries only add to counters; a timer takes the samples.

use std::collections::VecDeque;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use schemars::JsonSchema;
use serde::Serialize;

use crate::reason::{Outcome, Reason};

const KEPT_SAMPLES: usize = 24 * 3600 / History::INTERVAL.as_secs() as usize;

/// Counts since the proxy started.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, JsonSchema)]
pub struct Totals {
    /// When they were taken, in Unix seconds.
    pub at: i64,
    /// Queries answered from stored windows, with no fill.
    pub hits: u64,
    /// Queries that filled windows, or waited for a fill.
    pub fills: u64,
    /// All other queries.
    pub others: u64,
    /// An estimate of the query time that hits saved.
    pub saved_seconds: f64,
    /// An estimate of the source rows that hits did not read.
    pub saved_rows: u64,
}

pub struct History {
    hits: AtomicU64,
    fills: AtomicU64,
    others: AtomicU64,
    saved_micros: AtomicU64,
    saved_rows: AtomicU64,
    reasons: [AtomicU64; Reason::ALL.len()],
    samples: Mutex<VecDeque<Totals>>,
}

impl Default for History {
    fn default() -> Self {
        Self {
            hits: 0.into(),
            fills: 0.into(),
            others: 0.into(),
            saved_micros: 0.into(),
            saved_rows: 0.into(),
            reasons: std::array::from_fn(|_| 0.into()),
            samples: Mutex::default(),
        }
    }
}

impl History {
    /// How often [`History::sample`] is to be called.
    pub const INTERVAL: Duration = Duration::from_secs(5);

    pub(super) fn query(&self, outcome: Outcome, reason: Option<Reason>) {
        let counter = match outcome {
            Outcome::Hit => &self.hits,
            Outcome::Fill => &self.fills,
            _ => &self.others,
        };
        counter.fetch_add(1, Relaxed);
        if let Some(reason) = reason {
            self.reasons[reason as usize].fetch_add(1, Relaxed);
        }
    }

    pub(super) fn saved(&self, time: Duration, rows: u64) {
        self.saved_micros.fetch_add(time.as_micros() as u64, Relaxed);
        self.saved_rows.fetch_add(rows, Relaxed);
    }

    pub fn totals(&self, now: i64) -> Totals {
        Totals {
            at: now,
            hits: self.hits.load(Relaxed),
            fills: self.fills.load(Relaxed),
            others: self.others.load(Relaxed),
            saved_seconds: self.saved_micros.load(Relaxed) as f64 / 1e6,
            saved_rows: self.saved_rows.load(Relaxed),
        }
    }

    pub fn sample(&self, now: i64) {
        let mut samples = self.samples.lock();
        if samples.len() == KEPT_SAMPLES {
            samples.pop_front();
        }
        samples.push_back(self.totals(now));
    }

    /// At most `points` evenly spaced samples of the last `period`, then the totals of `now`.
    pub fn series(&self, period: Duration, now: i64, points: usize) -> Vec<Totals> {
        let samples = self.samples.lock();
        let first = samples.len().saturating_sub(period.div_duration_f64(Self::INTERVAL) as usize);
        let step = (samples.len() - first).div_ceil(points).max(1);
        samples.range(first..).step_by(step).copied().chain([self.totals(now)]).collect()
    }

    /// Each reason that was given, the most frequent first.
    pub fn reasons(&self) -> Vec<(Reason, u64)> {
        let counts = Reason::ALL.iter().map(|&reason| (reason, self.reasons[reason as usize].load(Relaxed)));
        let mut counts: Vec<_> = counts.filter(|(_, count)| *count > 0).collect();
        counts.sort_by_key(|&(_, count)| std::cmp::Reverse(count));
        counts
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keeps_one_day_and_thins_it_out() {
        let history = History::default();
        let end = 2 * KEPT_SAMPLES as i64;
        for at in 0..end {
            history.query(Outcome::Hit, None);
            history.sample(at);
        }
        let series = history.series(Duration::from_secs(1_000_000), end, 60);
        assert_eq!(series.len(), 61);
        assert_eq!((series[0].at, series[60].at, series[60].hits), (end / 2, end, end as u64));
        assert_eq!(history.series(Duration::from_secs(900), end, 60).len(), 61);
        assert_eq!(history.series(Duration::ZERO, end, 60).len(), 1);
    }
}
