//! Reads a table's definition and its parts from the system tables, in one query. Most polls read only the parts.

mod definition;

use std::fmt::{self, Display};
use std::time::Duration;

use serde::Deserialize;

pub use self::definition::{Definition, merged_tables, shards, target};
use super::{Client, Error, Statement};
use crate::catalog::{Column, ColumnKind, DataType, Merging, SearchIndex, Shards, Table};
use crate::settings::Purpose;
use crate::sql::{TableName, quote};
use crate::time::DAY;

const TIMEOUT: Duration = Duration::from_secs(5);

/// Tells apart the servers of a cluster. Not every kind of server has a UUID.
pub const SERVER: &str = "cityHash64(hostName(), tcpPort(), serverUUID())";

/// A hash of a row of `system.tables` that is equal on two replicas if they have applied the same ALTERs to the
/// table's columns and indexes. The engine is left out, since its arguments may name the replica.
pub const STRUCTURE: &str = "cityHash64(toString(uuid), splitByString(' ENGINE = ', create_table_query)[1])";

/// A hash of a row of `system.tables` that changes with anything in its [`TableRow`], or in its columns.
const REVISION: &str = "cityHash64(toString(uuid), create_table_query, metadata_modification_time, \
    getSetting('apply_mutations_on_fly'), COLUMNS('^active_on_fly_'))";

/// How many low bits of [`Report::first_inserts`] hold a hash of the part's files. The others hold its block.
pub const INSERT_HASH_BITS: u32 = 24;

/// What one server says about one table. Fields are in the order of the query's columns.
#[derive(Debug, Deserialize)]
pub struct Report {
    /// Whether this is the table behind a Distributed one.
    pub is_shard: bool,
    pub server: u64,
    /// The server's clock, in microseconds.
    pub now: i64,
    /// Whole seconds since the server started.
    pub uptime: i64,
    pub version: String,
    /// Empty if there is no such table.
    pub tables: Vec<TableRow>,
    pub columns: Vec<ColumnRow>,
    pub parts: Vec<PartRow>,
    /// Partition ids, and for each the lowest part that is still on disk as an INSERT wrote it, active or not.
    pub first_inserts: (Vec<String>, Vec<u64>),
}

#[derive(Clone, Debug, Deserialize)]
pub struct TableRow {
    pub uuid: String,
    pub engine: String,
    pub engine_full: String,
    pub statement: String,
    pub altered_at: i64,
    /// The value of [`STRUCTURE`].
    pub structure: u64,
    /// How many mutations already show in reads, though parts still wait for them.
    pub unfinished: u64,
    pub sorting_key: String,
    /// The SELECT of a view.
    pub select: String,
    /// The value of [`REVISION`].
    revision: u64,
}

#[derive(Clone, Debug, Deserialize)]
pub struct ColumnRow {
    pub position: u64,
    pub name: String,
    pub data_type: String,
    pub kind: String,
    pub expression: String,
    pub in_partition_key: bool,
    pub in_sorting_key: bool,
}

#[derive(Debug, Deserialize)]
pub struct PartRow {
    pub name: String,
    pub partition: String,
    pub min_block: i64,
    pub max_block: i64,
    pub level: i64,
    pub data_version: i64,
    pub rows: u64,
    /// A hash of the checksums of its files.
    pub content: u64,
    /// The least and the greatest time of its partition key, in seconds or else in days. The unused pair is 0.
    min_time: i64,
    max_time: i64,
    min_date: i64,
    max_date: i64,
    /// When the table's TTL, each TTL with a WHERE, and each with a GROUP BY first applies to it; 0 if never.
    deleted_at: i64,
    filtered_at: Vec<i64>,
    grouped_at: Vec<i64>,
    pub written_at: i64,
}

impl PartRow {
    /// The least and the greatest time of its partition key.
    pub fn times(&self) -> (i64, i64) {
        (self.min_time.max(self.min_date * DAY), self.max_time.max(self.max_date * DAY))
    }

    /// When a TTL first applies to one of its rows.
    pub fn expiry(&self) -> Option<i64> {
        let all = self.filtered_at.iter().chain(&self.grouped_at).chain([&self.deleted_at]);
        all.copied().filter(|at| *at > 0).min()
    }
}

/// The part of a [`Report`] that only an ALTER changes.
pub struct Schema {
    table: TableRow,
    columns: Vec<ColumnRow>,
}

