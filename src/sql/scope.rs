//! What each SELECT of a statement can see: the CTEs and WITH aliases around it.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, OnceLock};

use super::ast::{Query, Relation, Select, Term, With};
use super::{Expr, TableName};

/// A SELECT in its place.
#[derive(Clone)]
pub struct Scoped<'a> {
    pub select: &'a Select,
    /// Its own WITH is the innermost part.
    pub scope: Scope<'a>,
    /// It is the first of a union, so the other branches see its WITH.
    pub leads_union: bool,
}

#[derive(Clone)]
pub struct Scope<'a> {
    frame: Option<Arc<Frame<'a>>>,
    whole: Arc<Whole<'a>>,
}

/// The names that the whole statement gives.
struct Whole<'a> {
    query: &'a Query,
    /// How often a WITH defines each.
    definitions: HashMap<&'a str, usize>,
    /// For each other alias, the ids of the SELECTs that give it. Few statements need this.
    aliases: OnceLock<HashMap<String, Vec<usize>>>,
}

struct Frame<'a> {
    select: &'a Select,
    /// The CTE whose body we are in.
    defining: Option<usize>,
    outer: Option<Arc<Frame<'a>>>,
}

/// What a name or subquery in FROM stands for.
pub enum Origin<'a> {
    Table(TableName),
    /// A subquery or a CTE: its branches.
    Query(Vec<Scoped<'a>>),
    /// A table function, a temporary table, or a name that may or may not mean a CTE.
    Other,
}

/// Every SELECT at any depth, outermost first.
pub fn scoped_selects(query: &Query) -> Vec<Scoped<'_>> {
    let mut definitions = HashMap::new();
    for name in query.selects().into_iter().flat_map(|select| &select.with).filter_map(With::name) {
        *definitions.entry(name).or_default() += 1;
    }
    let mut all = Vec::new();
    let whole = Arc::new(Whole { query, definitions, aliases: OnceLock::new() });
    collect(query, &Scope { frame: None, whole }, &mut all);
    all
}

fn collect<'a>(query: &'a Query, outer: &Scope<'a>, all: &mut Vec<Scoped<'a>>) {
    for scoped in outer.branches(query) {
        let (select, scope) = (scoped.select, scoped.scope.clone());
        all.push(scoped);
        for (index, with) in select.with.iter().enumerate() {
            if let (With::Table { query, .. }, Some(frame)) = (with, &scope.frame) {
                collect(query, &scope.inside_cte(frame, index), all);
            }
        }
        let in_from = select.sources().filter_map(|source| match &source.relation {
            Relation::Subquery(query) => Some(query),
            _ => None,
        });
        for query in in_from.chain(select.exprs().into_iter().flat_map(Expr::subqueries)) {
            collect(query, &scope, all);
        }
    }
}

impl With {
    pub fn name(&self) -> Option<&str> {
        match self {
            Self::Table { name, .. } => Some(name),
            Self::Expr(expr) => expr.alias(),
        }
    }
}

impl<'a> Scope<'a> {
    fn with_frame(&self, frame: Frame<'a>) -> Self {
        Self { frame: Some(Arc::new(frame)), whole: self.whole.clone() }
    }

    fn inside(&self, select: &'a Select) -> Self {
        self.with_frame(Frame { select, defining: None, outer: self.frame.clone() })
    }

    fn inside_cte(&self, frame: &Frame<'a>, index: usize) -> Self {
        self.with_frame(Frame { select: frame.select, defining: Some(index), outer: frame.outer.clone() })
    }

    fn branches(&self, query: &'a Query) -> Vec<Scoped<'a>> {
        let mut all = Vec::new();
        let mut shared = self.clone();
        for (index, term) in
            std::iter::once(&query.first).chain(query.rest.iter().map(|(_, term)| term)).enumerate()
        {
            let leads_union = index == 0 && !query.rest.is_empty();
            match term {
                Term::Bracketed(query) => {
                    let inner = shared.branches(query).into_iter();
                    all.extend(
                        inner.map(|scoped| Scoped {
                            leads_union: scoped.leads_union || leads_union,
                            ..scoped
                        }),
                    );
                }
                Term::Select(select) => {
                    let scope = shared.inside(select);
                    if leads_union {
                        shared = scope.clone();
                    }
                    all.push(Scoped { select, scope, leads_union });
                }
            }
        }
        all
    }

    /// Innermost first.
    fn frames(&self) -> impl Iterator<Item = &Frame<'a>> {
        std::iter::successors(self.frame.as_deref(), |frame| frame.outer.as_deref())
    }

