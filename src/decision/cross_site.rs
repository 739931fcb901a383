//! Keeps other sites from acting with a user's cookie.

use super::{Code, Refusal};
use crate::model::Request;

/// Browsers say where a request comes from. One that says nothing is not from a browser, and its
/// sender chose to send the cookie.
pub fn check(request: &Request<'_>, trusted_origins: &[String]) -> Result<(), Refusal> {
    let reads = request.is("GET") || request.is("OPTIONS");
    if reads && !request.is_upgrade() {
        return Ok(());
    }
    check_origin(request, trusted_origins)
}

/// The same for a request of any kind.
pub fn check_origin(request: &Request<'_>, trusted_origins: &[String]) -> Result<(), Refusal> {
    let text = |name| request.values(name).next().map(String::from_utf8_lossy);
    let origin = text("origin");
    let trusted = trusted_origins.iter().any(|trusted| origin.as_deref() == Some(trusted));
    let same_origin = match (text("sec-fetch-site"), origin.or_else(|| text("referer"))) {
        (Some(site), _) => site == "same-origin" || site == "none",
        (None, Some(url)) => {
            let host = url.split_once("://").and_then(|(_, rest)| rest.split('/').next());
            host.is_some_and(|host| host.eq_ignore_ascii_case(request.host))
        }
        (None, None) => true,
    };
    if trusted || same_origin {
        return Ok(());
    }
    Err(Code::CrossSiteRequest.because(
        "Another site may not act with your REANA cookie. Use REANA's own pages, or send a token.",
    ))
}
