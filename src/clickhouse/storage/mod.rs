//! The tables of stored results: creating, filling, counting and dropping them, on one server or a cluster.

mod definition;
mod insert;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use moka::future::Cache;
use tokio::sync::OnceCell;

use definition::{COMMENT, Layout, Uuid};
pub use insert::Insert;
use insert::ProgressInterval;

use super::{Client, Error, PROBE_TIMEOUT, Statement, code};
use crate::config::{self, Config};
use crate::settings::{Profile, Purpose};
use crate::sql::{TableName, quote};
use crate::stored::{JOB_ID, Shape, WINDOW_START};
use crate::tls;
use crate::upstream::Upstream;

/// A query may be waiting for a table to be created or dropped.
const DDL_TIMEOUT: Duration = Duration::from_secs(10);

const MAX_KNOWN_TABLES: u64 = 10_000;

/// This many statements at once are very likely to reach two of the servers behind a load balancer.
const REPLICA_SAMPLES: usize = 8;

pub struct Storage {
    clickhouse: Client,
    /// Where statements that change tables go: to each server of the cluster, or else just to `clickhouse`.
    servers: Vec<Client>,
    layout: Layout,
    config: config::Storage,
    fill_timeout: Duration,
    progress_interval: ProgressInterval,
    threads: OnceCell<usize>,
    /// The tables that this process has created or found.
    created: Cache<TableName, ()>,
}

/// The size of a table of ours, summed over its shards.
#[derive(Clone, Copy, Debug, Default)]
pub struct TableSize {
    pub rows: u64,
    pub bytes: u64,
    pub created_at: i64,
}

/// How the rows of a table reach the servers that read it.
#[derive(Clone, Copy, Debug)]
pub struct Replication {
    /// The table's engine copies rows between servers, which takes a moment.
    pub may_lag: bool,
    /// The address leads to several servers, and nothing copies rows between them.
    pub is_missing: bool,
}

impl Storage {
    pub fn new(clickhouse: Client, config: &Config) -> Result<Self, tls::Error> {
        let declared = &config.settings;
        let server = |url: &config::Url| {
            let config = config::ClickHouse { url: url.clone().into(), ..config.clickhouse.clone() };
            Ok(Client::new(Arc::new(Upstream::new(&config)?), &config).declaring(declared))
        };
        let servers = match &config.storage.servers {
            Some(urls) => urls.iter().map(server).collect::<Result<_, tls::Error>>()?,
            None => vec![clickhouse.clone()],
        };
        Ok(Self {
            clickhouse,
            servers,
            layout: Layout::new(&config.storage),
            config: config.storage.clone(),
            fill_timeout: config.jobs.fill_timeout,
            progress_interval: ProgressInterval::default(),
            threads: OnceCell::new(),
            created: Cache::new(MAX_KNOWN_TABLES),
        })
    }

    /// The threads that the account gets for one query.
    pub async fn threads(&self) -> Option<usize> {
        let ask =
            || self.clickhouse.query("SELECT toUInt32(getSetting('max_threads'))").timeout(PROBE_TIMEOUT);
        let load = async || ask().rows::<(usize,)>().await.map(|rows| rows.first().map_or(0, |row| row.0));
        self.threads.get_or_try_init(load).await.ok().copied()
    }

    /// Creates whatever is missing of a shape's tables and their database. It sends nothing for a table that
    /// [is created](Self::is_created), and callers that come together share one attempt.
    pub async fn create(&self, shape: &Shape) -> Result<(), Arc<Error>> {
        let create = async {
            for server in &self.servers {
                self.create_on(server, shape).await?;
            }
            Ok(())
        };
        self.created.try_get_with_by_ref(&shape.table, create).await
    }

    /// Whether the tables that reads use are Distributed ones.
    pub fn is_distributed(&self) -> bool {
        self.layout.cluster().is_some()
    }

    pub fn is_created(&self, table: &TableName) -> bool {
        self.created.contains_key(table)
    }

