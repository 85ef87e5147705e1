//! `POST /v1/ensure`, and the Rust function.

use preagg::{EnsureRequest, Preagg};
use serde_json::{Value, json};

use super::{WINDOW, per_person, raw_per_person};
use crate::harness::*;

const FROM: &str = "2026-02-01";
const TO: &str = "2026-02-04";

fn request(changes: Value) -> Value {
    let query = per_person("shop.events");
    let mut body = json!({ "query": query, "from": FROM, "to": TO, "placeholders": { "event": "signup" } });
    body.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    body
}

fn ask(proxy: &Proxy, changes: Value) -> Value {
    proxy.post("/v1/ensure", request(changes)).ok().json()
}

/// What follows FROM in a read of these jobs.
#[track_caller]
fn rows(answer: &Value) -> String {
    assert_eq!(answer["ready"], true, "{answer}");
    format!(
        "{} WHERE job_id IN {}",
        answer["table"].as_str().unwrap(),
        answer["job_ids"].to_string().replace('"', "'")
    )
}

#[track_caller]
fn assert_holds(answer: &Value, from: &str, to: &str) {
    let stored = format!("SELECT p, sum(seen) AS n FROM {} GROUP BY p", rows(answer));
    assert_same(
        &clickhouse().query(raw_per_person("shop.events", from, to)).ok(),
        &clickhouse().query(stored),
    );
}

fn jobs(answer: &Value) -> usize {
    answer["job_ids"].as_array().unwrap().len()
}

#[test]
fn jobs_cover_the_widened_range_once_and_are_reused() {
    let proxy = Setup::new().account("proxy").start();
    assert_holds(&ask(&proxy, json!({})), FROM, TO);
    let later = ask(&proxy, json!({ "from": "2026-02-03 17:00:00", "to": "2026-02-05T01:00:00Z" }));
    assert_holds(&later, "2026-02-03", "2026-02-06");
    assert_eq!(
        (jobs(&later), &later["from"], &later["to"]),
        (3, &json!(1_770_076_800), &json!(1_770_336_000))
    );

    let respaced = per_person("shop.events").replace(" FROM", " -- why\n  FROM") + ";";
    assert_holds(
        &ask(&proxy, json!({ "query": respaced, "from": 1_769_990_400, "ttl": 600 })),
        "2026-02-02",
        TO,
    );
    assert_eq!(proxy.fills(), 5);

    proxy.cli(&["invalidate", "--rule", "ensure", "--from", "2026-02-02", "--to", "2026-02-03"]).ok();
    wait_for("the invalidation", || jobs(&ask(&proxy, json!({}))) == 3 && proxy.fills() == 6);
}

#[test]
fn a_range_of_more_jobs_than_one_batch_is_whole() {
    let proxy = Proxy::start();
    let answer = ask(&proxy, json!({ "window": "30m" }));
    assert_eq!(jobs(&answer), 144);
    assert_holds(&answer, FROM, TO);
}

#[test]
fn placeholders_are_values_and_expressions_are_sql() {
    let proxy = Proxy::start();
    let count = |filter: &str, changes: Value| {
        let mut body = changes;
        body["query"] = format!("SELECT count() AS n FROM shop.events WHERE {filter} AND {WINDOW}").into();
        clickhouse().run(format!("SELECT sum(n) FROM {}", rows(&ask(&proxy, body))))
    };
    let raw = |filter: &str| {
        let range = format!("timestamp >= '{FROM}' AND timestamp < '{TO}'");
        clickhouse().run(format!("SELECT count() FROM shop.events WHERE ({filter}) AND {range}"))
    };
    for text in ["x' OR 1 OR '\\", "{time_window_min}", "_preagg_", "\n--\0"] {
        assert_eq!(count("event = {x}", json!({ "placeholders": { "x": text } })), "0");
    }
    let values =
        json!({ "c": ["US", "Côte d'Ivoire"], "n": -1, "f": 0.5, "yes": true, "none": null, "t": "1" });
    assert_eq!(
        count(
            "country IN {c} AND duration_ms-{n} > {f} AND {yes} AND isNull({none}) AND team_id = {t:UInt32}",
            json!({ "placeholders": values })
        ),
        raw("country IN ('US', 'Côte d''Ivoire') AND duration_ms >= 0 AND team_id = 1")
    );
    for other in ["DE", "JP"] {
        let expressions = json!({ "filter": format!("event = {{event}} OR country = '{other}'") });
        let filter = format!("event = 'signup' OR country = '{other}'");
        assert_eq!(count("{filter}", json!({ "expressions": expressions })), raw(&filter));
    }
}

