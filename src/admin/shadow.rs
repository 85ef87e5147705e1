//! `GET /v1/shadow`

use std::sync::Arc;

use schemars::JsonSchema;
use serde::Deserialize;

use super::ApiError;
use crate::app::App;
use crate::shadow::Report;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ShadowFilter {
    /// Only what was compared for this rule.
    rule: Option<String>,
    /// The most shapes to list: 100 unless given.
    limit: Option<u16>,
}

pub async fn get(app: Arc<App>, ShadowFilter { rule, limit }: ShadowFilter) -> Result<Report, ApiError> {
    app.jobs.check_names(rule.as_deref(), None, &app.rules.load_full()).await?;
    Ok(app.shadow.report(rule.as_deref(), limit.unwrap_or(100).into()).await?)
}
