//! Seeded random queries, directly and through the proxy.
//!
//! `PREAGG_QUERIES=20000 PREAGG_SEED=2 tests/run generated -- --nocapture` makes a long run.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};

use fastrand::Rng;

use crate::answers::with_range;
use crate::harness::*;

/// These hours have a hundred times the rows of the others, so that their minutes are merged. Two lie at clock changes.
const BUSY_HOURS: [i64; 5] = [1_772_704_800, 1_772_949_600, 1_772_960_400, 1_773_907_200, 1_774_746_000];

const ZONES: &[&str] =
    &["UTC", "America/New_York", "Europe/Berlin", "Asia/Kathmandu", "America/Havana", "Australia/Lord_Howe"];

const BUCKETS: &[&str] = &[
    "toStartOfDay(timestamp)",
    "toDate(timestamp, 'ZONE')",
    "toStartOfDay(toTimeZone(timestamp, 'ZONE'))",
    "toStartOfHour(timestamp, 'ZONE')",
    "toStartOfInterval(timestamp, INTERVAL 6 HOUR, 'ZONE')",
    "toStartOfInterval(timestamp, INTERVAL 700 MINUTE)",
    "toStartOfInterval(toDateTime(timestamp), INTERVAL 2 DAY)",
    "toMonday(timestamp, 'ZONE')",
    "date_trunc('month', timestamp)",
    "intDiv(toUInt32(timestamp), 14400) * 14400 * 1000",
    "toStartOfDay(timestamp + INTERVAL 3 HOUR)",
    "toHour(timestamp, 'ZONE')",
    "formatDateTime(timestamp, '%m/%d', 'ZONE')",
    "formatDateTime(timestamp, '%F', 'ZONE')",
    "formatDateTime(toStartOfHour(timestamp), '%Y-%m-%d %H:00', 'ZONE')",
    "formatDateTime(toStartOfDay(timestamp, 'ZONE'), '%FT%T.000')",
    "toString(toMonday(timestamp))",
    "toString(toStartOfHour(timestamp), 'ZONE')",
    "formatDateTime(timestamp, '%d.%m.%Y %R', 'ZONE')",
    "formatDateTime(date_trunc('hour', timestamp), '%F %H')",
    "date_trunc('day', timestamp::DateTime('ZONE'))",
    "tumbleEnd(toDateTime(timestamp), toIntervalHour(3), 'ZONE')",
    "toUnixTimestamp(timestamp) - toUnixTimestamp(timestamp) % 7200",
    "dateDiff('day', toDateTime('2026-02-20 00:00:00'), timestamp, 'ZONE')",
];

/// They have the type of the time column, so each of its bounds fits them too.
const INSTANT_BUCKETS: &[&str] = &[
    "toDateTime64(toStartOfDay(timestamp, 'ZONE'), 6)",
    "toDateTime64(toStartOfHour(timestamp), 6)",
    "toDateTime64(toStartOfInterval(timestamp, INTERVAL 700 MINUTE), 6)",
];

const KEYS: &[&str] = &[
    "country",
    "event",
    "team_id",
    "lower(country)",
    "duration_ms % 3",
    "revenue > 50",
    "JSONExtractString(properties, '$browser')",
    "CASE WHEN duration_ms > 2500 THEN 'slow' WHEN duration_ms > 0 THEN 'quick' END",
    "toString(team_id)",
    "arrayJoin([team_id, 0])",
    "[team_id % 2, 7]",
    "nullIf(event, '$pageview')",
];

