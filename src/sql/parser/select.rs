//! Statements, unions and the clauses of a SELECT.

use super::{Parser, Result};
use crate::sql::Expr;
use crate::sql::ast::{GroupBy, Limit, Order, Query, Select, Setting, Statement, Subtotals, Term, With};
use crate::sql::lexer::Kind;

impl Parser<'_> {
    pub(super) fn statement(&mut self) -> Result<Statement> {
        let query = self.query()?;
        let mut settings = self.settings()?;
        let format = self.after("FORMAT", Self::identifier)?;
        if settings.is_empty() {
            settings = self.settings()?;
        }
        while self.eat(";") {}
        Ok(Statement { query, format, settings })
    }

    pub(super) fn sees_select(&self, ahead: usize) -> bool {
        self.sees_at(ahead, "SELECT") || self.sees_at(ahead, "WITH")
    }

    pub(super) fn query(&mut self) -> Result<Query> {
        self.nested(|parser| {
            let mut query = Query { first: parser.term()?, rest: Vec::new() };
            while let Some(operator) = parser.eat_any(&["UNION", "EXCEPT", "INTERSECT"]) {
                let words = match parser.eat_any(&["ALL", "DISTINCT"]) {
                    Some(mode) => format!("{operator} {mode}"),
                    None => operator.into(),
                };
                query.rest.push((words, parser.term()?));
            }
            Ok(query)
        })
    }

    fn term(&mut self) -> Result<Term> {
        Ok(match self.sees("(") {
            true => Term::Bracketed(Box::new(self.bracketed(Self::query)?)),
            false => Term::Select(self.nested(Self::select)?),
        })
    }

    fn select(&mut self) -> Result<Box<Select>> {
        let mut select = Box::<Select>::default();
        if self.eat("WITH") {
            select.recursive = self.eat("RECURSIVE");
            select.with.push(self.with()?);
            while self.eat(",") && !self.sees("SELECT") {
                select.with.push(self.with()?);
            }
        }
        self.sources(&mut select)?;
        self.columns(&mut select)?;
        if select.from.is_none() {
            self.sources(&mut select)?;
        }
        select.prewhere = self.after("PREWHERE", Self::aliased_expr)?;
        select.filter = self.after("WHERE", Self::aliased_expr)?;
        self.group_by(&mut select)?;
        select.having = self.after("HAVING", Self::aliased_expr)?;
        if self.eat("WINDOW") {
            select.windows = self.list(|parser| {
                let name = parser.identifier()?;
                parser.expect("AS")?;
                Ok((name, parser.window()?))
            })?;
        }
        select.qualify = self.after("QUALIFY", Self::aliased_expr)?;
        if self.eat("ORDER BY") {
            select.order_by = self.list(Self::order)?;
            select.interpolate = self.after("INTERPOLATE", Self::interpolate)?;
        }
        self.limits(&mut select)?;
        select.settings = self.settings()?;
        Ok(select)
    }

    fn with(&mut self) -> Result<With> {
        if !self.sees_identifier(0) || !(self.sees_at(1, "AS (") || self.sees_at(1, "AS MATERIALIZED (")) {
            return self.aliased_expr().map(With::Expr);
        }
        let name = self.identifier()?;
        self.expect("AS")?;
        Ok(With::Table { name, materialized: self.eat("MATERIALIZED"), query: self.bracketed(Self::query)? })
    }

    fn columns(&mut self, select: &mut Select) -> Result<()> {
        self.expect("SELECT")?;
        if self.eat("DISTINCT ON") {
            let keys = self.bracketed(|parser| parser.list(Self::aliased_expr))?;
            select.limit_by = Some((Limit { count: Some(Expr::integer(1)), offset: None }, keys));
        } else {
            select.distinct = self.eat_any(&["DISTINCT", "ALL"]) == Some("DISTINCT");
        }
        if self.sees_kind(1, &[Kind::Number]) && self.eat("TOP") {
            select.limit.count = Some(Expr::Number(self.next()?.text.into()));
            select.with_ties = self.eat("WITH TIES");
        }
        select.columns.push(self.column()?);
        while self.eat(",") && !self.sees_from_clause() {
            select.columns.push(self.column()?);
        }
        Ok(())
    }

    /// Tells a trailing comma from a column that is called `from`.
    fn sees_from_clause(&self) -> bool {
        self.sees("FROM") && !self.sees_at(1, "FROM") && (self.sees_identifier(1) || self.sees_at(1, "("))
    }

    fn group_by(&mut self, select: &mut Select) -> Result<()> {
        let keys = |parser: &mut Self| parser.list(Self::aliased_expr);
        if self.eat("GROUP BY") {
            select.subtotals = self.subtotals();
            select.group_by = if select.subtotals.is_some() {
                GroupBy::Keys(self.bracketed(keys)?)
            } else if self.eat("GROUPING SETS") {
                GroupBy::Sets(self.bracketed(|parser| parser.list(Self::grouping_set))?)
            } else if self.eat("ALL") {
                GroupBy::All
            } else {
                GroupBy::Keys(keys(self)?)
            };
        }
        while self.eat("WITH") {
            if self.eat("TOTALS") {
                select.totals = true;
            } else if let Some(subtotals) = self.subtotals().filter(|_| select.subtotals.is_none()) {
                select.subtotals = Some(subtotals);
            } else {
                return self.expected("TOTALS, ROLLUP or CUBE");
            }
        }
        Ok(())
    }

    fn subtotals(&mut self) -> Option<Subtotals> {
        let word = self.eat_any(&["ROLLUP", "CUBE"])?;
        Some(if word == "ROLLUP" { Subtotals::Rollup } else { Subtotals::Cube })
    }

    fn grouping_set(&mut self) -> Result<Vec<Expr>> {
        if self.eat("( )") {
            Ok(Vec::new())
        } else if self.sees("(") {
            self.bracketed(|parser| parser.list(Self::aliased_expr))
        } else {
            Ok(vec![self.aliased_expr()?])
        }
    }

    /// What stands after `ORDER BY` or `LIMIT n BY`.
    fn key(&mut self) -> Result<Expr> {
        let (start, is_all) = (self.at, self.sees("ALL"));
        let expr = self.aliased_expr()?;
        Ok(if is_all && self.at == start + 1 { Expr::All } else { expr })
    }

    pub(super) fn order(&mut self) -> Result<Order> {
        let expr = self.key()?;
        let direction = self.eat_any(&["DESC", "DESCENDING", "ASC", "ASCENDING"]);
        let nulls = self.eat_any(&["NULLS FIRST", "NULLS LAST"]);
        let collate = self.after("COLLATE", |parser| match parser.sees_kind(0, &[Kind::String]) {
            true => Ok(parser.next()?.text.to_owned()),
            false => parser.expected("a locale"),
        })?;
        let fill = self.after("WITH FILL", |parser| {
            let mut parts = Vec::new();
            for keyword in ["FROM", "TO", "STEP", "STALENESS"] {
                parts.extend(parser.after(keyword, Self::aliased_expr)?.map(|value| (keyword, value)));
            }
            Ok(parts)
        })?;
        let descending = direction.is_some_and(|word| word.starts_with('D'));
        Ok(Order { expr, descending, nulls_first: nulls.map(|words| words == "NULLS FIRST"), collate, fill })
    }

    fn interpolate(&mut self) -> Result<Vec<(String, Option<Expr>)>> {
        if !self.sees("(") {
            return Ok(Vec::new());
        }
        self.bracketed(|parser| {
            parser.list(|parser| Ok((parser.identifier()?, parser.after("AS", Self::expr)?)))
        })
    }

    fn limits(&mut self, select: &mut Select) -> Result<()> {
        while select.limit.count.is_none() && self.eat("LIMIT") {
            let first = Some(self.aliased_expr()?);
            let limit = match self.after(",", Self::aliased_expr)? {
                Some(count) => Limit { count: Some(count), offset: first },
                None => Limit { count: first, offset: self.after("OFFSET", Self::aliased_expr)? },
            };
            if select.limit_by.is_none() && self.eat("BY") {
                select.limit_by = Some((limit, self.list(Self::key)?));
            } else {
                select.limit = limit;
                select.with_ties = self.eat("WITH TIES");
            }
        }
        if select.limit.offset.is_none() && self.eat("OFFSET") {
            select.limit.offset = Some(self.aliased_expr()?);
            self.eat_any(&["ROWS", "ROW"]);
        }
        if select.limit.count.is_none() && self.eat_any(&["FETCH FIRST", "FETCH NEXT"]).is_some() {
            select.limit.count = Some(self.expr()?);
            self.eat_any(&["ROWS", "ROW"]);
            select.with_ties = self.eat_any(&["WITH TIES", "ONLY"]) == Some("WITH TIES");
        }
        Ok(())
    }

    fn settings(&mut self) -> Result<Vec<Setting>> {
        Ok(self.after("SETTINGS", |parser| parser.list(Self::setting))?.unwrap_or_default())
    }

    fn setting(&mut self) -> Result<Setting> {
        let name = self.identifier()?;
        self.expect("=")?;
        let start = self.at;
        if self.eat("{") {
            self.skip_to("}")?;
        } else {
            self.eat("-");
            if !self.sees_kind(0, &[Kind::Number, Kind::String, Kind::Word]) {
                return self.expected("a value");
            }
        }
        self.at += 1;
        Ok(Setting { name, value: self.text_since(start) })
    }
}
