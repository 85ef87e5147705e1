//! The status page, in a real browser.

use crate::harness::*;

const MARKUP: &str = "<img src=x id=injected>";

#[test]
fn asks_for_the_token_then_shows_traffic_and_explains() {
    let proxy = Proxy::start();
    let sql = daily().replace("WHERE", &format!("WHERE event != '{MARKUP}' AND"));
    for outcome in ["fill", "hit"] {
        proxy.same(&sql).expect(outcome);
    }
    proxy.same("SELECT 1").expect("pass");

    let mut page = Browser::open(&format!("http://127.0.0.1:{}/", proxy.admin_port));
    page.sees("#login", "Admin token");
    page.submit("#token", "wrong");
    page.sees("#refused", "refused");
    page.submit("#token", TOKEN);
    page.sees("#hit-rate", "33.3%");
    page.sees("#reasons", "no-rule");
    page.sees("#rules", "shop.requests");
    page.sees("#shapes", MARKUP);
    page.sees("#shapes .timeline .stored", "");

    page.submit("#sql", &sql);
    page.sees("#explanation", MARKUP);
    assert_eq!(page.eval("document.querySelector('#injected') === null"), true);
    let own =
        "performance.getEntriesByType('resource').every(entry => entry.name.startsWith(location.origin))";
    assert_eq!(page.eval(own), true);
    assert_eq!(page.errors, [""; 0]);
}

#[test]
fn without_a_token_its_own_page_works_and_another_origin_does_not() {
    let proxy = Setup::new().without("admin", "token").start();
    proxy.same(daily()).expect("fill");
    let admin = format!("http://127.0.0.1:{}", proxy.admin_port);
    let mut page = Browser::open(&admin);
    page.sees("#shapes", "uniqExact");

    // Any other port is another origin, and ClickHouse has a page to offer.
    page.go(&format!("{}/ping", clickhouse().url()));
    page.sees("body", "Ok.");
    let request = r#"{ method: "POST", mode: "no-cors", body: '{"rule": "events"}' }"#;
    page.eval(&format!("fetch('{admin}/v1/invalidate', {request}).then(() => 0, () => 0)"));
    proxy.same(daily()).expect("hit");
}
