//! What a client needs in order to log in. The login itself is between it and the issuer.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::extract::State;
use axum::response::{Html, IntoResponse};
use serde_json::{Map, Value, json};
use tokio::time::{Instant, timeout_at};

use super::Call;
use crate::decision::{Code, Engine, Refusal};
use crate::server::Shared;
use crate::token::{Discovery, Issuer};

/// What is passed on of the issuer's own document.
const FIELDS: [&str; 12] = [
    "issuer",
    "authorization_endpoint",
    "token_endpoint",
    "device_authorization_endpoint",
    "revocation_endpoint",
    "end_session_endpoint",
    "userinfo_endpoint",
    "jwks_uri",
    "code_challenge_methods_supported",
    "grant_types_supported",
    "response_types_supported",
    "scopes_supported",
];

/// The document that `reana-client login` reads.
pub async fn discovery(call: Arc<Call>) -> Result<Value, Refusal> {
    let wanted = call.parameter("issuer");
    let issuer = offered(&call.engine).find(|Issuer { config, .. }| {
        config.login.cli_client_id.is_some()
            && wanted.as_ref().is_none_or(|name| *name == config.name || config.is_called(name))
    });
    let issuer = issuer.ok_or_else(|| {
        Code::LoginNotConfigured.because(
            "This REANA offers no such login. Its administrator sets `cli_client_id` on an issuer.",
        )
    })?;
    let found = discovered(issuer, Instant::now() + call.engine.settings.timeout).await;
    let found = found.ok_or_else(Refusal::issuer_unavailable)?;
    let is_safe = |name: &&str| {
        !name.ends_with("_endpoint") && *name != "jwks_uri" || found.url(name).is_ok()
    };
    let copy = |name: &str| Some((name.to_owned(), found.fields.get(name)?.clone()));
    let mut document: Map<_, _> = FIELDS.into_iter().filter(is_safe).filter_map(copy).collect();
    document.insert("reana_cli_client_id".into(), json!(issuer.config.login.cli_client_id));
    document.insert("reana_client_id".into(), json!(issuer.config.login.page_client_id()));
    if let Some(port) = issuer.config.login.loopback_port {
        document.insert("reana_cli_loopback_port".into(), port.into());
    }
    Ok(document.into())
}

pub async fn issuers(call: Arc<Call>) -> Result<Value, Refusal> {
    let describe = |(Issuer { config, .. }, found): (&Issuer, Option<Arc<Discovery>>)| {
        let url = |field| Some(found.as_ref()?.url(field).ok()?.to_string());
        json!({
            "name": config.name,
            "issuer": found.as_ref().map_or(json!(&*config.issuer), |found| found.fields["issuer"].clone()),
            "cli_client_id": config.login.cli_client_id,
            "web_client_id": config.login.page_client_id(),
            "audience": config.audiences.first(),
            "scopes": config.login.scopes,
            "parameters": BTreeMap::from_iter(config.login.parameters.clone()),
            "authorization_endpoint": url("authorization_endpoint"),
            "token_endpoint": url("token_endpoint"),
            "end_session_endpoint": url("end_session_endpoint"),
        })
    };
    let issuers: Vec<Value> =
        all_discovered(&call.engine).await.into_iter().map(describe).collect();
    Ok(
        json!({ "issuers": issuers, "web_login": call.engine.logins.is_some(), "personal_tokens": call.engine.settings.personal_tokens.is_some() }),
    )
}

pub async fn page(State(shared): State<Arc<Shared>>) -> impl IntoResponse {
    let engine = shared.engine();
    let found = all_discovered(&engine).await.into_iter().filter_map(|(_, found)| found);
    let origins = found.filter_map(|found| Some(found.url("token_endpoint").ok()?.origin()));
    let origins = origins.filter(|origin| !origin.contains([';', ',', '\'', '*']));
    let policy = format!(
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
         connect-src 'self'{}; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
        origins.flat_map(|origin| [" ".into(), origin]).collect::<String>()
    );
    ([("content-security-policy", policy)], Html(include_str!("../page/index.html")))
}

fn offered(engine: &Engine) -> impl Iterator<Item = &Issuer> {
    let issuers = engine.verifier.issuers.iter().map(|issuer| &**issuer);
    issuers.filter(|issuer| issuer.config.login.web_client_id.is_some())
}

async fn all_discovered(engine: &Engine) -> Vec<(&Issuer, Option<Arc<Discovery>>)> {
    let (mut all, deadline) = (Vec::new(), Instant::now() + engine.settings.timeout);
    for issuer in offered(engine).collect::<Vec<_>>() {
        all.push((issuer, discovered(issuer, deadline).await));
    }
    all
}

async fn discovered(issuer: &Issuer, deadline: Instant) -> Option<Arc<Discovery>> {
    timeout_at(deadline, issuer.provider.endpoints.throttled_discovery()).await.ok()?
}
