//! Gets the layers of one SELECT supplied: decides which missing windows to fill, and whether the query waits for them.

use super::aggregations::describe_stored;
use super::planning::{Intent, Plan};
use super::{Demand, Engine, Miss, Supply, Watch};
use crate::config::OnMiss;
use crate::jobs::Work;
use crate::plan::cost::FillRows;
use crate::plan::{Layer, Read, Role, SelectPlan};
use crate::probe::Check;
use crate::reason::{Decline, Reason};
use crate::stored::LateRows;
use crate::time::Range;

/// A wide shape must shrink its source this many times, since every query reads all of it to find its own rows.
const WIDE_MIN_GAIN: f64 = 50.0;
/// Narrower windows are filled once this many reads have wanted them. A range that moves on by a day with each query
/// would never use them.
const WANTED: u32 = 2;

#[derive(Clone, Copy)]
pub struct Layers<'a> {
    pub engine: &'a Engine,
    pub plan: &'a Plan,
    pub select: &'a SelectPlan,
    pub intent: Intent,
}

/// The layers of a SELECT that have been opened. The main one comes first.
pub struct Opened {
    /// Each layer has its shape as the job store has it.
    pub layers: Vec<(Layer, Supply)>,
    rows: Option<FillRows>,
    /// The narrower windows are filled now, whether or not other queries have wanted them.
    fills_all: bool,
}

