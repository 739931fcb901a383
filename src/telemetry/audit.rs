//! One JSON line per decision.

use chrono::{DateTime, Utc};
use serde::Serialize;

use super::Outcome;
use super::sink::Sink;
use crate::model::UserId;

pub static AUDIT: Sink = Sink::new("audit");

/// The most of a request's own text that a line repeats, in bytes.
const LONGEST: usize = 512;

#[derive(Serialize)]
struct Line<'a> {
    time: DateTime<Utc>,
    request_id: &'a str,
    verdict: &'a str,
    reason: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    status: Option<u16>,
    #[serde(skip_serializing_if = "Option::is_none")]
    message: Option<&'a str>,
    #[serde(skip_serializing_if = "str::is_empty")]
    client: &'a str,
    method: &'a str,
    host: &'a str,
    path: &'a str,
    auth: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    user_id: Option<UserId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    issuer: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    subject: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    actor: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    peer: Option<&'a str>,
    duration_us: u64,
}

pub fn write(outcome: &Outcome<'_>) {
    let Outcome { request, denial, identity, .. } = outcome;
    let line = Line {
        time: Utc::now(),
        request_id: request.id(),
        verdict: outcome.verdict,
        reason: outcome.reason,
        status: denial.map(|(status, _)| status),
        message: denial.map(|(_, message)| message),
        client: cut(request.client),
        method: cut(request.method),
        host: cut(request.host),
        path: loggable(request.path()),
        auth: outcome.auth,
        user_id: outcome.user_id,
        issuer: identity.map(|identity| &*identity.issuer),
        subject: identity.map(|identity| &*identity.subject),
        actor: outcome.actor,
        peer: outcome.destination,
        duration_us: outcome.took.as_micros() as u64,
    };
    AUDIT.line(|pending| {
        let _ = serde_json::to_writer(&mut *pending, &line);
        pending.push(b'\n');
    });
}

/// A path, without a token that a client has put behind `&`, `;` or `%3F` by mistake.
pub fn loggable(path: &str) -> &str {
    let path = cut(path);
    let is_named = |rest: &str| {
        rest.starts_with('=') || rest.get(..3).is_some_and(|s| s.eq_ignore_ascii_case("%3d"))
    };
    let mut ends = path.match_indices("token").map(|(at, word)| at + word.len());
    ends.find(|&end| is_named(&path[end..])).map_or(path, |end| &path[..end])
}

pub fn cut(text: &str) -> &str {
    &text[..text.floor_char_boundary(LONGEST)]
}
