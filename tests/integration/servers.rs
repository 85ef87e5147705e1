//! The servers that the other tests rely on behave as they assume.

use crate::harness::{Call, ClickHouse, Postgres, clickhouse};

#[test]
fn users_are_limited_as_their_names_say() {
    let code = |user, sql: &str| clickhouse().query(Call::sql(sql).user(user)).exception_code();
    assert_eq!(code("narrow", "SELECT max(event) FROM events"), None);
    assert_eq!(code("narrow", "SELECT max(country) FROM events"), Some(497));
    assert_eq!(code("limited", "SELECT max(country) FROM events"), Some(158));
    let teams =
        clickhouse().query(Call::sql("SELECT DISTINCT team_id FROM events FORMAT TSV").user("tenant"));
    assert_eq!(teams.text(), "2\n");
}

#[test]
fn two_shards_form_a_cluster() {
    let shards = ClickHouse::shards();
    assert_eq!(shards[0].run("SELECT count() FROM cluster(shards, system.one)"), "2");
}

#[test]
fn postgres_keeps_its_data_across_a_crash() {
    let mut postgres = Postgres::start();
    postgres.run("CREATE TABLE kept AS SELECT 7 AS n");
    postgres.restart();
    assert_eq!(postgres.run("SELECT n FROM kept"), "7");
}
