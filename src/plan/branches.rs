//! The union that a [`Read`] selects from: a branch for each layer, and one for the raw rows.

use super::aggregation::group_by;
use super::raw::RawPart;
use super::{Checks, Layer, Read, Role, RowCheck, grouping, zones};
use crate::sql::Expr;
use crate::sql::ast::{Select, Source};
use crate::stored::{CountedUnion, Form, Slice, StoredRows, stored_column, stored_source};
use crate::time::{Range, coalesce};

/// A read that counts its rows as it goes holds all of them in memory, and uses one thread for that. So it may have only
/// this many. States can be of any size, so they must also be of few windows, and thus not much larger than their merge.
const MAX_COUNTED_ROWS: u64 = 20_000;
const MAX_COUNTED_WINDOWS: i64 = 32;

/// How the rows of a read's branches make its groups.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Merge {
    /// Every branch gives states.
    States,
    /// Each group comes finished from one branch.
    Nothing,
    /// The branches give finished values for parts of groups, and each aggregate [rolls up](super::matching::roll_up).
    RollUp,
}

pub enum Branches {
    Plain(Vec<Select>),
    Counted(CountedUnion),
}

impl<'a> Read<'a> {
    pub(super) fn merge(&self) -> Merge {
        let finished = || self.layers.iter().filter(|(layer, _)| layer.form == Form::Values);
        match finished().next() {
            None => Merge::States,
            Some(_) if finished().any(|(layer, _)| layer.compensation.regroups) => Merge::RollUp,
            Some(_) if !self.late.is_empty() && self.plan.rolls_up() => Merge::RollUp,
            Some(_) => Merge::Nothing,
        }
    }

    /// Whether [`RowCheck::WhileReading`] suits this read, whose slices have so many rows.
    pub fn can_count_while_reading(&self, rows: u64) -> bool {
        let wider = self.layers.iter().filter(|(layer, _)| layer.role != Role::Ends);
        let windows = wider.flat_map(|(layer, slices)| {
            slices.iter().map(|it| if it.is_tier { 1 } else { it.range.seconds() / layer.shape.grid.width() })
        });
        // A key that is computed could fail on a row that the layer's conditions leave out.
        let is_plain =
            |(layer, _): &(&Layer, _)| !layer.shape.is_distributed && self.stored_types(layer).is_some();
        rows <= MAX_COUNTED_ROWS
            && self.late.is_empty()
            && self.layers.iter().all(is_plain)
            && (self.merge() != Merge::States || windows.sum::<i64>() <= MAX_COUNTED_WINDOWS)
    }

    /// The name and the type of each column that a layer gives. `None` unless all are stored as they are.
    fn stored_types(&self, layer: &Layer) -> Option<Vec<(String, String)>> {
        let typed = |column: Expr| {
            let stored = layer.shape.columns.iter().find(|it| stored_column(&it.name) == *column.bare())?;
            Some((column.alias()?.to_owned(), stored.data_type.clone()))
        };
        self.columns(layer).into_iter().map(typed).collect()
    }

    /// Beside finished values, the buckets that an end of the range cuts are merged from states in a branch of their own:
    /// `<values> UNION ALL SELECT k, uniqMerge(a) FROM (<states> UNION ALL <raw states>) GROUP BY k`.
    pub(super) fn branches(&self, merge: Merge) -> Branches {
        let aggregation = &self.plan.select.aggregation;
        let has_states = self.layers.iter().any(|(layer, _)| layer.form == Form::States);
        let raw_form = if has_states { Form::States } else { Form::Values };
        let Parts { stored, raw, counted } = self.parts(raw_form, merge);
        let late = self.plan.late_branch(&self.late, raw_form).map(|late| Select {
            having: (merge == Merge::RollUp && aggregation.keys.is_empty()).then(has_rows),
            ..self.with_times(late)
        });
        let (mut all, mut states) = (Vec::new(), Vec::new());
        for (form, branch) in stored.into_iter().chain(raw.into_iter().chain(late).map(|it| (raw_form, it))) {
            if form == Form::States && merge != Merge::States { &mut states } else { &mut all }.push(branch);
        }
        if !states.is_empty() {
            let merged = self.merged(states);
            all.push(if counted.is_some() { CountedUnion::merged(merged) } else { merged });
        }
        match counted {
            Some(union) => Branches::Counted(CountedUnion { branches: all, ..union }),
            None => Branches::Plain(all),
        }
    }

