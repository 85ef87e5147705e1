//! Keeps rules in shadow mode away from clients, and readies the two sides of a comparison.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::aggregations::{ReadKeys, StoredRead};
use super::expansion::{self, Stop};
use super::planning::{Intent, Plan};
use super::rule_set::RuleVersion;
use super::{Action, Decision, Engine, ReadEnd, Receipt};
use crate::catalog::Functions;
use crate::clickhouse::{PROBE_TIMEOUT, Statement};
use crate::config::{Mode, PreaggregateRule, Rules, Staleness};
use crate::probe::{Probe, QueryContext, ViewList};
use crate::reason::{Decline, Outcome, Reason};
use crate::request::{Login, Request};
use crate::sql::ast::{Query, Relation};
use crate::sql::{self, TableName};
use crate::stored::{Shape, ShapeId};

/// A comparison to make once the client has its answer.
#[derive(Clone, Debug)]
pub struct ShadowTask {
    pub rule: Arc<str>,
    pub purpose: Purpose,
}

/// Which SELECTs of a statement a comparison reads from storage.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// The SELECTs of rules in shadow mode.
    Shadow,
    /// The SELECTs that a hit read, each by the id of its widest proposal.
    Verify(Vec<ShapeId>),
    /// Every SELECT that a rule covers.
    Replay,
}

/// A statement and its rewrite, with every window filled.
pub struct ShadowPlan {
    pub source_sql: String,
    pub stored_sql: String,
    engine: Arc<Engine>,
    read: StoredRead,
}

impl ShadowPlan {
    /// Plans and fills as `login`, which must have no session.
    ///
    /// To repeat a comparison, give its instant as `again`. The source is then polled anew, however lately it was.
    pub async fn prepare(
        engine: &Arc<Engine>,
        request: &Request,
        login: Option<&Login>,
        purpose: &Purpose,
        again: Option<i64>,
    ) -> Result<Self, Decline> {
        // A comparison runs beside the caller's own queries, and would take their places or their quota.
        if login.and_then(|login| engine.probe.limits.known(login)).is_some() {
            return Err(Reason::Quota.into());
        }
        let expanded =
            expansion::expand(&engine.probe, engine.rules.current().all.clone(), request, login).await;
        let (mut query, expanded) = expanded.map_err(Stop::into_decline)?;
        expanded.may_store()?;
        if !query.allows_background_probes() {
            return Err(Reason::Quota.into());
        }
        query.now = again.unwrap_or(query.now);
        let rules = &mut Arc::make_mut(&mut query.rules).preaggregate;
        rules.retain(|rule| rule.mode == Mode::On || !matches!(purpose, Purpose::Verify(_)));
        for rule in rules {
            if again.is_some() && rule.max_staleness != Staleness::Ttl {
                Arc::make_mut(rule).max_staleness = Staleness::Within(Duration::ZERO);
            }
        }
        let intent = if *purpose == Purpose::Shadow { Intent::Shadow } else { Intent::Fill };
        let mut plan = Plan::new(engine, query, intent).await?;
        plan.statement.selects.retain(|it| match purpose {
            Purpose::Shadow => it.select.rule.mode == Mode::Shadow,
            Purpose::Verify(shapes) => shapes.contains(&it.select.proposals.widest().id),
            Purpose::Replay => true,
        });
        let read = StoredRead::supply(engine, plan, intent).await?;
        Ok(Self {
            source_sql: read.plan.query.text.clone(),
            stored_sql: read.checked_sql(engine)?,
            engine: engine.clone(),
            read,
        })
    }

    pub fn query(&self) -> &Query {
        &self.read.plan.query.statement.query
    }

    /// The names of the result's columns.
    pub fn names(&self) -> &[String] {
        &self.read.plan.statement.columns.names
    }

    pub fn functions(&self) -> &Functions {
        &self.read.plan.query.server.functions
    }

    /// The instant that it was planned for.
    pub fn now(&self) -> i64 {
        self.read.plan.query.now
    }

    pub fn cuts_result(&self) -> bool {
        self.read.plan.query.settings_or_none().cuts_result
    }

    /// The shapes that are read, each with its rule.
    pub fn shapes(&self) -> impl Iterator<Item = (&Arc<str>, &Arc<Shape>)> {
        self.read.supplies().map(|supply| (&supply.work.rule, &supply.work.shape))
    }

