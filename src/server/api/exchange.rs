//! Token exchange (RFC 8693), and what a peer needs in order to check our tokens.

use std::collections::HashMap;
use std::sync::Arc;

use serde_json::{Value, json};

use super::Call;
use crate::decision::{self, Code, Context, Refusal};
use crate::federation::Federation;
use crate::model::Mode;
use crate::oauth::{ACCESS_TOKEN, TOKEN_EXCHANGE};

const JWT: &str = "urn:ietf:params:oauth:token-type:jwt";

pub async fn discovery(call: Arc<Call>) -> Result<Value, Refusal> {
    let federation = federation(&call)?;
    Ok(json!({
        "issuer": federation.issuer,
        "jwks_uri": federation.url.under("jwks"),
        "token_endpoint": federation.url.under("token"),
        "grant_types_supported": [TOKEN_EXCHANGE],
        "token_endpoint_auth_methods_supported": ["none"],
    }))
}

pub async fn jwks(call: Arc<Call>) -> Result<Value, Refusal> {
    let keys = federation(&call)?.signing_keys.iter().map(|key| &key.public);
    Ok(json!({ "keys": keys.collect::<Vec<_>>() }))
}

pub async fn token(call: Arc<Call>) -> Result<Value, Refusal> {
    let invalid = |why: String| Code::InvalidRequest.because(why);
    let mut form = HashMap::new();
    for (name, value) in url::form_urlencoded::parse(&call.body).filter(|(_, v)| !v.is_empty()) {
        if form.insert(name.clone(), value).is_some() {
            let several_targets = name == "audience" || name == "resource";
            let code = if several_targets { Code::UnknownPeer } else { Code::InvalidRequest };
            return Err(code.because("A parameter is repeated. A peer token is for one peer."));
        }
    }
    let get = |name: &str| form.get(name).map(|value| value.trim());
    let need = |name: &str| get(name).ok_or_else(|| invalid(format!("The form has no {name}.")));
    if need("grant_type")? != TOKEN_EXCHANGE {
        return Err(
            Code::UnsupportedGrantType.because(format!("The only grant is {TOKEN_EXCHANGE}."))
        );
    }
    let issued_type = get("requested_token_type").unwrap_or(ACCESS_TOKEN);
    if [need("subject_token_type")?, issued_type]
        .iter()
        .any(|kind| ![ACCESS_TOKEN, JWT].contains(kind))
    {
        return Err(invalid(format!("The token types are {ACCESS_TOKEN} and {JWT}.")));
    }
    if get("actor_token").is_some() {
        return Err(invalid("The actor is always this instance; send no actor_token.".into()));
    }
    let peer = get("resource").map_or_else(|| need("audience"), Ok)?;
    let named = |name| call.engine.settings.federation.as_ref()?.peer(name).map(|peer| peer.name());
    if get("audience").is_some_and(|audience| named(audience) != named(peer)) {
        return Err(
            Code::UnknownPeer.because("The audience and the resource name different peers.")
        );
    }
    let subject_token = decision::within_limit(need("subject_token")?)?;

    let request = call.request();
    let mut cx = Context::new(&call.engine, &request, Mode::Live);
    let minted = decision::exchange(&mut cx, subject_token, peer, get("scope")).await;
    let minted = call.record(&cx, &request, "exchange", minted)?;
    Ok(json!({
        "access_token": minted.token.expose(),
        "issued_token_type": issued_type,
        "token_type": "Bearer",
        "expires_in": minted.expires_at - call.engine.clock.now(),
        "scope": minted.scope,
    }))
}

/// The status and the error that RFC 8693 gives a refusal.
pub fn oauth_error(refusal: &Refusal) -> (u16, &'static str) {
    match refusal.code {
        Code::UnsupportedGrantType | Code::InvalidScope => (400, refusal.code.name()),
        Code::UnknownPeer | Code::AccessNotGranted => (400, "invalid_target"),
        code if code.status() == 503 => (503, "temporarily_unavailable"),
        _ => (400, "invalid_request"),
    }
}

fn federation(call: &Call) -> Result<&Federation, Refusal> {
    let federation = call.engine.settings.federation.as_ref();
    federation.ok_or_else(|| Code::NotFound.because("This REANA has no [federation] settings."))
}
