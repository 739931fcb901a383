//! What is peculiar to REANA.

mod cipher;
pub mod routes;

pub use self::cipher::TokenCipher;

/// GitLab's webhooks carry a user's token in this header, and it outranks `access_token`.
pub const GITLAB_HEADER: &str = "x-gitlab-token";

/// Invenio's cookies, which outrank every token.
pub const SESSION_COOKIES: [&str; 2] = ["session", "remember_token"];

/// Where REANA 0.95 keeps a browser's JWT.
pub const JWT_COOKIE: &str = "reana_at";
