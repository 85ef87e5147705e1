//! One client's query, with what ClickHouse has told us about its caller.

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::answers::AnswerKey;
use super::plan_cache::QUICK_BYTES;
use super::{Limit, Probe};
use crate::bind::Context;
use crate::catalog::{Caller, Server, View};
use crate::clickhouse::{self, PROBE_TIMEOUT};
use crate::config::Rules;
use crate::key::Key;
use crate::reason::{Decline, Reason};
use crate::request::{Login, Request};
use crate::settings::Settings;
use crate::sql::ast::Statement;
use crate::workers::compute_if;

/// The most time that planning and checking may take, all together. The wait for a fill has a limit of its own.
const MAX_PLANNING: Duration = Duration::from_secs(10);
/// Planning gets this long even under a short `max_execution_time`.
const MIN_PLANNING: Duration = Duration::from_secs(2);
/// The share of its `max_execution_time` that a query may spend waiting. The original, which is sent after a wait
/// in vain, then still ends close to the limit, and fails only where it would have failed anyway.
const SHARE_OF_TIME_LIMIT: f64 = 0.25;
/// The most probes that one query has under way.
const MAX_PROBES: usize = 8;

pub struct QueryContext {
    pub probe: Arc<Probe>,
    /// The SQL of `statement`: as it came with its `Identifier` parameters bound, or as the passes left it.
    pub text: String,
    pub statement: Statement,
    /// `None` where the proxy's own account asks, as `explain` does.
    pub login: Option<Login>,
    /// Its database is the request's, if the request names one.
    pub caller: Caller,
    /// The caller as ClickHouse described it.
    pub identity: Arc<Caller>,
    pub limit: Limit,
    /// The query is planned from memory alone, and all that it relies on is yet to be confirmed.
    pub is_speculative: bool,
    /// The query comes after a pause, and a speculative read of it is under way.
    pub follows_a_pause: bool,
    pub url_settings: BTreeMap<String, String>,
    pub params: BTreeMap<String, String>,
    /// The temporary and external tables, which hide real ones of the same name.
    pub hidden_tables: Vec<String>,
    /// The views that the statement may be planned through.
    views: Vec<Arc<View>>,
    /// An error if a setting is in effect under which nothing may be optimised.
    pub settings: Result<Settings, Decline>,
    pub server: Arc<Server>,
    pub rules: Arc<Rules>,
    /// The one instant that all planning for this query uses.
    pub now: i64,
    pub asked_at: Instant,
    scope: Key,
    /// A permit for each probe that may run in the caller's name.
    turns: Semaphore,
    /// The remembered answers that this query has relied on.
    pub(super) relied_on: Mutex<Vec<AnswerKey>>,
}

/// What a [`QueryContext`] is made from.
pub(super) struct Parts<'a> {
    pub request: &'a Request,
    pub login: Option<&'a Login>,
    pub text: String,
    pub statement: Statement,
    pub rules: Arc<Rules>,
    pub server: Arc<Server>,
    pub caller: Arc<Caller>,
    pub limit: Limit,
    pub asked_at: Instant,
}

impl QueryContext {
    pub(super) fn new(probe: Arc<Probe>, parts: Parts) -> Self {
        let Parts { request, login, text, statement, rules, server, caller: identity, limit, asked_at } =
            parts;
        let mut caller = Caller::clone(&identity);
        if let Some(database) = request.database.as_ref().filter(|name| !name.is_empty()) {
            caller.database.clone_from(database);
        }
        // A session takes one query at a time.
        let is_serial = limit != Limit::None || login.is_some_and(|login| login.session.is_some());
        let mut query = Self {
            probe,
            text,
            statement,
            login: login.cloned(),
            hidden_tables: [&caller.temporary_tables[..], &request.external_tables].concat(),
            caller,
            identity,
            limit,
            is_speculative: false,
            follows_a_pause: false,
            views: Vec::new(),
            url_settings: request.settings.clone(),
            params: request.params.clone(),
            settings: Ok(Settings::default()),
            server,
            rules,
            now: chrono::Utc::now().timestamp(),
            asked_at,
            scope: Key::of(&()),
            turns: Semaphore::new(if is_serial { 1 } else { MAX_PROBES }),
            relied_on: Mutex::default(),
        };
        query.read_settings();
        query
    }

    /// Puts the result of the passes in the place of the statement.
    pub fn replace_statement(&mut self, statement: Statement, text: String) {
        (self.statement, self.text) = (statement, text);
        self.read_settings();
    }

