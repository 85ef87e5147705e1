//! Notices the statements that ClickHouse answers sooner than a hit does after a pause.
//!
//! Such a hit pays for the checks of caller, policies and parts, which take as long for a small range as for a large one.
//! The [budget](super::budget) goes by rows, and so does not see that cost.

use std::time::Duration;

use crate::probe::{BudgetKey, History, SlowHits};

/// So many slow hits in a row are no chance. The first few of a panel are slow in any case, since it has no tiers yet.
const SLOW_HITS: u32 = 8;
/// A hit is slow if it takes this many times as long as the statement did directly.
const MARGIN: f64 = 1.25;

/// Notes how long a hit after a pause has taken, with all its checks.
pub fn note_hit(history: &History, key: BudgetKey, took: Duration) {
    if history.direct_times.get(&key).is_some_and(|direct| took > direct.mul_f64(MARGIN)) {
        history.slow_hits.update(&key, |known| match known {
            Some(SlowHits { count, quickest }) => {
                SlowHits { count: count.saturating_add(1), quickest: quickest.min(took) }
            }
            None => SlowHits { count: 1, quickest: took },
        });
    } else {
        history.slow_hits.remove(&key);
    }
}

/// Whether the statement should be passed after a pause. Each such pass is timed, so this ends if the statement slows down.
pub fn is_quicker_directly(history: &History, key: BudgetKey) -> bool {
    let hits = history.slow_hits.get(&key).filter(|hits| hits.count >= SLOW_HITS);
    hits.is_some_and(|hits| history.direct_times.get(&key).is_some_and(|direct| direct < hits.quickest))
}
