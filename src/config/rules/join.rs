//! `[[join]]`

use std::sync::Arc;

use schemars::JsonSchema;
use serde::Deserialize;

use super::Rule;
use crate::config::{Invalid, value};
use crate::sql::TableName;

/// Makes joins with a table cheaper.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct JoinRule {
    /// What metrics, logs and `explain` call this rule.
    pub name: Arc<str>,
    /// As `database.table`.
    #[serde(deserialize_with = "value::table")]
    #[schemars(with = "String")]
    pub table: TableName,
    /// Read the table in a subquery that has the conditions on it alone.
    #[serde(default = "yes")]
    pub push_down: bool,
    /// No two rows have the same values in these columns. An INNER JOIN on them may then become LEFT SEMI.
    #[serde(default, deserialize_with = "value::columns")]
    pub unique_key: Vec<String>,
}

impl Rule for JoinRule {
    fn name(&self) -> &str {
        &self.name
    }

    fn validate(&self) -> Result<(), Invalid> {
        if self.push_down || !self.unique_key.is_empty() {
            Ok(())
        } else {
            Err(Invalid::new("push_down", "this rule does nothing; add `unique_key`, or remove this line"))
        }
    }
}

fn yes() -> bool {
    true
}
