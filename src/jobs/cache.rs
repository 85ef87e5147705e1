//! This process's copy of what the store has about each shape, so that a warm hit asks the store nothing.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicU32, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use moka::policy::EvictionPolicy;
use moka::sync::Cache as Lru;
use parking_lot::{Mutex, RwLock};
use tokio::sync::Notify;

use super::admission::Attempts;
use super::ledger::Ledger;
use super::permits::Waiters;
use super::staleness::LastMatches;
use super::store::{Error, Store};
use super::{now_ms, upkeep};

use crate::stored::ShapeId;

const MAX_BYTES: u64 = 48 << 20;
const MAX_COUNTED_SHAPES: usize = 50_000;

/// How often the store is asked for its epoch.
const POLL: Duration = Duration::from_millis(250);

/// An invalidation holds everywhere after this long.
const INVALIDATION_DELAY: Duration = Duration::from_millis(900);

/// How long a query waits for the store when the cache could answer it.
const MAX_WAIT_IF_CACHED: Duration = Duration::from_millis(250);

/// A ledger up to this age is brought up to date with only the jobs that changed. Clean-up keeps dead jobs for far
/// longer, so none of those changes can have been deleted.
const MAX_INCREMENT: Duration = Duration::from_secs(3600);

pub struct Cache {
    store: Store,
    slots: Lru<ShapeId, Arc<Slot>>,
    /// This rises when the store's epoch changes. A ledger from an earlier generation is not read.
    generation: AtomicU64,
    polled_at: Mutex<Option<Instant>>,
    /// Beyond this age, a ledger might name rows that clean-up is about to delete.
    max_age: Duration,
    reads: Mutex<HashMap<ShapeId, u32>>,
}

/// What this process knows of one shape. A slot may be evicted while in use, so correctness never depends on it alone.
pub struct Slot {
    pub id: ShapeId,
    loaded: RwLock<Option<Loaded>>,
    loading: tokio::sync::Mutex<()>,
    /// This is notified when a job of the shape may have ended.
    pub changed: Notify,
    pub waiters: Waiters,
    /// This is locked while the shape is being admitted.
    pub attempts: tokio::sync::Mutex<Attempts>,
    /// When the last audit began. It is locked while one runs.
    pub audited_at: tokio::sync::Mutex<Option<Instant>>,
    /// This is locked while the shape is filled in the background.
    pub background_fill: Arc<tokio::sync::Mutex<()>>,
    /// The number of requests in a row whose fills failed with an error that should have been transient.
    pub failed_requests: AtomicU32,
    /// The version of the ledger that was last searched for jobs to [adopt](super::adoption).
    pub adopted_version: AtomicI64,
    pub last_matches: Mutex<LastMatches>,
    pub upkeep: Mutex<upkeep::Progress>,
}

#[derive(Clone)]
struct Loaded {
    ledger: Arc<Ledger>,
    /// When the load began, and in which generation.
    at: Instant,
    generation: u64,
}

impl Slot {
    /// The ledger as last loaded, however long ago.
    pub fn last(&self) -> Arc<Ledger> {
        self.loaded.read().as_ref().map(|loaded| loaded.ledger.clone()).unwrap_or_default()
    }
}

impl Cache {
    pub fn new(store: Store, grace: Duration) -> Self {
        let slots = Lru::builder()
            .max_capacity(MAX_BYTES)
            .eviction_policy(EvictionPolicy::lru())
            .weigher(|_, slot: &Arc<Slot>| slot.last().bytes().min(MAX_BYTES as usize / 2) as u32)
            .build();
        Self {
            store,
            slots,
            generation: AtomicU64::new(1),
            polled_at: Mutex::default(),
            max_age: (grace / 2).min(MAX_INCREMENT),
            reads: Mutex::default(),
        }
    }

    pub fn slot(&self, id: &ShapeId) -> Arc<Slot> {
        self.slots.get_with_by_ref(id, || {
            Arc::new(Slot {
                id: id.clone(),
                loaded: RwLock::default(),
                loading: Default::default(),
                changed: Notify::new(),
                waiters: Waiters::default(),
                attempts: Default::default(),
                audited_at: Default::default(),
                background_fill: Arc::default(),
                failed_requests: AtomicU32::new(0),
                adopted_version: AtomicI64::new(0),
                last_matches: Mutex::default(),
                upkeep: Mutex::default(),
            })
        })
    }

    /// Has those who wait for a shape's jobs look again.
    pub fn wake(&self, id: &ShapeId) {
        if let Some(slot) = self.slots.get(id) {
            slot.changed.notify_waiters();
        }
    }