const AGGREGATES: &[&str] = &[
    "count()",
    "COUNT(*)",
    "count(duration_ms)",
    "count(DISTINCT person_id)",
    "count(DISTINCT event, duration_ms % 5)",
    "countIf(duration_ms > 4000)",
    "count(DISTINCT country) FILTER (WHERE revenue > 0)",
    "sum(revenue)",
    "sum(revenue / 7)",
    "sum(DISTINCT duration_ms)",
    "sumIf(duration_ms, event = 'never')",
    "sumOrNull(if(team_id = 3, duration_ms, NULL))",
    "avg(duration_ms)",
    "avgIf(team_id, revenue > 190)",
    "avgWeighted(team_id, length(event))",
    "min(timestamp)",
    "max(toTimeZone(timestamp, 'ZONE'))",
    "minIf(country, revenue > 100)",
    "max(duration_ms * 2)",
    "maxOrDefault(duration_ms)",
    "avgIfOrNull(duration_ms, revenue > 199)",
    "uniqIfOrNull(country, revenue > 199)",
    "quantileExactIfOrNull(0.5)(team_id, revenue > 199)",
    "argMax(distinct_id, timestamp)",
    "argMin(duration_ms, timestamp)",
    "argMinIf((event, duration_ms), timestamp, team_id = 2)",
    "uniq(person_id)",
    "uniq(duration_ms)",
    "uniqExact(`$session_id`)",
    // No group has the 32,768 values at which the order of its rows would decide whether this estimates.
    "uniqCombined(20)(distinct_id)",
    "uniqUpTo(3)(country)",
    "uniqArray([team_id, length(event)])",
    "quantileExact(0.9)(duration_ms)",
    "quantilesTiming(0.5, 0.99)(duration_ms)",
    "medianExact(revenue)",
    "groupBitOr(team_id)",
    "sumMap([team_id], [length(event)])",
    "maxMap(map(country, team_id))",
    "sumForEach([team_id, 1])",
    "countResample(0, 4, 1)(team_id)",
    "arraySort(groupUniqArray(event))",
    "arraySort(groupArrayIf(duration_ms, revenue > 198))",
    "groupArraySorted(3)(distinct_id)",
    "retention(event = 'signup', revenue > 0)",
    "sum(revenue) / greatest(count(), 1)",
    "max(timestamp) - min(timestamp) > 3600",
    "finalizeAggregation(uniqState(duration_ms))",
    "finalizeAggregation(avgStateIf(duration_ms, revenue > 190))",
];

const FILTERS: &[&str] = &[
    "event = '$pageview'",
    "event = 'never'",
    "team_id IN (2, 3)",
    "country NOT IN ('US', 'Côte d\\'Ivoire')",
    "duration_ms > 1000",
    "(revenue > 0 OR duration_ms IS NULL)",
    "match(distinct_id, '^user-\\d\\d$')",
    "toHour(timestamp, 'ZONE') BETWEEN 9 AND 17",
    "arrayExists(timestamp -> timestamp = team_id, [1, 3])",
    "1 = 1",
];

/// A column side, and constants that it can be compared with.
const BOUNDS: &[(&str, &[&str])] = &[
    (
        "timestamp",
        &[
            "'@at@'",
            "'@at_date@'",
            "@at_s@",
            "'@at_ms@000000'",
            "toDateTime(@at_s@)",
            "toDateTime('@at_date@', 'ZONE')",
            "toDate('@at_date@')",
            "toDateTime64('@at_date@ 23:59:59.999999', 6)",
            "toDateTime64('@at_date@ 23:59:59.999', 3, 'ZONE')",
            "fromUnixTimestamp64Milli(@at_ms@)",
            "parseDateTimeBestEffort('@at_iso@+05:30')",
            "parseDateTime('@at_date@', '%F', 'ZONE')",
            "toStartOfHour(toDateTime(@at_s@)) - INTERVAL 1 DAY",
            "addDays(toStartOfDay(toDateTime(@at_s@, 'ZONE')), 1)",
        ],
    ),
    (
        "toTimeZone(timestamp, 'ZONE')",
        &["'@at_date@'", "'@at@'", "assumeNotNull(toDateTime('@at@', 'ZONE'))"],
    ),
    ("toDateTime(timestamp)", &["'@at_date@ 23:59:59'", "'@at_date@ 00:00:00'", "toDateTime(@at_s@)"]),
    ("toDate(timestamp)", &["'@at_date@'", "toDate(@at_s@)", "toDateTime('@at@')"]),
    ("toDate(timestamp, 'ZONE')", &["'@at_date@'", "toMonday(toDate('@at_date@'))"]),
    ("CAST(timestamp AS Date)", &["'@at_date@'"]),
    ("toStartOfHour(timestamp)", &["'@at@'", "'@at_date@ 23:00:00'"]),
    ("toStartOfInterval(timestamp, INTERVAL 5 HOUR, 'ZONE')", &["toDateTime(@at_s@)"]),
    ("toUnixTimestamp64Milli(timestamp)", &["@at_ms@", "@at_s@ * 1000"]),
    ("timestamp + INTERVAL 1 DAY", &["'@at@'", "toDateTime(@at_s@)"]),
    ("subtractHours(toTimeZone(timestamp, 'ZONE'), 7)", &["'@at_date@'", "toDateTime(@at_s@)"]),
    ("formatDateTime(timestamp, '%Y-%m-%d', 'ZONE')", &["'@at_date@'", "'@at@'"]),
    ("toString(toDate(timestamp))", &["'@at_date@'"]),
    ("formatDateTime(timestamp, '%F %T')", &["'@at_date@'", "'@at@'"]),
    ("dateDiff('hour', toDateTime(1767225600), timestamp, 'ZONE')", &["intDiv(@at_s@ - 1767225600, 3600)"]),
    ("toRelativeHourNum(timestamp)", &["intDiv(@at_s@, 3600)"]),
    ("toYYYYMMDD(timestamp)", &["toYYYYMMDD(toDate('@at_date@'))"]),
];

