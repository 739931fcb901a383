//! What is peculiar to REANA.

mod cipher;
pub mod pattern;
pub mod routes;

pub use self::cipher::TokenCipher;

/// GitLab's webhooks carry a user's token in this header, and it outranks `access_token`.
pub const GITLAB_HEADER: &str = "x-gitlab-token";

/// Invenio's cookies, which outrank every token.
pub const SESSION_COOKIES: [&str; 2] = ["session", "remember_token"];

/// Where REANA 0.95 keeps a browser's JWT.
pub const JWT_COOKIE: &str = "reana_at";

/// Names the refresh token with which REANA 0.95 renews that JWT.
pub const RENEWAL_COOKIE: &str = "reana_sid";

/// Whether `text` has the shape of the tokens that REANA makes: 16 bytes in base64url.
pub fn looks_like_token(text: &str) -> bool {
    text.len() == 22
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
}
