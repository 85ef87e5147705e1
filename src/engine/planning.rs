//! Takes a query to its plan: gathers what the planner starts from, and answers what it asks. It changes nothing.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;

use super::budget::Budget;
use super::choice::Chooser;
use super::moving::moving_selects;
use super::{Demand, Engine, Watch, read_limits};
use crate::config::Staleness;
use crate::freshness::SourceState;
use crate::jobs::{Policy, Work};
use crate::plan::{
    Aggregations, BoundSelect, BoundStatement, Choice, Layer, Planner, SelectPlan, StatementPlan, Storage,
    TimeSpan,
};
use crate::probe::{BudgetKey, QueryContext, StatementKey};
use crate::reason::{Decline, Reason};
use crate::time::Range;

/// A binding with more nodes than this is planned and printed away from the threads that relay.
const QUICK_NODES: usize = 5000;

/// A speculative plan takes any state of a table that is younger than this.
const SPECULATION_AGE: Duration = Duration::from_secs(3600);

/// The state of each rule's table, by the rule's name.
type States = HashMap<Arc<str>, Result<Arc<SourceState>, Decline>>;

/// Why a statement is planned.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Intent {
    /// To answer a client.
    Serve,
    /// To say what would be done for a client whose query has come before.
    Explain,
    /// To compare it with the source for a rule in shadow mode. Everything is filled, whatever it costs.
    Shadow,
    /// To fill it or compare it on request. Everything is filled, whatever it costs.
    Fill,
}

/// A statement that is bound, and of which some SELECT has a window to store. ClickHouse has not checked it yet.
pub struct Draft {
    pub query: QueryContext,
    pub key: StatementKey,
    pub budget_key: BudgetKey,
    bound: BoundStatement,
    /// There is one for each SELECT of `bound`.
    spans: Vec<Result<TimeSpan, Decline>>,
    states: States,
    /// A read of this statement has failed lately.
    pub is_cautious: bool,
}

pub struct Plan {
    pub query: QueryContext,
    pub key: StatementKey,
    pub statement: StatementPlan,
    pub budget_key: BudgetKey,
    pub budget: Budget,
    /// This is held while the caller's rights are confirmed for a fill, so that the other fills find the answer.
    pub authorizing: tokio::sync::Mutex<()>,
    pub is_large: bool,
    /// See [`Draft::is_cautious`].
    pub is_cautious: bool,
    states: States,
}

impl Draft {
    pub async fn new(mut query: QueryContext) -> Result<Self, Decline> {
        let reads_a_view = Box::pin(query.load_views()).await;
        let draft = Self::bind(query, Vec::new()).await.map_err(|why| match why.reason {
            Reason::NoRule if reads_a_view => Reason::View.into(),
            _ => why,
        })?;
        if draft.selects().all(|select| select.movable.is_none()) {
            return Ok(draft);
        }
        let moving = Box::pin(moving_selects(&draft)).await;
        if moving.is_empty() { Ok(draft) } else { Box::pin(Self::bind(draft.query, moving)).await }
    }

    async fn bind(query: QueryContext, moving: Vec<(usize, i64)>) -> Result<Self, Decline> {
        let (probe, context) = (&query.probe, query.context());
        let mut aggregations = query.compute(|| Aggregations::find(&query.statement, &context)).await?;
        aggregations.moving = moving;
        let rules = aggregations.rules(&context);
        let declined = |why: Decline| rules.iter().take(1).fold(why, |why, rule| why.under(&rule.name));
        let settings = query.known_settings().map_err(declined)?;

        let states = join_all(rules.iter().map(async |rule| {
            let state = async {
                let max_staleness = settings.max_staleness(rule.max_staleness.limit())?;
                let max_staleness =
                    max_staleness.map(|limit| if query.is_speculative { SPECULATION_AGE } else { limit });
                let state = probe
                    .sources
                    .state(&rule.table, &rule.time_column, rule.time_unit, max_staleness)
                    .await?;
                settings.check_consistency(state.table()).map(|()| state)
            };
            (rule.name.clone(), query.in_time(state).await)
        }));
        let policies = async {
            if !query.is_speculative {
                Box::pin(probe.policies.load_ahead()).await
            }
        };
        let states = States::from_iter(tokio::join!(states, policies).0);
        for state in states.values().flatten() {
            probe.catalog.check_version(&query.server, state.table()).await.map_err(declined)?;
        }
        let tables =
            states.iter().map(|(rule, state)| (rule.clone(), state.clone().map(|it| it.table().clone())));
        let bound = probe.plans.bind(&query, &aggregations, tables.collect()).await?;
        drop(aggregations);

        let key = StatementKey::of(&query, &bound);
        let is_cautious = probe.history.has_failed(key).map_err(|why| {
            let has_guard = bound.selects.iter().any(BoundSelect::guards_a_limit);
            declined(if has_guard {
                Reason::RowOrder.because("LIMIT without ORDER BY drops groups")
            } else {
                why
            })
        })?;
        let spans = query.inquire(bound.size > QUICK_NODES, |inquiry| {
            let spans = bound.selects.iter().map(|select| {
                let earliest = state_of(&states, select)?.earliest();
                TimeSpan::of(select, earliest, is_cautious, &context, inquiry)
                    .map_err(|why| why.under(&select.rule.name))
            });
            spans.collect::<Vec<_>>()
        });
        let spans = spans.await?;
        if spans.iter().all(Result::is_err) {
            let all: Vec<_> =
                bound.declined.into_iter().chain(spans.into_iter().filter_map(Result::err)).collect();
            return Err(Decline::most_telling(&all));
        }
        read_limits::check(&query, &bound).await.map_err(declined)?;
        let budget_key = BudgetKey::of(key, spans.iter().flatten().map(TimeSpan::seconds).sum());
        Ok(Self { query, key, budget_key, bound, spans, states, is_cautious })
    }