    /// Has the next [`Storage::create`] of `table` ask ClickHouse again.
    pub async fn forget(&self, table: &TableName) {
        self.created.invalidate(table).await;
    }

    async fn create_on(&self, server: &Client, shape: &Shape) -> Result<(), Error> {
        let create = async |uuid| {
            for sql in self.layout.create_statements(shape, uuid) {
                let statement = server.query(sql).settings(&Profile::permits(&shape.recipe.settings));
                let statement = statement.setting("allow_suspicious_low_cardinality_types", 1);
                statement.timeout(DDL_TIMEOUT).execute().await?;
            }
            Ok::<_, Error>(())
        };
        let failed_with =
            |result: &Result<(), Error>, code| result.as_ref().is_err_and(|it| it.code() == Some(code));
        let mut result = create(Uuid::ByServer).await;
        // The database is created only now, so that an account without the right to create databases works too.
        if failed_with(&result, code::UNKNOWN_DATABASE) {
            let (database, on_cluster) = (quote::identifier(&shape.table.database), &self.layout.on_cluster);
            let statement = server.query(format!("CREATE DATABASE IF NOT EXISTS {database}{on_cluster}"));
            statement.timeout(DDL_TIMEOUT).execute().await?;
            result = create(Uuid::ByServer).await;
        }
        // The default path in Keeper holds `{uuid}`, which needs ON CLUSTER, a Replicated database or a given UUID:
        //     CREATE TABLE t (..) ENGINE = ReplicatedMergeTree ..              -- BAD_ARGUMENTS
        //     CREATE TABLE t UUID '..' (..) ENGINE = ReplicatedMergeTree ..    -- succeeds
        // A Replicated database in turn refuses a given UUID. Test: `replicated_tables_are_created_and_dropped`.
        if failed_with(&result, code::BAD_ARGUMENTS) && self.layout.is_replicated() {
            result = create(Uuid::FromName).await;
        }
        result
    }

    /// Finds out by asking several times which server answers, and which engine the table has there.
    pub async fn replication(&self, table: &TableName) -> Replication {
        if self.layout.cluster().is_some() {
            return Replication { may_lag: self.layout.is_replicated(), is_missing: false };
        }
        let sql = format!(
            "SELECT toString((serverUUID(), hostName(), tcpPort())), any(engine) FROM system.tables \
             WHERE database = {} AND name = {}",
            quote::string(&table.database),
            quote::string(&table.table)
        );
        let ask = |_| exact(self.clickhouse.query(&sql)).timeout(PROBE_TIMEOUT).rows::<(String, String)>();
        let answers = join_all((0..REPLICA_SAMPLES).map(ask)).await;
        let (servers, engines): (HashSet<_>, HashSet<_>) = answers.into_iter().flatten().flatten().unzip();
        Replication {
            may_lag: engines
                .iter()
                .any(|engine| engine.starts_with("Replicated") || engine.starts_with("Shared")),
            is_missing: servers.len() > 1 && engines.contains("MergeTree"),
        }
    }

    /// The number of rows that each of these jobs has in `table`. A table that is gone has none.
    pub async fn rows_by_job(
        &self,
        table: &TableName,
        job_ids: &[&str],
    ) -> Result<HashMap<String, u64>, Error> {
        // Someone else's table may keep the id as a UUID.
        let sql = format!(
            "SELECT replaceAll(toString({JOB_ID}), '-', ''), count() FROM {} WHERE {JOB_ID} IN ({}) GROUP BY {JOB_ID}",
            table.sql(),
            list(job_ids)
        );
        match exact(self.clickhouse.query(sql)).rows::<(String, u64)>().await {
            Err(error) if is_missing_table(&error) => Ok(HashMap::new()),
            rows => Ok(rows?.into_iter().collect()),
        }
    }