impl Schema {
    /// `None` unless the table has parts of its own and the account sees all its columns, which a GRANT could else change.
    pub fn of(report: &Report) -> Option<Self> {
        let table = report.tables.first().filter(|row| row.engine.ends_with("MergeTree"))?;
        (Definition::parse(&table.statement).column_count() == report.columns.len())
            .then(|| Self { table: table.clone(), columns: report.columns.clone() })
    }
}

/// The report on a table that still has this schema, at less cost than [`read`]. `None` if it has another.
pub async fn read_parts(
    clickhouse: &Client,
    name: &TableName,
    schema: &Schema,
) -> Result<Option<Report>, Error> {
    let (database, table) = (quote::string(&name.database), quote::string(&name.table));
    let sql = format!(
        "SELECT (SELECT {REVISION} FROM system.tables WHERE database = {database} AND name = {table}), {}, {}",
        of_server(),
        parts(name)
    );
    let row: Option<(Option<u64>, _, _, _, _, _, _)> = exact(clickhouse, sql, TIMEOUT).rows().await?.pop();
    let row = row.filter(|row| row.0 == Some(schema.table.revision));
    Ok(row.map(|(_, server, now, uptime, version, parts, first_inserts)| {
        let (tables, columns) = (vec![schema.table.clone()], schema.columns.clone());
        Report { is_shard: false, server, now, uptime, version, tables, columns, parts, first_inserts }
    }))
}

/// The report on `name`, and with `shards` one from each replica of each shard.
pub async fn read(
    clickhouse: &Client,
    name: &TableName,
    shards: Option<&Shards>,
    with_parts: bool,
) -> Result<Vec<Report>, Error> {
    let mut sql = report(name, false, with_parts && shards.is_none());
    if let Some(shards) = shards {
        let report = report(&shards.table, true, with_parts);
        sql = format!("{sql} UNION ALL {}", on_every_replica(&shards.cluster, &report));
    }
    let mut reports: Vec<Report> = exact(clickhouse, sql, TIMEOUT).rows().await?;
    reports.sort_by_key(|report| (report.is_shard, report.server));
    reports.dedup_by_key(|report| (report.is_shard, report.server));
    for report in &mut reports {
        report.columns.sort_by_key(|column| column.position);
    }
    Ok(reports)
}

fn report(name: &TableName, is_shard: bool, with_parts: bool) -> String {
    let (database, table) = (quote::string(&name.database), quote::string(&name.table));
    // COLUMNS matches nothing on servers that are too old to have these counters.
    let tables = format!(
        "SELECT groupArray((toString(uuid), engine, engine_full, create_table_query, \
         toUInt32(metadata_modification_time), {STRUCTURE}, \
         arraySum([0, COLUMNS('^active_on_fly_(alter|metadata)_mutations$')]) \
         + arraySum([0, COLUMNS('^active_on_fly_data_mutations$')]) * getSetting('apply_mutations_on_fly'), \
         sorting_key, as_select, {REVISION})) AS tables \
         FROM system.tables WHERE database = {database} AND name = {table}"
    );
    let columns = format!(
        "SELECT groupArray((position, name, type, default_kind, default_expression, \
         toBool(is_in_partition_key), toBool(is_in_sorting_key))) AS columns \
         FROM system.columns WHERE database = {database} AND table = {table}"
    );
    let parts = if with_parts { parts(name) } else { "[] AS parts, ([], []) AS first_inserts".into() };
    format!(
        "SELECT {is_shard} AS is_shard, {}, tables, columns, parts, first_inserts \
         FROM ({tables}) AS t, ({columns}) AS c, (SELECT {parts}) AS p",
        of_server()
    )
}

fn of_server() -> String {
    format!(
        "{SERVER} AS server, toUnixTimestamp64Micro(now64(6)) AS at, toUInt32(uptime()) AS up, version() AS release"
    )
}

