//! Who is given an account at first sight.

use std::sync::Arc;

use super::credential::Bearer;
use super::{Code, Context, Refusal, Settings, UpstreamMode, User};
use crate::model::{Attributes, LONGEST_TEXT, Person};
use crate::store::{Found, Newcomer, Provisioning};
use crate::token::{self, IssuerSettings, VerifiedToken};
use crate::util::text::Shown;

pub async fn first_sight(cx: &Context<'_>, bearer: &Bearer<'_>) -> Result<User, Refusal> {
    let (token, issuer) = (&bearer.token, &bearer.token.issuer.config);
    if !issuer.provision && issuer.link_by_email.is_empty() || token.is_service_account {
        return Err(unknown(token));
    }
    let newcomer = newcomer(token, &*with_email(cx, bearer).await?, cx.settings())?;
    let email = newcomer.person.email.clone();
    match cx.ask_store(cx.engine.accounts.provision(newcomer, cx.mode)).await? {
        Provisioning::Known(Found::One(account)) => Ok(User::Known(account)),
        Provisioning::Known(_) => Err(Refusal::store_unavailable()),
        Provisioning::Link(account) => Ok(User::ToBeLinked(account)),
        Provisioning::Create => Ok(User::ToBeCreated { email }),
        Provisioning::EmailTaken => Err(Code::AccountLinkRequired.because(format!(
            "A REANA account with the email {} exists already. If it is yours, link it with its \
             token: run `reana-authz link`, or open /api/authz/ on this server. Or ask your REANA \
             administrator.",
            Shown(&email)
        ))),
        Provisioning::LinkRevoked => Err(Code::AccountLinkRequired.because(
            "The link to your REANA account has ended, as a token that made it was revoked. Link \
             it again with `reana-authz link`, or ask your REANA administrator.",
        )),
        Provisioning::NoAccount => Err(unknown(token)),
    }
}

/// The token's attributes, completed from userinfo if they have no trusted email.
async fn with_email(cx: &Context<'_>, bearer: &Bearer<'_>) -> Result<Arc<Attributes>, Refusal> {
    let token = &bearer.token;
    if token.issuer.config.trusted_email(&token.attributes).is_some() {
        return Ok(token.attributes.clone());
    }
    let code =
        if token.attributes.email.is_some() { Code::EmailNotVerified } else { Code::EmailRequired };
    // Userinfo also refuses a program's exchanged token, which looks like a user's.
    let refusal = |error: token::Error| match error {
        token::Error::Invalid(_) => code.because(
            "A REANA account needs a verified email address. Your token has none, and its issuer's \
             userinfo endpoint does not accept it. Log in again, or if it is a program's token, \
             ask your REANA administrator to map it.",
        ),
        other => other.into(),
    };
    let completed = cx.engine.verifier.complete(token, &bearer.raw);
    cx.ask_issuer(async { completed.await.map_err(refusal) }).await
}

fn newcomer(
    token: &VerifiedToken,
    has: &Attributes,
    settings: &Settings,
) -> Result<Newcomer, Refusal> {
    let Some(person) = has.email.as_deref().and_then(|email| Person::new(email).ok()) else {
        return Err(Code::EmailRequired.because(
            "A REANA account needs an email address, and your identity provider gave no \
                 usable one. Log in with the scopes \"openid profile email\".",
        ));
    };
    if token.issuer.config.trusted_email(has).is_none() {
        return Err(Code::EmailNotVerified.because(if has.has_email_verified {
            "Your email address is not verified. Verify it at your identity provider, then \
                 log in again."
        } else {
            "Your identity provider does not say whether your email address is verified \
                 (`email_verified`). If it verifies all, your REANA administrator can set \
                 `trust_emails`."
        }));
    }
    let fit = |text: &Option<Box<str>>| {
        let text = text.as_deref().unwrap_or(&person.email);
        Some(text.chars().filter(|c| !c.is_control()).take(LONGEST_TEXT).collect())
    };
    let person = Person { name: fit(&has.name), username: fit(&has.username), ..person };
    let issuer = &token.issuer.config;
    let domain = person.email.rsplit('@').next().unwrap_or_default();
    let links = |issuer: &IssuerSettings| {
        issuer.link_by_email.iter().any(|known| known.eq_ignore_ascii_case(domain))
    };
    let untrusted = settings.issuers.iter().filter(|issuer| !links(issuer));
    Ok(Newcomer {
        untrusted_issuers: untrusted.map(|issuer| issuer.issuer.clone()).collect(),
        identity: token.identity.clone(),
        actor: token.audit_actor("first-sight"),
        create: issuer.provision.then_some(settings.quota),
        // Beyond ASCII, different addresses can have the same lower case.
        link_by_email: person.email.is_ascii() && links(issuer),
        cipher: settings
            .legacy
            .cipher
            .clone()
            .filter(|_| settings.upstream == UpstreamMode::LegacyToken),
        person,
    })
}

fn unknown(token: &VerifiedToken) -> Refusal {
    let why = if token.is_service_account {
        "This service account has no REANA user."
    } else {
        "You are logged in, but have no account on this REANA. If you have an older one, run \
             `reana-authz link`."
    };
    Code::UnknownUser.because(format!(
        "{why} Ask your REANA administrator to add the subject \"{}\" of the issuer \"{}\".",
        Shown(&token.identity.subject),
        token.identity.issuer
    ))
}
