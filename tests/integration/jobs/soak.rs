//! Three proxies and 32 clients, while proxies, Redis, Postgres and fills are killed at random. One more client adds
//! late rows to a table of its own, and reads them back.
//!
//! `tests/run --release --test integration -- soak --ignored --nocapture`. `SOAK_SECONDS` and `SOAK_SEED` vary it.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use fastrand::Rng;

use super::*;

const CLIENTS: u64 = 32;

/// The clients move on to new shapes this often, so that faults always meet fills.
const NEW_SHAPES_EVERY: u64 = 6;

#[derive(Default)]
struct Tally(Mutex<BTreeMap<String, u64>>);

impl Tally {
    fn add(&self, what: impl Into<String>) {
        *self.0.lock().unwrap().entry(what.into()).or_default() += 1;
    }
}

struct Fleet {
    proxies: [Proxy; 3],
    postgres: Postgres,
    redis: Redis,
}

#[test]
#[ignore = "takes five minutes"]
fn soak() {
    let variable = |name, default| std::env::var(name).map_or(default, |value| value.parse().unwrap());
    let (length, seed) = (Duration::from_secs(variable("SOAK_SECONDS", 300)), variable("SOAK_SEED", 1));
    let (postgres, redis) = (Postgres::start(), Redis::start());
    let jobs =
        format!("jobs = {{ store = '{}', redis = '{}', stale_after = '3s' }}", postgres.url(), redis.url());
    let db = clickhouse().scratch();
    clickhouse().run(format!(
        "CREATE TABLE {db}.growing PARTITION BY toYYYYMM(timestamp) ORDER BY timestamp \
         AS SELECT timestamp, person_id, revenue FROM shop.events"
    ));
    let growing = plain_rule(&format!("{db}.growing"), "timestamp", "max_staleness = '0s'");
    let rules = rule("events", "timestamp", "") + &growing;
    let setup =
        Setup::new().rules(rules).account("proxy").config(jobs).config("storage.cleanup_interval = '10s'");
    let mut fleet = Fleet { proxies: [(); 3].map(|()| setup.start()), postgres, redis };
    let ports = fleet.proxies.each_ref().map(|proxy| proxy.port);
    // Odd while the proxy is down.
    let lives: [AtomicU32; 3] = Default::default();
    let (answers, faults, started) = (Tally::default(), Tally::default(), Instant::now());

    let mut memory = Vec::new();
    scope(|threads| {
        for client in 0..CLIENTS {
            let (lives, answers, mut random) = (&lives, &answers, Rng::with_seed(seed * 1000 + client));
            threads.spawn(move || {
                while started.elapsed() < length {
                    let proxy = random.usize(..3);
                    answers.add(ask(ports[proxy], &lives[proxy], &query(&mut random, started.elapsed())));
                    sleep(Duration::from_millis(random.u64(..1000)));
                }
            });
        }
        let (lives, answers, db) = (&lives, &answers, &db);
        threads.spawn(move || {
            let mut random = Rng::with_seed(seed);
            while started.elapsed() < length {
                let (salt, proxy) = (random.u32(..), random.usize(..3));
                clickhouse().run(format!(
                    "INSERT INTO {db}.growing SELECT toDateTime('2026-02-01', 'UTC') + cityHash64(number, {salt}) % 2419200, \
                     generateUUIDv4(), 5 FROM numbers(10)"
                ));
                let rows = format!("FROM {db}.growing WHERE timestamp >= '2026-02-01' AND timestamp < '2026-03-01'");
                let sql = match random.bool() {
                    true => format!("SELECT uniqExact(person_id), sum(revenue) {rows}"),
                    false => format!("SELECT toDate(timestamp) AS day, count(), sum(revenue) {rows} GROUP BY day"),
                };
                answers.add(format!("late rows: {}", ask(ports[proxy], &lives[proxy], &sql)));
                sleep(Duration::from_millis(random.u64(..1000)));
            }
        });
        let mut random = Rng::with_seed(seed);
        while started.elapsed() < length {
            sleep(Duration::from_millis(random.u64(1000..5000)));
            faults.add(fleet.break_something(&mut random, lives));
            memory.push(resident_megabytes(fleet.proxies[0].process().id()));
        }
    });

    let jobs = fleet
        .postgres
        .run("SELECT status, count(*) FROM preagg_jobs WHERE made_from = '' GROUP BY 1 ORDER BY 1");
    let thirds: Vec<_> =
        memory.chunks(memory.len().div_ceil(3)).map(|third| *third.iter().max().unwrap()).collect();
    println!("answers: {:#?}\nfaults: {:#?}", answers.0.lock().unwrap(), faults.0.lock().unwrap());
    println!("fills:\n{jobs}\npeak MB of the proxy that was never killed, in each third: {thirds:?}");

    // `shop.events` never changes, so a window is filled again only after its job has failed or died.
    let filled_twice = fleet.postgres.run(
        "SELECT count(*) FROM preagg_jobs a JOIN preagg_jobs b ON a.shape_id = b.shape_id AND a.born <= b.born \
         AND a.id != b.id AND a.range_start < b.range_end AND b.range_start < a.range_end \
         WHERE a.made_from = '' AND b.made_from = '' AND a.status != 'failed' \
         AND a.shape_id IN (SELECT shape_id FROM preagg_shape_rules WHERE rule = 'events') \
         AND a.note NOT IN ('its heartbeat stopped', 'given up after a failure')",
    );
    assert_eq!(filled_twice, "0");
    let inserts = format!(
        "type = 'QueryStart' AND query_kind = 'Insert' AND has(databases, '{}')",
        fleet.proxies[0].database()
    );
    assert_eq!(clickhouse().logged("count() - uniqExact(query_id)", &inserts), 0, "a job had two INSERTs");
    assert!(thirds[2] <= thirds[1] + thirds[1] / 5, "memory grows");
}

