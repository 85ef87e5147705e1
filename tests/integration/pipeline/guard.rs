use super::{assert_refused, example};
use crate::harness::*;

const WEEK: &str = "timestamp >= '2026-02-01' AND timestamp < '2026-02-08'";

#[test]
fn scoped_queries_run() {
    let proxy = Proxy::with_rules(example("guard") + &example("function"));
    for sql in [
        "SELECT count() FROM events WHERE team_id = 1 AND @",
        "SELECT count() FROM shop.events AS e PREWHERE 1 = e.team_id WHERE (@)",
        "SELECT count() FROM events WHERE (team_id = 1 OR team_id IN (2, 3)) AND @ AND _part != ''",
        "SELECT team_id AS t, count() FROM events WHERE and(equals(t, 1), @) GROUP BY t",
        "SELECT count() FROM events WHERE team_id IN (SELECT id FROM teams WHERE name = 'Acme') AND @",
        "SELECT count() FROM events WHERE team_id = 1 AND timestamp > now() - INTERVAL 60 DAY",
        "SELECT count() FROM events WHERE team_id = 1 AND timestamp >= toStartOfWeek(now())",
        "SELECT count() FROM events WHERE team_id = 1 AND toDate(timestamp) BETWEEN '2026-01-01' AND '2026-03-01'",
        "WITH now() - 3600 AS since SELECT * FROM (SELECT count() FROM events WHERE team_id = 1 AND timestamp > since)",
        "SELECT count() FROM teams t JOIN events e ON t.id = e.team_id WHERE team_id = 1 AND @",
        "SELECT count() FROM teams t LEFT JOIN events e ON t.id = e.team_id AND e.team_id = 1 AND @",
        "SELECT count() FROM events ARRAY JOIN [1, 2] AS n WHERE team_id = 1 AND @",
        "WITH events AS (SELECT 1) SELECT * FROM events",
        "SELECT 'events' FROM teams",
    ] {
        proxy.same(sql.replace('@', WEEK)).ok().expect("pass");
    }
    proxy.same(Call::sql("SELECT count() FROM events").user("tokyo")).ok();
}

#[test]
fn nothing_stands_in_for_a_filter() {
    let proxy = Proxy::with_rules(example("guard"));
    for (sql, word) in [
        ("SELECT count() FROM events WHERE @", "`team_id = …`"),
        ("SELECT count() FROM events WHERE @ AND (team_id = 1 OR event = 'signup')", "team_id"),
        (
            "SELECT count() FROM events WHERE @ AND team_id > 0 AND team_id = team_id AND NOT team_id = 1",
            "team_id",
        ),
        ("SELECT 1 AS team_id, count() FROM events WHERE @ AND team_id = 1", "alias hides"),
        ("SELECT count() FROM events ARRAY JOIN [1] AS team_id WHERE @ AND team_id = 1", "team_id"),
        ("SELECT count() FROM events WHERE @ AND arrayExists(team_id -> team_id = 1, [1])", "team_id"),
        ("SELECT count() FROM (SELECT * FROM events LIMIT 9) WHERE @ AND team_id = 1", "team_id"),
        ("SELECT 1 FROM events WHERE @ AND team_id = 1 UNION ALL SELECT 1 FROM events WHERE @", "team_id"),
        ("SELECT 1 FROM events a JOIN events b USING (uuid) WHERE @ AND team_id = 1", "b.team_id"),
        ("SELECT 1 FROM teams t FULL JOIN events e ON id = team_id AND team_id = 1 AND @", "team_id"),
        ("SELECT 1 FROM events e LEFT JOIN teams t ON id = team_id AND team_id = 1 AND @", "team_id"),
        ("SELECT 1 FROM teams WHERE id IN events", "IN reads the whole table"),
        ("SELECT 1 FROM events WHERE 1 IN (WITH events AS (SELECT 1) SELECT * FROM events)", "team_id"),
        ("SELECT count() FROM events WHERE team_id = 1 AND timestamp < '2026-02-01'", "`timestamp >= …`"),
        ("SELECT count() FROM events WHERE team_id = 1 AND toHour(timestamp) >= 3", "`timestamp >= …`"),
        ("SELECT count() FROM events WHERE team_id = 1 AND timestamp >= now() - INTERVAL 61 DAY", "to 60d"),
        (
            "SELECT 1 FROM events WHERE team_id = 1 AND timestamp >= toStartOfYear(now() - INTERVAL 1 YEAR)",
            "to 60d",
        ),
        (
            "SELECT 1 FROM events WHERE team_id = 1 AND timestamp >= '2026-01-01' AND timestamp < '2026-03-02 00:00:01'",
            "60d 1s",
        ),
    ] {
        assert_refused(proxy.query(sql.replace('@', WEEK)).because("guard"), word);
    }
    let bounds = "AND timestamp > '2020-01-01' ".repeat(17);
    assert_refused(
        proxy.query(format!("SELECT 1 FROM events WHERE team_id = 1 {bounds}")),
        "too many bounds",
    );
    let closing =
        Call::sql("SELECT 1 FROM events").param("session_id", unique("s")).param("close_session", 1);
    assert_refused(proxy.query(closing), "scoped");
    assert_refused(
        proxy.query(Call::sql("SELECT 1 FROM {t:Identifier}").param("param_t", "events")),
        "scoped",
    );
    assert_refused(proxy.query(Call::sql("SELECT 1 FROM events").param("max_rows_to_read", 5)), "team_id");
}

#[test]
fn the_rule_says_what_happens_to_sql_that_cannot_be_checked() {
    let strict = Proxy::with_rules(example("guard"));
    let lenient = Proxy::with_rules(example("guard").replace("\"reject\"", "\"pass\""));
    for call in [
        Call::sql("SELECT count( FROM events"),
        Call::sql("SELECT count() FROM merge('shop', '^events$')"),
        Call::sql(format!("SELECT count() FROM events -- {}", "x".repeat(200_000))),
        Call::sql(b"SELECT count() FROM events WHERE event = '\xff'"),
        Call::sql("SELECT count() FROM events").user("nobody"),
    ] {
        assert_refused(strict.query(call.clone()), "cannot be checked");
        lenient.same(call).expect("pass");
    }
    strict.same(Call::sql("SELECT count( FROM events").user("tokyo")).expect("pass");
    strict.same("SELECT count( FROM other_events").expect("pass");
}

#[test]
fn aliases_that_shadow_can_be_refused() {
    let proxy =
        Proxy::with_rules("[[guard]]\nname = 'plain'\ntable = 'shop.events'\nforbid_shadowing = true");
    assert_refused(proxy.query("SELECT toDate(timestamp) AS timestamp FROM events"), "`timestamp` hides");
    proxy.same("SELECT e.country AS country, count() AS n FROM events e GROUP BY country").ok();
}
