//! Finds the one credential of a request.

use std::borrow::Cow;

use super::query::{self, Parameter};
use super::{Code, Refusal, Request, cookies, cross_site};
use crate::config::Cookie;
use crate::reana::GITLAB_HEADER;
use crate::token::is_jwt;

const TOKEN_LIMIT: usize = 32 * 1024;

/// The token in `Authorization: Bearer` or in `?access_token=`, or else in the cookie.
pub fn token<'a>(
    request: &Request<'a>,
    cookie: Option<&Cookie>,
) -> Result<Option<Cow<'a, str>>, Refusal> {
    let mut headers = request.values("authorization");
    let mut found = headers.next().map(bearer).transpose()?.flatten().map(Cow::Borrowed);
    if headers.next().is_some() {
        return Err(ambiguous());
    }
    for (_, parameter) in request.query().into_iter().flat_map(query::parameters) {
        let token = match parameter {
            Parameter::Token(token) if token.trim().len() == token.len() => token,
            // A token pasted into a variable often brings a line end along.
            Parameter::Token(token) => token.trim().to_owned().into(),
            Parameter::Hidden => return Err(ambiguous()),
            Parameter::Other => continue,
        };
        match &found {
            _ if token.is_empty() => {}
            Some(other) if *other != token => return Err(ambiguous()),
            _ => found = Some(token),
        }
    }
    if let (None, Some(cookie)) = (&found, cookie) {
        found = from_cookie(request, cookie)?;
    }
    found.as_deref().map(within_limit).transpose()?;
    Ok(found)
}

pub fn within_limit(token: &str) -> Result<&str, Refusal> {
    if token.len() > TOKEN_LIMIT {
        return Err(Refusal::invalid_token("it is over the limit of 32 KiB"));
    }
    Ok(token)
}

/// The token of a GitLab webhook. REANA would prefer it to `token`, so the two must not differ.
pub fn gitlab<'a>(request: &Request<'a>, token: Option<&str>) -> Result<Option<&'a str>, Refusal> {
    let mut values = request.values(GITLAB_HEADER).filter(|value| !value.is_empty());
    let Some(value) = values.next() else { return Ok(None) };
    let hook = std::str::from_utf8(value).map_err(|_| Refusal::invalid_token("it is not text"))?;
    if values.next().is_some() || hook.contains(',') || token.is_some_and(|token| token != hook) {
        return Err(ambiguous());
    }
    Ok(Some(hook))
}

/// Whether an `Authorization` value has a bearer token anywhere in it.
pub fn mentions_bearer(value: &[u8]) -> bool {
    value.windows(6).any(|word| word.eq_ignore_ascii_case(b"bearer"))
}

fn from_cookie<'a>(
    request: &Request<'a>,
    cookie: &Cookie,
) -> Result<Option<Cow<'a, str>>, Refusal> {
    let mut values = cookies::values(request, &cookie.name).filter(|value| !value.is_empty());
    let Some(value) = values.next() else { return Ok(None) };
    // A sibling domain can plant a second cookie of the same name.
    if values.any(|other| other != value) {
        return Err(ambiguous());
    }
    cross_site::check(request, cookie)?;
    let token = String::from_utf8_lossy(value);
    if !is_jwt(&token) {
        return Err(Refusal::invalid_token("the cookie holds no JWT"));
    }
    Ok(Some(token))
}

fn bearer(value: &[u8]) -> Result<Option<&str>, Refusal> {
    // Proxies join repeated headers with a comma, which no bearer token contains.
    if value.contains(&b',') && mentions_bearer(value) {
        return Err(ambiguous());
    }
    let mut parts = value.trim_ascii().splitn(2, u8::is_ascii_whitespace);
    if !parts.next().is_some_and(|scheme| scheme.eq_ignore_ascii_case(b"bearer")) {
        return Ok(None);
    }
    let token = parts.next().unwrap_or_default().trim_ascii();
    // No early exit, so that the compiler checks many bytes at a time.
    let graphic = token.iter().fold(true, |all, byte| all & byte.is_ascii_graphic());
    match std::str::from_utf8(token) {
        Ok(token) if graphic && !token.is_empty() => Ok(Some(token)),
        _ => Err(Code::MalformedCredentials
            .because("The Authorization header must be \"Bearer\", a space and one token.")),
    }
}

fn ambiguous() -> Refusal {
    Code::AmbiguousCredentials.because(
        "The request carries more than one credential. Send one token, in the Authorization \
         header or as access_token.",
    )
}
