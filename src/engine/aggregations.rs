//! Answers the aggregations of a statement from storage: from a plan to SQL that can be sent.

use futures_util::future::join_all;

use super::layers::Layers;
use super::planning::{Intent, Plan};
use super::supply::Supply;
use super::{Decision, Engine, Receipt};
use crate::clickhouse::{self, code};

use crate::facts::Columns;
use crate::jobs::Work;
use crate::key::Key;
use crate::plan::{Checks, Layer, Read, RowCheck, SelectPlan};
use crate::probe::{Check, Grants, QueryContext, ReadKey, refused};
use crate::reason::{Decline, Reason};
use crate::sql::ast::Select;
use crate::stored::LateRows;
use crate::workers::compute_if;

/// A statement of which at least one SELECT is read from storage.
pub struct StoredRead {
    pub plan: Plan,
    pub selects: Vec<SuppliedSelect>,
    /// Why some other SELECT still reads a table with a rule, if one does.
    pub partial: Option<Decline>,
}

pub struct SuppliedSelect {
    /// Its position among the SELECTs of the plan.
    index: usize,
    /// There is at least one. Each layer has the shape as the job store has it.
    pub layers: Vec<(Layer, Supply)>,
}

impl StoredRead {
    /// Has missing windows filled, and the rewrite checked.
    pub async fn supply(engine: &Engine, plan: Plan, intent: Intent) -> Result<Self, Decline> {
        let mut declined = plan.statement.declined.clone();
        let layers_of =
            |index: usize| Layers { engine, plan: &plan, select: &plan.statement.selects[index], intent };
        let rule_of = |index: usize| &plan.statement.selects[index].select.rule.name;
        let mut opened = Vec::new();
        for index in 0..plan.statement.selects.len() {
            match layers_of(index).open().await {
                Ok(layers) => opened.push((index, layers)),
                Err(why) => declined.insert(0, why.under(rule_of(index))),
            }
        }
        let Some((first, _)) = opened.first() else { return Err(Decline::most_telling(&declined)) };
        // This comes before the fills, so that a statement that cannot be rewritten causes none.
        let mains = opened
            .iter()
            .map(|(index, it)| Read::described(&plan.statement.selects[*index], [&it.layers[0].0]));
        check_statement(&plan, &mains.collect::<Vec<_>>()).await.map_err(|why| why.under(rule_of(*first)))?;

        let completed = join_all(opened.into_iter().map(async |(index, opened)| {
            let complete = async {
                let mut select = SuppliedSelect { index, layers: layers_of(index).complete(opened).await? };
                if select.layers.len() > 1
                    && layers_of(index)
                        .check_read(&select.described(&plan), &select.layers[0].1.work)
                        .await
                        .is_err()
                {
                    // A speculative plan cannot run a new check. The real plan most likely passes it, and reads every layer.
                    if plan.query.is_speculative {
                        return Err(Reason::Deadline.into());
                    }
                    select.layers.truncate(1);
                }
                select.read(&plan)?;
                Ok(select)
            };
            complete.await.map_err(|why: Decline| why.under(rule_of(index)))
        }));
        let mut selects = Vec::new();
        for result in completed.await {
            match result {
                Ok(select) => selects.push(select),
                Err(why) => declined.insert(0, why),
            }
        }
        let Some(first) = selects.first() else { return Err(Decline::most_telling(&declined)) };
        let reads: Vec<_> = selects.iter().map(|select| select.described(&plan)).collect();
        check_statement(&plan, &reads).await.map_err(|why| why.under(rule_of(first.index)))?;
        drop(reads);
        let partial = (!declined.is_empty()).then(|| Decline::most_telling(&declined));
        Ok(Self { plan, selects, partial })
    }

    pub fn supplies(&self) -> impl Iterator<Item = &Supply> {
        self.selects.iter().flat_map(|select| &select.layers).map(|(_, supply)| supply)
    }

    /// The rewritten statement, with every check in it.
    pub fn checked_sql(&self, engine: &Engine) -> Result<String, Decline> {
        let mut reads = self.reads()?;
        reads
            .iter_mut()
            .for_each(|read| read.checks = Checks::Run { bounds: true, rows: self.row_check(engine, read) });
        Ok(self.plan.statement.rewrite(&self.plan.query.statement, &reads)?.to_string())
    }

