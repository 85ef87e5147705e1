//! A request's side of filling: claim what nobody else has, wait for the rest, and look again.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use tracing::debug;

use super::executor::Batch;
use super::job::{Job, Status};
use super::ledger::{Judge, Ledger};
use super::memory::Slot;
use super::{Coverage, Jobs, Work, now, now_ms, tiers};
use crate::reason::{Decline, Reason};
use crate::stored::Freshness;
use crate::time::Range;

/// The most jobs that one call sees through. Older windows are left for the next.
const MAX_JOBS: usize = 128;

/// Enough to narrow a week of minutes down to one. Retries come on top.
const MAX_ROUNDS: u32 = 12;

/// How often a waiter that nobody wakes asks the store, and how often it looks for dead jobs.
const POLL: Duration = Duration::from_millis(200);
const REAP_EVERY: Duration = Duration::from_secs(1);

/// The query that found windows missing gets this head start on their background fill.
const HEAD_START: Duration = Duration::from_secs(1);

/// After this many requests in a row have seen their fills fail, the cause is not a passing one.
const MAX_SETBACKS: u32 = 3;
const SETBACK_REST: Duration = Duration::from_secs(15);

struct Request<'a> {
    work: &'a Work,
    slot: Arc<Slot>,
    range: Range,
    source: Arc<dyn Freshness>,
    background: bool,
}

impl Jobs {
    /// Fills what is missing of `range`, or waits for whoever does. Dropping the future leaves the fills running.
    ///
    /// Windows stay missing if they take more than [`MAX_JOBS`] jobs, or are invalidated again and again.
    pub async fn ensure(
        &self,
        work: &Work,
        range: Range,
        source: Arc<dyn Freshness>,
        deadline: Instant,
    ) -> Result<Coverage, Decline> {
        let started = Instant::now();
        let request =
            Request { work, slot: self.memory.slot(&work.shape.id), range, source, background: false };

        let result =
            tokio::time::timeout_at(deadline.into(), self.fill(&request)).await.unwrap_or_else(|_| {
                // The deadline may have come before the claim did.
                self.ensure_in_background(work.clone(), range, request.source.clone());
                Err(Reason::WaitTimeout.into())
            });
        if !matches!(result, Ok(Coverage { filled: false, .. })) {
            self.metrics.waited(&work.rule, started.elapsed());
        }
        result
    }

    /// Like [`Jobs::ensure`], one INSERT at a time and with nobody waiting. Does nothing while the shape has
    /// such a fill under way: the next query will find what is still missing.
    pub fn ensure_in_background(&self, work: Work, range: Range, source: Arc<dyn Freshness>) {
        let slot = self.memory.slot(&work.shape.id);
        let Ok(queued) = self.queued.clone().try_acquire_owned() else { return };
        if slot.filling_in_background.swap(true, SeqCst) {
            return;
        }
        let jobs = self.clone();
        tokio::spawn(async move {
            tokio::time::sleep(HEAD_START).await;
            let request = Request { work: &work, slot, range, source, background: true };
            if let Ok(Err(why)) = tokio::time::timeout(jobs.config.fill_timeout, jobs.fill(&request)).await {
                debug!(shape = %work.shape.id, %why, "a background fill ended early");
            }
            request.slot.filling_in_background.store(false, SeqCst);
            drop(queued);
        });
    }

    async fn fill(&self, request: &Request<'_>) -> Result<Coverage, Decline> {
        let Request { work, slot, range, source, .. } = request;
        self.prepare(work).await?;
        let mut ledger = self.memory.current(slot).await?;
        let mut judge = Judge { work, source: &**source, now_ms: now_ms(), trusted_after: i64::MAX };
        if !ledger.cover(*range, judge).missing.is_empty() {
            ledger = self.memory.latest(slot).await?;
            judge.trusted_after = ledger.state.version;
        }

        let (mut filled, mut retries, mut allowance) = (false, 0, MAX_JOBS);
        for _ in 0..MAX_ROUNDS.saturating_add(self.config.retries) {
            let missing = ledger.cover(*range, judge).missing;
            if missing.is_empty() {
                break;
            }
            if let Some(why) = ledger.state.resting(now()) {
                return Err(why.clone());
            }
            let planned = ledger.plan(work, &missing, now(), allowance);
            let before = ledger.clone();
            if !planned.is_empty() {
                self.start(request, &ledger, &planned).await?;
                ledger = self.memory.latest(slot).await?;
            }

            // Jobs may have ended since the claim, so these are all that were not known to be over before it.
            let was_pending: HashSet<_> = before.fills(Status::Pending).map(|job| &job.id).collect();
            let awaited: HashSet<_> = (ledger.jobs.iter())
                .filter(|job| !job.is_tier() && missing.iter().any(|run| run.overlaps(job.range)))
                .filter(|job| job.born > before.state.version || was_pending.contains(&job.id))
                .map(|job| job.id.clone())
                .collect();
            if planned.is_empty() && awaited.is_empty() {
                break;
            }
            filled = true;
            ledger = self.wait(slot, &awaited).await?;

            let ended = |status| ledger.fills(status).filter(|job| awaited.contains(&job.id));
            allowance = allowance.saturating_sub(ended(Status::Ready).count());
            if let Some(failed) = ended(Status::Failed).next() {
                let narrowed = ledger.state.max_windows != before.state.max_windows;
                if ledger.state.resting(now()).is_some() || !narrowed && retries == self.config.retries {
                    return Err(self.give_up(slot, &ledger, failed).await);
                }
                retries += u32::from(!narrowed);
            }
        }
        if filled {
            slot.setbacks.store(0, SeqCst);
        }
        let Coverage { slices, missing, .. } = ledger.cover(*range, judge);
        Ok(Coverage { slices: tiers::apply(&ledger, slices), missing, filled })
    }

    /// Claims those of `ranges` that nobody has claimed since `ledger`, and starts filling them.
    async fn start(&self, request: &Request<'_>, ledger: &Ledger, ranges: &[Range]) -> Result<(), Decline> {
        let Request { work, slot, source, background, .. } = request;
        let wanted = ranges.iter().map(|range| Job::new(*range, String::new())).collect();
        let batch = Batch::new(self, work, slot, *background);
        batch.start_fills(ledger.state.clone(), wanted, source.clone()).await
    }

    /// Until none of `awaited` is pending.
    async fn wait(&self, slot: &Arc<Slot>, awaited: &HashSet<String>) -> Result<Arc<Ledger>, Decline> {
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
                self.reap(Some(&slot.id)).await?;
                reaped_at = Instant::now();
            }
            // Waiters share loads: one that began while this one slept will do, unless it was told of more.
            if Arc::ptr_eq(&ledger, &slot.last()) {
                self.memory.load(slot, if woken { Instant::now() } else { asleep_since }).await?;
            }
        }
    }

    async fn give_up(&self, slot: &Slot, ledger: &Ledger, failed: &Job) -> Decline {
        let resting = ledger.state.resting(now()).is_some();
        if !resting && slot.setbacks.fetch_add(1, SeqCst) + 1 >= MAX_SETBACKS {
            slot.setbacks.store(0, SeqCst);
            self.rest(&slot.id, Reason::Resting.because(&failed.note), Some(SETBACK_REST)).await;
        }
        Reason::FillFailed.because(&failed.note)
    }
}
