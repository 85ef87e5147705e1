//! Shadow mode, verified hits and replays.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use serde_json::{Value, json};

use crate::harness::*;

const SHADOW: &str = "mode = 'shadow'";
const UNWATCHED: &str = "max_staleness = 'ttl'";
const RESULTS: [&str; 4] = ["matched", "mismatched", "inconclusive", "skipped"];

fn counts(report: &Value) -> [u64; 4] {
    RESULTS.map(|result| report[result].as_u64().unwrap())
}

/// The report, once it has so many queries.
#[track_caller]
fn report(proxy: &Proxy, queries: u64) -> Value {
    wait_for_some("comparisons", || {
        Some(proxy.get("/v1/shadow").ok().json()).filter(|it| counts(it).iter().sum::<u64>() >= queries)
    })
}

#[track_caller]
fn expect(proxy: &Proxy, expected: [u64; 4]) -> Value {
    let report = report(proxy, expected.iter().sum());
    assert_eq!(counts(&report), expected, "{report:#}");
    report
}

/// A copy of some events, with a query on it.
struct Source {
    table: String,
    sql: String,
    _database: Database,
}

impl Source {
    fn new(engine: &str) -> Self {
        let database = clickhouse().scratch();
        let table = format!("{database}.copy");
        clickhouse().run(format!(
            "CREATE TABLE {table} ENGINE = {engine} AS SELECT timestamp, event FROM shop.events"
        ));
        let sql = format!(
            "SELECT toDate(timestamp) AS day, event, count() FROM {table} WHERE {FEBRUARY} GROUP BY ALL"
        );
        Self { table, sql, _database: database }
    }

    fn rule(&self, keys: &[&str]) -> String {
        rule(&self.table, "timestamp", &keys.join("\n"))
    }

    fn insert(&self, time: &str, event: &str) {
        clickhouse().run(format!("INSERT INTO {} SELECT {time}, '{event}'", self.table));
    }
}

#[test]
fn clients_get_the_original_whatever_their_format_and_user() {
    let proxy = Setup::new().account("proxy").argument("--shadow").start();
    let id = unique("query");
    let calls = [
        Call::sql(daily()).param("query_id", &id),
        Call::sql(daily() + " ORDER BY day FORMAT CSVWithNames").user("reader"),
        Call::sql(daily() + " WITH TOTALS").param("default_format", "JSONEachRow").param("extremes", 1),
        Call::sql(
            daily()
                .replace("shop.events", "{t:Identifier}")
                .replace("WHERE", "WHERE team_id = {n:UInt8} AND"),
        )
        .param("database", "shop")
        .param("param_t", "events")
        .param("param_n", 2),
        Call::sql(daily().replace("toStartOfDay(timestamp)", "toString([toStartOfDay(timestamp)])"))
            .param("date_time_output_format", "iso"),
    ];
    for call in calls {
        proxy.same(call).expect("shadow").because("shadow");
    }
    proxy.same(Call::sql(daily()).user("tenant")).expect("shadow");
    proxy.same(Call::sql(daily()).user("outsider")).expect("shadow");
    proxy.same("SELECT 'events'").expect("pass").because("no-rule");

    let report = expect(&proxy, [5, 0, 0, 1]);
    assert_eq!(report["reasons"][0]["reason"], "row-policy");
    assert_eq!(report["rules"][0]["rule"], "events");
    assert!(report["shapes"][0]["speedup"].as_f64().unwrap() > 0.0);
    assert_eq!(proxy.metric("preagg_shadow_comparisons_total", &["result=\"matched\""]), 5.0);
    assert_eq!(clickhouse().logged("count()", &format!("query_id = '{id}' AND type = 'QueryStart'")), 1);
    assert!(proxy.cli(&["shadow", "report"]).ok().stdout.contains("5 matched, 0 mismatched"));
}

#[test]
fn a_client_waits_for_nothing_of_the_proxys() {
    let setup = Setup::new().account("nobody").config("jobs.store = 'sqlite://no/such/folder.db'");
    setup.argument("--shadow").start().same(daily()).expect("shadow");
}