    fn reads(&self) -> Result<Vec<Read<'_>>, Decline> {
        self.selects.iter().map(|select| select.read(&self.plan)).collect()
    }

    /// The cheapest way to have ClickHouse count the stored rows of a read.
    fn row_check(&self, engine: &Engine, read: &Read) -> RowCheck {
        let rows = engine.supplier.jobs.rows_in(read.layers().iter().flat_map(|(_, slices)| *slices));
        rows.filter(|rows| !self.plan.is_cautious && read.can_count_while_reading(*rows))
            .map_or(RowCheck::Subqueries, RowCheck::WhileReading)
    }

    /// Leaves out the checks that an earlier read has made needless.
    pub async fn decision(self, engine: &Engine) -> Result<Decision, Decline> {
        let Plan { query, key, statement, is_large, .. } = &self.plan;
        let history = &query.probe.history;
        let render = || {
            let mut reads = self.reads()?;
            let keys = match &reads[..] {
                [read] => ReadKeys {
                    bounds: ReadKey::of_bounds(query, *key, read),
                    rows: ReadKey::of_rows(query, *key, read),
                },
                _ => ReadKeys::default(),
            };
            let rows = keys.rows.and_then(|key| history.row_counts.get(&key));
            let is_confirmed = keys.bounds.is_some_and(|key| history.confirmed_bounds.get(&key).is_some());
            for read in &mut reads {
                let row_check =
                    if rows.is_some() { RowCheck::InAnswer } else { self.row_check(engine, read) };
                read.checks = Checks::Run { bounds: !is_confirmed, rows: row_check };
            }
            Ok::<_, Decline>((statement.rewrite(&query.statement, &reads)?.to_string(), rows, keys))
        };
        let (sql, rows, keys) = compute_if(*is_large, render).await?;
        let (rule, filled) =
            (self.selects[0].layers[0].1.work.rule.clone(), self.supplies().any(Supply::was_filled));
        Ok(Decision::stored(rule, filled, sql, rows, Receipt::Aggregations(Box::new(self), keys)))
    }
}

/// The keys under which what a read shows is remembered.
#[derive(Default)]
pub struct ReadKeys {
    pub bounds: Option<ReadKey>,
    pub rows: Option<ReadKey>,
}

impl SuppliedSelect {
    pub fn plan<'a>(&self, plan: &'a Plan) -> &'a SelectPlan {
        &plan.statement.selects[self.index]
    }

    pub fn read<'a>(&'a self, plan: &'a Plan) -> Result<Read<'a>, Decline> {
        Read::new(
            self.plan(plan),
            self.layers.iter().map(|(layer, supply)| (layer, &supply.slices[..])).collect(),
        )
        .map(|read| read.with_late_rows(self.late_rows()))
    }

    fn described<'a>(&'a self, plan: &'a Plan) -> Read<'a> {
        Read::described(self.plan(plan), self.layers.iter().map(|(layer, _)| layer))
            .with_late_rows(self.late_rows())
    }

    fn late_rows(&self) -> Vec<LateRows> {
        self.layers.iter().flat_map(|(_, supply)| supply.late_rows()).collect()
    }
}

/// Confirms that the whole statement has the same names and types with these reads in it.
async fn check_statement(plan: &Plan, reads: &[Read<'_>]) -> Result<(), Decline> {
    let Plan { query, statement, .. } = plan;
    if reads.iter().all(|read| read.plan.select.placement.is_whole_statement) {
        return Ok(());
    }
    let layers: Vec<_> =
        reads.iter().map(|it| (it.plan.select.placement.select_id, it.form_of_layers())).collect();
    let check = async {
        let rewritten = statement.rewrite(&query.statement, reads)?;
        statement.columns.expect(
            &query.describe(rewritten.query, Grants::OfRuledTables(&query.rules), not_the_same).await?,
        )
    };
    query.check(Check::Rewrite { form: statement.subject.form, layers: Key::of(&layers) }, check).await
}

/// The columns of a read of stored results, if the caller may make it.
pub async fn describe_stored(
    engine: &Engine,
    query: &QueryContext,
    work: &Work,
    read: Select,
) -> Result<Columns, Decline> {
    let on_error = |error: &clickhouse::Error| match error.code() {
        Some(code::ACCESS_DENIED) => Reason::NoGrant.because(error),
        Some(code::UNKNOWN_TABLE | code::UNKNOWN_DATABASE) => Reason::ReadFailed.because(error),
        _ => not_the_same(error),
    };
    let described = query.describe(read.into(), Grants::OfRuledTables(&query.rules), on_error).await;
    if described.as_ref().is_err_and(|why| why.reason == Reason::ReadFailed) {
        // The table is gone. The audit makes it anew for the next query.
        Box::pin(engine.supplier.jobs.audit(work)).await;
    }
    described
}

/// What it means that ClickHouse fails to describe a rewrite of a query that it accepts.
pub fn not_the_same(error: &clickhouse::Error) -> Decline {
    match error.code() {
        Some(code::TOO_MANY_SIMULTANEOUS_QUERIES) | None => refused(error),
        Some(_) => Reason::TypeCheck.because(error),
    }
}
