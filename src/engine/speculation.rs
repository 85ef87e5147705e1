//! Speculates on what a query needs, from what was last known, so that a hit takes one round trip after any pause.
//!
//! After a pause, what we know of the caller, of row policies and of the source's parts is too old to rely on. The
//! read that the old facts give is sent while they are fetched anew. Its answer is held back, and is used only if the
//! new facts give the very same SQL. It runs as the caller, so ClickHouse checks the caller's grants as ever.

use std::time::{Duration, Instant};

use super::aggregations::StoredRead;
use super::planning::{Draft, Intent};
use super::{Action, Decision, Engine, latency};
use crate::config::Mode;
use crate::probe::{BudgetKey, LastOutcome, Limit, QueryContext, Repeat};
use crate::reason::{Decline, Reason};
use crate::request::Request;

/// Within this time of the last repeat, the facts are most likely still fresh, and a speculative plan would be work in vain.
const PAUSE: Duration = Duration::from_millis(700);
/// How long a range that was too short is passed on old facts. Passing is right whatever has changed.
const SHORT_RANGE_LIFE: Duration = Duration::from_secs(600);
/// A speculative plan that memory cannot give at once is given up.
const PATIENCE: Duration = Duration::from_millis(20);

pub enum Speculation {
    /// The query can be passed without a single probe. For `timed`, see [`Decision::timed`].
    Pass { why: Decline, timed: Option<BudgetKey> },
    /// This is likely to be the read. To get the same SQL again, plan for the same `now`.
    Read { sql: String, now: i64 },
}

pub async fn speculate(engine: &Engine, request: &Request) -> Option<Speculation> {
    let rules = engine.rules.current();
    let mut texts = request.params.values().chain([&request.sql]);
    // A session takes one query at a time, and the other kinds of rules may change what a query means.
    if request.login.session.is_some()
        || request.closes_session
        || (rules.all.has_passes() && texts.any(|text| rules.prefilter_of_passes.matches(text.as_bytes())))
        || rules
            .all
            .preaggregate
            .iter()
            .any(|rule| rule.mode == Mode::Shadow && request.sql.contains(&rule.table.table))
    {
        return None;
    }
    let last = engine.probe.history.last_outcomes.get(&Repeat::of(request))?;
    if if last.was_stored { last.at.elapsed() < PAUSE } else { last.at.elapsed() > SHORT_RANGE_LIFE } {
        return None;
    }
    let speculation = async {
        let query = engine.probe.open_from_memory(request, rules.serving.clone(), last.caller).await?;
        let now = query.now;
        let draft = Draft::new(query).await?;
        if latency::is_quicker_directly(&engine.probe.history, draft.budget_key) {
            return Ok(Speculation::Pass {
                why: draft.declined(Reason::Quick.into()),
                timed: Some(draft.budget_key),
            });
        }
        poll_ahead(&draft);
        let plan = draft.plan(engine, Intent::Serve).await?;
        match StoredRead::supply(engine, plan, Intent::Serve).await?.decision(engine).await?.action {
            Action::Stored { sql, .. } => Ok(Speculation::Read { sql, now }),
            _ => Err(Decline::from(Reason::Internal)),
        }
    };
    match tokio::time::timeout(PATIENCE, Box::pin(speculation)).await.ok()? {
        Err(why) if why.reason == Reason::ShortRange => Some(Speculation::Pass { why, timed: None }),
        speculation => speculation.ok(),
    }
}

/// Starts the polls that the real plan will need. It would otherwise start them only once it knows its caller.
fn poll_ahead(draft: &Draft) {
    let Some(rule) = draft.selects().next().map(|select| select.rule.clone()) else { return };
    let probe = draft.query.probe.clone();
    tokio::spawn(async move {
        // Under a limit of zero, only a poll that the plan itself starts will do.
        let poll = async {
            if let Some(limit) = rule.max_staleness.limit().filter(|limit| !limit.is_zero()) {
                let _ =
                    probe.sources.state(&rule.table, &rule.time_column, rule.time_unit, Some(limit)).await;
            }
        };
        tokio::join!(Box::pin(poll), Box::pin(probe.policies.load_ahead()));
    });
}

/// Notes what becomes of a query, for the speculation on its next repeat.
pub struct Note(Repeat, Option<LastOutcome>);

impl Note {
    pub fn of(request: &Request, query: &QueryContext) -> Self {
        // A caller with limits never has two queries sent at once.
        let last = LastOutcome { caller: query.identity.clone(), at: Instant::now(), was_stored: false };
        Self(Repeat::of(request), (query.limit == Limit::None && !query.is_in_session()).then_some(last))
    }

    pub fn keep(self, engine: &Engine, decision: &Decision) {
        let was_stored = matches!(decision.action, Action::Stored { .. });
        let outcomes = &engine.probe.history.last_outcomes;
        match self.1.filter(|_| was_stored || decision.reason == Some(Reason::ShortRange)) {
            Some(last) => outcomes.insert(&self.0, LastOutcome { was_stored, ..last }),
            None => outcomes.remove(&self.0),
        }
    }
}
