//! Jobs: which windows of a shape are stored, and filling those that are not. `docs/jobs.md` is the manual.
//!
//! [`Jobs`] is the interface, and these parts do the work:
//!
//! - The [`store`] records shapes and jobs for all proxies, and the [`cache`] keeps a [`ledger`] of it for each shape.
//!   The [`backend`] holds these together with Redis and the tables in ClickHouse.
//! - [`admission`] gives a shape a place and a table, and the [`audit`] checks that its rows are still there.
//! - A [`request`] that lacks windows claims jobs or waits for them. The [`executor`] runs each [`batch`] of claimed
//!   jobs in a task of its own, as [`permits`] allow.
//! - In the background, [`upkeep`] merges [`tiers`] and learns [`row_counts`], and [`cleanup`] runs.

mod admission;
mod adoption;
mod audit;
mod backend;
mod batch;
mod cache;
mod cleanup;
mod executor;
mod failure;
mod guard;
mod invalidate;
mod job;
mod ledger;
mod listing;
mod permits;
mod request;
mod restart;
mod row_counts;
mod signals;
mod staleness;
mod store;
#[cfg(test)]
mod tests;
mod tiers;
mod upkeep;
mod work;

use std::sync::Arc;
use std::time::{Duration, Instant};

use admission::Admission;
use backend::Backend;
use cleanup::Cleaner;
use executor::Executor;
pub use invalidate::{Invalidated, SelectError, Selector};
pub use job::Status;
use ledger::Criteria;
pub use listing::{Filter, JobEntry, ShapeEntry};
use request::Request;
use restart::restart_on_panic;
use store::Evicted;
pub use store::{Error as StoreError, Tallies, Tally};
pub use work::{Coverage, Policy, Windows, Work};

use crate::clickhouse::Client;
use crate::config::{Config, Rules};
use crate::error::Failure;
use crate::metrics::Metrics;
use crate::reason::Decline;
use crate::stored::{Freshness, Shape, ShapeId, Slice};
use crate::time::Range;
use crate::workers::compute;

const SAVE_READS_EVERY: Duration = Duration::from_secs(5);

/// The interface to jobs, which is cheap to clone. Every range that it takes must be whole windows of the shape's grid.
#[derive(Clone)]
pub struct Jobs {
    backend: Arc<Backend>,
    admission: Arc<Admission>,
    executor: Arc<Executor>,
    cleaner: Arc<Cleaner>,
}

impl Jobs {
    /// Builds the parts without connecting to anything.
    pub fn new(config: &Config, clickhouse: Client, metrics: Arc<Metrics>) -> Result<Self, Failure> {
        let backend = Arc::new(Backend::new(config, clickhouse)?);
        let admission = Arc::new(Admission::new(backend.clone(), config.storage.max_tables));
        let executor = Executor::new(backend.clone(), admission.clone(), &config.jobs, metrics.clone());
        let cleaner = Cleaner::new(backend.clone(), &config.storage, metrics);
        Ok(Self { backend, admission, executor: Arc::new(executor), cleaner: Arc::new(cleaner) })
    }

    /// The background work of a proxy that serves. It never returns, and commands do without it.
    pub async fn run(&self) {
        let Backend { cache, signals, .. } = &*self.backend;
        let save_reads = || async {
            loop {
                tokio::time::sleep(SAVE_READS_EVERY.min(self.cleaner.interval() / 2)).await;
                cache.save_reads().await;
            }
        };
        tokio::join!(
            restart_on_panic("following the job store", || cache.follow_epoch()),
            restart_on_panic("listening to Redis", || signals.listen(cache)),
            restart_on_panic("clean-up", || self.cleaner.run()),
            restart_on_panic("counting reads", save_reads),
        );
    }

    /// Gives up the jobs that still run, so that no other process waits for them. Call it before exiting.
    pub async fn stop(&self) {
        let done = async { tokio::join!(self.executor.stop(), self.backend.cache.save_reads()) };
        let _ = tokio::time::timeout(Duration::from_secs(3), done).await;
    }

    /// Decides which table the shape is in. Call it first, and use the work that it returns for all else.
    ///
    /// A shape that the store knows stays where it is. A new shape of a query goes into a table that it shares with
    /// others, and a new one of a template or an `ensure` keeps the table that it came with.
    pub async fn locate(&self, work: Work) -> Result<Work, Decline> {
        let Backend { cache, storage, .. } = &*self.backend;
        let table = match &cache.current(&cache.slot(&work.shape.id)).await?.state.table {
            Some(table) => table.clone(),
            None if work.shape.materialization.is_some() => work.shape.shared_table(),
            None => work.shape.table.clone(),
        };
        let is_distributed = work.policy.own_table && storage.is_distributed();
        if table == work.shape.table && is_distributed == work.shape.is_distributed {
            return Ok(work);
        }
        Ok(Work { shape: Arc::new(Shape { is_distributed, ..work.shape.moved_to(table) }), ..work })
    }

    /// Registers the shape and creates its table, unless it is set aside or finds no place. A known shape costs no I/O.
    ///
    /// Each call counts as one request for the shape, and a shape with enough requests evicts another.
    pub async fn prepare(&self, work: &Work) -> Result<(), Decline> {
        self.cleaner.note_traffic();
        self.admission.prepare(work).await
    }

