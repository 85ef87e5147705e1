//! Polls one table on demand, and shares each poll among all the queries that it is fresh enough for.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use parking_lot::Mutex;

use super::digest;
use super::fingerprint::{Fingerprint, Moment};
use super::snapshot::{Snapshot, is_same_start};
use crate::catalog::{Shards, Table};
use crate::clickhouse::tables::{self, Definition, Report, Schema};
use crate::clickhouse::{Client, Error};
use crate::reason::{Decline, Reason};
use crate::sql::TableName;
use crate::stored::Guard;

/// A query that finds a poll this far through its life starts the next, and does not wait for it.
const REFRESH_AT: f64 = 0.8;

/// How long a failure is shared, so that a busy table that cannot be watched is not asked on every query.
const FAILURE_LIFE: Duration = Duration::from_millis(200);

/// After a poll that took [`SLOW`] to fail, queries pass for [`BACK_OFF`], so that they do not all wait for one.
const SLOW: Duration = Duration::from_secs(2);
const BACK_OFF: Duration = Duration::from_secs(5);

/// How much a poll reads. Each depth includes the one before.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Depth {
    /// The definition of the table itself.
    Table,
    /// The definitions of the tables on its shards, if it is Distributed.
    Shards,
    /// The parts that hold its rows.
    Parts,
}

/// What the server said about a table at one moment.
pub struct Poll {
    pub started: Instant,
    pub moment: Moment,
    pub table: Arc<Table>,
    /// The same `Arc` for as long as nothing changes. `None` if the table is not watched.
    pub snapshot: Option<Arc<Snapshot>>,
    /// A digest of all besides the rows that decides what a query returns: the version of each server, and each
    /// definition without what is known not to matter.
    pub environment: u64,
    /// The table's [`tables::STRUCTURE`] on the server that answered.
    pub structure: u64,
    /// Whether a fill has ever met another server than its poll did. All polls of a table share this flag.
    pub has_replicas: Arc<AtomicBool>,
    /// When a poll last found more rows than the one before it.
    pub grew_at: Option<Instant>,
    /// Whether a fill has found the table to differ from this poll. The poll may be out of date then, so later queries take a new one.
    pub is_in_doubt: AtomicBool,
    /// The time of the last ALTER on any server.
    altered_at: i64,
}

impl Poll {
    /// A thorough guard is asked for only after a quick one has thrown.
    pub fn note_guard(&self, kind: Guard) {
        if kind == Guard::Thorough {
            self.has_replicas.store(true, Relaxed);
            self.is_in_doubt.store(true, Relaxed);
        }
    }

    /// A fingerprint of an earlier release has no environment. It is taken to be of the version that runs now, and
    /// of the present definition unless the table has been altered since.
    pub fn has_environment_of(&self, fingerprint: &Fingerprint) -> bool {
        match fingerprint.environment {
            Some(environment) => environment == self.environment,
            None => self.altered_at <= fingerprint.moment.seconds(),
        }
    }

    /// Writes this poll's environment into a fingerprint that has none, and is taken to have it.
    pub fn adopt(&self, fingerprint: &str) -> Option<String> {
        let old = Fingerprint::decode(fingerprint)?;
        (old.environment.is_none() && self.has_environment_of(&old))
            .then(|| Fingerprint { environment: Some(self.environment), ..old }.encode())
    }
}

type Outcome = Result<Arc<Poll>, Decline>;

pub struct Poller {
    pub clickhouse: Client,
    name: TableName,
    depth: Depth,
    has_replicas: Arc<AtomicBool>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The last poll that ended, and when it started.
    last: Option<(Instant, Outcome)>,
    /// The last poll that succeeded.
    good: Option<Arc<Poll>>,
    /// What the last poll that read the definition found, if later ones can do without.
    schema: Option<Schema>,
    running: Option<Shared<BoxFuture<'static, bool>>>,
    back_off_until: Option<Instant>,
}

impl Poller {
    pub fn new(clickhouse: Client, name: TableName, depth: Depth) -> Self {
        Self { clickhouse, name, depth, has_replicas: Arc::default(), state: Mutex::default() }
    }

    /// A poll that started no more than `max_age` before this call. Only one is ever under way.
    pub async fn poll(self: &Arc<Self>, max_age: Duration) -> Outcome {
        let arrived = Instant::now();
        loop {
            let running = {
                let mut state = self.state.lock();
                if let Some((started, outcome)) = state.last.clone() {
                    let age = arrived.checked_duration_since(started);
                    let is_good = outcome.as_ref().is_ok_and(|poll| !poll.is_in_doubt.load(Relaxed));
                    let life = if is_good { max_age } else { max_age.min(FAILURE_LIFE) };
                    if state.back_off_until.is_some_and(|until| arrived < until) {
                        return outcome;
                    }
                    if age.is_none_or(|age| age < life) {
                        if outcome.is_ok() && age.is_some_and(|age| age > life.mul_f64(REFRESH_AT)) {
                            state.running.get_or_insert_with(|| self.start());
                        }
                        return outcome;
                    }
                }
                state.running.get_or_insert_with(|| self.start()).clone()
            };
            if !running.await {
                return Err(Reason::WatchFailed.because("the proxy is stopping"));
            }
        }
    }

    /// `poll`, or one that has been taken since.
    pub fn newest(&self, poll: &Arc<Poll>) -> Arc<Poll> {
        self.state.lock().good.as_ref().filter(|good| good.started > poll.started).unwrap_or(poll).clone()
    }

