//! Splits a SELECT into what is computed over source rows, which is stored, and what follows, which is not.

use std::collections::HashMap;

use super::aggregate::{Aggregate, hides_order};
use super::shape::canonical;
use crate::catalog::Functions;
use crate::reason::{Decline, Reason};
use crate::rewrite::purity::{self, is_constant};
use crate::rewrite::{Context, Settings};
use crate::sql::ast::{GroupBy, Select};
use crate::sql::{self, Expr, Names, RESERVED_PREFIX};

/// The most keys and aggregates, together, that one shape stores.
const MAX_COLUMNS: usize = 500;

pub struct Grouping {
    /// Both are in canonical order, so the order of a select list is no part of a shape.
    pub keys: Vec<Expr>,
    pub aggregates: Vec<Aggregate>,
    /// The SELECT with no WITH, FROM or filter, and with [`key`] and [`aggregate`] in place of the stored parts.
    pub outer: Select,
}

pub fn key(index: usize) -> String {
    format!("{RESERVED_PREFIX}k{index}")
}

pub fn aggregate(index: usize) -> String {
    format!("{RESERVED_PREFIX}a{index}")
}

fn unsupported(what: impl std::fmt::Display) -> Decline {
    Reason::Unsupported.because(what)
}

impl Grouping {
    pub fn of(
        select: &Select,
        names: &Names,
        context: &Context,
        settings: &Settings,
    ) -> Result<Self, Decline> {
        let functions = &context.server.functions;
        if names.hides_expressions && select.has_subtotals() {
            return Err(unsupported("subtotals over a subquery that computes columns"));
        }
        let mut outer = resolved(select, names)?;
        if names.hides_expressions
            && select.group_by == GroupBy::All
            && outer
                .columns
                .iter()
                .any(|it| is_constant(it) && it.calls().all(|call| functions.aggregate(&call.name).is_none()))
        {
            return Err(unsupported("GROUP BY ALL with a constant that may come from a subquery"));
        }
        outer.group_by = group_by(select, &outer, names, functions)?;

        let mut keys: Vec<Expr> = match &outer.group_by {
            GroupBy::Keys(keys) => keys.clone(),
            GroupBy::Sets(sets) => sets.concat(),
            GroupBy::None | GroupBy::All => Vec::new(),
        };
        // A tuple that is left is one that ClickHouse may take apart, and then blank element by element.
        let is_tuple =
            |key: &Expr| matches!(key, Expr::Tuple(_)) || matches!(key.as_call(), Some(("tuple", _)));
        if select.has_subtotals() && keys.iter().any(is_tuple) {
            return Err(unsupported("subtotals by a tuple"));
        }
        keys.sort_by_cached_key(|key| canonical(key, context.params));
        keys.dedup();
        if keys.len() > MAX_COLUMNS {
            return Err(Reason::TooLarge.into());
        }

        let mut split = Split { keys: &keys, found: Vec::new(), functions, settings };
        outer.exprs_mut().into_iter().try_for_each(|expr| split.replace(expr, false))?;
        let mut found: Vec<_> = split.found.into_iter().enumerate().collect();
        found.sort_by_cached_key(|(_, it)| canonical(&it.value(), context.params));
        let renamed: HashMap<_, _> =
            found.iter().enumerate().map(|(new, (old, _))| (aggregate(*old), aggregate(new))).collect();
        for expr in outer.exprs_mut() {
            expr.replace(&mut |part| {
                if let Expr::Name(parts) = part { renamed.get(&parts[0]).map(Expr::name) } else { None }
            });
        }
        let aggregates: Vec<_> = found.into_iter().map(|(_, it)| it).collect();

        if keys.is_empty() && aggregates.is_empty() {
            return Err(Reason::NotAggregate.into());
        }
        if (keys.is_empty() || select.has_subtotals())
            && aggregates.iter().any(Aggregate::differs_over_no_rows)
        {
            return Err(Reason::Aggregate.because("min or max of a sum with a constant"));
        }
        Ok(Self { keys, aggregates, outer })
    }
}

/// The clauses that follow aggregation, resolved.
fn resolved(select: &Select, names: &Names) -> Result<Select, Decline> {
    let mut outer = Select {
        distinct: select.distinct,
        columns: select.columns.clone(),
        subtotals: select.subtotals,
        totals: select.totals,
        having: select.having.clone(),
        windows: select.windows.clone(),
        qualify: select.qualify.clone(),
        order_by: select.order_by.clone(),
        limit_by: select.limit_by.clone(),
        limit: select.limit.clone(),
        with_ties: select.with_ties,
        ..Select::default()
    };
    for expr in outer.exprs_mut() {
        *expr = names.resolve(expr)?;
    }
    // An alias of a number must not turn into a position.
    let written = select
        .order_by
        .iter()
        .map(|order| &order.expr)
        .chain(select.limit_by.iter().flat_map(|(_, keys)| keys));
    let now = outer
        .order_by
        .iter_mut()
        .map(|order| &mut order.expr)
        .chain(outer.limit_by.iter_mut().flat_map(|(_, keys)| keys));
    for (_, now) in written
        .zip(now)
        .filter(|(written, now)| matches!(now, Expr::Number(_)) && position(written).is_none())
    {
        *now = Expr::call("materialize", [now.clone()]);
    }
    if let Some(call) = outer.columns.iter().flat_map(Expr::calls).find(|call| call.name == "untuple") {
        return Err(unsupported(call));
    }
    Ok(outer)
}

