//! How many rows a job has in each of its windows. With that, a read of a part of the job knows how many it must find.
//!
//! The job store has only each job's total. The rest is asked of ClickHouse once, and is believed only if it adds up.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use moka::sync::Cache;

use crate::clickhouse::Storage;
use crate::stored::{Shape, Slice};

const MAX_BYTES: u64 = 16 << 20;
const MAX_IDLE: Duration = Duration::from_secs(3 * 3600);

/// A read of larger jobs, or of more, spends little of its time on counting them.
const MAX_JOB_ROWS: u64 = 1_000_000;
const MAX_JOBS: usize = 16;

/// The start of each window that has rows, and their number.
type Counts = Arc<[(i64, u64)]>;

pub struct RowCounts {
    by_job: Cache<String, Counts>,
}

impl Default for RowCounts {
    fn default() -> Self {
        let bytes = |_: &String, counts: &Counts| (300 + size_of_val(&**counts)) as u32;
        Self {
            by_job: Cache::builder().max_capacity(MAX_BYTES).weigher(bytes).time_to_idle(MAX_IDLE).build(),
        }
    }
}

impl RowCounts {
    /// Only the reads of aggregations from one server can use the counts.
    pub fn are_used_by(shape: &Shape) -> bool {
        !shape.is_distributed && shape.materialization.is_some()
    }

    pub fn of(&self, slice: &Slice) -> Option<u64> {
        if slice.range == slice.job_range || slice.job_rows == 0 {
            return Some(slice.job_rows);
        }
        let (counts, range) = (self.by_job.get(&slice.job_id)?, slice.range.start..slice.range.end);
        Some(counts.iter().filter(|(start, _)| range.contains(start)).map(|(_, rows)| rows).sum())
    }

    /// Asks for the counts of these slices' jobs, unless they are known. After a failure they stay unknown.
    pub async fn learn(&self, storage: &Storage, shape: &Shape, slices: &[Slice]) {
        let is_wanted =
            |it: &&Slice| (1..=MAX_JOB_ROWS).contains(&it.job_rows) && !self.by_job.contains_key(&it.job_id);
        let totals: BTreeMap<_, _> =
            slices.iter().filter(is_wanted).map(|it| (it.job_id.as_str(), it.job_rows)).collect();
        if !(1..=MAX_JOBS).contains(&totals.len()) {
            return;
        }
        let Ok(rows) = storage.rows_by_window(&shape.table, &Vec::from_iter(totals.keys().copied())).await
        else {
            return;
        };
        for (id, total) in totals {
            let counts: Counts = rows.iter().filter(|row| row.0 == id).map(|row| (row.1, row.2)).collect();
            if counts.iter().map(|(_, rows)| rows).sum::<u64>() == total {
                self.by_job.insert(id.into(), counts);
            }
        }
    }
}
