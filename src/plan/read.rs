//! The SELECT that answers an aggregation from stored slices and raw rows.

use std::collections::{HashMap, HashSet};

use super::aggregation::group_by;
use super::branches::{Branches, Merge};
use super::matching::{Compensation, roll_up};
use super::raw::RawPart;
use super::versions;
use super::{Layer, Role, SelectPlan, StatementPlan, grouping, limit, zones};
use crate::bind;
use crate::catalog::{DataType, Server, TimeType, TypeKind};
use crate::key::Key;
use crate::reason::{Decline, Reason};
use crate::sql::Expr;
use crate::sql::ast::{GroupBy, Select, Source, Statement, With};
use crate::stored::{Form, LateRows, Slice, StoredRows};
use crate::time::{Range, Tiling, coalesce};

/// How one SELECT is read.
pub struct Read<'a> {
    pub plan: &'a SelectPlan,
    /// The layers that are read, each with its slices.
    pub(super) layers: Vec<(&'a Layer, &'a [Slice])>,
    /// The time that the slices cover, in order.
    pub(super) stored: Vec<Range>,
    /// The source rows that are added to the slices.
    pub(super) late: Vec<LateRows>,
    pub checks: Checks,
}

/// What a read has ClickHouse confirm before it answers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Checks {
    /// The read is only described. It reads no row and has no subquery.
    Describe,
    Run {
        /// That the bounds are what we took them for. An earlier read may have shown this already.
        bounds: bool,
        rows: RowCheck,
    },
}

/// How a read finds out that no stored row is missing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RowCheck {
    /// Subqueries count all rows of its jobs.
    Subqueries,
    /// It counts the rows as it reads them, and must find this many. See [`Read::can_count_while_reading`].
    WhileReading(u64),
    /// The proxy compares the number of rows in the answer. See [`Read::is_row_for_row`].
    InAnswer,
}

impl Checks {
    pub const ALL: Self = Self::Run { bounds: true, rows: RowCheck::Subqueries };
}

impl<'a> Read<'a> {
    /// Fails unless the slices lie within their layers and no two overlap, which is what counts each row once.
    pub fn new(plan: &'a SelectPlan, layers: Vec<(&'a Layer, &'a [Slice])>) -> Result<Self, Decline> {
        let is_inside = |(layer, slices): &(&Layer, &[Slice])| {
            slices.iter().all(|slice| layer.runs.iter().any(|run| run.covers(slice.range)))
        };
        let ranges = layers.iter().flat_map(|(_, slices)| *slices).map(|slice| slice.range).collect();
        let tiling = Tiling::new(Range::STORABLE, ranges).filter(|_| layers.iter().all(is_inside));
        let stored = tiling
            .ok_or_else(|| Reason::Internal.because("the stored slices do not tile the range"))?
            .stored();
        if stored.is_empty() {
            return Err(Reason::FillFailed.because("the source changed as fast as it was filled"));
        }
        Ok(Self { plan, layers, stored, late: Vec::new(), checks: Checks::ALL })
    }

    /// A read with the columns that a read of these layers has, and no rows.
    pub fn described(plan: &'a SelectPlan, layers: impl IntoIterator<Item = &'a Layer>) -> Self {
        let layers = layers.into_iter().map(|layer| (layer, &[][..])).collect();
        Self { plan, layers, stored: Vec::new(), late: Vec::new(), checks: Checks::Describe }
    }

    pub fn with_late_rows(self, late: Vec<LateRows>) -> Self {
        Self { late, ..self }
    }

    pub fn layers(&self) -> &[(&'a Layer, &'a [Slice])] {
        &self.layers
    }

    /// A digest of all about the layers that decides the read's types, and the grants that it needs.
    pub fn form_of_layers(&self) -> Key {
        let each = self.layers.iter().map(|(Layer { shape, form, compensation, role, .. }, _)| {
            let columns = compensation.keys.iter().chain(&compensation.measures).map(Expr::to_string);
            (&shape.table, form, *role == Role::Ends, compensation.regroups, columns.collect::<Vec<_>>())
        });
        Key::of(&(each.collect::<Vec<_>>(), self.late.is_empty()))
    }

    /// The time that is read from storage, if that is all the time that passes the bounds.
    pub fn whole_range(&self) -> Option<Range> {
        let [range] = self.stored[..] else { return None };
        RawPart::beside(self.plan, &self.stored).is_empty().then_some(range)
    }

