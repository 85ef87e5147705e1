//! `POST /v1/invalidate`

use std::sync::Arc;

use super::ApiError;
use crate::app::App;
use crate::jobs::{Invalidated, SelectError, Selector};

pub async fn post(app: Arc<App>, selector: Selector) -> Result<Invalidated, ApiError> {
    app.jobs.invalidate(&selector, &app.rules.load_full()).await.map_err(|error| match error {
        SelectError::Mistake(mistake) => ApiError::bad_request(mistake),
        SelectError::Store(error) => ApiError::unavailable(error),
    })
}
