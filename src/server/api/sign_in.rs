//! The web login's endpoints: signing in, signing out, and the list of a user's browsers.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::http::StatusCode;
use axum::response::{AppendHeaders, IntoResponse, Response};
use serde_json::{Value, json};

use super::{Call, sign_in_pages as pages};
use crate::accounts::PROPAGATION_TIME;
use crate::decision::sign_in::{self, Admission, Choice};
use crate::decision::{self, Code, Context, Refusal};
use crate::model::{Auth, Mode, Request, UserId};
use crate::reana::SESSION_COOKIES;
use crate::telemetry::METRICS;
use crate::web_login::{Answer, Logins, Ticket, local_path};

/// A code can be used only once, so a slow provider gets longer than for a decision. Envoy gives
/// a route 15 seconds.
const TIMEOUT: Duration = Duration::from_secs(12);

pub async fn start(call: Arc<Call>) -> Result<Response, Refusal> {
    let (logins, request) = (logins(&call)?, call.request());
    let next = local_path(&call.parameter("next").unwrap_or_default());
    let issuer = match (call.parameter("issuer"), logins.issuers.as_slice()) {
        (Some(name), _) => logins.issuer(&name),
        (None, [only]) => Some(only),
        (None, _) => return Ok(pages::choice(logins, &next)),
    };
    let begun = async {
        let issuer =
            issuer.ok_or(Code::LoginNotConfigured.because("This REANA offers no such sign-in."))?;
        let cookie = attempts(&request, logins);
        Context::new(&call.engine, &request, Mode::Live)
            .ask_issuer(logins.begin(issuer, &next, cookie))
            .await
    };
    Ok(match begun.await {
        Ok((url, cookie)) => redirect(StatusCode::FOUND, url.to_string(), [cookie]),
        Err(refusal) => pages::failure(&refusal, &request, logins, &next),
    })
}

pub async fn callback(call: Arc<Call>) -> Result<Response, Refusal> {
    let (logins, request) = (logins(&call)?, call.request());
    let error =
        call.parameter("error").map(|error| call.parameter("error_description").unwrap_or(error));
    let answer = Answer {
        state: call.parameter("state").unwrap_or_default(),
        issuer: call.parameter("iss"),
        code: error.map_or_else(|| call.parameter("code").ok_or("it gave no code.".into()), Err),
    };
    let cx = Context::new(&call.engine, &request, Mode::Live).with_timeout(TIMEOUT);
    let cookie = attempts(&request, logins);
    let finish = logins.finish(answer, cookie, &call.engine.verifier, request.client);
    let (ticket, forget) = match cx.ask_issuer(async { Ok::<_, Refusal>(finish.await) }).await {
        Ok((ticket, forget)) => (ticket.map_err(Refusal::from), forget),
        Err(late) => (Err(late), None),
    };
    let response = admit(&call, logins, ticket, Choice::NotAsked).await;
    // Whoever is signed in has had their attempt forgotten altogether.
    let forget = forget.filter(|_| !response.status().is_redirection());
    Ok((AppendHeaders(forget.map(|cookie| ("set-cookie", cookie))), response).into_response())
}

/// The forms of the pages that [`callback`] shows.
pub async fn choose(call: Arc<Call>) -> Result<Response, Refusal> {
    let (logins, request) = (logins(&call)?, call.request());
    sign_in::check_same_site(&request, logins)?;
    let (sealed, cookie) = (call.field("ticket").unwrap_or_default(), attempts(&request, logins));
    let ticket = logins.open_ticket(&sealed, cookie).map_err(Refusal::from);
    let proof = call.field("account_token").unwrap_or_default();
    let choice = match call.field("action").as_deref() {
        Some("create") => Choice::Create,
        Some("link") => Choice::Link(proof.trim()),
        Some("sign-out") => {
            let spent = ticket.as_ref().ok().and_then(|ticket| logins.spend_ticket(ticket, cookie));
            let spent = AppendHeaders(spent.map(|cookie| ("set-cookie", cookie)));
            return Ok((spent, leave(logins, ticket.ok()).await).into_response());
        }
        _ => return Err(Code::InvalidRequest.because("The form has no known action.")),
    };
    Ok(admit(&call, logins, ticket, choice).await)
}