#[test]
fn a_sample_of_none_compares_nothing() {
    let proxy = Proxy::with_rules(rule("events", "timestamp", "mode = 'shadow'\nshadow_sample = 0"));
    proxy.same(daily()).expect("pass").because("shadow");
    assert_eq!(proxy.fills(), 0);
}

#[test]
fn rules_that_are_on_serve_beside_rules_in_shadow() {
    let source = Source::new("Log");
    let proxy = Proxy::with_rules(source.rule(&[SHADOW, UNWATCHED]) + &rule("events", "timestamp", ""));
    let both =
        ["shop.events", &source.table].map(|table| format!("SELECT count() FROM {table} WHERE {FEBRUARY}"));
    proxy.same(both.join(" UNION ALL ")).expect("fill");
    assert_eq!(expect(&proxy, [1, 0, 0, 0])["shapes"][0]["rule"], "copy");
    source.insert("'2026-02-10 12:00:00'", "late");
    proxy.same(both.join(" UNION ALL ")).expect("hit");
    expect(&proxy, [1, 1, 0, 0]);
    proxy.same(&both[0]).expect("hit");
}

#[test]
fn expansions_apply_in_shadow_mode() {
    let function = "[[function]]\nname = 'twice'\nargs = ['x']\nbody = 'x * 2'\n";
    let proxy = Proxy::with_rules(rule("events", "timestamp", SHADOW) + function);
    let sql = |value| format!("SELECT {value} AS n FROM shop.events WHERE {FEBRUARY}");
    let got = proxy.query(sql("twice(count())")).expect("shadow");
    assert_same(&clickhouse().query(sql("count() * 2")), &got);
    expect(&proxy, [1, 0, 0, 0]);
}

#[test]
fn a_session_is_never_used_and_one_with_state_is_skipped() {
    let proxy = Setup::new().argument("--shadow").start();
    let session = unique("session");
    let call = |sql: &str| Call::sql(sql).param("session_id", &session);
    for _ in 0..10 {
        proxy.query(call(&daily())).expect("shadow");
    }
    proxy.query(call("SET session_timezone = 'Asia/Tokyo'")).ok();
    proxy.query(call(&daily())).expect("shadow");
    assert_eq!(expect(&proxy, [10, 0, 0, 1])["reasons"][0]["reason"], "session");
}

#[test]
fn open_answers_and_the_clock_raise_no_alarm() {
    let proxy = Setup::new().argument("--shadow").start();
    let requests = "FROM shop.requests WHERE ts >= now() - INTERVAL 10 DAY";
    let exact = [
        format!(
            "SELECT service, count(), sum(latency), avgMap(map(status, latency)), now() {requests} GROUP BY 1"
        ),
        format!("SELECT count(), now64() - max(ts) {requests} AND ts < now() HAVING sleep(1) = 0"),
        format!(
            "SELECT distinct_id, count() AS n FROM shop.events WHERE {FEBRUARY} GROUP BY 1 ORDER BY n LIMIT 7"
        ),
    ];
    let inexact = [
        format!(
            "SELECT quantile(0.99)(latency), any(bytes), topK(3)(client_ip), argMax(bytes, status) {requests}"
        ),
        format!("SELECT client_ip, count(), rand() % 2 {requests} GROUP BY 1 ORDER BY 2 LIMIT 5"),
        format!(
            "SELECT max(client_ip) FROM (SELECT client_ip {requests} GROUP BY 1 ORDER BY count() LIMIT 3)"
        ),
    ];
    exact.iter().for_each(|sql| drop(proxy.query(sql).expect("shadow")));
    expect(&proxy, [3, 0, 0, 0]);
    inexact.iter().for_each(|sql| drop(proxy.query(sql).expect("shadow")));
    let report = report(&proxy, 6);
    assert!(matches!(counts(&report), [_, 0, _, 0]), "{report:#}");
}

