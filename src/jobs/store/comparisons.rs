//! The tallies of shadow runs.

use sqlx::Row;
use sqlx::any::AnyRow;

use super::{Error, Store};

/// The most tallies that are read. Mismatches come first, then the newest.
const MAX_TALLIES: i64 = 50_000;

/// How often the queries of one rule and shape came to one result. The migration describes the fields.
#[derive(Clone, Debug, Default)]
pub struct Tally {
    pub rule: String,
    pub shape: String,
    pub result: String,
    pub reason: String,
    pub queries: i64,
    pub queries_of_rule: i64,
    pub queries_of_all: i64,
    pub source_us: i64,
    pub stored_us: i64,
    pub last_at: i64,
    pub summary: String,
    pub mismatch: String,
    /// Why the shape rests now, if it does. It is read, and never written.
    pub resting: String,
}

/// The store's record of comparisons.
pub struct Tallies<'a>(pub(in crate::jobs) &'a Store);

impl Tallies<'_> {
    /// Adds all or none. Proxies cannot deadlock, since each locks its rows in one order.
    pub async fn add(&self, mut tallies: Vec<Tally>) -> Result<(), Error> {
        let Self(store) = self;
        tallies.sort_by_cached_key(|it| [&it.rule, &it.shape, &it.result, &it.reason].map(String::clone));
        let add = async {
            let mut tx = store.pool().begin().await?;
            for it in tallies {
                sqlx::query(
                    "INSERT INTO preagg_comparisons AS c (namespace, rule, shape_id, result, reason, queries, \
                     queries_of_rule, queries_of_all, source_us, stored_us, last_at, summary, mismatch) \
                     VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13) \
                     ON CONFLICT (namespace, rule, shape_id, result, reason) DO UPDATE SET queries = c.queries + $6, \
                     queries_of_rule = c.queries_of_rule + $7, queries_of_all = c.queries_of_all + $8, \
                     source_us = c.source_us + $9, stored_us = c.stored_us + $10, last_at = $11, mismatch = $13",
                )
                .bind(store.namespace())
                .bind(it.rule)
                .bind(it.shape)
                .bind(it.result)
                .bind(it.reason)
                .bind(it.queries)
                .bind(it.queries_of_rule)
                .bind(it.queries_of_all)
                .bind(it.source_us)
                .bind(it.stored_us)
                .bind(it.last_at)
                .bind(it.summary.replace('\0', " "))
                .bind(it.mismatch)
                .execute(&mut *tx)
                .await?;
            }
            tx.commit().await
        };
        store.call(add).await
    }

    pub async fn read(&self, rule: Option<&str>, now: i64) -> Result<Vec<Tally>, Error> {
        let Self(store) = self;
        let query = sqlx::query(
            "SELECT c.*, coalesce(s.rest_reason, '') AS resting FROM preagg_comparisons c \
             LEFT JOIN preagg_shapes s ON s.namespace = $1 AND s.id = c.shape_id AND s.rest_until > $3 \
             WHERE c.namespace = $1 AND ($2 = '' OR c.rule = $2) ORDER BY c.mismatch = '', c.last_at DESC LIMIT $4",
        );
        let query = query.bind(store.namespace()).bind(text(rule)).bind(now).bind(MAX_TALLIES);
        let mut tallies = store.call(query.try_map(read_tally).fetch_all(store.pool())).await?;
        if rule.is_some() {
            tallies.iter_mut().for_each(|it| it.queries_of_all = it.queries_of_rule);
        }
        Ok(tallies)
    }

    /// `shape` is the start of an id. Gives the number of queries that were forgotten.
    pub async fn clear(&self, rule: Option<&str>, shape: Option<&str>) -> Result<i64, Error> {
        let Self(store) = self;
        let query = sqlx::query_scalar::<_, i64>(
            "DELETE FROM preagg_comparisons WHERE namespace = $1 AND ($2 = '' OR rule = $2) \
             AND substr(shape_id, 1, length($3)) = $3 RETURNING queries",
        );
        let query = query.bind(store.namespace()).bind(text(rule)).bind(text(shape));
        Ok(store.call(query.fetch_all(store.pool())).await?.into_iter().sum())
    }

    /// Forgets the tallies that have not grown since `before`.
    pub async fn expire(&self, before: i64) -> Result<(), Error> {
        let Self(store) = self;
        let query = sqlx::query("DELETE FROM preagg_comparisons WHERE namespace = $1 AND last_at < $2");
        store.call(query.bind(store.namespace()).bind(before).execute(store.pool())).await.map(drop)
    }
}

fn text(text: Option<&str>) -> String {
    text.unwrap_or_default().replace('\0', " ")
}

fn read_tally(row: AnyRow) -> sqlx::Result<Tally> {
    Ok(Tally {
        rule: row.try_get("rule")?,
        shape: row.try_get("shape_id")?,
        result: row.try_get("result")?,
        reason: row.try_get("reason")?,
        queries: row.try_get("queries")?,
        queries_of_rule: row.try_get("queries_of_rule")?,
        queries_of_all: row.try_get("queries_of_all")?,
        source_us: row.try_get("source_us")?,
        stored_us: row.try_get("stored_us")?,
        last_at: row.try_get("last_at")?,
        summary: row.try_get("summary")?,
        mismatch: row.try_get("mismatch")?,
        resting: row.try_get("resting")?,
    })
}
