//! Accelerated queries keep all that came with them.

use std::net::{Shutdown, TcpListener};
use std::sync::{Arc, RwLock};
use std::thread;

use super::*;

fn form(parts: &[(&str, &str)]) -> Call {
    let part = |(head, text): &(&str, &str)| {
        format!("--cut\r\nContent-Disposition: form-data; {head}\r\n\r\n{text}\r\n")
    };
    let body = parts.iter().map(part).collect::<String>() + "--cut--\r\n";
    Call::sql(body).header("content-type", "multipart/form-data; boundary=cut")
}

/// `text`, compressed by ClickHouse itself as `call` asks.
fn packed(text: impl AsRef<[u8]>, call: Call) -> Vec<u8> {
    let hex: String = text.as_ref().iter().map(|byte| format!("{byte:02x}")).collect();
    clickhouse().query(call.body(format!("SELECT unhex('{hex}') FORMAT RawBLOB"))).ok().body
}

#[test]
fn the_sql_is_found_wherever_it_travels() {
    let (proxy, sql) = (Proxy::start(), daily());
    let (start, end) = sql.split_at(sql.find("FROM").unwrap());
    let encoded = |text: &[u8], encoding| {
        let body = packed(text, Call::sql("").header("accept-encoding", encoding));
        Call::sql(body).header("content-encoding", encoding)
    };
    let native =
        |method| packed(&sql, Call::sql("").param("compress", 1).param("network_compression_method", method));
    let with_param = sql.replace("'2026-02-01 05:30:00'", "{a:String}");
    let mut calls = vec![
        Call::get("/").param("query", &sql),
        Call::get("/query").param("database", "shop").body(&sql),
        Call::sql(end).param("query", format!("{start}-- note")),
        Call::sql(format!("\u{feff}/* a */ {sql};")).param("wait_end_of_query", 0),
        Call::sql(sql.replace("shop.", ""))
            .param("database", "system")
            .header("x-clickhouse-database", "shop"),
        form(&[("name=\"query\"", &sql[3..9]), ("name=\"query\"", &sql[9..])]).param("query", &sql[..3]),
        form(&[("name=\"param_a\"", "2026-02-03 00:00:00"), ("name=\"query\"", &with_param)]),
        form(&[("name=\"t\"; filename=\"t\"", "1\n")]).param("t_structure", "x UInt8").param("query", &sql),
        encoded(&native("lz4"), "gzip").param("decompress", 1),
    ];
    calls.extend(
        ["gzip", "deflate", "br", "xz", "zstd", "lz4", "snappy"].map(|name| encoded(sql.as_bytes(), name)),
    );
    calls.extend(["lz4", "zstd", "none"].map(|method| Call::sql(native(method)).param("decompress", 1)));
    proxy.same(&sql).expect("fill");
    for call in calls {
        let reply = proxy.same(&call).ok();
        assert_eq!((reply.outcome(), reply.reason()), ("hit", ""), "{call:?}");
    }

    let mut damaged = native("none");
    damaged[0] ^= 1;
    proxy.same(Call::sql(damaged).param("decompress", 1)).because("unreadable");
    let bomb = zstd::encode_all((sql + &" ".repeat(20 << 20)).as_bytes(), 1).unwrap();
    proxy.same(Call::sql(bomb).header("content-encoding", "zstd")).because("too-large");
}

#[test]
fn the_final_query_has_the_clients_id_method_and_compression() {
    let (proxy, id) = (Proxy::start(), unique("final"));
    let call =
        Call::get("/").param("query", daily() + " ORDER BY day").param("query_id", &id).param("compress", 1);
    let reply = proxy.same_order(call).expect("fill");
    assert_eq!(reply.header("x-clickhouse-query-id"), Some(&*id));
    let filter =
        format!("query_id = '{id}' AND http_method = 'GET' AND has(databases, '{}')", proxy.database());
    wait_for("the log", || {
        clickhouse().logged("count()", &(filter.clone() + " AND type = 'QueryFinish'")) == 1
    });
}

