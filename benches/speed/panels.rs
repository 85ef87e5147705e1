//! Seven dashboard panels: directly, through the proxy, and from a materialized view built for each.

use std::thread::sleep;
use std::time::Duration;

use chrono::DateTime;

use crate::harness::{Call, ClickHouse, Proxy, Setup, rule, wait_for};
use crate::{median, milliseconds, plot};

const DAY: i64 = 86_400;
const COLD_RUNS: usize = 5;
const WARM_RUNS: usize = 41;

pub struct Panel {
    pub name: &'static str,
    table: &'static str,
    /// The first is the time bucket, if `is_series`.
    keys: &'static [&'static str],
    /// Each as its name, its parameters and its arguments.
    aggregates: &'static [[&'static str; 3]],
    filter: &'static str,
    is_series: bool,
    /// A query around the aggregation, which stands at `{}`.
    around: &'static str,
}

pub const PANELS: &[Panel] = &[
    Panel {
        name: "people per day",
        table: "events",
        keys: &["toStartOfDay(timestamp)"],
        aggregates: &[["uniqExact", "", "(person_id)"]],
        filter: "event = '$pageview'",
        is_series: true,
        around: "{}",
    },
    Panel {
        name: "revenue per day and country",
        table: "events",
        keys: &["toStartOfDay(timestamp)", "country"],
        aggregates: &[["sum", "", "(revenue)"], ["avg", "", "(duration_ms)"]],
        filter: "1",
        is_series: true,
        around: "{}",
    },
    Panel {
        name: "p95 per 10 minutes and service",
        table: "requests",
        keys: &["toStartOfInterval(ts, INTERVAL 10 MINUTE)", "service"],
        aggregates: &[["quantileTiming", "(0.95)", "(latency)"]],
        filter: "1",
        is_series: true,
        around: "{}",
    },
    Panel {
        name: "errors per hour and route",
        table: "requests",
        keys: &["toStartOfHour(ts)", "attrs['route']"],
        aggregates: &[["countIf", "", "(status >= 500)"], ["sum", "", "(bytes)"]],
        filter: "attrs['region'] = 'eu-west'",
        is_series: true,
        around: "{}",
    },
    Panel {
        name: "people in total",
        table: "events",
        keys: &[],
        aggregates: &[["uniq", "", "(person_id)"], ["count", "", "()"]],
        filter: "team_id = 1 AND event = '$pageview'",
        is_series: false,
        around: "{}",
    },
    Panel {
        name: "top pages",
        table: "events",
        keys: &["JSONExtractString(properties, '$pathname')"],
        aggregates: &[["count", "", "()"], ["uniq", "", "(person_id)"]],
        filter: "team_id = 1 AND event = '$pageview'",
        is_series: false,
        around: "{}",
    },
    Panel {
        name: "first exposure per person",
        table: "events",
        keys: &["person_id"],
        aggregates: &[["argMin", "", "(JSONExtractString(properties, '$feature_flag_response'), timestamp)"]],
        filter: "event = '$feature_flag_called' AND JSONExtractString(properties, '$feature_flag') = 'my-experiment-flag'",
        is_series: false,
        around: "SELECT a0, count() FROM ({}) GROUP BY a0",
    },
];

/// Medians, in milliseconds.
pub struct Timing {
    pub name: &'static str,
    pub direct: f64,
    first: f64,
    first_in_background: f64,
    pub warm: f64,
    pub moving: f64,
    pub view: f64,
}

