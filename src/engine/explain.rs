//! What the engine would do with a query, worked out by the code that would do it.

use std::fmt;
use std::sync::Arc;

use schemars::JsonSchema;
use serde::Serialize;

use super::Engine;
use super::expansion::{self, Expanded, Stop};
use super::layers::Layers;
use super::planning::{Intent, Plan};
use super::templates::CallPlan;
use crate::config::Rules;
use crate::jobs::Work;
use crate::passes::template::swapped;
use crate::plan::cost::Balance;
use crate::plan::{Layer, Read, Role, SelectPlan};
use crate::probe::QueryContext;
use crate::reason::{Decline, Outcome, Reason};
use crate::request::Request;
use crate::stored::{LateRows, Slice, Stamp};
use crate::time::{Range, coalesce};

#[derive(Debug, Default, Serialize, JsonSchema)]
pub struct Explanation {
    /// What `X-Preagg` would be.
    pub outcome: &'static str,
    /// The message with which a rule would refuse the query.
    pub refusal: Option<String>,
    /// The passes that would change the query before any of it is stored.
    pub passes: Vec<AppliedPass>,
    /// The optimisations that a rule asks for and that could not be made.
    pub skipped: Vec<DeclinedSelect>,
    /// The upstream that would get the query, unless it is the main one.
    pub upstream: Option<String>,
    /// The aggregations that would be read from storage.
    pub stored: Vec<StoredSelect>,
    /// Why the others, or the whole query, would be sent as written.
    pub declined: Vec<DeclinedSelect>,
    /// The SQL that would be sent. Windows that are yet to be filled have the job id `new`.
    pub sql: Option<String>,
    /// ClickHouse or the job store could not be asked, so this says little about the query.
    pub is_inconclusive: bool,
}

#[derive(Debug, Serialize, JsonSchema)]
pub struct AppliedPass {
    pub pass: &'static str,
    pub rules: Vec<String>,
    /// The statement after it.
    pub sql: String,
}

#[derive(Debug, Serialize, JsonSchema)]
pub struct StoredSelect {
    pub rule: String,
    pub shape: String,
    pub table: String,
    /// `values`, `states`, or for a template `rows`.
    pub form: &'static str,
    pub window: String,
    pub timezone: &'static str,
    pub stored: Vec<String>,
    pub missing: Vec<String>,
    /// The INSERT for the missing windows, which jobs would divide among them.
    pub fill: Option<String>,
    /// About the rows that the query reads without the proxy. Null where cost is not judged.
    pub direct_rows: Option<u64>,
    /// About the rows that filling the missing windows would read.
    pub fill_rows: Option<u64>,
    /// What a read does over the stored rows beyond merging them, as SQL.
    pub compensation: Vec<String>,
    /// The keys into whose coarser groups the stored rows are rolled up. Null if they stay as they are.
    pub regrouped_by: Option<Vec<String>>,
    /// The joins, lookups and moving constants that a read evaluates over the groups, as SQL. Null if there are none.
    pub residual: Option<String>,
}

#[derive(Debug, Serialize, JsonSchema)]
pub struct DeclinedSelect {
    pub rule: Option<String>,
    pub reason: &'static str,
    pub meaning: &'static str,
    pub detail: String,
    /// What would have the query accelerated, if anything would.
    pub remedy: Option<&'static str>,
}

/// What a read of one SELECT would use once its missing windows were filled.
struct Supplied {
    layers: Vec<(Layer, Vec<Slice>)>,
    late: Vec<LateRows>,
    /// Whether the query would wait for none of those fills.
    is_warm: bool,
}

impl Explanation {
    fn reads_stored(&mut self, sql: String, is_warm: bool) {
        (self.sql, self.outcome) = (Some(sql), if is_warm { Outcome::Hit } else { Outcome::Fill }.code());
    }
}

