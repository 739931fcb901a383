//! Which credential the upstream gets, for each way of passing.

use super::credential::Deferred;
use super::permit::{Forward, Token, Upstream};
use super::routes::any_reading;
use super::{Caller, Code, Context, Permit, Refusal, Rule, Settings, UpstreamMode};
use crate::model::{Auth, Mode, Request};
use crate::reana::routes::{
    Class, is_surely_api, is_surely_server, redirects, shows_token, yields_credential,
};
use crate::util::secret::Secret;

pub const HIDE_TOKEN_HEADER: &str = "x-reana-authz-hide-token";

pub fn public(request: &Request<'_>, rule: &Rule<'_>, settings: &Settings) -> Permit {
    let session = settings.legacy.pass_sessions && rule.server;
    let forward = match rule.class {
        Some(Class::Own) => Forward::Tokens,
        Some(Class::BrowserLogin) => Forward::JwtCookie { and_session: session },
        _ if session => Forward::Session,
        _ => Forward::Nothing,
    };
    let reads_no_token = matches!(rule.class, Some(Class::Public | Class::Invenio));
    Permit::new("public", request, None, forward, upstream(rule), settings)
        .query_may_stay(reads_no_token && rule.server)
}

pub fn deferred(request: &Request<'_>, credential: Deferred<'_>, settings: &Settings) -> Permit {
    let (reason, forward) = match &credential {
        Deferred::Session => ("session", Forward::Session),
        Deferred::Gitlab => ("gitlab", Forward::GitlabToken),
        Deferred::ExpiredCookie(raw) => ("renewal", Forward::Cookie(raw)),
    };
    Permit::new(reason, request, None, forward, Upstream::Server, settings)
        .query_may_stay(matches!(credential, Deferred::ExpiredCookie(_)))
}

/// Takes out the identity headers, and leaves the credentials for REANA's server to judge.
/// They still go nowhere else, as far as the proxy can see to that without a refusal.
pub fn shadow(request: &Request<'_>, settings: &Settings) -> Permit {
    let elsewhere = any_reading(request, |path| !is_surely_server(path))
        .unwrap_or_else(|_| !is_surely_api(request.path().as_bytes()));
    let (forward, upstream) = if elsewhere {
        (Forward::Nothing, Upstream::Other)
    } else {
        (Forward::Everything, Upstream::Server)
    };
    Permit::new("shadow", request, None, forward, upstream, settings).query_may_stay(true)
}

/// Takes out the identity headers alone. The next hop will ask about the request, unless it is
/// for another site on the same proxy, whose credentials are not ours to remove.
pub fn undecided(request: &Request<'_>, settings: &Settings) -> Permit {
    Permit::new("undecided", request, None, Forward::Undecided, Upstream::Server, settings)
}

/// Tells the proxy to take the REANA token out of the response, which it has to be able to read.
pub fn hide_token(permit: &mut Permit, request: &Request<'_>) {
    if any_reading(request, shows_token).unwrap_or(true) {
        permit.set.push((HIDE_TOKEN_HEADER, "1".into()));
        permit.remove.push("accept-encoding".into());
    }
}

pub async fn authenticated(
    cx: &Context<'_>,
    request: &Request<'_>,
    rule: &Rule<'_>,
    caller: &Caller<'_>,
) -> Result<Permit, Refusal> {
    let settings = cx.settings();
    if caller.auth == Auth::Peer && !admits_peer(cx, request, rule)? {
        return Err(Code::PeerNotAllowed.because(
            "This is not open to work that comes from another REANA. Log in here to do it.",
        ));
    }
    let renews = settings.cookie.as_ref().is_some_and(|cookie| cookie.upstream_renews);
    let bridged;
    let forward = match (settings.upstream, &caller.bearer) {
        _ if rule.class == Some(Class::Own) => Forward::Tokens,
        // Tokens are for REANA's API. A path such as /x/..%2fapi may go to the UI or a notebook.
        _ if !rule.api => Forward::Nothing,
        (UpstreamMode::Headers, _) | (UpstreamMode::Bearer, None) => Forward::Nothing,
        (UpstreamMode::Bearer, _) if caller.auth == Auth::Personal => Forward::Nothing,
        (UpstreamMode::Bearer, Some(bearer)) if bearer.is_from_cookie && renews => {
            Forward::Cookie(&bearer.raw)
        }
        (UpstreamMode::Bearer, Some(bearer)) => Forward::Bearer(Token::Value(&bearer.raw)),
        (UpstreamMode::LegacyToken, _) => {
            bridged = reana_token(cx, caller).await?;
            let token =
                bridged.as_ref().map_or(Token::NotMadeYet, |own| Token::Value(own.expose()));
            Forward::ReanaToken { token, and_gitlab: caller.auth == Auth::Gitlab }
        }
    };
    let query_may_stay = rule.server && !matches!(forward, Forward::ReanaToken { .. });
    let mut permit =
        Permit::new("authenticated", request, Some(caller), forward, upstream(rule), settings)
            .query_may_stay(query_may_stay);
    if let (Auth::Legacy | Auth::Gitlab, Some(account)) = (caller.auth, caller.user.known()) {
        cx.engine.accounts.usage.note(account.id, caller.auth, cx.engine.clock.now());
    }
    if caller.auth == Auth::Legacy {
        permit.notice.clone_from(&settings.legacy.notice);
    }
    Ok(permit)
}

fn upstream(rule: &Rule<'_>) -> Upstream {
    if rule.server { Upstream::Server } else { Upstream::Other }
}

fn admits_peer(cx: &Context<'_>, request: &Request<'_>, rule: &Rule<'_>) -> Result<bool, Refusal> {
    let has_tokens = cx.engine.accounts.store.schema().tokens;
    let bridged = cx.settings().upstream == UpstreamMode::LegacyToken;
    let leaks =
        |path: &[u8]| yields_credential(path, has_tokens) || bridged && redirects(path, request);
    Ok(rule.admits_peers && !any_reading(request, leaks)?)
}

/// The caller's own REANA token, for a REANA that knows no other kind. `None` if this is a dry
/// run, and one would be granted now.
async fn reana_token(cx: &Context<'_>, caller: &Caller<'_>) -> Result<Option<Secret>, Refusal> {
    let accounts = &cx.engine.accounts;
    let cipher = cx.settings().legacy.cipher.as_ref().filter(|_| accounts.store.schema().tokens);
    let cipher = cipher.ok_or_else(misconfigured)?;
    let Some(mut account) = caller.user.account().cloned() else { return Ok(None) };
    if let Some(bearer) = &caller.bearer
        && account.tokens.is_empty()
        && bearer.token.issuer.config.provision
    {
        if cx.mode == Mode::DryRun {
            return Ok(None);
        }
        let granted = cx.ask_store(accounts.grant(&bearer.token.identity, cipher)).await?;
        account = granted.filter(|granted| granted.id == account.id).unwrap_or(account);
    }
    let token = account.tokens.first().ok_or_else(|| {
        Code::AccessNotGranted.because(
            "Your REANA account has not been granted access yet. Ask your REANA administrator.",
        )
    })?;
    cipher.open(&token.sealed).map(Some).ok_or_else(misconfigured)
}

fn misconfigured() -> Refusal {
    Code::StoreUnavailable.because(
        "Your REANA token cannot be read. Ask your REANA administrator to check REANA_SECRET_KEY \
         and `upstream.mode`.",
    )
}
