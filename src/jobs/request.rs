//! A request's side of filling: it claims what nobody else has, waits for the rest, and looks again.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use tracing::debug;

use super::backend::Backend;
use super::batch::Batch;
use super::cache::Slot;
use super::executor::{Executor, Priority};
use super::job::{Job, Status};
use super::ledger::{Criteria, Ledger};
use super::{Coverage, Work, failure, now, tiers};
use crate::reason::{Decline, Reason};
use crate::stored::Freshness;
use crate::time::Range;

/// The most jobs that one request fills or waits for. Older windows are left for the next request.
const MAX_JOBS: usize = 128;

/// This many rounds can narrow a week of minutes down to one. Retries come on top.
const MAX_ROUNDS: u32 = 12;

/// How often a waiter that nobody wakes asks the store, and how often it looks for dead jobs.
const POLL: Duration = Duration::from_millis(200);
const REAP_EVERY: Duration = Duration::from_secs(1);

/// The query that found windows missing gets this head start on their background fill.
const HEAD_START: Duration = Duration::from_secs(1);

/// After this many requests in a row have seen their fills fail, the cause is not a transient one.
const MAX_FAILED_REQUESTS: u32 = 3;

/// Fills these requests for one shape in turn, unless the shape has a background fill under way.
pub fn fill_in_background(requests: Vec<Request>) {
    let Some(Request { executor, slot, .. }) = requests.first() else { return };
    let Ok(place) = executor.enqueue(1, Priority::Background) else { return };
    let Ok(only_one) = slot.background_fill.clone().try_lock_owned() else { return };
    tokio::spawn(async move {
        tokio::time::sleep(HEAD_START).await;
        for request in requests {
            let fill = request.fill(Priority::Background);
            if let Ok(Err(why)) = tokio::time::timeout(request.executor.config.fill_timeout, fill).await {
                debug!(shape = %request.slot.id, %why, "a background fill ended early");
                break;
            }
        }
        drop((only_one, place));
    });
}

/// A request to have one range of one shape stored.
pub struct Request {
    executor: Arc<Executor>,
    work: Work,
    slot: Arc<Slot>,
    range: Range,
    source: Arc<dyn Freshness>,
}

impl Request {
    pub fn new(executor: &Arc<Executor>, work: Work, range: Range, source: Arc<dyn Freshness>) -> Self {
        let slot = executor.backend.cache.slot(&work.shape.id);
        Self { executor: executor.clone(), work, slot, range, source }
    }

    pub async fn fill_until(self, deadline: Instant) -> Result<Coverage, Decline> {
        let started = Instant::now();
        let waiter = self.slot.waiters.join();
        let result = tokio::time::timeout_at(deadline.into(), self.fill(Priority::Normal)).await;
        drop(waiter);
        if !matches!(result, Ok(Ok(Coverage { filled: false, .. }))) {
            self.executor.metrics.waited(&self.work.rule, started.elapsed());
        }
        result.unwrap_or_else(|_| {
            // The deadline may have come before the claim did.
            fill_in_background(vec![self]);
            Err(Reason::WaitTimeout.into())
        })
    }

    fn backend(&self) -> &Backend {
        &self.executor.backend
    }

