//! REANA's routes, of its versions 0.9 and 0.95.

use uuid::Uuid;

use super::pattern::matches;
use crate::model::Request;

/// Which of REANA's own ways to sign in are in use.
#[derive(Clone, Copy)]
pub struct SignIn {
    pub invenio: bool,
    /// REANA 0.95's.
    pub jwt_cookie: bool,
    /// Whether ours takes over the web interface's button, and its sign-out.
    pub our_button: bool,
    pub our_sign_out: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Public,
    User,
    Deny,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    /// Needs no user, or checks a secret of its own.
    Public,
    /// REANA 0.95's browser login, which needs its cookie back.
    BrowserLogin,
    /// Our own endpoints, which the proxy routes back to us.
    Own,
    /// The web interface's sign-in button and its sign-out, which lead to our web login.
    WebLogin,
    /// Invenio's, while sessions pass.
    Invenio,
    /// Invenio's, while sessions are denied.
    Closed,
    /// Where GitLab's webhooks arrive.
    Webhook,
    User,
}

const OWN: [&str; 2] = ["/api/authz/**", "/api/.well-known/openid-configuration"];
const PUBLIC: [&str; 3] = ["/api/ping", "/api/config", "/api/health"];
const BROWSER_LOGIN: [&str; 3] = ["/api/login", "/api/logout", "/api/oauth/callback"];
const INVENIO: [&str; 12] = [
    "/api/login",
    "/api/logout",
    "/api/register",
    "/api/me",
    "/api/sessions/**",
    "/api/oauth/**",
    "/api/confirm-email",
    "/api/send-confirmation-email",
    "/api/forgot-password",
    "/api/reset-password",
    "/api/change-password",
    "/oauth/**",
];
/// Those of Invenio's routes that do nothing without a valid session.
const INVENIO_SIGNED_IN: [&str; 4] =
    ["/api/logout", "/api/me", "/api/sessions/**", "/api/change-password"];

impl Class {
    pub fn access(self) -> Access {
        match self {
            Self::Public | Self::Invenio | Self::Own | Self::BrowserLogin | Self::WebLogin => {
                Access::Public
            }
            Self::Webhook | Self::User => Access::User,
            Self::Closed => Access::Deny,
        }
    }

    /// Whether REANA's server itself asks who is calling `path`, which is of this class.
    pub fn authenticates(self, path: &[u8]) -> bool {
        match self {
            Self::Webhook | Self::User => true,
            Self::Invenio => INVENIO_SIGNED_IN.iter().any(|pattern| matches(pattern, path)),
            Self::Public | Self::BrowserLogin | Self::Own | Self::WebLogin | Self::Closed => false,
        }
    }
}

/// Whether some ingress sends `path` to REANA's API. Traefik's prefixes are plain text.
fn is_api(path: &[u8]) -> bool {
    path.get(..4).is_some_and(|start| start.eq_ignore_ascii_case(b"/api"))
}

/// Whether every ingress sends `path` to REANA's API.
pub fn is_surely_api(path: &[u8]) -> bool {
    path.starts_with(b"/api/")
}

/// Whether every ingress sends `path` to REANA's server, which has Invenio's pages too.
pub fn is_surely_server(path: &[u8]) -> bool {
    is_surely_api(path) || path.starts_with(b"/oauth/")
}

pub fn classify(path: &[u8], request: &Request<'_>, sign_in: SignIn) -> Class {
    let among = |patterns: &[&str]| patterns.iter().any(|pattern| matches(pattern, path));
    let has = |header| request.values(header).next().is_some();
    if among(&OWN) {
        Class::Own
    } else if sign_in.our_button && request.is("GET") && among(&["/api/oauth/login/*"])
        || sign_in.our_sign_out && request.is("POST") && among(&["/api/logout"])
    {
        Class::WebLogin
    } else if sign_in.jwt_cookie && among(&BROWSER_LOGIN) {
        Class::BrowserLogin
    } else if among(&INVENIO) {
        // Left open, these would let anyone register an account under somebody else's email.
        if sign_in.invenio { Class::Invenio } else { Class::Closed }
    } else if !is_api(path) // The UI's files, and notebooks, which check their own token.
        || request.is_preflight()
        || request.is("GET") && among(&PUBLIC)
        || among(&["/api/quota"]) && has("x-quota-management-secret")
        || request.is("DELETE") && among(&["/api/token"]) && has("x-token-management-secret")
    {
        Class::Public
    } else if request.is("POST") && among(&["/api/workflows"]) {
        Class::Webhook
    } else {
        Class::User
    }
}

/// Whether REANA would hand out something that outlasts a peer token: one of its own tokens, a
/// webhook's secret, or a notebook with its password.
pub fn yields_credential(path: &[u8], has_tokens: bool) -> bool {
    let always = [
        "/api/token",
        "/api/gitlab/**",
        "/api/workflows/*/open/**",
        "/api/workflows/*/interactive-session-secret",
    ];
    always.iter().any(|pattern| matches(pattern, path)) || has_tokens && matches("/api/you", path)
}

/// Whether REANA would let another account read a workflow from now on.
pub fn shares_workflow(path: &[u8]) -> bool {
    matches("/api/workflows/*/share", path)
}

/// Whether the response may have the user's REANA token.
pub fn shows_token(path: &[u8]) -> bool {
    matches("/api/you", path) || matches("/api/token", path)
}

/// The workflow whose notebook or dashboard an ingress may send `path` to. Traefik's prefixes are
/// plain text, so whatever follows the id does not matter.
pub fn workflow_of(path: &[u8]) -> Option<Uuid> {
    Uuid::try_parse_ascii(path.get(1..37)?).ok()
}

/// Whether every ingress sends `path` to the workflow's notebook, if it has one.
pub fn is_surely_notebook(path: &[u8], workflow: Uuid) -> bool {
    let rest = path.strip_prefix(format!("/{workflow}").as_bytes());
    rest.is_some_and(|rest| {
        rest.is_empty()
            || rest.starts_with(b"/") && !rest.to_ascii_lowercase().starts_with(b"/dashboard")
    })
}

/// Whether REANA would answer with a redirect, which repeats the query and the token in it.
pub fn redirects(path: &[u8], request: &Request<'_>) -> bool {
    let wants_slash = matches("/api/workflows/*/close", path)
        || matches("/api/secrets", path) && !request.is("GET");
    wants_slash && !path.ends_with(b"/") || path.windows(2).any(|pair| pair == b"//")
}
