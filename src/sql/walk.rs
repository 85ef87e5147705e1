//! Ways to visit the parts of a tree.

use super::ast::{GroupBy, Join, Order, Query, Relation, Select, Source, Term, Window, With};
use super::{Expr, Over};

/// Defines each accessor twice, for `&` and for `&mut`, so that the two cannot drift apart.
macro_rules! accessors {
    ($children:ident, $exprs:ident, $sources:ident, $branches:ident, $subqueries:ident, $iter:ident $(, $mut:tt)?) => {
        impl Expr {
            /// The expressions directly inside this one. A subquery has none.
            pub fn $children(&$($mut)? self) -> Vec<&$($mut)? Expr> {
                match self {
                    Self::Call(call) => {
                        let mut all: Vec<_> = call.params.$iter().flatten().chain(&$($mut)? call.args).collect();
                        if let Some(Over::Window(window)) = &$($mut)? call.over {
                            all.extend(window.$exprs());
                        }
                        all
                    }
                    Self::Tuple(items) | Self::Array(items) => items.$iter().collect(),
                    Self::Cast(inner, _) | Self::Lambda(_, inner) | Self::Alias(inner, _) | Self::Bracketed(inner) => {
                        vec![inner]
                    }
                    Self::Star(star) => {
                        let transformed = star.transformers.$iter().flat_map(|(_, items)| items);
                        star.columns.$iter().flatten().chain(transformed).collect()
                    }
                    _ => Vec::new(),
                }
            }

            /// The outermost subqueries in this expression.
            pub fn $subqueries(&$($mut)? self) -> Vec<&$($mut)? Query> {
                match self {
                    Self::Subquery(query) => vec![query],
                    _ => self.$children().into_iter().flat_map(Self::$subqueries).collect(),
                }
            }
        }

        impl Order {
            pub fn $exprs(&$($mut)? self) -> impl Iterator<Item = &$($mut)? Expr> {
                std::iter::once(&$($mut)? self.expr).chain(self.fill.$iter().flatten().map(|(_, value)| value))
            }
        }

        impl Window {
            pub fn $exprs(&$($mut)? self) -> impl Iterator<Item = &$($mut)? Expr> {
                self.partition_by.$iter().chain(self.order_by.$iter().flat_map(Order::$exprs))
            }
        }

        impl Select {
            /// The root of every expression in every clause.
            pub fn $exprs(&$($mut)? self) -> Vec<&$($mut)? Expr> {
                let mut all = Vec::new();
                all.extend(self.with.$iter().filter_map(|with| if let With::Expr(expr) = with { Some(expr) } else { None }));
                all.extend(&$($mut)? self.columns);
                if let Some(Source { relation: Relation::Function { args, .. }, .. }) = &$($mut)? self.from {
                    all.extend(args);
                }
                for join in &$($mut)? self.joins {
                    let source = match join {
                        Join::Comma(source) => source,
                        Join::Table { source, on, using, .. } => {
                            all.extend(on.$iter().chain(using));
                            source
                        }
                        Join::Array { arrays, .. } => {
                            all.extend(arrays);
                            continue;
                        }
                    };
                    if let Relation::Function { args, .. } = &$($mut)? source.relation {
                        all.extend(args);
                    }
                }
                all.extend(self.prewhere.$iter().chain(&$($mut)? self.filter));
                match &$($mut)? self.group_by {
                    GroupBy::Keys(keys) => all.extend(keys),
                    GroupBy::Sets(sets) => all.extend(sets.$iter().flatten()),
                    GroupBy::None | GroupBy::All => {}
                }
                all.extend(self.having.$iter().chain(&$($mut)? self.qualify));
                all.extend(self.windows.$iter().flat_map(|(_, window)| window.$exprs()));
                all.extend(self.order_by.$iter().flat_map(Order::$exprs));
                all.extend(self.interpolate.$iter().flatten().flat_map(|(_, value)| value));
                if let Some((limit, keys)) = &$($mut)? self.limit_by {
                    all.extend(limit.count.$iter().chain(&$($mut)? limit.offset).chain(keys));
                }
                all.extend(self.limit.count.$iter().chain(&$($mut)? self.limit.offset));
                all
            }

            /// What FROM and its joins read.
            pub fn $sources(&$($mut)? self) -> impl Iterator<Item = &$($mut)? Source> {
                self.from.$iter().chain(self.joins.$iter().filter_map(|join| match join {
                    Join::Comma(source) | Join::Table { source, .. } => Some(source),
                    Join::Array { .. } => None,
                }))
            }
        }

        impl Query {
            /// The SELECTs that this query joins by UNION and the like.
            pub fn $branches(&$($mut)? self) -> Vec<&$($mut)? Select> {
                let terms = std::iter::once(&$($mut)? self.first).chain(self.rest.$iter().map(|(_, term)| term));
                terms
                    .flat_map(|term| match term {
                        Term::Select(select) => vec![&$($mut)? **select],
                        Term::Bracketed(query) => query.$branches(),
                    })
                    .collect()
            }
        }
    };
}

