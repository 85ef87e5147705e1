//! SQL in a rule.

use std::borrow::Cow;
use std::ops::Deref;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::Error;
use serde::{Deserialize, Deserializer};

use crate::sql::ast::{Query, Select};
use crate::sql::{Expr, parse_expr};

/// An expression, parsed when its rule is loaded.
#[derive(Clone, Debug)]
pub struct Expression(Expr);

impl Expression {
    /// The name and type of each `{name}` and `{name:Type}` outside subqueries.
    pub fn placeholders(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.descendants().filter_map(|part| match part {
            Expr::Param { name, data_type } => Some((name.as_str(), data_type.as_str())),
            _ => None,
        })
    }

    /// Every expression in its subqueries, where nothing is substituted.
    pub(super) fn in_subqueries(&self) -> impl Iterator<Item = &Expr> {
        let selects = self.0.subqueries().into_iter().flat_map(Query::selects);
        selects.flat_map(Select::exprs).flat_map(Expr::descendants)
    }
}

impl Deref for Expression {
    type Target = Expr;

    fn deref(&self) -> &Expr {
        &self.0
    }
}

impl<'de> Deserialize<'de> for Expression {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let expr = parse_expr(&String::deserialize(deserializer)?)
            .map_err(|error| D::Error::custom(format_args!("must be a SQL expression: {error}")))?;
        let alias = expr.descendants().find_map(Expr::alias).map(str::to_owned);
        match alias {
            Some(alias) => Err(D::Error::custom(format_args!(
                "must not define the alias `{alias}`, which would hold in the whole query; repeat its expression"
            ))),
            None => Ok(Self(expr)),
        }
    }
}

impl JsonSchema for Expression {
    fn schema_name() -> Cow<'static, str> {
        "Expression".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({ "description": "A SQL expression.", "type": "string" })
    }
}
