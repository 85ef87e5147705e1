//! Shapes in the store: registering, loading, resting and listing them.

use std::sync::Arc;

use sqlx::any::AnyRow;
use sqlx::{AssertSqlSafe, Row};
use tracing::{info, warn};

use super::jobs::{COLUMNS, read_job};
use super::{Error, Store, random_id};
use crate::jobs::job::Job;
use crate::jobs::ledger::{FAILURE_MEMORY_MS, Rest, ShapeState};
use crate::jobs::{Filter, ShapeEntry, Work, now, now_ms};
use crate::reason::Reason;
use crate::sql::TableName;
use crate::stored::{Shape, ShapeId};

/// How long a shape rests after a failure that would recur, by the number of its rests before, in seconds.
const RESTS: [i64; 5] = [60, 300, 1200, 3600, 4 * 3600];

/// A shape as it is now.
pub struct Changes {
    pub state: ShapeState,
    /// Whether `jobs` are only those that changed since the state that the caller knew.
    pub continues: bool,
    pub jobs: Vec<Job>,
}

impl Store {
    /// Records the shape under its rule. False if the rule has its `max_shapes`, and this is not one of them.
    pub async fn register(&self, work: &Work) -> Result<bool, Error> {
        let Work { shape, rule, policy } = work;
        let register = async {
            let mut tx = self.pool().begin().await?;
            // A lock, so that two proxies cannot both take a rule's last place.
            let lock = sqlx::query("UPDATE preagg_namespaces SET epoch = epoch WHERE name = $1");
            lock.bind(self.namespace()).execute(&mut *tx).await?;
            let (exists, linked, others): (i64, i64, i64) = sqlx::query_as(
                "SELECT (SELECT count(*) FROM preagg_shapes WHERE namespace = $1 AND id = $2), \
                 (SELECT count(*) FROM preagg_shape_rules WHERE namespace = $1 AND shape_id = $2 AND rule = $3), \
                 (SELECT count(*) FROM preagg_shape_rules WHERE namespace = $1 AND rule = $3)",
            )
            .bind(self.namespace())
            .bind(&shape.id.0)
            .bind(&**rule)
            .fetch_one(&mut *tx)
            .await?;
            if linked == 0 && others >= policy.max_shapes.into() {
                return tx.rollback().await.map(|()| false);
            }
            if exists == 0 {
                sqlx::query(
                    "INSERT INTO preagg_shapes (namespace, id, incarnation, table_database, table_name, definition, \
                     used_at) VALUES ($1, $2, $3, $4, $5, $6, $7)",
                )
                .bind(self.namespace())
                .bind(&shape.id.0)
                .bind(random_id())
                .bind(&shape.table.database)
                .bind(&shape.table.table)
                .bind(serde_json::to_string(&**shape).expect("a shape has only string keys"))
                .bind(now())
                .execute(&mut *tx)
                .await?;
            }
            if linked == 0 {
                let link = sqlx::query(
                    "INSERT INTO preagg_shape_rules (namespace, shape_id, rule) VALUES ($1, $2, $3)",
                );
                link.bind(self.namespace()).bind(&shape.id.0).bind(&**rule).execute(&mut *tx).await?;
            }
            tx.commit().await.map(|()| true)
        };
        self.call(register).await
    }