accessors!(children, exprs, sources, branches, subqueries, iter);
accessors!(children_mut, exprs_mut, sources_mut, branches_mut, subqueries_mut, iter_mut, mut);

impl Expr {
    /// This expression and all inside it, outermost first. It does not enter subqueries.
    pub fn descendants(&self) -> impl Iterator<Item = &Expr> {
        let mut stack = vec![self];
        std::iter::from_fn(move || {
            let next = stack.pop()?;
            stack.extend(next.children().into_iter().rev());
            Some(next)
        })
    }

    /// Every call among the descendants.
    pub fn calls(&self) -> impl Iterator<Item = &super::Call> {
        self.descendants().filter_map(|expr| if let Self::Call(call) = expr { Some(&**call) } else { None })
    }

    /// Replaces the outermost parts for which `replacement` has something. It does not enter subqueries.
    pub fn replace(&mut self, replacement: &mut impl FnMut(&Expr) -> Option<Expr>) {
        match replacement(self) {
            Some(new) => *self = new,
            None => self.children_mut().into_iter().for_each(|child| child.replace(replacement)),
        }
    }

    /// Lets `edit` change the text of each number and string, those of subqueries too.
    pub fn edit_literals(&mut self, edit: &mut impl FnMut(&mut String)) {
        match self {
            Self::Number(text) | Self::String(text) => edit(text),
            Self::Subquery(query) => query.edit_literals(edit),
            _ => self.children_mut().into_iter().for_each(|child| child.edit_literals(edit)),
        }
    }

    /// The number of nodes, those of subqueries too.
    pub fn size(&self) -> usize {
        match self {
            Self::Subquery(query) => query.size() + 1,
            _ => self.children().into_iter().map(Self::size).sum::<usize>() + 1,
        }
    }

    /// How deep it nests, through subqueries too.
    pub fn height(&self) -> usize {
        1 + match self {
            Self::Subquery(query) => query.branches().into_iter().map(Select::height).max(),
            _ => self.children().into_iter().map(Self::height).max(),
        }
        .unwrap_or(0)
    }
}

impl Select {
    /// The bodies of its CTEs, and its subqueries in FROM.
    pub fn tables(&self) -> impl Iterator<Item = &Query> {
        let ctes = self
            .with
            .iter()
            .filter_map(|with| if let With::Table { query, .. } = with { Some(query) } else { None });
        ctes.chain(self.sources().filter_map(|source| {
            if let Relation::Subquery(query) = &source.relation { Some(query) } else { None }
        }))
    }

    /// Visits the queries directly inside it.
    fn each_nested(&mut self, mut visit: impl FnMut(&mut Query)) {
        self.each_table(&mut visit);
        self.exprs_mut().into_iter().flat_map(Expr::subqueries_mut).for_each(visit);
    }

    fn each_table(&mut self, visit: &mut impl FnMut(&mut Query)) {
        for with in &mut self.with {
            if let With::Table { query, .. } = with {
                visit(query);
            }
        }
        for source in self.sources_mut() {
            if let Relation::Subquery(query) = &mut source.relation {
                visit(query);
            }
        }
    }

    pub fn edit_literals(&mut self, edit: &mut impl FnMut(&mut String)) {
        self.exprs_mut().into_iter().for_each(|expr| expr.edit_literals(edit));
        self.each_table(&mut |query| query.edit_literals(edit));
    }

    pub fn size(&self) -> usize {
        self.exprs().into_iter().map(Expr::size).chain(self.tables().map(Query::size)).sum()
    }

    fn height(&self) -> usize {
        let nested = self.tables().flat_map(Query::branches).map(Self::height);
        self.exprs().into_iter().map(Expr::height).chain(nested).max().unwrap_or(0) + 1
    }
}

impl Query {
    /// Every SELECT at any depth, outermost first.
    pub fn selects(&self) -> Vec<&Select> {
        let mut all = Vec::new();
        for select in self.branches() {
            all.push(select);
            let nested = select.tables().chain(select.exprs().into_iter().flat_map(Expr::subqueries));
            all.extend(nested.flat_map(Self::selects));
        }
        all
    }

    /// Lets `edit` change every SELECT, outermost first. What it puts in is visited as well.
    pub fn edit_selects(&mut self, edit: &mut impl FnMut(&mut Select)) {
        for select in self.branches_mut() {
            edit(select);
            select.each_nested(|query| query.edit_selects(edit));
        }
    }

    /// Lets `edit` change every SELECT, innermost first.
    pub fn edit_selects_upward(&mut self, edit: &mut impl FnMut(&mut Select)) {
        for select in self.branches_mut() {
            select.each_nested(|query| query.edit_selects_upward(edit));
            edit(select);
        }
    }

    pub fn edit_literals(&mut self, edit: &mut impl FnMut(&mut String)) {
        self.branches_mut().into_iter().for_each(|select| select.edit_literals(edit));
    }

    pub fn size(&self) -> usize {
        self.branches().into_iter().map(Select::size).sum()
    }

    /// Gives each SELECT its own `id`, counting from 1.
    pub fn number(&mut self) {
        let mut last = 0;
        self.edit_selects(&mut |select| {
            last += 1;
            select.id = last;
        });
    }
}
