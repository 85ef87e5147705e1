//! The part of a job that one read uses, and the SQL that picks it.

use std::collections::BTreeMap;

use super::{JOB_ID, STORED, WINDOW_START};
use crate::sql::{TableName, quote};
use crate::time::Range;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Slice {
    pub job_id: String,
    /// The windows that the job serves in this read.
    pub range: Range,
    /// All that the job filled.
    pub job_range: Range,
    /// The rows that the whole job wrote.
    pub job_rows: u64,
}

impl AsRef<Range> for Slice {
    fn as_ref(&self) -> &Range {
        &self.range
    }
}

/// The condition that picks exactly these slices from a stored table that is aliased as [`STORED`].
///
/// Jobs that serve all their windows share one `IN`, which keeps a year of hourly windows short.
pub fn rows_of(slices: &[Slice]) -> String {
    let (whole, cut): (Vec<_>, Vec<_>) =
        slices.iter().filter(|slice| slice.job_rows > 0).partition(|slice| slice.range == slice.job_range);
    let mut terms = Vec::new();
    if !whole.is_empty() || cut.is_empty() {
        terms.push(job_is_one_of(whole.iter().map(|slice| slice.job_id.as_str())));
    }
    for Slice { job_id, range, job_range, .. } in cut {
        let mut term = format!("{STORED}.{JOB_ID} = {}", quote::string(job_id));
        if range.start > job_range.start {
            term += &format!(" AND {STORED}.{WINDOW_START} >= {}", range.start);
        }
        if range.end < job_range.end {
            term += &format!(" AND {STORED}.{WINDOW_START} < {}", range.end);
        }
        terms.push(term);
    }
    format!("({})", terms.join(" OR "))
}

/// A condition that is true if every row of these jobs is in `table`, and otherwise fails the query before it
/// sends a byte. A lagging replica, a TRUNCATE or an early TTL would else read as zeros.
///
/// It fails likewise unless each of the `assumptions`, which are constant SQL, is true.
pub fn rows_are_present(
    table: &TableName,
    slices: &[Slice],
    has_tiers: bool,
    assumptions: &[String],
) -> String {
    let jobs: BTreeMap<_, _> = slices.iter().map(|slice| (slice.job_id.as_str(), slice.job_rows)).collect();
    let rows: u64 = jobs.values().sum();
    let ids = job_is_one_of(jobs.iter().filter(|(_, rows)| **rows > 0).map(|(id, _)| *id));
    // Several small jobs mean a small table, in which looking at every row is quicker than using the index.
    // A tier is small however large the table.
    let (count, filter) = match jobs.len() >= if has_tiers { 4 } else { 2 } && rows <= 50_000 {
        true => (format!("countIf({ids})"), String::new()),
        false => ("count()".into(), format!(" PREWHERE {ids}")),
    };
    let mut checks = format!("throwIf({count} != {rows}, 'preagg: stored rows are missing')");
    if let Some(check) = assumptions_hold(assumptions) {
        checks += &format!(" + {check}");
    }
    // As a subquery it runs even if no row is read. Some settings make the count of nothing NULL, and then
    // the CAST fails.
    format!("CAST((SELECT {checks} FROM {} AS {STORED}{filter}) AS UInt8) = 0", table.sql())
}

/// A call that gives 0 if each of the `assumptions` is true, and otherwise fails the query once a row is read.
pub fn assumptions_hold(assumptions: &[String]) -> Option<String> {
    let all = assumptions.join(") AND (");
    (!all.is_empty())
        .then(|| format!("throwIf(NOT ifNull(({all}), 0), 'preagg: the plan does not fit this query')"))
}

fn job_is_one_of<'a>(ids: impl Iterator<Item = &'a str>) -> String {
    let ids: Vec<_> = ids.map(|id| quote::string(id).to_string()).collect();
    // No job has the empty id, and `IN ()` is not SQL.
    format!("{STORED}.{JOB_ID} IN ({})", if ids.is_empty() { "''".into() } else { ids.join(", ") })
}