    /// Has one shape's ledger loaded again before its next use.
    pub fn expire(&self, id: &ShapeId) {
        if let Some(slot) = self.slots.get(id) {
            slot.loaded.write().iter_mut().for_each(|loaded| loaded.generation = 0);
        }
    }

    /// Has each ledger loaded again before its next use.
    pub fn expire_all(&self) {
        self.generation.fetch_add(1, SeqCst);
    }

    /// A ledger that may be read. It may lack the newest jobs, but has no job that was invalidated a second ago.
    pub async fn current(&self, slot: &Arc<Slot>) -> Result<Arc<Ledger>, Error> {
        if let Some(Loaded { ledger, at, .. }) = self.cached(slot) {
            let confirmed = self.polled_at.lock().map_or(at, |polled| polled.max(at));
            if confirmed.elapsed() < INVALIDATION_DELAY && at.elapsed() < self.max_age {
                return Ok(ledger);
            }
        }
        self.latest_or_cached(slot).await
    }

    /// The latest ledger, or the cached one if the store is down. No invalidation can be written then, so the cache may
    /// go on serving.
    pub async fn latest_or_cached(&self, slot: &Arc<Slot>) -> Result<Arc<Ledger>, Error> {
        let now = Instant::now();
        if self.cached(slot).is_some() {
            if let Ok(Ok(ledger)) = tokio::time::timeout(MAX_WAIT_IF_CACHED, self.load(slot, now)).await {
                return Ok(ledger);
            }
            if let Some(loaded) = self.cached(slot).filter(|_| self.store.is_down()) {
                return Ok(loaded.ledger);
            }
        }
        self.load(slot, now).await
    }

    fn cached(&self, slot: &Slot) -> Option<Loaded> {
        slot.loaded.read().clone().filter(|loaded| loaded.generation == self.generation.load(SeqCst))
    }

    pub async fn latest(&self, slot: &Arc<Slot>) -> Result<Arc<Ledger>, Error> {
        self.load(slot, Instant::now()).await
    }

    /// A ledger with all that was in the store at `since`. Callers that come together share one load.
    pub async fn load(&self, slot: &Arc<Slot>, since: Instant) -> Result<Arc<Ledger>, Error> {
        let _loading = slot.loading.lock().await;
        if let Some(loaded) = self.cached(slot).filter(|loaded| loaded.at >= since) {
            return Ok(loaded.ledger);
        }
        let (at, generation) = (Instant::now(), self.generation.load(SeqCst));
        // After a change of epoch all is loaded, since a store that was restored may have reused version numbers.
        let known = self.cached(slot).filter(|loaded| loaded.at.elapsed() < MAX_INCREMENT);
        let known = known.map(|loaded| loaded.ledger).unwrap_or_default();
        let changes = self.store.changes(&slot.id, &known.state).await?;
        let unchanged = changes.is_incremental && changes.state.version == known.state.version;
        let ledger = match (unchanged, changes.is_incremental) {
            (true, _) => known,
            (_, true) => Arc::new(known.with(changes.state, changes.jobs, now_ms())),
            (_, false) => Arc::new(Ledger::default().with(changes.state, changes.jobs, now_ms())),
        };
        *slot.loaded.write() = Some(Loaded { ledger: ledger.clone(), at, generation });
        if !unchanged {
            // Inserting the slot again has the cache weigh it anew.
            self.slots.insert(slot.id.clone(), slot.clone());
            slot.changed.notify_waiters();
        }
        Ok(ledger)
    }

    /// Learns of other processes' invalidations. It never returns.
    pub async fn follow_epoch(&self) {
        let mut known = None;
        loop {
            let at = Instant::now();
            if let Ok(epoch) = self.store.epoch().await {
                if known.replace(epoch) != Some(epoch) {
                    self.expire_all();
                }
                *self.polled_at.lock() = Some(at);
            }
            tokio::time::sleep(POLL).await;
        }
    }

    pub fn count_read(&self, id: &ShapeId) {
        let mut reads = self.reads.lock();
        if let Some(count) = reads.get_mut(id) {
            *count = count.saturating_add(1);
        } else if reads.len() < MAX_COUNTED_SHAPES {
            reads.insert(id.clone(), 1);
        }
    }

    /// Adds the reads since the last call to the store's counts. They only rank shapes, so some may be lost.
    pub async fn save_reads(&self) {
        let reads: Vec<_> = std::mem::take(&mut *self.reads.lock()).into_iter().collect();
        for batch in reads.chunks(500) {
            let _ = self.store.add_reads(batch).await;
        }
    }
}
