//! Trees as SQL. An operator inside another always gets brackets, so no tree can print as a different one.

use std::fmt::{self, Display, Formatter, Result};

use sqlparser::keywords::ALL_KEYWORDS;

use super::ast::{
    GroupBy, Join, Limit, Order, Query, Relation, Select, Setting, Source, Statement, Subtotals, Term,
    Window, With,
};
use super::operator::{self, Spelling};
use super::{Call, Expr, Over, Star, quote};

/// `items` with commas between them.
pub fn list<I: IntoIterator<Item: Display> + Clone>(items: I) -> impl Display {
    separated(items, ", ")
}

fn separated<I: IntoIterator<Item: Display> + Clone>(items: I, separator: impl Display) -> impl Display {
    fmt::from_fn(move |f| {
        for (i, item) in items.clone().into_iter().enumerate() {
            if i > 0 {
                separator.fmt(f)?;
            }
            item.fmt(f)?;
        }
        Ok(())
    })
}

fn is_word(text: &str) -> bool {
    text.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_')
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
}

/// An identifier, in quotes unless it is plainly no keyword.
fn name(text: &str) -> impl Display {
    fmt::from_fn(move |f| {
        let upper = || text.bytes().map(|byte| byte.to_ascii_uppercase());
        let is_keyword = || {
            ALL_KEYWORDS.binary_search_by(|keyword| keyword.bytes().cmp(upper())).is_ok()
                || ["inf", "infinity", "nan", "paste"].iter().any(|word| text.eq_ignore_ascii_case(word))
        };
        if is_word(text) && (text.starts_with('_') || !is_keyword()) {
            f.write_str(text)
        } else {
            quote::identifier(text).fmt(f)
        }
    })
}

fn function_name(text: &str) -> impl Display {
    fmt::from_fn(move |f| {
        // Before a bracket, most keywords are functions.
        let starts_syntax = [
            "select", "with", "distinct", "all", "from", "interval", "case", "null", "not", "true", "false",
            "inf", "nan", "top", "rollup", "cube",
        ];
        match is_word(text) && !starts_syntax.iter().any(|word| text.eq_ignore_ascii_case(word)) {
            true => f.write_str(text),
            false => quote::identifier(text).fmt(f),
        }
    })
}

fn path(parts: &[String]) -> impl Display {
    fmt::from_fn(move |f| {
        for (i, part) in parts.iter().enumerate() {
            let json =
                |mark| part.strip_prefix(mark)?.strip_prefix('`')?.strip_suffix('`').map(|rest| (mark, rest));
            match json(':').or(json('^')) {
                _ if i == 0 => name(part).fmt(f)?,
                Some((mark, rest)) => write!(f, ".{mark}{}", name(rest))?,
                None => write!(f, ".{}", name(part))?,
            }
        }
        Ok(())
    })
}

/// An expression as the operand of an operator.
fn operand(expr: &Expr) -> impl Display {
    fmt::from_fn(move |f| match expr {
        Expr::Call(call) if call.spelling().is_some() => write!(f, "({expr})"),
        Expr::Alias(..) | Expr::Lambda(..) => write!(f, "({expr})"),
        _ => expr.fmt(f),
    })
}

/// An operand that a sign or a dot must not run into.
fn enclosed_number(expr: &Expr) -> impl Display {
    fmt::from_fn(move |f| match expr {
        Expr::Number(number) => write!(f, "({number})"),
        _ => operand(expr).fmt(f),
    })
}

fn clause(f: &mut Formatter, keyword: &str, item: Option<impl Display>) -> Result {
    item.map_or(Ok(()), |item| write!(f, " {keyword} {item}"))
}

fn list_clause(f: &mut Formatter, keyword: &str, items: &[impl Display]) -> Result {
    clause(f, keyword, (!items.is_empty()).then(|| list(items)))
}

fn flag(f: &mut Formatter, is_set: bool, words: &str) -> Result {
    if is_set { f.write_str(words) } else { Ok(()) }
}

impl Display for Expr {
    fn fmt(&self, f: &mut Formatter) -> Result {
        match self {
            Self::Number(text) | Self::String(text) => f.write_str(text),
            Self::Bool(value) => value.fmt(f),
            Self::Null => f.write_str("NULL"),
            Self::All => f.write_str("ALL"),
            Self::Name(parts) => path(parts).fmt(f),
            Self::Param { name, data_type } => {
                let is_bare =
                    name.bytes().all(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'$'));
                if is_bare { write!(f, "{{{name}") } else { write!(f, "{{{}", quote::identifier(name)) }?;
                if data_type.is_empty() { f.write_str("}") } else { write!(f, ":{data_type}}}") }
            }
            Self::Call(call) => call.fmt(f),
            Self::Cast(value, data_type) => write!(f, "CAST({value} AS {data_type})"),
            Self::Tuple(items) if items.len() < 2 => write!(f, "tuple({})", list(items)),
            Self::Tuple(items) => write!(f, "({})", list(items)),
            Self::Array(items) => write!(f, "[{}]", list(items)),
            Self::Lambda(params, body) => {
                write!(f, "({}) -> {body}", list(params.iter().map(|param| name(param))))
            }
            Self::Alias(value, alias) if matches!(**value, Self::Alias(..)) => {
                write!(f, "({value}) AS {}", name(alias))
            }
            Self::Alias(value, alias) => write!(f, "{value} AS {}", name(alias)),
            Self::Bracketed(inner) => write!(f, "({inner})"),
            Self::Subquery(query) => write!(f, "({query})"),
            Self::Star(star) => star.fmt(f),
        }
    }
}

