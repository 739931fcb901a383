//! What is peculiar to REANA.

use crate::decision::Request;

/// GitLab's webhooks carry a user's token in this header, and it outranks `access_token`.
pub const GITLAB_HEADER: &str = "x-gitlab-token";

/// Invenio's cookies, which outrank every token.
pub const SESSION_COOKIES: [&str; 2] = ["session", "remember_token"];

pub fn is_public(request: &Request<'_>) -> bool {
    matches!(request.method, "GET" | "HEAD")
        && matches!(request.path(), "/api/ping" | "/api/config")
}
