//! What callers ask of jobs, and what they get back.

use std::sync::Arc;
use std::time::Duration;

use chrono_tz::Tz;

use crate::config::PreaggregateRule;
use crate::stored::{Freshness, LateRows, Shape, Slice};
use crate::time::{Band, Range, Schedule};

/// What `max_job_span = "auto"` comes to where nothing is known of the cost of a fill.
const USUAL_JOB_SPAN: Duration = Duration::from_secs(7 * 86_400);

/// A shape, and the terms on which one rule stores it.
#[derive(Clone, Debug)]
pub struct Work {
    pub shape: Arc<Shape>,
    pub rule: Arc<str>,
    pub policy: Policy,
}

#[derive(Clone, Debug)]
pub struct Policy {
    pub ttl: Schedule,
    /// The zone in which the schedule's days start.
    pub zone: Tz,
    /// A job is never shorter than a window, so zero makes each window a job of its own.
    pub max_job_span: Duration,
    pub min_gain: f64,
    pub max_shapes: u32,
    /// False if the shape's table is someone else's, and so never created, altered or dropped.
    pub own_table: bool,
    /// How long a window may go on serving after its source has changed, by its age. With `None` it may not.
    pub max_staleness: Option<Schedule>,
}

impl From<&PreaggregateRule> for Policy {
    fn from(rule: &PreaggregateRule) -> Self {
        Self {
            ttl: rule.ttl.clone(),
            zone: rule.timezone,
            max_job_span: rule.max_job_span.0.unwrap_or(USUAL_JOB_SPAN),
            min_gain: rule.min_gain,
            max_shapes: rule.max_shapes,
            own_table: true,
            max_staleness: None,
        }
    }
}

impl Policy {
    /// The policy of a template or an `ensure`. Its rows may have no time to slice them by, so each window is a job,
    /// and its author wants it stored whatever that gains.
    pub fn per_window(ttl: Schedule, zone: Tz, max_shapes: u32) -> Self {
        Self {
            ttl,
            zone,
            max_job_span: Duration::ZERO,
            min_gain: 0.0,
            max_shapes,
            own_table: true,
            max_staleness: None,
        }
    }

    /// Whether a job still has its rows. Someone else's table may merge rows, or feed views that count as written too.
    pub fn is_intact(&self, written: u64, found: u64) -> bool {
        found == written || !self.own_table && found > 0
    }
}

impl Work {
    pub(super) fn bands(&self, range: Range, now: i64) -> Vec<Band> {
        self.policy.ttl.bands(now, self.policy.zone, &self.shape.grid, range)
    }
}

/// Whole windows, and the source as it was when they were judged.
#[derive(Clone)]
pub struct Windows {
    pub range: Range,
    pub source: Arc<dyn Freshness>,
    /// Whether earlier queries have wanted exactly this range.
    pub is_busy: bool,
}

/// `slices` and `missing` are in order, and together cover the range that was asked for exactly once.
#[derive(Clone, Debug, Default)]
pub struct Coverage {
    pub slices: Vec<Slice>,
    pub missing: Vec<Range>,
    /// For a shape that [is stored by minute](Shape::is_by_minute), `slices` are all of fills. These cover the same time,
    /// with tiers where there are any.
    pub by_minute: Vec<Slice>,
    /// Whether the call filled windows, or waited for a fill.
    pub filled: bool,
    /// The source rows that a read must add to the slices.
    pub late: Vec<LateRows>,
    /// Whether some slice has changed in the source, and has used up half the time for which it may serve all the same.
    pub needs_refresh: bool,
}
