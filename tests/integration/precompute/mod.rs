//! Queries that their authors split by time, and filling ahead of a read.

mod ensure;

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
