//! The one path from "these windows of this shape" to stored slices, for queries, templates, warming and `ensure`.
//!
//! [`Supplier::open`] takes the shape on and finds what is stored. [`Supplier::complete`] fills what is not. Each
//! takes the caller's check of rights as an argument and runs it at the right moment, so none can be left out.

use std::sync::Arc;
use std::time::Instant;

use futures_util::FutureExt;

use super::template_watch;
use crate::config::{OnMiss, TemplateRule};
use crate::freshness::{CLIENT_PATIENCE, SourceState, Sources};
use crate::jobs::{Coverage, Jobs, Windows, Work};
use crate::reason::{Decline, Reason};
use crate::stored::{Freshness, LateRows, Slice};
use crate::time::{Range, coalesce};

pub struct Supplier {
    pub jobs: Jobs,
    sources: Arc<Sources>,
}

/// The windows that someone wants of one shape.
pub struct Demand {
    pub work: Work,
    /// Runs of whole windows that have settled, in order.
    pub runs: Vec<Range>,
    pub watch: Watch,
    /// When to stop trying to find out what is stored. The wait for a fill has its own end, in [`Miss::Wait`].
    pub deadline: Instant,
}

/// What tells whether stored windows still match their source.
pub enum Watch {
    Table(Arc<SourceState>),
    /// The same, for a reader that adds [late rows](Supply::late_rows) to what is stored.
    TableWithLateRows(Arc<SourceState>),
    /// The tables that this template lists.
    Template(Arc<TemplateRule>),
    /// Nothing but their TTL and the server's version.
    Ttl,
}

/// What to do about missing windows.
#[derive(Clone, Copy, Debug)]
pub enum Miss {
    /// Fill them, and wait until this instant at the latest.
    Wait(Instant),
    /// Have them filled, and go on without them.
    Background,
}

impl Miss {
    pub fn of(on_miss: OnMiss, deadline: Instant) -> Self {
        match on_miss {
            OnMiss::Wait | OnMiss::Auto => Self::Wait(deadline),
            OnMiss::Background => Self::Background,
        }
    }
}

/// What is stored for a [`Demand`].
pub struct Supply {
    pub work: Work,
    pub runs: Vec<Run>,
    /// The slices of all the runs, in order.
    pub slices: Vec<Slice>,
}

pub struct Run {
    pub range: Range,
    /// The source as it was when the windows were judged.
    pub freshness: Arc<dyn Freshness>,
    coverage: Coverage,
}

impl Run {
    fn windows(&self, is_busy: bool) -> Windows {
        Windows { range: self.range, source: self.freshness.clone(), is_busy }
    }
}

impl Supply {
    pub fn missing(&self) -> Vec<Range> {
        coalesce(self.runs.iter().flat_map(|run| run.coverage.missing.iter().copied()))
    }

    /// See [`Coverage::by_minute`].
    pub fn by_minute(&self) -> Vec<Slice> {
        self.runs.iter().flat_map(|run| &run.coverage.by_minute).cloned().collect()
    }

    /// The source rows that a read must add to the slices.
    pub fn late_rows(&self) -> impl Iterator<Item = LateRows> {
        let mut all = self.runs.iter().flat_map(|run| &run.coverage.late).peekable();
        let stored =
            all.peek().map(|_| coalesce(self.slices.iter().map(|slice| slice.range))).unwrap_or_default();
        all.filter_map(move |late| late.within(&stored))
    }

    /// Whether windows that are served though their source has changed should now be filled in the background.
    pub fn needs_refresh(&self) -> bool {
        self.runs.iter().any(|run| run.coverage.needs_refresh)
    }

    pub fn is_complete(&self) -> bool {
        self.runs.iter().all(|run| run.coverage.missing.is_empty())
    }

    /// Whether the caller has filled a window, or has waited for a fill.
    pub fn was_filled(&self) -> bool {
        self.runs.iter().any(|run| run.coverage.filled)
    }

    fn gather_slices(&mut self) {
        self.slices = self.runs.iter().flat_map(|run| &run.coverage.slices).cloned().collect();
    }
}

impl Supplier {
    pub fn new(jobs: Jobs, sources: Arc<Sources>) -> Self {
        Self { jobs, sources }
    }

