//! The first query of a shape under `on_miss = "background"`, which waits for none of the checks.

use std::sync::Arc;
use std::time::Duration;

use super::Engine;
use super::plan::{Declined, Draft};
use crate::config::OnMiss;
use crate::key::Key;
use crate::reason::Reason;

/// The most queries whose checks are put off at one time. Further ones wait for theirs.
pub const MAX_DEFERRED: usize = 64;
/// The checks stay out of the way of a query that is this quick.
const HEAD_START: Duration = Duration::from_millis(500);

impl Engine {
    /// Gives the draft back, unless nothing is stored for it and its checks and fills now run apart from the query.
    pub(super) async fn unless_deferred(self: &Arc<Self>, draft: Draft) -> Result<Draft, Declined> {
        let may_wait =
            draft.candidates().all(|it| it.rule.on_miss == OnMiss::Background && it.rule.min_hits <= 1);
        // A session takes one query at a time. A repeat waits, and so learns if there is another reason to pass.
        let seen = Key::of(&("deferred", draft.key));
        if !may_wait || draft.question.is_in_session() || self.checked.contains_key(&seen) {
            return Ok(draft);
        }
        self.checked.insert(seen, ());
        let shapes: Vec<_> = draft.candidates().flat_map(|it| it.shape_ids().cloned()).collect();
        for shape in &shapes {
            if self.jobs.is_known(shape).await? {
                return Ok(draft);
            }
        }
        let Ok(permit) = self.deferred.clone().try_acquire_owned() else { return Ok(draft) };
        let (engine, rule) = (self.clone(), draft.candidates().next().map(|it| it.rule.name.clone()));
        tokio::spawn(async move {
            tokio::time::sleep(HEAD_START).await;
            if let Ok(plan) = engine.confirm(draft).await {
                let _ = engine.served(&plan, None).await;
            }
            drop(permit);
        });
        Err(Declined { rule, why: Reason::Filling.into() })
    }
}