#[test]
fn staleness_and_ingest_raise_no_alarm() {
    let source = Source::new("MergeTree PARTITION BY toDate(timestamp) ORDER BY event");
    let proxy = Proxy::with_rules(source.rule(&[SHADOW, "max_staleness = '1h'"]));
    for queries in 1..=2 {
        proxy.same(&source.sql).expect("shadow");
        expect(&proxy, [queries, 0, 0, 0]);
        source.insert("'2026-02-10 12:00:00'", "late");
    }
    let report = while_inserting(&source, "toDateTime('2026-02-01') + rand() % 2500000", || {
        let top = format!("{} ORDER BY count() LIMIT 20", source.sql);
        [&source.sql, &top, &source.sql, &top]
            .iter()
            .for_each(|sql| drop(proxy.query(*sql).expect("shadow")));
        report(&proxy, 6)
    });
    assert_eq!(report["mismatched"], 0, "{report:#}");
}

fn while_inserting<T>(source: &Source, time: &str, work: impl FnOnce() -> T + Send) -> T
where
    T: Send,
{
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            (0..2000).take_while(|_| !is_done.load(Relaxed)).for_each(|_| source.insert(time, "live"))
        });
        let result = work();
        is_done.store(true, Relaxed);
        result
    })
}

#[test]
fn ingest_does_not_hide_a_mismatch_in_other_rows() {
    let source = Source::new("MergeTree ORDER BY event");
    let proxy = Proxy::with_rules(source.rule(&[SHADOW, UNWATCHED]));
    proxy.same(&source.sql).expect("shadow");
    expect(&proxy, [1, 0, 0, 0]);
    source.insert("'2026-02-10 12:00:00'", "late");
    let report = while_inserting(&source, "'2026-03-01 01:00:00'", || {
        proxy.query(&source.sql).expect("shadow");
        expect(&proxy, [1, 1, 0, 0])
    });
    let rows = report["shapes"][0]["last_mismatch"]["source"]["rows"].as_array().unwrap();
    assert!(rows.contains(&json!(["2026-02-10", "late", "1"])), "{rows:?}");
}

#[test]
fn a_verified_mismatch_switches_the_shape_off_on_every_proxy() {
    let (source, postgres) = (Source::new("Log"), Postgres::start());
    let setup = Setup::new().config(format!("jobs.store = '{}'", postgres.url()));
    let verifier = setup.clone().rules(source.rule(&[UNWATCHED, "verify_sample = 1"])).start();
    let other = setup.rules(source.rule(&[UNWATCHED])).start();
    verifier.same(&source.sql).expect("fill");
    other.same(&source.sql).expect("hit");
    expect(&other, [1, 0, 0, 0]);

    source.insert("'2026-02-10 12:00:00'", r"late\0\xff");
    verifier.query(Call::sql(&source.sql).param("session_id", unique("session"))).expect("hit");
    let shape = expect(&other, [1, 1, 0, 0])["shapes"][0].clone();
    assert_eq!(shape["switched_off"], true);
    assert_eq!(shape["last_mismatch"]["source"]["rows"], json!([["2026-02-10", "late\\0\u{fffd}", "1"]]));
    verifier.same(&source.sql).expect("pass").because("mismatch");
    wait_for("the other proxy", || other.query(&source.sql).outcome() == "pass");

    let id = &shape["shape"].as_str().unwrap()[..12];
    let printed = other.cli(&["shadow", "report", "--rule", "copy"]).exits(1).stdout;
    assert!(printed.contains(&format!("preagg invalidate --shape {id}")), "{printed}");
    other.cli(&["invalidate", "--shape", id]).ok();
    wait_for("the shape's return", || other.same(&source.sql).outcome() == "hit");
    other.cli(&["shadow", "report"]).exits(1);
    assert_eq!(other.cli(&["shadow", "clear", "--shape", id, "--json"]).ok().json()["cleared"], 2);
    other.cli(&["shadow", "report"]).ok();
    other.cli(&["shadow", "report", "--rule", "cop"]).exits(2);
}

#[test]
fn the_status_page_shows_a_mismatch_as_text() {
    const MARKUP: &str = "<img src=x id=injected>";
    let source = Source::new("Log");
    let proxy = Setup::new().rules(source.rule(&[SHADOW, UNWATCHED])).without("admin", "token").start();
    let sql = format!("{} -- {MARKUP}", source.sql);
    proxy.same(&sql).expect("shadow");
    expect(&proxy, [1, 0, 0, 0]);
    source.insert("'2026-02-10 12:00:00'", MARKUP);
    proxy.same(&sql).expect("shadow");
    expect(&proxy, [1, 1, 0, 0]);

    let mut page = Browser::open(&format!("http://127.0.0.1:{}/", proxy.admin_port));
    page.sees("#shadow", "1 matched, 1 mismatched");
    page.sees("#shadow pre", MARKUP);
    page.sees("#shadow table", MARKUP);
    assert_eq!(page.eval("document.querySelector('#injected') === null"), true);
    assert_eq!(page.errors, [""; 0]);
}

