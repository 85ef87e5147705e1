//! Answers the questions of the passes and the planner from ClickHouse, and owns all that is remembered about queries.
//!
//! A *probe* is a small query of the proxy's own, most often in the caller's name. It runs no subquery of the client's
//! but one in a time bound, and all the probes for one query share [one deadline](QueryContext::deadline). A warm hit finds every
//! answer in memory, and sends none.

mod answers;
mod cache;
mod catalog;
mod estimates;
mod history;
mod limits;
mod no_rows;
mod plan_cache;
mod policies;
mod query;
mod views;

use std::sync::Arc;
use std::time::{Duration, Instant};

use self::answers::Answers;
pub use self::answers::Check;
pub use self::catalog::{Catalog, catalog_failed, describe, refused};
use self::estimates::Estimates;
pub use self::history::{BudgetKey, History, LastOutcome, ReadKey, Repeat, SlowHits, StatementKey};
pub use self::limits::{Limit, Limits};
pub use self::no_rows::{Grants, reading_no_rows};
pub use self::plan_cache::PlanCache;
pub use self::policies::Policies;
pub use self::query::QueryContext;
pub use self::views::{ViewList, Views};
use crate::catalog::Caller;
use crate::clickhouse::Client;
use crate::config::{self, Config, Rules};
use crate::freshness::Sources;
use crate::jobs::Jobs;
use crate::reason::Decline;
use crate::request::{Login, Request};
use crate::sql;

const SHAPES_LIFE: Duration = Duration::from_secs(300);
const MAX_LOADED_SHAPES: u32 = 1000;

pub struct Probe {
    pub catalog: Arc<Catalog>,
    pub policies: Policies,
    pub sources: Arc<Sources>,
    pub views: Arc<Views>,
    pub plans: PlanCache,
    pub history: History,
    pub limits: Limits,
    answers: Answers,
    estimates: Estimates,
    jobs: Jobs,
    shapes_loaded: moka::future::Cache<(), ()>,
    /// What the configuration says about settings that we do not know.
    declared: config::Settings,
    /// The names of the upstreams beside the main one.
    upstreams: Vec<String>,
}

impl Probe {
    pub fn new(config: &Config, clickhouse: Client, sources: Arc<Sources>, jobs: Jobs) -> Self {
        let catalog = Arc::new(Catalog::new(clickhouse));
        Self {
            policies: Policies::new(catalog.clone()),
            views: Views::new(catalog.clone()),
            catalog,
            sources,
            plans: PlanCache::default(),
            history: History::default(),
            limits: Limits::default(),
            answers: Answers::default(),
            estimates: Estimates::default(),
            jobs,
            shapes_loaded: moka::future::Cache::builder().time_to_live(SHAPES_LIFE).build(),
            declared: config.settings.clone(),
            upstreams: config.upstreams.keys().cloned().collect(),
        }
    }

    /// Lets queries find the shapes that were stored before this process started, or by other proxies. It reads the job
    /// store at most once in [`SHAPES_LIFE`].
    pub async fn load_shapes(&self) {
        let load = async {
            let shapes = self.jobs.recent_shapes(MAX_LOADED_SHAPES).await.unwrap_or_default();
            shapes.into_iter().rev().for_each(|shape| self.history.offer(&Arc::new(shape)));
        };
        self.shapes_loaded.get_with((), load).await
    }

    /// The same, with nobody waiting for it.
    pub fn load_shapes_in_background(self: &Arc<Self>) {
        if !self.shapes_loaded.contains_key(&()) {
            let probe = self.clone();
            tokio::spawn(async move { probe.load_shapes().await });
        }
    }

    /// Parses a request and learns who its caller is. Without a `login`, the caller is the proxy's own account.
    pub async fn open(
        self: &Arc<Self>,
        request: &Request,
        login: Option<&Login>,
        rules: Arc<Rules>,
    ) -> Result<QueryContext, Decline> {
        let identify = async {
            // Only the passes need to know the state of a metered caller's session.
            let is_enough = |login: &&Login| login.session.is_none() || !rules.has_passes();
            if let Some((Limit::Quota, caller)) =
                login.filter(is_enough).and_then(|login| self.limits.known(login))
            {
                return Ok((caller, Limit::Quota));
            }
            let Some(login) = login else { return Ok((self.catalog.caller(None).await?, Limit::None)) };
            let (caller, quotas) =
                tokio::join!(self.catalog.caller(Some(login)), self.limits.quotas(&self.catalog));
            let (caller, is_requested) =
                (caller?, |name: &str| request.settings.contains_key(name) || request.sql.contains(name));
            let limit = self.limits.learn(login, &caller, &quotas, is_requested);
            Ok((caller, limit))
        };
        self.open_as(request, login, rules.clone(), Box::pin(identify)).await
    }

    /// A context for a speculative plan: it takes the caller to be who it last was, and sends no probe.
    pub async fn open_from_memory(
        self: &Arc<Self>,
        request: &Request,
        rules: Arc<Rules>,
        caller: Arc<Caller>,
    ) -> Result<QueryContext, Decline> {
        let mut query =
            self.open_as(request, Some(&request.login), rules, async { Ok((caller, Limit::None)) }).await?;
        query.is_speculative = true;
        Ok(query)
    }

    async fn open_as(
        self: &Arc<Self>,
        request: &Request,
        login: Option<&Login>,
        rules: Arc<Rules>,
        identify: impl Future<Output = Result<(Arc<Caller>, Limit), Decline>>,
    ) -> Result<QueryContext, Decline> {
        let asked_at = Instant::now();
        let text = sql::bind_identifiers(&request.sql, &request.params)?.into_owned();
        let statement = self.plans.parse(&text).await?;
        // Neither is cut short if the other fails, since a probe that nobody waits for keeps its session locked.
        let (server, identity) = tokio::join!(Box::pin(self.catalog.server()), identify);
        let (server, (caller, limit)) = (server?, identity?);
        let parts = query::Parts { request, login, text, statement, rules, server, caller, limit, asked_at };
        Ok(QueryContext::new(self.clone(), parts))
    }
}
