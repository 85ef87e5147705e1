//! What the engine learns from how a read of stored results ended.

use std::sync::Arc;
use std::time::Duration;

use super::aggregations::{ReadKeys, StoredRead};
use super::templates::TemplateReads;
use super::{Engine, Supply, latency};
use crate::clickhouse::{self, code};
use crate::jobs::Work;
use crate::plan::Role;
use crate::reason::Reason;
use crate::sql::ast::Select;

/// A fill takes up to about this many times as long as its query.
const FILL_SLOWDOWN: u32 = 3;
/// A read this quick is not worth timing against the source.
const QUICK: Duration = Duration::from_millis(30);
/// The slow reads of a shape before it is timed against the source. The first few are left out, since they build its tiers.
const SLOW_READS: u32 = 5;
/// A run of windows that this many queries have wanted is merged into one state.
const BUSY_READS: u32 = 2;
const SLOWER_BACK_OFF: Duration = Duration::from_secs(3600);

/// What the engine needs to know about a read once it has ended.
pub enum Receipt {
    Aggregations(Box<StoredRead>, ReadKeys),
    Templates(Box<TemplateReads>),
}

/// How a read of stored results ended.
#[derive(Clone, Copy, Debug)]
pub enum ReadEnd {
    Answered {
        elapsed: Duration,
        read_rows: u64,
        result_rows: u64,
    },
    /// `code` is ClickHouse's exception code, if it gave one.
    Failed {
        code: Option<u32>,
    },
}

impl Receipt {
    /// Why the read failed with this exception code, as far as that tells.
    pub fn cause(&self, code: Option<u32>) -> Reason {
        let Self::Aggregations(read, _) = self else { return Reason::ReadFailed };
        let has_guard = read.selects.iter().any(|it| it.plan(&read.plan).select.guards_a_limit());
        if has_guard && code == Some(code::FUNCTION_THROW_IF_VALUE_IS_NON_ZERO) {
            Reason::RowOrder
        } else {
            Reason::ReadFailed
        }
    }

    pub(super) fn settle(self, engine: &Arc<Engine>, end: ReadEnd) {
        let code = match (&self, end) {
            (Self::Aggregations(read, keys), ReadEnd::Answered { elapsed, read_rows, result_rows }) => {
                remember(read, keys, result_rows);
                return answered(engine, read, elapsed, read_rows);
            }
            (Self::Templates(reads), ReadEnd::Answered { .. }) => {
                return reads.supplies.iter().for_each(|supply| engine.supplier.served(supply, |_| false));
            }
            (_, ReadEnd::Failed { code: Some(code::QUERY_WAS_CANCELLED) }) => return,
            (_, ReadEnd::Failed { code }) => code,
        };
        tracing::info!(code, "a read of stored results failed");
        match &self {
            Self::Aggregations(read, keys) => {
                read.plan.query.forget();
                keys.rows.iter().for_each(|key| engine.probe.history.row_counts.remove(key));
            }
            Self::Templates(reads) => reads.query.forget(),
        }
        // A grant has been revoked. The next query finds out which, and the stored rows are not to blame.
        if code != Some(code::ACCESS_DENIED) {
            let engine = engine.clone();
            tokio::spawn(async move { self.audit(&engine).await });
        }
    }

    async fn audit(&self, engine: &Engine) {
        let supplies: Vec<_> = match self {
            Self::Aggregations(read, _) => read.supplies().collect(),
            Self::Templates(reads) => reads.supplies.iter().collect(),
        };
        let mut is_explained = false;
        for supply in supplies {
            is_explained |= engine.supplier.audit(supply).await;
        }
        if let (Self::Aggregations(read, _), false) = (self, is_explained) {
            engine.probe.history.read_failed(read.plan.key);
        }
    }
}

