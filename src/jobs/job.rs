//! One INSERT for one run of windows.

use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tracing::{info, warn};

use crate::stored::{RESTRICTED, ShapeId, Slice};
use crate::time::Range;

/// A job this young keeps its windows when they are filled again. Two proxies that see the source differently then
/// each have a job to read, where they would otherwise refill in turns.
const YOUNG_MS: i64 = 10_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    /// Claimed, and queued or running.
    Pending,
    /// The only status that is read.
    Ready,
    /// Its INSERT failed.
    Failed,
    /// Abandoned, invalidated or replaced, or its rows were lost.
    Stale,
    /// A tier that would not make reads cheaper.
    Useless,
}

impl Status {
    pub fn code(self) -> &'static str {
        match self {
            Self::Pending => "pending",
            Self::Ready => "ready",
            Self::Failed => "failed",
            Self::Stale => "stale",
            Self::Useless => "useless",
        }
    }

    /// A status that a later version wrote counts as stale, so it is never read.
    pub(super) fn from_code(code: &str) -> Self {
        let known = [Self::Pending, Self::Ready, Self::Failed, Self::Useless];
        known.into_iter().find(|status| status.code() == code).unwrap_or(Self::Stale)
    }
}

#[derive(Clone, Debug)]
pub struct Job {
    pub id: String,
    pub range: Range,
    pub status: Status,
    /// The shape's version when the job was claimed. It orders jobs without a clock.
    pub claimed_in: i64,
    /// The shape's version when the job last changed.
    pub changed_in: i64,
    /// For a tier, a hash of the slices that it sums up. It is empty for a fill.
    pub made_from: String,
    /// The fingerprint of the source from before the INSERT began. It is empty until the job is ready.
    pub fingerprint: Arc<str>,
    /// The parts of `range` that were invalidated or filled anew.
    pub voided: Vec<Range>,
    /// This is 0 until the INSERT starts.
    pub started_at_ms: i64,
    pub changed_at_ms: i64,
    pub elapsed_ms: i64,
    /// This is 0 until the INSERT has ended.
    pub expires_at: i64,
    pub read_rows: u64,
    pub written_rows: u64,
    /// Why the job failed or went stale.
    pub note: String,
}

impl Job {
    /// A job that is yet to be claimed.
    pub(super) fn new(range: Range, made_from: String) -> Self {
        Self {
            id: uuid::Uuid::now_v7().simple().to_string(),
            range,
            status: Status::Pending,
            claimed_in: 0,
            changed_in: 0,
            made_from,
            fingerprint: Arc::default(),
            voided: Vec::new(),
            started_at_ms: 0,
            changed_at_ms: 0,
            elapsed_ms: 0,
            expires_at: 0,
            read_rows: 0,
            written_rows: 0,
            note: String::new(),
        }
    }

    pub fn is_tier(&self) -> bool {
        !self.made_from.is_empty()
    }

    pub(super) fn is_fill(&self, status: Status) -> bool {
        self.status == status && !self.is_tier()
    }

    /// Whether this job takes over the windows that it has in common with the ready job `old`.
    pub(super) fn replaces(&self, old: &Job, now_ms: i64) -> bool {
        let is_alike = match (self.is_tier(), old.is_tier()) {
            (true, true) => self.range == old.range,
            (false, false) => old.started_at_ms < now_ms - YOUNG_MS,
            _ => false,
        };
        is_alike && self.status == Status::Ready && old.claimed_in < self.claimed_in
    }

    /// Whether its fill left out the newest parts of the source.
    pub(super) fn is_restricted(&self) -> bool {
        self.fingerprint.starts_with(RESTRICTED)
    }

    pub(super) fn slice(&self, range: Range) -> Slice {
        Slice {
            job_id: self.id.clone(),
            range,
            job_range: self.range,
            job_rows: self.written_rows,
            is_tier: self.is_tier(),
        }
    }

    /// Records that the job has taken its status.
    pub(super) fn log(&self, shape: &ShapeId) {
        macro_rules! event {
            ($level:ident) => {
                $level!(
                    job = self.id,
                    %shape,
                    status = self.status.code(),
                    kind = if self.is_tier() { "tier" } else { "fill" },
                    from = self.range.start,
                    to = self.range.end,
                    rows = (self.status == Status::Ready).then_some(self.written_rows),
                    elapsed_ms = (self.elapsed_ms > 0).then_some(self.elapsed_ms),
                    note = (!self.note.is_empty()).then_some(&self.note),
                    "job status"
                )
            };
        }
        if self.status == Status::Failed { event!(warn) } else { event!(info) }
    }
}
