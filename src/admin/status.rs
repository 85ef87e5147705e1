//! `GET /v1/status`: what this proxy has seen since it started.

use std::sync::Arc;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::ApiError;
use crate::app::App;
use crate::config::Mode;
use crate::metrics::Totals;

const POINTS: usize = 60;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Period {
    /// How far back `series` reaches. The default is an hour, and a day is kept.
    seconds: Option<u32>,
}

#[derive(Serialize, JsonSchema)]
pub struct Status {
    version: &'static str,
    /// Running totals over the period, the oldest first. The last is of this moment.
    series: Vec<Totals>,
    /// Why queries were not accelerated, the most frequent first.
    reasons: Vec<ReasonCount>,
    /// The rules in force.
    rules: Vec<RuleEntry>,
    /// Why the latest edit of the rule files was refused.
    rules_error: Option<String>,
}

#[derive(Serialize, JsonSchema)]
struct ReasonCount {
    code: &'static str,
    meaning: &'static str,
    count: u64,
}

#[derive(Serialize, JsonSchema)]
struct RuleEntry {
    kind: &'static str,
    name: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    table: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    mode: Option<Mode>,
}

pub async fn get(app: Arc<App>, period: Period) -> Result<Status, ApiError> {
    let (history, rules) = (app.metrics.history(), app.rules.load());
    let now = chrono::Utc::now().timestamp();
    let entries = rules.names().into_iter().map(|(kind, name)| {
        let rule = rules.preaggregate.iter().find(|rule| kind == "preaggregate" && *rule.name == *name);
        let (table, mode) = rule.map(|rule| (rule.table.to_string(), rule.mode)).unzip();
        RuleEntry { kind, name: name.into(), table, mode }
    });
    let reasons = history.reasons().into_iter();
    Ok(Status {
        version: env!("CARGO_PKG_VERSION"),
        series: history.series(Duration::from_secs(period.seconds.unwrap_or(3600).into()), now, POINTS),
        reasons: reasons
            .map(|(reason, count)| ReasonCount { code: reason.code(), meaning: reason.meaning(), count })
            .collect(),
        rules: entries.collect(),
        rules_error: app.metrics.rules_error(),
    })
}