impl Call {
    fn spelling(&self) -> Option<Spelling> {
        let spelling = self.is_operator.then(|| operator::spelling(&self.name, self.args.len()))??;
        let has_no_dot =
            matches!(spelling, Spelling::Element) && self.args[1].as_integer().is_none_or(|n| n < 0);
        (!has_no_dot).then_some(spelling)
    }
}

impl Display for Call {
    fn fmt(&self, f: &mut Formatter) -> Result {
        let args = &self.args;
        match self.spelling() {
            Some(Spelling::Prefix("-")) => write!(f, "-{}", enclosed_number(&args[0])),
            Some(Spelling::Prefix(word)) => write!(f, "{word}{}", operand(&args[0])),
            Some(Spelling::Postfix(words)) => write!(f, "{}{words}", operand(&args[0])),
            Some(Spelling::Index) => write!(f, "{}[{}]", operand(&args[0]), args[1]),
            Some(Spelling::Element) => write!(f, "{}.{}", enclosed_number(&args[0]), args[1]),
            Some(Spelling::Infix(word)) => {
                separated(args.iter().map(operand), format_args!(" {word} ")).fmt(f)
            }
            None if self.name == "exists" && matches!(args[..], [Expr::Subquery(_)]) => {
                write!(f, "exists{}", args[0])
            }
            None => {
                function_name(&self.name).fmt(f)?;
                if let Some(params) = &self.params {
                    write!(f, "({})", list(params))?;
                }
                write!(f, "({})", list(args))?;
                self.nulls.map_or(Ok(()), |words| write!(f, " {words}"))?;
                match &self.over {
                    Some(Over::Named(window)) => write!(f, " OVER {}", name(window)),
                    Some(Over::Window(window)) => write!(f, " OVER {window}"),
                    None => Ok(()),
                }
            }
        }
    }
}

impl Display for Star {
    fn fmt(&self, f: &mut Formatter) -> Result {
        match &self.columns {
            Some(columns) => write!(f, "COLUMNS({})", list(columns))?,
            None if self.qualifier.is_empty() => f.write_str("*")?,
            None => write!(f, "{}.*", path(&self.qualifier))?,
        }
        self.transformers.iter().try_for_each(|(keyword, items)| write!(f, " {keyword} ({})", list(items)))
    }
}

impl Display for Statement {
    fn fmt(&self, f: &mut Formatter) -> Result {
        self.query.fmt(f)?;
        clause(f, "FORMAT", self.format.as_deref().map(function_name))?;
        list_clause(f, "SETTINGS", &self.settings)
    }
}

impl Display for Query {
    fn fmt(&self, f: &mut Formatter) -> Result {
        self.first.fmt(f)?;
        self.rest.iter().try_for_each(|(words, term)| write!(f, " {words} {term}"))
    }
}

impl Display for Term {
    fn fmt(&self, f: &mut Formatter) -> Result {
        match self {
            Self::Select(select) => select.fmt(f),
            Self::Bracketed(query) => write!(f, "({query})"),
        }
    }
}