const WINDOWS: &[&str] = &[
    "window = 'auto'",
    "",
    "window = '1h'",
    "window = 'auto'\ntimezone = 'Asia/Kathmandu'",
    "timezone = 'America/New_York'",
    "window = '6h'\ntimezone = 'Asia/Kolkata'",
    "window = '2d'",
    "window = 'auto'",
    "window = 'auto'\ntimezone = 'America/New_York'",
];

fn pick<T: Copy>(rng: &mut Rng, from: &[T]) -> T {
    from[rng.usize(..from.len())]
}

fn some(rng: &mut Rng, from: &[&str], count: std::ops::RangeInclusive<usize>) -> Vec<String> {
    let count = rng.usize(count);
    rng.choose_multiple(from.iter().map(ToString::to_string), count)
}

/// A SELECT with `BOUNDS` in place of its bounds, and whether it sorts its rows fully.
fn select(rng: &mut Rng) -> (String, bool) {
    let mut keys = if rng.u8(..3) > 0 { some(rng, BUCKETS, 1..=1) } else { Vec::new() };
    keys.extend(some(rng, KEYS, 0..=2));
    let aggregates = some(rng, AGGREGATES, usize::from(keys.is_empty())..=4);
    let names: Vec<_> = (0..keys.len()).map(|index| format!("k{index}")).collect();
    let named = keys.iter().zip(&names).map(|(key, name)| format!("{key} AS {name}"));
    let columns: Vec<_> = named.chain(aggregates.iter().cloned()).collect();

    let source = pick(rng, &["events", "shop.events AS e", "(SELECT * FROM events WHERE team_id != 2) AS v"]);
    // Over a dataset that expands an array, only the dataset may call `arrayJoin`.
    let is_expanded = rng.u8(..8) == 0 && !keys.iter().any(|key| key.contains("arrayJoin"));
    let source = if is_expanded { "(SELECT *, arrayJoin(range(team_id)) FROM events)" } else { source };
    let filter: String = some(rng, FILTERS, 0..=2).iter().map(|term| format!("{term} AND ")).collect();
    let mut sql = format!("SELECT {} FROM {source} WHERE {filter}BOUNDS", columns.join(", "));
    let mut is_sorted = keys.is_empty();
    if !keys.is_empty() {
        let positions: Vec<_> = (1..=keys.len()).map(|position| position.to_string()).collect();
        let spelling = rng.usize(..3);
        let subtotals = pick(rng, &["", "", "", "", "", " WITH TOTALS", " WITH ROLLUP", " WITH CUBE"]);
        sql += &format!(" GROUP BY {}{subtotals}", [&names, &keys, &positions][spelling].join(", "));
        sql +=
            pick(rng, &["", "", "", " HAVING count() > 3", " HAVING max(revenue) > 10 OR min(team_id) = 1"]);
        // Subtotals blank their keys, and may then tie with a group.
        is_sorted = rng.bool() && matches!(subtotals, "" | " WITH TOTALS");
        if is_sorted {
            sql += &format!(" ORDER BY {}{}", pick(rng, &["", "count() DESC, "]), names.join(", "));
            sql += pick(rng, &["", "", " LIMIT 20", " LIMIT 5 OFFSET 2", " LIMIT 2 BY k0"]);
        }
    }
    match rng.u8(..8) {
        0 => (format!("WITH totals AS ({sql}) SELECT * FROM totals"), false),
        1 => (format!("SELECT count() FROM ({sql})"), false),
        3 if !sql.contains("TOTALS") => (format!("SELECT * FROM ({sql}) LIMIT 1048575"), false),
        // Sorted by its keys, ClickHouse drops groups early, and `rows_before_limit_at_least` is arbitrary.
        2 if is_sorted && !sql.contains("ORDER BY k0") => (format!("{sql} FORMAT JSON"), true),
        _ => (sql, is_sorted),
    }
}