#[test]
fn a_replay_runs_only_the_selects_of_a_file() {
    let source = Source::new("Log");
    let Source { table, sql, .. } = &source;
    let script = format!(
        "\u{feff}-- first; really\r\n{sql} HAVING event != ';';\r\nDROP TABLE {table};\r\n\
         WITH 1 AS one INSERT INTO {table} SELECT now(), 'written';\r\n{sql} SETTINGS readonly = 0;\r\n\
         CREATE USER someone IDENTIFIED BY 'secret';\r\n{sql} SETTINGS max_threads = 1 FORMAT Pretty"
    );
    let utf16: Vec<_> = script.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let rules = source.rule(&[UNWATCHED, "min_hits = 5", "on_miss = 'background'"]);
    let proxy = Setup::new().rules(rules).file("a.sql", script).file("b.sql", utf16).write();
    for file in ["a.sql", "b.sql"] {
        let output = proxy.cli(&["shadow", "replay", "--file", file, "--json"]).ok();
        let replayed = output.json();
        assert!(matches!(counts(&replayed), [2, 0, 0, 4] | [2, 0, 1, 3]), "{replayed:#}");
        assert_eq!(replayed["not_matched"][0]["line"], 3);
        assert!(!output.stdout.contains("secret"));
    }
    assert_eq!(clickhouse().run(format!("SELECT countIf(event = 'written') FROM {table}")), "0");

    source.insert("'2026-02-10 12:00:00'", "late");
    for _ in 0..2 {
        proxy.cli(&["shadow", "replay", "--file", "a.sql"]).exits(1);
    }
    assert_eq!(proxy.cli(&["shadow", "report", "--json"]).exits(1).json()["matched"], 4);
    proxy.cli(&["shadow", "replay", "--file", "none.sql"]).exits(2);
    proxy.cli(&["shadow", "replay"]).exits(2);
    let refused = Setup::new().account("nobody").file("a.sql", daily()).write();
    refused.cli(&["shadow", "replay", "--file", "a.sql"]).exits(1);
}

#[test]
fn a_replay_of_the_log_takes_each_querys_database_and_settings_and_none_of_ours() {
    let source = Source::new("MergeTree ORDER BY event");
    let (database, _) = source.table.split_once('.').unwrap();
    let proxy = Proxy::with_rules(source.rule(&[]));
    proxy.query(&source.sql).expect("fill");
    let sql =
        "SELECT count(DISTINCT event) FROM copy WHERE timestamp >= {from:Date} AND event != {event:String}";
    let call = || {
        Call::sql(sql).param("database", database).param("param_from", "2026-02-01").param("param_event", "x")
    };
    clickhouse().query(call().user("reader")).ok();
    clickhouse().query(call().user("reader")).ok();
    clickhouse().query(call().param("count_distinct_implementation", "uniq")).ok();
    // ClickHouse logs the end of a query after it has answered.
    let ended = format!("type = 'QueryFinish' AND query_kind = 'Select' AND current_database = '{database}'");
    wait_for("the log", || clickhouse().logged("count()", &ended) >= 3);
    for _ in 0..2 {
        clickhouse().run("SYSTEM FLUSH LOGS");
        let replayed = proxy.cli(&["shadow", "replay", "--query-log", "--json"]).ok().json();
        assert_eq!((counts(&replayed), &replayed["total_shapes"]), ([2, 0, 0, 0], &json!(2)), "{replayed:#}");
    }
    let refused = Setup::new().account("proxy").write().cli(&["shadow", "replay", "--query-log"]).exits(1);
    assert!(refused.stderr.contains("GRANT SELECT ON system.query_log"), "{}", refused.stderr);
}