    pub fn is_large(&self) -> bool {
        self.bound.size > QUICK_NODES
    }

    pub fn state_of(&self, select: &BoundSelect) -> Result<&Arc<SourceState>, Decline> {
        state_of(&self.states, select)
    }

    /// Where each SELECT is to be read from. It fails if all of them are passed.
    async fn choices(
        &self,
        engine: &Engine,
        intent: Intent,
    ) -> Result<Vec<Result<Choice, Decline>>, Decline> {
        let mut choices = Vec::new();
        for (select, span) in self.bound.selects.iter().zip(&self.spans) {
            // Outside a client's query and its explanation, only an explicit `min_hits` counts, and only for a rule in shadow mode.
            let goes_by_history = matches!(intent, Intent::Serve | Intent::Explain)
                || (select.rule.min_hits.is_some() && intent == Intent::Shadow);
            choices.push(match span {
                Ok(span) if goes_by_history => Chooser { engine, draft: self, select, span, intent }
                    .choose()
                    .await
                    .map_err(|why| why.under(&select.rule.name)),
                _ => span
                    .clone()
                    .map(|span| Choice { span, storage: Storage::Proposed(select.proposals.clone()) }),
            });
        }
        if choices.iter().any(Result::is_ok) {
            return Ok(choices);
        }
        Err(Decline::most_telling(&Vec::from_iter(
            choices.into_iter().filter_map(Result::err).chain(self.bound.declined.clone()),
        )))
    }

    /// The SELECTs that have a window to store.
    pub fn selects(&self) -> impl Iterator<Item = &BoundSelect> {
        self.spans().map(|(select, _)| select)
    }

    /// The same, each with its span.
    pub fn spans(&self) -> impl Iterator<Item = (&BoundSelect, &TimeSpan)> {
        self.bound
            .selects
            .iter()
            .zip(&self.spans)
            .filter_map(|(select, span)| Some((select, span.as_ref().ok()?)))
    }

    /// A reason that concerns the whole statement, under the rule of its first SELECT.
    pub fn declined(&self, why: Decline) -> Decline {
        self.selects().take(1).fold(why, |why, select| why.under(&select.rule.name))
    }

    /// Fails only if no SELECT of the statement can be read from storage.
    pub async fn plan(self, engine: &Engine, intent: Intent) -> Result<Plan, Decline> {
        let (choices, is_large) = (self.choices(engine, intent).await?, self.is_large());
        let Self { query, key, budget_key, bound, states, is_cautious, .. } = self;
        let planner = Planner {
            context: &query.context(),
            settings: query.known_settings()?,
            database: engine.clickhouse.database(),
            is_in_session: query.is_in_session(),
            is_cautious,
        };
        let mut statement =
            query.inquire(is_large, |inquiry| planner.plan(&bound, &choices, inquiry)).await??;
        for plan in std::mem::take(&mut statement.selects) {
            let select = &plan.select;
            match query.sees_every_row(select.table(), &select.rule.time_column).await {
                Ok(()) => statement.selects.push(plan),
                Err(why) => statement.declined.push(why.under(&select.rule.name)),
            }
        }
        if statement.selects.is_empty() {
            return Err(Decline::most_telling(&statement.declined));
        }
        let is_judged = matches!(intent, Intent::Serve | Intent::Explain)
            && statement.selects.iter().all(|it| it.select.rule.judges_cost());
        let budget = Budget::of(&query, budget_key, &bound, is_judged).await?;
        Ok(Plan {
            query,
            key,
            statement,
            budget_key,
            budget,
            authorizing: Default::default(),
            is_large,
            is_cautious,
            states,
        })
    }
}

impl Plan {
    pub async fn new(engine: &Engine, query: QueryContext, intent: Intent) -> Result<Self, Decline> {
        Draft::new(query).await?.plan(engine, intent).await
    }

    /// What one layer of a SELECT asks of storage.
    pub fn demand(&self, plan: &SelectPlan, layer: &Layer) -> Result<Demand, Decline> {
        let rule = &plan.select.rule;
        let (mut policy, mut runs) = (Policy::from(&**rule), layer.runs.clone());
        if let Staleness::ByAge(schedule) = &rule.max_staleness
            && !self.query.known_settings()?.forbids_stale
        {
            // A run is filled as a whole, and a query that waits for recent windows must not wait for older ones too.
            let bands = |run: &Range| schedule.bands(self.query.now, rule.timezone, &layer.shape.grid, *run);
            runs = runs.iter().flat_map(bands).map(|band| band.range).collect();
            policy.max_staleness = Some(schedule.clone());
        }
        Ok(Demand {
            work: Work { shape: layer.shape.clone(), rule: rule.name.clone(), policy },
            runs,
            watch: Watch::Table(state_of(&self.states, &plan.select)?.clone()),
            deadline: self.query.deadline(),
        })
    }
}

fn state_of<'a>(states: &'a States, select: &BoundSelect) -> Result<&'a Arc<SourceState>, Decline> {
    states.get(&select.rule.name).ok_or(Reason::TableUnknown)?.as_ref().map_err(Decline::clone)
}
