//! The part of a job that one read uses, and the SQL that picks it.

use std::collections::{BTreeMap, BTreeSet};

use super::{JOB_ID, STORED, WINDOW_START};
use crate::sql::ast::{Relation, Select, Source};
use crate::sql::{Expr, TableName};
use crate::time::Range;

/// So many rows in so few jobs are counted by the index. Each job makes that condition slower to analyse.
const MANY_ROWS: u64 = 5000;
const FEW_JOBS: usize = 12;

/// The columns that [`StoredRows::counted_source`] adds.
const IS_STORED: &str = "_preagg_is_stored";
const ROWS_READ: &str = "_preagg_rows_read";
pub(super) const CHECK: &str = "_preagg_check";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Slice {
    pub job_id: String,
    /// The windows that the job serves in this read.
    pub range: Range,
    /// All that the job filled.
    pub job_range: Range,
    /// The rows that the whole job wrote.
    pub job_rows: u64,
    /// Whether the job has merged the rows of other jobs.
    pub is_tier: bool,
}

impl Slice {
    /// The part that lies in `range`, if any does.
    pub fn within(&self, range: Range) -> Option<Self> {
        self.range.overlaps(range).then(|| Self { range: self.range.intersect(range), ..self.clone() })
    }
}

impl AsRef<Range> for Slice {
    fn as_ref(&self) -> &Range {
        &self.range
    }
}

/// A column of the stored table in a read.
pub fn stored_column(name: &str) -> Expr {
    Expr::Name(vec![STORED.into(), name.into()])
}

/// A stored table under the alias that [`stored_column`] expects.
pub fn stored_source(table: &TableName) -> Source {
    Source { alias: Some(STORED.into()), ..Relation::from(table).into() }
}

/// Some slices of one stored table.
#[derive(Clone, Copy)]
pub struct StoredRows<'a> {
    pub table: &'a TableName,
    pub slices: &'a [Slice],
    /// Whether the table is a Distributed one, of which each subquery may read another replica.
    pub is_distributed: bool,
}