    /// A job, the start of one of its windows, and the number of rows in that, for each window that has any.
    pub async fn rows_by_window(
        &self,
        table: &TableName,
        job_ids: &[&str],
    ) -> Result<Vec<(String, i64, u64)>, Error> {
        let sql = format!(
            "SELECT {JOB_ID}, toUInt32({WINDOW_START}), count() FROM {} WHERE {JOB_ID} IN ({}) GROUP BY {JOB_ID}, {WINDOW_START}",
            table.sql(),
            list(job_ids)
        );
        exact(self.clickhouse.query(sql)).timeout(PROBE_TIMEOUT).rows().await
    }

    /// The tables that we created, by the name that reads use.
    pub async fn tables(&self) -> Result<HashMap<TableName, TableSize>, Error> {
        let database = self.clickhouse.database();
        let tables = match self.layout.cluster() {
            Some(cluster) => format!("cluster({}, system.tables)", quote::string(cluster)),
            None => "system.tables".into(),
        };
        let sql = format!(
            "SELECT name, sum(ifNull(total_rows, 0)), sum(ifNull(total_bytes, 0)), \
             toUnixTimestamp(max(metadata_modification_time)) FROM {tables} \
             WHERE database = {} AND comment = {} AND engine != 'Distributed' GROUP BY name",
            quote::string(database),
            quote::string(COMMENT)
        );
        let rows = exact(self.clickhouse.query(sql)).rows::<(String, u64, u64, i64)>().await?;
        let sized = rows.into_iter().filter_map(|(name, rows, bytes, created_at)| {
            let name = name.strip_suffix(self.layout.local_suffix())?;
            Some((TableName::new(database, name), TableSize { rows, bytes, created_at }))
        });
        Ok(sized.collect())
    }

    /// Starts deleting the rows of these jobs from one of [`Storage::tables`].
    pub async fn delete(&self, table: &TableName, job_ids: &[String]) -> Result<(), Error> {
        let (table, on_cluster, ids) = (self.layout.local(table), &self.layout.on_cluster, list(job_ids));
        self.on_every_server(&format!(
            "ALTER TABLE {}{on_cluster} DELETE WHERE {JOB_ID} IN ({ids})",
            table.sql()
        ))
        .await
    }

    /// Drops a table that we created. Reads that have begun finish first.
    pub async fn drop_table(&self, table: &TableName) -> Result<(), Error> {
        // Without SYNC, a replica stays in Keeper for minutes, and cannot be created again meanwhile:
        //     DROP TABLE t; CREATE TABLE t (..) ENGINE = ReplicatedMergeTree('/t', 'r') ..    -- REPLICA_ALREADY_EXISTS
        // Test: `replicated_tables_are_created_and_dropped`.
        let sync = if self.layout.is_replicated() { " SYNC" } else { "" };
        let mut tables = vec![table.clone(), self.layout.local(table)];
        tables.dedup();
        let mut result = Ok(());
        for table in tables {
            let sql = format!("DROP TABLE IF EXISTS {}{}{sync}", table.sql(), self.layout.on_cluster);
            result = result.and(self.on_every_server(&sql).await);
        }
        self.forget(table).await;
        result
    }

    /// Tries every server, and returns the last error.
    async fn on_every_server(&self, sql: &str) -> Result<(), Error> {
        let mut result = Ok(());
        for server in &self.servers {
            match server.query(sql).timeout(DDL_TIMEOUT).execute().await {
                Err(error) if error.code() != Some(code::NOTHING_TO_KILL) => result = Err(error),
                _ => {}
            }
        }
        result
    }
}

pub fn is_missing_table(error: &Error) -> bool {
    matches!(error.code(), Some(code::UNKNOWN_TABLE | code::UNKNOWN_DATABASE))
}

/// Marks a statement for the query log, and has it fail rather than give a partial result.
fn exact(statement: Statement) -> Statement {
    statement.purpose(Purpose::Exact).setting("log_comment", "preagg")
}

fn list(texts: impl IntoIterator<Item = impl AsRef<str>>) -> String {
    texts.into_iter().map(|text| quote::string(text.as_ref()).to_string()).collect::<Vec<_>>().join(", ")
}
