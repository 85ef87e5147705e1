use super::{assert_refused, equals, example};
use crate::harness::*;

const MORE: &str = "
[[function]]
name = 'shifted'
args = ['a', 'n']
body = 'arrayMap(x -> x + n, a)'
[[function]]
name = 'twice'
args = ['x']
body = 'x + x'
[[function]]
name = 'same'
args = ['x']
body = 'x'
[[function]]
name = 'health'
body = 'round(1 - failure_rate(), 3)'
";

#[test]
fn calls_give_what_their_bodies_would() {
    let proxy = Proxy::with_rules(example("function") + MORE);
    for (sql, by_hand) in [
        (
            "SELECT APDEX(r.latency, 50 + 25.0) FROM requests r",
            "SELECT (countIf(latency <= 75) + countIf(latency > 75 AND latency <= 300) / 2) / count()
                 AS `APDEX(latency, plus(50, 25.))` FROM requests",
        ),
        ("SELECT twice(twice(1 + 2)) * 2 AS n", "SELECT toUInt64(24) AS n"),
        ("SELECT 10 AS x, shifted([1, 2], x) AS a", "SELECT 10 AS x, arrayMap(y -> y + x, [1, 2]) AS a"),
        ("SELECT twice((SELECT twice(1))) AS n", "SELECT (SELECT 1 + 1) + (SELECT 1 + 1) AS n"),
        ("SELECT count() FROM requests GROUP BY same(1)", "SELECT count() FROM requests"),
        (
            "SELECT 1 AS status, health() AS h FROM requests",
            "SELECT 1 AS status, round(1 - countIf(requests.status >= 500) / count(), 3) AS h FROM requests",
        ),
        (
            "SELECT 1 AS status, health() AS h FROM (SELECT * FROM requests)",
            "SELECT 1 AS status, round(1 - countIf(requests.status >= 500) / count(), 3) AS h FROM requests",
        ),
        (
            "SELECT time, count() FROM requests WHERE time < today() GROUP BY time",
            "SELECT toStartOfHour(ts) AS time, count() FROM requests WHERE ts < today() GROUP BY time",
        ),
        (
            "SELECT toDate(time) AS time, max(r.time) AS ts FROM (SELECT * FROM requests) r GROUP BY time",
            "SELECT toDate(r.ts) AS time, max(toStartOfHour(r.ts)) AS ts FROM requests r GROUP BY time",
        ),
        (
            "SELECT name, max(time) FROM teams JOIN requests ON id = status % 4 GROUP BY name",
            "SELECT name, max(toStartOfHour(ts)) AS `max(time)` FROM teams JOIN requests ON id = status % 4 GROUP BY name",
        ),
    ] {
        equals(&proxy, sql, by_hand).expect("rewrite");
        equals(&proxy, Call::sql(sql).user("reader"), by_hand).expect("rewrite");
        equals(&proxy, Call::sql(sql).param("final", 1), by_hand).expect("rewrite");
    }
    let daily = Call::sql("SELECT uniqExact(time) AS n FROM requests").param("param_granularity", 86400);
    equals(&proxy, daily, "SELECT uniqExact(toDate(ts, 'UTC')) AS n FROM requests");
}

#[test]
fn the_querys_own_names_win() {
    let proxy = Proxy::with_rules(example("function") + MORE);
    for sql in [
        "SELECT toDate(ts) AS time, count() FROM requests WHERE time < today() GROUP BY time",
        "SELECT arrayMap(time -> time + 1, [1]), count() FROM requests",
        "WITH requests AS (SELECT 1 AS time) SELECT time FROM requests",
        "WITH x -> x * 3 AS twice SELECT twice(2)",
        "SELECT failure_rate() FROM teams",
    ] {
        proxy.same(sql).expect("pass");
    }
}

#[test]
fn wrong_calls_are_refused() {
    let proxy = Proxy::with_rules(example("function") + MORE);
    assert_refused(proxy.query("SELECT apdex(latency) FROM requests").because("bad-call"), "apdex(x, t)");
    assert_refused(proxy.query("SELECT twice(1) OVER ()"), "OVER");
    assert_refused(proxy.query(format!("SELECT {}1{}", "twice(".repeat(30), ")".repeat(30))), "too large");
    assert_refused(
        proxy.query(format!("SELECT {}1{}", "twice((SELECT ".repeat(20), "))".repeat(20))),
        "too large",
    );
}

#[test]
fn expanded_queries_are_stored_and_fall_back_to_themselves() {
    let proxy = Proxy::with_rules(example("function") + &rule("requests", "ts", ""));
    let rest = "FROM requests WHERE ts >= today() - 9 AND ts < today() - 2 GROUP BY time";
    let sql = format!("SELECT time, failure_rate() {rest}");
    let by_hand = format!(
        "SELECT toStartOfHour(ts) AS time, countIf(status >= 500) / count() AS `failure_rate()` {rest}"
    );
    equals(&proxy, &sql, &by_hand).expect("fill");
    equals(&proxy, &sql, &by_hand).expect("hit");
    clickhouse().run(format!("TRUNCATE TABLE {}", proxy.stored_tables()[0]));
    equals(&proxy, &sql, &by_hand).expect("fallback");
}
