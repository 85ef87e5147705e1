//! How jobs learn that their source has changed.

use crate::time::{Grid, Range};

/// The source of a shape, as it was at one moment.
pub trait Freshness: Send + Sync {
    /// The fingerprint to keep with a job over `range` that starts after this moment.
    fn mark(&self, grid: &Grid, range: Range) -> String;

    /// The windows of `wanted` whose source rows may differ from what a job over `job` read under `mark`.
    fn changed(&self, mark: &str, grid: &Grid, job: Range, wanted: Range) -> Vec<Range>;
}

/// A source that only a TTL keeps fresh.
pub struct Unwatched;

impl Freshness for Unwatched {
    fn mark(&self, _: &Grid, _: Range) -> String {
        String::new()
    }

    fn changed(&self, _: &str, _: &Grid, _: Range, _: Range) -> Vec<Range> {
        Vec::new()
    }
}
