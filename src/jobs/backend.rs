//! The systems that hold the state of jobs, and the changes that have to reach several of them.

use std::time::Duration;

use tracing::warn;

use super::cache::Cache;
use super::job::Job;
use super::row_counts::RowCounts;
use super::signals::Signals;
use super::store::{self, Ending, Store};
use super::{failure, now};
use crate::clickhouse::{Client, Storage};
use crate::config::Config;
use crate::error::Failure;
use crate::reason::Decline;
use crate::stored::ShapeId;

/// The most batches that one call of [`Backend::reap`] looks at.
pub const REAP_LIMIT: usize = 256;

pub struct Backend {
    pub store: Store,
    pub cache: Cache,
    pub row_counts: RowCounts,
    pub signals: Signals,
    pub storage: Storage,
}

impl Backend {
    pub fn new(config: &Config, clickhouse: Client) -> Result<Self, Failure> {
        let store = Store::new(&config.jobs, clickhouse.database())?;
        Ok(Self {
            cache: Cache::new(store.clone(), config.storage.grace),
            row_counts: RowCounts::default(),
            signals: Signals::new(&config.jobs, clickhouse.database())?,
            storage: Storage::new(clickhouse, config)?,
            store,
        })
    }

    /// See [`Store::back_off`]. Without a `time`, the back-off lasts until the shape is invalidated.
    pub async fn back_off(&self, shape: &ShapeId, why: Decline, time: Option<Duration>) {
        let Decline { reason, detail, .. } = why;
        let until = time.map_or(i64::MAX, |time| now().saturating_add_unsigned(time.as_secs()));
        match self.store.back_off(shape, reason, &failure::note(&detail), until).await {
            Ok(()) => {
                let _ = self.cache.latest(&self.cache.slot(shape)).await;
                self.signals.epoch_changed().await;
            }
            Err(error) => warn!(%shape, reason = reason.code(), %error, "cannot set a shape aside"),
        }
    }

    /// Makes stale the pending jobs whose heartbeat has stopped, of one shape or of all. Returns the number of batches.
    pub async fn reap(&self, shape: Option<&ShapeId>) -> Result<usize, store::Error> {
        let mut reaped = 0;
        for (shape, batch) in self.store.overdue(shape, REAP_LIMIT).await? {
            // The batch's proxy may be alive, and only cut off from the store.
            if !self.signals.is_beating(&batch).await {
                let ended = self.store.end(&shape, Ending::Overdue(&batch), "its heartbeat stopped").await?;
                self.follow_up(&shape, &ended).await;
                reaped += 1;
            }
        }
        Ok(reaped)
    }

    /// Wakes those who wait for jobs that were made stale, and stops the INSERTs of those jobs.
    pub async fn follow_up(&self, shape: &ShapeId, ended: &[Job]) {
        if ended.is_empty() {
            return;
        }
        self.cache.wake(shape);
        self.signals.changed(shape);
        let running = ended.iter().filter(|job| job.started_at_ms > 0 && job.expires_at == 0);
        let running: Vec<_> = running.map(|job| job.id.as_str()).collect();
        if !running.is_empty() {
            self.storage.kill(&running).await;
        }
    }
}