    /// Starts a poll in a task of its own, so that it ends even if every caller leaves. The future gives false if
    /// the proxy is stopping.
    fn start(self: &Arc<Self>) -> Shared<BoxFuture<'static, bool>> {
        let poller = self.clone();
        let task = tokio::spawn(async move {
            let started = Instant::now();
            let taken = std::panic::AssertUnwindSafe(poller.take(started)).catch_unwind().await;
            let outcome = taken.unwrap_or_else(|_| Err(Reason::Internal.into())).map(Arc::new);
            let mut state = poller.state.lock();
            if let Ok(poll) = &outcome {
                state.good = Some(poll.clone());
            }
            let was_slow = outcome.is_err() && started.elapsed() > SLOW;
            state.back_off_until = was_slow.then(|| Instant::now() + BACK_OFF);
            (state.last, state.running) = (Some((started, outcome)), None);
        });
        task.map(|ended| ended.is_ok()).boxed().shared()
    }

    async fn take(&self, started: Instant) -> Result<Poll, Decline> {
        let before = self.state.lock().good.clone();
        let mut shards =
            before.as_ref().and_then(|poll| poll.table.local.clone()).filter(|it| self.follows(it));
        let with_parts = self.depth == Depth::Parts;
        // The first poll of a Distributed table only learns where its shards are.
        for _ in 0..2 {
            let read = self.read(shards.as_ref()).await;
            // The table may have been pointed elsewhere, so the next poll must not rely on these shards.
            let mut reports = read.inspect_err(|_| self.forget_shards()).map_err(failed)?.into_iter();
            let front = reports.next().ok_or_else(|| Reason::WatchFailed.because("the answer is empty"))?;
            let on_shards: Vec<_> = reports.collect();
            let table = front
                .table(&self.name, &on_shards)
                .ok_or_else(|| Reason::TableUnknown.because(&self.name))?;
            let wanted = table.local.clone().filter(|it| self.follows(it));
            if with_parts && wanted != table.local {
                return Err(Reason::Unwatchable.because("its engine names no database"));
            }
            if wanted != shards {
                shards = wanted;
                continue;
            }
            let all = || on_shards.iter().chain([&front]);
            let environment = digest::of(all().map(environment).collect::<BTreeSet<_>>());
            let altered_at = all().flat_map(|report| &report.tables).map(|row| row.altered_at).max();
            let structure = front.tables.first().map_or(0, |row| row.structure);
            let moment = Moment { server: front.server, micros: front.now };
            let snapshot = with_parts.then(|| Snapshot::new(front, on_shards)).transpose()?;
            let old_snapshot = before.as_ref().and_then(|poll| poll.snapshot.as_ref());
            let rows = |snapshot: &Snapshot| snapshot.parts().map(|(_, part)| part.rows).sum::<u64>();
            let has_grown =
                old_snapshot.zip(snapshot.as_ref()).is_some_and(|(old, new)| rows(new) > rows(old));
            return Ok(Poll {
                started,
                grew_at: has_grown.then_some(started).or(before.as_ref().and_then(|poll| poll.grew_at)),
                moment,
                table: reuse(before.as_ref().map(|poll| &poll.table), table),
                snapshot: snapshot
                    .map(|snapshot| reuse(old_snapshot, with_steady_start(old_snapshot, snapshot))),
                environment,
                structure,
                has_replicas: self.has_replicas.clone(),
                is_in_doubt: AtomicBool::new(false),
                altered_at: altered_at.unwrap_or(0),
            });
        }
        Err(Reason::WatchFailed.because("the table was replaced meanwhile"))
    }

    /// Reads only the parts for as long as the table's schema is the one that was last read.
    async fn read(&self, shards: Option<&Shards>) -> Result<Vec<Report>, Error> {
        let (schema, with_parts) = (self.state.lock().schema.take(), self.depth == Depth::Parts);
        if let Some(schema) = schema
            && let Some(report) = tables::read_parts(&self.clickhouse, &self.name, &schema).await?
        {
            self.state.lock().schema = Some(schema);
            return Ok(vec![report]);
        }
        let reports = tables::read(&self.clickhouse, &self.name, shards, with_parts).await?;
        self.state.lock().schema =
            reports.first().filter(|_| with_parts && shards.is_none()).and_then(Schema::of);
        Ok(reports)
    }

    /// Whether polls read the tables on these shards. Without a database, there is no telling which they are.
    fn follows(&self, shards: &Shards) -> bool {
        self.depth != Depth::Table && !shards.table.database.is_empty()
    }

    fn forget_shards(&self) {
        self.state.lock().good.take_if(|poll| poll.table.local.is_some());
    }
}

fn environment(report: &Report) -> u64 {
    let definition = Definition::parse(report.tables.first().map_or("", |row| &row.statement));
    digest::of_text([report.version.as_str()].into_iter().chain(definition.significant()))
}

/// Keeps the earlier reading of the server's start, so that two snapshots of the same parts are equal.
fn with_steady_start(old: Option<&Arc<Snapshot>>, mut new: Snapshot) -> Snapshot {
    if let (Some(then), Some(now)) = (old.and_then(|old| old.numbered_since), new.numbered_since)
        && is_same_start(then, now)
    {
        new.numbered_since = Some(then);
    }
    new
}

fn reuse<T: PartialEq>(old: Option<&Arc<T>>, new: T) -> Arc<T> {
    old.filter(|old| ***old == new).cloned().unwrap_or_else(|| Arc::new(new))
}

pub fn failed(error: Error) -> Decline {
    match error {
        Error::Unreachable(_) => Reason::UpstreamDown.because(error),
        _ => Reason::WatchFailed.because(error),
    }
}
