//! What a SELECT needs from its table, whatever its range of time.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::aggregate::Aggregate;
use super::canonical::canonical;
use super::scan::Scan;
use crate::bind::purity::Columns;
use crate::bind::time::TimeColumn;
use crate::bind::{SOURCE, column_of};
use crate::catalog::{Property, Table};
use crate::sql::Expr;
use crate::sql::ast::{GroupBy, Join, Relation, Select, Source};
use crate::stored::{ArrayJoin, Canonical, Form, Materialization, MaterializedSource};
use crate::time::Grid;

/// `SELECT <keys>, <aggregates> FROM <input> WHERE <filter> GROUP BY <keys>`, with every name bound.
///
/// The three lists are in canonical order, so the order in which a query writes them makes no difference.
#[derive(Clone)]
pub struct Aggregation {
    pub input: Arc<Input>,
    /// The AND terms of the filter, without the time bounds.
    pub filter: Vec<Expr>,
    pub keys: Vec<Expr>,
    pub aggregates: Vec<Aggregate>,
}

/// The rows that an aggregation starts from, and all that decides what its expressions mean.
pub struct Input {
    pub table: Arc<Table>,
    pub time: TimeColumn,
    /// The columns that are derived from the time column and that the query bounds. A fill bounds them too, since
    /// the table may be partitioned by them. The query's own bound shows that they can be trusted.
    pub derived_columns: Vec<String>,
    pub scan: Scan,
    pub array_joins: Vec<Join>,
    /// Whether the filter bounds a [second time column](crate::bind::time::SecondTime).
    pub has_second_time: bool,
    /// The columns that are read.
    pub columns: Columns,
    /// The settings that decide the result.
    pub settings: BTreeMap<String, String>,
    /// Whether the expressions are known to give the same values under any format settings.
    pub ignores_formats: bool,
    /// The values of the parameters that the expressions name.
    pub params: BTreeMap<String, String>,
}

impl Input {
    /// A SELECT, with an empty select list, of the rows that pass all these terms.
    pub fn rows(&self, terms: impl IntoIterator<Item = Expr>) -> Select {
        Select {
            joins: self.array_joins.clone(),
            ..self.scan.rows(&self.table.name, terms.into_iter().collect())
        }
    }

    /// Whether a stored window may be cut by a bound, which a read then applies to its rows.
    pub fn may_store_ends(&self) -> bool {
        !self.time.has_two_zones() && self.time.indivisible.is_none() && !self.has_second_time
    }

    /// The bare table, without the FINAL, SAMPLE or subquery through which the aggregation may read it.
    pub fn source(&self) -> Source {
        Source { alias: Some(SOURCE.into()), ..Relation::from(&self.table.name).into() }
    }

    pub fn canonical(&self, expr: &Expr) -> Canonical {
        canonical(expr, &self.params)
    }

    /// Whether the expression is a column that is on disk, as opposed to a function or an ALIAS.
    pub fn is_stored_column(&self, expr: &Expr) -> bool {
        let Some(name) = column_of(expr) else { return false };
        match self.scan.per_id.as_ref().and_then(|per_id| per_id.column(name)) {
            // An aggregate of the subquery counts as a column too, since it is never a constant.
            Some(inner) => {
                self.is_stored_column(inner)
                    || inner.as_call().is_some_and(|(name, _)| Property::Mergeable.holds_for(name))
            }
            None => self.table.column(name).is_some() && matches!(self.columns.0.get(name), Some(None)),
        }
    }

    pub fn materialized(&self) -> MaterializedSource {
        let columns = self.columns.0.iter().map(|(name, alias)| {
            let data_type = self.table.column(name).map(|it| it.data_type.to_string()).unwrap_or_default();
            [name.clone(), data_type, alias.as_ref().map(|it| self.canonical(it).0).unwrap_or_default()]
        });
        let derived = (self.derived_columns.iter())
            .map(|name| (name.clone(), self.canonical(&self.time.derived_at(name, self.time.expr()))));
        let array_joins = self.array_joins.iter().filter_map(|join| match join {
            Join::Array { left, arrays } => {
                Some(ArrayJoin { left: *left, arrays: arrays.iter().map(|it| self.canonical(it)).collect() })
            }
            _ => None,
        });
        let unit = self.time.unit().map(|unit| format!("unit {}", unit.code()));
        let whole =
            self.time.indivisible.map(|grid| format!("whole {} {}", grid.width(), grid.zone().name()));
        let scan = self.scan.definition(|expr| self.canonical(expr));
        MaterializedSource {
            modifiers: unit.into_iter().chain(whole).chain(scan).collect(),
            table: self.table.name.clone(),
            time_column: self.time.name.clone(),
            server_zone: self.time.server_zone.clone(),
            columns: columns.collect(),
            derived: derived.collect(),
            array_joins: array_joins.collect(),
            settings: self.settings.clone(),
        }
    }
}

impl Aggregation {
    /// The materialization that stores exactly this aggregation.
    pub fn materialization(&self, grid: Grid, form: Form) -> Materialization {
        let all = |exprs: &[Expr]| exprs.iter().map(|it| self.input.canonical(it)).collect();
        Materialization {
            version: Materialization::VERSION,
            source: self.input.materialized(),
            filter: all(&self.filter),
            dimensions: all(&self.keys),
            measures: self.aggregates.iter().map(|it| self.input.canonical(&it.value())).collect(),
            grid,
            form,
        }
    }

    /// The same aggregation, grouped by these expressions as well.
    pub fn with_keys(&self, more: impl IntoIterator<Item = Expr>) -> Self {
        let mut keys: Vec<_> = self.keys.iter().cloned().chain(more).collect();
        keys.sort_by_cached_key(|key| self.input.canonical(key));
        keys.dedup();
        Self { keys, ..self.clone() }
    }

    /// The keys, and then the aggregates in the given form.
    pub fn selected(&self, form: Form) -> Vec<Expr> {
        let aggregates = self.aggregates.iter().map(|it| match form {
            Form::Values => it.value(),
            Form::States => it.state(),
        });
        self.keys.iter().cloned().chain(aggregates).collect()
    }

    /// The aggregation over the source rows that also meet `conditions`.
    pub fn select(&self, form: Form, conditions: impl IntoIterator<Item = Expr>) -> Select {
        Select {
            columns: self.selected(form),
            group_by: group_by(self.keys.clone()),
            ..self.input.rows(self.filter.iter().cloned().chain(conditions))
        }
    }

    /// Whether ClickHouse would answer this from the metadata of the table's parts, if the query has no time bound.
    ///
    /// ```sql
    /// SELECT count(), max(timestamp) FROM events  -- reads no rows, so storing it gains nothing
    /// ```
    ///
    /// Test: `a_count_of_the_whole_table_is_left_to_clickhouse`.
    pub fn is_known_from_parts(&self) -> bool {
        let input = &self.input;
        let is_known = |it: &Aggregate| match it.value().as_call() {
            Some(("min" | "max", [column])) => *column == input.time.expr(),
            call => matches!(call, Some(("count", []))),
        };
        let is_plain =
            input.scan.is_row_by_row() && input.scan.sample.is_none() && input.array_joins.is_empty();
        is_plain && self.filter.is_empty() && self.keys.is_empty() && self.aggregates.iter().all(is_known)
    }
}

pub fn group_by(keys: Vec<Expr>) -> GroupBy {
    if keys.is_empty() { GroupBy::None } else { GroupBy::Keys(keys) }
}
