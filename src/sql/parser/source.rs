//! FROM and its joins.

use super::{Parser, Result};
use crate::sql::Expr;
use crate::sql::ast::{Join, Relation, Select, Source};
use crate::sql::lexer::Kind;

const JOIN_WORDS: &[&str] = &[
    "GLOBAL", "ANY", "ALL", "ASOF", "SEMI", "ANTI", "ONLY", "INNER", "LEFT", "RIGHT", "FULL", "CROSS",
    "PASTE", "OUTER", "NATURAL",
];

impl Parser<'_> {
    pub(super) fn sources(&mut self, select: &mut Select) -> Result<()> {
        select.from = self.after("FROM", Self::source)?;
        while select.from.is_some()
            && let Some(join) = self.join()?
        {
            select.joins.push(join);
        }
        Ok(())
    }

    fn join(&mut self) -> Result<Option<Join>> {
        if self.eat(",") {
            return Ok(Some(Join::Comma(self.source()?)));
        }
        if let Some(words) = self.eat_any(&["ARRAY JOIN", "INNER ARRAY JOIN", "LEFT ARRAY JOIN"]) {
            return Ok(Some(Join::Array {
                left: words.starts_with("LEFT"),
                arrays: self.list(Self::aliased_expr)?,
            }));
        }
        let words: Vec<_> = std::iter::from_fn(|| self.eat_any(JOIN_WORDS)).map(String::from).collect();
        if words.is_empty() && !self.sees("JOIN") {
            return Ok(None);
        }
        self.expect("JOIN")?;
        let source = self.source()?;
        let on = self.after("ON", Self::aliased_expr)?;
        let using = self.after("USING", |parser| match parser.sees("(") {
            true => parser.bracketed(|parser| parser.list(Self::aliased_expr)),
            false => parser.list(Self::aliased_expr),
        })?;
        Ok(Some(Join::Table { words, source, on, using: using.unwrap_or_default() }))
    }

    fn source(&mut self) -> Result<Source> {
        let relation = self.relation()?;
        let alias = self.alias()?;
        let is_final = self.eat("FINAL");
        let sample = self.after("SAMPLE", |parser| {
            let start = parser.at;
            while parser.sees_kind(0, &[Kind::Number]) {
                parser.at += 1;
                if parser.eat_any(&["/", "OFFSET"]).is_none() {
                    return Ok(parser.text_since(start));
                }
            }
            parser.expected("a ratio")
        })?;
        Ok(Source { relation, alias, is_final, sample })
    }

    fn relation(&mut self) -> Result<Relation> {
        if self.sees("(") {
            return self.bracketed(Self::query).map(Relation::Subquery);
        }
        let first = self.identifier()?;
        let (database, mut name) = match self.after(".", Self::identifier)? {
            Some(name) => (Some(first), name),
            None => (None, first),
        };
        if !self.eat("(") {
            return Ok(Relation::Named { database, name });
        }
        let args = if name == "view" {
            let query = self.query()?;
            self.expect(")")?;
            vec![Expr::Subquery(Box::new(query))]
        } else {
            self.arguments(&mut name)?
        };
        Ok(Relation::Function { database, name, args })
    }
}