/// A SELECT with `LATER` in place of bounds that follow the aggregation, where its bucket is called `t`.
fn bounded_later(rng: &mut Rng) -> String {
    let (bucket, key) = (pick(rng, INSTANT_BUCKETS), pick(rng, &KEYS[..9]));
    let (aggregate, filter) = (pick(rng, AGGREGATES), pick(rng, FILTERS));
    let dataset = format!(
        "SELECT {bucket} AS t, {key} AS k, {aggregate} AS a, uniqState(person_id) AS s FROM events \
         WHERE {filter} GROUP BY t, k"
    );
    let plain = dataset.replace(", uniqState(person_id) AS s", "");
    match rng.u8(..4) {
        0 => format!("{plain} HAVING LATER"),
        1 => format!("SELECT * FROM ({plain}) AS v WHERE LATER AND k IS NOT NULL"),
        2 => format!("WITH v AS ({dataset}) SELECT k, count(), uniqMerge(s) FROM v WHERE LATER GROUP BY k"),
        _ => format!("SELECT * FROM (SELECT t, count(a) FROM ({plain}) GROUP BY t) WHERE LATER"),
    }
}

fn bounds(rng: &mut Rng) -> String {
    let mut bound = |end: &str, operators: [(&str, &str, &str); 2]| {
        let (side, constants) = if rng.bool() { BOUNDS[0] } else { pick(rng, BOUNDS) };
        let (constant, (infix, flipped, function)) =
            (pick(rng, constants).replace("@at", end), pick(rng, &operators));
        let constant = if rng.u8(..10) == 0 { format!("(SELECT {constant})") } else { constant };
        match rng.u8(..7) {
            0 => format!("{constant} {flipped} {side}"),
            1 => format!("ifNull({function}({side}, {constant}), 0)"),
            2 => format!("({side} {infix} {constant}) = 1"),
            3 => format!("('{end}@' = '' OR {side} {infix} {constant})"),
            _ => format!("{side} {infix} {constant}"),
        }
    };
    let lower = bound("@from", [(">=", "<=", "greaterOrEquals"), (">", "<", "greater")]);
    let upper = bound("@to", [("<=", ">=", "lessOrEquals"), ("<", ">", "less")]);
    format!("{lower} AND {upper}")
}

fn number(name: &str, default: usize) -> usize {
    std::env::var(name).map_or(default, |text| text.parse().unwrap())
}

/// A range around the clock changes of March and April. Under automatic windows it lasts from minutes to years.
fn any_range(rng: &mut Rng, is_auto: bool) -> [i64; 2] {
    let start = 1_772_500_000 + rng.i64(0..20 * 86_400);
    if !is_auto {
        return [start, start + rng.i64(2 * 86_400..18 * 86_400)];
    }
    if rng.bool() {
        let first = rng.usize(..BUSY_HOURS.len() - 1);
        return [BUSY_HOURS[first], pick(rng, &BUSY_HOURS[first + 1..])];
    }
    let most = pick(rng, &[1800, 6 * 3600, 36 * 3600, 5 * 86_400, 18 * 86_400, 18 * 86_400, 900 * 86_400]);
    [start, start + rng.i64(most / 8..most)]
}

