//! Jobs: each window is filled once, and no fault reaches a client.

mod claims;
mod cleanup;
mod cluster;
mod faults;
mod invalidate;
mod soak;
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

/// Makes each INSERT into the table of [`total`] take 3 seconds or more, without using the processor.
struct Brake(String);

impl Brake {
    fn on(proxy: &Proxy) -> Self {
        Self::on_shape_of(proxy, total("01-01", "01-02"))
    }

    fn on_shape_of(proxy: &Proxy, sql: String) -> Self {
        proxy.same(sql).expect("fill");
        let (view, table) = (format!("{}.brake", proxy.database()), &proxy.stored_tables()[0]);
        clickhouse().run(format!(
            "CREATE MATERIALIZED VIEW {view} ENGINE = Null AS SELECT job_id FROM {table} WHERE sleep(3) = 1"
        ));
        Self(view)
    }

    fn release(self) {
        clickhouse().run(format!("DROP TABLE {}", self.0));
    }
}

/// The query id of an INSERT into this proxy's database that has begun to read, and so has met any brake.
fn running_fill(proxy: &Proxy) -> Option<String> {
    let sql = format!(
        "SELECT query_id FROM system.processes WHERE query_kind = 'Insert' AND read_rows > 0 \
         AND position(query, '{}') LIMIT 1",
        proxy.database()
    );
    Some(clickhouse().run(sql)).filter(|id| !id.is_empty())
}

fn wait_for_fill(proxy: &Proxy) -> String {
    wait_for_some("a fill", || running_fill(proxy))
}