    pub async fn changes(&self, shape: &ShapeId, known: &ShapeState) -> Result<Changes, Error> {
        let changes = async {
            let mut connection = self.pool().acquire().await?;
            // The version is read first: jobs that change after it are only loaded twice.
            let state = sqlx::query(
                "SELECT incarnation, version, max_windows, rest_until, rest_reason, rest_detail \
                 FROM preagg_shapes WHERE namespace = $1 AND id = $2",
            );
            let state = state.bind(self.namespace()).bind(&shape.0).try_map(read_state);
            let state = state.fetch_optional(&mut *connection).await?.unwrap_or_default();
            let continues = state.incarnation == known.incarnation && state.version >= known.version;
            if state.incarnation == 0 || continues && state.version == known.version {
                return Ok(Changes { state, continues, jobs: Vec::new() });
            }
            let sql = format!(
                "SELECT {COLUMNS} FROM preagg_jobs WHERE namespace = $1 AND shape_id = $2 AND version > $3 \
                 AND ($3 >= 0 OR status = 'pending' OR status != 'stale' AND (expires_at > $4 OR changed_at_ms > $5))"
            );
            let jobs = sqlx::query(AssertSqlSafe(sql))
                .bind(self.namespace())
                .bind(&shape.0)
                .bind(if continues { known.version } else { -1 })
                .bind(now())
                .bind(now_ms() - FAILURE_MEMORY_MS)
                .try_map(read_job)
                .fetch_all(&mut *connection)
                .await?;
            Ok(Changes { state, continues, jobs })
        };
        self.call(changes).await
    }

    /// Has the shape's jobs span at most `windows` from now on.
    pub async fn narrow(&self, shape: &ShapeId, windows: u32) -> Result<(), Error> {
        let narrow = sqlx::query(
            "UPDATE preagg_shapes SET version = version + 1, max_windows = $3 \
             WHERE namespace = $1 AND id = $2 AND (max_windows = 0 OR max_windows > $3)",
        );
        let narrow = narrow.bind(self.namespace()).bind(&shape.0).bind(i64::from(windows));
        if self.call(narrow.execute(self.pool())).await?.rows_affected() > 0 {
            info!(%shape, windows, "fills of this shape are narrowed");
        }
        Ok(())
    }

    /// Rests the shape's fills, for longer each time, unless they rest already.
    pub async fn strike(&self, shape: &ShapeId, error: &str) -> Result<(), Error> {
        let [rests @ .., longest] = RESTS;
        let cases: String =
            rests.iter().enumerate().map(|(n, rest)| format!("WHEN {n} THEN {rest} ")).collect();
        let sql = format!(
            "UPDATE preagg_shapes SET version = version + 1, strikes = strikes + 1, rest_reason = $3, \
             rest_detail = $4, rest_until = $5 + CASE strikes {cases} ELSE {longest} END \
             WHERE namespace = $1 AND id = $2 AND rest_until <= $5 RETURNING rest_until"
        );
        let strike = sqlx::query_scalar::<_, i64>(AssertSqlSafe(sql)).bind(self.namespace()).bind(&shape.0);
        let strike = strike.bind(Reason::Resting.code()).bind(error).bind(now());
        for until in self.call(strike.fetch_all(self.pool())).await? {
            warn!(%shape, seconds = until - now(), error, "fills of this shape rest");
        }
        Ok(())
    }

    /// Rests the shape, unless it rests for longer already. With `retire`, clean-up drops its table meanwhile.
    pub async fn rest(
        &self,
        shape: &ShapeId,
        reason: Reason,
        detail: &str,
        until: i64,
        retire: bool,
    ) -> Result<(), Error> {
        let rest = async {
            let Some((mut tx, _)) = self.lock(shape).await? else { return Ok(()) };
            let rested = sqlx::query(
                "UPDATE preagg_shapes SET rest_reason = $3, rest_detail = $4, rest_until = $5, retired_at = $6 \
                 WHERE namespace = $1 AND id = $2 AND (rest_until < $5 OR rest_reason = $7 AND $6 > 0)",
            )
            .bind(self.namespace())
            .bind(&shape.0)
            .bind(reason.code())
            .bind(detail)
            .bind(until)
            .bind(if retire { now() } else { 0 })
            .bind(Reason::Resting.code())
            .execute(&mut *tx)
            .await?;
            if rested.rows_affected() > 0 {
                self.change_epoch(&mut tx).await?;
                tx.commit().await?;
                info!(%shape, reason = reason.code(), detail, "a shape is set aside");
            }
            Ok(())
        };
        self.call(rest).await
    }