impl Layers<'_> {
    /// Finds what is stored, and fills nothing yet.
    pub async fn open(self) -> Result<Opened, Decline> {
        let (Plan { query, budget, .. }, main) = (self.plan, &self.select.layers[0]);
        let rows =
            if main.stored.is_some() { budget.fill_rows(query, self.select, main).await? } else { None };
        // A shape that would not pay gets no table, and its source no scan.
        if main.role == Role::Main && budget.direct_rows.is_some() && !self.is_known(main).await? {
            budget.afford(rows.map_or(0, |rows| rows.all))?;
        }
        self.count_wants();
        if self.has_large_ends(rows) {
            self.engine.probe.history.large_ends.insert(&self.select.select.proposals.widest().id, ());
        }
        let mut layers = vec![self.open_layer(main).await.inspect_err(|why| self.learn(main, why))?];
        // Where cost is not judged, a new shape is stored whole. A range that has moved on may never come back to its ends.
        let fills_all = self.on_miss() == OnMiss::Wait || (self.is_eager() && layers[0].1.slices.is_empty());
        for layer in &self.select.layers[1..] {
            if fills_all || self.is_known(layer).await? || self.is_wanted(layer, &layer.runs) {
                layers.extend(self.open_layer(layer).await.ok());
            }
        }
        Ok(Opened { layers, rows, fills_all })
    }

    pub async fn open_layer(self, layer: &Layer) -> Result<(Layer, Supply), Decline> {
        let located = |work: &Work| Layer { shape: work.shape.clone(), ..layer.clone() };
        let may_read =
            async |work: Work| self.check_read(&Read::described(self.select, [&located(&work)]), &work).await;
        let (supplier, demand) = (&self.engine.supplier, self.plan.demand(self.select, layer)?);
        let supply = if self.plan.query.is_speculative || layer.role == Role::Reused {
            let supply = supplier.inspect(demand).await?;
            may_read(supply.work.clone()).await?;
            supply
        } else {
            supplier.open(demand, may_read).await?
        };
        let supply = self.or_with_late_rows(layer, supply).await;
        Ok((located(&supply.work), supply))
    }

    /// `supply`, or where that lacks windows, what is stored of the layer if the read adds late rows to it.
    pub async fn or_with_late_rows(self, layer: &Layer, supply: Supply) -> Supply {
        if supply.is_complete() {
            return supply;
        }
        let layer = Layer { shape: supply.work.shape.clone(), ..layer.clone() };
        Box::pin(self.with_late_rows(&layer, &supply.work)).await.unwrap_or(supply)
    }

    /// `None` if this read, or this caller, cannot add late rows.
    async fn with_late_rows(self, layer: &Layer, work: &Work) -> Option<Supply> {
        let demand = self.plan.demand(self.select, layer).ok()?;
        let Watch::Table(state) = demand.watch else { return None };
        let query = &self.plan.query;
        // A table filter would also apply where the read counts the late rows.
        let is_filtered = !query.known_settings().ok()?.table_filters.is_empty();
        if is_filtered || !self.select.can_add_late_rows(layer) || !state.may_have_late_rows() {
            return None;
        }
        query.may_read_part_names(&state.table().name).await.ok()?;
        let read = Read::described(self.select, [layer]).with_late_rows(vec![LateRows::default()]);
        self.check_read(&read, work).await.ok()?;
        let demand = Demand { work: work.clone(), watch: Watch::TableWithLateRows(state), ..demand };
        self.engine.supplier.inspect(demand).await.ok()
    }

    /// Fills what is worth it, and gives the layers that have something to read.
    pub async fn complete(
        self,
        Opened { mut layers, rows, fills_all }: Opened,
    ) -> Result<Vec<(Layer, Supply)>, Decline> {
        let Some(((main, supply), others)) = layers.split_first_mut() else {
            return Err(Reason::Internal.into());
        };
        let others = futures_util::future::join_all(
            others.iter_mut().map(|(layer, supply)| self.complete_other(layer, supply, rows, fills_all)),
        );
        let (completed, _) = tokio::join!(self.complete_main(main, supply, rows), others);
        completed.inspect_err(|why| self.learn(main, why))?;
        for (layer, supply) in &mut layers {
            if supply.needs_refresh() && layer.role != Role::Reused && !self.plan.query.is_speculative {
                Box::pin(self.engine.supplier.refresh(supply, self.may_fill())).await;
            }
            if layer.role == Role::Ends {
                supply.slices = self.select.slices_of_ends(layer, &supply.slices, &supply.by_minute());
            }
        }
        if layers[0].1.slices.is_empty() {
            return Err(Reason::FillFailed.because("the source changed as fast as it was filled"));
        }
        layers.retain(|(_, supply)| !supply.slices.is_empty());
        Ok(layers)
    }

    async fn complete_main(
        self,
        layer: &Layer,
        supply: &mut Supply,
        rows: Option<FillRows>,
    ) -> Result<(), Decline> {
        let (missing, budget) = (supply.missing(), &self.plan.budget);
        let fill_rows = rows.map(|rows| rows.of_runs(&missing, layer.seconds()));
        // The fill of a wide shape was weighed against the narrow ones that it replaces, and not against one query.
        let charged = if layer.role == Role::Main { fill_rows.unwrap_or(0) } else { 0 };
        budget.afford(charged)?;
        if missing.is_empty() || layer.role == Role::Reused {
            return Ok(());
        }
        let share =
            missing.iter().map(|run| run.seconds()).sum::<i64>() as f64 / layer.seconds().max(1) as f64;
        let waits = self.is_eager()
            || (self.on_miss() == OnMiss::Auto && layer.is_worth_waiting_for(fill_rows, share));
        budget.filled(charged);
        self.fill(layer, supply, rows, waits).await
    }

    /// What is missing of these windows is read raw, so no failure here stops the query.
    async fn complete_other(
        self,
        layer: &Layer,
        supply: &mut Supply,
        rows: Option<FillRows>,
        fills_all: bool,
    ) {
        let missing = supply.missing();
        if missing.is_empty() || layer.role == Role::Reused {
            return;
        }
        if layer.is_by_time() && self.has_large_ends(rows) {
            return;
        }
        let cost = rows.map_or(0, |rows| rows.window * missing.len() as u64);
        if fills_all || (self.is_wanted(layer, &missing) && self.plan.budget.invest(cost)) {
            let _ = self.fill(layer, supply, rows, self.is_eager()).await;
        }
    }

    async fn fill(
        self,
        layer: &Layer,
        supply: &mut Supply,
        mut rows: Option<FillRows>,
        waits: bool,
    ) -> Result<(), Decline> {
        let query = &self.plan.query;
        if query.is_speculative {
            return Err(Reason::Filling.into());
        }
        let (select, policy) = (&self.select.select, &mut supply.work.policy);
        if select.rule.max_job_span.0.is_none() {
            // Without an estimate, the size of the table says whether one job will do.
            if rows.is_none() && select.table().is_merge_tree() {
                rows = query.size_of(select.table()).await.map(|size| FillRows { all: size.rows, window: 0 });
            }
            policy.max_job_span = layer.job_span(rows);
        }
        if layer.role == Role::Wide {
            policy.min_gain = policy.min_gain.max(WIDE_MIN_GAIN);
        }
        let miss =
            if waits { Miss::Wait(query.waits_until(self.engine.wait_timeout)) } else { Miss::Background };
        self.engine.supplier.complete(supply, miss, self.may_fill()).await
    }

    fn has_large_ends(self, rows: Option<FillRows>) -> bool {
        rows.is_some_and(|rows| self.select.has_large_ends(rows))
    }

    fn on_miss(self) -> OnMiss {
        if self.intent == Intent::Serve { self.select.select.rule.on_miss } else { OnMiss::Wait }
    }

    /// Whether the query waits for each fill that it causes.
    pub fn is_eager(self) -> bool {
        self.on_miss() == OnMiss::Wait
            || (self.on_miss() == OnMiss::Auto && !self.select.select.rule.judges_cost())
    }

    /// Whether enough queries, this one among them, have wanted a run of the layer in which some of `missing` lies.
    fn is_wanted(self, layer: &Layer, missing: &[Range]) -> bool {
        let mut runs = layer.runs.iter().filter(|run| missing.iter().any(|it| it.overlaps(**run)));
        !self.plan.query.is_speculative
            && runs.any(|run| self.engine.probe.history.wants(&layer.shape.id, *run) >= WANTED)
    }

    fn count_wants(self) {
        for layer in self.select.layers.iter().filter(|_| !self.plan.query.is_speculative) {
            for run in &layer.runs {
                self.engine.probe.history.wanted_runs.count(&(layer.shape.id.clone(), *run));
            }
        }
    }

    async fn is_known(self, layer: &Layer) -> Result<bool, Decline> {
        self.plan.query.in_time(self.engine.supplier.jobs.is_known(&layer.shape.id)).await
    }

    /// A wide shape that is too large, or that fails on rows which the filter left out, gives way to narrow ones.
    fn learn(self, layer: &Layer, why: &Decline) {
        let is_lasting = !matches!(
            why.reason,
            Reason::Filling | Reason::WaitTimeout | Reason::Deadline | Reason::StoreDown | Reason::Refused
        );
        if layer.role == Role::Wide && is_lasting && !self.plan.query.is_speculative {
            let history = &self.engine.probe.history;
            self.select
                .select
                .variables()
                .iter()
                .for_each(|(_, key)| history.failed_widenings.insert(key, ()));
        }
        // Planning is cautious after a failure, and then reuses no other query's shape.
        if layer.role == Role::Reused
            && matches!(why.reason, Reason::TypeCheck | Reason::NoGrant | Reason::Costlier)
        {
            self.engine.probe.history.read_failed(self.plan.key);
        }
    }

    /// Confirms that the caller may, right now, run the statement and this SELECT of it, under no row policy.
    async fn may_fill(self) -> Result<(), Decline> {
        let (query, select) = (&self.plan.query, &self.select.select);
        let _one_at_a_time = self.plan.authorizing.lock().await;
        query.may_run(&self.plan.statement.subject).await?;
        query.may_run(&self.select.subject).await?;
        query.probe.policies.forget_before(query.asked_at);
        query.sees_every_row(select.table(), &select.rule.time_column).await
    }

    /// Confirms that a read has the names and types of the SELECT that it replaces, and that the caller may make it.
    pub async fn check_read(self, read: &Read<'_>, work: &Work) -> Result<(), Decline> {
        let query = &self.plan.query;
        let check = async {
            read.plan.columns.expect(&describe_stored(self.engine, query, work, read.standalone()?).await?)
        };
        query
            .check(Check::Rewrite { form: read.plan.subject.form, layers: read.form_of_layers() }, check)
            .await
    }
}