/// The last two columns of a report, and the rest of their SELECT.
///
/// Most of a poll's time goes into analysing its functions. So one CAST makes numbers of all the times.
fn parts(name: &TableName) -> String {
    let (database, table) = (quote::string(&name.database), quote::string(&name.table));
    format!(
        "CAST(groupArrayIf((name, partition_id, min_block_number, max_block_number, level, data_version, rows, \
         cityHash64(hash_of_all_files), min_time, max_time, min_date, max_date, \
         delete_ttl_info_min, rows_where_ttl_info.min, group_by_ttl_info.min, modification_time), active), \
         'Array(Tuple(String, String, Int64, Int64, Int64, Int64, UInt64, UInt64, Int64, Int64, Int64, Int64, \
         Int64, Array(Int64), Array(Int64), Int64))') AS parts, \
         minMapIf([partition_id], [bitShiftLeft(toUInt64(min_block_number), {INSERT_HASH_BITS}) \
         + bitShiftRight(cityHash64(hash_of_all_files), {})], \
         level = 0 AND data_version = min_block_number) AS first_inserts \
         FROM system.parts WHERE database = {database} AND table = {table} AND rows > 0",
        64 - INSERT_HASH_BITS
    )
}

/// Runs `select` on every replica, since a fill may read any of them.
pub fn on_every_replica(cluster: &str, select: &str) -> impl Display {
    fmt::from_fn(move |f| {
        write!(f, "SELECT * FROM clusterAllReplicas({}, view({select}))", quote::string(cluster))
    })
}

/// A query that is answered in full and from the present, or fails, whatever the account's profile says.
pub fn exact(clickhouse: &Client, sql: String, timeout: Duration) -> Statement {
    let query = clickhouse.query(sql).purpose(Purpose::Exact).timeout(timeout);
    let query = query.setting("output_format_json_named_tuples_as_objects", 0);
    query.setting("max_execution_time", timeout.as_secs()).setting("log_comment", "preagg watch")
}

impl Report {
    /// `None` if the table does not exist, or the account may not see it. `on_shards` are the shards' reports.
    pub fn table(&self, name: &TableName, on_shards: &[Self]) -> Option<Table> {
        let row = self.tables.first()?;
        let local = shards(&row.engine_full);
        let stores = if on_shards.is_empty() { std::slice::from_ref(self) } else { on_shards };
        let mut search_indexes = Vec::new();
        for index in stores.iter().flat_map(|store| store.search_indexes(&self.columns)) {
            if !search_indexes.contains(&index) {
                search_indexes.push(index);
            }
        }
        let mut mergings = stores.iter().map(|store| store.tables.first().and_then(TableRow::merging));
        let merging =
            mergings.next().flatten().filter(|first| mergings.all(|other| other.as_ref() == Some(first)));
        let columns = self.columns.iter().map(|column| Column {
            name: column.name.clone(),
            data_type: DataType::parse(&column.data_type),
            kind: match column.kind.as_str() {
                "MATERIALIZED" => ColumnKind::Materialized,
                "ALIAS" => ColumnKind::Alias,
                "EPHEMERAL" => ColumnKind::Ephemeral,
                _ => ColumnKind::Ordinary,
            },
            expression: column.expression.clone(),
        });
        Some(Table {
            name: name.clone(),
            engine: row.engine.clone(),
            columns: columns.collect(),
            local,
            merging,
            view_sql: row.view_sql(),
            search_indexes,
            server_version: self.version.clone(),
        })
    }

    /// A table that reads others may meet an index on any of the columns that a query can name.
    fn search_indexes(&self, visible: &[ColumnRow]) -> Vec<SearchIndex> {
        match self.tables.first() {
            Some(row) if Table::holds_own_rows(&row.engine) => {
                Definition::parse(&row.statement).search_indexes(&self.columns)
            }
            _ => vec![SearchIndex {
                name: "of a table that it reads".into(),
                columns: visible.iter().map(|column| column.name.clone()).collect(),
                only_tokenizes: true,
            }],
        }
    }
}

impl TableRow {
    fn merging(&self) -> Option<Merging> {
        let merging = || Merging { engine: self.engine.clone(), sorting_key: self.sorting_key.clone() };
        self.engine.ends_with("MergeTree").then(merging)
    }

    /// The server prints `[HIDDEN]` in the place of a secret, such as the key of `decrypt`.
    fn view_sql(&self) -> Option<String> {
        let obstacles = ["SQL SECURITY DEFINER", "SQL SECURITY NONE", "DEFINER = ", "[HIDDEN]"];
        let is_plain =
            !obstacles.iter().any(|words| self.statement.contains(words) || self.select.contains(words));
        (self.engine == "View" && is_plain).then(|| self.select.clone())
    }

    /// Whether a column has a TTL, which `system.parts` does not show. A comment may give a false yes.
    pub fn has_column_ttl(&self) -> bool {
        self.statement.matches(" TTL ").count() > self.engine_full.matches(" TTL ").count()
    }
}