pub async fn logout(call: Arc<Call>) -> Result<Response, Refusal> {
    let (logins, request) = (logins(&call)?, call.request());
    let mut cx = Context::new(&call.engine, &request, Mode::Live);
    let ended = async {
        sign_in::check_same_site(&request, logins)?;
        let cookie = decision::cookie(&request, logins.settings.login_cookie())?;
        cx.ask_store(logins.sign_out(cookie.unwrap_or_default())).await
    };
    let ended = ended.await.map(|user| cx.facts.user_id = user);
    call.record(&cx, &request, "logout", ended)?;
    // Or Invenio's session would take over. The proxy removes its cookies, so we never see them.
    let cleared = [logins.settings.login_cookie()].into_iter().chain(SESSION_COOKIES);
    let cleared =
        cleared.map(|name| ("set-cookie", logins.settings.set_cookie(name, "", Duration::ZERO)));
    Ok((AppendHeaders(cleared), Json(json!({ "message": "You are signed out." }))).into_response())
}

pub async fn backchannel_logout(call: Arc<Call>) -> Result<Value, Refusal> {
    let (logins, request) = (logins(&call)?, call.request());
    let cx = Context::new(&call.engine, &request, Mode::Live).with_timeout(TIMEOUT);
    let token = call.field("logout_token").unwrap_or_default();
    let invalid = |refusal: Refusal| Code::InvalidRequest.because(refusal.message);
    let token = decision::within_limit(&token).map_err(invalid)?;
    let ended = cx
        .ask_issuer(logins.end_by_logout_token(token, &call.engine.verifier, request.client))
        .await;
    let ended = ended
        .map_err(|refusal| if refusal.code.status() == 503 { refusal } else { invalid(refusal) });
    call.record(&cx, &request, "logout", ended).map(|()| json!({}))
}

pub async fn list(call: Arc<Call>) -> Result<Value, Refusal> {
    let (logins, request) = (logins(&call)?, call.request());
    let mut cx = Context::new(&call.engine, &request, Mode::DryRun);
    let user = owner(&call, &mut cx, &request).await?;
    let current = cx.facts.login.as_ref().map(|login| login.id.as_str());
    let all = cx.ask_store(logins.of_user(user)).await?;
    let rows = all.iter().map(|login| {
        json!({
            "id": login.id,
            "issuer": login.idp_iss,
            "user_agent": login.user_agent,
            "created_at": login.created_at,
            "last_used_at": login.last_used_at,
            "current": current == Some(&login.id),
        })
    });
    Ok(json!({ "logins": Vec::from_iter(rows) }))
}

pub async fn end(call: Arc<Call>) -> Result<Value, Refusal> {
    let (logins, request) = (logins(&call)?, call.request());
    let mut cx = Context::new(&call.engine, &request, Mode::DryRun);
    let user = owner(&call, &mut cx, &request).await?;
    if !cx.ask_store(logins.end_for_user(call.id(), user)).await? {
        return Err(Code::NotFound.because("You have no such login."));
    }
    Ok(json!({ "ended": true }))
}

async fn owner(
    call: &Call,
    cx: &mut Context<'_>,
    request: &Request<'_>,
) -> Result<UserId, Refusal> {
    let user =
        decision::authenticate(cx, request).await.and_then(|caller| match caller.user.known() {
            Some(account) if caller.auth == Auth::Jwt => Ok(account.id),
            _ => {
                Err(Code::AccessNotGranted
                    .because("Sign in to your account to see or end its logins."))
            }
        });
    call.record(cx, request, "logins", user)
}

