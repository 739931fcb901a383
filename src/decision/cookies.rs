//! Cookies, read as leniently as any server behind us might read them.

use super::Request;
use crate::reana::SESSION_COOKIES;

/// The `name=value` pieces of all the request's `Cookie` headers.
pub fn pieces<'a>(request: &Request<'a>) -> impl Iterator<Item = &'a [u8]> {
    let pieces = request.values("cookie").flat_map(|line| line.split(|&byte| byte == b';'));
    pieces.map(<[u8]>::trim_ascii).filter(|piece| !piece.is_empty())
}

/// The values of the cookie `name`. A comma may be Envoy's, between two `Cookie` lines.
pub fn values<'a>(request: &Request<'a>, name: &str) -> impl Iterator<Item = &'a [u8]> {
    let pairs = pieces(request).flat_map(|piece| piece.split(|&byte| byte == b','));
    let values = pairs
        .filter_map(|pair| pair.trim_ascii().strip_prefix(name.as_bytes())?.strip_prefix(b"="));
    values
        .map(|value| value.strip_prefix(b"\"").and_then(|v| v.strip_suffix(b"\"")).unwrap_or(value))
}

pub fn has_session(request: &Request<'_>) -> bool {
    pieces(request).any(|piece| SESSION_COOKIES.iter().any(|name| may_hold(piece, name)))
}

/// Whether some parser could find the cookie `name` in `piece`.
///
/// Envoy joins `Cookie` lines with commas, Python's parsers split at spaces, and old
/// Werkzeug unquotes names. So any quoted name counts, and so does `name=` anywhere.
pub fn may_hold(piece: &[u8], name: &str) -> bool {
    let in_name = |byte: u8| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte);
    let mut names = piece.split(|&byte| byte == b'=');
    names.next_back();
    names.any(|before| {
        let end = before.iter().rposition(|&byte| byte.is_ascii_graphic()).map_or(0, |at| at + 1);
        let before = &before[..end];
        before.ends_with(b"\"") || before.rsplit(|&b| !in_name(b)).next() == Some(name.as_bytes())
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
            ("my_session=x", false),
            ("session_id=x", false),
            ("a=session", false),
            (r#"a="quoted""#, false),
        ] {
            assert_eq!(may_hold(piece.as_bytes(), "session"), found, "{piece}");
        }
    }
}
