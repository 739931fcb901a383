//! Why a request is not let in: the one place that ties a code to its status and its reply.

use std::borrow::Cow;

use super::Settings;
use crate::{accounts, federation, token, web_login};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Refusal {
    pub code: Code,
    /// REANA's clients print this, so it tells a researcher what to do next.
    pub message: Cow<'static, str>,
    /// Where a redirect leads. It is absolute, as Traefik would resolve it against our own address.
    pub location: Option<Box<str>>,
}

macro_rules! codes {
    ($($variant:ident $status:literal $name:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Code { $($variant,)* }

        impl Code {
            pub fn status(self) -> u16 {
                match self { $(Self::$variant => $status,)* }
            }

            /// The name in replies, logs and metrics.
            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }
        }
    };
}

codes! {
    SignIn 302 "sign_in",
    CleanUrl 302 "clean_url",
    SignOut 307 "sign_out",
    SignInFailed 400 "sign_in_failed",
    AmbiguousCredentials 400 "ambiguous_credentials",
    MalformedCredentials 400 "malformed_credentials",
    InvalidRequest 400 "invalid_request",
    UnsupportedGrantType 400 "unsupported_grant_type",
    InvalidScope 400 "invalid_scope",
    UnsafeRequest 400 "unsafe_request",
    MissingCredentials 401 "missing_credentials",
    InvalidToken 401 "invalid_token",
    TokenExpired 401 "token_expired",
    TokenRevoked 401 "token_revoked",
    LegacyTokenRetired 401 "legacy_token_retired",
    SessionTerminated 401 "session_terminated",
    NotOwner 403 "not_owner",
    PersonalTokenNotAllowed 403 "personal_token_not_allowed",
    ReadOnlyToken 403 "read_only_token",
    RouteDenied 403 "route_denied",
    SessionsDisabled 403 "sessions_disabled",
    UserBlocked 403 "user_blocked",
    AccessNotGranted 403 "access_not_granted",
    UnknownUser 403 "unknown_user",
    AccountLinkRequired 403 "account_link_required",
    EmailRequired 403 "email_required",
    EmailNotVerified 403 "email_not_verified",
    IdentityConflict 403 "identity_conflict",
    CrossSiteRequest 403 "cross_site_request",
    LinkProofInvalid 403 "link_proof_invalid",
    LinkNotAllowed 403 "link_not_allowed",
    PeerNotAllowed 403 "peer_not_allowed",
    UnknownPeer 403 "unknown_peer",
    NotFound 404 "not_found",
    LoginNotConfigured 404 "login_not_configured",
    MethodNotAllowed 405 "method_not_allowed",
    IdentityAlreadyLinked 409 "identity_already_linked",
    TooManyAttempts 429 "too_many_attempts",
    IssuerUnavailable 503 "issuer_unavailable",
    StoreUnavailable 503 "store_unavailable",
    Overloaded 503 "overloaded",
}

impl Code {
    pub fn because(self, message: impl Into<Cow<'static, str>>) -> Refusal {
        Refusal { code: self, message: message.into(), location: None }
    }

    pub fn to(self, location: String) -> Refusal {
        Refusal {
            location: Some(location.into()),
            ..self.because("The request goes on at another address.")
        }
    }
}

impl Refusal {
    pub fn invalid_token(why: impl std::fmt::Display) -> Self {
        Code::InvalidToken.because(format!("The access token is not valid: {why}."))
    }

    pub fn token_expired() -> Self {
        Code::TokenExpired
            .because("The access token has expired. Get a new one from your identity provider.")
    }

    pub fn token_revoked() -> Self {
        Code::TokenRevoked.because(
            "The access token was revoked. Log in again to get a new one. If you just did, wait a \
             minute first.",
        )
    }

    pub fn missing_credentials(settings: &Settings) -> Self {
        Code::MissingCredentials.because(settings.legacy.how_to_log_in())
    }

    pub fn ambiguous() -> Self {
        Code::AmbiguousCredentials.because(
            "The request carries more than one credential. Send one token, in the Authorization \
             header or as access_token.",
        )
    }

    pub fn issuer_unavailable() -> Self {
        Code::IssuerUnavailable.because(
            "Your identity provider cannot be reached. There is no need to log in again; \
             try again shortly.",
        )
    }

    pub fn store_unavailable() -> Self {
        Code::StoreUnavailable.because("The user database cannot be reached. Try again shortly.")
    }

    pub fn overloaded() -> Self {
        Code::Overloaded.because("The authorization service is too busy. Try again shortly.")
    }

    pub fn headers(&self) -> Vec<(&'static str, &str)> {
        let mut headers = vec![
            ("content-type", "application/json"),
            ("cache-control", "no-store"),
            ("x-content-type-options", "nosniff"),
        ];
        let challenge = |value| Some(("www-authenticate", value));
        headers.extend(match (self.code, self.code.status()) {
            (Code::MissingCredentials, _) => challenge(r#"Bearer realm="reana""#),
            (Code::AmbiguousCredentials | Code::MalformedCredentials, _) => {
                challenge(r#"Bearer realm="reana", error="invalid_request""#)
            }
            (_, 401) => challenge(r#"Bearer realm="reana", error="invalid_token""#),
            (_, 429) => Some(("retry-after", "600")),
            (_, 503) => Some(("retry-after", "5")),
            _ => None,
        });
        headers.extend(self.location.as_deref().map(|location| ("location", location)));
        headers
    }

    pub fn body(&self, request_id: &str) -> serde_json::Value {
        let (code, message) = (self.code.name(), &self.message);
        serde_json::json!({ "code": code, "message": message, "request_id": request_id })
    }
}

impl From<token::Error> for Refusal {
    fn from(error: token::Error) -> Self {
        match error {
            token::Error::Invalid(why) => Self::invalid_token(why),
            token::Error::Expired => Self::token_expired(),
            token::Error::KeyNotFetchedYet => Code::IssuerUnavailable.because(
                "The key that signed your token is not known yet. Try again in 10 seconds.",
            ),
            token::Error::IssuerUnavailable => Self::issuer_unavailable(),
            token::Error::Overloaded => Self::overloaded(),
        }
    }
}

impl From<accounts::Error> for Refusal {
    fn from(error: accounts::Error) -> Self {
        match error {
            accounts::Error::StoreUnavailable => Self::store_unavailable(),
            accounts::Error::Overloaded => Self::overloaded(),
            accounts::Error::IdentityConflict => Code::IdentityConflict.because(
                "Your identity is mapped to two accounts. Ask your REANA administrator to remove \
                 one mapping.",
            ),
        }
    }
}

impl From<federation::Error> for Refusal {
    fn from(error: federation::Error) -> Self {
        match error {
            federation::Error::Scope => Code::InvalidScope
                .because("A peer token has only scopes that yours has and that this peer may get."),
            federation::Error::Expired => Self::token_expired(),
            federation::Error::Signing => {
                Code::IssuerUnavailable.because("No peer token can be signed.")
            }
        }
    }
}

impl From<web_login::Error> for Refusal {
    fn from(error: web_login::Error) -> Self {
        match error {
            web_login::Error::Ended => {
                Code::SessionTerminated.because("Your login has ended. Sign in again.")
            }
            web_login::Error::Failed(why) => Code::SignInFailed.because(why),
            web_login::Error::IssuerUnavailable => Self::issuer_unavailable(),
            web_login::Error::Store(error) => error.into(),
        }
    }
}
