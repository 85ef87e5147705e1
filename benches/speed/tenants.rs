//! Tables, memory and time as tenants grow in number. Each tenant has six panels, and so six shapes.

use std::ops::Range;

use crate::harness::{ClickHouse, Postgres, Proxy, Setup, plain_rule};
use crate::{median, milliseconds, peak_megabytes};

/// So many clients fill the store at once, which lets their fills share polls.
const CLIENTS: usize = 24;
/// The tenants of a second proxy, whose hits are the yardstick.
const FEW: usize = 10;
const SAMPLES: usize = 300;
const PANELS: [&str; 6] = [
    "SELECT toDate(ts) AS day, count() FROM visits WHERE {} GROUP BY day",
    "SELECT toDate(ts) AS day, uniqExact(uid) FROM visits WHERE {} GROUP BY day",
    "SELECT toDate(ts) AS day, kind, sum(ms) FROM visits WHERE {} GROUP BY day, kind",
    "SELECT uniq(uid), max(ms) FROM visits WHERE {}",
    "SELECT kind, count() FROM visits WHERE {} GROUP BY kind",
    "SELECT kind, avg(ms) FROM visits WHERE {} GROUP BY kind",
];

fn query(shape: usize) -> String {
    let filter = format!("tenant = {} AND ts >= '2026-03-01' AND ts < '2026-03-08'", shape / PANELS.len());
    PANELS[shape % PANELS.len()].replace("{}", &filter)
}

pub fn run(most: usize) {
    let server = ClickHouse::start();
    server.run("CREATE DATABASE shop");
    server.run(
        "CREATE TABLE shop.visits ENGINE = MergeTree ORDER BY (tenant, ts) SETTINGS index_granularity = 1024 AS \
         WITH cityHash64(number) AS h SELECT toUInt32(number % 10000) AS tenant, \
         toDateTime('2026-03-01', 'UTC') + h % 604800 AS ts, ['view', 'click', 'buy'][1 + intDiv(h, 7) % 3] AS kind, \
         toUInt32(intDiv(h, 4001) % 50) AS uid, toUInt32(intDiv(h, 13) % 900) AS ms FROM numbers(2000000)",
    );
    println!("\n### Many tenants\n");
    println!(
        "| Job store | Tenants | Tables | First visit | Warm hit | Hit with {FEW} tenants | Peak memory |"
    );
    println!("|---|--:|--:|--:|--:|--:|--:|");
    let postgres = Postgres::start();
    let stores = [("SQLite", String::new()), ("Postgres", format!("jobs.store = '{}'", postgres.url()))];
    let only = std::env::var("STORE").ok();
    for (store, config) in
        stores.into_iter().filter(|it| only.iter().all(|only| only.eq_ignore_ascii_case(it.0)))
    {
        // Each tenant is too small here to be worth storing, so the judgement of cost is off.
        let rule = plain_rule("visits", "ts", "min_gain = 0\nmax_shapes = 100000");
        let start = || {
            Setup::on(&server)
                .rules(&rule)
                .config(&config)
                .config(format!("jobs.max_concurrent_fills = {CLIENTS}"))
                .start()
        };
        let (mut proxy, small) = (start(), start());
        fill(&small, 0..FEW * PANELS.len());
        let mut filled = 0;
        for tenants in [100, 1000, 10_000].into_iter().filter(|tenants| *tenants <= most) {
            let shapes = tenants * PANELS.len();
            fill(&proxy, filled..shapes - SAMPLES);
            filled = shapes;
            // The three are timed in turn, so that a machine whose speed drifts slows them alike.
            let samples = (shapes - SAMPLES..shapes).map(|new| {
                [
                    (&proxy, new, "fill"),
                    (&proxy, fastrand::usize(..new), "hit"),
                    (&small, new % (FEW * PANELS.len()), "hit"),
                ]
                .map(|(proxy, shape, outcome)| milliseconds(|| proxy.query(query(shape)).expect(outcome)))
            });
            let samples: Vec<_> = samples.collect();
            let [first, hit, small_hit] = [0, 1, 2].map(|way| median(samples.iter().map(|it| it[way])));
            let (tables, memory) = (proxy.stored_tables().len(), peak_megabytes(proxy.process().id()));
            println!(
                "| {store} | {tenants} | {tables} | {first:.1} ms | {hit:.1} ms | {small_hit:.1} ms | {memory:.0} MB |"
            );
        }
    }
}

fn fill(proxy: &Proxy, shapes: Range<usize>) {
    std::thread::scope(|threads| {
        for client in 0..CLIENTS {
            let shapes = shapes.clone().skip(client).step_by(CLIENTS);
            threads.spawn(|| shapes.for_each(|shape| drop(proxy.query(query(shape)).expect("fill"))));
        }
    })
}
