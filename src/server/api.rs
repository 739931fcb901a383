//! The public endpoints, which the proxy routes here. They check credentials by themselves.

mod account;
mod exchange;
mod login;
mod personal_tokens;
mod sign_in;
mod sign_in_pages;

use std::sync::Arc;
use std::time::Instant;

use axum::body::{Body, Bytes};
use axum::extract::State;
use axum::http::HeaderValue;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::{MethodFilter, MethodRouter, get, on};
use axum::{Json, Router, middleware};
use serde_json::Value;

use super::Shared;
use super::{describe, refuse, refuse_as};
use crate::decision::{Code, Context, Engine, Refusal};
use crate::model::Request;
use crate::telemetry;

const TOKEN_PATH: &str = "/api/authz/token";
/// Room for two tokens of the greatest size.
const BODY_LIMIT: usize = 80 * 1024;
const BODY_TIMEOUT: std::time::Duration = std::time::Duration::from_secs(10);

/// One call to an endpoint.
struct Call {
    engine: Arc<Engine>,
    parts: Parts,
    body: Bytes,
    began: Instant,
}

pub fn router(shared: Arc<Shared>) -> Router {
    let file = |kind, text| get(move || async move { ([("content-type", kind)], text) });
    let script = |text| file("text/javascript; charset=utf-8", text);
    Router::new()
        .route("/api/.well-known/openid-configuration", json(MethodFilter::GET, login::discovery))
        .route("/api/authz/issuers", json(MethodFilter::GET, login::issuers))
        .route("/api/authz/whoami", json(MethodFilter::GET, account::whoami))
        .route("/api/authz/link", json(MethodFilter::POST, account::link))
        .route("/api/authz/unlink", json(MethodFilter::POST, account::unlink))
        .route("/api/authz/login", endpoint(MethodFilter::GET, sign_in::start))
        .route(
            "/api/authz/callback",
            endpoint(MethodFilter::GET, sign_in::callback)
                .merge(endpoint(MethodFilter::POST, sign_in::choose)),
        )
        .route("/api/authz/logout", endpoint(MethodFilter::POST, sign_in::logout))
        .route(
            "/api/authz/backchannel-logout",
            json(MethodFilter::POST, sign_in::backchannel_logout),
        )
        .route("/api/authz/logins", json(MethodFilter::GET, sign_in::list))
        .route("/api/authz/logins/{id}", json(MethodFilter::DELETE, sign_in::end))
        .route(
            "/api/authz/personal-tokens",
            json(MethodFilter::GET, personal_tokens::list)
                .merge(json(MethodFilter::POST, personal_tokens::create)),
        )
        .route(
            "/api/authz/personal-tokens/{id}",
            json(MethodFilter::DELETE, personal_tokens::revoke),
        )
        .route(TOKEN_PATH, json(MethodFilter::POST, exchange::token))
        .route("/api/authz/jwks", json(MethodFilter::GET, exchange::jwks))
        .route(
            "/api/authz/.well-known/openid-configuration",
            json(MethodFilter::GET, exchange::discovery),
        )
        .route("/api/authz", get(async || Redirect::permanent("/api/authz/")))
        .route("/api/authz/", get(login::page))
        .route("/api/authz/app.js", script(include_str!("page/app.js")))
        .route("/api/authz/api.js", script(include_str!("page/api.js")))
        .route("/api/authz/login.js", script(include_str!("page/login.js")))
        .route("/api/authz/personal-tokens.js", script(include_str!("page/personal-tokens.js")))
        .route("/api/authz/ui.js", script(include_str!("page/ui.js")))
        .route(
            "/api/authz/style.css",
            file("text/css; charset=utf-8", include_str!("page/style.css")),
        )
        .route("/api/authz/icon.svg", file("image/svg+xml", include_str!("page/icon.svg")))
        .fallback(async |parts: Parts| {
            refuse(&Code::NotFound.because("There is nothing at this address."), &describe(&parts))
        })
        .method_not_allowed_fallback(async |parts: Parts| {
            refuse(
                &Code::MethodNotAllowed.because("This address takes another method."),
                &describe(&parts),
            )
        })
        .layer(middleware::map_response(async |mut response: Response| {
            for (name, value) in [
                ("cache-control", "no-store"),
                // Workspace files share our origin, and must not reach into a window that they open.
                ("cross-origin-opener-policy", "same-origin"),
                ("referrer-policy", "no-referrer"),
                ("x-content-type-options", "nosniff"),
            ] {
                response.headers_mut().insert(name, HeaderValue::from_static(value));
            }
            response
        }))
        .with_state(shared)
}

