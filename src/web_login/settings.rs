//! The settings of the web login, and the cookies that follow from them.

use std::time::Duration;

use url::form_urlencoded::byte_serialize;

use crate::util::seal::SealingKey;

/// The login's cookie and that of a sign-in under way, without HTTPS and with it. The prefix
/// keeps a sibling domain from planting them.
pub const COOKIES: [&str; 4] =
    ["reana-login", "reana-signin", "__Host-reana-login", "__Host-reana-signin"];

#[derive(Clone, Debug)]
pub struct Settings {
    /// Where browsers reach REANA.
    pub origin: String,
    pub idle: Duration,
    pub lifetime: Duration,
    pub key: SealingKey,
}

impl Settings {
    pub fn login_cookie(&self) -> &'static str {
        COOKIES[if self.is_https() { 2 } else { 0 }]
    }

    pub fn sign_in_cookie(&self) -> &'static str {
        COOKIES[if self.is_https() { 3 } else { 1 }]
    }

    /// A `Set-Cookie` value. Not `Strict`: the provider and GitLab send the browser back to us.
    pub fn set_cookie(&self, name: &str, value: &str, lifetime: Duration) -> String {
        let (seconds, secure) = (lifetime.as_secs(), if self.is_https() { "; Secure" } else { "" });
        format!("{name}={value}; Path=/; Max-Age={seconds}; HttpOnly; SameSite=Lax{secure}")
    }

    /// Where a browser signs in, to go on to `next`.
    pub fn sign_in_url(&self, next: &str) -> String {
        let next = String::from_iter(byte_serialize(next.as_bytes()));
        format!("{}/api/authz/login?next={next}", self.origin)
    }

    pub(super) fn redirect_uri(&self) -> String {
        format!("{}/api/authz/callback", self.origin)
    }

    fn is_https(&self) -> bool {
        self.origin.starts_with("https:")
    }
}
