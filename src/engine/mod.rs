//! Decides what to do with each query. It knows nothing of HTTP.
//!
//! A query goes through these steps, and the first that declines has it sent as it is:
//!
//! 1. [`expansion`] runs the passes.
//! 2. [`planning`] binds the aggregations, [`choice`] picks the shapes to read, and the planner tiles the range.
//! 3. [`supply`] authorizes, finds what is stored and fills what is not. It is the one path for queries, templates,
//!    warming and `ensure`.
//! 4. [`aggregations`] or [`templates`] check the rewrite and write the read.
//! 5. [`feedback`] learns from how the read ended, and books it in the statement's [`budget`].

mod aggregations;
mod budget;
mod choice;
mod decision;
mod expansion;
mod explain;
mod feedback;
mod latency;
mod layers;
mod moving;
mod planning;
mod read_limits;
mod rule_set;
mod shadow;
mod speculation;
mod supply;
mod template_watch;
mod templates;
mod warming;

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;

use self::aggregations::StoredRead;
pub use self::decision::{Action, Decision, DirectQuery};
use self::expansion::{Expanded, Stop};
pub use self::explain::{Explanation, assess, explain};
pub use self::feedback::{ReadEnd, Receipt};
use self::planning::{Draft, Intent};
use self::rule_set::RuleSet;
pub use self::shadow::{Purpose, ShadowPlan, ShadowTask};
pub use self::speculation::{Speculation, speculate};
pub use self::supply::{Demand, Miss, Supplier, Supply, Watch};
use self::templates::TemplateReads;
pub use self::templates::try_template;
pub use self::warming::{Owner, Target, Warmer};
use crate::clickhouse::Client;
use crate::config::{Config, OnMiss, SharedRules};
use crate::freshness::Sources;
use crate::jobs::Jobs;
use crate::metrics::Metrics;
use crate::passes::Refusal;
use crate::probe::{BudgetKey, Limit, Probe, QueryContext};
use crate::reason::{Decline, Reason};
use crate::request::{Login, Request};

/// The most queries whose checks are put off at one time. Further ones wait for theirs.
const MAX_DEFERRED: usize = 64;
/// Checks that are put off stay out of the way of a query that is this quick.
const HEAD_START: Duration = Duration::from_millis(500);

pub struct Engine {
    pub probe: Arc<Probe>,
    pub supplier: Supplier,
    rules: RuleSet,
    clickhouse: Client,
    metrics: Arc<Metrics>,
    wait_timeout: Duration,
    deferred: Arc<Semaphore>,
}

impl Engine {
    pub fn new(
        config: &Config,
        rules: SharedRules,
        clickhouse: Client,
        sources: Arc<Sources>,
        jobs: Jobs,
        metrics: Arc<Metrics>,
    ) -> Self {
        Self {
            probe: Arc::new(Probe::new(config, clickhouse.clone(), sources.clone(), jobs.clone())),
            supplier: Supplier::new(jobs, sources),
            rules: RuleSet::new(rules),
            clickhouse,
            metrics,
            wait_timeout: config.jobs.wait_timeout,
            deferred: Arc::new(Semaphore::new(MAX_DEFERRED)),
        }
    }

    /// Whether any rule could apply to SQL, or to the value of a parameter, that holds this text.
    pub fn concerns(&self, text: &[u8]) -> bool {
        let rules = self.rules.current();
        rules.prefilter.matches(text) || self.probe.views.concerns(text, &rules.all)
    }

    /// May wait for a fill. Dropping the future leaves the fill running. `now` is the instant of a [`Speculation`] to confirm.
    pub async fn decide(self: &Arc<Self>, request: &Request, now: Option<i64>) -> Decision {
        let rules = self.rules.current();
        if let Some(decision) = Box::pin(shadow::decide_alone(&rules, &self.probe, request)).await {
            return decision;
        }
        let (mut query, expanded) =
            match expansion::expand(&self.probe, rules.all.clone(), request, Some(&request.login)).await {
                Ok(both) => both,
                Err(Stop::Pass(why)) => return self.pass(why),
                Err(Stop::Refused(refusal)) => return refusal.into(),
            };
        (query.now, query.follows_a_pause) = (now.unwrap_or(query.now), now.is_some());
        let (in_shadow, note) =
            (shadow::take_rules(&rules, &mut query), speculation::Note::of(request, &query));
        let decision = self.read_stored(request, query, &expanded).await.unwrap_or_else(|why| self.pass(why));
        note.keep(self, &decision);
        expanded.apply(decision).shadowed_by(in_shadow).verified()
    }

