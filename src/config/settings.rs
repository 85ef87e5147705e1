//! `[settings]`

use std::collections::BTreeSet;

use schemars::JsonSchema;
use serde::Deserialize;

use super::Invalid;

/// ClickHouse settings that the proxy does not know. A query with one that is not listed here is passed through.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// Settings that never change a result.
    pub neutral: BTreeSet<String>,
    /// Settings that may change a result, so that each value gets stored results of its own.
    pub shape: BTreeSet<String>,
}

impl Settings {
    pub(super) fn validate(&self) -> Result<(), Invalid> {
        match self.neutral.intersection(&self.shape).next() {
            Some(name) => Err(Invalid::new("shape", format_args!("`{name}` is also in `neutral`; keep one"))),
            None => Ok(()),
        }
    }
}