    /// `hidden` are the temporary and external tables, which shadow those of `database`.
    pub fn origin(&self, relation: &'a Relation, database: &str, hidden: &[String]) -> Origin<'a> {
        let name = match relation {
            Relation::Subquery(query) => return Origin::Query(self.branches(query)),
            Relation::Named { database: Some(database), name } => {
                return Origin::Table(TableName::new(database, name));
            }
            Relation::Named { database: None, name } => name,
            Relation::Function { .. } | Relation::Built(_) => return Origin::Other,
        };
        let mut definitions = self.whole.definitions.get(name.as_str()).copied().unwrap_or(0);
        for (depth, frame) in self.frames().enumerate() {
            for (index, with) in
                frame.select.with.iter().enumerate().filter(|(_, with)| with.name() == Some(name))
            {
                match with {
                    _ if frame.select.recursive => return Origin::Other,
                    // An alias is no table, and inside its own body neither is a CTE.
                    With::Expr(_) => definitions -= 1,
                    _ if frame.defining == Some(index) => definitions -= 1,
                    // ClickHouse resolves a CTE's body where it is used, so a later or a second one may step in.
                    _ if frame.defining.is_some_and(|current| current < index) => return Origin::Other,
                    _ if depth > 0 && definitions > 1 => return Origin::Other,
                    With::Table { query, .. } => {
                        return Origin::Query(self.inside_cte(frame, index).branches(query));
                    }
                }
            }
        }
        if definitions > 0 || hidden.contains(name) {
            Origin::Other
        } else {
            Origin::Table(TableName::new(database, name))
        }
    }

    /// What the SELECTs around this one define in WITH, innermost first, without the CTEs that we are inside.
    pub fn outer_definitions(&self) -> impl Iterator<Item = &'a With> + '_ {
        self.frames().skip(1).flat_map(|frame| {
            let all = frame.select.with.iter().enumerate();
            all.filter(|(index, _)| frame.defining != Some(*index)).map(|(_, with)| with)
        })
    }

    /// An alias from the WITH of a SELECT around this one.
    pub(super) fn outer_alias(&self, name: &str) -> Option<&'a Expr> {
        self.whole.definitions.get(name)?;
        self.outer_definitions().find_map(|with| match with {
            With::Expr(expr) if expr.alias() == Some(name) => Some(expr),
            _ => None,
        })
    }

    /// Whether `name` could be supplied from around this SELECT by other than its [`outer_alias`](Self::outer_alias).
    ///
    /// ClickHouse takes the nearest alias of any clause, and resolves the body of a CTE where it is used.
    pub(super) fn is_contested(&self, name: &str) -> bool {
        let givers = self.whole.givers_of(name);
        if self.frames().all(|frame| frame.defining.is_none()) {
            return self.frames().skip(1).any(|frame| givers.contains(&frame.select.id));
        }
        let own = self.frame.as_ref().map(|frame| frame.select.id);
        givers.iter().any(|id| Some(*id) != own)
            || self
                .whole
                .definitions
                .get(name)
                .is_some_and(|count| *count > usize::from(self.outer_alias(name).is_some()))
    }
}

impl Whole<'_> {
    fn givers_of(&self, alias: &str) -> &[usize] {
        let aliases = self.aliases.get_or_init(|| {
            let mut aliases = HashMap::<_, Vec<_>>::new();
            for select in self.query.selects() {
                select
                    .inline_aliases()
                    .for_each(|name| aliases.entry(name.to_owned()).or_default().push(select.id));
            }
            aliases
        });
        aliases.get(alias).map_or(&[], Vec::as_slice)
    }
}

impl Select {
    /// The aliases that it gives beside those that its WITH defines, but for `x AS x`.
    pub fn inline_aliases(&self) -> impl Iterator<Item = &str> {
        let parts = self.exprs().into_iter().flat_map(Expr::descendants);
        let aliases = parts.filter_map(|part| match part {
            Expr::Alias(value, name) if !matches!(value.bare(), Expr::Name(parts) if *parts == [name.as_str()]) => Some(name.as_str()),
            _ => None,
        });
        let defined: HashSet<_> =
            self.with.iter().filter(|it| matches!(it, With::Expr(_))).filter_map(With::name).collect();
        aliases.filter(move |name| !defined.contains(name))
    }
}
