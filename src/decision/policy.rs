//! Whether a principal has what its issuer and the route require.

use std::borrow::Cow;

use super::credential::{Bearer, Principal};
use super::{Code, Context, Refusal, account, explain};
use crate::model::{Attributes, Requirement};
use crate::token::VerifiedToken;

pub async fn check<'r>(
    cx: &Context<'_>,
    principal: Principal<'r>,
    wanted: &[&Requirement],
) -> Result<Principal<'r>, Refusal> {
    match principal {
        Principal::Identity(bearer) => {
            check_claims(cx, bearer, wanted).await.map(Principal::Identity)
        }
        Principal::Account(..) => check_without_claims(cx, wanted).map(|()| principal),
    }
}

/// Asks userinfo for what the token is silent on.
pub async fn check_claims<'r>(
    cx: &Context<'_>,
    mut bearer: Bearer<'r>,
    wanted: &[&Requirement],
) -> Result<Bearer<'r>, Refusal> {
    let token = &bearer.token;
    if cx.engine.accounts.watch.is_revoked(token) {
        explain::revoked_id();
        return Err(Refusal::token_revoked());
    }
    let of_issuer = issuers_requirement(cx, token).await?;
    let all = || [&*of_issuer].into_iter().chain(wanted.iter().copied());
    let check = |has: &Attributes| all().try_for_each(|wanted| wanted.check(has));
    if check(&bearer.attributes).is_err_and(|unmet| unmet.ask_userinfo) {
        bearer.attributes = cx.ask_issuer(cx.engine.verifier.complete(token, &bearer.raw)).await?;
    }
    let met = check(&bearer.attributes);
    explain::policy(met.is_ok(), all(), &bearer);
    met.map_err(|unmet| {
        Code::AccessNotGranted.because(format!(
            "You are logged in, but this needs {unmet}. Ask your REANA administrator for access, \
             then log in again."
        ))
    })?;
    Ok(bearer)
}

/// Only a token from an identity provider has groups, roles or scopes.
pub fn check_without_claims(cx: &Context<'_>, wanted: &[&Requirement]) -> Result<(), Refusal> {
    if wanted.is_empty() {
        return Ok(());
    }
    Err(Code::AccessNotGranted.because(format!(
        "This needs a group, role, scope or claim, which REANA's own tokens and sessions lack. {}",
        cx.settings().legacy.how_to_log_in()
    )))
}

/// A client that was mapped with `--service-account` is spared groups and roles: it can have none.
async fn issuers_requirement<'t>(
    cx: &Context<'_>,
    token: &'t VerifiedToken,
) -> Result<Cow<'t, Requirement>, Refusal> {
    let mut required = Cow::Borrowed(&token.issuer.config.require);
    if required.check(&token.attributes).is_ok() || token.actor().is_some() {
        return Ok(required);
    }
    match account::find(cx, token).await {
        Ok(Some(found)) if found.service_accounts.contains(&token.identity) => {
            let spared = required.to_mut();
            (spared.groups, spared.roles) = Default::default();
        }
        Err(refusal) if token.is_service_account => return Err(refusal),
        _ => {}
    }
    Ok(required)
}
