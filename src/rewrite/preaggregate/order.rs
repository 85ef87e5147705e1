//! Where the order of unsorted groups would show in an answer. Ours is not ClickHouse's.

use std::collections::HashSet;

use super::aggregate::hides_order;
use crate::catalog::Functions;
use crate::rewrite::Context;
use crate::sql::ast::{Select, Window};
use crate::sql::{Expr, Origin, Over, Scoped};

const READS_NEIGHBOURS: &[&str] = &["rowNumberIn", "running", "neighbor", "block"];
const COLLECTS_IN_ORDER: &[&str] = &[
    "groupArray",
    "groupUniqArray",
    "groupConcat",
    "groupArrayLast",
    "groupArrayMovingSum",
    "groupArrayMovingAvg",
    "deltaSum",
];
const SAME_FOR_A_WHOLE_PARTITION: &[&str] =
    &["count", "sum", "avg", "min", "max", "uniq", "uniqExact", "quantileExact", "quantile"];

/// The ids of the SELECTs whose order a SELECT that reads them would show.
pub fn shown_by_readers(selects: &[Scoped], context: &Context) -> HashSet<usize> {
    let functions = &context.server.functions;
    let mut shown = HashSet::new();
    // Outer SELECTs come first, so one pass carries the finding down through those that keep their input's order.
    for Scoped { select, scope, .. } in selects {
        let keeps_order = select.order_by.is_empty() && !super::source::aggregates(select, functions);
        let collects = select.exprs().into_iter().any(|expr| collects_in_order(expr, functions));
        if collects || sees_order(select, functions) || (keeps_order && shown.contains(&select.id)) {
            for source in select.sources() {
                if let Origin::Query(branches) = scope.origin(&source.relation, &context.caller.database, &[])
                {
                    shown.extend(branches.iter().map(|branch| branch.select.id));
                }
            }
        }
    }
    shown
}

/// Whether a function of this SELECT depends on the order in which its rows arrive.
pub fn sees_order(select: &Select, functions: &Functions) -> bool {
    let named = |name: &str| select.windows.iter().find(|(own, _)| own == name).map(|(_, window)| window);
    let is_sorted = |window: &Window| {
        !window.order_by.is_empty()
            || window.parent.as_deref().and_then(named).is_some_and(|it| !it.order_by.is_empty())
    };
    select.exprs().into_iter().flat_map(Expr::calls).any(|call| {
        let window = match &call.over {
            None => return READS_NEIGHBOURS.iter().any(|start| call.name.starts_with(start)),
            Some(Over::Window(window)) => Some(window),
            Some(Over::Named(name)) => named(name),
        };
        let is_symmetric =
            functions.aggregate(&call.name).is_some_and(|it| SAME_FOR_A_WHOLE_PARTITION.contains(&it.base));
        !window.is_some_and(|window| is_sorted(window) || (is_symmetric && window.frame.is_none()))
    })
}

fn collects_in_order(expr: &Expr, functions: &Functions) -> bool {
    let collects = |expr: &Expr| match expr.bare() {
        Expr::Call(call) => {
            call.over.is_none()
                && functions.aggregate(&call.name).is_some_and(|it| COLLECTS_IN_ORDER.contains(&it.base))
        }
        _ => false,
    };
    match expr.as_call() {
        Some((name, args)) if hides_order(name, args) && collects(&args[0]) => false,
        _ => collects(expr) || expr.children().into_iter().any(|child| collects_in_order(child, functions)),
    }
}