/// Remembers what a read has shown, so that its repeats need not have ClickHouse show it again.
fn remember(read: &StoredRead, keys: &ReadKeys, result_rows: u64) {
    let history = &read.plan.query.probe.history;
    history.read_succeeded(read.plan.key);
    keys.bounds.iter().for_each(|key| history.confirmed_bounds.insert(key, ()));
    // The count is kept only if it fits the jobs' own counts. A server that gives no summary reports zero rows.
    let slices = || read.supplies().flat_map(|supply| &supply.slices);
    let least = slices().filter(|it| it.range == it.job_range).map(|it| it.job_rows).sum::<u64>().max(1);
    if let Some(key) =
        keys.rows.filter(|_| (least..=slices().map(|it| it.job_rows).sum()).contains(&result_rows))
    {
        history.row_counts.update(&key, |known| known.unwrap_or(result_rows));
    }
}

fn answered(engine: &Arc<Engine>, read: &StoredRead, elapsed: Duration, read_rows: u64) {
    let (plan, history) = (&read.plan, &engine.probe.history);
    plan.budget.read(read_rows);
    if let Some(why) = &read.partial {
        engine.metrics.partial(why, !read.supplies().any(Supply::was_filled));
    }
    if let Some(first) = read.supplies().next().filter(|_| !read.supplies().any(Supply::was_filled)) {
        if plan.query.follows_a_pause && read.selects.iter().all(|it| it.plan(plan).select.rule.judges_cost())
        {
            latency::note_hit(history, plan.budget_key, plan.query.asked_at.elapsed());
        }
        // Where the statement's own cost is not known, that of the main layers' fills has to stand for it.
        let runs = read
            .selects
            .iter()
            .map(|it| &it.layers[0].1)
            .flat_map(|supply| supply.runs.iter().map(move |run| (supply, run)));
        let fills = runs.map(|(supply, run)| engine.supplier.jobs.source_cost(&supply.work, run.range));
        let (fill_time, fill_rows) =
            fills.fold((Duration::ZERO, 0), |sum, cost| (sum.0 + cost.0, sum.1 + cost.1));
        let time = history.direct_times.get(&plan.budget_key).unwrap_or(fill_time / FILL_SLOWDOWN);
        let rows = plan.budget.direct_rows.unwrap_or(fill_rows);
        engine.metrics.saved(
            &first.work.rule,
            time.saturating_sub(plan.query.asked_at.elapsed()),
            rows.saturating_sub(read_rows),
        );
    }
    for select in &read.selects {
        for (layer, supply) in &select.layers {
            engine.supplier.served(supply, |run| history.wants(&layer.shape.id, run) >= BUSY_READS);
            if select.plan(plan).select.may_share() {
                history.offer(&supply.work.shape);
            }
        }
        let work = &select.layers[0].1.work;
        if elapsed < QUICK || work.policy.min_gain == 0.0 || select.layers[0].0.role != Role::Main {
            continue;
        }
        // The comparison is run at each power of five, so that a shape that wins is timed ever more rarely.
        let count = engine.probe.history.slow_reads.count(&work.shape.id);
        if count >= SLOW_READS
            && SLOW_READS.pow(count.ilog(SLOW_READS)) == count
            && let Ok(read) = select.read(&read.plan)
        {
            tokio::spawn(compare_speed(engine.clone(), work.clone(), read.both_ways()));
        }
    }
}

/// Sets a shape aside if the source answers sooner than storage, twice running.
///
/// The source gets only the time that storage took, so this costs at most four reads.
async fn compare_speed(engine: Arc<Engine>, work: Work, [stored, source]: [Select; 2]) {
    let recipe = &work.shape.recipe;
    let run = |select: &Select| engine.clickhouse.query(format!("{select} FORMAT Null")).filling(recipe);
    let source_wins = async || -> Result<bool, clickhouse::Error> {
        let limit = run(&stored).execute().await?.elapsed;
        let limited = run(&source).setting("max_execution_time", limit.as_secs_f64().max(0.001));
        Ok(limit >= QUICK / 2
            && limited.setting("timeout_overflow_mode", "throw").execute().await?.elapsed < limit)
    };
    if source_wins().await.unwrap_or(false) && source_wins().await.unwrap_or(false) {
        tracing::info!(rule = %work.rule, shape = %work.shape.id, "stored results are slower than the source");
        engine.probe.history.slow_reads.remove(&work.shape.id);
        engine.supplier.jobs.back_off(&work.shape.id, Reason::Slower, Some(SLOWER_BACK_OFF)).await;
    }
}