async fn admit(
    call: &Call,
    logins: &Logins,
    ticket: Result<Ticket, Refusal>,
    choice: Choice<'_>,
) -> Response {
    let request = call.request();
    let mut cx = Context::new(&call.engine, &request, Mode::Live).with_timeout(TIMEOUT);
    let (is_link, offers_create) =
        (matches!(choice, Choice::Link(_)), call.field("newcomer").is_some());
    let admission = match &ticket {
        Ok(ticket) => sign_in::admit(&mut cx, &request, (logins, ticket), choice).await,
        Err(refusal) => Err(refusal.clone()),
    };
    let admission = call.record(&cx, &request, "web_login", admission);
    let count = |result| METRICS.web_sign_ins.with_label_values(&[result]).inc();
    let next = ticket.as_ref().map_or("/", |ticket| &ticket.next);
    let sealed = || {
        ticket.as_ref().ok().and_then(|ticket| logins.seal_ticket(ticket).ok()).unwrap_or_default()
    };
    match admission {
        Ok(Admission::SignedIn(cookie)) => {
            count("ok");
            // The cookie that this one replaces would otherwise stay good.
            if let Ok(Some(earlier)) = decision::cookie(&request, logins.settings.login_cookie())
                && !cookie.contains(&*String::from_utf8_lossy(earlier))
            {
                let _ = cx.ask_store(logins.replace(earlier)).await;
            }
            if is_link {
                tokio::time::sleep(PROPAGATION_TIME).await;
            }
            let spend = |ticket| logins.spend_ticket(ticket, attempts(&request, logins));
            let cookies = [cookie].into_iter().chain(ticket.as_ref().ok().and_then(spend));
            redirect(StatusCode::SEE_OTHER, format!("{}{next}", logins.settings.origin), cookies)
        }
        Ok(Admission::Newcomer { email }) => pages::newcomer(&email, &sealed()),
        Err(refusal) if ticket.is_ok() && matches!(refusal.code.status(), 403 | 409 | 429) => {
            count("refused");
            pages::refused(
                &refusal,
                &request,
                &sealed(),
                &logins.settings.sign_in_url(next),
                is_link,
                offers_create,
            )
        }
        Err(refusal) => {
            count("error");
            pages::failure(&refusal, &request, logins, next)
        }
    }
}

/// Signs somebody who got no login out of their provider, so that they can come as another.
async fn leave(logins: &Logins, ticket: Option<Ticket>) -> Response {
    let Some(ticket) = ticket else { return pages::signed_out(None) };
    let issuer = logins.issuer(&ticket.issuer).cloned();
    logins.discard(ticket);
    let Some(issuer) = issuer else { return pages::signed_out(None) };
    let Ok(url) = issuer.provider.endpoints.url("end_session_endpoint").await else {
        return pages::signed_out(Some(&issuer.config.name));
    };
    let url = url.with_parameters([
        ("client_id", issuer.config.login.web_client_id.as_deref().unwrap_or_default()),
        ("post_logout_redirect_uri", &format!("{}/api/authz/", logins.settings.origin)),
    ]);
    redirect(StatusCode::SEE_OTHER, url.to_string(), [])
}

/// The cookie of the browser's sign-ins under way.
fn attempts<'r>(request: &Request<'r>, logins: &Logins) -> Option<&'r [u8]> {
    decision::cookie(request, logins.settings.sign_in_cookie()).unwrap_or_default()
}

fn redirect(
    status: StatusCode,
    location: String,
    cookies: impl IntoIterator<Item = String>,
) -> Response {
    let cookies = AppendHeaders(cookies.into_iter().map(|cookie| ("set-cookie", cookie)));
    (status, [("location", location)], cookies).into_response()
}

fn logins(call: &Call) -> Result<&Logins, Refusal> {
    let logins = call.engine.logins.as_deref();
    logins.ok_or(Code::LoginNotConfigured.because("This REANA has no [web_login] settings."))
}
