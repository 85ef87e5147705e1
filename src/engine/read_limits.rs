//! Callers with a limit on what a query may read, such as `max_rows_to_read`.
//!
//! Stored results would get round such a limit. So a query is accelerated only if it could not have reached it, and
//! any other is passed, for ClickHouse to refuse or not.

use crate::plan::{BoundSelect, BoundStatement, TableReads};
use crate::probe::QueryContext;
use crate::reason::{Decline, Reason};

/// A table's cached size may be a minute old. It is taken to have doubled since, and gained these rows and bytes.
const GROWTH: (u64, u64) = (100_000_000, 100_000_000_000);
/// What a value may take in memory beyond its bytes on disk, as the offset of a string does.
const VALUE_OVERHEAD: u64 = 16;

/// Each table costs two queries to size.
const MAX_TABLES: usize = 16;

/// The most that a statement could read.
#[derive(Clone, Copy, Default)]
struct Most {
    rows: u64,
    bytes: u64,
    columns: u64,
}

pub async fn check(query: &QueryContext, bound: &BoundStatement) -> Result<(), Decline> {
    let limits = &query.known_settings()?.read_limits;
    let Some(first) = limits.keys().next() else { return Ok(()) };
    let reads = (bound.reads.as_deref())
        .filter(|reads| reads.times.len() <= MAX_TABLES)
        .ok_or_else(|| Reason::ReadLimit.because(first))?;
    // An entry of `additional_table_filters` may read yet another table.
    let has_lookups = reads.times.len() > 1 || bound.selects.iter().any(BoundSelect::reads_other_tables);
    if has_lookups && !query.known_settings()?.table_filters.is_empty() {
        return Err(Reason::ReadLimit.because(first));
    }
    let stays_within = |most: Option<Most>| {
        let most = most.ok_or_else(|| Reason::ReadLimit.because(first))?;
        let reached = limits.iter().find(|(name, limit)| {
            let most = match name.trim_end_matches("_leaf") {
                "max_rows_to_read" => most.rows,
                "max_rows_to_group_by" if !reads.multiplies_rows => most.rows,
                "max_bytes_to_read" => most.bytes,
                "max_columns_to_read" => most.columns,
                _ => u64::MAX,
            };
            most > **limit
        });
        reached.map_or(Ok(()), |(name, _)| Err(Reason::ReadLimit.because(name)))
    };
    // Most limits are far above the size of the table, and cost no further query.
    if stays_within(whole_tables(query, bound, reads, true).await).is_ok() {
        return Ok(());
    }
    let whole = whole_tables(query, bound, reads, false).await;
    if whole.is_none() || !bound.is_estimable || stays_within(whole).is_ok() {
        return stays_within(whole);
    }
    // The rows of a range may be far wider than the others, so the estimate says nothing about bytes.
    let rows = query.estimate(&query.statement.query.to_string()).await.unwrap_or(u64::MAX);
    stays_within(whole.map(|whole| Most { rows: rows.saturating_add(rows / 10), ..whole }))
}

/// What the statement would read if it pruned nothing. `None` if that cannot be told.
async fn whole_tables(
    query: &QueryContext,
    bound: &BoundStatement,
    reads: &TableReads,
    is_cached: bool,
) -> Option<Most> {
    let mut most = Most::default();
    for (name, &times) in &reads.times {
        let table = match bound.table(name) {
            Some(table) => table.clone(),
            None => query.in_time(query.probe.sources.table(name)).await.ok()?,
        };
        // Each shard would read the other tables for itself.
        if table.local.is_some() && (reads.has_subquery || reads.has_join) {
            return None;
        }
        // The condition of a row policy may read yet another table.
        if reads.times.len() > 1 {
            query.sees_every_row(&table, &table.columns.first()?.name).await.ok()?;
        }
        let (rows, bytes) = match is_cached {
            true => {
                query.size_of(&table).await.map(|it| (2 * it.rows + GROWTH.0, 2 * it.bytes + GROWTH.1))?
            }
            false => {
                query.size_now(&table).await.map(|it| (it.rows + it.rows / 10, it.bytes + it.bytes / 10))?
            }
        };
        let columns = table.columns.len() as u64;
        let bytes = bytes.saturating_add(rows.saturating_mul(columns * VALUE_OVERHEAD));
        most.rows = most.rows.saturating_add(rows.saturating_mul(times));
        most.bytes = most.bytes.saturating_add(bytes.saturating_mul(times));
        most.columns += columns;
    }
    Some(most)
}
