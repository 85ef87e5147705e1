//! Slow, idle and too many clients, and the end of the process.

use super::*;

#[test]
fn idle_and_stalled_clients_are_dropped_but_long_queries_are_not() {
    let proxy = Setup::new().config("listener = { idle_timeout = '700ms', stall_timeout = '700ms' }").start();
    let id = unique("unread");
    let _unread =
        Raw::post(proxy.port, &format!("query_id={id}"), "SELECT repeat('x', 999) FROM system.numbers");
    let mut long = Raw::post(proxy.port, "", "SELECT sleep(2)");
    for start in ["", "GET /?query=SEL", "POST / HTTP/1.1\r\nContent-Length: 99\r\n\r\nSELECT"] {
        let mut raw = Raw::connect(proxy.port);
        raw.send(start);
        assert_eq!(raw.until_closed(), "");
    }
    assert_eq!(long.answer().1, "0\n");
    assert_eq!(long.until_closed(), "");
    wait_for("the unread query to end", || !is_running(&id));
}

#[test]
fn connections_beyond_the_limit_are_told_so() {
    let proxy = Setup::new().config("listener.max_connections = 1").start();
    let first = wait_for_some("a place", || {
        let mut raw = Raw::post(proxy.port, "", "SELECT 1");
        (raw.answer().1 == "1\n").then_some(raw)
    });
    let refused = proxy.query("SELECT 1");
    assert!(refused.status == 503 && refused.text().contains("listener.max_connections"), "{refused:?}");
    drop(first);
    wait_for("a place", || proxy.query("SELECT 1").status == 200);
}

#[test]
fn sigterm_lets_running_requests_finish() {
    let (mut proxy, id) = (Proxy::start(), unique("drain"));
    let mut idle = Raw::post(proxy.port, "", "SELECT 1");
    idle.answer();
    let mut running = Raw::post(proxy.port, &format!("query_id={id}"), ENDLESS);
    wait_for("the query", || is_running(&id));

    proxy.process().signal("TERM");
    assert_eq!(idle.until_closed(), "");
    wait_for("the port to close", || TcpStream::connect(("127.0.0.1", proxy.port)).is_err());
    assert!(is_running(&id) && proxy.process().is_running());
    clickhouse().run(kill(&id));
    assert!(running.answer().1.contains("QUERY_WAS_CANCELLED"));
    assert!(proxy.process().wait().success());
}

#[test]
fn draining_has_a_deadline() {
    let (mut proxy, id) = (Setup::new().config("listener.drain_timeout = '100ms'").start(), unique("drain"));
    let mut running = Raw::post(proxy.port, &format!("query_id={id}"), ENDLESS);
    wait_for("the query", || is_running(&id));
    proxy.process().signal("TERM");
    assert!(proxy.process().wait().success());
    assert_eq!(running.until_closed(), "");
    clickhouse().run(kill(&id));
}

#[test]
fn the_clients_address_can_be_forwarded() {
    let (proxy, id) = (Setup::new().config("listener.forwarded_for = true").start(), unique("forwarded"));
    proxy.query(Call::sql("SELECT 1").param("query_id", &id).header("x-forwarded-for", "127.0.0.2")).ok();
    let filter = format!("query_id = '{id}' AND forwarded_for = '127.0.0.2, 127.0.0.1'");
    assert!(clickhouse().logged("count()", &filter) > 0);
}
