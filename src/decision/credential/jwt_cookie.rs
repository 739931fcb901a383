//! An access token in the cookie that `[cookie]` names.

use std::borrow::Cow;

use super::{Bearer, Deferred, Verified, access_token, within_limit};
use crate::decision::{
    Code, Context, Refusal, Rule, Settings, account, cookies, cross_site, explain,
};
use crate::model::{Auth, Request};
use crate::token::is_jwt;

pub fn find<'r>(
    request: &Request<'r>,
    settings: &Settings,
) -> Result<Option<Cow<'r, str>>, Refusal> {
    let Some(cookie) = &settings.cookie else { return Ok(None) };
    let Some(value) = cookies::only_value(request, &cookie.name)? else { return Ok(None) };
    cross_site::check(request, &cookie.trusted_origins)?;
    let token = String::from_utf8_lossy(value);
    if !is_jwt(&token) {
        return Err(Refusal::invalid_token("the cookie holds no JWT"));
    }
    within_limit(&token)?;
    Ok(Some(token))
}

pub async fn verify<'r>(
    cx: &mut Context<'_>,
    raw: Cow<'r, str>,
    rule: &Rule<'_>,
) -> Result<Verified<'r>, Refusal> {
    let renews = cx.settings().cookie.as_ref().is_some_and(|cookie| cookie.upstream_renews);
    match access_token::verify(cx, raw.clone()).await {
        Ok(bearer) => Ok(Bearer { is_from_cookie: true, ..bearer }.into()),
        // Where REANA does not judge the cookie, it would serve for ever.
        Err(refusal)
            if refusal.code == Code::TokenExpired
                && renews
                && rule.api
                && rule.upstream_authenticates =>
        {
            Box::pin(check_expired(cx, &raw, rule)).await?;
            Ok(Verified::ByReana(Deferred::ExpiredCookie(raw)))
        }
        Err(refusal) => Err(refusal),
    }
}

/// REANA renews a login only from its expired cookie, which passes if nothing but its age is wrong.
async fn check_expired(cx: &mut Context<'_>, raw: &str, rule: &Rule<'_>) -> Result<(), Refusal> {
    let engine = cx.engine;
    let token = cx.ask_issuer(engine.verifier.verify_expired(raw, cx.client)).await?;
    (cx.facts.auth, cx.facts.token) = (Some(Auth::Jwt), Some(token.clone()));
    if engine.accounts.watch.is_revoked(&token) {
        return Err(Code::TokenRevoked.because("Your login was revoked. Log in again."));
    }
    // Userinfo does not answer to an expired token, so its own claims must be enough.
    let mut wanted = rule.requirements.iter().copied().chain([&token.issuer.config.require]);
    if wanted.any(|wanted| wanted.check(&token.attributes).is_err()) {
        return Err(Refusal::token_expired());
    }
    let found = account::find(cx, &token).await?.ok_or_else(Refusal::token_expired)?;
    account::check_standing(cx, &found, account::has_revoked(&found, &token))?;
    explain::renewal();
    Ok(())
}
