//! What a read evaluates over the stored rows, because it may differ from one query to the next.
//!
//! Subqueries, dictionaries, joined tables and [moving constants](super::moving) cannot be stored. The table is then
//! aggregated by whatever they need from it, and they are applied to those groups, as the caller:
//!
//! ```sql
//! SELECT name, uniq(person) FROM events JOIN teams ON team_id = id WHERE country IN allowed GROUP BY name
//! -- stores
//! SELECT country AS k0, team_id AS k1, uniqState(person) AS a0 FROM events GROUP BY k0, k1
//! -- and is read as
//! SELECT key, uniqMerge(value) FROM (
//!     SELECT teams.name AS key, a0 AS value                                   -- the residual
//!     FROM (<stored and raw groups>) JOIN teams ON k1 = teams.id WHERE k0 IN allowed
//! ) GROUP BY key
//! ```
//!
//! The answers are equal because the residual treats all rows of one group alike: it drops them all, or gives each the
//! same keys and the same partners in a join. Nothing of another table is stored, watched or remembered.
//!
//! [`split`] divides the expressions, and [`lookups`] declines the joins and subqueries that cannot be moved.

mod lookups;
mod split;

pub use self::split::{Parts, split};
use super::moving::TimeTerm;
use super::{BoundSelect, Layer, grouping};
use crate::bind::time::TimeColumn;
use crate::sql::ast::{GroupBy, Query, Relation, Select, Source};
use crate::sql::{Expr, RESERVED_PREFIX};
use crate::stored::{Form, WINDOW_START, stored_column};
use crate::time::Range;

/// The alias of the stored and raw groups.
const GROUPS: &str = "_preagg_groups";

#[derive(Clone)]
pub struct Residual {
    /// The residual's SELECT, without a FROM. Its columns are those that the clauses after aggregation name.
    select: Select,
    /// The functions of time that each branch of a read computes, since no stored column holds them.
    pub(super) times: Vec<TimeTerm>,
    /// The position of the stored key that holds the start of a [bucket](TimeTerm::Bucket), and its width.
    bucket: Option<(usize, i64)>,
    /// Whether the residual reads a table or a CTE, and so has names that only ClickHouse can resolve.
    pub(super) reads_tables: bool,
    /// The cluster whose shards would each make the lookups for themselves.
    pub(super) cluster: Option<String>,
    pub(super) naming: Naming,
}

/// Which tables' columns decide the names of the result. A qualified column loses its qualifier unless another table
/// has a column of that name (test `a_new_column_may_rename_a_result_column`):
///
/// ```sql
/// SELECT a.name FROM events JOIN a ON … JOIN b ON …  -- is called `name`, or `a.name` once events or b has one too
/// ```
#[derive(Clone, Copy)]
pub enum Naming {
    Fixed,
    BySource,
    ByAllTables,
}

/// A column of the stored and raw groups.
fn group_column(name: String) -> Expr {
    Expr::Name(vec![GROUPS.into(), name])
}

fn time_name(index: usize) -> String {
    format!("{RESERVED_PREFIX}t{index}")
}

impl BoundSelect {
    /// Whether its residual computes from the time of each row.
    pub(super) fn has_time_terms(&self) -> bool {
        self.residual.as_ref().is_some_and(|it| !it.times.is_empty())
    }
}

impl Residual {
    /// The residual over `groups`, as something to select from.
    pub(super) fn over(&self, groups: Option<Source>) -> Option<Source> {
        Some(Relation::Subquery(self.select_from(groups).into()).into())
    }

    fn select_from(&self, groups: Option<Source>) -> Select {
        Select { from: groups.map(|it| Source { alias: Some(GROUPS.into()), ..it }), ..self.select.clone() }
    }

    /// The time terms as columns of a layer's branch. Each is computed from an instant that stands for the whole row.
    pub(super) fn time_columns(&self, layer: &Layer, time: &TimeColumn) -> Vec<Expr> {
        let columns = self.times.iter().enumerate().map(|(index, term)| {
            let instant = match (&layer.compensation.time, term, self.bucket) {
                (Some(exact), ..) => exact.clone(),
                (None, TimeTerm::Bucket(_), Some((key, _))) => {
                    time.typed_value_at(layer.compensation.keys[key].clone())
                }
                _ => time.typed_value_at(stored_column(WINDOW_START)),
            };
            time.substituted(term.expr(), &instant).aliased(time_name(index))
        });
        columns.collect()
    }

