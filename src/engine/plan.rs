//! Gathers what the planner needs, and works out what each SELECT would store. It changes nothing.

use std::collections::HashMap;
use std::sync::Arc;

use super::verify::{Accepted, Columns};
use super::{Engine, Question};
use crate::jobs::{Policy, Work};
use crate::key::Key;
use crate::reason::{Decline, Reason};
use crate::rewrite::Settings;
use crate::rewrite::preaggregate::{
    Aggregations, Candidate, Layout, Planned, Read, keep_subquery_names, outline, session_is_unchanged,
};
use crate::sql::RESERVED_PREFIX;
use crate::stored::{Shape, Slice};
use crate::time::{Range, Tiling};
use crate::warehouse::View;

pub struct Plan {
    pub question: Question,
    pub settings: Settings,
    /// The same for every query that differs from this one only in constants that no check depends on.
    pub key: Key,
    pub accepted: Arc<Accepted>,
    pub parts: Vec<Part>,
    /// The aggregations that stay as they are.
    pub declined: Vec<Declined>,
}

/// One SELECT that can be read from storage.
pub struct Part {
    pub candidate: Candidate,
    pub layout: Layout,
    /// The whole, settled windows inside its bounds.
    pub spans: Vec<Range>,
    pub work: Work,
    pub view: Arc<View>,
    pub columns: Columns,
    exact_range: Option<Range>,
    assumptions: Vec<String>,
}

#[derive(Clone, Debug)]
pub struct Declined {
    pub rule: Option<Arc<str>>,
    pub why: Decline,
}

impl<D: Into<Decline>> From<D> for Declined {
    fn from(why: D) -> Self {
        Self { rule: None, why: why.into() }
    }
}

impl Part {
    pub fn read<'a>(&'a self, tiling: Option<&'a Tiling<Slice>>) -> Read<'a> {
        Read {
            candidate: &self.candidate,
            layout: self.layout,
            shape: &self.work.shape,
            names: &self.columns.names,
            tiling,
            exact_range: self.exact_range,
            bounds_are_confirmed: false,
            assumptions: &self.assumptions,
        }
    }

    /// All that the read's check of its bounds depends on. `None` if one check cannot vouch for the next: the
    /// clock moves, and ClickHouse may skip a nested SELECT.
    pub fn bounds_key(&self, plan: &Plan, tiling: &Tiling<Slice>) -> Option<Key> {
        let bounds = &self.candidate.bounds;
        (self.candidate.is_whole_statement && !bounds.read_the_clock()).then(|| {
            let terms: Vec<_> = bounds.terms().map(ToString::to_string).collect();
            let meaning = (&plan.question.params, &plan.settings.text);
            Key::of(&(plan.key, terms, meaning, tiling.stored(), self.exact_range))
        })
    }

    pub fn declined(&self, why: Decline) -> Declined {
        Declined { rule: Some(self.work.rule.clone()), why }
    }
}

/// The one to report: a shallow reason says least.
pub fn most_telling(declined: &[Declined]) -> Declined {
    let is_shallow =
        |it: &&Declined| matches!(it.why.reason, Reason::Join | Reason::NoMatch | Reason::NotAggregate);
    declined.iter().min_by_key(is_shallow).cloned().unwrap_or_else(|| Reason::NoRule.into())
}

