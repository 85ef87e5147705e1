//! What this process remembers of the store, so that a warm hit asks it nothing.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use parking_lot::{Mutex, RwLock};
use tokio::sync::Notify;

use super::ledger::Ledger;
use super::store::{Error, Store};
use super::{now_ms, tiers};
use crate::reason::Decline;
use crate::stored::ShapeId;

const MAX_BYTES: u64 = 48 << 20;
const MAX_COUNTED_SHAPES: usize = 50_000;

/// How often the store is asked for its epoch.
const POLL: Duration = Duration::from_millis(250);

/// An invalidation holds everywhere after this long.
const PROMISE: Duration = Duration::from_millis(900);

/// How long a query waits for the store when memory could answer it.
const PATIENCE: Duration = Duration::from_millis(250);

/// Clean-up keeps dead jobs for far longer, so changes since a younger ledger can all still be seen.
const MAX_INCREMENT: Duration = Duration::from_secs(3600);

pub struct Memory {
    store: Store,
    slots: Cache<ShapeId, Arc<Slot>>,
    /// Rises when the store's epoch changes. A ledger from an earlier generation is not read.
    generation: AtomicU64,
    polled_at: Mutex<Option<Instant>>,
    /// Beyond this age, a ledger might name rows that clean-up is about to delete.
    max_age: Duration,
    reads: Mutex<HashMap<ShapeId, u32>>,
}

/// One shape. A slot may be evicted while in use, so nothing that must hold lives only here.
pub struct Slot {
    pub id: ShapeId,
    loaded: RwLock<Option<Loaded>>,
    loading: tokio::sync::Mutex<()>,
    /// A job of this shape may have ended.
    pub changed: Notify,
    pub admission: Mutex<Admission>,
    /// Held while the shape is registered or audited, with the start of the last audit.
    pub mending: tokio::sync::Mutex<Option<Instant>>,
    pub filling_in_background: AtomicBool,
    /// Requests in a row that ClickHouse failed in a way that should have passed.
    pub setbacks: AtomicU32,
    pub tiers: Mutex<tiers::Progress>,
}

#[derive(Default)]
pub struct Admission {
    /// The incarnation of the shape that the other fields are about.
    pub incarnation: i64,
    /// The rules that the store has this shape under.
    pub rules: Vec<Arc<str>>,
    pub has_table: bool,
    /// Until when a rule's attempt to register is not repeated, and why it failed.
    pub refused: Option<(Arc<str>, Instant, Decline)>,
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

impl Memory {
    pub fn new(store: Store, grace: Duration) -> Self {
        let slots = Cache::builder()
            .max_capacity(MAX_BYTES)
            .eviction_policy(EvictionPolicy::lru())
            .weigher(|_, slot: &Arc<Slot>| slot.last().bytes().min(MAX_BYTES as usize / 2) as u32)
            .build();
        Self {
            store,
            slots,
            generation: AtomicU64::new(0),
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
                admission: Mutex::default(),
                mending: Default::default(),
                filling_in_background: AtomicBool::new(false),
                setbacks: AtomicU32::new(0),
                tiers: Mutex::default(),
            })
        })
    }

    /// Has those who wait for a shape's jobs look again.
    pub fn wake(&self, id: &ShapeId) {
        if let Some(slot) = self.slots.get(id) {
            slot.changed.notify_waiters();
        }
    }

    /// Has each ledger loaded again before its next use.
    pub fn distrust(&self) {
        self.generation.fetch_add(1, SeqCst);
    }

    /// A ledger that may be read. It may lack the newest jobs, but has no job that was invalidated a second ago.
    pub async fn current(&self, slot: &Arc<Slot>) -> Result<Arc<Ledger>, Error> {
        if let Some(Loaded { ledger, at, .. }) = self.remembered(slot) {
            let confirmed = self.polled_at.lock().map_or(at, |polled| polled.max(at));
            if confirmed.elapsed() < PROMISE && at.elapsed() < self.max_age {
                return Ok(ledger);
            }
        }
        self.latest_or_remembered(slot).await
    }

    /// While the store is down, no invalidation can be written either, so memory goes on serving.
    pub async fn latest_or_remembered(&self, slot: &Arc<Slot>) -> Result<Arc<Ledger>, Error> {
        let now = Instant::now();
        if self.remembered(slot).is_some() {
            if let Ok(Ok(ledger)) = tokio::time::timeout(PATIENCE, self.load(slot, now)).await {
                return Ok(ledger);
            }
            if let Some(loaded) = self.remembered(slot).filter(|_| self.store.is_down()) {
                return Ok(loaded.ledger);
            }
        }
        self.load(slot, now).await
    }

    fn remembered(&self, slot: &Slot) -> Option<Loaded> {
        slot.loaded.read().clone().filter(|loaded| loaded.generation == self.generation.load(SeqCst))
    }

    pub async fn latest(&self, slot: &Arc<Slot>) -> Result<Arc<Ledger>, Error> {
        self.load(slot, Instant::now()).await
    }

    /// A ledger with all that was in the store at `since`. Callers that come together share one load.
    pub async fn load(&self, slot: &Arc<Slot>, since: Instant) -> Result<Arc<Ledger>, Error> {
        let _loading = slot.loading.lock().await;
        if let Some(loaded) = self.remembered(slot).filter(|loaded| loaded.at >= since) {
            return Ok(loaded.ledger);
        }
        let (at, generation) = (Instant::now(), self.generation.load(SeqCst));
        let known = slot.loaded.read().clone().filter(|loaded| loaded.at.elapsed() < MAX_INCREMENT);
        let known = known.map(|loaded| loaded.ledger).unwrap_or_default();
        let changes = self.store.changes(&slot.id, &known.state).await?;
        let unchanged = changes.continues && changes.state.version == known.state.version;
        let ledger = match (unchanged, changes.continues) {
            (true, _) => known,
            (_, true) => Arc::new(known.with(changes.state, changes.jobs, now_ms())),
            (_, false) => Arc::new(Ledger::default().with(changes.state, changes.jobs, now_ms())),
        };
        *slot.loaded.write() = Some(Loaded { ledger: ledger.clone(), at, generation });
        if !unchanged {
            // Weighs it anew.
            self.slots.insert(slot.id.clone(), slot.clone());
            slot.changed.notify_waiters();
        }
        Ok(ledger)
    }

    /// Learns of other processes' invalidations. Never returns.
    pub async fn follow(&self) {
        let mut known = None;
        loop {
            let at = Instant::now();
            if let Ok(epoch) = self.store.epoch().await {
                if known.replace(epoch) != Some(epoch) {
                    self.distrust();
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
        for batch in reads.chunks(100) {
            let _ = self.store.add_reads(batch).await;
        }
    }
}
