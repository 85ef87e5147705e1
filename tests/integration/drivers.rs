//! Real clients, with only the port changed: connect, insert, a parameterised aggregate, compression, an error.

use std::process::Command;

use clickhouse::{Client, Compression, Row};
use serde::{Deserialize, Serialize};

use crate::harness::*;

const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/drivers");

fn start() -> (Database, Proxy) {
    let db = clickhouse().scratch();
    clickhouse().run(format!(
        "CREATE TABLE {db}.visits (ts DateTime('UTC'), page String, n UInt32) ENGINE = MergeTree ORDER BY ts"
    ));
    let proxy = Proxy::with_rules(rule(&format!("{db}.visits"), "ts", ""));
    (db, proxy)
}

/// Runs a script that checks its own answers, and gives the number of hits.
fn hits_of(interpreter: &str, script: &str) -> f64 {
    let (db, proxy) = start();
    Output::of(&mut Command::new(format!("{FOLDER}/install"))).ok();
    let mut command = Command::new(interpreter);
    command
        .current_dir(FOLDER)
        .env("PYTHONPATH", "site-packages")
        .env("TZ", "UTC")
        .env("no_proxy", "127.0.0.1");
    Output::of(command.args([script, &proxy.port.to_string(), &clickhouse().port.to_string(), &db.name]))
        .ok();
    proxy.metric("preagg_queries_total", &["outcome=\"hit\""])
}

#[test]
fn python_and_node() {
    assert_eq!(hits_of("python3", "connect.py"), 2.0);
    assert_eq!(hits_of("node", "client.mjs"), 1.0);
}

#[derive(Row, Serialize)]
struct Visit {
    ts: u32,
    page: String,
    n: u32,
}

#[derive(Debug, PartialEq, Row, Deserialize)]
struct Day {
    day: u16,
    total: u64,
}

#[test]
fn rust() {
    const START: u32 = 1_767_225_600;
    let (db, proxy) = start();
    let [through, direct] = [proxy.port, clickhouse().port].map(|port| {
        let client = Client::default().with_url(format!("http://127.0.0.1:{port}"));
        client.with_database(&db.name).with_compression(Compression::Lz4)
    });
    let days = async |client: &Client| {
        let sql = "SELECT toDate(ts) AS day, sum(n) AS total FROM visits WHERE ts >= {start:DateTime} \
                   AND ts < '2026-02-01' AND page != {page:String} GROUP BY day ORDER BY day";
        client.query(sql).param("start", START).param("page", "page 1").fetch_all::<Day>().await.unwrap()
    };
    block_on(async {
        let mut insert = through.insert::<Visit>("visits").await.unwrap();
        for n in 0..500 {
            insert.write(&Visit { ts: START + n * 3600, page: format!("page {}", n % 3), n }).await.unwrap();
        }
        insert.end().await.unwrap();

        let want = days(&direct).await;
        assert_eq!(want.len(), 21);
        for _ in 0..2 {
            assert_eq!(days(&through).await, want);
        }
        for (sql, name) in [
            ("SELECT nobody FROM visits", "UNKNOWN_IDENTIFIER"),
            ("SELECT throwIf(number = 3000000) FROM numbers(4000000)", "FUNCTION_THROW_IF_VALUE_IS_NON_ZERO"),
        ] {
            let error = through.query(sql).fetch_all::<u8>().await.map(drop).unwrap_err();
            assert!(error.to_string().contains(name), "{error}");
        }
    });
    assert_eq!(proxy.metric("preagg_queries_total", &["outcome=\"hit\""]), 1.0);
}