fn query(random: &mut Rng, elapsed: Duration) -> String {
    let mut at =
        |month| format!("{month}-{:02} {:02}:{:02}:00", random.u8(1..29), random.u8(..24), random.u8(..60));
    let sql = format!("{} AND {} >= 0", total(&at("01"), &at("02")), elapsed.as_secs() / NEW_SHAPES_EVERY);
    if random.bool() {
        sql
    } else {
        sql.replace("SELECT", "SELECT toDate(timestamp) AS day,") + " GROUP BY day"
    }
}

/// Panics on a wrong answer, and on a failure that the death of the proxy does not explain.
fn ask(port: u16, life: &AtomicU32, sql: &str) -> String {
    let before = life.load(SeqCst);
    match Call::sql(sql).try_send(port) {
        Ok(reply) if reply.complete => {
            assert_same(&clickhouse().query(sql).ok(), &reply);
            format!("{} {}", reply.outcome(), reply.reason())
        }
        _ if before % 2 == 1 || life.load(SeqCst) != before => "lost with a killed proxy".into(),
        other => panic!("a query failed on a living proxy: {:?}", other.map(|reply| reply.text())),
    }
}

impl Fleet {
    fn break_something(&mut self, random: &mut Rng, lives: &[AtomicU32; 3]) -> &'static str {
        let outage = Duration::from_millis(random.u64(200..3000));
        // Each fault waits a little for a fill to strike at.
        let patience = Instant::now() + Duration::from_secs(NEW_SHAPES_EVERY);
        let fills = std::iter::repeat_with(|| running_fill(&self.proxies[0], "read_rows > 0"));
        let fill = fills.take_while(|_| Instant::now() < patience).flatten().next();
        match random.u8(..4) {
            0 => {
                // The first proxy lives throughout, to show its memory.
                let victim = random.usize(1..3);
                lives[victim].fetch_add(1, SeqCst);
                self.proxies[victim].process().kill();
                sleep(outage);
                self.proxies[victim].process().restart();
                lives[victim].fetch_add(1, SeqCst);
                "proxy"
            }
            1 => {
                self.redis.process.kill();
                sleep(outage);
                self.redis.process.restart();
                "Redis"
            }
            2 => {
                self.postgres.stop();
                sleep(outage);
                self.postgres.restart();
                "Postgres"
            }
            _ => {
                let kill =
                    |id| clickhouse().query(Call::post("/", format!("KILL QUERY WHERE query_id = '{id}'")));
                let killed =
                    fill.map(kill).is_some_and(|reply| reply.status == 200 && !reply.body.is_empty());
                if killed { "fill" } else { "none: the fill had ended" }
            }
        }
    }
}

fn resident_megabytes(process: u32) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{process}/status")).unwrap();
    status.split("VmRSS:").nth(1).unwrap().split_whitespace().next().unwrap().parse::<u64>().unwrap() / 1024
}