    /// By id.
    pub async fn shapes(&self, filter: &Filter) -> Result<Vec<ShapeEntry>, Error> {
        let ready = "FROM preagg_jobs j WHERE j.namespace = $1 AND j.shape_id = s.id \
                     AND j.status = 'ready' AND j.expires_at > $6";
        let rules = "FROM preagg_shape_rules r WHERE r.namespace = $1 AND r.shape_id = s.id";
        let sql = format!(
            "SELECT id, table_database, table_name, definition, used_at, reads, rest_until, rest_reason, rest_detail, \
             (SELECT count(*) {ready}) AS ready_jobs, \
             (SELECT CAST(coalesce(sum(written_rows), 0) AS BIGINT) {ready}) AS ready_rows, \
             (SELECT coalesce(string_agg(rule, $7), '') {rules}) AS rules \
             FROM preagg_shapes s WHERE namespace = $1 AND ($2 = '' OR EXISTS (SELECT 1 {rules} AND rule = $2)) \
             AND substr(id, 1, length($3)) = $3 AND id > $4 ORDER BY id LIMIT $5"
        );
        let text = |text: &Option<String>| text.clone().unwrap_or_default().replace('\0', " ");
        let query = sqlx::query(AssertSqlSafe(sql))
            .bind(self.namespace())
            .bind(text(&filter.rule))
            .bind(text(&filter.shape))
            .bind(text(&filter.after))
            .bind(i64::from(filter.limit.min(Filter::MAX_LIMIT)))
            .bind(now())
            .bind(RULE_SEPARATOR)
            .try_map(read_entry);
        self.call(query.fetch_all(self.pool())).await
    }
}

/// ASCII's unit separator.
const RULE_SEPARATOR: &str = "\x1f";

fn read_state(row: AnyRow) -> sqlx::Result<ShapeState> {
    Ok(ShapeState {
        incarnation: row.try_get("incarnation")?,
        version: row.try_get("version")?,
        max_windows: u32::try_from(row.try_get::<i64, _>("max_windows")?).ok().filter(|windows| *windows > 0),
        rest: read_rest(&row)?,
    })
}

/// `None` once it is over.
fn read_rest(row: &AnyRow) -> sqlx::Result<Option<Rest>> {
    let code: String = row.try_get("rest_reason")?;
    let reason = Reason::ALL.iter().find(|reason| reason.code() == code).unwrap_or(&Reason::Internal);
    let rest = Rest {
        why: reason.because(row.try_get::<String, _>("rest_detail")?),
        until: row.try_get("rest_until")?,
    };
    Ok((now() < rest.until).then_some(rest))
}

fn read_entry(row: AnyRow) -> sqlx::Result<ShapeEntry> {
    let count = |name| row.try_get::<i64, _>(name).map(|count| count as u64);
    let text = |name| row.try_get::<String, _>(name);
    let definition = serde_json::from_str::<Shape>(&text("definition")?).ok().map(Arc::new);
    let rest = read_rest(&row)?;
    Ok(ShapeEntry {
        id: ShapeId(text("id")?),
        rules: text("rules")?.split_terminator(RULE_SEPARATOR).map(String::from).collect(),
        table: TableName::new(text("table_database")?, text("table_name")?),
        summary: definition.as_ref().map(|shape| shape.summary.clone()).unwrap_or_default(),
        used_at: row.try_get("used_at")?,
        reads: count("reads")?,
        ready_jobs: count("ready_jobs")?,
        rows: count("ready_rows")?,
        resting: rest.as_ref().map(|rest| rest.why.reason.code()),
        resting_until: rest.as_ref().map(|rest| rest.until).filter(|until| *until < i64::MAX),
        resting_detail: rest.map(|rest| rest.why.detail).filter(|detail| !detail.is_empty()),
        definition,
    })
}