    /// Whether the statement's result has exactly one row for each stored row that is read.
    pub fn is_row_for_row(&self) -> bool {
        let [(layer, slices)] = self.layers[..] else { return false };
        let (select, groups) = (&self.plan.select, slices.iter().map(|it| it.job_rows).sum::<u64>());
        let outer = &select.outer;
        let drops_rows = outer.distinct
            || outer.having.is_some()
            || outer.qualify.is_some()
            || outer.limit_by.is_some()
            || outer.limit.offset.iter().any(|offset| offset.as_integer() != Some(0))
            || outer.limit.count.iter().any(|count| count.as_integer() < Some(groups.into()));
        let adds_rows = outer.has_subtotals()
            || outer.order_by.iter().any(|order| order.fill.is_some())
            || outer.exprs().into_iter().any(bind::expands);
        layer.form == Form::Values
            && self.late.is_empty()
            && !layer.compensation.regroups
            && layer.compensation.filter.is_empty()
            && select.placement.is_whole_statement
            && !drops_rows
            && !adds_rows
            && self.whole_range().is_some()
    }

    /// The read with the definitions that its subqueries may take from around it, so that it can be described alone.
    pub fn standalone(&self) -> Result<Select, Decline> {
        let mut read = self.select()?;
        let is_free = |with: &&With| !read.columns.iter().any(|column| column.alias() == with.name());
        let inherited: Vec<_> =
            self.plan.select.placement.inherited.iter().filter(is_free).cloned().collect();
        read.with.splice(..0, inherited);
        Ok(read)
    }

    /// The work of the first layer, done once from storage and once from the source, for comparing their speed.
    pub fn both_ways(&self) -> [Select; 2] {
        let ((layer, slices), select) = (self.layers[0], &self.plan.select);
        let Compensation { filter, keys, measures, .. } = &*layer.compensation;
        let rows =
            StoredRows { table: &layer.shape.table, slices, is_distributed: layer.shape.is_distributed };
        let mut stored =
            Select { filter: Expr::all(filter.iter().cloned()), ..rows.unchecked(keys.clone(), None) };
        if layer.form == Form::States {
            let merged = select
                .aggregation
                .aggregates
                .iter()
                .zip(measures)
                .map(|(it, column)| it.merged(column.clone()));
            stored.columns.extend(merged);
            stored.group_by = group_by(keys.clone());
        } else {
            stored.columns.extend_from_slice(measures);
        }
        let covered = coalesce(slices.iter().map(|slice| slice.range));
        [
            stored,
            select
                .aggregation
                .select(Form::Values, Expr::any(covered.into_iter().map(|it| select.time().within(it)))),
        ]
    }

    /// The SELECT that takes the place of the original.
    fn select(&self) -> Result<Select, Decline> {
        let bound = &self.plan.select;
        let (aggregation, mut select) = (&bound.aggregation, bound.outer.clone());
        let merge = self.merge();
        // Grouping finished values again changes no row. It gives the one block that the original had, and for a lone key of
        // one or two bytes the ascending order that people come to rely on.
        let main = self.layers[0].0;
        let is_unsorted_series = aggregation.keys.len() == 1
            && select.order_by.is_empty()
            && (main.role == Role::Reused
                || ["Date", "UInt8", "UInt16"].contains(&main.shape.columns[0].data_type.as_str()));
        let regroups = merge != Merge::Nothing || bound.placement.depends_on_blocks || is_unsorted_series;
        let finished: HashMap<_, _> = (aggregation.aggregates.iter().enumerate())
            .map(|(index, aggregate)| {
                let name = grouping::aggregate(index);
                let value = match (merge, roll_up(aggregate)) {
                    (Merge::States, _) => aggregate.merged(Expr::name(&name)),
                    (Merge::RollUp, Some(function)) => Expr::call(function, [Expr::name(&name)]),
                    _ if regroups => aggregate.picked(Expr::name(&name)),
                    _ => Expr::name(&name),
                };
                (name, value)
            })
            .collect();
        for expr in select.exprs_mut() {
            expr.replace(&mut |part| {
                if let Expr::Name(parts) = part { finished.get(&parts[0]).cloned() } else { None }
            });
        }
        if !regroups {
            select.group_by = GroupBy::None;
            select.filter = select.having.take();
        }
        if bound.outer.group_by != GroupBy::None && limit::is_unsorted(&select) {
            limit::guard(&mut select)?;
        }
        let names = &self.plan.columns.names;
        select.columns =
            select.columns.into_iter().zip(names).map(|(column, name)| column.aliased(name)).collect();
        let is_unfiltered = !bound.placement.depends_on_blocks
            && bound.residual.is_none()
            && [&select.filter, &select.having, &select.qualify].iter().all(|it| it.is_none());
        match self.branches(merge) {
            Branches::Plain(branches) => select.from = Source::union_all(branches),
            Branches::Counted(union) if is_unfiltered => {
                let (from, filter) = union.with_filter();
                (select.from, select.filter) = (Some(from), Some(filter));
            }
            Branches::Counted(union) => select.from = Some(union.filtered()),
        }
        if let Some(residual) = &bound.residual {
            select.from = residual.over(select.from);
        }
        Ok(select)
    }
}

