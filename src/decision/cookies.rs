//! Cookies, read as leniently as any server behind us might read them.

use super::Refusal;
use crate::model::Request;
use crate::reana::SESSION_COOKIES;

/// The `name=value` pieces of all the request's `Cookie` headers.
pub fn pieces<'a>(request: &Request<'a>) -> impl Iterator<Item = &'a [u8]> {
    let pieces = request.values("cookie").flat_map(|line| line.split(|&byte| byte == b';'));
    pieces.map(<[u8]>::trim_ascii).filter(|piece| !piece.is_empty())
}

/// The value of the cookie `name`. A sibling domain can plant a second cookie of that name.
pub fn only_value<'a>(request: &Request<'a>, name: &str) -> Result<Option<&'a [u8]>, Refusal> {
    let mut values = values(request, name).filter(|value| !value.is_empty());
    let first = values.next();
    if values.any(|other| Some(other) != first) { Err(Refusal::ambiguous()) } else { Ok(first) }
}

/// The values of the cookie `name`. A comma may be Envoy's, between two `Cookie` lines.
fn values<'a>(request: &Request<'a>, name: &str) -> impl Iterator<Item = &'a [u8]> {
    let pairs = pieces(request).flat_map(|piece| piece.split(|&byte| byte == b','));
    let values = pairs
        .filter_map(|pair| pair.trim_ascii().strip_prefix(name.as_bytes())?.strip_prefix(b"="));
    values
        .map(|value| value.strip_prefix(b"\"").and_then(|v| v.strip_suffix(b"\"")).unwrap_or(value))
}

pub fn has_session(request: &Request<'_>) -> bool {
    pieces(request).any(|piece| may_hold(piece, SESSION_COOKIES.into_iter()))
}

/// Whether `piece` is plainly none of the cookies `names`.
///
/// Parsers trim all sorts of bytes from a name, and Envoy shows us `!` for a byte that is not
/// UTF-8. So only a name without any of those is known to be what it seems.
pub fn is_harmless<'n>(piece: &[u8], names: impl Iterator<Item = &'n str> + Clone) -> bool {
    let is_plain = |byte: &u8| byte.is_ascii_graphic() && !br#"!",\"#.contains(byte);
    let name = piece.split(|&byte| byte == b'=').next().unwrap_or_default();
    !name.is_empty() && name.iter().all(is_plain) && !may_hold(piece, names)
}

/// Whether some parser could find one of the cookies `wanted` in `piece`.
///
/// Envoy joins `Cookie` lines with commas, Python's parsers split at spaces, and old
/// Werkzeug unquotes names. So any quoted name counts, and so does the last word
/// before any `=`.
pub fn may_hold<'n>(piece: &[u8], wanted: impl Iterator<Item = &'n str> + Clone) -> bool {
    let in_name = |byte: &u8| byte.is_ascii_alphanumeric() || b"_-.".contains(byte);
    let mut names = piece.split(|&byte| byte == b'=');
    names.next_back();
    names.any(|before| {
        let end = before.iter().rposition(in_name).map_or(0, |at| at + 1);
        let (words, padding) = before.split_at(end);
        let (is_quoted, word) = (padding.contains(&b'"'), words.rsplit(|b| !in_name(b)).next());
        wanted.clone().any(|name| is_quoted || word == Some(name.as_bytes()))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cookie_is_found_however_it_is_smuggled() {
        for (piece, found) in [
            ("session=x", true),
            ("session =x", true),
            ("a=1,session=x", true),
            ("a=1 session=x", true),
            ("\u{a0}session\u{a0}=x", true),
            (r#""\163ession"=x"#, true),
            ("session!=x", true),
            ("a=1,!session!\t=x", true),
            ("my_session=x", false),
            ("session_id=x", false),
            ("a=session", false),
            (r#"a="quoted""#, false),
        ] {
            assert_eq!(
                may_hold(piece.as_bytes(), ["other", "session"].into_iter()),
                found,
                "{piece}"
            );
        }
    }
}
