-- One text for SQLite and Postgres. Ranges and expiries are Unix seconds; names that end in _ms are milliseconds.

-- A namespace is the ClickHouse database that holds the results, so that several may share a store.
CREATE TABLE preagg_namespaces (
    name TEXT PRIMARY KEY,
    -- Changes whenever proxies must stop trusting what they remember.
    epoch BIGINT NOT NULL DEFAULT 0,
    cleaned_at_ms BIGINT NOT NULL DEFAULT 0
);

CREATE TABLE preagg_shapes (
    namespace TEXT NOT NULL,
    id TEXT NOT NULL,
    -- Random, to tell this row from an earlier one with the same id.
    incarnation BIGINT NOT NULL,
    -- Raised first in each transaction that changes the shape's jobs, which makes this row their lock.
    version BIGINT NOT NULL DEFAULT 0,
    table_database TEXT NOT NULL,
    table_name TEXT NOT NULL,
    -- JSON: all that it takes to fill the shape.
    definition TEXT NOT NULL,
    used_at BIGINT NOT NULL,
    reads BIGINT NOT NULL DEFAULT 0,
    -- The most windows in one job, once wider jobs have met a limit. 0 until then.
    max_windows BIGINT NOT NULL DEFAULT 0,
    rest_until BIGINT NOT NULL DEFAULT 0,
    rest_reason TEXT NOT NULL DEFAULT '',
    rest_detail TEXT NOT NULL DEFAULT '',
    -- Rests since the last fill that succeeded.
    strikes BIGINT NOT NULL DEFAULT 0,
    -- When the shape was set aside, if its table is yet to be dropped.
    retired_at BIGINT NOT NULL DEFAULT 0,
    PRIMARY KEY (namespace, id)
);

CREATE TABLE preagg_shape_rules (
    namespace TEXT NOT NULL,
    shape_id TEXT NOT NULL,
    rule TEXT NOT NULL,
    PRIMARY KEY (namespace, shape_id, rule)
);

CREATE INDEX preagg_shapes_by_rule ON preagg_shape_rules (namespace, rule);

CREATE TABLE preagg_jobs (
    id TEXT PRIMARY KEY,
    namespace TEXT NOT NULL,
    shape_id TEXT NOT NULL,
    range_start BIGINT NOT NULL,
    range_end BIGINT NOT NULL,
    -- pending, ready, failed, stale or useless.
    status TEXT NOT NULL,
    -- The shape's version when the job was claimed, and when it last changed.
    born BIGINT NOT NULL,
    version BIGINT NOT NULL,
    -- For a tier, a hash of the slices that it sums up. Empty for a fill.
    made_from TEXT NOT NULL,
    -- The fingerprint of the source.
    mark TEXT NOT NULL DEFAULT '',
    -- JSON: the ranges that the job no longer serves.
    voided TEXT NOT NULL DEFAULT '[]',
    -- Jobs that were claimed together share a heartbeat. alive_until_ms is by the store's clock.
    batch TEXT NOT NULL,
    alive_until_ms BIGINT NOT NULL,
    started_at_ms BIGINT NOT NULL DEFAULT 0,
    changed_at_ms BIGINT NOT NULL,
    elapsed_ms BIGINT NOT NULL DEFAULT 0,
    expires_at BIGINT NOT NULL DEFAULT 0,
    read_rows BIGINT NOT NULL DEFAULT 0,
    written_rows BIGINT NOT NULL DEFAULT 0,
    -- Why the job failed or went stale.
    note TEXT NOT NULL DEFAULT '',
    -- 1 once clean-up has deleted the job's rows.
    purged BIGINT NOT NULL DEFAULT 0
);

CREATE INDEX preagg_jobs_by_shape ON preagg_jobs (namespace, shape_id, version);
CREATE INDEX preagg_jobs_by_expiry ON preagg_jobs (namespace, expires_at);
CREATE INDEX preagg_jobs_to_purge ON preagg_jobs (namespace, changed_at_ms)
    WHERE status IN ('failed', 'stale', 'useless') AND purged = 0 AND started_at_ms > 0;
CREATE UNIQUE INDEX preagg_pending_jobs ON preagg_jobs (namespace, shape_id, range_start, range_end, made_from)
    WHERE status = 'pending';
