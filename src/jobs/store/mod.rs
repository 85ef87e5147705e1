//! The job store, on SQLite or Postgres, with one SQL text for both.
//!
//! Each transaction that changes a shape or its jobs first raises the shape's version. That serialises them
//! across processes, and lets a proxy load only what changed. Each change of status names the status it expects.

mod comparisons;
mod jobs;
mod shapes;
mod upkeep;

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use secrecy::ExposeSecret;
use sqlx::any::{AnyConnectOptions, AnyPoolOptions};
use sqlx::{Any, AnyPool, ConnectOptions, Connection, Transaction};
use tracing::{info, warn};

pub use comparisons::{Tallies, Tally};
pub use jobs::{Ending, Lease};
pub use upkeep::ShapeUse;

use crate::config;
use crate::reason::{Decline, Reason};
use crate::stored::ShapeId;

const CONNECT_TIMEOUT: Duration = Duration::from_millis(1500);
const TIMEOUT: Duration = Duration::from_secs(3);
const PROBE_EVERY: Duration = Duration::from_millis(250);
const POSTGRES_CONNECTIONS: u32 = 8;

/// A migration may take long, so only the probe waits for one.
const MIGRATE_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Clone, Debug, thiserror::Error)]
#[error("the job store (`jobs.store`) is unavailable: {0}")]
pub struct Error(Arc<str>);

impl From<Error> for Decline {
    fn from(error: Error) -> Self {
        Reason::StoreDown.because(error.0)
    }
}

#[derive(Clone)]
pub struct Store(Arc<Inner>);

struct Inner {
    pool: AnyPool,
    sqlite: bool,
    namespace: String,
    migrated: AtomicBool,
    migrating: tokio::sync::Mutex<()>,
    /// While set, every call fails at once, and a probe looks for the store's return.
    outage: Mutex<Option<Error>>,
}

type Tx = Transaction<'static, Any>;

impl Store {
    /// Connects on first use.
    pub fn new(config: &config::Jobs, namespace: &str) -> Result<Self, Error> {
        sqlx::any::install_default_drivers();
        let sqlite = config.sqlite_file().is_some();
        let url = match config.sqlite_file() {
            Some(file) => {
                let path: String =
                    form_urlencoded::byte_serialize(file.as_os_str().as_encoded_bytes()).collect();
                format!("sqlite:{}?mode=rwc", path.replace('+', "%20"))
            }
            None => config.store.expose_secret().into(),
        };
        let options = url.parse::<AnyConnectOptions>().map_err(describe)?.disable_statement_logging();
        let setup = if sqlite {
            "PRAGMA busy_timeout = 2500; PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL"
        } else {
            // A proxy that hangs in a transaction must not keep a shape locked.
            "SET idle_in_transaction_session_timeout = '2s'; SET client_min_messages = error"
        };
        let pool = AnyPoolOptions::new()
            // SQLite's writers would only queue, by sleeping.
            .max_connections(if sqlite { 1 } else { POSTGRES_CONNECTIONS })
            .acquire_timeout(if sqlite { TIMEOUT } else { CONNECT_TIMEOUT })
            .test_before_acquire(!sqlite)
            .after_connect(move |connection, _| {
                Box::pin(async move { sqlx::Executor::execute(connection, setup).await.map(drop) })
            })
            .connect_lazy_with(options);
        Ok(Self(Arc::new(Inner {
            pool,
            sqlite,
            namespace: namespace.into(),
            migrated: AtomicBool::new(false),
            migrating: Default::default(),
            outage: Mutex::default(),
        })))
    }

    pub fn is_down(&self) -> bool {
        self.0.outage.lock().is_some()
    }

    fn pool(&self) -> &AnyPool {
        &self.0.pool
    }

    fn namespace(&self) -> &str {
        &self.0.namespace
    }

