//! The identity headers.

use std::borrow::Cow;

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::Caller;
use super::credential::Bearer;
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
const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'%').add(b',');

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
        Some(account) => {
            headers.add(ID, [account.id.0.hyphenated().encode_lower(&mut [0; 36]) as &str]);
        }
        None => headers.headers.push((ID, "<a new id>".into())),
    }
    headers.add(AUTH, [caller.auth.name()]);
    headers.add(EMAIL, [caller.user.email()]);
    if let Some(Bearer { token, attributes, .. }) = &caller.bearer {
        headers.add(ACTOR, token.actor());
        headers.add(ISSUER, [&*token.identity.issuer]);
        headers.add(SUBJECT, [&*token.identity.subject]);
        headers.add(ROLES, attributes.roles.iter().flatten().map(|role| &**role));
        headers.add(GROUPS, attributes.groups.iter().flatten().map(|group| &**group));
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
    /// Adds as many whole values as there is room for, separated by commas.
    fn add<'a>(&mut self, name: &'static str, values: impl IntoIterator<Item = &'a str>) {
        let room = self.room.saturating_sub(name.len() + FRAMING);
        let mut text = String::new();
        for value in values {
            let is_plain = |byte: u8| byte.is_ascii_graphic() & (byte != b'%') & (byte != b',');
            // A value that cannot fit is not worth reading, let alone encoding.
            let plain =
                value.len() > room || value.bytes().fold(true, |all, byte| all & is_plain(byte));
            let value =
                if plain { value.into() } else { Cow::from(utf8_percent_encode(value, ESCAPED)) };
            let comma = if text.is_empty() { "" } else { "," };
            if text.len() + comma.len() + value.len() > room {
                self.cut.push(&name[PREFIX.len() + 1..]);
                break;
            }
            text.extend([comma, &value]);
        }
        if !text.is_empty() {
            self.room = room - text.len();
            self.headers.push((name, text));
        }
    }
}

#[cfg(test)]
mod tests {
    use percent_encoding::percent_decode_str;

    use super::*;

    #[test]
    fn every_character_comes_back_whole_from_a_list_in_plain_ascii() {
        for character in ('\0'..='\u{100}').chain(['\u{2028}', char::MAX]) {
            let values = [format!("a{character}41"), character.to_string()];
            let mut writer = Writer { headers: Vec::new(), room: BUDGET, cut: Vec::new() };
            writer.add(GROUPS, values.iter().map(String::as_str));
            let text = &writer.headers[0].1;
            assert!(text.bytes().all(|byte| byte.is_ascii_graphic()), "{text:?}");
            let read = text.split(',').map(|value| percent_decode_str(value).decode_utf8_lossy());
            assert_eq!(Vec::from_iter(read), values);
        }
    }
}