    async fn read_stored(
        self: &Arc<Self>,
        request: &Request,
        query: QueryContext,
        expanded: &Expanded,
    ) -> Result<Decision, Decline> {
        expanded.may_store()?;
        if request.closes_session {
            return Err(Reason::ClosesSession.into());
        }
        if query.limit == Limit::Quota {
            return Err(Reason::Quota.into());
        }
        if !expanded.calls.is_empty() {
            return Box::pin(TemplateReads::supply(self, query, &expanded.calls)).await;
        }
        let draft = self.unless_deferred(Draft::new(query).await?).await?;
        let budget_key = draft.budget_key;
        let read = async {
            StoredRead::supply(self, draft.plan(self, Intent::Serve).await?, Intent::Serve)
                .await?
                .decision(self)
                .await
        };
        Ok(Box::pin(read).await.unwrap_or_else(|why| Decision { timed: Some(budget_key), ..self.pass(why) }))
    }

    fn pass(&self, why: Decline) -> Decision {
        self.metrics.faults().note(&why);
        why.into()
    }

    /// Under `on_miss = "background"`, the first query of a shape waits for none of the checks. They run apart from
    /// it, and this declines. Any other draft is given back.
    async fn unless_deferred(self: &Arc<Self>, draft: Draft) -> Result<Draft, Decline> {
        let may_wait =
            draft.selects().all(|it| it.rule.on_miss == OnMiss::Background && it.rule.needed_hits() <= 1);
        // A repeat waits, and so learns if there is another reason to pass.
        if !may_wait
            || !draft.query.allows_background_probes()
            || self.probe.history.deferred.count(&draft.key) > 1
        {
            return Ok(draft);
        }
        let shapes: Vec<_> =
            draft.selects().flat_map(|it| it.proposals.all()).map(|it| it.id.clone()).collect();
        for shape in &shapes {
            if self.supplier.jobs.is_known(shape).await? {
                return Ok(draft);
            }
        }
        let Ok(permit) = self.deferred.clone().try_acquire_owned() else { return Ok(draft) };
        let (engine, why) = (self.clone(), draft.declined(Reason::Filling.into()));
        tokio::spawn(async move {
            tokio::time::sleep(HEAD_START).await;
            if let Ok(plan) = draft.plan(&engine, Intent::Serve).await {
                let _ = StoredRead::supply(&engine, plan, Intent::Serve).await;
            }
            drop(permit);
        });
        Err(why)
    }

    /// What the guards say of a SELECT that could not be analysed.
    pub async fn guard_unparsed(
        &self,
        sql: &str,
        login: Option<&Login>,
        why: &Decline,
    ) -> Result<(), Refusal> {
        expansion::guard_unparsed(&self.probe, &self.rules.current().all, sql, login, why).await
    }

    /// Tells the engine how a read that it asked for has ended.
    pub fn finished(self: &Arc<Self>, receipt: Receipt, end: ReadEnd) {
        receipt.settle(self, end);
    }

    /// Tells the engine how long a query that it asked to have [timed](Decision::timed) took without stored results,
    /// and how many rows it read.
    pub fn timed(&self, key: BudgetKey, elapsed: Duration, read_rows: Option<u64>) {
        self.probe.history.direct_times.insert(&key, elapsed);
        read_rows.into_iter().for_each(|rows| self.probe.history.direct_rows.insert(&key, rows));
    }

    /// A statement other than a SELECT runs in this login's session, and may change its state.
    pub fn session_changed(&self, login: &Login) {
        self.probe.catalog.forget(login);
    }
}
