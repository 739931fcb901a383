//! The identity headers.

use super::Caller;
use super::credential::Bearer;
use crate::model::{Names, escaped};
use crate::reana;

const PREFIX: &str = "x-reana-user";
const ID: &str = "x-reana-user-id";
const EMAIL: &str = "x-reana-user-email";
const ISSUER: &str = "x-reana-user-issuer";
const SUBJECT: &str = "x-reana-user-subject";
const ROLES: &str = "x-reana-user-roles";
const GROUPS: &str = "x-reana-user-groups";
const AUTH: &str = "x-reana-user-auth";
const ACTOR: &str = "x-reana-user-actor";
const TRUNCATED: &str = "x-reana-user-truncated";
pub const ALL: [&str; 9] = [ID, EMAIL, ISSUER, SUBJECT, ROLES, GROUPS, AUTH, ACTOR, TRUNCATED];

/// REANA drops a request with 10 KB of headers. This leaves room under 4 KiB for `TRUNCATED`.
const BUDGET: usize = 4000;
/// The `: ` and the line end of each header.
const FRAMING: usize = 4;

/// Whether REANA's server could take `name` for an identity header or for GitLab's.
pub fn is_reserved(name: &str) -> bool {
    let fold =
        |byte: u8| if byte.is_ascii_alphanumeric() { byte.to_ascii_lowercase() } else { b'-' };
    let folded = name.bytes().map(fold);
    folded.clone().take(PREFIX.len()).eq(PREFIX.bytes()) || folded.eq(reana::GITLAB_HEADER.bytes())
}

pub fn describe(caller: &Caller<'_>) -> Vec<(&'static str, String)> {
    let mut headers = Writer { headers: Vec::with_capacity(10), room: BUDGET, cut: Vec::new() };
    match caller.user.account() {
        Some(account) => headers.add(ID, account.id.0.hyphenated().encode_lower(&mut [0; 36])),
        None => headers.headers.push((ID, "<a new id>".into())),
    }
    headers.add(AUTH, caller.auth.name());
    headers.add(EMAIL, &escaped(caller.user.email()));
    if let Some(Bearer { token, attributes, .. }) = &caller.bearer {
        headers.add(ACTOR, &escaped(token.actor().unwrap_or_default()));
        headers.add(ISSUER, &escaped(&token.identity.issuer));
        headers.add(SUBJECT, &escaped(&token.identity.subject));
        headers.add(ROLES, attributes.roles.as_ref().map_or("", Names::joined));
        headers.add(GROUPS, attributes.groups.as_ref().map_or("", Names::joined));
    }
    if !headers.cut.is_empty() {
        headers.headers.push((TRUNCATED, headers.cut.join(",")));
    }
    headers.headers
}

struct Writer {
    headers: Vec<(&'static str, String)>,
    room: usize,
    cut: Vec<&'static str>,
}

impl Writer {
    /// Adds as many whole values as there is room for, of those that commas separate in `text`.
    fn add(&mut self, name: &'static str, mut text: &str) {
        let room = self.room.saturating_sub(name.len() + FRAMING);
        if text.len() > room {
            self.cut.push(&name[PREFIX.len() + 1..]);
            text = &text[..text.as_bytes()[..=room].iter().rposition(|&b| b == b',').unwrap_or(0)];
        }
        if !text.is_empty() {
            self.room = room - text.len();
            self.headers.push((name, text.into()));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_is_cut_between_values() {
        for (room, kept) in
            [(0, None), (1, None), (2, Some("ab")), (4, Some("ab")), (5, Some("ab,cd"))]
        {
            let room = room + GROUPS.len() + FRAMING;
            let mut writer = Writer { headers: Vec::new(), room, cut: Vec::new() };
            writer.add(GROUPS, "ab,cd");
            assert_eq!(writer.headers.first().map(|(_, text)| text.as_str()), kept);
            assert_eq!(writer.cut.is_empty(), kept == Some("ab,cd"));
        }
    }
}