impl StoredSelect {
    /// Also gives the slices that a read would have once each of `missing` was filled.
    fn of(
        work: &Work,
        form: &'static str,
        mut slices: Vec<Slice>,
        missing: Vec<Range>,
    ) -> (Self, Vec<Slice>) {
        let shape = &work.shape;
        let fill = |&range| {
            let job = Stamp { job_id: "new", range, expires_at: Range::STORABLE.end, sources: &[] };
            shape.recipe.fill.render(&shape.table, &shape.grid, &job)
        };
        let texts = |ranges: Vec<Range>| ranges.iter().map(Range::to_string).collect();
        let window = std::time::Duration::from_secs(shape.grid.width().unsigned_abs());
        let select = Self {
            rule: work.rule.to_string(),
            shape: shape.id.to_string(),
            table: shape.table.to_string(),
            form,
            window: humantime::format_duration(window).to_string(),
            timezone: shape.grid.zone().name(),
            stored: texts(coalesce(slices.iter().map(|slice| slice.range))),
            missing: texts(coalesce(missing.clone())),
            fill: missing.first().map(fill),
            direct_rows: None,
            fill_rows: None,
            compensation: Vec::new(),
            regrouped_by: None,
            residual: None,
        };
        let new =
            |range| Slice { job_id: "new".into(), range, job_range: range, job_rows: 1, is_tier: false };
        slices.extend(missing.into_iter().map(new));
        (select, slices)
    }
}

impl From<&Decline> for DeclinedSelect {
    fn from(why: &Decline) -> Self {
        let rule = why.rule.as_deref().map(str::to_owned);
        let reason = why.reason;
        Self {
            rule,
            reason: reason.code(),
            meaning: reason.meaning(),
            detail: why.detail.clone(),
            remedy: reason.remedy(),
        }
    }
}

/// Plans as the caller whose credentials are in the request's headers, or else as the proxy's own account. It creates
/// and fills nothing.
pub async fn explain(engine: &Engine, request: &Request) -> Explanation {
    let login = Some(&request.login).filter(|login| !login.headers.is_empty());
    let mut explanation = Explanation { outcome: Outcome::Pass.code(), ..Explanation::default() };
    let explained =
        match expansion::expand(&engine.probe, engine.rules.current().all.clone(), request, login).await {
            Ok((query, expanded)) => explanation.add_query(engine, query, &expanded).await,
            Err(Stop::Pass(why)) => Err(why),
            Err(Stop::Refused(refusal)) => {
                (explanation.outcome, explanation.refusal) = (Outcome::Reject.code(), Some(refusal.message));
                Ok(())
            }
        };
    explanation.declined.extend(explained.as_ref().err().map(DeclinedSelect::from));
    let outages = Reason::OUTAGES.map(Reason::code);
    explanation.is_inconclusive = explanation.declined.iter().any(|it| outages.contains(&it.reason));
    explanation
}

/// The share of a query's ranges of time that `rules`, which need not be in force, would store. It changes nothing.
pub async fn assess(engine: &Engine, request: &Request, rules: Arc<Rules>) -> Result<f64, Decline> {
    let plan = Plan::new(engine, engine.probe.open(request, None, rules).await?, Intent::Fill).await?;
    let share = |select: &SelectPlan| {
        if select.select.misses_its_bound() {
            return 0.0;
        }
        let runs = || select.layers.iter().flat_map(|layer| &layer.runs);
        // A range that means "all time" starts long before the data.
        let start = runs().map(|run| run.start).min().unwrap_or(0) - select.layers[0].shape.grid.width();
        let read = select
            .span
            .ranges
            .iter()
            .map(|range| range.intersect(Range::new(start, plan.query.now)).seconds());
        (runs().map(|run| run.seconds()).sum::<i64>() as f64 / read.sum::<i64>().max(1) as f64).min(1.0)
    };
    let statement = &plan.statement;
    Ok(statement.selects.iter().map(share).sum::<f64>()
        / (statement.selects.len() + statement.declined.len()) as f64)
}

