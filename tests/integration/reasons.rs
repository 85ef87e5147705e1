//! The reasons that no other test meets, each from the cause that `docs/reasons.md` gives.

use std::process::Command;

use serde_json::json;

use crate::harness::*;
use crate::pipeline::{Shop, example};

#[test]
fn requests_that_cannot_be_planned() {
    let proxy = Proxy::start();
    let closing = Call::sql(daily()).param("session_id", unique("s")).param("close_session", 1);
    proxy.same(closing).ok().expect("pass").because("closes-session");
    proxy.same("SELECT count() FROM events WHERE (").expect("pass").because("syntax");
    // The proxy takes the name of a type as text, and only ClickHouse finds that this is none.
    let sql = format!("SELECT count(), CAST(1 AS Decimal(9 2)) FROM events WHERE {FEBRUARY}");
    assert_eq!(proxy.same(sql).expect("pass").because("parser-check").exception_code(), Some(62));
}

#[test]
fn an_account_that_cannot_see_enough() {
    let unwatched = rule("events", "timestamp", "max_staleness = 'ttl'");
    for (account, reason) in [("outsider", "table-unknown"), ("plain", "catalog-failed")] {
        let proxy = Setup::new().account(account).rules(&unwatched).start();
        proxy.same(daily()).ok().expect("pass").because(reason);
    }
}

#[test]
fn rules_that_cannot_be_applied_are_explained() {
    let shop = Shop::new();
    let elsewhere = "[[route]]\nname = 'far'\ntable = 'shop.teams'\n[[route.storage]]\ntable = 'shop.teams'\nupstream = 'far'\n";
    let proxy = Proxy::with_rules(shop.of(&(example("route") + &example("split") + elsewhere)));
    for (sql, reason) in [
        ("SELECT method, count() FROM shop.requests GROUP BY method", "storage-unfit"),
        ("SELECT * FROM shop.events ORDER BY timestamp DESC LIMIT 100000000", "no-gain"),
        ("SELECT count() FROM shop.teams", "other-upstream"),
    ] {
        let explained = proxy.post("/v1/explain", json!({ "query": shop.of(sql) })).ok().json();
        assert!(explained.to_string().contains(&format!("\"reason\":\"{reason}\"")), "{sql}: {explained}");
    }
}

/// Whether storage is slower takes a clock to find out, so the test writes the finding as another proxy would have.
/// A reason from a newer release is unknown to this one, which must still leave the shape alone.
#[test]
fn a_back_off_that_another_proxy_recorded() {
    let mut proxy = Proxy::start();
    proxy.same(daily()).ok().expect("fill");
    for (recorded, reason) in [("slower", "slower"), ("from-a-newer-release", "internal")] {
        let update = format!("UPDATE preagg_shapes SET rest_reason = '{recorded}', rest_until = 1 << 60");
        let script =
            "import sqlite3, sys; sqlite3.connect(sys.argv[1], isolation_level=None).execute(sys.argv[2])";
        Output::of(Command::new("python3").args(["-c", script]).arg(proxy.path("preagg.db")).arg(update))
            .ok();
        proxy.restart_with("");
        proxy.same(daily()).ok().expect("pass").because(reason);
    }
}

#[test]
fn a_setting_of_the_session_is_named_as_the_cause() {
    let proxy = Proxy::start();
    for setting in ["offset = 1", "empty_result_for_aggregation_by_empty_set = 1", "max_columns_to_read = 3"]
    {
        let session = unique("session");
        proxy.query(Call::sql(format!("SET {setting}")).param("session_id", &session)).ok();
        // Without an order, `offset` would drop any one of the groups.
        let sorted = Call::sql(format!("{} ORDER BY day", daily())).param("session_id", &session);
        proxy.same(sorted).expect("pass").because("setting");
    }
}

#[test]
fn a_limit_that_drops_unsorted_groups_is_named_as_the_cause() {
    let proxy = Proxy::start();
    let ask = || proxy.query(format!("{} LIMIT 3", daily())).ok().because("row-order");
    ask().expect("fallback");
    wait_for("the reads to be given up", || ask().outcome() == "pass");
}