    /// Finds what is stored. It changes nothing, so it suits `explain`.
    pub async fn inspect(&self, Demand { work, runs, watch, deadline }: Demand) -> Result<Supply, Decline> {
        let work = until(deadline, self.jobs.locate(work)).await?;
        let mut supply = Supply { work, runs: Vec::new(), slices: Vec::new() };
        for range in runs {
            let cover = async {
                let freshness = match &watch {
                    Watch::Table(state) => state.freshness(&supply.work.shape.grid, range).await?,
                    Watch::TableWithLateRows(state) => {
                        state.freshness_with_late_rows(&supply.work.shape.grid, range).await?
                    }
                    Watch::Template(rule) => {
                        template_watch::freshness(&self.sources, rule, range, CLIENT_PATIENCE).await?
                    }
                    Watch::Ttl => self.sources.unwatched().await,
                };
                let coverage = self.jobs.coverage(&supply.work, range, &*freshness).await?;
                Ok(Run { range, freshness, coverage })
            };
            supply.runs.push(until(deadline, cover).await?);
        }
        supply.gather_slices();
        Ok(supply)
    }

    /// Registers the shape, and finds what is stored.
    ///
    /// `may_read` is given the work once its table exists. It runs before the source is looked at, which may be costly.
    pub async fn open<F>(&self, demand: Demand, may_read: impl FnOnce(Work) -> F) -> Result<Supply, Decline>
    where
        F: Future<Output = Result<(), Decline>>,
    {
        let demand = Demand { work: until(demand.deadline, self.jobs.locate(demand.work)).await?, ..demand };
        until(demand.deadline, self.jobs.prepare(&demand.work)).await?;
        may_read(demand.work.clone()).await?;
        self.inspect(demand).await
    }

    /// Fills what is missing. Some windows may be missing even after a wait, if the source keeps changing.
    ///
    /// A fill runs as the proxy's account. So `may_fill` must confirm, from nothing that was known before the request
    /// came, that the caller may read those rows of the source. It runs only if something is missing.
    pub async fn complete(
        &self,
        supply: &mut Supply,
        miss: Miss,
        may_fill: impl Future<Output = Result<(), Decline>>,
    ) -> Result<(), Decline> {
        if supply.is_complete() {
            return Ok(());
        }
        may_fill.await?;
        let incomplete = supply.runs.iter_mut().filter(|it| !it.coverage.missing.is_empty());
        let Miss::Wait(deadline) = miss else {
            self.jobs.ensure_in_background(&supply.work, incomplete.map(|run| run.windows(false)));
            return Err(Reason::Filling.into());
        };
        for run in incomplete {
            run.coverage =
                Box::pin(self.jobs.ensure(&supply.work, run.range, run.freshness.clone(), deadline)).await?;
        }
        supply.gather_slices();
        Ok(())
    }

    /// Has the windows filled that [need it](Supply::needs_refresh). `may_fill` is as for [`Self::complete`].
    pub async fn refresh(&self, supply: &Supply, may_fill: impl Future<Output = Result<(), Decline>>) {
        if supply.needs_refresh() && may_fill.await.is_ok() {
            let due = supply.runs.iter().filter(|run| run.coverage.needs_refresh);
            self.jobs.ensure_in_background(&supply.work, due.map(|run| run.windows(false)));
        }
    }

    /// Notes that a read has succeeded. That keeps the shape from eviction, and may earn it tiers.
    pub fn served(&self, supply: &Supply, is_busy: impl Fn(Range) -> bool) {
        self.jobs.served(&supply.work, supply.runs.iter().map(|run| run.windows(is_busy(run.range))));
    }

    /// Counts the stored rows after a read has failed. True if some were lost, or the slices have changed otherwise,
    /// which explains the failure.
    pub async fn audit(&self, supply: &Supply) -> bool {
        self.jobs.audit(&supply.work).await;
        for run in &supply.runs {
            let now = self.jobs.coverage(&supply.work, run.range, &*run.freshness).await;
            if !now.is_ok_and(|now| now.slices == run.coverage.slices) {
                return true;
            }
        }
        false
    }
}

fn until<T>(
    deadline: Instant,
    work: impl Future<Output = Result<T, Decline>>,
) -> impl Future<Output = Result<T, Decline>> {
    tokio::time::timeout_at(deadline.into(), Box::pin(work)).map(|it| it.map_err(|_| Reason::Deadline)?)
}
