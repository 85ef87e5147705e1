//! What is done in the background after a read, so that the next ones cost less.

use std::sync::Arc;
use std::time::Instant;

use super::cache::Slot;
use super::executor::Executor;
use super::ledger::Criteria;
use super::row_counts::RowCounts;
use super::tiers::{self, COOL_DOWN};
use super::{Windows, Work};
use crate::stored::Slice;
use crate::time::Range;

/// How far one shape's upkeep has come in this process.
#[derive(Default)]
pub struct Progress {
    /// Whether the shape has been read before. One that is read only once would never repay its upkeep.
    read_before: bool,
    /// This is locked while upkeep of the shape is under way.
    running: Arc<tokio::sync::Mutex<()>>,
    /// The last read whose upkeep was done, and when.
    done: Option<(Wanted, Instant)>,
}

/// The ranges of a read and whether each is busy, and the version of the shape at that time.
type Wanted = (Vec<(Range, bool)>, i64);

/// Starts the upkeep for a read of `reads`, unless that is under way or was done lately.
pub fn start(executor: &Arc<Executor>, work: &Work, reads: Vec<Windows>) {
    let (has_tiers, is_busy) = (work.shape.recipe.merge.is_some(), reads.iter().any(|it| it.is_busy));
    let needs_counts = is_busy && RowCounts::are_used_by(&work.shape);
    if !has_tiers && !needs_counts {
        return;
    }
    let slot = executor.backend.cache.slot(&work.shape.id);
    let wanted: Wanted = (reads.iter().map(|it| (it.range, it.is_busy)).collect(), slot.last().state.version);
    let mut progress = slot.upkeep.lock();
    let is_done =
        progress.done.as_ref().is_some_and(|(done, at)| *done == wanted && at.elapsed() < COOL_DOWN);
    let is_repeat = std::mem::replace(&mut progress.read_before, true) || is_busy;
    if !is_repeat || is_done {
        return;
    }
    let Ok(running) = progress.running.clone().try_lock_owned() else { return };
    let (tasks, executor, work, slot) = (&executor.tasks, executor.clone(), work.clone(), slot.clone());
    tasks.spawn(async move {
        for read in reads.iter().filter(|_| has_tiers) {
            tiers::merge(&executor, &work, &slot, read).await;
        }
        let cut: Vec<_> = reads
            .iter()
            .filter(|it| needs_counts && it.is_busy)
            .flat_map(|it| cut_slices(&work, &slot, it))
            .collect();
        let backend = &executor.backend;
        let learn = backend.row_counts.learn(&backend.storage, &work.shape, &cut);
        executor.stopping.run_until_cancelled(learn).await;
        slot.upkeep.lock().done = Some(((wanted.0, slot.last().state.version), Instant::now()));
        drop(running);
    });
}

/// The slices of the jobs that a read of these windows takes only a part of.
fn cut_slices(work: &Work, slot: &Slot, read: &Windows) -> Vec<Slice> {
    let ledger = slot.last();
    let coverage = ledger.cover(read.range, Criteria::now(work, &*read.source));
    let coverage = tiers::add_to(coverage, &ledger, &work.shape);
    let slices = coverage.slices.into_iter().chain(coverage.by_minute);
    slices.filter(|it| work.shape.is_by_minute() || it.range != it.job_range).collect()
}
