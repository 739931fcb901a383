//! The checks of [`crate::fuzz`] on requests. Each compares us with a simpler, separate reading.

use percent_encoding::percent_decode_str;
use url::form_urlencoded;

use super::credential::Credential;
use super::permit::{Forward, Upstream};
use super::{Permit, Rule};
use crate::fuzz::CONFIG;
use crate::model::Request;

fn get<'a>(target: &'a str, headers: Vec<(&'a str, &'a [u8])>) -> Request<'a> {
    Request { method: "GET", target, headers, ..Request::default() }
}

fn anonymous(request: &Request<'_>) -> Permit {
    Permit::new("public", request, None, Forward::Nothing, Upstream::Server, &CONFIG.decision)
}

/// Lines of input: an `Authorization` value, a query, and a `Cookie` value.
pub fn credentials(data: &[u8]) {
    let mut lines = data.split(|&byte| byte == b'\n');
    let [header, query, cookie] = [(); 3].map(|()| lines.next().unwrap_or_default());
    let target = format!("/api/you?{}", String::from_utf8_lossy(query));
    let request = get(&target, vec![("authorization", header), ("cookie", cookie)]);
    // We leave a plus sign as it is, since no token has a space.
    let query = request.query().unwrap_or_default().replace('+', "%2B");
    let in_query = form_urlencoded::parse(query.as_bytes());
    let in_query =
        in_query.filter(|(name, value)| name == "access_token" && !value.trim().is_empty());
    let in_query = Vec::from_iter(in_query.map(|(_, value)| value.into_owned()));
    match Credential::of_user(&request, &CONFIG.decision) {
        Ok(Some(found)) => {
            let token = found.text().unwrap_or_default();
            assert!(in_query.iter().all(|value| value.trim() == token));
            let sent = |text: &[u8]| String::from_utf8_lossy(text).contains(token);
            assert!(!token.is_empty() && (sent(header) || sent(cookie) || !in_query.is_empty()));
        }
        Ok(None) => {
            assert!(in_query.is_empty() && !header.to_ascii_lowercase().starts_with(b"bearer "))
        }
        Err(refusal) => assert!(matches!(refusal.code.status(), 400 | 401)),
    }
}

pub fn query(data: &[u8]) {
    let target = format!("/api/ping?{}", String::from_utf8_lossy(data));
    let sent_on = anonymous(&get(&target, Vec::new())).target.unwrap_or(target.clone());
    let (path, query) = sent_on.split_once('?').unwrap_or((&sent_on, ""));
    assert_eq!(path, "/api/ping");
    let has_token = |query: &str| {
        form_urlencoded::parse(query.replace(';', "&").as_bytes())
            .any(|(name, _)| name == "access_token")
    };
    assert!(!has_token(query) && !query.contains('#'));
    if !has_token(&target["/api/ping?".len()..]) && !target.contains('#') {
        assert_eq!(sent_on, target);
    }
}

pub fn cookies(data: &[u8]) {
    let lines = Vec::from_iter(data.split(|&byte| byte == b'\n'));
    let permit = anonymous(&get("/", lines.iter().map(|&line| ("cookie", line)).collect()));
    let sent_on = match permit.set.iter().find(|(name, _)| *name == "cookie") {
        Some((_, value)) => value.clone(),
        None if permit.remove.contains(&"cookie".into()) => return,
        None => String::from_utf8_lossy(&lines.join(&b';')).into_owned(),
    };
    for separators in [&[';'][..], &[';', ','], &[';', ' ']] {
        for (name, _) in sent_on.split(separators).filter_map(|pair| pair.split_once('=')) {
            assert!(!["session", "remember_token", "reana_at", "jwt"].contains(
                &name.trim_matches(|c: char| !c.is_ascii_graphic() || "!\"".contains(c))
            ));
        }
    }
}

pub fn path(data: &[u8]) {
    let target = String::from_utf8_lossy(data);
    let request = get(&target, Vec::new());
    let Ok(rule) = Rule::of(&request, &CONFIG.decision) else { return };
    let decoded = percent_decode_str(request.path()).decode_utf8_lossy();
    let mut resolved = Vec::new();
    for segment in decoded.split('/') {
        match segment {
            "" | "." => {}
            ".." => drop(resolved.pop()),
            _ => resolved.push(segment),
        }
    }
    assert!(!resolved.starts_with(&["api", "secrets"]));
    if let ["api", rest @ ..] = &resolved[..] {
        let open = matches!(rest, ["ping" | "config" | "health"] | ["authz" | ".well-known", ..]);
        assert!(open || !rule.public);
    }
}
