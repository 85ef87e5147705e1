//! What became of a query, and why it was not accelerated.
//!
//! The codes are public: clients see them in headers and operators in metrics. Add, but never rename.

mod remedy;

use std::fmt;
use std::sync::Arc;

/// The value of `X-Preagg`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Outcome {
    Hit,
    Fill,
    Pass,
    Fallback,
    Shadow,
    Rewrite,
    Reject,
}

impl Outcome {
    pub fn code(self) -> &'static str {
        match self {
            Self::Hit => "hit",
            Self::Fill => "fill",
            Self::Pass => "pass",
            Self::Fallback => "fallback",
            Self::Shadow => "shadow",
            Self::Rewrite => "rewrite",
            Self::Reject => "reject",
        }
    }
}

macro_rules! reasons {
    ($($name:ident $code:literal $meaning:literal,)*) => {
        /// The value of `X-Preagg-Reason`.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub enum Reason { $(#[doc = $meaning] $name,)* }

        impl Reason {
            pub const ALL: &[Reason] = &[$(Self::$name,)*];

            pub fn code(self) -> &'static str {
                match self { $(Self::$name => $code,)* }
            }

            pub fn meaning(self) -> &'static str {
                match self { $(Self::$name => $meaning,)* }
            }
        }
    };
}

reasons! {
    // The request.
    NotSelect "not-select" "The request is not a SELECT.",
    NoRule "no-rule" "The query names no table that has a rule.",
    Endpoint "endpoint" "Only queries on `/` and `/query` are analysed.",
    TooLarge "too-large" "The SQL is larger or deeper than the proxy analyses.",
    Unreadable "unreadable" "The proxy could not decode the request, or its SQL is not UTF-8.",
    Overloaded "overloaded" "The proxy had no memory or time to spare for reading this large, slow or compressed request.",
    ClosesSession "closes-session" "The request closes its session, so it could not be sent twice.",
    Killed "killed" "A KILL QUERY ended the query while it waited in the proxy.",
    UpstreamDown "upstream-down" "ClickHouse could not be reached.",
    Deadline "deadline" "The proxy's own checks took too long, so the query went on without them.",

    // The SQL.
    Syntax "syntax" "The proxy cannot parse the SQL.",
    NotAggregate "not-aggregate" "No SELECT aggregates a table that has a rule, directly or through a subquery that only projects and filters.",
    Join "join" "The aggregation reads a join that cannot be made after grouping, such as RIGHT, FULL or INNER ANY, or a join of two tables that have rules.",
    NoMatch "no-match" "The table has rules, but the query fits the `match` of none.",
    NoTimeBound "no-time-bound" "The filter has no lower bound, and compares the time column in a way that is not known to bound it.",
    ShortRange "short-range" "The range holds no whole window that has settled.",
    Final "final" "FINAL may merge rows of different windows. The sorting key must hold the time column, its day, or all of `time_fixed_by`.",
    Sample "sample" "SAMPLE gives a number of rows and not a share, or is on a subquery or a view.",
    NonDeterministic "non-deterministic" "A key, filter or argument depends on chance or the caller, or on the clock in a way that needs each row.",
    OtherTable "other-table" "A subquery, a dictionary or a joined column cannot be applied after grouping: it is summed, is correlated, needs the time of each row, or would be read by each shard.",
    SearchIndex "search-index" "A text index on a column of the query may change which rows match, and stored results have no such index.",
    UnknownFunction "unknown-function" "The query calls a function that is user-defined, or that the server does not list.",
    UnknownColumn "unknown-column" "A name is neither an alias nor a column of the table. Virtual columns such as `_part` are not stored.",
    AmbiguousName "ambiguous-name" "A name could mean two things, depending on the version of ClickHouse or on where a subquery is used. Rename one of them.",
    Aggregate "aggregate" "An aggregate function is not known to merge to the same result, or gives a state whose bytes could show.",
    RowOrder "row-order" "The answer would show the order in which rows or groups are read.",
    Unsupported "unsupported" "The SELECT uses a form that the proxy does not rewrite.",
    ParserCheck "parser-check" "ClickHouse reads the SQL differently from the proxy.",
    TypeCheck "type-check" "The rewritten query would have other column names or types.",
    NotStorable "not-storable" "A key or an aggregate has a type that no table can hold.",

    // The caller.
    Refused "refused" "ClickHouse refuses this query from this caller.",
    Setting "setting" "A setting is in effect that is unknown or changes what the query means. Config can declare more under `[settings]`.",
    ReadLimit "read-limit" "The caller has a limit on what a query may read, which stored results would get round.",
    TimeZone "time-zone" "`session_timezone` differs from the server's zone, and the query computes with a time that names no zone.",
    Quota "quota" "The caller has a quota on queries, or a limit on concurrent ones, which the proxy's own queries would use up.",
    RowPolicy "row-policy" "A row policy or a masking policy applies to the caller or to the proxy's account, or the table reads a view.",
    NoGrant "no-grant" "The caller may not read the stored results.",
    CatalogFailed "catalog-failed" "The proxy could not read the server's functions, settings or row policies. Run `preagg check`.",

    // The source.
    TableUnknown "table-unknown" "The proxy's account cannot see the rule's table or its time column. Run `preagg check`.",
    Unwatchable "unwatchable" "Changes to this table cannot be seen. Set `max_staleness = \"ttl\"` in its rule to rely on the TTL alone.",
    WatchFailed "watch-failed" "The poll of the source table failed, or a scan of its new parts is slow.",
    View "view" "The view has its own rights or settings, or does more than project and filter. A rule goes on the table beneath a view, never on the view.",

    // Jobs.
    MinHits "min-hits" "The shape has not been seen `min_hits` times yet. By default, a shape is stored at its second query.",
    Costlier "costlier" "Filling and reading stored results would read more rows than the query itself does.",
    Slower "slower" "Reading this shape's stored results is no faster than reading the table.",
    Quick "quick" "ClickHouse answers this query sooner than the proxy can make the checks that follow a pause, and read stored results.",
    Filling "filling" "The missing windows are being filled in the background.",
    FillFailed "fill-failed" "A fill failed.",
    WaitTimeout "wait-timeout" "The fill took longer than `wait_timeout` or the query's `max_execution_time`.",
    Resting "resting" "Fills of this shape failed in a way that would recur, so they back off for a while.",
    LowGain "low-gain" "Storing this shape gains less than the rule's `min_gain`.",
    MaxShapes "max-shapes" "The rule already has `max_shapes` shapes, and this one has not been asked for often enough to evict one.",
    MaxTables "max-tables" "There are `storage.max_tables` tables already, and this shape has not been asked for often enough to evict one.",
    UnsharedStorage "unshared-storage" "ClickHouse's address leads to replicas that do not share stored results. Set `storage.engine` and `storage.cluster`.",
    Outdated "outdated" "The shape's rule, or the columns that it reads, have changed since it was stored, so it is not warmed.",
    OverBudget "over-budget" "The shape was evicted to keep stored results within `storage.max_size`.",
    StoreDown "store-down" "The job store could not be reached.",
    ReadFailed "read-failed" "The rewritten query failed.",

    // Other rules.
    Shadow "shadow" "The rule is in shadow mode.",
    Mismatch "mismatch" "This shape's stored results were found to differ from the source. It is off until `preagg invalidate --shape`.",
    Guard "guard" "A guard refused the query.",
    BadCall "bad-call" "The query calls a rule's function wrongly, or grows too large when its rules are applied.",
    OtherUpstream "other-upstream" "A route sends the query to another upstream, or would if its session had no state. Results are stored on the main one alone.",
    StorageUnfit "storage-unfit" "The query does not meet the conditions of a route's storage, or a rollup would not answer it exactly.",
    NoGain "no-gain" "Splitting this listing would not read less.",
    RowCount "row-count" "The format reports `rows_before_limit_at_least`, which a split would lower. The rule can allow that.",
    Internal "internal" "The proxy hit a fault of its own; the log has it.",
}