fn position(expr: &Expr) -> Option<i128> {
    if expr.alias().is_some() { None } else { expr.bare().as_integer() }
}

/// GROUP BY with its keys spelled out, and without those that are constant.
fn group_by(
    select: &Select,
    outer: &Select,
    names: &Names,
    functions: &Functions,
) -> Result<GroupBy, Decline> {
    let spelled_out = |written: &[Expr]| {
        let mut keys = Vec::new();
        for key in written {
            let resolved = match position(key) {
                Some(position) => {
                    let column =
                        usize::try_from(position - 1).ok().and_then(|index| outer.columns.get(index));
                    column.cloned().ok_or_else(|| unsupported(key))?
                }
                None => names.resolve(key)?,
            };
            // ClickHouse groups by the elements of a tuple.
            match resolved {
                key if select.has_subtotals() => keys.push(key),
                Expr::Tuple(elements) => keys.extend(elements),
                Expr::Call(call) if call.name == "tuple" => keys.extend(call.args),
                key => keys.push(key),
            }
        }
        Ok::<_, Decline>(keys)
    };
    // With subtotals a constant key is blanked like any other, which we do not imitate.
    let varying = |keys: Vec<Expr>| match keys.iter().find(|key| is_constant(key)) {
        Some(key) => Err(unsupported(format_args!("the constant key {key}"))),
        None => Ok(keys),
    };
    Ok(match &select.group_by {
        GroupBy::None => GroupBy::None,
        GroupBy::Sets(sets) => {
            GroupBy::Sets(sets.iter().map(|set| varying(spelled_out(set)?)).collect::<Result<_, _>>()?)
        }
        GroupBy::Keys(keys) if select.subtotals.is_some() => GroupBy::Keys(varying(spelled_out(keys)?)?),
        GroupBy::Keys(keys) => {
            let (constant, mut keys): (Vec<_>, Vec<_>) =
                spelled_out(keys)?.into_iter().partition(is_constant);
            // `rand()` has no column and still is no constant.
            constant.iter().try_for_each(|key| purity::check(key, functions, true))?;
            if keys.is_empty() {
                // Unlike no key at all, a constant one gives no row for no input.
                keys.push(Expr::call("materialize", [Expr::integer(0)]));
            }
            GroupBy::Keys(keys)
        }
        GroupBy::All => {
            let mut keys = Vec::new();
            outer.columns.iter().try_for_each(|column| implied_keys(column, functions, &mut keys))?;
            if keys.is_empty() { GroupBy::None } else { GroupBy::Keys(keys) }
        }
    })
}

/// The keys of `GROUP BY ALL`: the largest parts of a column that hold no aggregate.
fn implied_keys(expr: &Expr, functions: &Functions, keys: &mut Vec<Expr>) -> Result<(), Decline> {
    let is_aggregate = |call: &sql::Call| call.over.is_none() && functions.aggregate(&call.name).is_some();
    match expr {
        Expr::Call(call) if is_aggregate(call) => {}
        Expr::Call(call) if call.over.is_some() => {
            return Err(unsupported("GROUP BY ALL with a window function"));
        }
        Expr::Lambda(..) | Expr::Subquery(_) => {}
        _ if expr.calls().any(|call| call.over.is_some() || is_aggregate(call)) => {
            expr.children().into_iter().try_for_each(|child| implied_keys(child, functions, keys))?;
        }
        _ if is_constant(expr) => purity::check(expr, functions, true)?,
        _ => keys.push(expr.clone()),
    }
    Ok(())
}

struct Split<'a> {
    keys: &'a [Expr],
    found: Vec<Aggregate>,
    functions: &'a Functions,
    settings: &'a Settings,
}

impl Split<'_> {
    fn replace(&mut self, expr: &mut Expr, is_order_hidden: bool) -> Result<(), Decline> {
        if let Some(index) = self.keys.iter().position(|key| key == expr) {
            *expr = Expr::name(key(index));
            return Ok(());
        }
        if let Expr::Call(call) = expr
            && let Some(found) = Aggregate::of(call, is_order_hidden, self.functions, self.settings)?
        {
            let known = self.found.iter().position(|known| known.value() == found.value());
            *expr = Expr::name(aggregate(known.unwrap_or(self.found.len())));
            if known.is_none() {
                self.found.push(found);
            }
            return if self.keys.len() + self.found.len() > MAX_COLUMNS {
                Err(Reason::TooLarge.into())
            } else {
                Ok(())
            };
        }
        if matches!(expr, Expr::Name(_)) && !is_constant(expr) {
            return Err(unsupported(format_args!("{expr} is neither a key nor inside an aggregate")));
        }
        let hides_first = expr.as_call().is_some_and(|(name, args)| hides_order(name, args));
        let mut children = expr.children_mut().into_iter().enumerate();
        children.try_for_each(|(index, child)| self.replace(child, hides_first && index == 0))
    }
}
