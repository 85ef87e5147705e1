//! `POST /v1/invalidate`

use std::sync::Arc;

use super::ApiError;
use crate::app::App;
use crate::jobs::{Invalidated, Selector};

pub async fn post(app: Arc<App>, selector: Selector) -> Result<Invalidated, ApiError> {
    Ok(app.jobs.invalidate(&selector, &app.rules.load_full()).await?)
}