impl Display for Select {
    fn fmt(&self, f: &mut Formatter) -> Result {
        if !self.with.is_empty() {
            write!(f, "WITH {}{} ", if self.recursive { "RECURSIVE " } else { "" }, list(&self.with))?;
        }
        write!(f, "SELECT {}{}", if self.distinct { "DISTINCT " } else { "" }, list(&self.columns))?;
        clause(f, "FROM", self.from.as_ref())?;
        self.joins.iter().try_for_each(|join| join.fmt(f))?;
        clause(f, "PREWHERE", self.prewhere.as_ref())?;
        clause(f, "WHERE", self.filter.as_ref())?;
        match &self.group_by {
            GroupBy::None => {}
            GroupBy::All => f.write_str(" GROUP BY ALL")?,
            GroupBy::Keys(keys) => list_clause(f, "GROUP BY", keys)?,
            GroupBy::Sets(sets) => {
                let sets = sets.iter().map(|keys| fmt::from_fn(move |f| write!(f, "({})", list(keys))));
                write!(f, " GROUP BY GROUPING SETS ({})", list(sets))?;
            }
        }
        flag(f, self.subtotals == Some(Subtotals::Rollup), " WITH ROLLUP")?;
        flag(f, self.subtotals == Some(Subtotals::Cube), " WITH CUBE")?;
        flag(f, self.totals, " WITH TOTALS")?;
        clause(f, "HAVING", self.having.as_ref())?;
        let windows: Vec<_> =
            self.windows.iter().map(|(as_, window)| format!("{} AS {window}", name(as_))).collect();
        list_clause(f, "WINDOW", &windows)?;
        clause(f, "QUALIFY", self.qualify.as_ref())?;
        list_clause(f, "ORDER BY", &self.order_by)?;
        if let Some(columns) = &self.interpolate {
            f.write_str(" INTERPOLATE")?;
            let each = columns.iter().map(|(column, value)| {
                fmt::from_fn(move |f| name(column).fmt(f).and_then(|()| clause(f, "AS", value.as_ref())))
            });
            if !columns.is_empty() {
                write!(f, " ({})", list(each))?;
            }
        }
        if let Some((limit, keys)) = &self.limit_by {
            write!(f, "{limit} BY {}", list(keys))?;
        }
        self.limit.fmt(f)?;
        flag(f, self.with_ties, " WITH TIES")?;
        list_clause(f, "SETTINGS", &self.settings)
    }
}

impl Display for With {
    fn fmt(&self, f: &mut Formatter) -> Result {
        match self {
            Self::Table { name: table, materialized, query } => {
                write!(f, "{} AS {}({query})", name(table), if *materialized { "MATERIALIZED " } else { "" })
            }
            Self::Expr(expr) => expr.fmt(f),
        }
    }
}

impl Display for Source {
    fn fmt(&self, f: &mut Formatter) -> Result {
        if let Relation::Named { database: Some(database), .. }
        | Relation::Function { database: Some(database), .. } = &self.relation
        {
            write!(f, "{}.", name(database))?;
        }
        match &self.relation {
            Relation::Named { name: table, .. } => name(table).fmt(f)?,
            Relation::Subquery(query) => write!(f, "({query})")?,
            Relation::Built(sql) => write!(f, "({sql})")?,
            Relation::Function { name, args, .. } => match &args[..] {
                [query @ Expr::Subquery(_)] if name == "view" => write!(f, "view{query}")?,
                _ => write!(f, "{}({})", function_name(name), list(args))?,
            },
        }
        clause(f, "AS", self.alias.as_deref().map(name))?;
        flag(f, self.is_final, " FINAL")?;
        clause(f, "SAMPLE", self.sample.as_ref())
    }
}

impl Display for Join {
    fn fmt(&self, f: &mut Formatter) -> Result {
        match self {
            Self::Comma(source) => write!(f, ", {source}"),
            Self::Array { left, arrays } => {
                write!(f, "{} ARRAY JOIN {}", if *left { " LEFT" } else { "" }, list(arrays))
            }
            Self::Table { words, source, on, using } => {
                words.iter().try_for_each(|word| write!(f, " {word}"))?;
                write!(f, " JOIN {source}")?;
                clause(f, "ON", on.as_ref())?;
                if using.is_empty() { Ok(()) } else { write!(f, " USING ({})", list(using)) }
            }
        }
    }
}

impl Display for Order {
    fn fmt(&self, f: &mut Formatter) -> Result {
        self.expr.fmt(f)?;
        flag(f, self.descending, " DESC")?;
        clause(f, "NULLS", self.nulls_first.map(|first| if first { "FIRST" } else { "LAST" }))?;
        clause(f, "COLLATE", self.collate.as_ref())?;
        flag(f, self.fill.is_some(), " WITH FILL")?;
        self.fill.iter().flatten().try_for_each(|(keyword, value)| clause(f, keyword, Some(value)))
    }
}

impl Display for Limit {
    fn fmt(&self, f: &mut Formatter) -> Result {
        clause(f, "LIMIT", self.count.as_ref())?;
        clause(f, "OFFSET", self.offset.as_ref())
    }
}

impl Display for Window {
    fn fmt(&self, f: &mut Formatter) -> Result {
        let parts = [
            self.parent.as_deref().map(|parent| name(parent).to_string()),
            (!self.partition_by.is_empty()).then(|| format!("PARTITION BY {}", list(&self.partition_by))),
            (!self.order_by.is_empty()).then(|| format!("ORDER BY {}", list(&self.order_by))),
            self.frame.clone(),
        ];
        write!(f, "({})", separated(parts.iter().flatten(), " "))
    }
}

impl Display for Setting {
    fn fmt(&self, f: &mut Formatter) -> Result {
        write!(f, "{} = {}", name(&self.name), self.value)
    }
}
