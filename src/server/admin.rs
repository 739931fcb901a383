//! `/metrics`, `/healthz` and `/readyz`.

use std::sync::Arc;

use axum::extract::State;
use axum::http::StatusCode;
use axum::response::IntoResponse;
use axum::routing::get;
use axum::{Json, Router};
use serde_json::json;

use crate::app::App;
use crate::telemetry::METRICS;

pub fn router(app: Arc<App>) -> Router {
    Router::new()
        .route("/metrics", get(metrics))
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(readiness))
        .with_state(app)
}

async fn metrics(State(app): State<Arc<App>>) -> impl IntoResponse {
    let engine = app.engine();
    METRICS.shadow_mode.set(engine.config.shadow.into());
    engine.verifier.measure();
    engine.directory.measure();
    METRICS.measure_cache("peer_tokens", &engine.mint.minted);
    ([("content-type", prometheus::TEXT_FORMAT)], METRICS.render())
}

async fn readiness(State(app): State<Arc<App>>) -> impl IntoResponse {
    let waiting_for = app.waiting_for();
    let ready = waiting_for.is_empty();
    let status = if ready { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE };
    (status, Json(json!({ "ready": ready, "waiting_for": waiting_for })))
}
