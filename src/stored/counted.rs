//! Counts stored rows while they are read. A subquery that only counts them costs ClickHouse as much as the read itself.
//!
//! ```sql
//! SELECT k0, a0 FROM (
//!     SELECT *, sum(rows) OVER () AS total FROM (
//!         SELECT k0, a0, 1 AS rows, <conditions> AS is_wanted FROM <stored>
//!         UNION ALL SELECT <raw keys>, <raw aggregates>, 0, 1 FROM <source>
//!         UNION ALL SELECT <default values>, 0, 0
//!     )
//! ) WHERE is_wanted > throwIf(total != 828)
//! ```
//!
//! The conditions apply only after the count, since nobody knows how many rows pass them. The last branch gives the
//! check a row to run on if all others are lost. Test: `lost_rows_are_noticed_by_a_read_that_counts_as_it_goes`.

use super::slice::{CHECK, fail_unless, fail_unless_counted};
use crate::sql::Expr;
use crate::sql::ast::{GroupBy, Relation, Select, Source};

const ROWS: &str = "_preagg_rows";
const IS_WANTED: &str = "_preagg_is_wanted";
const TOTAL: &str = "_preagg_total";

/// A union of branches, each of which one of the functions here has given two more columns.
pub struct CountedUnion {
    /// The stored rows that the branches must find.
    pub rows: u64,
    /// A constant that must be true.
    pub assumption: Option<Expr>,
    /// The name and the type of each column, without those two.
    pub columns: Vec<(String, String)>,
    pub branches: Vec<Select>,
}

impl CountedUnion {
    /// A branch of stored rows, of which only those that pass `condition` are wanted.
    pub fn stored(branch: Select, condition: Option<Expr>) -> Select {
        let is_wanted = condition.map(|it| Expr::call("if", [it, Expr::integer(1), Expr::integer(0)]));
        with_columns(branch, Expr::integer(1), is_wanted.unwrap_or(Expr::integer(1)))
    }

    /// A branch that reads the source.
    pub fn raw(branch: Select) -> Select {
        with_columns(branch, Expr::integer(0), Expr::integer(1))
    }

    /// A branch that aggregates other branches. The rows that are not wanted make groups of their own.
    pub fn merged(mut branch: Select) -> Select {
        match &mut branch.group_by {
            GroupBy::Keys(keys) => keys.push(Expr::name(IS_WANTED)),
            none => *none = GroupBy::Keys(vec![Expr::name(IS_WANTED)]),
        }
        branch.columns.extend([Expr::call("sum", [Expr::name(ROWS)]), Expr::name(IS_WANTED)]);
        branch
    }

    /// What to select from, and a condition that picks the wanted rows or fails. No other condition may stand beside
    /// it or above it, since ClickHouse may try that one first, and then have no row left to run the check on.
    pub fn with_filter(self) -> (Source, Expr) {
        let (source, check) = self.with_check();
        (source, Expr::operator("greater", [Expr::name(IS_WANTED), check]))
    }

    /// The wanted rows, to which any condition may be applied. None is moved below a window function.
    pub fn filtered(self) -> Source {
        let names: Vec<_> = self.columns.iter().map(|(name, _)| Expr::name(name)).collect();
        let (source, check) = self.with_check();
        let filter = Some(Expr::operator("greater", [Expr::name(IS_WANTED), Expr::name(CHECK)]));
        let from = Some(with_window(source, format!("max({check})"), CHECK));
        Relation::Subquery(Select { columns: names, from, filter, ..Select::default() }.into()).into()
    }

    /// All rows, and an expression over them that gives 0 or fails.
    fn with_check(mut self) -> (Source, Expr) {
        let default =
            |(_, data_type): &(_, String)| Expr::call("defaultValueOfTypeName", [Expr::string(data_type)]);
        let defaults = self.columns.iter().map(default).enumerate();
        // Two columns of one type would otherwise have one name.
        let columns = defaults.map(|(at, it)| it.aliased(&self.columns[at].0)).collect();
        // The assumption is checked here, where no alias of the client's SELECT is near.
        let no_rows = self.assumption.map_or(Expr::integer(0), fail_unless);
        self.branches.push(with_columns(Select { columns, ..Select::default() }, no_rows, Expr::integer(0)));
        let union = Source::union_all(self.branches).expect("there is a branch");
        // Under `aggregate_functions_null_for_empty` a sum is Nullable, and `throwIf(NULL)` would not throw.
        let total = Expr::call("ifNull", [Expr::name(TOTAL), Expr::integer(0)]);
        (with_window(union, format!("sum({ROWS})"), TOTAL), fail_unless_counted(total, self.rows))
    }
}

fn with_columns(mut branch: Select, rows: Expr, is_wanted: Expr) -> Select {
    branch.columns.extend([rows.aliased(ROWS), is_wanted.aliased(IS_WANTED)]);
    branch
}

/// Each row of `source`, with the value that an aggregate has for all of them.
fn with_window(source: Source, aggregate: String, name: &str) -> Source {
    Relation::Built(format!("SELECT *, {aggregate} OVER () AS {name} FROM {source}")).into()
}
