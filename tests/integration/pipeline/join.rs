use super::example;
use crate::harness::*;

#[test]
fn every_kind_of_join_keeps_its_answer() {
    let proxy = Proxy::with_rules(example("join"));
    let kinds = [
        "",
        "LEFT",
        "RIGHT",
        "FULL",
        "ANY LEFT",
        "ANY INNER",
        "LEFT SEMI",
        "LEFT ANTI",
        "RIGHT SEMI",
        "RIGHT ANTI",
    ];
    let conditions = [
        "WHERE e.country = 'DE' AND t.id > 1",
        "WHERE country != 'DE' AND name != 'Acme' AND (t.id = 2 OR e.revenue > 1)",
        "AND e.country = 'DE' AND t.name != 'Acme'",
    ];
    for (kind, condition) in kinds.iter().flat_map(|kind| conditions.map(|condition| (kind, condition))) {
        // These pick any one of a team's events, so ClickHouse itself need not repeat its answer.
        let is_open = ["ANY INNER", "RIGHT SEMI"].contains(kind) && condition.starts_with("WHERE");
        let sql = format!("SELECT count() FROM events e {kind} JOIN teams t ON e.team_id = t.id {condition}");
        if is_open {
            let plan = proxy.cli(&["explain", "--json", "--database", "shop", &sql]).ok().json();
            assert!(!plan["sql"].to_string().contains("FROM shop.events"), "{sql}");
        } else {
            for use_nulls in [0, 1] {
                proxy.same(Call::sql(&sql).param("join_use_nulls", use_nulls)).ok();
            }
        }
    }
    proxy
        .same("SELECT * FROM teams JOIN events ON id = team_id WHERE distinct_id = 'edge-7'")
        .ok()
        .expect("rewrite");
    proxy.same("SELECT count(), 'DE' AS country FROM events, teams WHERE country = 'DE'").ok().expect("pass");
}

#[test]
fn only_a_lookup_on_a_unique_key_becomes_semi() {
    let proxy = Proxy::with_rules(example("join"));
    for (sql, is_semi) in [
        ("SELECT country, count() FROM events JOIN teams ON team_id = id GROUP BY country", true),
        ("SELECT count() FROM (SELECT team_id AS id FROM events) e INNER JOIN teams USING (id)", true),
        ("SELECT name, count() FROM events JOIN teams ON team_id = id GROUP BY name", false),
        ("SELECT count() FROM events JOIN teams t ON team_id = t.id % 2", false),
        ("SELECT count() FROM events JOIN teams t ON team_id = t.id OR team_id = t.id + 1", false),
        ("SELECT count() FROM events LEFT JOIN teams t ON team_id + 1 = t.id", false),
        ("SELECT count() FROM teams JOIN events ON team_id = id", false),
        (
            "SELECT count() FROM events JOIN teams ON team_id = id SETTINGS join_default_strictness = 'ANY'",
            false,
        ),
    ] {
        proxy.same(sql).ok().expect(if is_semi { "rewrite" } else { "pass" });
    }
}

#[test]
fn no_column_that_a_name_means_is_left_out() {
    let db = clickhouse().scratch();
    clickhouse()
        .run(format!("CREATE TABLE {db}.a (id UInt8, k UInt8, m UInt8 MATERIALIZED id * 10) ORDER BY id"));
    clickhouse().run(format!("INSERT INTO {db}.a VALUES (1, 1), (2, 1), (3, 1)"));
    clickhouse().run(format!("CREATE TABLE {db}.b ORDER BY id AS SELECT id, 30 - m AS m FROM {db}.a"));
    let proxy = Proxy::with_rules(format!("[[join]]\nname = 'a'\ntable = '{db}.a'"));
    for (columns, condition) in [("a.*", "m > 15"), ("a.id", "EXISTS (SELECT 1 WHERE m > 15)")] {
        let from = format!("{db}.a AS a JOIN {db}.b AS b ON a.id = b.id");
        proxy.same(format!("SELECT {columns} FROM {from} WHERE a.k = 1 AND {condition}")).ok();
    }
}
