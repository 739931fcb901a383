//! One JSON line per decision.

use std::cell::RefCell;
use std::time::{Duration, SystemTime};

use chrono::DateTime;

use super::Outcome;
use super::sink::Sink;
use crate::util::text::all_bytes;

pub static AUDIT: Sink = Sink::new("audit");

/// The most of a request's own text that a line repeats, in bytes.
const LONGEST: usize = 512;

pub fn write(outcome: &Outcome<'_>) {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    AUDIT.line(|pending| Line(pending).write(outcome, now));
}

/// The members' names need no escaping, and their values hardly ever. Through serde, looking for
/// that costs as much as the decision.
struct Line<'a>(&'a mut Vec<u8>);

impl Line<'_> {
    fn write(mut self, outcome: &Outcome<'_>, now: Duration) {
        let Outcome { request, denial, identity, .. } = *outcome;
        self.begin(now);
        self.text("request_id", request.id());
        self.text("verdict", outcome.verdict);
        self.text("reason", outcome.reason);
        if let Some((status, message)) = denial {
            self.json("status", status);
            self.text("message", message);
        }
        if !request.client.is_empty() {
            self.text("client", cut(request.client));
        }
        self.text("method", cut(request.method));
        self.text("host", cut(request.host));
        self.text("path", loggable(request.path()));
        self.text("auth", outcome.auth);
        if let Some(user) = outcome.user_id {
            self.text("user_id", user.0.hyphenated().encode_lower(&mut [0; 36]));
        }
        if let Some(identity) = identity {
            self.text("issuer", &identity.issuer);
            self.text("subject", &identity.subject);
        }
        for (name, peer) in [("actor", outcome.actor), ("peer", outcome.destination)] {
            peer.inspect(|peer| self.text(name, peer));
        }
        self.json("duration_us", outcome.took.as_micros() as u64);
        self.0.extend_from_slice(b"}\n");
    }

    fn begin(&mut self, now: Duration) {
        thread_local! {
            static SECOND: RefCell<(u64, String)> = const { RefCell::new((u64::MAX, String::new())) };
        }
        SECOND.with_borrow_mut(|(second, start)| {
            if *second != now.as_secs() {
                let time = DateTime::from_timestamp(now.as_secs() as i64, 0).unwrap_or_default();
                (*second, *start) = (now.as_secs(), format!(r#"{{"time":"{:?}"#, time.naive_utc()));
            }
            self.0.extend_from_slice(start.as_bytes());
        });
        let (mut fraction, mut rest) = (*b".000000000Z\"", now.subsec_nanos());
        for digit in fraction[1..10].iter_mut().rev() {
            (*digit, rest) = (b'0' + (rest % 10) as u8, rest / 10);
        }
        self.0.extend_from_slice(&fraction);
    }

    fn text(&mut self, name: &str, value: &str) {
        let is_plain = |byte: u8| (byte >= b' ') & (byte != b'"') & (byte != b'\\');
        if !all_bytes(value, is_plain) {
            return self.json(name, value);
        }
        self.name(name);
        self.0.push(b'"');
        self.0.extend_from_slice(value.as_bytes());
        self.0.push(b'"');
    }

    fn json(&mut self, name: &str, value: impl serde::Serialize) {
        self.name(name);
        let _ = serde_json::to_writer(&mut *self.0, &value);
    }

    fn name(&mut self, name: &str) {
        self.0.extend_from_slice(b",\"");
        self.0.extend_from_slice(name.as_bytes());
        self.0.extend_from_slice(b"\":");
    }
}

/// A path, without a token that a client has put behind `&`, `;` or `%3F` by mistake.
pub fn loggable(path: &str) -> &str {
    let path = cut(path);
    if !path.contains("token") {
        return path;
    }
    let is_named = |rest: &str| {
        rest.starts_with('=') || rest.get(..3).is_some_and(|s| s.eq_ignore_ascii_case("%3d"))
    };
    let mut ends = path.match_indices("token").map(|(at, word)| at + word.len());
    ends.find(|&end| is_named(&path[end..])).map_or(path, |end| &path[..end])
}

pub fn cut(text: &str) -> &str {
    &text[..text.floor_char_boundary(LONGEST)]
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::model::Request;

    #[test]
    fn any_text_comes_back_whole_from_one_line() {
        for (second, character) in ('\0'..='\u{100}').chain(['\u{2028}', char::MAX]).enumerate() {
            let text = format!("a{character}b");
            let headers = vec![("x-request-id", &b"r-1"[..])];
            let request = Request {
                method: "GET",
                host: &text,
                target: "/x?y",
                headers,
                ..Request::default()
            };
            let outcome = Outcome {
                request: &request,
                verdict: "deny",
                reason: "invalid_token",
                denial: Some((401, &text)),
                auth: "jwt",
                user_id: None,
                identity: None,
                actor: None,
                destination: Some("r2"),
                took: Duration::from_micros(7),
            };
            let mut line = Vec::new();
            Line(&mut line).write(&outcome, Duration::new(second as u64 / 2, 1_002_030));
            assert_eq!(line.iter().position(|&byte| byte == b'\n'), Some(line.len() - 1));
            let time =
                format!("1970-01-01T00:{:02}:{:02}.001002030Z", second / 120, second / 2 % 60);
            let expected = json!({
                "time": time, "request_id": "r-1", "verdict": "deny", "reason": "invalid_token",
                "status": 401, "message": text, "method": "GET", "host": text, "path": "/x",
                "auth": "jwt", "peer": "r2", "duration_us": 7,
            });
            assert_eq!(serde_json::from_slice::<Value>(&line).unwrap(), expected);
        }
    }
}