impl Engine {
    /// Fails only if no SELECT of the statement can be read from storage.
    pub(super) async fn plan(&self, mut question: Question) -> Result<Plan, Declined> {
        let context = question.context();
        let aggregations = Aggregations::find(&question.statement, &context)?;
        let rules = aggregations.rules(&context);
        let of_first_rule = |why| Declined { rule: rules.first().map(|rule| rule.name.clone()), why };
        let settings = Settings::of(&question.statement, &question.url_settings, &context, &self.declared)
            .map_err(of_first_rule)?;

        let mut views = HashMap::new();
        for rule in &rules {
            let view = self.sources.view(&rule.table, &rule.time_column, rule.max_staleness.limit()).await;
            views.insert(rule.name.clone(), view);
        }
        let tables =
            views.iter().map(|(rule, view)| (rule.clone(), view.clone().map(|view| view.table().clone())));
        let (mut candidates, mut declined) = (Vec::new(), Vec::new());
        for Planned { rule, candidate } in aggregations.plan(&context, &settings, &tables.collect()) {
            match candidate {
                Ok(candidate) => candidates.push(candidate),
                Err(why) => declined.push(Declined { rule, why }),
            }
        }
        if candidates.is_empty() {
            return Err(most_telling(&declined));
        }
        let key = key(&question, &candidates).map_err(of_first_rule)?;
        self.failures.check(key).map_err(of_first_rule)?;

        let mut timed = Vec::new();
        for candidate in candidates {
            match self.ranges(&question, &settings, key, &candidate).await {
                Ok(ranges) => timed.push((candidate, ranges)),
                Err(why) => declined.push(Declined { rule: Some(candidate.rule.name.clone()), why }),
            }
        }
        if timed.is_empty() {
            return Err(most_telling(&declined));
        }
        let accepted = self.accepted(&question, &settings, key).await.map_err(of_first_rule)?;
        drop(aggregations);
        keep_subquery_names(&mut question.statement, &accepted.columns.names);

        let mut plan = Plan { question, settings, key, accepted, parts: Vec::new(), declined };
        for (candidate, ranges) in timed {
            let rule = candidate.rule.name.clone();
            let view = views.get(&rule).cloned().unwrap_or(Err(Reason::TableUnknown.into()));
            match async { self.part(&plan, candidate, &ranges, view?).await }.await {
                Ok(part) => plan.parts.push(part),
                Err(why) => plan.declined.push(Declined { rule: Some(rule), why }),
            }
        }
        if plan.parts.is_empty() { Err(most_telling(&plan.declined)) } else { Ok(plan) }
    }

    async fn part(
        &self,
        plan: &Plan,
        candidate: Candidate,
        ranges: &[Range],
        view: Arc<View>,
    ) -> Result<Part, Decline> {
        let Plan { question, settings, .. } = plan;
        self.check_policies(question, &candidate).await?;
        let columns = self.columns(plan, &candidate).await?;
        let (layout, spans) = self.layout(plan, &candidate, ranges, &view).await?;
        let shape = self.shape(plan, &candidate, layout).await?;
        let assumptions = match question.is_in_session() {
            true => session_is_unchanged(&candidate, &question.caller, settings, &question.params),
            false => Vec::new(),
        };
        let work = Work { shape, rule: candidate.rule.name.clone(), policy: Policy::from(&*candidate.rule) };
        let exact_range = if self.failures.has_any(plan.key) {
            None
        } else {
            candidate.estimated_limits(&question.context())
        };
        let part = Part { candidate, layout, spans, work, view, columns, exact_range, assumptions };
        part.read(None).check()?;
        Ok(part)
    }

    pub(super) async fn check_policies(
        &self,
        question: &Question,
        candidate: &Candidate,
    ) -> Result<(), Decline> {
        self.policies
            .check(&candidate.table, &candidate.rule.time_column, &question.caller, question.login.as_ref())
            .await
    }

    /// ClickHouse gives the stored columns their types.
    async fn shape(&self, plan: &Plan, candidate: &Candidate, layout: Layout) -> Result<Arc<Shape>, Decline> {
        let id = candidate.shape_id(layout);
        if let Some(shape) = self.shapes.get(&id) {
            return Ok(shape);
        }
        let types = self
            .describe(&plan.question, &plan.settings, &candidate.raw(layout.form, []).into())
            .await?
            .types;
        let account =
            Settings::undoing(&*self.catalog.caller(None).await?, &plan.question.server, &self.declared);
        let shape = Arc::new(candidate.shape(layout, self.warehouse.database(), types, &account)?);
        self.shapes.insert(id, shape.clone());
        Ok(shape)
    }
}

fn key(question: &Question, candidates: &[Candidate]) -> Result<Key, Decline> {
    let (outline, params) = outline(&question.statement);
    if outline.contains(RESERVED_PREFIX) {
        return Err(
            Reason::AmbiguousName.because(format_args!("names that start with {RESERVED_PREFIX} are ours"))
        );
    }
    let params: Vec<_> = params.iter().map(|name| question.params.get(name)).collect();
    let shapes: Vec<_> =
        candidates.iter().map(|it| (it.select_id, it.shape_id(it.states_layout()))).collect();
    Ok(Key::of(&(outline, params, shapes, &question.caller, &question.hidden_tables)))
}
