//! HTTP forward-auth, for Traefik and nginx.
//!
//! These proxies can only replace a fixed list of headers by those of our reply. A permit that
//! needs more than that becomes a refusal.

use std::sync::Arc;
use std::time::Instant;

use axum::Router;
use axum::extract::State;
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderName, HeaderValue};
use axum::response::{IntoResponse, Response};

use super::Shared;
use super::{ForwardAuth, Proxy};
use super::{describe, refuse, refuse_as};
use crate::decision::{Code, Decision, HIDE_TOKEN_HEADER, IDENTITY_HEADERS, Permit, Refusal};
use crate::model::Mode;
use crate::model::Request;
use crate::reana::GITLAB_HEADER;
use crate::util::text::Shown;

/// With the identity headers, those that the proxy takes from our reply.
const CREDENTIALS: [&str; 3] = ["authorization", "cookie", GITLAB_HEADER];

pub fn router(shared: Arc<Shared>, settings: ForwardAuth) -> Router {
    Router::new()
        .fallback(move |State(shared): State<Arc<Shared>>, parts: Parts| {
            answer(shared, parts, settings)
        })
        .with_state(shared)
}

async fn answer(shared: Arc<Shared>, parts: Parts, settings: ForwardAuth) -> Response {
    let (engine, began) = (shared.engine(), Instant::now());
    let settings = shared.settings().forward_auth.unwrap_or(settings);
    let mut request = describe(&parts).behind(engine.settings.trusted_hops);
    let mut decision = match original(&mut request, settings.proxy) {
        Some(())
            if settings.only_notebooks
                && let Some(permit) = engine.leave_to_next_hop(&request) =>
        {
            // The hop records its own decision.
            return respond(allow(&permit, &request, settings), &request, settings.proxy);
        }
        Some(()) => engine.decide(&request, Mode::Live).await,
        None => Decision::refused(
            Code::InvalidRequest
                .because("The proxy did not describe the request as `forward_auth.proxy` expects."),
        ),
    };
    let reply = decision
        .verdict
        .as_ref()
        .map_err(Clone::clone)
        .and_then(|permit| allow(permit, &request, settings));
    if let Err(refusal) = &reply {
        decision.overrule(refusal.clone());
    }
    decision.record(&request, &engine.settings, began);
    respond(reply, &request, settings.proxy)
}

fn respond(reply: Result<HeaderMap, Refusal>, request: &Request<'_>, proxy: Proxy) -> Response {
    match (reply, proxy) {
        (Ok(headers), _) => headers.into_response(),
        (Err(refusal), Proxy::Traefik) => refuse(&refusal, request),
        (Err(refusal), Proxy::Nginx) => refuse_for_nginx(&refusal, request),
    }
}

/// Makes `request` the one that the proxy asks about. Each proxy lets a client send the other's
/// headers, so the dialect is never guessed.
fn original(request: &mut Request<'_>, proxy: Proxy) -> Option<()> {
    let names = match proxy {
        Proxy::Traefik => ["x-forwarded-method", "x-forwarded-uri", "x-forwarded-host"],
        Proxy::Nginx => ["x-original-method", "x-original-uri", "host"],
    };
    let [method, target, host] =
        names.map(|name| request.header(name).filter(|_| request.values(name).count() == 1));
    (request.method, request.target, request.host) = (method?, target?, host?);
    // ingress-nginx describes the request in this header, and may pass on the client's other one.
    let agrees = |url: &[u8]| {
        url.splitn(4, |&byte| byte == b'/').nth(3) == request.target.as_bytes().get(1..)
    };
    (proxy != Proxy::Nginx || request.values("x-original-url").all(agrees)).then_some(())
}

/// The headers of an allow, if the proxy can do all that the permit asks.
pub fn allow(
    permit: &Permit,
    request: &Request<'_>,
    settings: ForwardAuth,
) -> Result<HeaderMap, Refusal> {
    let is_managed = |name: &str| IDENTITY_HEADERS.contains(&name) || CREDENTIALS.contains(&name);
    // nginx removes `accept-encoding` by itself where it rewrites the response.
    let stuck = |name: &&str| {
        !is_managed(name) && *name != "accept-encoding" && request.values(name).next().is_some()
    };
    if let Some(name) = permit.remove.iter().map(|name| &**name).find(stuck) {
        return Err(Code::UnsafeRequest
            .because(format!("Send no {} header: this proxy cannot remove it.", Shown(name))));
    }
    if permit.target.is_some() && !permit.target_is_optional && !settings.rewrites_uri {
        return Err(Code::UnsafeRequest.because(
            "This proxy cannot remove access_token from the query. Leave it out, or send the token \
             as \"Authorization: Bearer\".",
        ));
    }

    let mut headers = HeaderMap::new();
    let mut add = |name: &'static str, value: &[u8]| {
        let unfit = |_| Code::InvalidRequest.because("A header cannot be passed on.");
        headers
            .insert(HeaderName::from_static(name), HeaderValue::from_bytes(value).map_err(unfit)?);
        Ok::<_, Refusal>(())
    };
    for name in
        CREDENTIALS.into_iter().filter(|name| permit.remove.iter().all(|removed| removed != name))
    {
        let values: Vec<&[u8]> = request.values(name).collect();
        if !values.is_empty() {
            add(name, &values.join(if name == "cookie" { &b"; "[..] } else { b"," }))?;
        }
    }
    for (name, value) in permit.set.iter().chain(&permit.notice) {
        add(name, value.as_bytes())?;
    }
    // nginx can only replace text that it knows.
    if permit.set.iter().any(|(name, _)| *name == HIDE_TOKEN_HEADER)
        && let Some((_, token)) =
            permit.target.as_ref().and_then(|target| target.rsplit_once("access_token="))
    {
        add(HIDE_TOKEN_HEADER, &Vec::from_iter(percent_encoding::percent_decode_str(token)))?;
    }
    if settings.rewrites_uri {
        add("x-reana-authz-uri", permit.target.as_deref().unwrap_or(request.target).as_bytes())?;
    }
    Ok(headers)
}

/// nginx passes on no body, and no status but 401 and 403. Its configuration rebuilds the answer
/// from these headers. An outage stays a 503, which at worst becomes nginx's own 500.
fn refuse_for_nginx(refusal: &Refusal, request: &Request<'_>) -> Response {
    let (status, body) = (refusal.code.status(), refusal.body(request.id()));
    let escape = |unit: u16| match u8::try_from(unit) {
        Ok(byte @ 0x20..0x7f) => char::from(byte).to_string(),
        _ => format!("\\u{unit:04x}"),
    };
    let ascii: String = body.to_string().encode_utf16().map(escape).collect();
    let headers = [("x-reana-authz-status", status.to_string()), ("x-reana-authz-body", ascii)];
    (headers, refuse_as(if matches!(status, 401 | 503) { status } else { 403 }, refusal, &body))
        .into_response()
}
