//! The admin listener: status page, health checks, metrics and the JSON API.

mod access;
mod api;
mod invalidate;
mod page;
mod status;

use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use axum::routing::get;
use axum::{Router, middleware};
use http::StatusCode;
use http::header::CONTENT_TYPE;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use api::Api;
pub use api::ApiError;

use crate::app::App;

const MAX_CONNECTIONS: usize = 512;

/// Each line is a route, and its entry in `/openapi.json`.
fn api() -> Api {
    Api::default().get("/v1/status", "Traffic, reasons and rules of this proxy", status::get).post(
        "/v1/invalidate",
        "Forget stored windows, by rule, shape or range",
        invalidate::post,
    )
}

fn router(app: Arc<App>, stop: CancellationToken) -> Router {
    let guarded = api()
        .into_router()
        .route("/metrics", get(metrics))
        .route_layer(middleware::from_fn_with_state(app.clone(), access::guard));
    Router::new()
        .route("/healthz", get("ok\n"))
        .route("/readyz", get(move |State(app)| ready(app, stop)))
        .merge(page::router())
        .merge(guarded)
        .fallback(async || ApiError::new(StatusCode::NOT_FOUND, "no such route; /openapi.json lists them"))
        .layer(middleware::map_response(access::harden))
        .with_state(app)
}

/// Never returns: health checks are answered for as long as the proxy drains.
pub async fn serve(listener: TcpListener, app: Arc<App>, stop: CancellationToken) {
    let service = TowerToHyperService::new(router(app, stop));
    let connections = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(permit) = connections.clone().acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            // Out of file descriptors, most likely.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let service = service.clone();
        tokio::spawn(async move {
            // With a timer, hyper closes a connection that sends no request for 30 seconds.
            let _ = http1::Builder::new()
                .timer(TokioTimer::new())
                .serve_connection(TokioIo::new(stream), service)
                .await;
            drop(permit);
        });
    }
}

async fn ready(_app: Arc<App>, stop: CancellationToken) -> (StatusCode, &'static str) {
    if stop.is_cancelled() {
        return (StatusCode::SERVICE_UNAVAILABLE, "stopping\n");
    }
    (StatusCode::OK, "ok\n")
}

async fn metrics(State(app): State<Arc<App>>) -> impl axum::response::IntoResponse {
    ([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], app.metrics.render())
}
