//! Tiers: aligned runs of 4, 16, 64 and more windows, merged ahead of time so that a read merges few states.
//!
//! A range that is read again and again also gets one tier for all of it, which is made from the aligned ones.
//! The tier of a shape that [is stored by minute](Shape::is_by_minute) merges no windows, but the rows of each minute.
//!
//! A tier is never invalidated by itself. It records a hash of the fills' slices that it sums up, and stands in
//! for them only while the same slices would serve its range.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use sha2::{Digest, Sha256};

use super::batch::Batch;
use super::cache::Slot;
use super::executor::{Executor, Priority};
use super::job::{Job, Status};
use super::ledger::{Criteria, Ledger};
use super::{Coverage, Windows, Work, now_ms};
use crate::stored::{Shape, Slice};
use crate::time::{DAY, Grid, Range, coalesce};

const FAN_IN: i64 = 4;
const LEVELS: u32 = 7;

/// A tier is kept if it has at most this share of the rows that it stands in for.
const MAX_ROW_SHARE: f64 = 0.75;

/// A tier whose windows keep changing is merged again no sooner than this. So is one that failed.
pub const COOL_DOWN: Duration = Duration::from_secs(60);

const MAX_MERGES: usize = 32;

/// A tier for a whole range lasts at most this long, since a range that moves leaves one behind at each step.
const WHOLE_RANGE_LIFE: i64 = 2 * DAY;

/// A range is read quickly without tiers if its stored rows and their source rows are both below these numbers.
const SMALL_STORED_ROWS: f64 = 1000.0;
const SMALL_SOURCE_ROWS: u64 = 20_000;

/// A fill by minute with fewer rows than this is read as quickly as its tier would be.
const MIN_ROWS_BY_MINUTE: f64 = 2000.0;

/// Has the tiers of a shape stand in for its fills, or beside them where each read must choose.
pub fn add_to(coverage: Coverage, ledger: &Ledger, shape: &Shape) -> Coverage {
    match shape.is_by_minute() {
        true => Coverage { by_minute: apply(ledger, coverage.slices.clone()), ..coverage },
        false => Coverage { slices: apply(ledger, coverage.slices), ..coverage },
    }
}

/// Replaces runs of `slices`, which must be those of fills and in order, with the widest tiers that were made from
/// them.
pub fn apply(ledger: &Ledger, slices: Vec<Slice>) -> Vec<Slice> {
    let now = super::now();
    let ready = |job: &&Arc<Job>| job.is_tier() && job.status == Status::Ready && now < job.expires_at;
    let mut tiers: Vec<_> = ledger.jobs.iter().filter(ready).collect();
    if tiers.is_empty() {
        return slices;
    }
    tiers.sort_unstable_by_key(|tier| (tier.range.start, Reverse(tier.range.end)));
    let mut pieces = Vec::new();
    let mut at = i64::MIN;
    for tier in tiers {
        if tier.range.start >= at && fingerprint(&slices, tier.range).is_some_and(|it| it == tier.made_from) {
            pieces.extend(cut(&slices, Range::new(at, tier.range.start)));
            pieces.push(tier.slice(tier.range));
            at = tier.range.end;
        }
    }
    pieces.extend(cut(&slices, Range::new(at, i64::MAX)));
    pieces
}

/// The slices that touch `range`.
fn touching(slices: &[Slice], range: Range) -> impl Iterator<Item = &Slice> {
    let first = slices.partition_point(|slice| slice.range.end <= range.start);
    slices[first..].iter().take_while(move |slice| slice.range.overlaps(range))
}

fn cut(slices: &[Slice], range: Range) -> impl Iterator<Item = Slice> {
    touching(slices, range).filter_map(move |slice| slice.within(range))
}

/// A hash of which job serves which part of `range`. It is `None` unless all of it is served.
pub fn fingerprint(slices: &[Slice], range: Range) -> Option<String> {
    let mut hash = Sha256::new();
    let mut at = range.start;
    for slice in touching(slices, range) {
        if slice.range.start > at {
            return None;
        }
        at = slice.range.end.min(range.end);
        hash.update(&slice.job_id);
        hash.update(at.to_le_bytes());
    }
    (at == range.end)
        .then(|| format!("{:032x}", u128::from_le_bytes(*hash.finalize().first_chunk().expect("32 bytes"))))
}

/// The fewest aligned runs that lie inside `range`, widest first. What is left at its ends is too short for one.
pub fn runs(grid: &Grid, range: Range) -> Vec<Range> {
    let mut runs: Vec<Range> = Vec::new();
    for level in (1..=LEVELS).rev() {
        let span = grid.width() * FAN_IN.pow(level);
        for gap in range.minus(runs.clone()) {
            // Multiples of a wider span are multiples of this one, so runs nest in any zone.
            let bound = |index: i64| grid.ceil(index * span);
            let all =
                (gap.start / span..=gap.end / span).map(|index| Range::new(bound(index), bound(index + 1)));
            runs.extend(all.filter(|run| gap.covers(*run)));
        }
    }
    runs
}

