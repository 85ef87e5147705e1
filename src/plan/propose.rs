//! The materializations that would be worth storing for an aggregation.

use std::sync::{Arc, OnceLock};

use chrono_tz::Tz;
use parking_lot::Mutex;

use super::Aggregation;
use super::bucket::Bucket;
use super::matching::{self, Compensation};
use super::moving;
use crate::config::PreaggregateRule;
use crate::facts::Subject;
use crate::key::Key;
use crate::stored::{Form, Materialization, Shape, ShapeId};
use crate::time::{Grid, Range};

pub const HOUR: i64 = 3600;
/// The width of the windows of [`Proposals::ends`]. A range that ends now reads at most this much raw, beside what has
/// not settled, and causes one fill each time that this much has passed.
pub const ENDS_WIDTH: i64 = 900;

/// A materialization that can be filled, since the expressions behind it are at hand.
pub struct Proposal {
    pub id: ShapeId,
    pub materialization: Materialization,
    pub(super) stored: Arc<Aggregation>,
    /// What the query that proposed it must do over its rows.
    pub(super) compensation: Arc<Compensation>,
    /// Whether merging its windows, or the rows of each minute, could make fewer rows.
    pub(super) has_tiers: bool,
    /// The form of `stored`, and the query whose columns have the stored types once that has been built.
    form: Key,
    types: OnceLock<Subject>,
    /// The last query for the edges of buckets, and the blocks of windows that it was for.
    edges: Mutex<(Vec<Range>, Arc<str>)>,
    /// This is set once ClickHouse has given those types.
    pub(super) shape: OnceLock<Arc<Shape>>,
}

/// The ways to store one size of window.
pub struct Level {
    /// Finished values, best first. Each is right only where no bucket crosses the edge of a window.
    pub values: Vec<Proposal>,
    /// States, which are always right.
    pub states: Proposal,
}

pub struct Proposals {
    /// The [form](Aggregation::form) of the aggregation that is stored.
    pub form: Key,
    /// The keys that bucket time, if the query has any.
    pub(super) bucket: Option<Bucket>,
    /// The widest windows come first. Under `window = "auto"` these are days and hours.
    pub(super) levels: Vec<Level>,
    /// The quarters of an hour around a range's ends, stored by the time column itself. A read applies the client's bounds
    /// to them, and so needs no raw row there: ClickHouse would read whole granules, or whole days, to find those.
    /// The minutes that no bound cuts are read from a tier, which has one row for each of their groups.
    pub(super) ends: Option<Proposal>,
    /// The same hours by minute, for where they would be too large by time. A minute that a bound cuts is then read raw.
    pub(super) minutes: Option<Proposal>,
    /// These store more than the query needs, so that other queries can read them too.
    pub is_wide: bool,
    /// The last widening of these proposals, by the positions of the terms that it left out of the filter.
    pub(super) widened: Mutex<Option<(Vec<usize>, Arc<Proposals>)>>,
}

