//! `[jobs]`

use std::path::Path;
use std::time::Duration;

use schemars::JsonSchema;
use secrecy::{ExposeSecret, SecretString};
use serde::Deserialize;

use super::Invalid;
use super::value::DurationText;

/// Where the proxy records what is stored, and how long it waits for fills.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Jobs {
    /// `sqlite://FILE`, or `postgres://...` for several proxies.
    #[schemars(with = "String")]
    pub store: SecretString,
    /// `redis://...`, for wake-ups and heartbeats between proxies.
    #[schemars(with = "Option<String>")]
    pub redis: Option<SecretString>,
    /// How long a query waits for a fill before it is sent as it came.
    #[serde(with = "DurationText")]
    pub wait_timeout: Duration,
    /// How long a pending job may go without a sign of life.
    #[serde(with = "DurationText")]
    pub stale_after: Duration,
    /// How often one request replaces a failed job.
    pub retries: u32,
}

impl Default for Jobs {
    fn default() -> Self {
        Self {
            store: "sqlite://preagg.db".into(),
            redis: None,
            wait_timeout: Duration::from_secs(180),
            stale_after: Duration::from_secs(60),
            retries: 1,
        }
    }
}

impl Jobs {
    pub(super) fn validate(&self) -> Result<(), Invalid> {
        let schemes = ["sqlite://", "postgres://", "postgresql://"];
        if !schemes.iter().any(|scheme| self.store.expose_secret().starts_with(scheme)) {
            return Err(Invalid::new("store", "must start with sqlite:// or postgres://"));
        }
        Ok(())
    }

    pub(super) fn anchor(&mut self, folder: &Path) {
        if let Some(file) = self.store.expose_secret().strip_prefix("sqlite://") {
            self.store = format!("sqlite://{}", folder.join(file).display()).into();
        }
    }
}
