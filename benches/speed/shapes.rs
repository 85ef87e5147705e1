//! Memory and the time of a hit, as the number of shapes grows.

use crate::harness::{ClickHouse, Setup, rule};
use crate::{median, milliseconds, peak_megabytes};

const CLIENTS: usize = 4;

fn query(shape: usize) -> String {
    format!(
        "SELECT toDate(timestamp) AS day, uniqExact(person_id), count() FROM events WHERE distinct_id != 'user-{shape}' \
         AND timestamp >= '2026-02-01' AND timestamp < '2026-02-06' GROUP BY day"
    )
}

pub fn run() {
    let server = ClickHouse::start();
    server.load(20_000);
    let mut proxy = Setup::on(&server).rules(rule("events", "timestamp", "max_shapes = 10000")).start();
    println!("\n### Many shapes\n\n| Shapes | Warm hit, any shape | Peak resident memory |\n|--:|--:|--:|");
    let mut filled = 0;
    for count in [100, 1000, 10_000] {
        std::thread::scope(|threads| {
            for client in 0..CLIENTS {
                let shapes = (filled + client..count).step_by(CLIENTS);
                threads.spawn(|| shapes.for_each(|shape| drop(proxy.query(query(shape)).expect("fill"))));
            }
        });
        filled = count;
        let hit = median(
            (0..500).map(|_| milliseconds(|| proxy.query(query(fastrand::usize(..count))).expect("hit"))),
        );
        println!("| {count} | {hit:.1} ms | {:.0} MB |", peak_megabytes(proxy.process().id()));
    }
}
