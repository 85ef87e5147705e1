//! A table's parts at one moment, by partition.

use std::collections::BTreeMap;

use super::digest;
use crate::catalog::{DataType, TypeKind};
use crate::clickhouse::tables::{ColumnRow, Definition, PartRow, Report, TableRow};
use crate::reason::{Decline, Reason};
use crate::time::{DAY, Range};

/// Engines whose merges keep every row as it is.
const PLAIN_ENGINES: [&str; 3] = ["MergeTree", "ReplicatedMergeTree", "SharedMergeTree"];

/// The parts that a merge replaced are what tells it from a reload under the same block numbers. A table whose
/// `old_parts_lifetime` is below this many seconds deletes them too soon, so each of its merges counts as a change.
const MIN_OLD_PARTS_LIFETIME: u64 = 60;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Snapshot {
    /// A digest of the table's identity, engine and columns, which decide what a query reads from given parts.
    pub definition: u64,
    /// The partitions, sorted by key.
    pub partitions: Vec<Partition>,
    /// The column whose least and greatest value each part reports.
    pub bounded_column: Option<String>,
    /// Columns that no UPDATE can change.
    pub key_columns: Vec<String>,
    /// When the server started, in microseconds, since block numbers may start again then. `None` if Keeper gives
    /// out the numbers, and never repeats one.
    pub numbered_since: Option<i64>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Partition {
    /// A digest of its id and, behind a Distributed table, its server.
    pub key: u64,
    pub id: String,
    /// The shard or replica that holds it; 0 if the table is not Distributed.
    pub server: u64,
    /// The active parts, sorted by block.
    pub parts: Vec<Part>,
    /// The parts that hold its lightweight updates, each with the id of the partition that the server files it under.
    pub patch_parts: Vec<(String, Part)>,
    /// Its entry in [`Report::first_inserts`], or `u64::MAX` if it has none.
    pub first_insert: u64,
    /// Whether its merges keep every row as it is.
    pub is_plain: bool,
    /// The time of the last ALTER. A merge writes out defaults, so even an ALTER that was undone may leave traces.
    pub altered: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Part {
    pub name: String,
    pub min_block: i64,
    pub max_block: i64,
    /// The level rises with each merge.
    pub level: i64,
    /// The last mutation or lightweight update that it has been through; 0 if none.
    pub mutation: i64,
    pub rows: u64,
    /// A digest of its files. A mutation that changes none of its rows keeps it.
    pub content: u64,
    /// A digest of the lightweight updates that are applied as it is read; 0 if none.
    pub patches: u64,
    /// A range that holds every value of the bounded column.
    pub bounds: Option<Range>,
    /// When a TTL first applies to one of its rows.
    pub expiry: Option<i64>,
    pub written_at: i64,
}

impl Snapshot {
    /// `front` is the rule's table, and `shards` are the tables behind it if it is Distributed.
    pub fn new(front: Report, shards: Vec<Report>) -> Result<Self, Decline> {
        let mut definitions = Vec::new();
        let stores = if shards.is_empty() {
            vec![front]
        } else {
            definitions.push(definition(&front, table_of(&front)?));
            shards
        };
        let mut snapshot = Self::default();
        for (index, mut report) in stores.into_iter().enumerate() {
            let parts = std::mem::take(&mut report.parts);
            let table = table_of(&report)?;
            let statement = Definition::parse(&table.statement);
            check_watchable(&report, table, &statement)?;
            let has_keeper = table.engine.starts_with("Replicated") || table.engine.starts_with("Shared");
            let started_at = (!has_keeper).then(|| report.now - report.uptime * 1_000_000);
            snapshot.numbered_since = snapshot.numbered_since.max(started_at);
            let lifetime = statement.setting("old_parts_lifetime").and_then(|seconds| seconds.parse().ok());
            let shows_merges =
                has_keeper || lifetime.is_none_or(|seconds: u64| seconds >= MIN_OLD_PARTS_LIFETIME);
            let server = if report.is_shard { report.server } else { 0 };
            let template = Partition {
                server,
                is_plain: PLAIN_ENGINES.contains(&table.engine.as_str())
                    && !table.has_column_ttl()
                    && shows_merges,
                altered: table.altered_at as u64,
                ..Partition::default()
            };
            let partitions = partitions(parts, &report, &template);
            definitions.push(definition(&report, table));
            if table.unfinished > 0 {
                // The count alone would miss one mutation that ends as the next begins.
                let latest = partitions.iter().map(Partition::mutation).max().unwrap_or(0);
                definitions.push(digest::of([table.unfinished, latest as u64]));
            }
            snapshot.partitions.extend(partitions);
            snapshot.note_keys(&report.columns, index == 0);
        }
        snapshot.definition = digest::of(definitions);
        snapshot.partitions.sort_unstable_by_key(|partition| partition.key);
        Ok(snapshot)
    }

    /// Notes the key columns of one server, and keeps only what is true on every server.
    fn note_keys(&mut self, columns: &[ColumnRow], is_first: bool) {
        let holds_time =
            |it: &ColumnRow| DataType::parse(&it.data_type).holds(|kind| matches!(kind, TypeKind::Time(_)));
        let mut dates = columns.iter().filter(|column| column.in_partition_key && holds_time(column));
        let bounded = dates.next().filter(|_| dates.next().is_none()).map(|column| column.name.clone());
        let keys = columns.iter().filter(|column| column.in_partition_key || column.in_sorting_key);
        let keys: Vec<_> = keys.map(|column| column.name.clone()).collect();
        if is_first {
            (self.bounded_column, self.key_columns) = (bounded, keys);
        } else {
            self.bounded_column.take_if(|column| Some(&*column) != bounded.as_ref());
            self.key_columns.retain(|column| keys.contains(column));
        }
    }

    pub fn parts(&self) -> impl Iterator<Item = (&Partition, &Part)> {
        self.partitions.iter().flat_map(|partition| partition.parts.iter().map(move |part| (partition, part)))
    }

    pub fn partition(&self, key: u64) -> Option<&Partition> {
        let index = self.partitions.binary_search_by_key(&key, |partition| partition.key).ok()?;
        Some(&self.partitions[index])
    }

    /// The values of `column` in `part`, if the server has told.
    pub fn bounds(&self, part: &Part, column: &str) -> Option<Range> {
        part.bounds.filter(|_| self.bounded_column.as_deref() == Some(column))
    }

    /// A digest of the definition, and of any lightweight update that could have moved rows to a window of its choice.
    pub fn basis(&self, column: &str) -> u64 {
        let is_fixed = self.key_columns.iter().any(|key| key == column);
        let moves = if is_fixed { 0 } else { digest::sum(self.partitions.iter().map(Partition::patches)) };
        digest::of([self.definition, moves])
    }
}

impl Partition {
    /// The partition without its newer parts, and without the list of its patches.
    pub fn with_first_parts(&self, count: usize) -> Self {
        Self { id: self.id.clone(), parts: self.parts[..count].to_vec(), patch_parts: Vec::new(), ..*self }
    }

    pub fn mutation(&self) -> i64 {
        self.parts.iter().map(|part| part.mutation).max().unwrap_or(0)
    }

    /// The oldest part is subject to every patch that any other is.
    fn patches(&self) -> u64 {
        self.parts.iter().min_by_key(|part| part.version()).map_or(0, |part| part.patches)
    }

    /// A digest of what inserts and merges leave alone, and nearly every other change does not.
    pub fn lineage(&self) -> u64 {
        let first_block = self.parts.first().map_or(0, |part| part.min_block);
        digest::of([self.key, first_block as u64, self.mutation() as u64, self.patches(), self.altered])
    }

    /// False while a mutation has reached some parts and not others: the rest would leave the lineage alone.
    pub fn is_settled(&self) -> bool {
        let mutation = self.mutation();
        self.parts.iter().all(|part| part.version() >= mutation)
    }
}

impl Part {
    /// Whether no merge and no mutation has touched the part.
    pub fn is_as_inserted(&self) -> bool {
        self.level == 0 && self.mutation == 0
    }

    /// Mutations and patches above this number have yet to be applied to it.
    fn version(&self) -> i64 {
        if self.mutation > 0 { self.mutation } else { self.min_block }
    }
}

/// Whether two readings of [`Snapshot::numbered_since`] are of one start. `uptime()` is in whole seconds, so they
/// may be a little over a second apart.
pub fn is_same_start(earlier: i64, later: i64) -> bool {
    later.saturating_sub(earlier) < 1_250_000
}

fn table_of(report: &Report) -> Result<&TableRow, Decline> {
    report.tables.first().ok_or_else(|| Reason::WatchFailed.because("a shard lacks the table, or hides it"))
}

fn check_watchable(report: &Report, table: &TableRow, statement: &Definition) -> Result<(), Decline> {
    if !table.engine.ends_with("MergeTree") {
        let whose = if report.is_shard { "the engine on its shards" } else { "its engine" };
        return Err(Reason::Unwatchable.because(format_args!("{whose} is {}", table.engine)));
    }
    // With `UNIQUE KEY id`, a second `INSERT INTO t VALUES (…, 1)` hides the first row with that id, and leaves the
    // files of its part as they were. See `a_table_with_a_unique_key_is_not_watched`.
    if statement.has_unique_key() {
        return Err(Reason::Unwatchable.because("its UNIQUE KEY lets an insert remove rows from older parts"));
    }
    if report.columns.iter().any(|column| column.name == "_part") {
        return Err(Reason::Unwatchable.because("its column `_part` hides the names of its parts"));
    }
    Ok(())
}

fn definition(report: &Report, table: &TableRow) -> u64 {
    // In an Ordinary database every table has the nil UUID, and only its age tells it from its predecessor.
    let has_uuid = table.uuid.contains(|c| c != '0' && c != '-');
    let identity = if has_uuid { table.uuid.clone() } else { table.altered_at.to_string() };
    let columns = report.columns.iter().flat_map(|c| [&c.name, &c.data_type, &c.kind, &c.expression]);
    digest::of_text([&identity, &table.engine].into_iter().chain(columns).map(String::as_str))
}

fn partitions(rows: Vec<PartRow>, report: &Report, template: &Partition) -> Vec<Partition> {
    let first_inserts: BTreeMap<_, _> = report.first_inserts.0.iter().zip(&report.first_inserts.1).collect();
    let mut by_id: BTreeMap<String, (Vec<Part>, Vec<PartRow>)> = BTreeMap::new();
    for row in rows {
        match row.partition.strip_prefix("patch-").and_then(|rest| rest.split_once('-')) {
            Some((_, patched)) => by_id.entry(patched.into()).or_default().1.push(row),
            None => by_id.entry(row.partition.clone()).or_default().0.push(part(row)),
        }
    }
    let partition = |(id, (mut parts, patches)): (String, (Vec<Part>, Vec<PartRow>))| {
        parts.sort_unstable_by_key(|part| part.min_block);
        for part in &mut parts {
            let due = patches.iter().filter(|patch| patch.data_version > part.version());
            part.patches = digest::sum(due.map(|patch| patch.content));
        }
        let key = digest::of([template.server, digest::of_text([id.as_str()])]);
        let first_insert = first_inserts.get(&id).map_or(u64::MAX, |first| **first);
        let mut patch_parts: Vec<_> =
            patches.into_iter().map(|row| (row.partition.clone(), part(row))).collect();
        patch_parts.sort_unstable_by_key(|(_, part)| part.min_block);
        Partition { key, id, parts, patch_parts, first_insert, ..template.clone() }
    };
    by_id.into_iter().map(partition).filter(|partition| !partition.parts.is_empty()).collect()
}

fn part(row: PartRow) -> Part {
    // A name is the partition, two blocks and a level, and then the mutation if there was one.
    let is_mutated = row.name.get(row.partition.len()..).is_some_and(|rest| rest.matches('_').count() > 3);
    // The server reports 0 for no bounds, and wraps those that do not fit 32 bits.
    let (first, last) = row.times();
    let is_bounded = first > 0 && (0..=366 * DAY).contains(&(last - first));
    Part {
        min_block: row.min_block,
        max_block: row.max_block,
        level: row.level,
        mutation: if is_mutated { row.data_version } else { 0 },
        rows: row.rows,
        content: row.content,
        patches: 0,
        bounds: is_bounded.then(|| Range::new(first, last + 1)),
        expiry: row.expiry(),
        written_at: row.written_at,
        name: row.name,
    }
}
