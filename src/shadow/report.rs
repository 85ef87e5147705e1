//! Verdicts summed up per rule and shape.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::Serialize;

use super::verdict::{self, Finding, Mismatch, Verdict};
use crate::jobs::Tally;
use crate::reason::Reason;

const MAX_SUMMARY_CHARS: usize = 1000;

/// Queries by what came of comparing them.
#[derive(Clone, Debug, Default, Serialize, JsonSchema)]
pub struct Counts {
    pub matched: i64,
    pub mismatched: i64,
    pub inconclusive: i64,
    pub skipped: i64,
    /// The time that ClickHouse took for the originals that matched, over its time for their rewrites.
    pub speedup: Option<f64>,
    pub source_seconds: f64,
    pub stored_seconds: f64,
}

/// What shadow runs, verified hits and replays have found.
#[derive(Debug, Default, Serialize, JsonSchema)]
#[schemars(rename = "ShadowReport")]
pub struct Report {
    #[serde(flatten)]
    pub counts: Counts,
    pub rules: Vec<RuleReport>,
    /// Those with a mismatch first, then the most compared.
    pub shapes: Vec<ShapeReport>,
    /// How many shapes there are, listed or not.
    pub total_shapes: usize,
    /// Why queries were inconclusive or skipped, the most frequent first.
    pub reasons: Vec<ReasonReport>,
}

#[derive(Debug, Serialize, JsonSchema)]
#[schemars(rename = "ShadowRule")]
pub struct RuleReport {
    pub rule: String,
    #[serde(flatten)]
    pub counts: Counts,
}

#[derive(Debug, Default, Serialize, JsonSchema)]
#[schemars(rename = "ShadowShape")]
pub struct ShapeReport {
    pub rule: String,
    pub shape: String,
    /// The start of its query, for people.
    pub summary: String,
    #[serde(flatten)]
    pub counts: Counts,
    /// When it was last compared, in Unix seconds.
    pub last_at: i64,
    /// A mismatch keeps it out of use until it is invalidated.
    pub switched_off: bool,
    pub last_mismatch: Option<Mismatch>,
}

#[derive(Debug, Serialize, JsonSchema)]
#[schemars(rename = "ShadowReason")]
pub struct ReasonReport {
    /// `inconclusive` or `skipped`.
    pub result: String,
    pub reason: String,
    pub meaning: &'static str,
    pub queries: i64,
}

/// A tally for each of the finding's subjects.
pub fn tallies(Finding { subjects, verdict }: &Finding, now: i64) -> Vec<Tally> {
    let mut tally = Tally {
        result: verdict.result().into(),
        reason: verdict.reason().into(),
        queries: 1,
        last_at: now,
        ..Tally::default()
    };
    match verdict {
        Verdict::Matched { source, stored } => {
            [tally.source_us, tally.stored_us] = [source, stored].map(|time| time.as_micros() as i64);
        }
        Verdict::Mismatched(it) => {
            tally.mismatch = serde_json::to_string(it).expect("it has only string keys")
        }
        Verdict::Inconclusive(_) | Verdict::Skipped(_) => {}
    }
    let each = subjects.iter().enumerate().map(|(index, (rule, shape))| Tally {
        rule: rule.to_string(),
        shape: shape.iter().map(|shape| shape.id.0.as_str()).collect(),
        summary: shape.iter().flat_map(|shape| shape.summary.chars()).take(MAX_SUMMARY_CHARS).collect(),
        queries_of_rule: subjects[..index].iter().all(|(earlier, _)| earlier != rule).into(),
        queries_of_all: (index == 0).into(),
        resting: if tally.mismatch.is_empty() { "" } else { Reason::Mismatch.code() }.into(),
        ..tally.clone()
    });
    each.collect()
}

impl Counts {
    /// Adds `queries` of the tally's, with their share of its times.
    fn add(&mut self, tally: &Tally, queries: i64) {
        match tally.result.as_str() {
            verdict::MATCHED => self.matched += queries,
            verdict::MISMATCHED => self.mismatched += queries,
            verdict::INCONCLUSIVE => self.inconclusive += queries,
            _ => self.skipped += queries,
        }
        let share = queries as f64 / tally.queries.max(1) as f64;
        self.source_seconds += share * tally.source_us as f64 / 1e6;
        self.stored_seconds += share * tally.stored_us as f64 / 1e6;
        self.speedup = (self.stored_seconds > 0.0).then(|| self.source_seconds / self.stored_seconds);
    }
}

impl Report {
    /// Lists up to `limit` shapes.
    pub fn of(tallies: Vec<Tally>, limit: usize) -> Self {
        let mut counts = Counts::default();
        let mut rules: BTreeMap<_, Counts> = BTreeMap::new();
        let mut shapes: BTreeMap<_, ShapeReport> = BTreeMap::new();
        let mut reasons: BTreeMap<_, i64> = BTreeMap::new();
        for tally in &tallies {
            counts.add(tally, tally.queries_of_all);
            if !tally.rule.is_empty() {
                rules.entry(&tally.rule).or_default().add(tally, tally.queries_of_rule);
            }
            if !tally.reason.is_empty() {
                *reasons.entry((&tally.result, &tally.reason)).or_default() += tally.queries_of_all;
            }
            if !tally.shape.is_empty() {
                shapes.entry((&tally.rule, &tally.shape)).or_default().add(tally);
            }
        }

        let mut shapes: Vec<_> = shapes.into_values().collect();
        shapes.sort_by_key(|it| Reverse((it.switched_off, it.counts.mismatched, it.counts.matched)));
        let total_shapes = shapes.len();
        shapes.truncate(limit);
        let reasons = reasons.into_iter().filter(|(_, queries)| *queries > 0);
        let reasons = reasons.map(|((result, reason), queries)| ReasonReport {
            result: result.clone(),
            reason: reason.clone(),
            meaning: verdict::meaning(reason),
            queries,
        });
        let mut reasons: Vec<_> = reasons.collect();
        reasons.sort_by_key(|it| Reverse(it.queries));
        let rules =
            rules.into_iter().map(|(rule, counts)| RuleReport { rule: rule.clone(), counts }).collect();
        Self { counts, rules, shapes, total_shapes, reasons }
    }
}

impl ShapeReport {
    fn add(&mut self, tally: &Tally) {
        self.rule.clone_from(&tally.rule);
        self.shape.clone_from(&tally.shape);
        self.summary.clone_from(&tally.summary);
        self.counts.add(tally, tally.queries);
        self.last_at = self.last_at.max(tally.last_at);
        self.switched_off |= tally.resting == Reason::Mismatch.code();
        self.last_mismatch = self.last_mismatch.take().or_else(|| serde_json::from_str(&tally.mismatch).ok());
    }
}
