//! The proxy's own cost as the SQL grows.

use crate::cpu_milliseconds;
use crate::harness::{ClickHouse, FEBRUARY, Setup};

const RUNS: usize = 20;

pub fn run() {
    let server = ClickHouse::start();
    server.load(1000);
    println!("\n### Large SQL\n\n| SQL | Proxy's CPU per hit | Peak resident memory |\n|--:|--:|--:|");
    for terms in [20, 200] {
        let mut proxy = Setup::on(&server).start();
        let filter: String = (0..terms)
            .map(|i| {
                format!("ifNull(notEquals(JSONExtractString(e.properties, 'key {i}'), 'value {i}'), 1) AND ")
            })
            .collect();
        let sql = format!(
            "SELECT toDate(timestamp) AS day, count() FROM events AS e WHERE {filter}{FEBRUARY} GROUP BY day"
        );
        proxy.same(&sql).expect("fill");
        let before = cpu_milliseconds(proxy.process().id());
        (0..RUNS).for_each(|_| drop(proxy.query(&sql).expect("hit")));
        let cpu = (cpu_milliseconds(proxy.process().id()) - before) / RUNS as f64;
        println!(
            "| {:.1} kB | {cpu:.1} ms | {:.0} MB |",
            sql.len() as f64 / 1e3,
            crate::peak_megabytes(proxy.process().id())
        );
    }
}
