//! Finds the one credential of a request, and verifies it. Each kind has a file of its own.

mod access_token;
mod header_or_query;
mod jwt_cookie;
mod personal_token;
mod reana_token;
mod web_login;

use std::borrow::Cow;

pub use self::access_token::Bearer;
pub use self::header_or_query::{mentions_bearer, within_limit};
pub use self::reana_token::sealed;
pub use self::web_login::refuse as refuse_browser;
use super::account::InGoodStanding;
use super::{Code, Context, Refusal, Rule, Settings, Switch, cookies, explain, notebooks, policy};
use crate::model::{Auth, Request, is_personal};
use crate::reana::routes::Class;

pub enum Credential<'r> {
    /// An issuer's access token, a personal token, or one of REANA's own.
    Token(Cow<'r, str>),
    /// An issuer's access token in the configured cookie.
    JwtCookie(Cow<'r, str>),
    /// The cookie of our web login. If that has ended, Invenio's session may stand in.
    WebLogin { cookie: &'r [u8], or_session: bool },
    /// A webhook's `X-Gitlab-Token`.
    Gitlab(&'r str),
    /// Invenio's cookie.
    Session,
}

pub enum Verified<'r> {
    Here(Principal<'r>),
    /// It passes with no identity, for REANA's server to judge.
    ByReana(Deferred<'r>),
}

/// What a verified credential proves.
pub enum Principal<'r> {
    /// An identity at an issuer, with claims.
    Identity(Bearer<'r>),
    /// An account, with no identity and no claims.
    Account(InGoodStanding, Auth),
}

pub enum Deferred<'r> {
    Session,
    Gitlab,
    ExpiredCookie(Cow<'r, str>),
}

impl<'r> Credential<'r> {
    pub fn find(
        request: &Request<'r>,
        rule: &Rule<'_>,
        settings: &Settings,
    ) -> Result<Self, Refusal> {
        let legacy = &settings.legacy;
        let mut found = Self::of_user(request, settings)?;
        if rule.class == Some(Class::Webhook) && legacy.gitlab != Switch::Deny {
            let token = found.as_ref().and_then(Self::text);
            found = reana_token::find_gitlab(request, token)?.map(Self::Gitlab).or(found);
        }
        let has_session =
            || legacy.pass_sessions && rule.upstream_authenticates && cookies::has_session(request);
        match &mut found {
            Some(Self::WebLogin { or_session, .. }) => *or_session = has_session(),
            None if has_session() => found = Some(Self::Session),
            None if !rule.workflows.is_empty() => {
                found = notebooks::token(request, settings)?.map(Self::Token)
            }
            _ => {}
        }
        explain::credential(found.as_ref());
        found.ok_or_else(|| Refusal::missing_credentials(settings))
    }

    /// The credential that counts on any route. A token wins over a cookie.
    pub fn of_user(request: &Request<'r>, settings: &Settings) -> Result<Option<Self>, Refusal> {
        if let Some(token) = header_or_query::find(request)? {
            return Ok(Some(Self::Token(token)));
        }
        if let Some(cookie) = web_login::find(request, settings)? {
            return Ok(Some(Self::WebLogin { cookie, or_session: false }));
        }
        Ok(jwt_cookie::find(request, settings)?.map(Self::JwtCookie))
    }

    pub async fn verify(
        self,
        cx: &mut Context<'_>,
        rule: &Rule<'_>,
    ) -> Result<Verified<'r>, Refusal> {
        let deferred = match self {
            Self::Token(raw) if is_personal(&raw) => {
                return Ok(personal_token::verify(cx, &raw).await?.into());
            }
            Self::Token(raw) if access_token::is_of_issuer(cx, &raw).await? => {
                return Ok(access_token::verify(cx, raw).await?.into());
            }
            Self::Token(raw) => return Box::pin(reana_token::verify(cx, Auth::Legacy, &raw)).await,
            Self::JwtCookie(raw) => return jwt_cookie::verify(cx, raw, rule).await,
            Self::WebLogin { cookie, or_session } => match web_login::verify(cx, cookie).await {
                Err(refusal) if or_session && refusal.code == Code::SessionTerminated => {
                    Deferred::Session
                }
                bearer => return Ok(bearer?.into()),
            },
            Self::Gitlab(_) if cx.settings().legacy.gitlab == Switch::Pass => Deferred::Gitlab,
            Self::Gitlab(raw) => return Box::pin(reana_token::verify(cx, Auth::Gitlab, raw)).await,
            Self::Session => Deferred::Session,
        };
        policy::check_without_claims(cx, &rule.requirements)?;
        Ok(Verified::ByReana(deferred))
    }

    /// For our own endpoints and the gateway, where there is no REANA to defer to.
    pub async fn verify_here(self, cx: &mut Context<'_>) -> Result<Principal<'r>, Refusal> {
        match self.verify(cx, &Rule::OWN).await? {
            Verified::Here(principal) => Ok(principal),
            Verified::ByReana(_) => Err(Refusal::missing_credentials(cx.settings())),
        }
    }

    /// Like [`Self::verify_here`], but `None` for any kind of credential that proves no identity.
    pub async fn verify_identity(
        self,
        cx: &mut Context<'_>,
    ) -> Result<Option<Bearer<'r>>, Refusal> {
        if let Self::Token(raw) = &self
            && !access_token::is_of_issuer(cx, raw).await?
        {
            return Ok(None);
        }
        match self.verify_here(cx).await? {
            Principal::Identity(bearer) => Ok(Some(bearer)),
            Principal::Account(..) => Ok(None),
        }
    }

    pub fn text(&self) -> Option<&str> {
        match self {
            Self::Token(raw) | Self::JwtCookie(raw) => Some(raw),
            Self::Gitlab(raw) => Some(raw),
            Self::WebLogin { .. } | Self::Session => None,
        }
    }
}

impl<'r> From<Bearer<'r>> for Verified<'r> {
    fn from(bearer: Bearer<'r>) -> Self {
        Self::Here(Principal::Identity(bearer))
    }
}
