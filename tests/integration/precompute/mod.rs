//! Queries that their authors split by time, and filling ahead of a read.

mod ensure;
mod examples;
mod templates;
mod warm;

use std::fmt::Display;

use crate::harness::clickhouse;

const WINDOW: &str = "timestamp >= {time_window_min} AND timestamp < {time_window_max}";

/// Its rows have no time to slice them by.
fn per_person(table: &str) -> String {
    format!(
        "SELECT person_id AS p, count() AS seen FROM {table} WHERE event = {{event}} AND {WINDOW} GROUP BY p"
    )
}

/// What a sum over [`per_person`] must come to.
fn raw_per_person(table: &str, from: &str, to: &str) -> String {
    format!(
        "SELECT person_id AS p, count() AS n FROM {table} \
         WHERE event = 'signup' AND timestamp >= '{from}' AND timestamp < '{to}' GROUP BY p"
    )
}

/// A template called `t`.
fn template(sql: &str, extra: &str) -> String {
    format!("\n[[template]]\nname = 't'\nparams = {{ event = 'String' }}\nsql = \"\"\"{sql}\"\"\"\n{extra}\n")
}

/// The sum over a template of [`per_person`].
fn call(from: &str, to: &str) -> String {
    format!(
        "SELECT p, sum(seen) AS n FROM preagg.t(time_from = '{from}', time_to = '{to}', event = 'signup') GROUP BY p"
    )
}

/// Creates a table of events that a test may change.
fn events(database: &impl Display) -> String {
    clickhouse().run(format!(
        "CREATE TABLE {database}.events (timestamp DateTime, event String, person_id UInt64) ORDER BY timestamp \
         AS SELECT toDateTime('2026-02-01') + number * 600, 'signup', number % 7 FROM numbers(1000)"
    ));
    format!("{database}.events")
}
