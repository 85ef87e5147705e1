//! Tiles a SELECT's range with the widest windows that fit.
//!
//! ```text
//!     05:37   06:00        00:00                          00:00        05:00   05:37
//!       |--ends--|--hours--|-------------days--------------|--hours--|--ends--|
//! ```

use std::sync::Arc;

use super::propose::{Level, Proposal, Proposals};
use super::{BoundSelect, Layer, Planner, Role, TimeSpan, aggregate, bucket, fill, matching};
use crate::catalog::DataType;
use crate::facts::Inquiry;
use crate::reason::{Decline, Reason};
use crate::stored::{Form, Shape, stored_column};
use crate::time::{DAY, Grid, Range, coalesce};

/// The edges of buckets are proven for whole blocks of this many windows. A range that moves then rarely needs a
/// new proof, and a bucket that fits some windows by luck is found out.
const BLOCK: i64 = 512;
/// Days are stored beside hours only for a range with at least this many, since each layer costs a read some time.
const MIN_DAYS: i64 = 2;
/// The same where hours hold finished values. Days then have just as many rows, and only make for fewer jobs.
const MIN_DAYS_OF_VALUES: i64 = 45;

pub struct Tiler<'a, 'f> {
    pub planner: &'a Planner<'a>,
    pub select: &'a BoundSelect,
    pub proposals: &'a Proposals,
    pub span: &'a TimeSpan,
    pub inquiry: &'a mut Inquiry<'f>,
}

impl<'a> Tiler<'a, '_> {
    pub fn layers(mut self) -> Result<Vec<Layer>, Decline> {
        let levels = &self.proposals.levels;
        let chosen: Vec<_> = levels.iter().map(|level| self.best_of(level)).collect();
        let mut chosen: Vec<_> =
            chosen.into_iter().collect::<Result<Vec<_>, _>>()?.into_iter().flatten().collect();
        if let [days, hours] = chosen[..] {
            let least =
                if hours.materialization.form == Form::Values { MIN_DAYS_OF_VALUES } else { MIN_DAYS };
            let seconds: i64 = self.span.windows(&days.grid()).iter().map(|run| run.seconds()).sum();
            // A day with a clock change has 23 hours. Days that are stored already are read in any case.
            if seconds + DAY / 2 < least * DAY && !self.inquiry.is_stored(&days.id)? {
                chosen.remove(0);
            }
        }
        let mut taken: Vec<Range> = Vec::new();
        let mut tiles: Vec<(&Proposal, Role, Vec<Range>)> = Vec::new();
        for proposal in chosen {
            let role = match tiles.first() {
                None => {
                    if self.proposals.is_wide {
                        Role::Wide
                    } else {
                        Role::Main
                    }
                }
                // Finished values could not be merged with the states of the same bucket in a wider window.
                Some((main, ..))
                    if main.materialization.form == Form::States
                        && proposal.materialization.form == Form::Values =>
                {
                    continue;
                }
                Some(_) => Role::Finer,
            };
            let runs = self.span.windows_beside(&proposal.grid(), &taken);
            taken = coalesce(taken.into_iter().chain(runs.clone()));
            tiles.push((proposal, role, runs));
        }
        if tiles.is_empty() {
            return Err(Reason::ShortRange.into());
        }
        let ends = match self.span.has_large_ends {
            true => self.proposals.minutes.as_ref().filter(|_| !self.select.has_time_terms()),
            false => self.proposals.ends.as_ref(),
        };
        tiles.extend(ends.map(|ends| (ends, Role::Ends, self.span.ends(&ends.grid(), &taken))));
        tiles.retain(|(.., runs)| !runs.is_empty());
        let mut layers = tiles
            .into_iter()
            .map(|(proposal, role, runs)| self.layer(proposal, role, runs))
            .collect::<Vec<_>>()
            .into_iter();
        // What cannot be stored of the narrower windows is read raw.
        let main = layers.next().unwrap_or(Err(Reason::ShortRange.into()))?;
        Ok([main].into_iter().chain(layers.flatten()).collect())
    }

    /// Finished values where each group provably lies within one window, and otherwise states. `None` if the range has
    /// no whole window of this size.
    fn best_of(&mut self, level: &'a Level) -> Result<Option<&'a Proposal>, Decline> {
        let Self { planner, select, span, .. } = *self;
        // A read of finished values fails if a far row wraps round into a stored bucket. States would merge with it.
        let may_finish = !(planner.is_cautious && select.time().may_wrap() && span.is_open_ended());
        for proposal in level.values.iter().filter(|_| may_finish) {
            let runs = span.windows(&proposal.grid());
            if !runs.is_empty() && self.buckets_fit(proposal, &runs)? {
                return Ok(Some(proposal));
            }
        }
        Ok(Some(&level.states).filter(|states| !span.windows(&states.grid()).is_empty()))
    }

    /// Whether the SELECT's time bucket changes at every edge of these windows.
    fn buckets_fit(&mut self, proposal: &Proposal, runs: &[Range]) -> Result<bool, Decline> {
        let (Some(bucket), grid) = (&self.proposals.bucket, proposal.grid()) else { return Ok(false) };
        let blocks = blocks(&grid, runs);
        let query = proposal.edges_query(&blocks, || {
            bucket::edges_query(&bucket.changes(self.select.time()), &grid, &blocks)
        });
        let fits = self.inquiry.edges(query)?;
        Ok(fits.len() == blocks.len() && fits.iter().all(|fits| *fits))
    }

    fn layer(&mut self, proposal: &Proposal, role: Role, runs: Vec<Range>) -> Result<Layer, Decline> {
        let shape = match proposal.shape.get() {
            Some(shape) => shape,
            None => {
                let types = &self.inquiry.columns(proposal.types())?.types;
                let shape =
                    fill::shape(proposal, types, self.planner.database, &self.planner.settings.for_fills)?;
                let bucket =
                    self.proposals.bucket.as_ref().filter(|_| proposal.materialization.form == Form::Values);
                let bucket_changes = bucket.and_then(|it| it.changes_for_others(self.select.time()));
                proposal.shape.get_or_init(|| Arc::new(Shape { bucket_changes, ..shape }))
            }
        };
        let (form, compensation) = (proposal.materialization.form, proposal.compensation.clone());
        Ok(Layer {
            shape: shape.clone(),
            form,
            compensation,
            runs,
            role,
            stored: Some(proposal.stored.clone()),
        })
    }
}

