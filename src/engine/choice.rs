//! Chooses where each SELECT is read from, going by the queries that have come before.
//!
//! In this order: a wider shape if its filter has been seen to vary; its own shape if that is stored; another query's
//! shape that has its windows; its own shape if it has been asked for often enough. Otherwise it is passed.

use std::cmp::Reverse;
use std::sync::Arc;

use futures_util::future::join_all;

use super::planning::{Draft, Intent};
use super::{Demand, Engine, Watch};
use crate::jobs::{Policy, Work};
use crate::key::Key;
use crate::plan::{self, BoundSelect, Choice, Layer, Proposals, Storage, TimeSpan};
use crate::reason::{Decline, Reason};
use crate::stored::Shape;
use crate::time::coalesce;

/// A filter becomes a dimension once it has been seen with this many constants.
const MIN_VALUES: u32 = 3;
/// It stays a filter if it spares more than this factor of reading, as a tenant's key does.
const MAX_PRUNING: u64 = 10;
/// Reused windows must cover this share of the range.
const MIN_COVER: f64 = 0.9;
/// After this many queries, a SELECT that still reads raw rows beside reused ones gets a shape of its own.
const MAX_PARTIAL_REUSES: u32 = 4;
/// The most shapes that are tried for one SELECT.
const MAX_CANDIDATES: usize = 8;

pub struct Chooser<'a> {
    pub engine: &'a Engine,
    pub draft: &'a Draft,
    pub select: &'a BoundSelect,
    pub span: &'a TimeSpan,
    pub intent: Intent,
}

