//! Source tables: their definitions, and whether their parts have changed at all.

use std::sync::Arc;
use std::time::Duration;

use super::{Warehouse, catalog_failed};
use crate::catalog::{Column, ColumnKind, Table};
use crate::reason::{Decline, Reason};
use crate::sql::{TableName, quote};
use crate::stored::Freshness;
use crate::time::{Grid, Range};

pub struct Sources(Warehouse);

pub struct View {
    table: Arc<Table>,
    parts: String,
}

struct Parts(String);

impl Sources {
    pub fn new(warehouse: Warehouse) -> Self {
        Self(warehouse)
    }

    pub async fn view(
        &self,
        name: &TableName,
        _: &str,
        staleness: Option<Duration>,
    ) -> Result<Arc<View>, Decline> {
        let of = |column: &str| {
            format!(
                "database = {} AND {column} = {}",
                quote::string(&name.database),
                quote::string(&name.table)
            )
        };
        let sql = format!(
            "SELECT engine, (SELECT groupArray([name, type, default_kind, default_expression]) FROM system.columns WHERE {0}), \
             (SELECT toString(sum(cityHash64(partition_id, data_version))) || toString(sum(rows)) FROM system.parts WHERE active AND {0}) \
             FROM system.tables WHERE {1}",
            of("table"),
            of("name")
        );
        let row = self
            .0
            .query(sql)
            .rows::<(String, Vec<[String; 4]>, String)>()
            .await
            .map_err(|error| catalog_failed(&error))?
            .pop();
        let (engine, columns, parts) = row.ok_or(Reason::TableUnknown)?;
        if staleness.is_some() && !engine.ends_with("MergeTree") {
            return Err(Reason::Unwatchable.into());
        }
        let columns = columns.into_iter().map(|[name, data_type, kind, expression]| {
            let kind = match kind.as_str() {
                "ALIAS" => ColumnKind::Alias,
                "MATERIALIZED" => ColumnKind::Materialized,
                "EPHEMERAL" => ColumnKind::Ephemeral,
                _ => ColumnKind::Ordinary,
            };
            Column { name, data_type, kind, expression }
        });
        let table = Arc::new(Table { name: name.clone(), engine, columns: columns.collect(), local: None });
        Ok(Arc::new(View { table, parts: staleness.map(|_| parts).unwrap_or_default() }))
    }
}

impl View {
    pub fn table(&self) -> &Arc<Table> {
        &self.table
    }

    pub fn earliest(&self) -> Option<i64> {
        None
    }

    pub async fn freshness(&self, _: &Grid, _: Range) -> Result<Arc<dyn Freshness>, Decline> {
        Ok(Arc::new(Parts(self.parts.clone())))
    }
}

impl Freshness for Parts {
    fn mark(&self, _: &Grid, _: Range) -> String {
        self.0.clone()
    }

    fn changed(&self, mark: &str, _: &Grid, _: Range, wanted: Range) -> Vec<Range> {
        if mark == self.0 { Vec::new() } else { vec![wanted] }
    }
}
