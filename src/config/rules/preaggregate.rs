//! `[[preaggregate]]`

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use chrono_tz::Tz;
use schemars::JsonSchema;
use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::Rule;
use crate::config::Invalid;
use crate::config::value::{self};
use crate::sql::TableName;
use crate::time::{DurationText, Grid, Schedule, TimeUnit};

/// Stores the results of aggregate queries on one table, per window of time.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct PreaggregateRule {
    /// What metrics, logs and commands call this rule.
    pub name: Arc<str>,
    /// The source, as `database.table`.
    #[serde(deserialize_with = "value::table")]
    #[schemars(with = "String")]
    pub table: TableName,
    /// The column that queries bound: a `Date`, `DateTime` or `DateTime64`, or an integer with `time_unit`.
    #[serde(deserialize_with = "value::column")]
    pub time_column: String,
    /// The time column is an integer that counts these since 1970.
    #[serde(default)]
    pub time_unit: Option<TimeUnit>,
    /// A promise: rows that agree in these columns have the same time.
    #[serde(default, deserialize_with = "value::columns")]
    pub time_fixed_by: Vec<String>,
    /// Whether clients get stored results.
    #[serde(default)]
    pub mode: Mode,
    /// The unit that is stored: a duration that divides a day or is whole days. `"auto"` uses several sizes.
    #[serde(default)]
    #[schemars(with = "DurationText")]
    pub window: AutoDuration,
    /// Where windows and TTL cut-offs start, unless the query's bucket names a zone.
    #[serde(default = "utc", deserialize_with = "value::zone")]
    #[schemars(with = "String")]
    pub timezone: Tz,
    /// How long a stored window serves: 7 days, unless set. A table gives each age of window its own.
    #[serde(default)]
    pub ttl: Schedule,
    /// How long a change to the table may go unseen, or a table of that by the age of a window. `"ttl"` turns watching off.
    #[serde(default)]
    #[schemars(with = "Schedule")]
    pub max_staleness: Staleness,
    /// A window that ended less than this ago is read from the source.
    #[serde(default = "minute", with = "DurationText")]
    pub settle: Duration,
    /// What a query does when windows are missing.
    #[serde(default = "OnMiss::auto")]
    pub on_miss: OnMiss,
    /// Fill once a shape was seen this often. Unless set, it is 2 under `on_miss = "auto"`, and else 1.
    pub min_hits: Option<u32>,
    /// Drop a shape whose fill read under this many times the rows that it stored. 0 turns every
    /// judgement of cost off.
    #[serde(default = "number::<2>")]
    pub min_gain: f64,
    /// The longest range that one INSERT fills. `"auto"` goes by what the table can prune.
    #[serde(default)]
    #[schemars(with = "DurationText")]
    pub max_job_span: AutoDuration,
    /// The most shapes that this rule keeps.
    #[serde(default = "count::<60_000>")]
    pub max_shapes: u32,
    /// Columns that are functions of the time column, such as `{ date = "toDate(ts)" }`.
    #[serde(default)]
    pub derived_time: BTreeMap<String, String>,
    /// Narrows the rule to some queries.
    #[serde(default, rename = "match")]
    pub matches: Match,
    /// In shadow mode, the share of queries that is compared.
    #[serde(default = "number::<1>", deserialize_with = "value::share")]
    #[schemars(range(min = 0, max = 1))]
    pub shadow_sample: f64,
    /// When the rule is on, the share of hits that is compared with the source in the background.
    #[serde(default, deserialize_with = "value::share")]
    #[schemars(range(min = 0, max = 1))]
    pub verify_sample: f64,
    /// Fill each new window of this rule's busy shapes as it settles.
    #[serde(default)]
    pub keep_warm: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    /// Answer from stored results.
    #[default]
    On,
    /// Answer from the source, and compare with stored results in the background.
    Shadow,
    /// Ignore this rule.
    Off,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum OnMiss {
    /// Wait for the fill, then read stored results.
    #[default]
    Wait,
    /// Answer from the source, and fill meanwhile.
    Background,
    /// Answer a shape's first query from the source. Later ones wait for a fill that costs about what the query does.
    Auto,
}

impl OnMiss {
    fn auto() -> Self {
        Self::Auto
    }
}

/// A duration, or `"auto"` to let the proxy choose.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct AutoDuration(pub Option<Duration>);

impl<'de> Deserialize<'de> for AutoDuration {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match DurationText::text(deserializer)?.as_str() {
            "auto" => Ok(Self(None)),
            text => DurationText::parse(text)
                .map(|it| Self(Some(it)))
                .map_err(|error| D::Error::custom(format_args!("{error}, or \"auto\""))),
        }
    }
}

impl Serialize for AutoDuration {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match &self.0 {
            Some(duration) => DurationText::serialize(duration, serializer),
            None => serializer.serialize_str("auto"),
        }
    }
}

/// Each list that is not empty must hold for a query.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Match {
    /// The query uses only these aggregate functions.
    pub aggregates: Vec<String>,
    /// The query's filter has each of these conditions.
    pub filters: Vec<String>,
    /// The caller is one of these ClickHouse users.
    pub users: Vec<String>,
}

