//! `[clickhouse]`

use std::path::Path;

use schemars::JsonSchema;
use secrecy::SecretString;
use serde::Deserialize;

use super::Invalid;

/// The server behind the proxy, and the proxy's own account on it.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct ClickHouse {
    /// ClickHouse's HTTP interface.
    pub url: String,
    /// The proxy's own account, for fills and catalogue reads.
    pub user: String,
    /// That account's password.
    #[schemars(with = "String")]
    pub password: SecretString,
    /// Where results are stored. Created when missing.
    pub database: String,
}

impl Default for ClickHouse {
    fn default() -> Self {
        Self {
            url: "http://127.0.0.1:8123".into(),
            user: "default".into(),
            password: "".into(),
            database: "preagg".into(),
        }
    }
}

impl ClickHouse {
    pub(super) fn validate(&self) -> Result<(), Invalid> {
        if self.database.is_empty() {
            return Err(Invalid::new("database", "must name a database"));
        }
        Ok(())
    }

    pub(super) fn anchor(&mut self, _folder: &Path) {}
}
