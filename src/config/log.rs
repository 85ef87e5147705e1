//! `[log]`

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::EnvFilter;

use super::Invalid;

/// The log, which goes to standard error.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Log {
    /// `error`, `warn`, `info` or `debug`, or a filter such as `info,preagg::jobs=debug`. `PREAGG_LOG` overrides it.
    pub level: String,
    /// How each event is written.
    pub format: LogFormat,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    /// A line for people.
    Text,
    /// A JSON object on one line.
    Json,
}

impl Default for Log {
    fn default() -> Self {
        Self { level: "info".into(), format: LogFormat::Text }
    }
}

impl Log {
    pub(super) fn validate(&self) -> Result<(), Invalid> {
        // The filter would take a misspelt level for a module's name, and log nothing.
        let known = |part: &str| part.contains('=') || part.trim().parse::<LevelFilter>().is_ok();
        if self.level.split(',').all(known) && EnvFilter::try_new(&self.level).is_ok() {
            return Ok(());
        }
        let valid = "`error`, `warn`, `info` or `debug`, or a filter such as `info,preagg::jobs=debug`";
        Err(Invalid::new("level", format_args!("must be {valid}")))
    }
}