    /// The finished values of the groups of these branches.
    fn merged(&self, states: Vec<Select>) -> Select {
        let aggregation = &self.plan.select.aggregation;
        let keys: Vec<_> =
            (0..aggregation.keys.len()).map(|index| Expr::name(grouping::key(index))).collect();
        let aggregates = aggregation.aggregates.iter().enumerate();
        let merged = aggregates.map(|(index, it)| it.merged(Expr::name(grouping::aggregate(index))));
        Select {
            columns: keys.iter().cloned().chain(merged).collect(),
            from: Source::union_all(states),
            having: keys.is_empty().then(has_rows),
            group_by: group_by(keys),
            ..Select::default()
        }
    }

    fn parts(&self, raw_form: Form, merge: Merge) -> Parts {
        let select = &self.plan.select;
        let Checks::Run { bounds: checks_bounds, rows: row_check } = self.checks else {
            let stored = self.layers.iter().map(|(layer, _)| {
                let (columns, from) = (self.columns(layer), Some(stored_source(&layer.shape.table)));
                let filter = Expr::all(self.conditions(layer).chain([Expr::integer(0)]));
                (layer.form, Select { columns, from, filter, ..Select::default() })
            });
            let raw = select.aggregation.select(raw_form, [Expr::integer(0)]);
            return Parts { stored: stored.collect(), raw: Some(self.with_times(raw)), counted: None };
        };
        let raw_part = RawPart::beside(self.plan, &self.stored);
        let mut raw = raw_part.select(raw_form).map(|raw| self.with_times(raw));
        match (&mut raw, merge) {
            (Some(raw), Merge::Nothing) => raw.having = raw_part.has_no_far_rows(),
            (Some(raw), Merge::RollUp) => raw.having = select.aggregation.keys.is_empty().then(has_rows),
            _ => {}
        }
        let grants = raw_part.needs_the_grants(raw.as_ref());
        let uncut = self.uncut();
        let on_bounds =
            [select.bounds.hold_over(&uncut, select.time())].into_iter().chain(raw_part.assumptions);
        let on_times = select.residual.iter().flat_map(|it| it.assumptions(&uncut, select.time()));
        let assumption = Expr::all(
            on_bounds.filter(|_| checks_bounds).chain(on_times).chain(self.plan.session.iter().cloned()),
        );
        if let RowCheck::WhileReading(rows) = row_check
            && let Some(columns) = self.stored_types(self.layers[0].0)
        {
            let counted = Some(CountedUnion { rows, assumption, columns, branches: Vec::new() });
            return Parts { stored: self.counted_branches(grants), raw: raw.map(CountedUnion::raw), counted };
        }
        let stored = self.checked_branches(row_check != RowCheck::InAnswer, assumption, grants);
        Parts { stored, raw, counted: None }
    }

    /// The stored branches of a [`CountedUnion`].
    fn counted_branches(&self, mut grants: Option<Expr>) -> Vec<(Form, Select)> {
        let branches = self.joined_layers().into_iter().map(|(layer, slices)| {
            let branch = Select {
                filter: grants.take(),
                ..rows_of(layer, &slices).unchecked(self.columns(layer), None)
            };
            (layer.form, CountedUnion::stored(branch, Expr::all(self.conditions(layer))))
        });
        branches.collect()
    }

    /// The stored branches, of which the first carries the checks for all.
    fn checked_branches(
        &self,
        checks_rows: bool,
        mut assumption: Option<Expr>,
        mut grants: Option<Expr>,
    ) -> Vec<(Form, Select)> {
        let layers = self.joined_layers();
        let rows: Vec<_> = layers.iter().map(|(layer, slices)| rows_of(layer, slices)).collect();
        let counts_at_once = checks_rows && !rows.iter().any(|it| it.is_distributed);
        let mut counts = counts_at_once.then(|| StoredRows::are_present(&rows, assumption.take())).flatten();
        let branches = layers.iter().zip(rows).map(|((layer, _), rows)| {
            let mut branch = match checks_rows && !counts_at_once {
                true => rows.checked(self.columns(layer), assumption.take()),
                false => rows.unchecked(self.columns(layer), assumption.take()),
            };
            let checks = [branch.filter.take(), counts.take(), grants.take()].into_iter().flatten();
            branch.filter = Expr::all(checks.chain(self.conditions(layer)));
            (layer.form, branch)
        });
        branches.collect()
    }