    /// Adds the time terms to the columns and keys of a branch that reads the source.
    pub(super) fn add_times_to_raw(&self, raw: &mut Select) {
        let terms = self.times.iter().map(|term| term.expr().clone());
        raw.columns.extend(terms.clone());
        if let GroupBy::Keys(keys) = &mut raw.group_by {
            keys.extend(terms);
        }
    }

    /// Constant conditions under which the instants of [`Self::time_columns`] stand for all their rows, in these runs
    /// of stored windows.
    pub(super) fn assumptions(&self, runs: &[Range], time: &TimeColumn) -> Vec<Expr> {
        let width = self.bucket.map_or(1, |(_, width)| width);
        self.times.iter().filter_map(|term| term.is_steady(runs, width, time)).collect()
    }

    /// A query that ClickHouse can describe only if the residual needs no name from the SELECT that it was taken from.
    ///
    /// In a read, such a name could find an alias of the result instead (test case `correlated-subquery`):
    ///
    /// ```sql
    /// SELECT k0 AS c FROM (SELECT … WHERE x IN (SELECT y FROM u WHERE z = c))  -- c may be the alias
    /// ```
    pub(super) fn standalone(&self, bound: &BoundSelect) -> Option<Select> {
        if !self.reads_tables {
            return None;
        }
        let (aggregation, outer) = (&bound.aggregation, &bound.outer);
        let mut groups = aggregation.select(Form::States, [Expr::integer(0)]);
        self.add_times_to_raw(&mut groups);
        let names = ((0..aggregation.keys.len()).map(grouping::key))
            .chain((0..aggregation.aggregates.len()).map(grouping::aggregate))
            .chain((0..).map(time_name));
        groups.columns = groups.columns.into_iter().zip(names).map(|(it, name)| it.aliased(name)).collect();

        let ones = |from| Select { columns: vec![Expr::integer(1)], from, ..Select::default() };
        let whole =
            Query::from(Select { with: Vec::new(), ..self.select_from(Source::union_all(vec![groups])) });
        // Beside a join, a subquery could also find a joined column in the place of the source's.
        let subqueries = self.select.exprs().into_iter().flat_map(Expr::subqueries);
        let queries =
            [whole].into_iter().chain(subqueries.filter(|_| !self.select.joins.is_empty()).cloned());
        let branches = queries.map(|query| ones(Some(Relation::Subquery(query).into())));
        Some(Select {
            recursive: self.select.recursive || outer.recursive,
            with: [&bound.placement.inherited[..], &outer.with, &self.select.with].concat(),
            settings: outer.settings.clone(),
            ..ones(Source::union_all(branches.collect()))
        })
    }

    /// The name under which the clauses after aggregation see a stored key, if the residual passes that key on
    /// unchanged and has no other use for it.
    pub(super) fn passes_on(&self, key: String) -> Option<&str> {
        let column = group_column(key);
        let uses = self.select.exprs().into_iter().flat_map(Expr::descendants).filter(|it| **it == column);
        let plain = self.select.columns.iter().find(|it| *it.bare() == column);
        plain.filter(|_| uses.count() == 1)?.alias()
    }

    pub(super) fn edit_literals(&mut self, edit: &mut impl FnMut(&mut String)) {
        self.select.edit_literals(edit);
        for TimeTerm::Comparison(expr) | TimeTerm::Bucket(expr) in &mut self.times {
            expr.edit_literals(edit);
        }
    }

    /// The residual as SQL, for people to read.
    pub(super) fn text(&self) -> String {
        let groups = Relation::Named { database: None, name: GROUPS.into() };
        Select { with: Vec::new(), from: Some(groups.into()), ..self.select.clone() }.to_string()
    }

    pub(super) fn size(&self) -> usize {
        self.select.size() + 8 * self.times.iter().map(|term| term.expr().size()).sum::<usize>()
    }
}
