//! What earlier queries and reads have shown. All of it may be forgotten at any time, at some cost in speed.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::QueryContext;
use super::cache::Cache;
use crate::catalog::Caller;
use crate::key::Key;
use crate::plan::cost::Balance;
use crate::plan::{BoundStatement, Read, family_of};
use crate::reason::{Decline, Reason};
use crate::request::Request;
use crate::stored::{Shape, ShapeId};
use crate::time::Range;

const HOUR: Duration = Duration::from_secs(3600);
/// A statement whose read fails this often in a row, with no stored rows missing, is left alone for a while.
const MAX_FAILURES: u32 = 3;
const FAILURE_LIFE: Duration = Duration::from_secs(60);

/// The most shapes with one table and filter that other queries can find.
const MAX_FAMILY: usize = 32;

/// Identifies one caller's statement, wherever its range has moved.
#[derive(Clone, Copy, Debug, Hash)]
pub struct StatementKey(Key);

impl StatementKey {
    pub fn of(query: &QueryContext, bound: &BoundStatement) -> Self {
        let shapes: Vec<_> = bound.selects.iter().map(|select| &select.proposals.widest().id).collect();
        Self(Key::of(&(query.scope(), bound.subject.form, shapes)))
    }
}

/// Identifies a check of bounds or of a row count, whose result later reads can reuse.
#[derive(Clone, Copy, Debug, Hash)]
pub struct ReadKey(Key);

impl ReadKey {
    /// For a read's check of its bounds. `None` if one check cannot vouch for the next: the clock moves, ClickHouse
    /// may skip a nested SELECT, and a range with ragged ends seldom comes twice.
    pub fn of_bounds(query: &QueryContext, statement: StatementKey, read: &Read) -> Option<Self> {
        let select = &read.plan.select;
        let range = read.whole_range().filter(|_| {
            select.placement.is_whole_statement
                && !select.bounds.read_the_clock()
                && !select.bounds.read_a_table()
                && select.second_times.is_empty()
        })?;
        let terms: Vec<_> = select.bounds.terms().map(ToString::to_string).collect();
        Some(Self(Key::of(&(statement, terms, &query.params, range, read.uncut()))))
    }

    /// For the number of rows in a read's result. `None` unless that is the number of stored rows in its slices,
    /// which never change.
    pub fn of_rows(query: &QueryContext, statement: StatementKey, read: &Read) -> Option<Self> {
        (!query.settings_or_none().cuts_result && read.is_row_for_row()).then(|| {
            let slices: Vec<_> =
                read.layers()[0].1.iter().map(|slice| (&slice.job_id, slice.range)).collect();
            Self(Key::of(&(statement, slices, &query.url_settings)))
        })
    }
}

/// Identifies a statement together with the rough length of its range, which decides its cost.
#[derive(Clone, Copy, Debug, Hash)]
pub struct BudgetKey(Key);

impl BudgetKey {
    pub fn of(statement: StatementKey, seconds: i64) -> Self {
        Self(Key::of(&(statement, (4.0 * (seconds.max(1) as f64).log2()) as u32)))
    }
}

/// Identifies the refreshes of one panel by one login. It is quick to work out, and is only used to speculate.
#[derive(Clone, Copy, Debug, Hash)]
pub struct Repeat(Key);

impl Repeat {
    pub fn of(request: &Request) -> Self {
        let words = request.sql.split(|c: char| c.is_ascii_digit()).filter(|part| !part.is_empty());
        Self(Key::of(&(request.login.key(), &request.database, words.collect::<String>())))
    }
}

/// What became of the last of some repeats, where that helps to speculate on the next.
#[derive(Clone)]
pub struct LastOutcome {
    pub caller: Arc<Caller>,
    pub at: Instant,
    /// It was read from storage. Otherwise its range was too short for that.
    pub was_stored: bool,
}

/// The hits in a row that came after a pause, and took clearly longer than their statement does directly.
#[derive(Clone, Copy)]
pub struct SlowHits {
    pub count: u32,
    pub quickest: Duration,
}