    /// Nothing that is remembered from before a view changed is relied on afterwards.
    pub(super) fn see_through(&mut self, views: Vec<Arc<View>>) {
        let definitions =
            views.iter().map(|view| (&view.table.name, &view.table.view_sql, &view.table.columns));
        self.scope = Key::of(&(self.scope, Vec::from_iter(definitions)));
        self.views = views;
    }

    fn read_settings(&mut self) {
        let Self { statement, url_settings, server, caller, hidden_tables, .. } = &*self;
        let settings = Settings::of(statement, url_settings, server, caller, &self.probe.declared);
        let meaning = settings.as_ref().map(Settings::meaning).map_err(|_| url_settings);
        self.scope = Key::of(&(caller, hidden_tables, &server.zone, meaning));
        self.settings = settings;
    }

    /// A digest of all beside the SQL and its parameters that decides what ClickHouse says about this query.
    pub fn scope(&self) -> Key {
        self.scope
    }

    pub fn context(&self) -> Context<'_> {
        Context {
            rules: &self.rules,
            server: &self.server,
            caller: &self.caller,
            hidden_tables: &self.hidden_tables,
            views: &self.views,
            params: &self.params,
            url_settings: &self.url_settings,
            now: self.now,
        }
    }

    pub fn known_settings(&self) -> Result<&Settings, Decline> {
        self.settings.as_ref().map_err(Decline::clone)
    }

    /// The settings, or none at all where they are not understood.
    pub fn settings_or_none(&self) -> &Settings {
        static NONE: LazyLock<Settings> = LazyLock::new(Settings::default);
        self.settings.as_ref().unwrap_or(&NONE)
    }

    pub fn is_in_session(&self) -> bool {
        self.login.as_ref().is_some_and(|login| login.session.is_some())
    }

    /// Whether probes may still be sent in the caller's name once its own query has gone on.
    pub fn allows_background_probes(&self) -> bool {
        self.limit == Limit::None && !self.is_in_session()
    }

    /// When the query must go on without whatever planning and checking is left.
    pub fn deadline(&self) -> Instant {
        self.waits_until(MAX_PLANNING).max(self.asked_at + MIN_PLANNING)
    }

    /// The end of a wait that may last `limit` from the query's arrival, unless its own time limit is short.
    pub fn waits_until(&self, limit: Duration) -> Instant {
        let own = self.settings_or_none().time_limit.map(|limit| limit * SHARE_OF_TIME_LIMIT);
        self.asked_at
            + own.and_then(|own| Duration::try_from_secs_f64(own).ok()).map_or(limit, |own| own.min(limit))
    }

    /// Gives up on `work` at the deadline. It must send nothing in the caller's name: see [`in_turn`](Self::in_turn).
    ///
    /// This and `in_turn` box their work at once. All I/O passes through them, and a future that held its state would
    /// grow with each layer above it, until it overflowed the stack.
    pub fn in_time<T>(
        &self,
        work: impl Future<Output = Result<T, Decline>>,
    ) -> impl Future<Output = Result<T, Decline>> {
        tokio::time::timeout_at(self.deadline().into(), Box::pin(work))
            .map(|it| it.map_err(|_| Reason::Deadline)?)
    }

    /// Runs probes in the caller's name, once it is their turn and if there is time left. They are never dropped
    /// midway, since ClickHouse would run them on and keep the caller's session locked.
    pub fn in_turn<T>(
        &self,
        probes: impl Future<Output = Result<T, Decline>>,
    ) -> impl Future<Output = Result<T, Decline>> {
        let probes = Box::pin(probes);
        async move {
            let _turn = self.turns.acquire().await;
            if !self.is_speculative && Instant::now() < self.deadline() {
                probes.await
            } else {
                Err(Reason::Deadline.into())
            }
        }
    }

    /// Does work whose cost grows with the SQL, away from the threads that relay unless the SQL is short.
    pub async fn compute<T>(&self, work: impl FnOnce() -> T) -> T {
        compute_if(self.text.len() >= QUICK_BYTES, work).await
    }

    /// A statement that runs as the client's would: with its user, session, database, settings and parameters.
    pub fn statement_as_caller(&self, sql: impl Into<String>) -> clickhouse::Statement {
        let left = self.deadline().saturating_duration_since(Instant::now());
        let statement = self.probe.catalog.probe(sql, self.login.as_ref()).timeout(left.min(PROBE_TIMEOUT));
        let mut statement = statement.settings(&self.settings_or_none().requested);
        // The SETTINGS of the SQL are among those requested, and must not lift this one.
        if let Some(level) = self.url_settings.get("readonly") {
            statement = statement.setting("readonly", level);
        }
        statement.database(&self.caller.database).params(&self.params)
    }
}