impl Chooser<'_> {
    pub async fn choose(&self) -> Result<Choice, Decline> {
        let select = self.select;
        let mut span = self.span.clone();
        span.has_large_ends =
            self.engine.probe.history.large_ends.get(&select.proposals.widest().id).is_some();
        let chosen = |storage| Ok(Choice { span, storage });
        if select.rule.needed_hits() <= 1 && !select.may_share() {
            return chosen(Storage::Proposed(select.proposals.clone()));
        }
        let variables = select.variables();
        let hits = self.count_hit(&variables);
        if let Some(wide) = self.widened(&variables).await? {
            return chosen(Storage::Proposed(wide));
        }
        // What is stored already, as after a restart, has earned its place.
        if !self.is_stored(&select.proposals).await? {
            if let Some(layers) = self.reused(hits).await? {
                return chosen(Storage::Reused(layers));
            }
            if hits < select.rule.needed_hits() {
                return Err(Reason::MinHits.into());
            }
        }
        chosen(Storage::Proposed(select.proposals.clone()))
    }

    /// How often the SELECT's own shape has been asked for. Only a client's query adds to that.
    fn count_hit(&self, variables: &[(usize, Key)]) -> u32 {
        let (history, id) = (&self.engine.probe.history, &self.select.proposals.widest().id);
        let so_far = || history.hit_counts.get(id).unwrap_or(0);
        if self.intent == Intent::Explain {
            return so_far().max(self.select.rule.needed_hits());
        }
        if self.draft.query.is_speculative {
            return so_far();
        }
        let hits = history.hit_counts.count(id);
        if hits == 1 {
            variables.iter().for_each(|(_, key)| _ = history.variable_counts.count(key));
        }
        hits
    }

    async fn is_stored(&self, proposals: &Proposals) -> Result<bool, Decline> {
        let each = join_all(proposals.all().map(|it| self.engine.supplier.jobs.is_known(&it.id)));
        self.draft
            .query
            .in_time(async { each.await.into_iter().try_fold(false, |any, it| Ok(any | it?)) })
            .await
    }

    /// The proposals that store the terms that vary as dimensions, once the narrow fills have cost about what one wide
    /// fill would.
    async fn widened(&self, variables: &[(usize, Key)]) -> Result<Option<Arc<Proposals>>, Decline> {
        let (select, query, history) = (self.select, &self.draft.query, &self.engine.probe.history);
        let mut positions = Vec::new();
        for (at, key) in variables.iter().filter(|(_, key)| history.failed_widenings.get(key).is_none()) {
            let values = history.variable_counts.get(key).unwrap_or(0);
            if values < MIN_VALUES.max(select.rule.needed_hits()) || !select.table().is_merge_tree() {
                continue;
            }
            let Some(wide) = select.widened(&[*at]) else { continue };
            let rows = async |name: &str, proposals: &Proposals| {
                query
                    .estimate_once(Key::of(&(name, key)), || {
                        proposals.fill_query(self.span).map(|it| it.to_string())
                    })
                    .await
            };
            if let (Some(narrow), Some(wide)) =
                (rows("narrow", &select.proposals).await?, rows("wide", &wide).await?)
                && wide <= narrow * MAX_PRUNING.min(u64::from(values) * 3 / 2)
            {
                positions.push(*at);
            }
        }
        Ok(if positions.is_empty() { None } else { select.widened(&positions) })
    }

    /// The stored windows of other queries' shapes that answer nearly all of the range, the widest first.
    async fn reused(&self, hits: u32) -> Result<Option<Vec<Layer>>, Decline> {
        let Self { select, span, draft, .. } = *self;
        if !select.may_share() || draft.is_cautious {
            return Ok(None);
        }
        match self.intent {
            Intent::Explain => self.engine.probe.load_shapes().await,
            _ => self.engine.probe.load_shapes_in_background(),
        }
        let families = plan::families_for(&select.aggregation, &select.proposals.widest().materialization);
        let mut shapes: Vec<_> =
            families.into_iter().flat_map(|it| self.engine.probe.history.family(it).to_vec()).collect();
        shapes.retain(|shape| {
            shape
                .materialization
                .as_ref()
                .is_some_and(|it| it.measures.len() >= select.aggregation.aggregates.len())
        });
        shapes.sort_by_key(|shape| (Reverse(shape.grid.width()), shape.columns.len()));
        let (mut layers, mut rows, mut tries) = (Vec::<Layer>::new(), 0, 0);
        for shape in &shapes {
            let layer = draft
                .query
                .inquire(draft.is_large(), |inquiry| plan::reuse(select, span, shape, &layers, inquiry));
            let Some(layer) = layer.await? else { continue };
            if let Some((layer, stored_rows)) = self.as_far_as_stored(layer, shape).await {
                rows += stored_rows;
                layers.push(layer);
            }
            tries += 1;
            if tries == MAX_CANDIDATES {
                break;
            }
        }
        let cover = layers.iter().map(Layer::seconds).sum::<i64>() as f64 / span.seconds().max(1) as f64;
        if cover < if hits <= MAX_PARTIAL_REUSES { MIN_COVER } else { 1.0 } {
            return Ok(None);
        }
        let own = || select.proposals.fill_query(span).map(|it| it.to_string());
        let own = draft
            .query
            .estimate_once(Key::of(&("own", &select.proposals.widest().id, draft.budget_key)), own)
            .await?;
        Ok(own.is_some_and(|own| 2 * rows <= own).then_some(layers))
    }

    /// The layer cut to the windows that are stored and fresh, and the rows of their jobs.
    async fn as_far_as_stored(&self, layer: Layer, shape: &Arc<Shape>) -> Option<(Layer, u64)> {
        let rule = &self.select.rule;
        let demand = Demand {
            work: Work { shape: shape.clone(), rule: rule.name.clone(), policy: Policy::from(&**rule) },
            runs: layer.runs.clone(),
            watch: Watch::Table(self.draft.state_of(self.select).ok()?.clone()),
            deadline: self.draft.query.deadline(),
        };
        let slices = self.engine.supplier.inspect(demand).await.ok()?.slices;
        let runs = coalesce(slices.iter().map(|slice| slice.range));
        (!runs.is_empty()).then(|| (Layer { runs, ..layer }, slices.iter().map(|slice| slice.job_rows).sum()))
    }
}