/// A database with a copy of `events` that has more rows in [`BUSY_HOURS`]. Still no two share a timestamp.
fn with_busy_hours() -> Database {
    let database = clickhouse().scratch();
    clickhouse().run(format!("CREATE TABLE {database}.events AS shop.events"));
    clickhouse().run(format!(
        "INSERT INTO {database}.events SELECT * FROM shop.events UNION ALL \
         SELECT * EXCEPT n REPLACE fromUnixTimestamp64Micro(toInt64({BUSY_HOURS:?}[1 + n % 5] * 1000000 + intDiv(n, 5) * 900000 + 99991), 'UTC') \
         AS timestamp FROM (SELECT *, row_number() OVER (ORDER BY uuid) - 1 AS n FROM shop.events) WHERE n < 20000"
    ));
    // On a tie, `argMin` may give either row.
    assert_eq!(
        clickhouse().run(format!("SELECT count() - uniqExact(timestamp) FROM {database}.events")),
        "0"
    );
    database
}

/// Stores one wide query, and then asks for parts of it: other values, fewer keys and aggregates, and coarser buckets.
#[test]
fn families_of_queries_have_equal_answers() {
    const COARSE: &[&str] = &[
        "toStartOfHour(timestamp)",
        "toDate(timestamp)",
        "toStartOfDay(timestamp, 'ZONE')",
        "toMonday(timestamp, 'ZONE')",
        "toStartOfInterval(timestamp, INTERVAL 90 MINUTE)",
        "toYYYYMM(timestamp)",
        "toHour(toStartOfHour(timestamp))",
        "event",
        "lower(country)",
        "country",
    ];
    const MEASURES: &[&str] = &[
        "count()",
        "sum(revenue)",
        "min(duration_ms)",
        "max(timestamp)",
        "countIf(duration_ms > 900)",
        "sumIf(duration_ms, team_id = 2)",
        "minIf(team_id, team_id > 3)",
        "uniqExact(person_id)",
        "avg(duration_ms)",
        "count(duration_ms)",
    ];
    const VALUES: &[&str] = &[
        "1",
        "country = 'DE'",
        "country = 'US'",
        "country IN ('FR', 'DE')",
        "country != ''",
        "country = 'none'",
        "event = 'signup'",
        "event NOT IN ('$pageview')",
        "event = 'signup' AND country != 'US'",
        "team_id = 1",
        "team_id = 2",
        "team_id = '3'",
        "team_id IN (-1, 1.5, 4)",
    ];
    let (total, mut rng) = (number("PREAGG_QUERIES", 80), Rng::with_seed(number("PREAGG_SEED", 1) as u64));
    let mut outcomes = BTreeMap::<String, usize>::new();
    // Most of the cost is in the first fills of a proxy.
    let members = if total > 1000 { 40 } else { 8 };
    for _ in 0..total.div_ceil(5 * members) {
        let proxy = Proxy::with_rules(plain_rule("events", "timestamp", "min_gain = 0.01"));
        let (bucket, zone) = (
            ["toStartOfHour(timestamp), ", "toDate(timestamp), ", ""][rng.usize(..3)],
            pick(&mut rng, ZONES),
        );
        let measures: Vec<_> = MEASURES.iter().copied().filter(|_| rng.bool()).chain(["count()"]).collect();
        let whole = "timestamp >= '2026-03-01' AND timestamp < '2026-04-06'";
        let wide = format!(
            "SELECT {bucket}country, event, {} FROM events WHERE {whole} GROUP BY {bucket}country, event",
            measures.join(", ")
        );
        (0..2).for_each(|_| _ = proxy.same(&wide).ok());
        for _ in 0..members {
            let keys: Vec<_> = (0..rng.usize(..3))
                .map(|index| format!("{} AS k{index}, ", pick(&mut rng, COARSE)))
                .collect();
            let group_by = if keys.is_empty() { "" } else { "GROUP BY ALL" };
            let values = [(); 2].map(|()| measures[rng.usize(..measures.len())]);
            for _ in 0..5 {
                let (step, filter) = ([1, 3600, 86_400][rng.usize(..3)], pick(&mut rng, VALUES));
                let [start, end] =
                    [1_772_323_200, 1_774_800_000].map(|at: i64| (at + rng.i64(0..7 * 86_400)) / step * step);
                let filter = if filter == "1" { String::new() } else { format!("{filter} AND ") };
                let sql = format!(
                    "SELECT {}{} AS a, {} AS b FROM events WHERE {filter}timestamp >= '@from@' AND timestamp < '@to@' {group_by}",
                    keys.concat(),
                    values[0],
                    values[1]
                );
                let sql = with_range(&sql.replace("ZONE", zone), [start, end]);
                let reply = catch_unwind(AssertUnwindSafe(|| proxy.same(&sql).ok()))
                    .unwrap_or_else(|_| panic!("{sql} after {wide}"));
                *outcomes.entry(reply.outcome().into()).or_default() += 1;
            }
        }
        eprintln!("{outcomes:?}");
    }
    assert!(outcomes["hit"] * 6 >= total && !outcomes.contains_key("fallback"), "{outcomes:?}");
}