#[test]
fn any_single_select_is_stored_under_its_own_names() {
    let proxy = Proxy::start();
    let stored = |query: String, read: &str| {
        let answer = ask(&proxy, json!({ "query": query, "timezone": "Asia/Tokyo" }));
        clickhouse().run(format!("SELECT {read} FROM {}", rows(&answer)))
    };
    let total = clickhouse()
        .run("SELECT count() FROM shop.events WHERE timestamp >= '2026-01-31 15:00:00' AND timestamp < '2026-02-03 15:00:00'");
    assert_eq!(
        stored(
            format!(
                "SELECT count(), [] AS b, NULL AS z, toDate({{time_window_min}}) FROM shop.events WHERE {WINDOW}"
            ),
            "sum(`count()`), any(toTypeName(b)), min(`toDate({time_window_min})`), min(time_window_start)"
        ),
        format!("{total}\tArray(String)\t2026-02-01\t2026-01-31 15:00:00")
    );
    assert_eq!(
        stored(
            format!(
                "WITH hours AS (SELECT toStartOfHour(timestamp, 'Asia/Tokyo') AS time_window_start, country FROM shop.events \
                 WHERE {WINDOW}) SELECT time_window_start, count() AS n FROM hours WHERE country = 'US' GROUP BY 1 UNION ALL \
                 SELECT time_window_start, count() FROM hours WHERE country != 'US' GROUP BY 1 SETTINGS max_threads = 1"
            ),
            "sum(n), uniqExact(time_window_start), min(time_window_start)"
        ),
        format!("{total}\t72\t2026-02-01 00:00:00")
    );
}

#[test]
fn tenants_and_zones_are_kept_apart() {
    let proxy = Proxy::start();
    let query = format!("SELECT count() AS n FROM shop.events WHERE team_id = {{tenant}} AND {WINDOW}");
    for team in [1, 2] {
        let stored = rows(&ask(&proxy, json!({ "query": query, "tenant": team })));
        let raw = format!(
            "FROM shop.events WHERE team_id = {team} AND timestamp >= '{FROM}' AND timestamp < '{TO}'"
        );
        assert_eq!(
            clickhouse().run(format!("SELECT sum(n), groupUniqArray(tenant) FROM {stored}")),
            clickhouse().run(format!("SELECT count(), ['{team}'] {raw}"))
        );
    }
    let answers = [
        json!({}),
        json!({ "tenant": "a" }),
        json!({ "tenant": "" }),
        json!({ "timezone": "Europe/London" }),
    ];
    let ids: std::collections::HashSet<_> = answers.map(|it| ask(&proxy, it)["job_ids"].to_string()).into();
    assert_eq!(ids.len(), 4);
}

