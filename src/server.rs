//! The listeners: thin adapters between a protocol and the decision.

pub mod admin;
pub mod api;
mod calls;
mod connections;
mod cork;
mod ext_authz;
pub mod forward_auth;
pub mod grpc;
mod http1;
mod settings;
mod shared;
mod workers;

use std::net::SocketAddr;

use anyhow::Context;
use axum::body::Body;
use axum::http::StatusCode;
use axum::http::request::Parts;
use axum::response::{AppendHeaders, IntoResponse, Response};
use tokio::net::TcpListener;

#[cfg(any(test, fuzzing))]
pub use self::ext_authz::fuzz;
pub use self::http1::serve as serve_http;
pub use self::settings::{ForwardAuth, Listen, Proxy, Settings, Tls};
pub use self::shared::Shared;
use crate::decision::Refusal;
use crate::model::Request;

pub async fn bind(key: &str, address: SocketAddr) -> anyhow::Result<TcpListener> {
    let listener = TcpListener::bind(address).await;
    let listener = listener.with_context(|| format!("cannot listen on {address} (`{key}`)"))?;
    tracing::info!(listener = key, address = %listener.local_addr()?, "listening");
    Ok(listener)
}

/// A request that reached us over HTTP.
fn describe(parts: &Parts) -> Request<'_> {
    let headers = parts.headers.iter().map(|(name, value)| (name.as_str(), value.as_bytes()));
    let request = Request {
        method: parts.method.as_str(),
        host: parts.headers.get("host").and_then(|host| host.to_str().ok()).unwrap_or_default(),
        target: parts.uri.path_and_query().map_or("", |target| target.as_str()),
        headers: headers.collect(),
        ..Request::default()
    };
    // The proxy adds the last entry; those before it are the client's own word.
    let client = request.forwarded_for().last().unwrap_or_default();
    Request { client, ..request }
}

fn refuse(refusal: &Refusal, request: &Request<'_>) -> Response {
    refuse_as(refusal.code.status(), refusal, &refusal.body(request.id()))
}

fn refuse_as(status: u16, refusal: &Refusal, body: &serde_json::Value) -> Response {
    let status = StatusCode::from_u16(status).unwrap_or(StatusCode::FORBIDDEN);
    (status, AppendHeaders(refusal.headers()), Body::from(body.to_string())).into_response()
}
