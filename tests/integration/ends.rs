//! The hours in which a range ends, on a table with many rows a minute, and reads that count their rows as they go.

use crate::answers::with_range;
use crate::harness::*;

/// 2026-03-05 10:00 UTC. The table has a row every half second for four hours from then.
const START: i64 = 1_772_704_800;
const RANGE: &str = "ts >= '@from@' AND ts < '@to@'";
const SERIES: &str =
    "SELECT toStartOfHour(ts) AS t, kind, uniqExact(id), min(n) FROM t WHERE BOUNDS GROUP BY t, kind";
const TOTAL: &str = "SELECT count(), argMax(id, ts) FROM t WHERE BOUNDS";

struct Busy {
    database: Database,
    proxy: Proxy,
}

impl Busy {
    fn from(start: i64) -> Self {
        let database = clickhouse().scratch();
        clickhouse().run(format!(
            "CREATE TABLE {database}.t ENGINE = MergeTree ORDER BY ts AS \
             SELECT fromUnixTimestamp64Milli(toInt64({start} * 1000 + number * 500), 'UTC') AS ts, \
             toLowCardinality(['a', 'b'][1 + number % 2]) AS kind, cityHash64(number) % 5000 AS id, \
             nullIf(number % 1000, 0) AS n FROM numbers(28800)"
        ));
        let proxy = Proxy::with_rules(rule(&format!("{database}.t"), "ts", "window = 'auto'"));
        Self { database, proxy }
    }

    fn call(&self, select: &str, bounds: &str, [from, to]: [i64; 2]) -> Call {
        let sql = with_range(&select.replace("BOUNDS", bounds), [START + from, START + 3 * 3600 + to]);
        Call::sql(sql).param("database", &self.database)
    }

    /// Asks until the read counts its rows as it goes, and reads at most so many. Each answer must be right.
    #[track_caller]
    fn settle(&self, call: &Call, most_rows: u64) {
        wait_for("a small read that counts as it goes", || {
            let id = unique("read");
            self.proxy.same(call.clone().param("query_id", &id)).expect_any(&["fill", "hit"]);
            let filter = format!(
                "query_id = '{id}' AND position(query, '_preagg_total') AND read_rows <= {most_rows}"
            );
            clickhouse().logged("countIf(type = 'QueryFinish')", &filter) == 1
        });
    }
}

#[test]
fn only_the_minutes_that_a_bound_cuts_are_read_by_time() {
    let busy = Busy::from(START);
    for select in [SERIES, TOTAL] {
        // Each of the two hours has 7,200 rows by time.
        busy.settle(&busy.call(select, RANGE, [130, 3000]), 2500);
        for ends in [[1, 3599], [59, 60], [60, 61], [900, 899], [3599, 1]] {
            for bounds in [
                RANGE,
                "ts > '@from@' AND ts <= '@to@.5'",
                "toStartOfMinute(ts) >= '@from@' AND toDateTime(ts) <= '@to@'",
                "(ts >= '@from@' AND ts < '2026-03-05 13:20:00') OR (ts >= '2026-03-05 13:20:01' AND ts < '@to@')",
            ] {
                busy.proxy.same(busy.call(select, bounds, ends)).expect_any(&["fill", "hit"]);
            }
        }
    }
}

#[test]
fn a_query_that_needs_exact_times_reads_no_merged_minutes() {
    let busy = Busy::from(START);
    busy.settle(&busy.call(TOTAL, RANGE, [130, 3000]), 2500);
    // The ends of this query are the same shape as those of the first.
    let by_time = "SELECT ts, count(), argMax(id, ts) FROM t WHERE BOUNDS GROUP BY ts";
    let by_second = "SELECT toSecond(ts) AS s, count(), argMax(id, ts) FROM t WHERE BOUNDS GROUP BY s";
    for select in [by_time, by_second, by_time] {
        busy.proxy.same(busy.call(select, RANGE, [130, 3000])).expect_any(&["fill", "hit"]);
    }
}