#[test]
fn a_table_of_the_callers_own_is_filled_by_name() {
    let (proxy, db) = (Proxy::start(), clickhouse().scratch());
    clickhouse().run(format!(
        "CREATE TABLE {db}.mine (seen UInt32, note String DEFAULT 'kept', team_id Int64, expires_at DateTime64(6), \
         job_id UUID, p UUID) ENGINE = ReplacingMergeTree ORDER BY (team_id, job_id, p)"
    ));
    let mine = |tenant: u32| ask(&proxy, json!({ "table": format!("{db}.mine"), "tenant": tenant }));
    assert_holds(&mine(7), FROM, TO);
    assert_holds(&mine(8), FROM, TO);
    let read =
        format!("SELECT DISTINCT team_id, note, expires_at > now() + INTERVAL 7 DAY FROM {}", rows(&mine(7)));
    assert_eq!(clickhouse().run(read), "7\tkept\t1");
    assert_eq!(proxy.stored_tables(), Vec::<String>::new());

    let kept = mine(8);
    clickhouse().run(format!(
        "ALTER TABLE {db}.mine DELETE WHERE team_id = 8 AND job_id = {} SETTINGS mutations_sync = 1",
        kept["job_ids"][0].to_string().replace('"', "'")
    ));
    let mended = mine(8);
    assert_holds(&mended, FROM, TO);
    assert_eq!(mended["job_ids"][1], kept["job_ids"][1]);
}

#[test]
fn rows_that_have_gone_are_filled_again() {
    let proxy = Proxy::start();
    let table = ask(&proxy, json!({}))["table"].as_str().unwrap().to_owned();
    for statement in ["TRUNCATE", "DROP"] {
        clickhouse().run(format!("{statement} TABLE {table} SYNC"));
        assert_holds(&ask(&proxy, json!({})), FROM, TO);
    }
    clickhouse().run(format!("TRUNCATE TABLE {table} SYNC"));
    assert_eq!(ask(&proxy, json!({ "wait": false }))["ready"], false);
}

#[test]
fn the_current_window_is_stored_and_refreshed_by_its_ttl() {
    let (proxy, db) = (Proxy::start(), clickhouse().scratch());
    clickhouse()
        .run(format!("CREATE TABLE {db}.live (timestamp DateTime) ENGINE = MergeTree ORDER BY timestamp"));
    let now: i64 = clickhouse().run("SELECT toUnixTimestamp(now())").parse().unwrap();
    let body = json!({
        "query": format!("SELECT count() AS n FROM {db}.live WHERE {WINDOW}"),
        "from": now - 3 * 86_400, "to": now + 1, "ttl": { "1d": 1, "default": "7d" },
    });
    let first = ask(&proxy, body.clone());
    clickhouse().run(format!("INSERT INTO {db}.live VALUES ({now})"));
    wait_for("the refresh", || {
        clickhouse().run(format!("SELECT sum(n) FROM {}", rows(&ask(&proxy, body.clone())))) == "1"
    });
    assert_eq!(ask(&proxy, body)["job_ids"][0], first["job_ids"][0]);
}

#[test]
fn without_waiting_the_fill_goes_on_in_the_background() {
    let proxy = Proxy::start();
    let first = ask(&proxy, json!({ "wait": false }));
    assert_eq!((&first["ready"], &first["reason"], jobs(&first)), (&json!(false), &json!("filling"), 0));
    wait_for("the fills", || proxy.fills() == 3);
    let ready = || Some(ask(&proxy, json!({ "wait": false }))).filter(|answer| answer["ready"] == true);
    assert_holds(&wait_for_some("the jobs", ready), FROM, TO);
}

#[test]
fn a_failure_is_not_ready_and_gives_its_cause() {
    let proxy = Proxy::start();
    let query = format!(
        "SELECT sum(throwIf(toDate(timestamp) = '2026-02-02', 'no luck')) AS n FROM shop.events WHERE {WINDOW}"
    );
    let has_failed = |answer: Value| {
        answer["ready"] == false
            && jobs(&answer) == 0
            && answer["error"].as_str().unwrap().contains("no luck")
    };
    assert!(has_failed(ask(&proxy, json!({ "query": query }))));
    wait_for("the cause", || has_failed(ask(&proxy, json!({ "query": query, "tenant": 1, "wait": false }))));

    let cut_off = Setup::new().config(format!("clickhouse.url = 'http://127.0.0.1:{}'", free_port())).start();
    let answer = ask(&cut_off, json!({}));
    assert_eq!((&answer["ready"], &answer["reason"]), (&json!(false), &json!("upstream-down")));
}

