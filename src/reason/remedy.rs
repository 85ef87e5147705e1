//! What would have a query accelerated, for each reason why it was not.

use super::Reason;

impl Reason {
    /// What to say of a reason that has no remedy of its own.
    pub const NO_REMEDY: &str = "Explain the query, which names the part of it that is in the way.";

    pub fn remedy(self) -> Option<&'static str> {
        Some(match self {
            Self::NoRule => "Write a rule for its table. `preagg suggest` drafts one.",
            Self::NoMatch => "Widen or remove the rule's `match`.",
            Self::NotAggregate => {
                "Only aggregations are stored. For a listing with a LIMIT, see the `[[split]]` rule."
            }
            Self::Join => {
                "Put the large table first in an INNER or LEFT join, or aggregate it in a subquery and join the result."
            }
            Self::NoTimeBound => {
                "Add a lower bound that compares the rule's time column with a constant, and join it by AND."
            }
            Self::ShortRange => {
                "Ask for a range that holds a whole window, which is an hour by default. Or give the rule a shorter `window`."
            }
            Self::Final => {
                "If no update changes a row's time, set `time_fixed_by` in the rule. Or write a `[[template]]` rule."
            }
            Self::Sample => {
                "Give SAMPLE a share, such as 0.1, or leave it out. Stored results are fast without it."
            }
            Self::OtherTable => {
                "Apply the lookup to the result of the aggregation, in an outer SELECT. On a cluster, use GLOBAL."
            }
            Self::NonDeterministic => {
                "Use a function that gives the same result each time, such as a hash of an id in place of `rand()`. Or apply it after the aggregation."
            }
            Self::UnknownFunction => "Write the function's body out, or apply it after the aggregation.",
            Self::AmbiguousName => "Rename the alias, so that it differs from every column.",
            Self::Aggregate => {
                "Use an aggregate function that merges exactly, such as uniqExact, sum or quantileExact."
            }
            Self::RowOrder => {
                "Sort each array that an aggregate collects, as in `arraySort(groupArray(x))`, and give each LIMIT an ORDER BY."
            }
            Self::TooLarge => "Shorten the SQL, for example by moving a long list of values into a table.",
            Self::ClosesSession => "Send the query without `close_session`.",
            Self::Refused => {
                "Mend the query or the caller's grants. ClickHouse refuses it without the proxy too."
            }
            Self::Setting => {
                "Stop sending that setting, or declare it under `[settings]`. `preagg explain --user` names it."
            }
            Self::ReadLimit => "Lift the caller's limit on rows or bytes read.",
            Self::Quota => "Lift the caller's quota on queries, or its limit on concurrent ones.",
            Self::Costlier => {
                "Usually nothing, since the query is cheap as it is. `preagg explain` shows both estimates."
            }
            Self::TimeZone => {
                "Name the zone in the query's time functions, or leave `session_timezone` unset."
            }
            Self::RowPolicy => {
                "Nothing, as long as a row policy applies to this caller or to the proxy's account."
            }
            Self::NoGrant => {
                "Let the caller read the stored results. `preagg explain --user` prints the GRANT."
            }
            Self::CatalogFailed | Self::TableUnknown | Self::WatchFailed | Self::StoreDown => {
                "Run `preagg check`, which names the fault and its fix."
            }
            Self::Unwatchable => {
                "Set `max_staleness = \"ttl\"` in the rule, if answers may be as old as its `ttl`."
            }
            Self::View => {
                "Put the rule on the table beneath the view, and have the view only project and filter."
            }
            Self::FillFailed | Self::Resting => {
                "Mend the error of the fill. `preagg check` and `preagg jobs --status failed` show it."
            }
            Self::WaitTimeout => {
                "Fill the range ahead of time with `preagg warm`, or raise `jobs.wait_timeout`."
            }
            Self::LowGain | Self::Slower => {
                "Group by fewer distinct values. Storing does not pay for this query as it is."
            }
            Self::Quick => "Usually nothing. A `max_staleness` longer than the pause makes hits quicker.",
            Self::MaxShapes => "Raise the rule's `max_shapes`.",
            Self::OverBudget => "Raise `storage.max_size`.",
            Self::Mismatch => {
                "Find the cause with `preagg shadow report`, then run `preagg invalidate --shape`."
            }
            Self::ReadFailed | Self::Internal => {
                "Look for the error in the proxy's log and in `system.query_log`."
            }
            _ => return None,
        })
    }
}
