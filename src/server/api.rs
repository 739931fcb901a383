//! The public endpoints, which the proxy routes here.

use axum::http::StatusCode;
use axum::{Json, Router};
use serde_json::json;

pub fn router() -> Router {
    Router::new().fallback(async || {
        let body = json!({ "code": "not_found", "message": "There is nothing at this address." });
        (StatusCode::NOT_FOUND, Json(body))
    })
}