impl Reason {
    /// These say nothing about the query: ClickHouse or the job store could not be asked.
    pub const OUTAGES: [Self; 3] = [Self::UpstreamDown, Self::CatalogFailed, Self::StoreDown];

    /// This reason, with what a person needs to know about the case at hand.
    pub fn because(self, detail: impl fmt::Display) -> Decline {
        Decline { detail: detail.to_string(), ..self.into() }
    }
}

/// Why a query is not accelerated. The detail may quote the query, so it never goes into a header.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Decline {
    pub reason: Reason,
    pub detail: String,
    /// The rule that declined, if the reason is not one for the whole query.
    pub rule: Option<Arc<str>>,
}

impl Decline {
    /// Names the rule that declined, unless one is named already.
    pub fn under(self, rule: &Arc<str>) -> Self {
        Self { rule: self.rule.or_else(|| Some(rule.clone())), ..self }
    }

    /// The one to report of several. That some SELECT is a join or no aggregation says the least.
    pub fn most_telling(all: &[Self]) -> Self {
        let is_shallow =
            |it: &&Self| matches!(it.reason, Reason::Join | Reason::NoMatch | Reason::NotAggregate);
        all.iter().min_by_key(is_shallow).cloned().unwrap_or_else(|| Reason::NoRule.into())
    }
}

impl From<Reason> for Decline {
    fn from(reason: Reason) -> Self {
        Self { reason, detail: String::new(), rule: None }
    }
}

impl fmt::Display for Decline {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.reason.code(), self.reason.meaning())?;
        if self.detail.is_empty() { Ok(()) } else { write!(f, " ({})", self.detail) }
    }
}

impl std::error::Error for Decline {}

#[cfg(test)]
mod tests {
    use super::Reason;

    #[test]
    fn the_docs_list_every_reason() {
        let docs = include_str!("../docs/reasons.md");
        let rows: Vec<_> =
            Reason::ALL.iter().map(|it| format!("| `{}` | {} |", it.code(), it.meaning())).collect();
        let listed: Vec<_> = docs.lines().skip_while(|line| *line != "| Code | Meaning |").skip(2).collect();
        assert!(listed == rows, "docs/reasons.md should end with:\n{}", rows.join("\n"));
    }
}