/// Whether no other tier stands in the way of merging `run` from the slices with this fingerprint.
fn is_wanted(ledger: &Ledger, run: Range, made_from: &str, now_ms: i64) -> bool {
    !ledger.jobs.iter().filter(|job| job.is_tier() && job.range == run).any(|tier| {
        let expired = now_ms >= tier.expires_at * 1000;
        let recent = now_ms - tier.changed_at_ms < COOL_DOWN.as_millis() as i64;
        match tier.status {
            Status::Ready if tier.made_from == made_from && !expired => true,
            Status::Useless => !expired,
            Status::Pending => true,
            _ => recent,
        }
    })
}

/// The rows that a read of these slices would merge, if each job's rows were spread evenly.
fn estimated_rows(slices: impl Iterator<Item = Slice>) -> f64 {
    slices.map(|it| it.job_rows as f64 * it.range.seconds() as f64 / it.job_range.seconds() as f64).sum()
}

/// The runs that tiers should cover, each with whether other ranges can use it too.
fn wanted_runs(shape: &Shape, read: &Windows, fills: &[Slice]) -> Vec<(Range, bool)> {
    if shape.is_by_minute() {
        let is_large = |slice: &&Slice| estimated_rows([(*slice).clone()].into_iter()) >= MIN_ROWS_BY_MINUTE;
        return fills.iter().filter(|it| read.is_busy && is_large(it)).map(|it| (it.range, true)).collect();
    }
    // A range under a day has few windows, and moves on too soon for aligned runs to be read again.
    let is_short_lived = read.is_busy && read.range.seconds() < DAY;
    let stored = coalesce(fills.iter().map(|slice| slice.range)).into_iter().filter(|_| !is_short_lived);
    let aligned = stored.flat_map(|stored| runs(&shape.grid, stored));
    aligned.map(|run| (run, true)).chain(read.is_busy.then_some((read.range, false))).collect()
}

/// Whether one tier for all of `range` could spare a read some merging.
fn gains_as_a_whole(ledger: &Ledger, range: Range, grid: &Grid) -> bool {
    let is_useless = |job: &Arc<Job>| job.status == Status::Useless && job.range.overlaps(range);
    grid.window(range.start) != range && !ledger.jobs.iter().any(is_useless)
}

/// Merges the tiers that a read lacked.
pub async fn merge(executor: &Arc<Executor>, work: &Work, slot: &Arc<Slot>, read: &Windows) {
    let (ledger, range, grid) = (slot.last(), read.range, &work.shape.grid);
    let slices = ledger.cover(range, Criteria::now(work, &*read.source)).slices;
    if estimated_rows(slices.iter().cloned()) < SMALL_STORED_ROWS && ledger.cost(range).1 < SMALL_SOURCE_ROWS
    {
        return;
    }
    let expiries: BTreeMap<_, _> = ledger.fills(Status::Ready).map(|job| (&job.id, job.expires_at)).collect();
    let mut merges = 0;
    for (run, is_aligned) in wanted_runs(&work.shape, read, &slices) {
        if !is_aligned && !gains_as_a_whole(&slot.last(), run, grid) {
            continue;
        }
        let Some(made_from) = fingerprint(&slices, run) else { continue };
        let rows = estimated_rows(cut(&slices, run));
        if rows < 2.0 || !is_wanted(&slot.last(), run, &made_from, now_ms()) {
            continue;
        }
        let _merging = executor.merging.acquire().await;
        let Ok(ledger) = executor.backend.cache.latest(slot).await else { break };
        if merges == MAX_MERGES
            || ledger.state.backing_off(super::now()).is_some()
            || executor.stopping.is_cancelled()
        {
            break;
        }
        if is_wanted(&ledger, run, &made_from, now_ms()) {
            let expires_at = touching(&slices, run).map(|slice| expiries[&slice.job_id]).min().unwrap_or(0);
            let expires_at =
                if is_aligned { expires_at } else { expires_at.min(super::now() + WHOLE_RANGE_LIFE) };
            let sources = apply(&ledger, cut(&slices, run).collect());
            let tier = Job::new(run, made_from);
            // A merge is short, but at a low priority it would hold its permit for long on a busy server.
            let batch = Batch::new(executor, work, slot, Priority::Normal);
            if !batch.merge(tier, &sources, expires_at, (rows * MAX_ROW_SHARE) as u64).await {
                break;
            }
            merges += 1;
        }
    }
}