impl Explanation {
    async fn add_query(
        &mut self,
        engine: &Engine,
        query: QueryContext,
        expanded: &Expanded,
    ) -> Result<(), Decline> {
        for step in &expanded.steps {
            let rules = step.rules.iter().map(|rule| rule.to_string()).collect();
            self.passes.push(AppliedPass { pass: step.pass, rules, sql: step.sql.clone() });
            self.outcome = Outcome::Rewrite.code();
        }
        self.skipped.extend(expanded.skipped.iter().map(DeclinedSelect::from));
        self.sql.clone_from(&expanded.direct().sql);
        self.upstream = expanded.direct().upstream.as_deref().map(str::to_owned);
        expanded.may_store()?;
        if expanded.calls.is_empty() {
            return self.add_aggregations(engine, &Plan::new(engine, query, Intent::Explain).await?).await;
        }
        self.add_templates(engine, &query, expanded).await;
        Ok(())
    }

    async fn add_aggregations(&mut self, engine: &Engine, plan: &Plan) -> Result<(), Decline> {
        self.declined.extend(plan.statement.declined.iter().map(DeclinedSelect::from));
        let mut selects = Vec::new();
        for select in &plan.statement.selects {
            match self.add_layers(engine, plan, select).await {
                Ok(layers) => selects.push((select, layers)),
                Err(why) => self.declined.push((&why.under(&select.select.rule.name)).into()),
            }
        }
        let reads = selects.iter().map(|(select, Supplied { layers, late, .. })| {
            let layers = layers.iter().map(|(layer, slices)| (layer, &slices[..])).collect();
            Read::new(select, layers).map(|read| read.with_late_rows(late.clone()))
        });
        let reads = reads.collect::<Result<Vec<_>, _>>()?;
        if !reads.is_empty() {
            let is_warm = selects.iter().all(|(_, supplied)| supplied.is_warm);
            self.reads_stored(plan.statement.rewrite(&plan.query.statement, &reads)?.to_string(), is_warm);
        }
        Ok(())
    }

    async fn add_layers(
        &mut self,
        engine: &Engine,
        plan: &Plan,
        select: &SelectPlan,
    ) -> Result<Supplied, Decline> {
        let (mut layers, mut late, main) = (Vec::new(), Vec::new(), &select.layers[0]);
        let rows = plan
            .budget
            .fill_rows(&plan.query, select, main)
            .await?
            .filter(|_| plan.budget.direct_rows.is_some());
        let (mut is_warm, is_eager) =
            (true, Layers { engine, plan, select, intent: Intent::Serve }.is_eager());
        for (index, layer) in select.layers.iter().enumerate() {
            let mut supply = engine.supplier.inspect(plan.demand(select, layer)?).await?;
            if !supply.is_complete() && engine.supplier.jobs.is_known(&layer.shape.id).await? {
                supply = Layers { engine, plan, select, intent: Intent::Explain }
                    .or_with_late_rows(layer, supply)
                    .await;
            }
            // The narrower windows are filled in the background, and read raw meanwhile.
            is_warm &= supply.is_complete() || (index > 0 && !is_eager);
            late.extend(supply.late_rows());
            let (stored, mut slices) =
                StoredSelect::of(&supply.work, layer.form.code(), supply.slices.clone(), supply.missing());
            if layer.role == Role::Ends {
                slices = select.slices_of_ends(layer, &slices, &slices);
            }
            let fill_rows = rows.map(|rows| rows.of_runs(&supply.missing(), main.seconds()));
            if layer.role == Role::Main
                && !Balance::default().affords(plan.budget.share(fill_rows.unwrap_or(0)))
            {
                plan.budget.afford(fill_rows.unwrap_or(0))?;
            }
            let compensation =
                Read::described(select, [layer]).conditions(layer).map(|it| it.to_string()).collect();
            let keys = || layer.compensation.keys.iter().map(ToString::to_string).collect();
            self.stored.push(StoredSelect {
                direct_rows: plan.budget.direct_rows,
                fill_rows,
                compensation,
                regrouped_by: layer.compensation.regroups.then(keys),
                residual: select.select.residual_sql(),
                ..stored
            });
            layers.push((Layer { shape: supply.work.shape, ..layer.clone() }, slices));
        }
        layers.retain(|(_, slices)| !slices.is_empty());
        Ok(Supplied { layers, late, is_warm })
    }