impl Panel {
    fn time(&self) -> &'static str {
        if self.table == "events" { "timestamp" } else { "ts" }
    }

    fn key_names(&self) -> Vec<String> {
        (0..self.keys.len()).map(|index| format!("k{index}")).collect()
    }

    fn columns(&self, combinator: &str) -> String {
        let keys = self.keys.iter().enumerate().map(|(index, key)| format!("{key} AS k{index}"));
        let aggregates = self.aggregates.iter().enumerate();
        let aggregates = aggregates
            .map(|(index, [name, params, args])| format!("{name}{combinator}{params}{args} AS a{index}"));
        keys.chain(aggregates).collect::<Vec<_>>().join(", ")
    }

    fn finished(&self, select: String) -> String {
        let group_by = if self.keys.is_empty() {
            String::new()
        } else {
            format!(" GROUP BY {}", self.key_names().join(", "))
        };
        self.around.replace("{}", &(select + &group_by))
    }

    /// Another `variant` is a query that neither the proxy nor ClickHouse has anything cached for.
    pub fn query(&self, range: [i64; 2], variant: usize) -> String {
        let (columns, Self { table, filter, .. }) = (self.columns(""), self);
        self.finished(format!(
            "SELECT {columns} FROM {table} WHERE {variant} > 0 AND {filter} AND {}",
            within(self.time(), range)
        ))
    }

    /// Builds the view, and gives the query that a careful author would write against it.
    fn view(&self, server: &ClickHouse, range: [i64; 2]) -> String {
        let Self { table, filter, .. } = self;
        let (day, time) = if self.is_series {
            (String::new(), "k0")
        } else {
            (format!("toStartOfDay({}) AS day, ", self.time()), "day")
        };
        let keys = (!self.is_series)
            .then(|| "day".to_owned())
            .into_iter()
            .chain(self.key_names())
            .collect::<Vec<_>>()
            .join(", ");
        server.run(format!(
            "CREATE MATERIALIZED VIEW shop.rollup ENGINE = AggregatingMergeTree ORDER BY ({keys}) POPULATE \
             AS SELECT {day}{} FROM shop.{table} WHERE {filter} GROUP BY {keys}",
            self.columns("State")
        ));
        server.run("OPTIMIZE TABLE shop.rollup FINAL");
        let merged =
            self.aggregates.iter().enumerate().map(|(index, [name, params, _])| {
                format!("{name}Merge{params}(rollup.a{index}) AS a{index}")
            });
        let columns: Vec<_> = self.key_names().into_iter().chain(merged).collect();
        self.finished(format!("SELECT {} FROM rollup WHERE {}", columns.join(", "), within(time, range)))
    }

    /// Whole days.
    pub fn range(&self, server: &ClickHouse) -> [i64; 2] {
        match self.table {
            "events" => [1_767_657_600, 1_767_657_600 + 89 * DAY],
            _ => [13, 1].map(|days| {
                server
                    .run("SELECT toUnixTimestamp(toStartOfDay(max(ts))) FROM shop.requests")
                    .parse::<i64>()
                    .unwrap()
                    - days * DAY
            }),
        }
    }

    fn measure(&self, server: &ClickHouse, proxy: &Proxy, in_background: &Proxy) -> Timing {
        let range = self.range(server);
        let settle = || {
            sleep(Duration::from_millis(500));
            wait_for("fills to end", || {
                server.run("SELECT count() FROM system.processes WHERE query_kind = 'Insert'") == "0"
            });
        };
        let (mut direct, mut first, mut first_in_background) = (Vec::new(), Vec::new(), Vec::new());
        for variant in 1..=COLD_RUNS {
            direct.push(milliseconds(|| server.query(self.query(range, 10 + variant)).ok()));
            first_in_background.push(milliseconds(|| {
                in_background.query(self.query(range, 20 + variant)).because("filling")
            }));
            wait_for("the background fill", || {
                // Each look that finds it unfinished runs the whole query, ahead of the fill.
                sleep(Duration::from_secs(2));
                in_background.query(self.query(range, 20 + variant)).outcome() == "hit"
            });
            settle();
            first.push(milliseconds(|| proxy.query(self.query(range, variant)).expect("fill")));
            settle();
        }

        let whole = self.query(range, 1);
        let mut shifts = 47_000..;
        let mut moved = || shifts.next().map(|shift| self.query(range.map(|at| at + shift), 1)).unwrap();
        for _ in 0..3 {
            proxy.same(moved()).ok();
            proxy.same(&whole).expect("hit");
            settle();
        }
        let warm = median((0..WARM_RUNS).map(|_| milliseconds(|| proxy.query(&whole).expect("hit"))));
        let moving = median((0..WARM_RUNS).map(|_| milliseconds(|| proxy.query(moved()).expect("hit"))));

        let by_hand = Call::sql(self.view(server, range));
        crate::harness::assert_same(&server.query(&whole), &server.query(&by_hand));
        let view = median((0..WARM_RUNS).map(|_| milliseconds(|| server.query(&by_hand))));
        server.run("DROP TABLE shop.rollup SYNC");

        let [direct, first, first_in_background] = [direct, first, first_in_background].map(median);
        Timing { name: self.name, direct, first, first_in_background, warm, moving, view }
    }
}

pub fn rules(extra: &str) -> String {
    rule("events", "timestamp", extra) + &rule("requests", "ts", &format!("window = '1h'\n{extra}"))
}

fn within(column: &str, range: [i64; 2]) -> String {
    let [start, end] = range.map(|at| DateTime::from_timestamp(at, 0).unwrap().naive_utc());
    format!("{column} >= '{start}' AND {column} < '{end}'")
}

pub fn run() {
    for millions in [3, 30] {
        let server = ClickHouse::start();
        server.load(millions * 1_000_000);
        server.run("OPTIMIZE TABLE shop.events FINAL");
        server.run("OPTIMIZE TABLE shop.requests FINAL");
        let start = |extra: &str| Setup::on(&server).rules(rules(extra)).start();
        let (proxy, in_background) = (start(""), start("on_miss = 'background'"));

        println!("\n### {millions} million rows\n");
        println!(
            "| Panel | Direct | First query | First, in background | Warm | Warm, moving range | Materialized view |"
        );
        println!("|---|--:|--:|--:|--:|--:|--:|");
        let timings: Vec<_> = PANELS
            .iter()
            .map(|panel| panel.measure(&server, &proxy, &in_background))
            .inspect(print)
            .collect();
        if millions == 30 {
            std::fs::write(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/performance.svg"), plot::svg(&timings))
                .unwrap();
        }
    }
}

fn print(it: &Timing) {
    let costs = [it.first, it.first_in_background].map(|time| format!("{:.2}×", time / it.direct));
    let gains = [it.warm, it.moving, it.view].map(|time| format!("{time:.1} ms ({:.1}×)", it.direct / time));
    println!("| {} | {:.0} ms | {} | {} |", it.name, it.direct, costs.join(" | "), gains.join(" | "));
}