impl StatementPlan {
    /// The statement with each read in the place of its SELECT.
    pub fn rewrite(&self, statement: &Statement, reads: &[Read]) -> Result<Statement, Decline> {
        let selects = reads.iter().map(|read| Ok((read.plan.select.placement.select_id, read.select()?)));
        let selects: HashMap<_, _> = selects.collect::<Result<_, Decline>>()?;
        let limits: HashSet<_> =
            reads.iter().flat_map(|read| &read.plan.select.placement.limited_by).collect();
        let (mut statement, mut result) = (statement.clone(), Ok(()));
        keep_subquery_names(&mut statement, &self.columns.names);
        statement.settings.extend_from_slice(&self.settings);
        statement.query.edit_selects(&mut |select| match selects.get(&select.id) {
            Some(read) => select.clone_from(read),
            None if limits.contains(&select.id) => result = result.clone().and(limit::guard(select)),
            None => {}
        });
        result.map(|()| statement)
    }
}

/// ClickHouse names a subquery by counting them, as in `_subquery_1`, and a read adds some. So the columns of the
/// result that hold one get their `names` as aliases.
fn keep_subquery_names(statement: &mut Statement, names: &[String]) {
    let Some(select) = statement.query.branches_mut().into_iter().next() else { return };
    if select.columns.len() != names.len() {
        return;
    }
    for (column, name) in select.columns.iter_mut().zip(names) {
        if column.alias().is_none() && !column.subqueries().is_empty() {
            *column = column.clone().aliased(name);
        }
    }
}

impl SelectPlan {
    /// Refuses what shows only once the names and types of the columns are known.
    pub(super) fn check_columns(&self, server: &Server) -> Result<(), Decline> {
        let (outer, names) = (&self.select.outer, &self.columns.names);
        if names.len() != outer.columns.len() {
            return Err(Reason::TypeCheck.because("the number of columns differs"));
        }
        // The read gives its columns these names as aliases, which would clash with a WITH that it has to keep.
        if let Some(alias) = outer.with_aliases().find(|alias| names.iter().any(|name| name == alias)) {
            return Err(Reason::AmbiguousName.because(alias));
        }
        self.layers.iter().try_for_each(|layer| self.check_zones(layer, server))
    }

    /// Nothing may compute with a stored time that has lost its zone, unless the read [restores](zones) that.
    fn check_zones(&self, layer: &Layer, server: &Server) -> Result<(), Decline> {
        let select = &self.select;
        let names_no_zone = |data_type: &str| {
            DataType::parse(data_type)
                .holds(|kind| matches!(kind, TypeKind::Time(TimeType::Instant { zone: None, .. })))
        };
        if !select.time().has_two_zones() {
            return Ok(());
        }
        let names =
            (0..select.aggregation.keys.len()).map(grouping::key).chain((0..).map(grouping::aggregate));
        let times = layer.shape.columns.iter().zip(names).enumerate().filter(|(index, (column, _))| {
            names_no_zone(&column.data_type) && !zones::is_restored(select, layer, *index)
        });
        let times = times.map(|(_, (_, name))| match &select.residual {
            Some(residual) => residual.passes_on(name).map(Expr::name).ok_or(Reason::TimeZone),
            None => Ok(Expr::name(name)),
        });
        let times = times.collect::<Result<Vec<_>, _>>()?;
        let outer = &select.outer;
        let mut operands = outer.exprs().into_iter().flat_map(|expr| expr.descendants().skip(1));
        let may_compute = operands.any(|part| times.contains(part))
            || !select.placement.is_whole_statement
            || outer.order_by.iter().any(|order| order.fill.is_some());
        let may_differ = may_compute || !versions::prints_in_session_zone(server);
        if may_differ && !times.is_empty() { Err(Reason::TimeZone.into()) } else { Ok(()) }
    }
}
