//! The proxy's own cost as the SQL grows.

use crate::cpu_milliseconds;
use crate::harness::{ClickHouse, FEBRUARY, Setup};

const RUNS: usize = 50;

pub fn run() {
    let server = ClickHouse::start();
    server.load(1000);
    println!(
        "\n### Large SQL\n\n| SQL | CPU per hit, moving range | Planned anew | Peak resident memory |\n|--:|--:|--:|--:|"
    );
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
        // With a time that changes the plan is remembered, and with any other constant it is made anew.
        let [moved, new] = [("05:30:00", "05:31:"), ("GROUP BY day", "GROUP BY day HAVING count() > 1")].map(
            |(old, new)| {
                let before = cpu_milliseconds(proxy.process().id());
                (0..RUNS).for_each(|run| {
                    drop(proxy.query(sql.replace(old, &format!("{new}{run:02}"))).expect("hit"))
                });
                (cpu_milliseconds(proxy.process().id()) - before) / RUNS as f64
            },
        );
        println!(
            "| {:.1} kB | {moved:.1} ms | {new:.1} ms | {:.0} MB |",
            sql.len() as f64 / 1e3,
            crate::peak_megabytes(proxy.process().id())
        );
    }
}