    async fn fill(&self, priority: Priority) -> Result<Coverage, Decline> {
        let Self { executor, work, slot, range, source } = self;
        let cache = &self.backend().cache;
        let mut ledger = cache.current(slot).await?;
        let mut criteria = Criteria::now(work, &**source);
        if !ledger.cover(*range, criteria).missing.is_empty() {
            criteria.trusted_after = cache.latest(slot).await?.state.version;
        }
        // This comes after the load, which may show that another proxy has evicted the shape.
        executor.admission.prepare(work).await?;
        ledger = slot.last();

        let (mut filled, mut retries, mut allowance) = (false, 0, MAX_JOBS);
        for _ in 0..MAX_ROUNDS.saturating_add(executor.config.retries) {
            let missing = ledger.cover(*range, criteria).missing;
            if missing.is_empty() {
                break;
            }
            if let Some(why) = ledger.state.backing_off(now()) {
                return Err(why.clone());
            }
            executor.admission.check_storage()?;
            let planned = ledger.plan(work, &missing, now(), allowance);
            let before = ledger.clone();
            if !planned.is_empty() {
                let wanted = planned.iter().map(|range| Job::new(*range, String::new())).collect();
                let batch = Batch::new(executor, work, slot, priority);
                let may_restrict = retries == 0 && work.shape.recipe.fill.can_be_restricted();
                let source =
                    source.for_restricted_fills().filter(|_| may_restrict).unwrap_or_else(|| source.clone());
                batch.start_fills(ledger.state.clone(), wanted, source).await?;
                ledger = cache.latest(slot).await?;
            }

            // Jobs may have ended since the claim, so these are all that were not known to be over before it.
            let was_pending: HashSet<_> = before.fills(Status::Pending).map(|job| &job.id).collect();
            let awaited: HashSet<_> = (ledger.jobs.iter())
                .filter(|job| !job.is_tier() && missing.iter().any(|run| run.overlaps(job.range)))
                .filter(|job| job.claimed_in > before.state.version || was_pending.contains(&job.id))
                .map(|job| job.id.clone())
                .collect();
            if awaited.is_empty() && (planned.is_empty() || !ledger.state.is_admitted) {
                break;
            }
            filled = true;
            ledger = self.wait(&awaited).await?;

            let ended = |status| ledger.fills(status).filter(|job| awaited.contains(&job.id));
            allowance = allowance.saturating_sub(ended(Status::Ready).count());
            if let Some(failed) = ended(Status::Failed).next() {
                let narrowed = ledger.state.max_windows != before.state.max_windows;
                if ledger.state.backing_off(now()).is_some()
                    // A fill that a replica refused has been tried again already.
|| super::guard::has_thrown(&failed.note)
|| !narrowed && retries == executor.config.retries
                {
                    return Err(self.give_up(&ledger, failed).await);
                }
                retries += u32::from(!narrowed);
            }
        }
        if filled {
            slot.failed_requests.store(0, SeqCst);
        }
        let coverage = ledger.cover(*range, criteria);
        Ok(tiers::add_to(Coverage { filled, ..coverage }, &ledger, &work.shape))
    }

    /// Waits until none of the jobs in `awaited` is pending.
    async fn wait(&self, awaited: &HashSet<String>) -> Result<Arc<Ledger>, Decline> {
        let (backend, slot) = (self.backend(), &self.slot);
        let mut reaped_at = Instant::now();
        loop {
            let changed = slot.changed.notified();
            let ledger = slot.last();
            if !ledger.fills(Status::Pending).any(|job| awaited.contains(&job.id)) {
                return Ok(ledger);
            }
            let asleep_since = Instant::now();
            let woken = tokio::time::timeout(POLL, changed).await.is_ok();
            if reaped_at.elapsed() >= REAP_EVERY {
                backend.reap(Some(&slot.id)).await?;
                reaped_at = Instant::now();
            }
            // Waiters share loads: one that began while this waiter slept will do, unless a signal woke it.
            if Arc::ptr_eq(&ledger, &slot.last()) {
                backend.cache.load(slot, if woken { Instant::now() } else { asleep_since }).await?;
            }
        }
    }

    async fn give_up(&self, ledger: &Ledger, failed: &Job) -> Decline {
        let Slot { id, failed_requests, .. } = &*self.slot;
        if ledger.state.backing_off(now()).is_none()
            && failed_requests.fetch_add(1, SeqCst) + 1 >= MAX_FAILED_REQUESTS
        {
            failed_requests.store(0, SeqCst);
            self.backend().back_off(id, Reason::Resting.because(&failed.note), Some(failure::BACK_OFF)).await;
        }
        Reason::FillFailed.because(&failed.note)
    }
}
