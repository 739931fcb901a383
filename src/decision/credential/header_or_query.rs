//! A token in `Authorization: Bearer` or in `?access_token=`.

use std::borrow::Cow;

use crate::decision::query::{self, Parameter};
use crate::decision::{Code, Refusal};
use crate::model::Request;
use crate::util::text::all_bytes;

const TOKEN_LIMIT: usize = 32 * 1024;

pub fn find<'r>(request: &Request<'r>) -> Result<Option<Cow<'r, str>>, Refusal> {
    let mut headers = request.values("authorization");
    let mut found = headers.next().map(from_header).transpose()?.flatten().map(Cow::Borrowed);
    if headers.next().is_some() {
        return Err(Refusal::ambiguous());
    }
    for (_, parameter) in request.query().into_iter().flat_map(query::parameters) {
        let token = match parameter {
            Parameter::Token(token) if token.trim().len() == token.len() => token,
            // A token pasted into a variable often brings a line end along.
            Parameter::Token(token) => token.trim().to_owned().into(),
            Parameter::Hidden => return Err(Refusal::ambiguous()),
            Parameter::Other => continue,
        };
        match &found {
            _ if token.is_empty() => {}
            Some(other) if *other != token => return Err(Refusal::ambiguous()),
            _ => found = Some(token),
        }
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

/// Whether an `Authorization` value has a bearer token anywhere in it.
pub fn mentions_bearer(value: &[u8]) -> bool {
    value.windows(6).any(|word| word.eq_ignore_ascii_case(b"bearer"))
}

fn from_header(value: &[u8]) -> Result<Option<&str>, Refusal> {
    // Proxies join repeated headers with a comma, which no bearer token contains.
    if value.contains(&b',') && mentions_bearer(value) {
        return Err(Refusal::ambiguous());
    }
    let mut parts = value.trim_ascii().splitn(2, u8::is_ascii_whitespace);
    if !parts.next().is_some_and(|scheme| scheme.eq_ignore_ascii_case(b"bearer")) {
        return Ok(None);
    }
    let token = parts.next().unwrap_or_default().trim_ascii();
    let graphic = all_bytes(token, |byte| byte.is_ascii_graphic());
    match std::str::from_utf8(token) {
        Ok(token) if graphic && !token.is_empty() => Ok(Some(token)),
        _ => Err(Code::MalformedCredentials
            .because("The Authorization header must be \"Bearer\", a space and one token.")),
    }
}