    /// One side of the comparison, under the settings of its request but for those that shape the response.
    pub fn statement(&self, sql: String) -> Statement {
        let query = &self.read.plan.query;
        let settings = query.settings_or_none();
        let text = settings.text.iter().filter(|(name, _)| settings.overridden.contains(name));
        let text: BTreeMap<_, _> = text.map(|(name, value)| (name.clone(), value.clone())).collect();
        query.statement_as_caller(sql).timeout(PROBE_TIMEOUT).settings(&text)
    }

    /// Keeps the shapes in use and builds their tiers, as a client's read would.
    pub fn succeeded(&self) {
        self.read.supplies().for_each(|supply| self.engine.supplier.served(supply, |_| false));
    }

    pub fn failed(self, code: Option<u32>) {
        Receipt::Aggregations(Box::new(self.read), ReadKeys::default())
            .settle(&self.engine, ReadEnd::Failed { code });
    }
}

/// The decision for a query that only rules in shadow mode concern. It asks ClickHouse nothing.
pub async fn decide_alone(rules: &RuleVersion, probe: &Probe, request: &Request) -> Option<Decision> {
    rules.all.preaggregate.iter().find(|rule| rule.mode == Mode::Shadow)?;
    if request
        .params
        .values()
        .chain([&request.sql])
        .any(|text| rules.prefilter_of_passes.matches(text.as_bytes()))
    {
        return None;
    }
    let parsed = async { probe.plans.parse(&sql::bind_identifiers(&request.sql, &request.params)?).await };
    let query = match parsed.await {
        Ok(statement) => statement.query,
        Err(error) => return Some(Decline::from(error).into()),
    };
    let views = probe.views.remembered();
    if named(&query, &rules.all, &views, Mode::On).is_some() {
        return None;
    }
    Some(Decision::pass(Reason::NoRule).shadowed_by(named(&query, &rules.all, &views, Mode::Shadow)))
}

/// Takes the rules in shadow mode from a client's query, and gives the first of them that may concern it.
pub fn take_rules(rules: &RuleVersion, query: &mut QueryContext) -> Option<Arc<PreaggregateRule>> {
    let rule = named(&query.statement.query, &rules.all, &query.probe.views.remembered(), Mode::Shadow)?;
    query.rules = rules.serving.clone();
    Some(rule)
}

impl Decision {
    /// Adds a shadow run, for the share of queries that the rule asks for.
    pub(super) fn shadowed_by(mut self, rule: Option<Arc<PreaggregateRule>>) -> Self {
        let Some(rule) = rule else { return self };
        let is_sampled = fastrand::f64() < rule.shadow_sample;
        if is_sampled {
            self.shadow_tasks.push(ShadowTask { rule: rule.name.clone(), purpose: Purpose::Shadow });
        }
        if matches!(self.reason, Some(Reason::NoRule | Reason::NoMatch)) || self.outcome == Outcome::Rewrite {
            self.outcome = if is_sampled { Outcome::Shadow } else { self.outcome };
            (self.reason, self.rule) = (Some(Reason::Shadow), Some(rule.name.clone()));
        }
        self
    }

    /// Adds a check of a stored read, for the share of them that its rules ask for.
    pub(super) fn verified(mut self) -> Self {
        if let Action::Stored { receipt: Receipt::Aggregations(read, _), .. } = &self.action {
            let (selects, draw) =
                (read.selects.iter().map(|it| &it.plan(&read.plan).select), fastrand::f64());
            let sampled: Vec<_> = selects.filter(|select| draw < select.rule.verify_sample).collect();
            self.shadow_tasks.extend(sampled.first().map(|first| ShadowTask {
                rule: first.rule.name.clone(),
                purpose: Purpose::Verify(
                    sampled.iter().map(|select| select.proposals.widest().id.clone()).collect(),
                ),
            }));
        }
        self
    }
}

/// The first rule in `mode` whose table the query may read, itself or through a view. The caller's database is not known yet.
fn named(query: &Query, rules: &Rules, views: &ViewList, mode: Mode) -> Option<Arc<PreaggregateRule>> {
    let mut rules = rules.preaggregate.iter().filter(|rule| rule.mode == mode).peekable();
    rules.peek()?;
    let selects = query.selects();
    let is_named = |table: &TableName| {
        selects.iter().flat_map(|select| select.sources()).any(|source| {
            matches!(&source.relation, Relation::Named { database, name }
                if (*name == table.table && database.as_ref().is_none_or(|it| *it == table.database))
                    || views.leads_to(database.as_deref(), name, table))
        })
    };
    rules.find(|rule| is_named(&rule.table)).cloned()
}
