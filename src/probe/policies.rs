//! Finds out whether a row policy or a masking policy stands between a caller and a table.

mod masking;
mod reach;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use moka::future::Cache;
use parking_lot::Mutex;

use self::masking::{Access, Masking};
use self::reach::{Cluster, Reach, Resolver};
use super::catalog::{ACCESS_TTL, Catalog, catalog_failed, refused};
use crate::catalog::{Caller, RowPolicy, Table};
use crate::clickhouse::{Error, code};
use crate::key::Key;
use crate::reason::{Decline, Reason};
use crate::request::Login;
use crate::sql::{TableName, quote};

/// How long it is remembered that a set of policies shows rows, and that it shows none.
const SHOWS_ROWS_TTL: Duration = Duration::from_secs(300);
const SHOWS_NONE_TTL: Duration = Duration::from_secs(60);

/// The policies of one server, or of all the servers of a cluster.
struct List {
    policies: Vec<Listed>,
    masking: Masking,
    /// When the read began.
    at: Instant,
}

#[derive(Hash)]
struct Listed {
    policy: RowPolicy,
    /// Whether the policy grants rows. A restrictive one only takes away from what others grant.
    is_permissive: bool,
}

pub struct Policies {
    catalog: Arc<Catalog>,
    resolver: Resolver,
    lists: Cache<Cluster, Arc<List>>,
    /// A list that was read before this instant is read again.
    not_before: Mutex<Instant>,
    /// What came of the account's last try to read the masking policies.
    masking_access: Mutex<Access>,
    /// Whether a table shows rows under a set of policies, and when that was found out.
    visibility: Cache<Key, (bool, Instant)>,
}

impl Policies {
    pub fn new(catalog: Arc<Catalog>) -> Self {
        Self {
            resolver: Resolver::new(catalog.clone()),
            catalog,
            lists: Cache::builder().time_to_live(ACCESS_TTL).build(),
            not_before: Mutex::new(Instant::now()),
            masking_access: Mutex::new(Access::Unknown),
            visibility: Cache::builder().max_capacity(10_000).time_to_live(SHOWS_ROWS_TTL).build(),
        }
    }

    /// Later checks see the policies as they were at this instant or since.
    pub fn forget_before(&self, instant: Instant) {
        let mut not_before = self.not_before.lock();
        *not_before = instant.max(*not_before);
    }

    /// Loads what a check will need. That check reports any failure.
    pub async fn load_ahead(&self) {
        let _ = self.list(&None).await;
    }

    /// Succeeds if both the caller and the proxy's account see every row as it is stored. Both are known to have
    /// the grant on `column`.
    pub async fn check(
        &self,
        table: &Table,
        column: &str,
        caller: &Caller,
        login: Option<&Login>,
    ) -> Result<(), Decline> {
        let reach = self.resolver.reach(table).await?;
        let here = self.list(&None).await?;
        let masks = here.masking.on(&self.catalog, &reach).await?;
        let mut lists = vec![(None, here)];
        for cluster in reach.clusters() {
            lists.push((Some(cluster.clone()), self.list(&Some(cluster.clone())).await?));
        }
        let policies: Vec<_> = lists.iter().flat_map(|(cluster, list)| list.on(cluster, &reach)).collect();
        if policies.is_empty() && masks.is_empty() {
            return Ok(());
        }

        let account = self.catalog.caller(None).await?;
        for who in [caller, &account] {
            if let Some(Listed { policy, .. }) = policies.iter().find(|it| it.policy.restricts(who)) {
                return Err(Reason::RowPolicy.because(format_args!("{} on {}", who.user, policy.on)));
            }
            if let Some(mask) = masks.iter().find(|mask| mask.restricts(who)) {
                let detail = format_args!("a masking policy for {} on {}", who.user, mask.on);
                return Err(Reason::RowPolicy.because(detail));
            }
        }
        // The account goes first, since what it finds out usually holds for the caller too.
        for (who, login) in [(&*account, None), (caller, login)] {
            self.sees_rows(&table.name, column, &policies, who, login).await?;
        }
        Ok(())
    }