const DEFAULT_STALENESS: Duration = Duration::from_secs(1);

/// How long a change to a table may go unseen.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Staleness {
    Within(Duration),
    /// Each age of window has its own limit.
    ByAge(Schedule),
    /// The table is not watched.
    Ttl,
}

impl Staleness {
    /// The shortest limit, which is how old a poll may be. `None` when the table is not watched.
    pub fn limit(&self) -> Option<Duration> {
        match self {
            Self::Within(limit) => Some(*limit),
            Self::ByAge(schedule) => Some(schedule.shortest()),
            Self::Ttl => None,
        }
    }
}

impl Default for Staleness {
    fn default() -> Self {
        Self::Within(DEFAULT_STALENESS)
    }
}

impl<'de> Deserialize<'de> for Staleness {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(StalenessVisitor)
    }
}

struct StalenessVisitor;

impl<'de> serde::de::Visitor<'de> for StalenessVisitor {
    type Value = Staleness;

    fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str(
            r#"seconds, a duration such as "1s", "ttl", or a table such as { "2d" = "1s", default = "1h" }"#,
        )
    }

    fn visit_str<E: serde::de::Error>(self, text: &str) -> Result<Staleness, E> {
        match text {
            "ttl" => Ok(Staleness::Ttl),
            text => DurationText::parse(text)
                .map(Staleness::Within)
                .map_err(|error| E::custom(format_args!("{error}, or \"ttl\""))),
        }
    }

    fn visit_i64<E: serde::de::Error>(self, seconds: i64) -> Result<Staleness, E> {
        self.visit_str(&seconds.to_string())
    }

    fn visit_u64<E: serde::de::Error>(self, seconds: u64) -> Result<Staleness, E> {
        self.visit_str(&seconds.to_string())
    }

    fn visit_map<M: serde::de::MapAccess<'de>>(self, map: M) -> Result<Staleness, M::Error> {
        Schedule::from_table(map, DEFAULT_STALENESS).map(Staleness::ByAge)
    }
}

impl Serialize for Staleness {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.limit() {
            Some(limit) => DurationText::serialize(&limit, serializer),
            None => serializer.serialize_str("ttl"),
        }
    }
}

impl PreaggregateRule {
    /// The widest windows that the rule stores.
    pub fn grid(&self) -> Grid {
        self.checked_grid().expect("the window was validated when the rule was loaded")
    }

    fn checked_grid(&self) -> Result<Grid, Invalid> {
        grid(self.window.0.unwrap_or(days::<1>()), self.timezone)
    }

    pub fn has_auto_window(&self) -> bool {
        self.window.0.is_none()
    }

    /// Whether storing and reading must be shown to pay.
    pub fn judges_cost(&self) -> bool {
        self.min_gain > 0.0
    }

    /// How often a shape must have been asked for before it is stored. A query that never comes back would not repay a fill.
    pub fn needed_hits(&self) -> u32 {
        self.min_hits.unwrap_or(if self.on_miss == OnMiss::Auto && self.judges_cost() { 2 } else { 1 })
    }
}

impl Rule for PreaggregateRule {
    fn name(&self) -> &str {
        &self.name
    }

    fn validate(&self) -> Result<(), Invalid> {
        self.checked_grid()?;
        if !(self.min_gain.is_finite() && self.min_gain >= 0.0) {
            return Err(Invalid::new("min_gain", "must be 0 or more"));
        }
        if self.max_job_span.0.is_some_and(|span| span.is_zero()) {
            return Err(Invalid::new("max_job_span", "must be longer than 0s"));
        }
        if self.max_shapes == 0 {
            return Err(Invalid::new("max_shapes", "must be 1 or more; `mode = \"off\"` turns a rule off"));
        }
        for (column, sql) in &self.derived_time {
            expression(sql).map_err(|error| Invalid::new(column, error).under("derived_time"))?;
        }
        for (index, sql) in self.matches.filters.iter().enumerate() {
            expression(sql).map_err(|error| Invalid::new("filters", error).item(index).under("match"))?;
        }
        Ok(())
    }
}

pub(super) fn grid(window: Duration, zone: Tz) -> Result<Grid, Invalid> {
    let seconds = i64::try_from(window.as_secs()).ok().filter(|_| window.subsec_nanos() == 0);
    seconds.and_then(|seconds| Grid::new(seconds, zone)).ok_or_else(|| {
        Invalid::new(
            "window",
            "must divide a day, like \"10m\" or \"1h\", or be whole days up to a year, like \"1d\"",
        )
    })
}

fn expression(sql: &str) -> Result<(), String> {
    crate::sql::parse_expr(sql).map(drop).map_err(|error| format!("must be a SQL expression: {error}"))
}

pub(super) fn days<const N: u64>() -> Duration {
    Duration::from_secs(N * 86_400)
}

pub(super) fn minute() -> Duration {
    Duration::from_secs(60)
}

pub(super) fn utc() -> Tz {
    Tz::UTC
}

pub(super) fn count<const N: u32>() -> u32 {
    N
}

fn number<const N: u32>() -> f64 {
    N.into()
}
