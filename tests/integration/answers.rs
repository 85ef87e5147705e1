//! Runs the files in `tests/cases`: each query cold, warm and over a later range, directly and through the proxy.
//!
//! A case has `sql`, the `table` whose range fills `@from@` and `@to@` (also `_date`, `_iso`, `_s`, `_ms`), and
//! `expect`: `hit` (must be accelerated), `pass` (must not be), `fallback`, or `same` (any of them). Optional:
//! the `reason` for a pass, URL `params`, `ordered` (row order counts), and `after` (a case to run first).

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};

use chrono::{DateTime, Utc};
use serde::Deserialize;

use crate::harness::*;

#[derive(Deserialize)]
struct Cases {
    case: Vec<Case>,
}

#[derive(Deserialize)]
struct Case {
    name: String,
    table: String,
    expect: String,
    sql: String,
    reason: Option<String>,
    after: Option<String>,
    #[serde(default)]
    params: BTreeMap<String, String>,
    #[serde(default)]
    ordered: bool,
}

impl Case {
    fn ask(&self, proxy: &Proxy, range: [i64; 2]) -> Reply {
        let call = Call::sql(with_range(&self.sql, range));
        let call =
            self.params.iter().fold(call, |call, (name, value)| call.param(name, with_range(value, range)));
        if self.ordered { proxy.same_order(call) } else { proxy.same(call) }
    }

    fn run(&self, proxy: &Proxy, all: &[Case], now: i64) {
        let range = match self.table.as_str() {
            "events" => [1_772_087_123, 1_774_956_001],
            _ => [now - 9 * 86_400 - 4321, now - 30 * 3600],
        };
        if let Some(first) = &self.after {
            all.iter().find(|case| case.name == *first).unwrap().ask(proxy, range);
        }
        keep_clear_of_the_hour(&self.sql);
        let [cold, warm, later] =
            [range, range, range.map(|at| at + 86_823)].map(|range| self.ask(proxy, range));
        match self.expect.as_str() {
            "hit" => {
                cold.expect_any(&["fill", "hit"]);
                warm.expect("hit");
                later.expect_any(&["fill", "hit"]);
            }
            "same" => {}
            outcome => {
                let warm = warm.expect(outcome);
                self.reason.iter().for_each(|reason| assert_eq!(warm.reason(), reason));
            }
        }
    }
}

pub fn with_range(text: &str, range: [i64; 2]) -> String {
    let mut text = text.to_owned();
    for (name, seconds) in ["from", "to"].into_iter().zip(range) {
        let iso = DateTime::from_timestamp(seconds, 0).unwrap().to_rfc3339()[..19].to_owned();
        let spellings = [
            ("", iso.replace('T', " ")),
            ("_date", iso[..10].to_owned()),
            ("_iso", iso),
            ("_s", seconds.to_string()),
            ("_ms", (seconds * 1000).to_string()),
        ];
        for (suffix, value) in spellings {
            text = text.replace(&format!("@{name}{suffix}@"), &value);
        }
    }
    text
}

pub fn rules() -> String {
    rule("events", "timestamp", "max_job_span = '30d'")
        + &rule("requests", "ts", "derived_time = { date = 'toDate(ts)' }")
}

fn run(file: &str) {
    let (cases, now) = (toml::from_str::<Cases>(file).unwrap().case, Utc::now().timestamp());
    let proxy = Proxy::with_rules(rules());
    let fails = |case: &&Case| {
        let failed = catch_unwind(AssertUnwindSafe(|| case.run(&proxy, &cases, now))).is_err();
        if failed {
            eprintln!("^ in the case {}", case.name);
        }
        failed
    };
    let failed: Vec<_> = cases.iter().filter(fails).map(|case| &case.name).collect();
    assert!(failed.is_empty(), "{failed:?}");
}

#[test]
fn one_select() {
    run(include_str!("../cases/core.toml"));
}

#[test]
fn nesting_aliases_and_settings() {
    run(include_str!("../cases/sql.toml"));
}

#[test]
fn dashboard_tools() {
    run(include_str!("../cases/tools.toml"));
}

#[test]
fn traps() {
    run(include_str!("../cases/traps.toml"));
}

#[test]
fn later_bounds_and_states() {
    run(include_str!("../cases/above.toml"));
}

#[test]
fn names_from_other_selects() {
    run(include_str!("../cases/scopes.toml"));
}
