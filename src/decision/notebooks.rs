//! Notebooks and Dask dashboards: only their workflow's owner gets through, and a notebook gets
//! its password and no other credential.

use std::borrow::Cow;

use percent_encoding::{CONTROLS, percent_decode_str, utf8_percent_encode};

use super::cross_site;
use super::permit::{Forward, Upstream};
use super::routes::any_reading;
use super::{Caller, Code, Context, Permit, Refusal, Rule, Settings, explain, query, within_limit};
use crate::model::{Auth, Request, is_personal};
use crate::reana::looks_like_token;
use crate::reana::routes::{is_surely_notebook, workflow_of};
use crate::token::is_jwt;
use crate::util::secret::Secret;

/// What may reach the pod in the places where Jupyter looks for its password.
enum Password {
    /// It may be a dashboard or the web interface, or we cannot tell the password.
    Withheld,
    /// REANA 0.9's: the owner's REANA token.
    Supplied(Secret),
    /// The session's own secret, which the client sends.
    Clients,
}

impl Password {
    fn admits(&self, value: &str) -> bool {
        match self {
            Self::Withheld => false,
            Self::Supplied(password) => password.expose() == value,
            Self::Clients => !is_jwt(value) && !is_personal(value),
        }
    }
}

/// Whether some reading of the path leads to a notebook or a dashboard, or none can be made.
pub fn may_be_one(request: &Request<'_>) -> bool {
    any_reading(request, |path| workflow_of(path).is_some()).unwrap_or(true)
}

/// A token in the place of Jupyter's password, where reana-client puts its own. A browser that
/// can sign in does that instead, as the page's later requests would come without it.
pub fn token<'r>(
    request: &Request<'r>,
    settings: &Settings,
) -> Result<Option<Cow<'r, str>>, Refusal> {
    if settings.web_login.is_some() && is_navigation(request) {
        return Ok(None);
    }
    let in_query =
        request.query().into_iter().flat_map(|query| query.split('&')).flat_map(passwords);
    let in_header = request.header("authorization").and_then(header_password).map(Cow::Borrowed);
    let is_token = |value: &Cow<'_, str>| {
        is_jwt(value) || settings.legacy.accept_tokens && looks_like_token(value)
    };
    let token = in_query.chain(in_header).find(is_token);
    token.as_deref().map(within_limit).transpose()?;
    Ok(token)
}

/// The address without any token, if a browser has opened a guarded notebook or dashboard.
pub fn page_to_return_to(request: &Request<'_>, cx: &Context<'_>) -> Option<String> {
    let is_page = cx.settings().guards_notebooks && is_navigation(request) && may_be_one(request);
    let password = if supplies_passwords(cx) { Password::Withheld } else { Password::Clients };
    is_page.then(|| clean_target(request, &password))
}

pub async fn authorize(
    cx: &Context<'_>,
    request: &Request<'_>,
    rule: &Rule<'_>,
    caller: &Caller<'_>,
) -> Result<Permit, Refusal> {
    let settings = cx.settings();
    if caller.auth == Auth::Peer {
        return Err(Code::PeerNotAllowed.because("No peer reaches a notebook. Log in here."));
    }
    refuse_embedding(request, settings)?;
    let password = check_owner(cx, request, rule, caller).await?;
    // Traefik cannot rewrite a query, and a page would name its address to all that it loads.
    if let (Some(web_login), Some(_)) = (&settings.web_login, &cx.facts.login)
        && request.is("GET")
        && !request.is_upgrade()
    {
        let needed =
            if let Password::Supplied(_) = password { &Password::Withheld } else { &password };
        let target = clean_target(request, needed);
        if target != request.target {
            let target = utf8_percent_encode(&target, CONTROLS);
            return Err(Code::CleanUrl.to(format!("{}{target}", web_login.origin)));
        }
    }
    let target = clean_target(request, &password);
    let mut permit = Permit::new(
        "authenticated",
        request,
        Some(caller),
        Forward::Nothing,
        Upstream::Other,
        settings,
    );
    permit.target = Some(target).filter(|target| target != request.target);
    let sent =
        request.header("authorization").filter(|_| request.values("authorization").count() == 1);
    permit.remove.retain(|name| name != "authorization");
    match &password {
        Password::Supplied(password) => {
            permit.set.push(("authorization", format!("token {}", password.expose())))
        }
        _ if sent.and_then(header_password).is_some_and(|value| password.admits(value)) => {}
        _ => permit.remove.push("authorization".into()),
    }
    Ok(permit)
}