    /// The layers, with those that read one table alike as one. Days and hours of states often do.
    fn joined_layers(&self) -> Vec<(&'a Layer, Vec<Slice>)> {
        let mut joined: Vec<(&Layer, Vec<Slice>)> = Vec::new();
        for (layer, slices) in &self.layers {
            let is_alike = |other: &Layer| {
                (&other.shape.table, other.form) == (&layer.shape.table, layer.form)
                    && self.columns(other) == self.columns(layer)
                    && self.conditions(other).eq(self.conditions(layer))
            };
            match joined.iter_mut().find(|(other, _)| is_alike(other)) {
                Some((_, all)) => all.extend_from_slice(slices),
                None => joined.push((layer, slices.to_vec())),
            }
        }
        joined
    }

    fn with_times(&self, mut raw: Select) -> Select {
        self.plan.select.residual.iter().for_each(|it| it.add_times_to_raw(&mut raw));
        raw
    }

    /// The stored time of which every tick is taken to pass the bounds, in order. Runs of different layers are not joined,
    /// nor are the minutes of the ends, since they may belong to different alternatives of the filter.
    pub fn uncut(&self) -> Vec<Range> {
        let runs = self.layers.iter().flat_map(|(layer, slices)| match layer.role {
            Role::Ends => {
                slices.iter().filter(|slice| !layer.has_exact_times(slice)).map(|slice| slice.range).collect()
            }
            _ => coalesce(slices.iter().map(|slice| slice.range)),
        });
        let mut runs: Vec<_> = runs.collect();
        runs.sort_unstable();
        runs
    }

    /// The conditions that the stored rows of a layer must pass. Those of the range's ends meet the client's own bounds.
    pub fn conditions(&self, layer: &Layer) -> impl Iterator<Item = Expr> {
        let select = &self.plan.select;
        let time = layer.compensation.time.as_ref().filter(|_| layer.role == Role::Ends);
        let bounds = time
            .into_iter()
            .flat_map(|time| select.bounds.terms().map(|term| select.time().substituted(term, time)));
        let second_times = select.second_time_conditions(&layer.compensation.keys);
        layer.compensation.filter.iter().cloned().chain(bounds).chain(second_times)
    }

    /// The keys and aggregates that a layer gives, under the names that the clauses after aggregation use.
    fn columns(&self, layer: &Layer) -> Vec<Expr> {
        let named = |exprs: &[Expr], name: fn(usize) -> String| {
            exprs.iter().enumerate().map(|(index, it)| it.clone().aliased(name(index))).collect::<Vec<_>>()
        };
        let select = &self.plan.select;
        [
            named(&zones::keys_of(&self.plan.select, layer), grouping::key),
            named(&layer.compensation.measures, grouping::aggregate),
            select.residual.as_ref().map_or_else(Vec::new, |it| it.time_columns(layer, select.time())),
        ]
        .concat()
    }
}

/// The branches of a read before states are merged.
struct Parts {
    stored: Vec<(Form, Select)>,
    raw: Option<Select>,
    /// The union that they are made for, as yet without them, if the read counts its rows as it goes.
    counted: Option<CountedUnion>,
}

fn rows_of<'a>(layer: &'a Layer, slices: &'a [Slice]) -> StoredRows<'a> {
    StoredRows { table: &layer.shape.table, slices, is_distributed: layer.shape.is_distributed }
}

/// For HAVING. With no key, an aggregation of no rows gives a row all the same, whose `min` is 0 and would win.
fn has_rows() -> Expr {
    Expr::operator("greater", [Expr::call("count", []), Expr::integer(0)])
}