impl StoredRows<'_> {
    /// Reads these rows. The query fails before it sends a byte if any of them is missing, since a lagging replica,
    /// a TRUNCATE or an early TTL would otherwise read as zeros. It also fails unless `assumption`, a constant, is true.
    pub fn checked(self, columns: Vec<Expr>, assumption: Option<Expr>) -> Select {
        if !self.is_distributed {
            return Select {
                filter: Self::are_present(&[self], assumption),
                ..self.unchecked(columns, None)
            };
        }
        let holds =
            assumption.map(|it| always_run(Select { columns: vec![fail_unless(it)], ..Select::default() }));
        let filter = Expr::all([self.picked()].into_iter().chain(holds));
        Select { columns, from: Some(self.counted_source()), filter, ..Select::default() }
    }

    /// All rows of these jobs, from a subquery that fails unless it has read as many as the jobs wrote.
    ///
    /// On a cluster, a count in a subquery of its own proves nothing, since it chooses its replicas by itself:
    ///
    /// ```sql
    /// SELECT sum(a0) FROM distributed WHERE (SELECT count() FROM distributed) = 7  -- 0, from a replica that lags
    /// ```
    ///
    /// So a window function counts the very rows that are read. `WITH FILL` adds one row of defaults, which has the
    /// check run even if no row is read. Test: `a_replica_that_lacks_the_stored_rows_never_reads_as_zero`.
    pub(super) fn counted_source(self) -> Source {
        let ((ids, rows), job_id) = (self.jobs(), stored_column(JOB_ID));
        let read = format!(
            "SELECT *, {job_id} != '' AS {IS_STORED} FROM {} WHERE {ids} ORDER BY {IS_STORED} WITH FILL FROM 0 TO 1",
            stored_source(self.table)
        );
        let counted = format!("SELECT *, count() OVER () AS {ROWS_READ} FROM ({read})");
        // No condition from outside can be moved below a window function, so none can skip the check.
        let check = fail_unless_counted(Expr::name(ROWS_READ), rows + 1);
        let checked = format!("SELECT *, max({check}) OVER () AS {CHECK} FROM ({counted})");
        let relation = Relation::Built(format!("SELECT * FROM ({checked}) WHERE {CHECK} = 0"));
        Source { alias: Some(STORED.into()), ..relation.into() }
    }

    /// The condition that picks all rows of these jobs, and the number of those rows.
    fn jobs(self) -> (Expr, u64) {
        let jobs: BTreeMap<_, _> = self.slices.iter().map(|it| (it.job_id.as_str(), it.job_rows)).collect();
        (job_is_one_of(jobs.iter().filter(|(_, rows)| **rows > 0).map(|(id, _)| *id)), jobs.values().sum())
    }

    /// Reads these rows for a caller who finds out in another way whether they were all there.
    pub fn unchecked(self, columns: Vec<Expr>, assumption: Option<Expr>) -> Select {
        Select {
            columns,
            from: Some(stored_source(self.table)),
            prewhere: Some(self.picked()),
            filter: assumption.map(|it| is_zero(fail_unless(it))),
            ..Select::default()
        }
    }

    /// The condition that picks exactly these slices.
    ///
    /// Jobs that serve all their windows share one `IN`, which keeps a year of hourly windows short.
    pub fn picked(self) -> Expr {
        let with_rows = self.slices.iter().filter(|slice| slice.job_rows > 0);
        let (whole, cut): (Vec<_>, Vec<_>) = with_rows.partition(|slice| slice.range == slice.job_range);
        let in_whole = job_is_one_of(whole.iter().map(|slice| slice.job_id.as_str()));
        let in_cut = cut.iter().filter_map(|Slice { job_id, range, job_range, .. }| {
            let window =
                |comparison, at| Expr::operator(comparison, [stored_column(WINDOW_START), Expr::integer(at)]);
            let job = Expr::operator("equals", [stored_column(JOB_ID), Expr::string(job_id)]);
            let from = (range.start > job_range.start).then(|| window("greaterOrEquals", range.start));
            let to = (range.end < job_range.end).then(|| window("less", range.end));
            Expr::all([job].into_iter().chain(from).chain(to))
        });
        Expr::any((!whole.is_empty()).then(|| in_whole.clone()).into_iter().chain(in_cut)).unwrap_or(in_whole)
    }

    /// A condition that is true if every row of these jobs is in its table, and otherwise fails the query.
    ///
    /// Each subquery costs ClickHouse about as much as a small read, so all that are not counted by the index share one.
    pub fn are_present(all: &[Self], mut assumption: Option<Expr>) -> Option<Expr> {
        let mut by_table = BTreeMap::<_, Vec<Slice>>::new();
        for rows in all {
            by_table.entry(rows.table).or_default().extend_from_slice(rows.slices);
        }
        let (mut counts, mut scans, mut scanned_rows) = (Vec::new(), Vec::new(), 0);
        for (table, slices) in &by_table {
            let stored = StoredRows { table, slices, is_distributed: false };
            let ((ids, rows), from) = (stored.jobs(), Some(stored_source(table)));
            match stored.job_ranges().filter(|_| rows >= MANY_ROWS) {
                Some(ranges) => {
                    counts.push((Select { from, filter: Some(ranges), ..Select::default() }, rows))
                }
                None => {
                    scans.push(Select {
                        columns: vec![Expr::integer(1)],
                        from,
                        prewhere: Some(ids),
                        ..Select::default()
                    });
                    scanned_rows += rows;
                }
            }
        }
        let scan = match scans.len() {
            0 | 1 => scans.pop(),
            _ => Some(Select { from: Source::union_all(scans), ..Select::default() }),
        };
        let counts = scan.map(|scan| (scan, scanned_rows)).into_iter().chain(counts);
        Expr::all(counts.map(|(select, rows)| {
            let mut checks = fail_unless_counted(Expr::call("count", []), rows);
            if let Some(assumption) = assumption.take() {
                checks = Expr::operator("plus", [checks, fail_unless(assumption)]);
            }
            always_run(Select { columns: vec![checks], ..select })
        }))
    }

    /// The same jobs as a condition under which ClickHouse counts whole granules by the index, without reading them.
    /// `None` if they are too many for that to be quick. Test: `the_count_of_many_stored_rows_reads_few`.
    ///
    /// ```sql
    /// SELECT count() FROM t WHERE id IN ('a', 'b')                                 -- reads each row
    /// SELECT count() FROM t WHERE id BETWEEN 'a' AND 'a' OR id BETWEEN 'b' AND 'b' -- reads four granules
    /// ```
    fn job_ranges(self) -> Option<Expr> {
        let ids: BTreeSet<_> = self.slices.iter().filter(|it| it.job_rows > 0).map(|it| &it.job_id).collect();
        let range = |id: &&String| {
            let end = |comparison| Expr::operator(comparison, [stored_column(JOB_ID), Expr::string(id)]);
            Expr::operator("and", ["greaterOrEquals", "lessOrEquals"].map(end))
        };
        (ids.len() <= FEW_JOBS).then(|| Expr::any(ids.iter().map(range)))?
    }
}

/// A condition that is true if `check` gives 0. As a subquery, the check runs even if no row is read.
fn always_run(check: Select) -> Expr {
    // Some settings make the count of nothing NULL, and then the CAST fails.
    is_zero(Expr::call("CAST", [Expr::Subquery(Box::new(check.into())), Expr::string("UInt8")]))
}

pub(super) fn fail_unless_counted(count: Expr, expected: u64) -> Expr {
    let differs = Expr::operator("notEquals", [count, Expr::integer(expected)]);
    Expr::call("throwIf", [differs, Expr::string("preagg: stored rows are missing")])
}

/// A call that gives 0 if `condition` is true, and otherwise fails the query.
pub(super) fn fail_unless(condition: Expr) -> Expr {
    let fails = Expr::operator("not", [Expr::call("ifNull", [condition, Expr::integer(0)])]);
    Expr::call("throwIf", [fails, Expr::string("preagg: the plan does not fit this query")])
}

fn is_zero(value: Expr) -> Expr {
    Expr::operator("equals", [value, Expr::integer(0)])
}

fn job_is_one_of<'a>(ids: impl Iterator<Item = &'a str>) -> Expr {
    let ids: Vec<_> = ids.map(Expr::string).collect();
    // No job has the empty id, and `IN ()` is not SQL.
    let ids = match <[_; 1]>::try_from(ids) {
        Ok([id]) => id,
        Err(ids) if ids.is_empty() => Expr::string(""),
        Err(ids) => Expr::Tuple(ids),
    };
    Expr::operator("in", [stored_column(JOB_ID), ids])
}