/// Jupyter keeps other sites from loading a user's files as scripts, but not once it is given its
/// password. A sibling domain's requests carry our cookie.
fn refuse_embedding(request: &Request<'_>, settings: &Settings) -> Result<(), Refusal> {
    let is_embedded = request.header("sec-fetch-mode").is_some_and(|mode| mode != "navigate");
    if !is_embedded || request.values("cookie").next().is_none() {
        return Ok(());
    }
    let trusted = settings.cookie.as_ref().map(|cookie| &cookie.trusted_origins[..]);
    cross_site::check_origin(request, trusted.unwrap_or_default())
}

async fn check_owner(
    cx: &Context<'_>,
    request: &Request<'_>,
    rule: &Rule<'_>,
    caller: &Caller<'_>,
) -> Result<Password, Refusal> {
    let not_owner = || {
        Code::NotOwner
            .because("Only the owner of this workflow can open its notebook or dashboard.")
    };
    let account = caller.user.known().ok_or_else(not_owner)?;
    let mut password = Password::Withheld;
    for &id in &rule.workflows {
        let workflow = cx.ask_store(cx.engine.accounts.workflow(id)).await?;
        let is_owner = workflow.owner == Some(account.id);
        explain::owner(id, is_owner);
        if !is_owner {
            return Err(not_owner());
        }
        if request.past_notebooks || any_reading(request, |path| !is_surely_notebook(path, id))? {
            continue;
        }
        if !supplies_passwords(cx) {
            password = Password::Clients;
        } else if workflow.has_notebook {
            // Without a notebook, the path leads to the web interface.
            let cipher = cx.settings().legacy.cipher.as_ref();
            let token = account.tokens.first().and_then(|token| cipher?.open(&token.sealed));
            password = token.map_or(Password::Withheld, Password::Supplied);
        }
    }
    Ok(password)
}

fn supplies_passwords(cx: &Context<'_>) -> bool {
    cx.settings().legacy.cipher.is_some() && cx.engine.accounts.store.schema().tokens
}

fn clean_target(request: &Request<'_>, password: &Password) -> String {
    let mut pieces = request.query().map(query::without_tokens).unwrap_or_default();
    pieces.retain(|piece| passwords(piece).all(|value| password.admits(&value)));
    if pieces.is_empty() {
        request.path().into()
    } else {
        format!("{}?{}", request.path(), pieces.join("&"))
    }
}

/// The values of `token` in one piece of a query. Some proxies take `;` for `&`.
fn passwords(piece: &str) -> impl Iterator<Item = Cow<'_, str>> {
    let pairs = piece.split(';').filter_map(|pair| pair.split_once('='));
    let named = pairs.filter(|(name, _)| percent_decode_str(name).eq(*b"token"));
    named.map(|(_, value)| percent_decode_str(value).decode_utf8_lossy())
}

fn header_password(authorization: &str) -> Option<&str> {
    let (scheme, value) = authorization.trim().split_once(' ')?;
    Some(value.trim())
        .filter(|value| scheme.eq_ignore_ascii_case("token") && !value.contains([' ', ',']))
}

fn is_navigation(request: &Request<'_>) -> bool {
    request.is("GET") && request.header("accept").is_some_and(|accept| accept.contains("text/html"))
}
