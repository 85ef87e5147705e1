-- Tallies of shadow runs and verified hits. Times are Unix seconds; names that end in _us are microseconds.
CREATE TABLE preagg_comparisons (
    namespace TEXT NOT NULL,
    rule TEXT NOT NULL,
    -- Empty for queries that were skipped before they had a shape.
    shape_id TEXT NOT NULL,
    -- matched, mismatched, inconclusive or skipped, and for the last two a reason.
    result TEXT NOT NULL,
    reason TEXT NOT NULL,
    queries BIGINT NOT NULL,
    -- A query may read several shapes. These count it only under the first of each rule, and the first of all.
    queries_of_rule BIGINT NOT NULL,
    queries_of_all BIGINT NOT NULL,
    source_us BIGINT NOT NULL,
    stored_us BIGINT NOT NULL,
    last_at BIGINT NOT NULL,
    -- The start of the shape's SQL, which outlives the shape.
    summary TEXT NOT NULL,
    -- JSON: the last mismatch. Empty for other results.
    mismatch TEXT NOT NULL,
    PRIMARY KEY (namespace, rule, shape_id, result, reason)
);
