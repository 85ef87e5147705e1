//! Scalar subqueries that read no table, such as `(SELECT since FROM parameters)`. They only name a constant.

use super::{Names, aliases, expands};
use crate::sql::ast::{Query, Relation, Select};
use crate::sql::{Expr, Origin, Scope, operator};

impl Names<'_> {
    /// Puts their values in the place of those in a resolved filter.
    pub(super) fn inline_scalars(&self, expr: &mut Expr) {
        match expr {
            Expr::Subquery(query) => {
                if let Some(value) = self.scalar(query) {
                    // As ClickHouse types a subquery, which might have had no row.
                    *expr = Expr::call("toNullable", [value]);
                }
            }
            Expr::Call(call) if call.name == "exists" || operator::is_membership(&call.name) => {}
            _ => expr.children_mut().into_iter().for_each(|child| self.inline_scalars(child)),
        }
    }

    fn scalar(&self, query: &Query) -> Option<Expr> {
        let subquery = Relation::Subquery(query.clone());
        let (select, scope) = only_columns(self.scope.as_ref()?, &subquery)?;
        let [column] = &select.columns[..] else { return None };
        let Some(source) = &select.from else { return self.constants(select)?.pop() };

        let (row, _) = only_columns(&scope, &source.relation).filter(|(row, _)| row.from.is_none())?;
        let name = match column.bare() {
            Expr::Name(parts) if parts.len() == 1 && !source.is_final && source.sample.is_none() => &parts[0],
            _ => return None,
        };
        let position = row.columns.iter().position(|column| column.alias() == Some(name))?;
        Some(self.constants(row)?.swap_remove(position))
    }

    /// The one row of a SELECT that has no FROM.
    fn constants(&self, select: &Select) -> Option<Vec<Expr>> {
        let input = self.input.projected(Vec::new());
        let names =
            Names { aliases: aliases(select).ok()?, ..Names::of_input(input, self.functions, self.budget) };
        select.columns.iter().map(|column| names.resolve(column).ok().filter(|it| !expands(it))).collect()
    }
}

/// The SELECT that a subquery or a CTE stands for, if it has no clause but FROM.
fn only_columns<'a>(scope: &Scope<'a>, relation: &'a Relation) -> Option<(&'a Select, Scope<'a>)> {
    let Origin::Query(branches) = scope.origin(relation, "", &[]) else { return None };
    let [only] = <[_; 1]>::try_from(branches).ok()?;
    let Select { id, columns, from, .. } = only.select.clone();
    (*only.select == Select { id, columns, from, ..Select::default() }).then_some((only.select, only.scope))
}
