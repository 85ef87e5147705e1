use super::{example, read};
use crate::harness::*;

const BY_TIME: &str =
    "[[split]]\nname = 'latest'\ntable = 'shop.events'\nby = 'time'\ntime_column = 'timestamp'\n";

#[test]
fn listings_are_split_by_time() {
    let proxy = Proxy::with_rules(BY_TIME);
    for sql in [
        "SELECT * FROM events ORDER BY timestamp DESC LIMIT 20",
        "SELECT timestamp AS t, properties FROM events WHERE event = 'signup' ORDER BY t LIMIT 5 OFFSET 30",
        "SELECT e.timestamp, 1 AS timestamp FROM events e WHERE e.timestamp < '2026-03-01' ORDER BY 1 DESC, uuid LIMIT 3, 9",
        "SELECT timestamp FROM events PREWHERE team_id = 2 ORDER BY timestamp DESC LIMIT 7 WITH TIES",
        "SELECT name, timestamp FROM (SELECT * FROM events ORDER BY timestamp DESC LIMIT 9) e
             JOIN teams ON id = team_id ORDER BY timestamp",
    ] {
        let call = Call::sql(sql).param("wait_end_of_query", 1);
        let got = proxy.same_order(call.clone().user("reader").param("session_id", unique("s"))).ok();
        assert_eq!(got.outcome(), "rewrite", "{sql}: {}", got.reason());
        assert!(read("read_rows", &got) <= read("read_rows", &clickhouse().query(call)), "{sql}");
    }
    proxy
        .same_order(Call::sql("SELECT timestamp FROM events ORDER BY timestamp DESC LIMIT 20").user("tenant"))
        .ok();
}

#[test]
fn listings_whose_rows_depend_on_others_are_left_alone() {
    let proxy = Proxy::with_rules(example("split"));
    for sql in [
        "SELECT DISTINCT country, toDate(timestamp) FROM events ORDER BY 2 DESC, 1 LIMIT 20",
        "SELECT timestamp, count() OVER () FROM events ORDER BY timestamp DESC LIMIT 2",
        "SELECT timestamp, country FROM events ORDER BY timestamp DESC LIMIT 1 BY country LIMIT 20",
        "SELECT timestamp, arrayJoin([1, 1]) FROM events ORDER BY timestamp DESC LIMIT 4",
        "SELECT timestamp FROM events WHERE rand() >= 0 ORDER BY timestamp DESC LIMIT 2",
        "SELECT timestamp, count() FROM events GROUP BY timestamp ORDER BY timestamp DESC LIMIT 2",
        "SELECT timestamp FROM events WHERE event = 'never' ORDER BY timestamp DESC LIMIT 2",
        "SELECT reverse(toString(timestamp)) AS timestamp FROM events ORDER BY timestamp DESC LIMIT 2",
    ] {
        assert_eq!(proxy.same_order(sql).ok().outcome(), "pass", "{sql}");
    }
    let latest = "SELECT timestamp FROM events ORDER BY timestamp DESC LIMIT 2";
    proxy.query(format!("{latest} FORMAT JSON")).expect("pass").because("row-count");
    proxy.query(Call::sql(latest).header("X-ClickHouse-Format", "JSONCompact")).because("row-count");
    Proxy::with_rules(format!("{BY_TIME}allow_lower_row_count = true"))
        .query(format!("{latest} FORMAT JSON"))
        .expect("rewrite");
}

#[test]
fn a_split_checks_itself_and_minds_ties_and_nulls() {
    let db = clickhouse().scratch();
    clickhouse().run(format!(
        "CREATE TABLE {db}.events ENGINE = MergeTree ORDER BY id AS SELECT number AS id,
             if(id % 9 = 0, NULL, toStartOfHour(now()) - intDiv(id, 5) * 3600) AS timestamp FROM numbers(500)"
    ));
    let proxy = Proxy::with_rules(BY_TIME.replace("shop", &db.to_string()));
    let listing =
        |order: &str| format!("SELECT id FROM {db}.events ORDER BY timestamp DESC {order}, id DESC LIMIT 12");
    proxy.same_order(listing("")).expect("rewrite");
    proxy.same_order(listing("NULLS FIRST")).expect("pass");

    let planned = proxy.cli(&["explain", "--json", &listing("")]).ok().json();
    clickhouse().run(format!("DELETE FROM {db}.events WHERE id < 100"));
    assert_eq!(clickhouse().query(planned["sql"].as_str().unwrap()).exception_code(), Some(395));
}

#[test]
fn listings_are_split_by_columns() {
    let proxy = Proxy::with_rules(example("split"));
    let sql =
        "SELECT *, 1 AS event FROM events WHERE country != 'US' ORDER BY revenue DESC, uuid LIMIT 2 OFFSET 1";
    let call = Call::sql(sql).param("query_plan_optimize_lazy_materialization", 0);
    proxy.same_order(call).ok().expect("rewrite");
}
