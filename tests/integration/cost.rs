//! The proxy never makes a workload cost clearly more than it would without it.

use std::time::Duration;

use crate::harness::*;
use crate::jobs::relay::{Habit, Relay};
use crate::workload::{DAYS, PANELS, Workload, last};

#[test]
fn a_shape_is_stored_at_its_second_query_and_a_one_off_costs_nothing() {
    let load = Workload::sorted_by("(uid, ts)", "");
    for n in 2..8 {
        load.ask(PANELS[n % 3], &format!("ms % {n} > intDiv(uid, 1000) AND {DAYS}")).because("min-hits");
    }
    assert_eq!((load.probes(), load.proxy.stored_tables().len()), (0, 0));
    load.ask(PANELS[0], DAYS).because("min-hits");
    load.ask(PANELS[0], DAYS).expect("fill");
    load.ask(PANELS[0], DAYS).expect("hit");
    assert_eq!(load.proxy.fills(), 1, "a job for each week would read each month four times");
}

#[test]
fn explicit_keys_win_over_the_judgement() {
    for rule in ["min_hits = 1", "on_miss = 'wait'", "min_gain = 0"] {
        Workload::sorted_by("(kind, ts)", rule).ask(PANELS[0], DAYS).expect("fill");
    }
}

#[test]
fn a_query_that_clickhouse_prunes_better_is_not_stored() {
    let load = Workload::sorted_by("(uid, ts)", "min_hits = 1");
    let by_key = "SELECT * FROM (SELECT uid, sum(ms) FROM SOURCE WHERE FILTER GROUP BY uid) WHERE uid = 7";
    let projection = "SELECT toStartOfHour(ts), kind, sum(ms) GROUP BY toStartOfHour(ts), kind";
    clickhouse().run(format!("ALTER TABLE {} ADD PROJECTION p ({projection})", load.table));
    clickhouse()
        .run(format!("ALTER TABLE {} MATERIALIZE PROJECTION p SETTINGS mutations_sync = 1", load.table));
    let projected =
        "SELECT toStartOfHour(ts) AS hour, kind, sum(ms) FROM SOURCE WHERE FILTER GROUP BY hour, kind";
    for _ in 0..5 {
        load.ask(by_key, DAYS).because("costlier");
        load.ask(projected, &DAYS.replace("ts", "hour")).because("costlier");
    }
    assert_eq!(load.proxy.stored_tables().len(), 0);
    let explain = |panel| load.proxy.cli(&["explain", &load.sql(panel, DAYS)]).stdout;
    assert!(explain(by_key).contains("costlier"), "{}", explain(by_key));
    assert!(explain(PANELS[1]).contains("the query reads about"), "{}", explain(PANELS[1]));
}

#[test]
fn a_shape_whose_reads_lose_is_passed_and_tried_again() {
    let load = Workload::sorted_by("(kind, ts)", "min_hits = 1");
    let by_key = "SELECT * FROM (SELECT kind, uid, sum(ms) FROM SOURCE WHERE FILTER GROUP BY kind, uid) WHERE kind = 'buy'";
    let rule = plain_rule(&load.table, "ts", "min_hits = 1\nmin_gain = 0.01");
    let proxy = Proxy::with_rules(rule);
    // Nearly each row is a group of its own, and the stored rows are not sorted by the key.
    let outcomes: Vec<_> =
        (0..60).map(|_| proxy.same(load.sql(by_key, DAYS)).ok().reason().to_owned()).collect();
    let stored = outcomes.iter().filter(|reason| reason.is_empty()).count();
    assert!((1..20).contains(&stored), "{outcomes:?}");
    assert!(outcomes.iter().all(|reason| reason.is_empty() || reason == "costlier"), "{outcomes:?}");
}

#[test]
fn check_warns_of_keys_that_cannot_prune_by_time() {
    let database = clickhouse().scratch();
    for (name, order, warns) in
        [("by_id", "id", true), ("by_id_first", "(id, ts)", true), ("by_time", "ts", false)]
    {
        clickhouse().run(format!(
            "CREATE TABLE {database}.{name} ORDER BY {order} AS \
             SELECT cityHash64(number) AS id, toDateTime('2026-03-01') + number * 10 AS ts FROM numbers(200000)"
        ));
        let proxy = Setup::new().rules(plain_rule(&format!("{database}.{name}"), "ts", "")).write();
        let report = proxy.cli(&["check"]).ok().stdout;
        assert_eq!(report.contains("time cannot prune"), warns, "{report}");
    }
}

#[test]
fn check_compares_max_tables_with_the_servers_limit() {
    let server = ClickHouse::start_with(free_port(), "<max_table_num_to_throw>100</max_table_num_to_throw>");
    let report = |config: &str| Setup::on(&server).rules("").config(config).write().cli(&["check"]).stdout;
    assert!(report("").contains("max_tables = 50"), "{}", report(""));
    assert!(!report("storage.max_tables = 50").contains("max_tables"));
}

#[test]
fn a_query_that_is_quicker_than_the_checks_after_a_pause_is_passed_without_them() {
    let load = Workload::sorted_by("(kind, ts)", "");
    let relay = Relay::start(&[clickhouse().port], Habit::SlowPolls(Duration::from_secs(1)));
    let proxy = Setup::new().rules(plain_rule(&load.table, "ts", "")).config(relay.as_clickhouse()).start();
    let refresh = || {
        std::thread::sleep(Duration::from_millis(1100));
        proxy.same(load.sql(PANELS[0], DAYS)).ok()
    };
    let mut hits = 0;
    wait_for("a pass", || {
        let reply = refresh();
        hits += usize::from(reply.outcome() == "hit");
        reply.reason() == "quick"
    });
    assert!(hits >= 8, "{hits}");
    wait_for("a pass with no poll", || {
        let polls = relay.count("first_inserts");
        refresh().reason() == "quick" && relay.count("first_inserts") == polls
    });
}

#[test]
fn explain_says_hit_where_only_the_narrower_windows_are_missing() {
    let load = Workload::sorted_by("(uid, ts)", "min_hits = 1");
    load.ask(PANELS[1], DAYS).expect("fill");
    let sql = load.sql(PANELS[1], &last(30 * 24, 0));
    let explained = load.proxy.post("/v1/explain", serde_json::json!({ "query": sql })).ok().json();
    assert_eq!(explained["outcome"], "hit", "{explained}");
    load.proxy.same(sql).expect("hit");
}