#[test]
fn random_queries_have_equal_answers() {
    let (total, mut rng) = (number("PREAGG_QUERIES", 180), Rng::with_seed(number("PREAGG_SEED", 1) as u64));
    // Most of the cost is in the first fills of a shape.
    let (ranges_per_select, per_proxy, per_place) = if total > 1000 { (40, 200, 10) } else { (6, 60, 3) };
    let database = with_busy_hours();
    let (mut outcomes, mut wrong) = (BTreeMap::<String, usize>::new(), Vec::new());

    for window in WINDOWS.iter().cycle().take(total.div_ceil(per_proxy)) {
        let proxy = Proxy::with_rules(rule(
            &format!("{database}.events"),
            "timestamp",
            &format!("max_job_span = '30d'\n{window}"),
        ));
        for _ in 0..per_proxy / ranges_per_select {
            let (select, is_sorted) =
                if rng.u8(..8) == 0 { (bounded_later(&mut rng), false) } else { select(&mut rng) };
            let zone = pick(&mut rng, ZONES);
            let mut spelling = bounds(&mut rng);
            let mut place = [0; 2];
            for index in 0..ranges_per_select {
                // The same spelling over another range is planned from memory.
                if rng.bool() {
                    spelling = bounds(&mut rng);
                }
                if index % per_place == 0 {
                    place = any_range(&mut rng, window.contains("auto"));
                }
                // As a dashboard's does, the range then moves within the hours of its ends.
                let mut range = place.map(|at| at - at % 3600 + rng.i64(0..3600));
                range.sort_unstable();
                let sql =
                    select.replace("BOUNDS", &spelling).replace("LATER", &spelling.replace("timestamp", "t"));
                let sql =
                    with_range(&sql.replace("ZONE", zone).replace("shop.", &format!("{database}.")), range);
                let call = || Call::sql(&sql).param("database", &database);
                let ask = || if is_sorted { proxy.same_order(call()) } else { proxy.same(call()) };
                match catch_unwind(AssertUnwindSafe(ask)) {
                    Ok(reply) => {
                        if !matches!(reply.reason(), "" | "short-range") {
                            eprintln!("{}: {sql}", reply.reason());
                        }
                        *outcomes.entry(format!("{} {}", reply.outcome(), reply.reason())).or_default() += 1;
                    }
                    Err(_) => wrong.push(format!("{window:?}: {sql}")),
                }
            }
        }
        eprintln!("{} wrong so far, beside {outcomes:?}", wrong.len());
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
    let count = |outcome: &str| {
        outcomes.iter().filter(|(key, _)| key.starts_with(outcome)).map(|(_, count)| count).sum::<usize>()
    };
    assert!(
        (count("hit") + count("fill")) * 10 >= (total - count("pass short-range")) * 9,
        "too few were accelerated: {outcomes:?}"
    );
    assert_eq!(count("fallback"), 0, "{outcomes:?}");
}