/// The ways to store `stored`, for a query that wants `wanted`. The two are the same unless the first is wider.
pub fn propose(
    wanted: &Arc<Aggregation>,
    stored: &Arc<Aggregation>,
    bucket: Option<Bucket>,
    rule: &PreaggregateRule,
) -> Option<Proposals> {
    let (time, form, is_wide) = (&stored.input.time, stored.form(), !Arc::ptr_eq(wanted, stored));
    let named_zone = bucket.as_ref().and_then(|bucket| bucket.named_zone);
    // A bucket that names no zone starts in the column's, and may fit the windows of the rule's zone as well.
    let zones: Vec<_> = match (&bucket, named_zone) {
        (None, _) => Vec::new(),
        _ if is_wide => Vec::new(),
        (_, Some(zone)) => vec![zone],
        _ => [rule.timezone].into_iter().chain(time.zone().parse()).chain([Tz::UTC]).collect(),
    };
    let widest = time.grid(rule.grid().in_zone(named_zone.unwrap_or(rule.timezone)));
    let states = stored.materialization(widest, Form::States);
    let compensation = Arc::new(if is_wide {
        matching::compensation(wanted, &states, None)?
    } else {
        Compensation::exact(wanted)
    });
    let proposal = |grid, kind| {
        Proposal::new(Materialization { grid, form: kind, ..states.clone() }, stored, form, &compensation)
    };
    let level = |grid: Grid| {
        let mut grids: Vec<Grid> = Vec::new();
        for grid in zones.iter().map(|zone| time.grid(grid.in_zone(*zone))) {
            if !grids.contains(&grid) {
                grids.push(grid);
            }
        }
        Level {
            values: grids.into_iter().map(|grid| proposal(grid, Form::Values)).collect(),
            states: proposal(grid, Form::States),
        }
    };
    // A column of dates has nothing finer than days.
    let finer = |width| {
        Grid::new(width, widest.zone()).filter(|grid| rule.has_auto_window() && time.grid(*grid) == *grid)
    };
    let levels = [widest].into_iter().chain(finer(HOUR)).map(level).collect();
    let quarters = finer(ENDS_WIDTH).filter(|_| stored.input.may_store_ends());
    let ends = quarters.and_then(|grid| by_time(wanted, stored, grid));
    // With the time column among the keys, these would be the ends themselves, whose tiers have lost that key.
    let minutes = quarters.filter(|_| !stored.keys.contains(&time.expr())).map(|grid| {
        Proposal::new(Materialization { grid, ..states.clone() }.by_minute(), stored, form, &compensation)
    });
    Some(Proposals { form, bucket, levels, ends, minutes, is_wide, widened: Mutex::default() })
}

/// `stored` with the time column as one more key.
fn by_time(wanted: &Aggregation, stored: &Aggregation, grid: Grid) -> Option<Proposal> {
    let stored = Arc::new(stored.with_keys([stored.input.time.expr()]));
    let materialization = stored.materialization(grid, Form::States);
    let compensation = Arc::new(matching::compensation(wanted, &materialization, None)?);
    Some(Proposal::new(materialization.by_minute(), &stored, stored.form(), &compensation))
}

impl Level {
    pub fn all(&self) -> impl Iterator<Item = &Proposal> {
        self.values.iter().chain([&self.states])
    }
}

impl Proposals {
    /// The states in the widest windows. Its id serves as the identity of the aggregation.
    pub fn widest(&self) -> &Proposal {
        &self.levels[0].states
    }

    /// Every proposal that could answer the middle of a range.
    pub fn all(&self) -> impl Iterator<Item = &Proposal> {
        self.levels.iter().flat_map(Level::all)
    }
}

impl Proposal {
    fn new(
        materialization: Materialization,
        stored: &Arc<Aggregation>,
        form: Key,
        compensation: &Arc<Compensation>,
    ) -> Self {
        Self {
            id: materialization.id(),
            has_tiers: match (materialization.form, materialization.is_by_minute()) {
                (Form::Values, _) => false,
                (Form::States, true) => stored.keys.contains(&stored.input.time.expr()),
                (Form::States, false) => {
                    !stored.keys.iter().any(|key| moving::is_bucket_start(key, &stored.input.time))
                }
            },
            materialization,
            stored: stored.clone(),
            compensation: compensation.clone(),
            form,
            types: OnceLock::new(),
            edges: Mutex::default(),
            shape: OnceLock::new(),
        }
    }

    pub fn grid(&self) -> Grid {
        self.materialization.grid
    }

    /// Writing the query walks every window of the blocks, which is too slow to repeat for each hit.
    pub(super) fn edges_query(&self, blocks: &[Range], write: impl FnOnce() -> String) -> Arc<str> {
        let mut last = self.edges.lock();
        if last.0 != blocks {
            *last = (blocks.to_vec(), write().into());
        }
        last.1.clone()
    }

    /// The query whose columns have the types of the stored ones.
    pub(super) fn types(&self) -> &Subject {
        let form = self.materialization.form;
        self.types.get_or_init(|| Subject::new(Key::of(&(self.form, form)), self.stored.select(form, [])))
    }
}