pub struct History {
    pub last_outcomes: Cache<Repeat, LastOutcome>,
    pub balances: Cache<BudgetKey, Balance>,
    /// How long a statement took when it was last sent as it came.
    pub direct_times: Cache<BudgetKey, Duration>,
    /// How many rows it read then.
    pub direct_rows: Cache<BudgetKey, u64>,
    pub slow_hits: Cache<BudgetKey, SlowHits>,
    /// How many queries have wanted exactly this run of windows of a shape.
    pub wanted_runs: Cache<(ShapeId, Range), u32>,
    /// How many different constants a term of a filter has been seen with. See [`variables`](crate::plan::BoundSelect::variables).
    pub variable_counts: Cache<Key, u32>,
    /// The terms that did not pay as dimensions.
    pub failed_widenings: Cache<Key, ()>,
    /// For each [`Movable`](crate::plan::Movable), the shape that it first came with, and the narrowest bucket that it has needed.
    pub first_constants: Cache<Key, (ShapeId, i64)>,
    /// The shapes that have been read lately, by [family](family_of), the newest last.
    families: Cache<Key, Arc<[Arc<Shape>]>>,
    /// The aggregations, each by its widest shape, whose ends would be too large to store by the time column.
    pub large_ends: Cache<ShapeId, ()>,
    /// How often each shape has been asked for.
    pub hit_counts: Cache<ShapeId, u32>,
    /// How often each shape has been slow to read.
    pub slow_reads: Cache<ShapeId, u32>,
    /// The statements whose checks have been put off once.
    pub deferred: Cache<StatementKey, u32>,
    /// The bounds that a read has confirmed.
    pub confirmed_bounds: Cache<ReadKey, ()>,
    /// The rows in the result of a read that found all its stored rows. Comparing them with the summary of the next
    /// answer takes the place of a subquery, which costs a third of such a read.
    pub row_counts: Cache<ReadKey, u64>,
    /// How many reads in a row have failed for no reason that we could find.
    failures: Cache<StatementKey, u32>,
}

impl Default for History {
    fn default() -> Self {
        Self {
            last_outcomes: Cache::new(16, HOUR, |it| it.caller.bytes()),
            balances: Cache::of_plain(24, 24 * HOUR),
            direct_times: Cache::of_plain(8, 24 * HOUR),
            direct_rows: Cache::of_plain(8, 24 * HOUR),
            slow_hits: Cache::of_plain(4, HOUR),
            wanted_runs: Cache::of_plain(16, HOUR),
            variable_counts: Cache::of_plain(8, 24 * HOUR),
            failed_widenings: Cache::of_plain(4, 24 * HOUR),
            first_constants: Cache::of_plain(8, 24 * HOUR),
            families: Cache::new(32, 24 * HOUR, |shapes| {
                shapes.iter().map(|it| 2000 + 12 * it.summary.len()).sum()
            }),
            large_ends: Cache::of_plain(4, 24 * HOUR),
            hit_counts: Cache::of_plain(32, 24 * HOUR),
            slow_reads: Cache::of_plain(4, 24 * HOUR),
            deferred: Cache::of_plain(4, HOUR),
            confirmed_bounds: Cache::of_plain(8, HOUR),
            row_counts: Cache::of_plain(8, HOUR),
            failures: Cache::of_plain(4, FAILURE_LIFE),
        }
    }
}

impl History {
    /// Lets other queries find a shape.
    pub fn offer(&self, shape: &Arc<Shape>) {
        // The tiers of the ends of ranges have lost the exact times that another query might compute from.
        let Some(family) = shape.materialization.as_ref().filter(|it| !it.is_by_minute()).map(family_of)
        else {
            return;
        };
        if self.family(family).iter().all(|known| known.id != shape.id) {
            self.families.update(&family, |known| {
                let known = known.unwrap_or_default();
                known[known.len().saturating_sub(MAX_FAMILY - 1)..].iter().chain([shape]).cloned().collect()
            });
        }
    }

    pub fn wants(&self, shape: &ShapeId, run: Range) -> u32 {
        self.wanted_runs.get(&(shape.clone(), run)).unwrap_or(0)
    }

    pub fn family(&self, family: Key) -> Arc<[Arc<Shape>]> {
        self.families.get(&family).unwrap_or_default()
    }

    /// Whether a read of this statement has failed lately. It is an error if several have in a row.
    pub fn has_failed(&self, statement: StatementKey) -> Result<bool, Decline> {
        match self.failures.get(&statement) {
            Some(MAX_FAILURES..) => Err(Reason::ReadFailed.because("the last reads of this query failed")),
            count => Ok(count.is_some()),
        }
    }

    pub fn read_failed(&self, statement: StatementKey) {
        self.failures.count(&statement);
    }

    /// The entry stays, so that planning goes on being cautious if an estimate was the cause.
    pub fn read_succeeded(&self, statement: StatementKey) {
        if self.failures.get(&statement).is_some_and(|count| count > 0) {
            self.failures.insert(&statement, 0);
        }
    }
}