    /// What is stored of `range`, in the fewest slices. It fills nothing, and needs no [`Jobs::prepare`].
    pub async fn coverage(
        &self,
        work: &Work,
        range: Range,
        source: &dyn Freshness,
    ) -> Result<Coverage, Decline> {
        let cache = &self.backend.cache;
        let slot = cache.slot(&work.shape.id);
        let criteria = Criteria::now(work, source);
        let mut ledger = cache.current(&slot).await?;
        let mut coverage = ledger.cover(range, criteria);
        if !coverage.missing.is_empty() {
            // Another proxy may have filled the rest.
            ledger = cache.latest_or_cached(&slot).await?;
            coverage = ledger.cover(range, criteria);
        }
        slot.last_matches.lock().extend(&mut coverage, &ledger, work, criteria.now_ms);
        adoption::adopt(&self.executor, &slot, &ledger, source);
        match ledger.why_unreadable(now()) {
            Some(why) => Err(why.clone()),
            None => Ok(tiers::add_to(coverage, &ledger, &work.shape)),
        }
    }

    /// Fills what is missing of `range`, or waits for whoever does. Dropping the future leaves the fills running.
    ///
    /// Windows stay missing if they take more jobs than one request may claim, or are invalidated again and again.
    pub async fn ensure(
        &self,
        work: &Work,
        range: Range,
        source: Arc<dyn Freshness>,
        deadline: Instant,
    ) -> Result<Coverage, Decline> {
        self.cleaner.note_traffic();
        Request::new(&self.executor, work.clone(), range, source).fill_until(deadline).await
    }

    /// Like [`Jobs::ensure`], but with one INSERT at a time and with nobody waiting. It does nothing while the shape
    /// has such a fill under way, since the next query will find what is still missing.
    pub fn ensure_in_background(&self, work: &Work, runs: impl IntoIterator<Item = Windows>) {
        let request = |run: Windows| Request::new(&self.executor, work.clone(), run.range, run.source);
        request::fill_in_background(runs.into_iter().map(request).collect());
    }

    /// Whether any proxy has registered this shape. One that was evicted counts as new again.
    pub async fn is_known(&self, id: &ShapeId) -> Result<bool, Decline> {
        let cache = &self.backend.cache;
        let state = &cache.current(&cache.slot(id)).await?.state;
        Ok(state.is_admitted || state.backing_off(now()).is_some())
    }

    /// Notes that a read of `runs` succeeded. That protects the shape from eviction, and may earn it tiers.
    pub fn served(&self, work: &Work, runs: impl IntoIterator<Item = Windows>) {
        self.backend.cache.count_read(&work.shape.id);
        upkeep::start(&self.executor, work, runs.into_iter().collect());
    }

    /// The number of rows that these slices have, if that is known for each. It does no I/O.
    pub fn rows_in<'a>(&self, slices: impl Iterator<Item = &'a Slice>) -> Option<u64> {
        slices.map(|slice| self.backend.row_counts.of(slice)).sum()
    }

    /// Roughly the time and the rows that reading `range` from the source takes, going by its fills. It does no I/O.
    pub fn source_cost(&self, work: &Work, range: Range) -> (Duration, u64) {
        self.backend.cache.slot(&work.shape.id).last().cost(range)
    }

    /// Checks a shape after a read of it has failed. It creates the table if that is gone, and forgets the jobs whose
    /// rows are gone.
    pub async fn audit(&self, work: &Work) {
        audit::run(&self.backend, &self.admission, work).await;
    }

    /// Stops using a shape on every proxy, for `time` or else until it is invalidated. Clean-up removes its rows.
    pub async fn back_off(&self, shape: &ShapeId, why: impl Into<Decline>, time: Option<Duration>) {
        self.backend.back_off(shape, why.into(), time).await;
    }

    /// Forgets stored windows on every proxy, including those whose fills are under way.
    pub async fn invalidate(&self, selector: &Selector, rules: &Rules) -> Result<Invalidated, SelectError> {
        selector.invalidate(&self.backend, rules).await
    }

    /// Refuses a rule that neither the rule files nor the store know, and an id that fits no shape or several.
    pub async fn check_names(
        &self,
        rule: Option<&str>,
        shape: Option<&str>,
        rules: &Rules,
    ) -> Result<(), SelectError> {
        invalidate::check_names(&self.backend.store, rule, shape, rules).await
    }

    /// Lists shapes in the order of their ids.
    pub async fn shapes(&self, filter: &Filter) -> Result<Vec<ShapeEntry>, StoreError> {
        self.backend.store.shapes(filter, Evicted::Hidden).await
    }

    /// The shapes that any proxy has used last, newest first.
    pub async fn recent_shapes(&self, limit: u32) -> Result<Vec<Shape>, StoreError> {
        let definitions = self.backend.store.recent_shapes(limit).await?;
        Ok(compute(|| definitions.iter().filter_map(|it| serde_json::from_str(it).ok()).collect()).await)
    }

    /// Lists jobs, newest first.
    pub async fn jobs(&self, filter: &Filter) -> Result<Vec<JobEntry>, StoreError> {
        let jobs = self.backend.store.jobs(filter).await?;
        Ok(jobs.into_iter().map(|(shape, job)| JobEntry::new(shape, job)).collect())
    }

    pub fn tallies(&self) -> Tallies<'_> {
        Tallies(&self.backend.store)
    }

    /// Opens the store, and migrates it.
    pub async fn ping_store(&self) -> Result<(), StoreError> {
        self.backend.store.epoch().await.map(drop)
    }

    /// Returns `None` if there is no Redis in the configuration.
    pub async fn ping_redis(&self) -> Option<Result<(), redis::RedisError>> {
        self.backend.signals.ping().await
    }
}

fn now_ms() -> i64 {
    chrono::Utc::now().timestamp_millis()
}

fn now() -> i64 {
    now_ms() / 1000
}