    /// The store's own time in milliseconds, as SQL. Heartbeats use it, so that proxies' clocks may differ.
    fn clock(&self) -> &'static str {
        if self.0.sqlite {
            "CAST(unixepoch('subsec') * 1000 AS BIGINT)"
        } else {
            "CAST(extract(epoch FROM clock_timestamp()) * 1000 AS BIGINT)"
        }
    }

    /// Every use of the store goes through here, for a deadline and so that an outage stalls only the first.
    async fn call<T>(&self, work: impl Future<Output = sqlx::Result<T>>) -> Result<T, Error> {
        if let Some(outage) = &*self.0.outage.lock() {
            return Err(outage.clone());
        }
        let work = async {
            self.0.migrate_once().await?;
            work.await
        };
        let error = match tokio::time::timeout(TIMEOUT, work).await {
            Ok(Ok(value)) => return Ok(value),
            Ok(Err(error)) => describe(error),
            Err(_) => Error("it did not answer in time".into()),
        };
        if self.0.outage.lock().replace(error.clone()).is_none() {
            warn!("{error}; queries that need it go to the source meanwhile");
            tokio::spawn(probe(Arc::downgrade(&self.0)));
        }
        Err(error)
    }

    /// Begins a transaction that holds the shape's lock, and gives its new version. `None` if there is no such shape.
    async fn lock(&self, shape: &ShapeId) -> sqlx::Result<Option<(Tx, i64)>> {
        let mut tx = self.pool().begin().await?;
        let version = sqlx::query_scalar(
            "UPDATE preagg_shapes SET version = version + 1 WHERE namespace = $1 AND id = $2 RETURNING version",
        )
        .bind(self.namespace())
        .bind(&shape.0)
        .fetch_all(&mut *tx)
        .await?;
        Ok(version.first().map(|version| (tx, *version)))
    }

    /// Changes whenever proxies must stop trusting what they remember.
    pub async fn epoch(&self) -> Result<i64, Error> {
        let epoch = sqlx::query_scalar("SELECT epoch FROM preagg_namespaces WHERE name = $1");
        self.call(epoch.bind(self.namespace()).fetch_one(self.pool())).await
    }

    /// Random rather than counted, so that a store that was wiped or restored shows as changed too.
    async fn change_epoch(&self, tx: &mut Tx) -> sqlx::Result<()> {
        let change = sqlx::query("UPDATE preagg_namespaces SET epoch = $2 WHERE name = $1");
        change.bind(self.namespace()).bind(random_id()).execute(&mut **tx).await.map(drop)
    }
}

impl Inner {
    async fn migrate_once(&self) -> sqlx::Result<()> {
        if self.migrated.load(SeqCst) {
            return Ok(());
        }
        let _migrating = self.migrating.lock().await;
        // SQLite has no lock for migrations: a process that loses the race fails, then finds them applied.
        let mut attempts = if self.sqlite { 10 } else { 1 };
        while !self.migrated.load(SeqCst) {
            attempts -= 1;
            match self.migrate().await {
                Err(_) if attempts > 0 => {
                    tokio::time::sleep(Duration::from_millis(fastrand::u64(10..60))).await
                }
                result => result?,
            }
        }
        Ok(())
    }

    async fn migrate(&self) -> sqlx::Result<()> {
        let mut migrator = sqlx::migrate!();
        // The database may be shared with other programs, and with later versions during an upgrade.
        migrator.dangerous_set_table_name("preagg_migrations");
        migrator.set_ignore_missing(true);
        // Not from the pool: Postgres's lock on migrations must go with the connection, whatever happens.
        let mut connection = self.pool.connect_options().connect().await?;
        if !self.sqlite {
            sqlx::Executor::execute(&mut connection, "SET client_min_messages = warning").await?;
        }
        migrator.run_direct(None, &mut connection, false).await?;
        sqlx::query("INSERT INTO preagg_namespaces (name, epoch) VALUES ($1, $2) ON CONFLICT DO NOTHING")
            .bind(&self.namespace)
            .bind(random_id())
            .execute(&mut connection)
            .await?;
        connection.close().await?;
        self.migrated.store(true, SeqCst);
        Ok(())
    }
}

/// Ends an outage. It migrates, because the store may come back empty.
async fn probe(store: Weak<Inner>) {
    while let Some(store) = store.upgrade() {
        let answers = async { store.pool.acquire().await?.ping().await };
        if matches!(tokio::time::timeout(TIMEOUT, answers).await, Ok(Ok(())))
            && matches!(tokio::time::timeout(MIGRATE_TIMEOUT, store.migrate()).await, Ok(Ok(())))
        {
            *store.outage.lock() = None;
            return info!("the job store is back");
        }
        drop(store);
        tokio::time::sleep(PROBE_EVERY).await;
    }
}

fn describe(error: sqlx::Error) -> Error {
    match error {
        sqlx::Error::PoolTimedOut => Error("cannot connect to it".into()),
        error => Error(super::failure::note(&error).into()),
    }
}

/// Never 0.
fn random_id() -> i64 {
    (uuid::Uuid::now_v7().as_u64_pair().1 >> 1) as i64
}

/// `$first, ...` for `count` values.
fn placeholders(first: usize, count: usize) -> String {
    (first..first + count).map(|number| format!("${number}")).collect::<Vec<_>>().join(", ")
}
