//! Jobs: each window is filled once, and no fault reaches a client.

mod balancers;
mod claims;
mod cleanup;
mod cluster;
mod eviction;
mod faults;
mod invalidate;
pub mod relay;
mod replicas;
mod sharing;
mod soak;
mod stores;
mod tiers;
mod tls;

use serde_json::Value;

use crate::harness::*;

/// Runs a scenario once on each kind of job store.
macro_rules! on_both_stores {
    ($($scenario:ident),* $(,)?) => {
        mod sqlite {
            $(#[test] fn $scenario() { super::$scenario(&crate::jobs::Store::sqlite()) })*
        }
        mod postgres {
            $(#[test] fn $scenario() { super::$scenario(&crate::jobs::Store::postgres()) })*
        }
    };
}
use on_both_stores;

/// A job store that several proxies can share.
enum Store {
    Sqlite(tempfile::TempDir),
    Postgres(Box<Postgres>),
}

impl Store {
    fn sqlite() -> Self {
        Self::Sqlite(folder())
    }

    fn postgres() -> Self {
        Self::Postgres(Postgres::start().into())
    }

    /// With the least grants, and a rule for `shop.events` that has `rule_keys`.
    fn setup(&self, rule_keys: &str) -> Setup {
        let url = match self {
            Self::Sqlite(folder) => format!("sqlite://{}/jobs #1.db", folder.path().display()),
            Self::Postgres(postgres) => postgres.url(),
        };
        Setup::new()
            .account("proxy")
            .rules(rule("events", "timestamp", rule_keys))
            .config(format!("jobs.store = '{url}'"))
    }
}

/// Stores one row a day. The bounds are like `02-01`.
fn total(from: &str, to: &str) -> String {
    format!(
        "SELECT uniqExact(person_id), count(), sum(revenue) FROM shop.events \
         WHERE timestamp >= '2026-{from}' AND timestamp < '2026-{to}'"
    )
}

fn listed(proxy: &Proxy, what: &str) -> Vec<Value> {
    proxy.cli(&["jobs", "--json", "--limit", "1000"]).ok().json()[what].as_array().unwrap().clone()
}

fn jobs_with(proxy: &Proxy, status: &str) -> Vec<Value> {
    listed(proxy, "jobs").into_iter().filter(|job| job["status"] == status).collect()
}

#[track_caller]
fn recovers(proxy: &Proxy, sql: &str) {
    wait_for("a hit", || proxy.same(sql).ok().outcome() == "hit");
}

/// Clean-up runs only while there is traffic, so this makes some.
#[track_caller]
fn wait_for_cleanup(proxy: &Proxy, what: &str, mut condition: impl FnMut() -> bool) {
    wait_for(what, || {
        proxy.query("SELECT 1").ok();
        condition()
    });
}

/// Holds each INSERT into the table of [`total`] until it is dropped, or for a minute, with the processor idle.
struct Brake {
    database: String,
}

impl Brake {
    fn on(proxy: &Proxy) -> Self {
        Self::on_shape_of(proxy, total("01-01", "01-02"))
    }

    fn on_shape_of(proxy: &Proxy, sql: String) -> Self {
        proxy.same(sql).expect("fill");
        let (database, table) = (proxy.database().to_owned(), &proxy.stored_tables()[0]);
        // A sleep gives 0, and a running query sees what is added to a Set. An empty one would be folded away.
        clickhouse().run(format!("CREATE TABLE {database}.gate ENGINE = Set AS SELECT 1 AS value"));
        clickhouse().run(format!(
            "CREATE MATERIALIZED VIEW {database}.brake ENGINE = Null AS SELECT job_id FROM {table} WHERE job_id IN (
                 SELECT '' FROM numbers(600) WHERE sleepEachRow(0.1) IN {database}.gate
                 LIMIT 1 SETTINGS max_block_size = 1)"
        ));
        Self { database }
    }

    /// Those that have begun stay held.
    fn spare_new_fills(&self) {
        clickhouse().run(format!("DROP TABLE {}.brake", self.database));
    }
}

impl Drop for Brake {
    fn drop(&mut self) {
        clickhouse().query(format!("INSERT INTO {}.gate SELECT 0", self.database));
    }
}

/// The query id of an INSERT into this proxy's database whose row in `system.processes` meets `condition`.
fn running_fill(proxy: &Proxy, condition: &str) -> Option<String> {
    let sql = format!(
        "SELECT query_id FROM system.processes WHERE query_kind = 'Insert' AND {condition} \
         AND position(query, '{}') LIMIT 1",
        proxy.database()
    );
    Some(clickhouse().run(sql)).filter(|id| !id.is_empty())
}

/// Waits for a fill that a [`Brake`] holds. Rows read would not show that, since a fill's guard reads some beforehand.
fn wait_for_fill(proxy: &Proxy) -> String {
    wait_for_some("a fill", || running_fill(proxy, "ProfileEvents['SleepFunctionCalls'] > 0"))
}