#[test]
fn a_failed_read_falls_back_in_the_same_session() {
    let proxy = Proxy::start();
    let call =
        Call::sql(daily()).param("session_id", unique("fallback")).param("query_id", unique("fallback"));
    proxy.same(call.clone().without("query_id")).expect("fill");
    clickhouse().run(format!("TRUNCATE TABLE {}", proxy.stored_tables()[0]));
    proxy.same(call).ok().expect("fallback").because("read-failed");

    // The error of the original quotes no SQL of ours.
    let reply = proxy.same(format!("SELECT throwIf(count() > 0) FROM ({})", daily())).expect("fallback");
    assert!(
        reply.exception_code() == Some(395) && !reply.text().contains(proxy.database()),
        "{}",
        reply.text()
    );
}

#[test]
fn a_read_that_is_killed_or_out_of_time_is_not_run_again() {
    let proxy = Proxy::start();
    proxy.same(daily()).expect("fill");
    let slow = format!("SELECT * FROM ({}) AS d, ({ENDLESS}) AS e", daily());
    let [killed, late] = ["killed", "late"].map(unique);
    let mut raw = Raw::post(proxy.port, &format!("query_id={killed}"), &slow);
    wait_for("the read", || is_running(&killed));
    proxy.query(kill(&killed)).ok();
    let (head, body) = raw.answer();
    assert!(head.contains(&"X-Preagg: hit".into()) && body.contains("Code: 394"), "{head:?} {body}");

    let reply =
        proxy.query(Call::sql(slow).param("query_id", &late).param("max_execution_time", 2)).expect("hit");
    assert_eq!(reply.exception_code(), Some(159));
    let filter = format!("query_id IN ('{killed}', '{late}') AND type != 'QueryStart'");
    assert_eq!(clickhouse().logged("count()", &filter), 2);
}

/// A proxy whose INSERTs reach ClickHouse only while the lock is free.
fn gated() -> (Proxy, Arc<RwLock<()>>) {
    let (listener, gate) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::new(RwLock::new(())));
    let config = format!("clickhouse.url = 'http://{}'", listener.local_addr().unwrap());
    let (port, shared) = (clickhouse().port, gate.clone());
    thread::spawn(move || {
        for near in listener.incoming().flatten() {
            let far = TcpStream::connect(("127.0.0.1", port)).unwrap();
            for (mut from, mut to) in [(near.try_clone().unwrap(), far.try_clone().unwrap()), (far, near)] {
                let (gate, mut buffer) = (shared.clone(), vec![0; 1 << 16]);
                thread::spawn(move || {
                    to.set_nodelay(true)?;
                    while let count @ 1.. = from.read(&mut buffer)? {
                        if String::from_utf8_lossy(&buffer[..count]).contains("INSERT INTO") {
                            drop(gate.read());
                        }
                        to.write_all(&buffer[..count])?;
                    }
                    to.shutdown(Shutdown::Write)
                });
            }
        }
    });
    (Setup::new().config(config).start(), gate)
}

#[test]
fn a_query_that_waits_for_a_fill_reports_progress_and_can_be_killed() {
    let ((proxy, gate), id) = (gated(), unique("waiting"));
    let closed = gate.write().unwrap();
    let [mut patient, mut doomed] = ["", &id].map(|id| {
        let mut raw =
            Raw::post(proxy.port, &format!("send_progress_in_http_headers=1&query_id={id}"), &daily());
        assert_eq!(raw.line(), "HTTP/1.1 200 OK");
        assert!(raw.line().starts_with("X-ClickHouse-Progress: {"));
        raw
    });
    proxy.query(kill(&id)).ok();
    let (head, body) = doomed.answer();
    assert!(head.contains(&"X-Preagg-Reason: killed".into()) && body.starts_with("Code: 394"), "{head:?}");

    drop(closed);
    let (head, body) = patient.answer();
    assert!(head.contains(&"X-Preagg: fill".into()), "{head:?}");
    assert_eq!(body.lines().count(), 29);
    assert_eq!(clickhouse().logged("count()", &format!("query_id = '{id}'")), 0);
}