/// An endpoint that answers with JSON or with a refusal.
fn json<F>(method: MethodFilter, handler: fn(Arc<Call>) -> F) -> MethodRouter<Arc<Shared>>
where
    F: Future<Output = Result<Value, Refusal>> + Send + 'static,
{
    endpoint(method, move |call| async move { Ok(Json(handler(call).await?).into_response()) })
}

fn endpoint<F>(
    method: MethodFilter,
    handler: impl FnOnce(Arc<Call>) -> F + Clone + Send + Sync + 'static,
) -> MethodRouter<Arc<Shared>>
where
    F: Future<Output = Result<Response, Refusal>> + Send + 'static,
{
    on(method, move |State(shared): State<Arc<Shared>>, mut parts: Parts, body: Body| async move {
        // So that a refusal and its audit line have the same id, with a proxy's or without.
        if let Ok(id) = HeaderValue::from_str(describe(&parts).id()) {
            parts.headers.insert("x-request-id", id);
        }
        let read = tokio::time::timeout(BODY_TIMEOUT, axum::body::to_bytes(body, BODY_LIMIT));
        let Ok(Ok(body)) = read.await else {
            let refusal =
                Code::InvalidRequest.because("The body must fit in 80 KiB and 10 seconds.");
            return answer_refusal(&refusal, &describe(&parts));
        };
        let call = Arc::new(Call { engine: shared.engine(), parts, body, began: Instant::now() });
        match handler(call.clone()).await {
            Ok(response) => response,
            Err(refusal) => answer_refusal(&refusal, &call.request()),
        }
    })
}

fn answer_refusal(refusal: &Refusal, request: &Request<'_>) -> Response {
    if request.path() != TOKEN_PATH {
        return refuse(refusal, request);
    }
    let (status, error) = exchange::oauth_error(refusal);
    let mut body = refusal.body(request.id());
    body["error"] = error.into();
    // RFC 6749 allows only these characters there.
    let unfit = |c: char| !(' '..='~').contains(&c) || c == '"' || c == '\\';
    body["error_description"] = refusal.message.replace(unfit, "'").into();
    refuse_as(status, refusal, &body)
}

impl Call {
    fn request(&self) -> Request<'_> {
        describe(&self.parts).behind(self.engine.settings.trusted_hops)
    }

    fn record<T>(
        &self,
        cx: &Context<'_>,
        request: &Request<'_>,
        reason: &'static str,
        result: Result<T, Refusal>,
    ) -> Result<T, Refusal> {
        let outcome = cx.facts.outcome(request, result.as_ref().map(|_| reason), self.began);
        telemetry::record(&outcome, self.engine.settings.audit);
        result
    }

    /// The last segment of the path.
    fn id(&self) -> &str {
        self.parts.uri.path().rsplit('/').next().unwrap_or_default()
    }

    fn field(&self, name: &str) -> Option<String> {
        let mut pairs = url::form_urlencoded::parse(&self.body);
        pairs.find(|(key, _)| key == name).map(|(_, value)| value.into_owned())
    }

    fn parameter(&self, name: &str) -> Option<String> {
        let mut pairs = url::form_urlencoded::parse(self.parts.uri.query()?.as_bytes());
        pairs.find(|(key, _)| key == name).map(|(_, value)| value.into_owned())
    }
}
