//! `[[function]]`

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use schemars::JsonSchema;
use serde::Deserialize;

use super::{Expression, Rule};
use crate::config::{Invalid, value};
use crate::sql::{Expr, TableName};

/// A function or a virtual column, which the proxy replaces by its body.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct FunctionRule {
    /// What queries call the function, in any case.
    pub name: Arc<str>,
    /// The names of the arguments.
    #[serde(default)]
    pub args: Vec<String>,
    /// It may use the arguments, columns, other functions and the request's parameters.
    pub body: Expression,
    /// Only SELECTs that read this table, as `database.table`, have the function.
    #[serde(default, deserialize_with = "value::some_table")]
    #[schemars(with = "Option<String>")]
    pub table: Option<TableName>,
    /// Makes the rule a virtual column of `table`, with this name.
    #[serde(default, deserialize_with = "value::some_column")]
    pub column: Option<String>,
    /// Values for the body's `{name:Type}` parameters, where the request has none.
    #[serde(default)]
    pub defaults: BTreeMap<String, String>,
}

impl FunctionRule {
    pub fn is_called(&self, name: &str) -> bool {
        self.column.is_none() && self.name.eq_ignore_ascii_case(name)
    }

    fn uses(&self, other: &Self) -> bool {
        let may_meet = self.table.is_none() || other.table.is_none() || self.table == other.table;
        may_meet
            && self.body.descendants().any(|part| match part {
                Expr::Call(call) => other.is_called(&call.name),
                Expr::Name(parts) => !self.args.contains(&parts[0]) && other.column == Some(parts.join(".")),
                _ => false,
            })
    }
}

impl Rule for FunctionRule {
    fn name(&self) -> &str {
        &self.name
    }

    fn validate(&self) -> Result<(), Invalid> {
        match (&self.column, &self.table) {
            (Some(_), None) => return Err(Invalid::new("column", "needs `table`")),
            (Some(_), _) if !self.args.is_empty() => {
                return Err(Invalid::new("args", "a virtual column takes none; remove `args` or `column`"));
            }
            (None, _) if !is_word(&self.name) => return Err(Invalid::new("name", WORD)),
            _ => {}
        }
        for (index, arg) in self.args.iter().enumerate() {
            let is_arg = |part: &Expr| matches!(part, Expr::Name(parts) if parts[0] == *arg);
            let mistake = match arg {
                _ if !is_word(arg) => WORD,
                _ if self.args[..index].contains(arg) => "is listed twice",
                _ if self.body.in_subqueries().any(is_arg) => "cannot be used inside a subquery of the body",
                _ => continue,
            };
            return Err(Invalid::new("args", format_args!("`{arg}` {mistake}")).item(index));
        }
        if let Some((name, _)) = self.body.placeholders().find(|(_, data_type)| data_type.is_empty()) {
            let fix =
                format!("write an argument as `{name}`, and a request's parameter as `{{{name}:Type}}`");
            return Err(Invalid::new("body", format_args!("`{{{name}}}` has no type; {fix}")));
        }
        match self.defaults.keys().find(|key| !self.body.placeholders().any(|(name, _)| name == *key)) {
            Some(key) => Err(Invalid::new(key, "the body has no such parameter").under("defaults")),
            None => Ok(()),
        }
    }
}

const WORD: &str = "must be letters, digits and `_`, with no digit first";

fn is_word(text: &str) -> bool {
    text.starts_with(|c: char| !c.is_ascii_digit())
        && text.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
}

/// What only shows among several rules. Those from `first_new` on are in the file that is being loaded.
pub(super) fn validate_together(rules: &[Arc<FunctionRule>], first_new: usize) -> Result<(), Invalid> {
    for (index, rule) in rules.iter().enumerate().skip(first_new) {
        let is_twin = |earlier: &&Arc<FunctionRule>| match &rule.column {
            Some(_) => (&earlier.column, &earlier.table) == (&rule.column, &rule.table),
            None => earlier.is_called(&rule.name),
        };
        let invalid = if let Some(twin) = rules[..index].iter().find(is_twin) {
            Invalid::new("name", format_args!("the rule {:?} already defines this; rename one", twin.name))
        } else if let Some(way) = way_to(rule, rule, rules, &mut HashSet::new()) {
            Invalid::new("body", format_args!("a function cannot be recursive: {} uses {way}", rule.name))
        } else {
            continue;
        };
        return Err(invalid.under_item("function", index - first_new));
    }
    Ok(())
}

/// The rules through which `from` uses `goal`.
fn way_to<'a>(
    goal: &FunctionRule,
    from: &FunctionRule,
    rules: &'a [Arc<FunctionRule>],
    seen: &mut HashSet<&'a str>,
) -> Option<String> {
    rules.iter().filter(|next| from.uses(next)).find_map(|next| match &next.name {
        name if *name == goal.name => Some(name.to_string()),
        name if seen.insert(name) => Some(format!("{name}, which uses {}", way_to(goal, next, rules, seen)?)),
        _ => None,
    })
}