    /// Fails if the table shows no rows to `who`, whom none of `policies` restricts.
    ///
    /// With `users_without_row_policies_can_read_rows` off, a server hides every row from a user whom no permissive
    /// policy names, and no system table shows that setting. Only a query tells, and it counts against the user's
    /// quota. The answer depends on nothing but the policies that apply, so all users with the same ones share it.
    /// See `policies_for_others_cost_a_caller_no_query_of_the_table`.
    async fn sees_rows(
        &self,
        table: &TableName,
        column: &str,
        policies: &[&Listed],
        who: &Caller,
        login: Option<&Login>,
    ) -> Result<(), Decline> {
        let applied = policies.iter().filter(|it| it.applies_to(who));
        let applied: BTreeSet<_> = applied.map(|it| (it.policy.on.to_string(), it.is_permissive)).collect();
        if policies.iter().all(|it| applied.contains(&(it.policy.on.to_string(), true))) {
            return Ok(());
        }
        let key = Key::of(&(table, policies, applied));
        if self.visibility.get(&key).await.is_some_and(|(shows, at)| !shows && at.elapsed() > SHOWS_NONE_TTL)
        {
            self.visibility.invalidate(&key).await;
        }
        let probe = async {
            let sql = format!("SELECT isNull({}) FROM {} LIMIT 1", quote::identifier(column), table.sql());
            let rows = self.catalog.probe(sql, login).rows::<(u8,)>().await;
            rows.map(|rows| (!rows.is_empty(), Instant::now()))
        };
        match self.visibility.try_get_with(key, probe).await.map_err(|error| refused(&error))? {
            (true, _) => Ok(()),
            (false, _) => Err(Reason::RowPolicy.because("the table has policies, and shows no rows")),
        }
    }

    async fn list(&self, cluster: &Cluster) -> Result<Arc<List>, Decline> {
        let not_before = *self.not_before.lock();
        // A read that was under way may be too old as well. The one after it cannot be.
        for _ in 0..3 {
            let list = self.lists.try_get_with_by_ref(cluster, self.load(cluster)).await;
            let list = list.map_err(|error| catalog_failed(&error))?;
            if list.at >= not_before {
                return Ok(list);
            }
            self.lists.invalidate(cluster).await;
        }
        Err(Reason::CatalogFailed.because("the row policies could not be read anew"))
    }

    async fn load(&self, cluster: &Cluster) -> Result<Arc<List>, Error> {
        let at = Instant::now();
        let source = match cluster {
            Some(cluster) => format!("clusterAllReplicas({}, system.row_policies)", quote::string(cluster)),
            None => "system.row_policies".into(),
        };
        let ask = async |masking: &str| {
            // This runs after each pause, and functions or a DISTINCT in it would make it slower to analyse.
            let sql = format!(
                "SELECT database, table, select_filter, apply_to_all, apply_to_list, apply_to_except, is_restrictive \
                 FROM {source} UNION ALL SELECT '', '', '', 0, [], [], 0 FROM {masking}"
            );
            let mut rows = self
                .catalog
                .probe(sql, None)
                .rows::<(String, String, Option<String>, u8, _, _, u8)>()
                .await?;
            rows.sort();
            rows.dedup();
            // No policy has an empty filter, so such a row comes from the second SELECT.
            let is_true = rows.extract_if(.., |row| row.2.as_deref() == Some("")).count() > 0;
            Ok::<_, Error>((rows, is_true))
        };
        let access = *self.masking_access.lock();
        let unreadable = match access {
            Access::Readable => None,
            _ => Some(ask(masking::IF_VISIBLE).await?)
                .filter(|(_, is_visible)| !is_visible || access.is_denied()),
        };
        // Asking here whether there are any masking policies spares most servers a second query.
        let (rows, has_masking) = match unreadable {
            Some((rows, _)) => (rows, false),
            None => match ask(masking::IF_ANY).await {
                Err(error) if matches!(error.code(), Some(code::ACCESS_DENIED | code::UNKNOWN_TABLE)) => {
                    let (rows, _) = ask(masking::IF_VISIBLE).await?;
                    *self.masking_access.lock() = Access::Denied(at);
                    (rows, false)
                }
                answer => answer.inspect(|_| *self.masking_access.lock() = Access::Readable)?,
            },
        };
        let policies =
            rows.into_iter().map(|(database, table, filter, to_all, applies_to, except, restrictive)| {
                let (on, is_permissive) =
                    (TableName::new(database, table), filter.is_some() && restrictive == 0);
                let filter = filter.unwrap_or_else(|| "1".into());
                let policy = RowPolicy { on, filter, applies_to_all: to_all == 1, applies_to, except };
                Listed { policy, is_permissive }
            });
        Ok(Arc::new(List { policies: policies.collect(), masking: Masking::new(has_masking), at }))
    }
}

impl List {
    fn on(&self, cluster: &Cluster, reach: &Reach) -> Vec<&Listed> {
        self.policies.iter().filter(|it| reach.meets(cluster, &it.policy)).collect()
    }
}

impl Listed {
    fn applies_to(&self, who: &Caller) -> bool {
        let RowPolicy { applies_to_all, applies_to, except, .. } = &self.policy;
        let names = |list: &[String]| list.iter().any(|name| *name == who.user || who.roles.contains(name));
        (*applies_to_all || names(applies_to)) && !names(except)
    }
}
