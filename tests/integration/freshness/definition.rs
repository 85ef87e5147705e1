//! Changes to a table's definition.

use super::{FEBRUARY, KEEPER, Live, MONTHLY};
use crate::harness::*;

#[test]
fn any_change_of_the_definition_refills_unless_it_is_known_to_be_harmless() {
    let live = Live::new(MONTHLY);
    live.run("ALTER TABLE live ADD COLUMN msg String");
    for (change, days) in [
        ("MODIFY COMMENT 'a, b'", 0),
        ("COMMENT COLUMN v 'INDEX'", 0),
        ("ADD INDEX by_id id TYPE bloom_filter(0.1)", 0),
        ("MODIFY SETTING parts_to_throw_insert = 500", 0),
        ("ADD INDEX words msg TYPE text(tokenizer = splitByNonAlpha, preprocessor = lower(msg))", 28),
        ("ADD CONSTRAINT positive ASSUME v > 0", 28),
        ("DROP INDEX words", 28),
        ("MODIFY SETTING allow_nullable_key = 1", 28),
    ] {
        assert_eq!(live.refilled_after(&format!("ALTER TABLE live {change}")), days, "{change}");
    }
}

#[test]
fn a_change_of_the_definition_shows_under_a_ttl_too() {
    let live = Live::with(MONTHLY, "DateTime('UTC')", "max_staleness = 'ttl'");
    live.run("ALTER TABLE live DROP COLUMN v; ALTER TABLE live ADD COLUMN v Int64 DEFAULT 1");
    live.settle().run("ALTER TABLE live MODIFY COLUMN v DEFAULT 2");
    wait_for("a new fill", || live.proxy.query(live.daily()).outcome() == "fill");
    live.settle();
}

#[test]
fn a_table_with_a_unique_key_is_not_watched() {
    let server = ClickHouse::start_with(free_port(), KEEPER);
    server.run("CREATE DATABASE shop");
    let create =
        "CREATE TABLE shop.live (ts DateTime('UTC'), id UInt8) ENGINE = MergeTree ORDER BY ts UNIQUE KEY id";
    server.query(Call::post("/", create).param("allow_experimental_unique_key", 1)).ok();
    let proxy = Setup::on(&server).rules(rule("live", "ts", "")).start();
    for at in ["2026-02-10", "2026-04-10"] {
        server.run(format!("INSERT INTO shop.live VALUES ('{at}', 1)"));
        proxy.same(format!("SELECT count() FROM live WHERE {FEBRUARY}")).ok().because("unwatchable");
    }
}

#[test]
fn a_search_that_an_index_changes_is_passed() {
    let db = clickhouse().scratch();
    clickhouse().run(format!(
        "CREATE TABLE {db}.live (ts DateTime('UTC'), msg String, tags String, found UInt8 ALIAS hasAnyTokens(tags, 'a'), \
         INDEX words msg TYPE text(tokenizer = splitByNonAlpha, preprocessor = lower(msg)), \
         INDEX whole tags TYPE text(tokenizer = array)) ORDER BY ts"
    ));
    clickhouse().run(format!(
        "INSERT INTO {db}.live VALUES ('2026-02-10', 'Disk ERROR', 'a b'), ('2026-02-11', 'error', 'a')"
    ));
    clickhouse().run(format!(
        "CREATE TABLE {db}.merged (ts DateTime('UTC'), msg String) ENGINE = Merge({db}, '^live$')"
    ));
    let rules =
        rule(&format!("{db}.live"), "ts", "") + &rule(&format!("{db}.merged"), "ts", "max_staleness = 'ttl'");
    let (proxy, rows) = (Proxy::with_rules(rules), format!("FROM {db}.live WHERE {FEBRUARY}"));
    for sql in [
        format!("SELECT count() {rows} AND hasToken(msg, 'error')"),
        format!("SELECT countIf(hasToken(msg, 'error')) {rows}"),
        format!("SELECT msg, count() {rows} GROUP BY msg HAVING hasToken(msg, 'error')"),
        format!("SELECT * FROM (SELECT tags, count() {rows} GROUP BY tags) WHERE hasAnyTokens(tags, 'a')"),
        format!("SELECT sum(found) {rows}"),
        format!(
            "SELECT msg, count() FROM {db}.merged WHERE {FEBRUARY} GROUP BY msg HAVING hasToken(msg, 'error')"
        ),
    ] {
        assert_eq!(proxy.same(&sql).ok().reason(), "search-index", "{sql}");
    }
    proxy.same(format!("SELECT tags, count() {rows} AND tags != '' GROUP BY tags")).expect("fill");
}

#[test]
fn a_poll_reads_the_columns_only_when_the_definition_has_changed() {
    let live = Live::new(MONTHLY);
    let polls = |of: &str| {
        let filter = format!(
            "log_comment = 'preagg watch' AND position(query, '{}') AND position(query, '{of}')",
            live.db
        );
        clickhouse().logged("countIf(type = 'QueryFinish')", &filter)
    };
    live.settle().run("INSERT INTO live VALUES ('2026-02-03 10:00:00', 0, 5)");
    live.settle();
    assert!(polls("first_inserts") >= 4);
    assert_eq!(polls("system.columns"), 1);
    live.run("ALTER TABLE live ADD COLUMN twice Int64 ALIAS v * 2");
    live.proxy.same(live.daily().replace("sum(v)", "sum(twice)")).expect("fill");
    assert_eq!(polls("system.columns"), 2);
}