#[test]
fn integer_and_nullable_times_have_their_minutes_merged_too() {
    for (time, unit, bounds) in [
        ("toNullable(ts)", "", RANGE),
        (
            "toUnixTimestamp64Milli(ts)",
            "time_unit = 'ms'",
            "ts >= toUnixTimestamp('@from@') * 1000 + 500 AND ts < toUnixTimestamp('@to@') * 1000",
        ),
    ] {
        let Busy { database, .. } = Busy::from(START);
        clickhouse().run(format!(
            "CREATE TABLE {database}.u ENGINE = MergeTree ORDER BY tuple() AS SELECT * REPLACE {time} AS ts FROM {database}.t"
        ));
        let proxy =
            Proxy::with_rules(rule(&format!("{database}.u"), "ts", &format!("window = 'auto'\n{unit}")));
        let (busy, select) = (Busy { database, proxy }, TOTAL.replace("FROM t", "FROM u"));
        busy.settle(&busy.call(&select, bounds, [130, 3000]), 2500);
        for ends in [[1, 3599], [59, 60], [3599, 1]] {
            busy.proxy.same(busy.call(&select, bounds, ends)).expect_any(&["fill", "hit"]);
        }
    }
}

#[test]
fn a_late_row_ends_the_use_of_merged_minutes() {
    let busy = Busy::from(START);
    let call = busy.call(SERIES, RANGE, [130, 3000]);
    busy.settle(&call, 2500);
    clickhouse().run(format!("INSERT INTO {}.t VALUES ('2026-03-05 10:40:10', 'late', 1, 1)", busy.database));
    wait_for("the late row", || busy.proxy.query(call.clone()).ok().text().contains("late"));
    busy.proxy.same(call).expect_any(&["fill", "hit"]);
}

#[test]
fn a_range_from_the_clock_reads_merged_minutes() {
    // The rows end before the range does, and no row is within ten minutes of its start.
    let hour = chrono::Utc::now().timestamp() / 3600 * 3600;
    let busy = Busy::from(hour - 6 * 3600);
    let sql =
        TOTAL.replace("BOUNDS", &format!("ts >= now() - INTERVAL 8 HOUR AND ts < {}", hour - 2 * 3600 - 610));
    busy.settle(&Call::sql(sql).param("database", &busy.database), 2500);
}

#[test]
fn lost_rows_are_noticed_by_a_read_that_counts_as_it_goes() {
    // Once the rows of `b` are lost, no stored row passes these conditions, and none would be left to fail on.
    let having = format!("{SERIES} HAVING kind = 'b'");
    let nested = format!("SELECT count() FROM ({SERIES}) WHERE kind = 'b'");
    for (select, lost) in [
        (SERIES, "1"),
        (TOTAL, "1"),
        (TOTAL, "time_window_start = '2026-03-05 10:02:00'"),
        (TOTAL, "time_window_start = '2026-03-05 10:30:00'"),
        (&having, "has([toString(k0), toString(k1)], 'b')"),
        (&nested, "has([toString(k0), toString(k1)], 'b')"),
    ] {
        let busy = Busy::from(START);
        let call = busy.call(select, RANGE, [130, 3000]);
        busy.settle(&call, 2500);
        for table in busy.proxy.stored_tables() {
            clickhouse().run(format!("ALTER TABLE {table} DELETE WHERE {lost} SETTINGS mutations_sync = 1"));
        }
        busy.proxy.same(call).expect("fallback");
    }
}

#[test]
fn ends_that_would_be_too_large_by_time_are_stored_by_minute() {
    // Nearly each row has a time of its own. The hour in the middle has over 5 million, and the ends have 12,000 each.
    let database = clickhouse().scratch();
    clickhouse().run(format!(
        "CREATE TABLE {database}.t ENGINE = MergeTree ORDER BY ts SETTINGS index_granularity = 256 AS \
         SELECT fromUnixTimestamp64Micro(toInt64({START} * 1000000 + at), 'UTC') AS ts FROM \
         (SELECT number * 300000 AS at FROM numbers(36000) UNION ALL SELECT 3600000000 + number * 700 FROM numbers(5100000))"
    ));
    let proxy = Proxy::with_rules(plain_rule(&format!("{database}.t"), "ts", ""));
    let busy = Busy { database, proxy };
    let call = |ends| busy.call("SELECT count(), min(ts), max(ts) FROM t WHERE BOUNDS", RANGE, ends);
    busy.proxy.query(call([130, -600])).because("min-hits");
    wait_for("a hit", || busy.proxy.query(call([130, -600])).outcome() == "hit");
    busy.settle(&call([130, -610]), 2500);
    busy.proxy.same(call([1201, -1])).expect("hit");
    assert!(busy.proxy.rows_filled() <= 121);
    // Minutes cannot answer a query that groups by the time itself.
    let by_time =
        "SELECT ts, count() FROM t WHERE BOUNDS AND toSecond(ts) = 3 AND toMillisecond(ts) = 0 GROUP BY ts";
    for _ in 0..4 {
        busy.proxy.same(busy.call(by_time, RANGE, [130, -610])).ok();
    }
}
