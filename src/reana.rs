//! What is peculiar to REANA.

use crate::decision::Request;

/// GitLab's webhooks carry a user's token in this header, and it outranks `access_token`.
pub const GITLAB_HEADER: &str = "x-gitlab-token";

/// Invenio's cookies, which outrank every token, and the one in which REANA 0.95 keeps a JWT.
pub const SESSION_COOKIES: [&str; 3] = ["session", "remember_token", "reana_at"];

pub fn is_public(request: &Request<'_>) -> bool {
    matches!(request.method, "GET" | "HEAD")
        && matches!(request.path(), "/api/ping" | "/api/config")
}
