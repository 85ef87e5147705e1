//! Finds out whether a row policy stands between a caller and a table.

use std::sync::Arc;
use std::time::Duration;

use moka::future::Cache;

use super::catalog::{ACCESS_TTL, Catalog, catalog_failed, refused};
use crate::catalog::{Caller, RowPolicy, Table};
use crate::key::Key;
use crate::reason::{Decline, Reason};
use crate::request::Login;
use crate::sql::{TableName, quote};

/// Engines that read other tables, whose policies then apply too.
const READS_OTHER_TABLES: &[&str] = &["Merge", "Buffer", "MaterializedView", "Alias"];

pub struct Policies {
    catalog: Arc<Catalog>,
    /// By cluster. `None` is the server that we talk to.
    lists: Cache<Option<String>, Arc<[RowPolicy]>>,
    /// Who has been seen to read rows of a table that has policies for others.
    readers: Cache<Key, ()>,
}

impl Policies {
    pub fn new(catalog: Arc<Catalog>) -> Self {
        Self {
            catalog,
            lists: Cache::builder().time_to_live(ACCESS_TTL).build(),
            readers: Cache::builder().max_capacity(10_000).time_to_live(Duration::from_secs(300)).build(),
        }
    }

    /// The next check reads the policies anew.
    pub fn forget(&self) {
        self.lists.invalidate_all();
    }

    /// Succeeds if both the caller and the proxy's account see every row. They are known to read `column`.
    pub async fn check(
        &self,
        table: &Table,
        column: &str,
        caller: &Caller,
        login: Option<&Login>,
    ) -> Result<(), Decline> {
        let is_indirect = READS_OTHER_TABLES.contains(&table.engine.as_str());
        let here = self.list(None).await?;
        let mut policies: Vec<_> =
            here.iter().filter(|policy| is_indirect || policy.covers(&table.name)).collect();
        let on_shards;
        if let Some(shards) = &table.local {
            on_shards = self.list(Some(&shards.cluster)).await?;
            policies.extend(on_shards.iter().filter(|policy| policy.covers(&shards.table)));
        }
        if policies.is_empty() {
            return Ok(());
        }
        let account = self.catalog.caller(None).await?;
        for (who, login) in [(caller, login), (&account, None)] {
            if let Some(policy) = policies.iter().find(|policy| policy.restricts(who)) {
                return Err(Reason::RowPolicy.because(format_args!("{} on {}", who.user, policy.on)));
            }
            // A server can be set to show nothing to those whom no policy names, and no table tells us so.
            let key = Key::of(&(&who.user, &who.roles, &table.name, &policies));
            let sees_rows = self.readers.try_get_with(key, self.sees_rows(&table.name, column, login));
            sees_rows.await.map_err(Arc::unwrap_or_clone)?;
        }
        Ok(())
    }

    async fn sees_rows(&self, table: &TableName, column: &str, login: Option<&Login>) -> Result<(), Decline> {
        let sql = format!("SELECT isNull({}) FROM {} LIMIT 1", quote::identifier(column), table.sql());
        match self.catalog.probe(sql, login).rows::<(u8,)>().await {
            Ok(rows) if rows.is_empty() => {
                Err(Reason::RowPolicy.because("the table has policies, and shows no rows"))
            }
            Ok(_) => Ok(()),
            Err(error) => Err(refused(&error)),
        }
    }

    async fn list(&self, cluster: Option<&str>) -> Result<Arc<[RowPolicy]>, Decline> {
        let load = async {
            let source = match cluster {
                Some(cluster) => {
                    format!("clusterAllReplicas({}, system.row_policies)", quote::string(cluster))
                }
                None => "system.row_policies".into(),
            };
            let sql = format!(
                "SELECT DISTINCT database, table, ifNull(select_filter, '1'), apply_to_all, apply_to_list, apply_to_except \
                 FROM {source} ORDER BY ALL"
            );
            let rows = self.catalog.probe(sql, None).rows::<(String, String, _, u8, _, _)>().await?;
            let policies =
                rows.into_iter().map(|(database, table, filter, to_all, applies_to, except)| RowPolicy {
                    on: TableName::new(database, table),
                    filter,
                    applies_to_all: to_all == 1,
                    applies_to,
                    except,
                });
            Ok(policies.collect())
        };
        self.lists
            .try_get_with(cluster.map(str::to_owned), load)
            .await
            .map_err(|error| catalog_failed(&error))
    }
}