/// The layer in which another query's shape would answer the windows that `earlier` layers leave. `None` if it cannot.
pub fn reuse(
    select: &BoundSelect,
    span: &TimeSpan,
    shape: &Arc<Shape>,
    earlier: &[Layer],
    inquiry: &mut Inquiry,
) -> Option<Layer> {
    let stored = shape.materialization.as_ref()?;
    // The shape may read columns that this SELECT does not, and that have changed since.
    shape
        .basis
        .as_ref()
        .filter(|basis| basis.sources.iter().all(|source| source.holds_for(select.table())))?;
    let buckets = select.proposals.bucket.as_ref().map(|bucket| &bucket.keys[..]);
    let compensation = matching::compensation(&select.aggregation, stored, buckets)?;
    // Rolling `min` or `max` up compares finished values again, which has the same pitfalls as merging states.
    let mut measures =
        shape.columns.iter().filter(|it| compensation.measures.contains(&stored_column(&it.name)));
    if stored.form == Form::Values
        && compensation.regroups
        && measures.any(|it| !aggregate::compares_alike(&DataType::parse(&it.data_type)))
    {
        return None;
    }
    let may_finish = !select.outer.has_subtotals() && earlier.iter().all(|layer| layer.form == Form::Values);
    let taken: Vec<_> = earlier.iter().flat_map(|layer| &layer.runs).copied().collect();
    let runs = span.windows_beside(&stored.grid, &taken);
    if runs.is_empty() || (stored.form == Form::Values && (!may_finish || select.residual.is_some())) {
        return None;
    }
    let blocks = blocks(&stored.grid, &runs);
    let mut proofs = Vec::new();
    // Warming fills windows that no query has asked for, and a bucket need not fit those. On Lord Howe Island,
    // `toStartOfHour(ts)` fits the hours of UTC in February, and crosses them in July.
    // Test: `finished_values_are_reused_only_where_their_buckets_fit`.
    if stored.form == Form::Values {
        proofs.push(bucket::edges_query(shape.bucket_changes.as_ref()?, &stored.grid, &blocks));
    }
    if !compensation.from_windows.is_empty() {
        proofs.push(bucket::steady_query(&compensation.from_windows, select.time(), &stored.grid, &blocks));
    }
    let answers: Vec<_> = proofs.into_iter().map(|query| inquiry.edges(query.into())).collect();
    if !answers.iter().all(|holds| holds.as_ref().is_ok_and(|it| !it.is_empty() && !it.contains(&false))) {
        return None;
    }
    Some(Layer {
        shape: shape.clone(),
        form: stored.form,
        compensation: Arc::new(compensation),
        runs,
        role: Role::Reused,
        stored: None,
    })
}

fn blocks(grid: &Grid, runs: &[Range]) -> Vec<Range> {
    let length = BLOCK * grid.width();
    let mut blocks: Vec<_> =
        runs.iter().flat_map(|run| run.start / length..=(run.end - 1) / length).collect();
    blocks.dedup();
    blocks
        .into_iter()
        .map(|block| Range::new(block * length, (block + 1) * length).intersect(Range::STORABLE))
        .collect()
}
