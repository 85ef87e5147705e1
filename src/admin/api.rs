//! JSON routes. Registering a handler also describes it, so `/openapi.json` cannot drift from the code.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::{Query, Request, State};
use axum::response::{IntoResponse, Response};
use axum::{Json, Router, routing};
use http::{StatusCode, Uri};
use schemars::generate::SchemaSettings;
use schemars::{JsonSchema, SchemaGenerator};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::app::App;
use crate::jobs::{SelectError, StoreError};

const MAX_BODY_BYTES: usize = 2 << 20;
const BODY_TIMEOUT: Duration = Duration::from_secs(30);

/// Why a request failed.
#[derive(Debug, Serialize, JsonSchema)]
#[schemars(rename = "Error")]
pub struct ApiError {
    #[serde(skip)]
    status: StatusCode,
    /// The cause, for people.
    error: String,
}

impl ApiError {
    pub fn new(status: StatusCode, error: impl Display) -> Self {
        Self { status, error: error.to_string() }
    }

    pub fn bad_request(error: impl Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, error)
    }

    /// ClickHouse or the job store failed.
    pub fn unavailable(error: impl Display) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, error)
    }
}

impl From<StoreError> for ApiError {
    fn from(error: StoreError) -> Self {
        Self::unavailable(error)
    }
}

impl From<SelectError> for ApiError {
    fn from(error: SelectError) -> Self {
        match error {
            SelectError::Mistake(mistake) => Self::bad_request(mistake),
            SelectError::Store(error) => error.into(),
        }
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        (self.status, Json(self)).into_response()
    }
}

pub struct Api {
    router: Router<Arc<App>>,
    paths: Value,
    schemas: SchemaGenerator,
}

impl Default for Api {
    fn default() -> Self {
        let settings =
            SchemaSettings::draft2020_12().with(|s| s.definitions_path = "/components/schemas".into());
        let text = |summary: &str| {
            let ok = json!({ "description": "OK", "content": { "text/plain": {} } });
            json!({ "get": { "summary": summary, "responses": { "200": ok } } })
        };
        let mut paths = json!({
            "/healthz": text("Whether the process runs"),
            "/readyz": text("Whether queries can be served"),
            "/metrics": text("Metrics for Prometheus"),
        });
        paths["/healthz"]["get"]["security"] = json!([]);
        paths["/readyz"]["get"]["security"] = json!([]);
        Self { router: Router::new(), paths, schemas: settings.into_generator() }
    }
}

impl Api {
    /// The fields of `In` are the URL's parameters.
    pub fn get<In, Out, F>(mut self, path: &str, summary: &str, handler: fn(Arc<App>, In) -> F) -> Self
    where
        In: DeserializeOwned + JsonSchema + Send + 'static,
        Out: Serialize + JsonSchema + 'static,
        F: Future<Output = Result<Out, ApiError>> + Send + 'static,
    {
        let input = In::json_schema(&mut self.schemas).to_value();
        let parameters = input["properties"].as_object().into_iter().flatten().map(|(name, schema)| {
            let required = input["required"].as_array().is_some_and(|names| names.contains(&json!(name)));
            json!({ "name": name, "in": "query", "required": required, "schema": schema })
        });
        self.describe::<Out>(path, "get", summary)["parameters"] = parameters.collect();
        let route = routing::get(move |State(app), uri: Uri| async move {
            let Query(input) =
                Query::try_from_uri(&uri).map_err(|error| ApiError::bad_request(error.body_text()))?;
            handler(app, input).await.map(Json)
        });
        Self { router: self.router.route(path, route), ..self }
    }

    /// `In` is the body. One that does not fit gets a 400 that names the field.
    pub fn post<In, Out, F>(mut self, path: &str, summary: &str, handler: fn(Arc<App>, In) -> F) -> Self
    where
        In: DeserializeOwned + JsonSchema + Send + 'static,
        Out: Serialize + JsonSchema + 'static,
        F: Future<Output = Result<Out, ApiError>> + Send + 'static,
    {
        let body = json!({ "required": true, "content": self.content::<In>() });
        self.describe::<Out>(path, "post", summary)["requestBody"] = body;
        let route = routing::post(move |State(app), request: Request| async move {
            handler(app, read_json(request).await?).await.map(Json)
        });
        Self { router: self.router.route(path, route), ..self }
    }

    fn describe<Out: JsonSchema>(&mut self, path: &str, method: &str, summary: &str) -> &mut Value {
        let responses = json!({
            "200": { "description": "OK", "content": self.content::<Out>() },
            "default": { "description": "The request failed", "content": self.content::<ApiError>() },
        });
        let operation = &mut self.paths[path][method];
        let id = format!("{method}_{}", path.trim_start_matches("/v1/").replace('/', "_"));
        *operation = json!({ "operationId": id, "summary": summary, "responses": responses });
        operation
    }

    fn content<T: JsonSchema>(&mut self) -> Value {
        json!({ "application/json": { "schema": self.schemas.subschema_for::<T>() } })
    }

    /// The routes, and their description at `/openapi.json`.
    pub fn into_router(mut self) -> Router<Arc<App>> {
        let description = json!({
            "openapi": "3.1.0",
            "info": { "title": "preagg admin API", "version": env!("CARGO_PKG_VERSION") },
            "security": [{ "token": [] }],
            "paths": self.paths,
            "components": {
                "schemas": self.schemas.take_definitions(true),
                "securitySchemes": { "token": { "type": "http", "scheme": "bearer" } },
            },
        });
        self.router.route("/openapi.json", routing::get(Json(description)))
    }
}

async fn read_json<T: DeserializeOwned>(request: Request) -> Result<T, ApiError> {
    let body = tokio::time::timeout(BODY_TIMEOUT, axum::body::to_bytes(request.into_body(), MAX_BODY_BYTES))
        .await
        .map_err(|_| ApiError::new(StatusCode::REQUEST_TIMEOUT, "the body did not arrive in time"))?
        .map_err(|_| {
            ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, "the body is over 2 MiB, or was cut short")
        })?;
    let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&body);
    Json::from_bytes(body).map(|Json(input)| input).map_err(|error| ApiError::bad_request(error.body_text()))
}