    async fn add_templates(&mut self, engine: &Engine, query: &QueryContext, expanded: &Expanded) {
        let mut swaps = Vec::new();
        for call in &expanded.calls {
            let explained = async {
                let plan = CallPlan::serving(engine, query, call).await?;
                let supply = engine.supplier.inspect(plan.demand()).await?;
                let windows = supply
                    .missing()
                    .into_iter()
                    .flat_map(|gap| supply.work.shape.grid.windows(gap))
                    .collect();
                let (stored, slices) = StoredSelect::of(&supply.work, "rows", supply.slices, windows);
                Ok::<_, Decline>((stored, plan.swap(&supply.work, slices)?))
            };
            match explained.await {
                Ok((stored, swap)) => {
                    self.stored.push(stored);
                    swaps.push(swap);
                }
                Err(why) => self.declined.push((&why.under(&call.rule.name)).into()),
            }
        }
        if !swaps.is_empty() {
            let is_warm = self.stored.iter().all(|it| it.missing.is_empty());
            self.reads_stored(swapped(&query.statement, &swaps).to_string(), is_warm);
        }
    }
}

impl fmt::Display for Explanation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Outcome: {}", self.outcome)?;
        self.refusal.iter().try_for_each(|message| write!(f, "\n\n{message}"))?;
        for it in &self.passes {
            write!(f, "\n\nPass {} applies {}\n  {}", it.pass, it.rules.join(", "), it.sql)?;
        }
        self.upstream.iter().try_for_each(|name| write!(f, "\n\nSent to the upstream {name}"))?;
        for it in &self.stored {
            let ranges = |ranges: &[String]| {
                if ranges.is_empty() { "nothing".into() } else { ranges.join("\n           ") }
            };
            write!(f, "\n\nRule {} stores {} per {} ({})", it.rule, it.form, it.window, it.timezone)?;
            write!(f, "\n  shape    {}\n  table    {}", it.shape, it.table)?;
            write!(f, "\n  stored   {}\n  missing  {}", ranges(&it.stored), ranges(&it.missing))?;
            if let Some((direct, fill)) = it.direct_rows.zip(it.fill_rows) {
                write!(f, "\n  cost     the query reads about {direct} rows, and the fill {fill}")?;
            }
            it.compensation.iter().try_for_each(|condition| write!(f, "\n  filter   {condition}"))?;
            it.regrouped_by.iter().try_for_each(|keys| write!(f, "\n  group by ({})", keys.join(", ")))?;
            it.residual.iter().try_for_each(|sql| write!(f, "\n  then     {sql}"))?;
            it.fill.iter().try_for_each(|fill| write!(f, "\n  fill     {fill}"))?;
        }
        let skipped = self.skipped.iter().map(|it| ("optimised", it));
        for (what, it) in skipped.chain(self.declined.iter().map(|it| ("stored", it))) {
            let rule = it.rule.as_ref().map(|rule| format!(" by rule {rule}")).unwrap_or_default();
            write!(f, "\n\nNot {what}{rule}: {}\n  {}", it.reason, it.meaning)?;
            if !it.detail.is_empty() {
                write!(f, "\n  {}", it.detail)?;
            }
            it.remedy.iter().try_for_each(|remedy| write!(f, "\n  => {remedy}"))?;
        }
        self.sql.iter().try_for_each(|sql| write!(f, "\n\nFinal SQL:\n{sql}"))
    }
}
