//! `/metrics`, `/healthz` and `/readyz`.

use std::sync::Arc;

use axum::extract::State;
use axum::http::StatusCode;
use axum::response::IntoResponse;
use axum::routing::get;
use axum::{Json, Router};
use serde_json::json;

use super::Shared;
use crate::telemetry::METRICS;

pub fn router(shared: Arc<Shared>) -> Router {
    Router::new()
        .route("/metrics", get(metrics))
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(readiness))
        .with_state(shared)
}

async fn metrics(State(shared): State<Arc<Shared>>) -> impl IntoResponse {
    let engine = shared.engine();
    METRICS.shadow_mode.set(engine.settings.shadow.into());
    engine.verifier.measure();
    engine.accounts.measure();
    engine.logins.iter().for_each(|logins| logins.measure());
    METRICS.measure_cache("peer_tokens", engine.mint.minted.size());
    ([("content-type", prometheus::TEXT_FORMAT)], METRICS.render())
}

async fn readiness(State(shared): State<Arc<Shared>>) -> impl IntoResponse {
    let waiting_for = shared.waiting_for();
    let ready = waiting_for.is_empty();
    let status = if ready { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE };
    (status, Json(json!({ "ready": ready, "waiting_for": waiting_for })))
}
