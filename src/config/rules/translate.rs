//! `[[translate]]`

use std::sync::Arc;

use schemars::JsonSchema;
use serde::Deserialize;

use super::{Expression, Rule};
use crate::config::{Invalid, value};
use crate::sql::{Expr, TableName};

/// Replaces one expression by another, in the SELECTs that read a table. The first rule that matches wins.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct TranslateRule {
    /// What metrics, logs and `explain` call this rule.
    pub name: Arc<str>,
    /// As `database.table`.
    #[serde(deserialize_with = "value::table")]
    #[schemars(with = "String")]
    pub table: TableName,
    /// The pattern. `{name}` captures any expression, and `{name:Kind}` only a `String`, a `NonEmptyString`, a
    /// `Number`, or a list of `Strings` or `NonEmptyStrings`.
    pub from: Expression,
    /// The replacement, with the captures as `{name}`. A list comes as an array.
    pub to: Expression,
    /// Match only a whole condition of WHERE or PREWHERE, under nothing but AND and OR.
    #[serde(default)]
    pub filters_only: bool,
    /// The replacement is only faster. If it changes a result's type or fails, the query runs without it.
    #[serde(default)]
    pub for_speed: bool,
}

/// What a capture takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Capture {
    Any,
    Number,
    String { may_be_empty: bool },
    Strings { may_be_empty: bool },
}

impl Capture {
    /// From what follows the colon in `{name:Kind}`.
    pub fn of(kind: &str) -> Option<Self> {
        Some(match kind {
            "" => Self::Any,
            "Number" => Self::Number,
            "String" | "NonEmptyString" => Self::String { may_be_empty: kind == "String" },
            "Strings" | "NonEmptyStrings" => Self::Strings { may_be_empty: kind == "Strings" },
            _ => return None,
        })
    }
}

impl Rule for TranslateRule {
    fn name(&self) -> &str {
        &self.name
    }

    fn validate(&self) -> Result<(), Invalid> {
        validate_pattern(&self.from, &self.to)
    }
}

pub(super) fn validate_pattern(from: &Expression, to: &Expression) -> Result<(), Invalid> {
    if !matches!(from.bare(), Expr::Call(_) | Expr::Name(_) | Expr::Cast(..)) {
        return Err(Invalid::new("from", "must be a column, a call or an operator, as in \"tags[{key}]\""));
    }
    if from.descendants().any(|part| matches!(part, Expr::Subquery(_) | Expr::Lambda(..))) {
        return Err(Invalid::new("from", "cannot hold a subquery or a lambda; capture it as `{name}`"));
    }
    if let Some((name, kind)) = from.placeholders().find(|(_, kind)| Capture::of(kind).is_none()) {
        let kinds = "String, NonEmptyString, Number, Strings or NonEmptyStrings";
        return Err(Invalid::new("from", format_args!("`{name}` has the unknown kind {kind}; use {kinds}")));
    }
    let is_captured = |name: &str| from.placeholders().any(|(captured, _)| captured == name);
    if let Some((name, _)) = to.placeholders().find(|(name, kind)| kind.is_empty() && !is_captured(name)) {
        return Err(Invalid::new("to", format_args!("`from` does not capture `{{{name}}}`")));
    }
    if to.in_subqueries().any(|part| matches!(part, Expr::Param { data_type, .. } if data_type.is_empty())) {
        return Err(Invalid::new("to", "a capture cannot be used inside a subquery"));
    }
    Ok(())
}
