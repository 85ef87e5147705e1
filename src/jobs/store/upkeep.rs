//! What clean-up reads from the store and deletes in it.

use std::time::Duration;

use sqlx::{AssertSqlSafe, Row};

use super::{Error, Store, placeholders};
use crate::jobs::now;
use crate::sql::TableName;
use crate::stored::ShapeId;

const PAGE: usize = 2000;

/// How much a shape is used.
#[derive(Clone, Debug)]
pub struct ShapeUse {
    pub id: ShapeId,
    /// One of the rules that have used it.
    pub rule: String,
    pub table: TableName,
    pub used_at: i64,
    pub reads: i64,
    pub rest_until: i64,
    /// When it was set aside, if its table is yet to be dropped. Else 0.
    pub retired_at: i64,
}

impl Store {
    /// True for one caller in each `interval`.
    pub async fn take_cleanup_turn(&self, interval: Duration) -> Result<bool, Error> {
        let sql = format!(
            "UPDATE preagg_namespaces SET cleaned_at_ms = {0} WHERE name = $1 AND cleaned_at_ms <= {0} - $2",
            self.clock()
        );
        let take = sqlx::query(AssertSqlSafe(sql)).bind(self.namespace()).bind(interval.as_millis() as i64);
        Ok(self.call(take.execute(self.pool())).await?.rows_affected() == 1)
    }

    pub async fn add_reads(&self, reads: &[(ShapeId, u32)]) -> Result<(), Error> {
        let add = async {
            let mut sorted: Vec<_> = reads.iter().collect();
            // In one order, so that two proxies cannot deadlock.
            sorted.sort();
            let mut tx = self.pool().begin().await?;
            for (shape, reads) in sorted {
                sqlx::query(
                    "UPDATE preagg_shapes SET reads = reads + $3, used_at = $4 \
                     WHERE namespace = $1 AND id = $2",
                )
                .bind(self.namespace())
                .bind(&shape.0)
                .bind(i64::from(*reads))
                .bind(now())
                .execute(&mut *tx)
                .await?;
            }
            tx.commit().await
        };
        self.call(add).await
    }

    /// Every shape, read in pages so that queries get their turn at the store.
    pub async fn usage(&self) -> Result<Vec<ShapeUse>, Error> {
        let mut shapes: Vec<ShapeUse> = Vec::new();
        loop {
            let page = sqlx::query(
                "SELECT id, table_database, table_name, used_at, reads, rest_until, retired_at, \
                 (SELECT coalesce(min(rule), '') FROM preagg_shape_rules \
                 WHERE namespace = $1 AND shape_id = id) AS rule \
                 FROM preagg_shapes WHERE namespace = $1 AND id > $2 ORDER BY id LIMIT $3",
            )
            .bind(self.namespace())
            .bind(shapes.last().map_or("", |shape| &shape.id.0))
            .bind(PAGE as i64)
            .try_map(|row: sqlx::any::AnyRow| {
                let text = |name| row.try_get::<String, _>(name);
                Ok(ShapeUse {
                    id: ShapeId(text("id")?),
                    rule: text("rule")?,
                    table: TableName::new(text("table_database")?, text("table_name")?),
                    used_at: row.try_get("used_at")?,
                    reads: row.try_get("reads")?,
                    rest_until: row.try_get("rest_until")?,
                    retired_at: row.try_get("retired_at")?,
                })
            });
            let page = self.call(page.fetch_all(self.pool())).await?;
            let full = page.len() == PAGE;
            shapes.extend(page);
            if !full {
                return Ok(shapes);
            }
        }
    }

    /// Forgets a shape and its jobs. False if it has been used since `unused_since` after all.
    pub async fn delete_shape(&self, shape: &ShapeId, unused_since: i64) -> Result<bool, Error> {
        let delete = async {
            let mut tx = self.pool().begin().await?;
            let delete = sqlx::query(
                "DELETE FROM preagg_shapes WHERE namespace = $1 AND id = $2 AND used_at < $3 AND NOT EXISTS \
                 (SELECT 1 FROM preagg_jobs WHERE namespace = $1 AND shape_id = $2 AND status = 'pending')",
            );
            let deleted =
                delete.bind(self.namespace()).bind(&shape.0).bind(unused_since).execute(&mut *tx).await?;
            if deleted.rows_affected() == 0 {
                return Ok(false);
            }
            self.change_epoch(&mut tx).await?;
            for sql in [
                "DELETE FROM preagg_jobs WHERE namespace = $1 AND shape_id = $2",
                "DELETE FROM preagg_shape_rules WHERE namespace = $1 AND shape_id = $2",
            ] {
                sqlx::query(sql).bind(self.namespace()).bind(&shape.0).execute(&mut *tx).await?;
            }
            tx.commit().await.map(|()| true)
        };
        self.call(delete).await
    }

    pub async fn mark_dropped(&self, shape: &ShapeId) -> Result<(), Error> {
        let mark = sqlx::query("UPDATE preagg_shapes SET retired_at = 0 WHERE namespace = $1 AND id = $2");
        self.call(mark.bind(self.namespace()).bind(&shape.0).execute(self.pool())).await.map(drop)
    }

    /// The table and id of jobs that went out of use before `before`, and may have left rows.
    pub async fn unpurged(&self, before: i64, limit: usize) -> Result<Vec<(TableName, String)>, Error> {
        let query = sqlx::query_as(
            "SELECT s.table_database, s.table_name, j.id \
             FROM preagg_jobs j JOIN preagg_shapes s ON s.namespace = j.namespace AND s.id = j.shape_id \
             WHERE j.namespace = $1 AND j.status IN ('failed', 'stale', 'useless') AND j.changed_at_ms < $2 \
             AND j.purged = 0 AND j.started_at_ms > 0 LIMIT $3",
        );
        let query = query.bind(self.namespace()).bind(before * 1000).bind(limit as i64);
        let rows: Vec<(String, String, String)> = self.call(query.fetch_all(self.pool())).await?;
        Ok(rows.into_iter().map(|(database, table, id)| (TableName::new(database, table), id)).collect())
    }

    pub async fn mark_purged(&self, job_ids: &[&str]) -> Result<(), Error> {
        let sql =
            format!("UPDATE preagg_jobs SET purged = 1 WHERE id IN ({})", placeholders(1, job_ids.len()));
        let mark = job_ids
            .iter()
            .fold(sqlx::query(AssertSqlSafe(sql)).persistent(false), |query, id| query.bind(*id));
        self.call(mark.execute(self.pool())).await.map(drop)
    }

    /// Deletes jobs that ended and expired before `before`. Gives their number.
    pub async fn delete_jobs(&self, before: i64, limit: usize) -> Result<usize, Error> {
        let delete = sqlx::query(
            "DELETE FROM preagg_jobs WHERE id IN (SELECT id FROM preagg_jobs WHERE namespace = $1 \
             AND expires_at < $2 AND changed_at_ms < $2 * 1000 AND status != 'pending' LIMIT $3)",
        );
        let delete = delete.bind(self.namespace()).bind(before).bind(limit as i64);
        Ok(self.call(delete.execute(self.pool())).await?.rows_affected() as usize)
    }
}