#[test]
fn a_bad_request_names_its_field() {
    let proxy = Proxy::start();
    let good = per_person("shop.events");
    let ours = ask(&proxy, json!({}))["table"].clone();
    for (changes, words) in [
        (json!({ "query": "SELECT 1" }), "`query`: must use {time_window_min}"),
        (json!({ "query": format!("{good}; SELECT 1") }), "`query`: must be a single SELECT"),
        (json!({ "query": format!("INSERT INTO shop.teams {good}") }), "`query`: must be a single SELECT"),
        (json!({ "query": format!("{good} FORMAT CSV") }), "FORMAT"),
        (json!({ "query": good.replace("person_id", "persn") }), "persn"),
        (json!({ "query": good.replace("seen", "job_id") }), "`job_id` is filled in"),
        (json!({ "placeholders": {} }), "`placeholders`: the query's {event}"),
        (json!({ "placeholders": { "event": { "sql": "1" } } }), "`placeholders`: `event`"),
        (json!({ "placeholders": { "event": "x".repeat(200_000) } }), "`placeholders`: would add"),
        (json!({ "placeholders": { "time_window_min": 0 } }), "`placeholders`: `time_window_min`"),
        (json!({ "expressions": { "f": "1) UNION ALL (SELECT 1" } }), "`expressions`: `f`"),
        (json!({ "expressions": { "f": "(SELECT {f})" } }), "`expressions`: `f`"),
        (json!({ "to": "2026-01-01" }), "`from`: must be before"),
        (json!({ "to": "soon" }), "`to`:"),
        (json!({ "from": "1999-01-01" }), "`from`: is over 4000 windows"),
        (json!({ "ttl": { "soon": 5 } }), "`ttl`:"),
        (json!({ "timezone": "Europe/Berln" }), "`timezone`:"),
        (json!({ "window": "7m" }), "`window`:"),
        (json!({ "tenant": [1] }), "`tenant`:"),
        (json!({ "table": "shop.nowhere" }), "`table`:"),
        (json!({ "table": "shop.teams" }), "needs a column `job_id`"),
        (json!({ "table": ours }), "belongs to preagg"),
        (json!({ "wait": "no" }), "wait"),
        (json!({ "tll": 5 }), "tll"),
    ] {
        let reply = proxy.post("/v1/ensure", request(changes));
        assert!(reply.status == 400 && reply.text().contains(words), "{words}: {}", reply.text());
    }
}

#[test]
fn the_route_is_in_the_openapi_description() {
    let api = Proxy::start().get("/openapi.json").ok().json();
    assert!(api["paths"]["/v1/ensure"]["post"]["requestBody"].to_string().contains("EnsureRequest"));
    assert_eq!(api["components"]["schemas"]["EnsureRequest"]["required"], json!(["query", "from", "to"]));
    assert!(api["components"]["schemas"]["Ensured"]["properties"]["job_ids"].is_object());
}

#[test]
fn the_rust_function_shares_jobs_with_a_proxy() {
    let proxy = Proxy::start();
    let mut request = EnsureRequest::new(per_person("shop.events"), FROM, TO);
    let ensured = block_on(async {
        let preagg = Preagg::open(proxy.path("config.toml")).await.unwrap();
        assert!(matches!(preagg.ensure(&request).await, Err(preagg::Error::Request(_))));
        request.placeholders.insert("event".into(), "signup".into());
        let ensured = preagg.ensure(&request).await.unwrap();
        preagg.close().await;
        ensured
    });
    assert_holds(&json!(ensured), FROM, TO);
    assert_eq!(ask(&proxy, json!({})), json!(ensured));
}
