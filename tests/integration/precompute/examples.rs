//! The examples of `docs/precompute.md` and `rules/examples`, against the direct answer.

use crate::harness::*;

const PAGE: &str = include_str!("../../../docs/precompute.md");
const EXPOSURES: &str = include_str!("../../../rules/examples/experiment_exposures.toml");
const WEB: &str = include_str!("../../../rules/examples/web_analytics.toml");

fn blocks(language: &str) -> Vec<&'static str> {
    PAGE.split("```").skip(1).step_by(2).filter_map(|block| block.strip_prefix(language)).collect()
}

fn within(column: &str) -> String {
    format!("{column} >= '2026-02-01 05:30:00' AND {column} < '2026-02-15 11:00:00'")
}

#[test]
fn the_page_shows_the_rule_files() {
    let shown = blocks("toml");
    assert!(shown.len() == 2 && EXPOSURES.ends_with(shown[0]) && WEB.ends_with(shown[1]));
    Setup::new().account("proxy").rules(format!("{EXPOSURES}{WEB}")).write().cli(&["check"]).ok();
}

#[test]
fn experiment_exposures() {
    let (proxy, reads) = (Proxy::with_rules(EXPOSURES), blocks("sql"));
    let variant = "JSONExtractString(properties, '$feature_flag_response')";
    let people = format!(
        "FROM shop.events WHERE event = '$feature_flag_called' AND {} \
         AND JSONExtractString(properties, '$feature_flag') = 'my-experiment-flag' GROUP BY person_id",
        within("timestamp")
    );
    let first = clickhouse().query(format!(
        "SELECT first_variant, count() AS people FROM (SELECT argMin({variant}, timestamp) AS first_variant {people}) GROUP BY 1"
    ));
    let only = clickhouse().query(format!(
        "SELECT only_variant, count() AS people \
         FROM (SELECT min({variant}) AS only_variant {people} HAVING only_variant = max({variant})) GROUP BY 1"
    ));
    assert_same(&first.ok(), &proxy.query(reads[0]).expect("fill"));
    assert_same(&only.ok(), &proxy.query(reads[1]).expect("hit"));
}

#[test]
fn web_analytics() {
    let sessions = format!(
        "SELECT min(timestamp) AS started, max(timestamp) AS ended, argMin(person_id, timestamp) AS person, count() AS views \
         FROM shop.events WHERE team_id = 1 AND event = '$pageview' GROUP BY `$session_id` HAVING {}",
        within("started")
    );
    assert_ne!(
        clickhouse().run(format!("SELECT countIf(toDate(ended) > toDate(started)) FROM ({sessions})")),
        "0"
    );
    let direct = clickhouse().query(format!(
        "SELECT toDate(started) AS day, count() AS total, uniqExact(person) AS visitors, \
         avg(dateDiff('second', started, ended)) AS average_duration, avg(views = 1) AS bounce_rate FROM ({sessions}) GROUP BY day"
    ));
    let (proxy, direct) = (Proxy::with_rules(WEB), direct.ok());
    for outcome in ["fill", "hit"] {
        assert_same(&direct, &proxy.query(blocks("sql")[2]).expect(outcome));
    }
}

#[test]
fn ensure() {
    let request = serde_json::from_str(blocks("json")[0]).unwrap();
    assert_eq!(Proxy::start().post("/v1/ensure", request).ok().json()["ready"], true);
}
