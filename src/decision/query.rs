//! The `access_token` parameter, in every spelling that a server would read as that name.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;

pub enum Parameter<'a> {
    Token(Cow<'a, str>),
    /// Behind a `;`, which some proxies and servers take for `&` and others do not.
    Hidden,
    Other,
}

pub fn parameters(query: &str) -> impl Iterator<Item = (&str, Parameter<'_>)> {
    query.split('&').map(|piece| {
        let (name, value) = piece.split_once('=').unwrap_or((piece, ""));
        let names_token = |part: &str| is_token(part.split('=').next().unwrap_or_default());
        let parameter = if piece.contains(';') && piece.split(';').any(names_token) {
            Parameter::Hidden
        } else if is_token(name) {
            Parameter::Token(percent_decode_str(value).decode_utf8_lossy())
        } else {
            Parameter::Other
        };
        (piece, parameter)
    })
}

/// The pieces of `query` that hold no token, byte for byte and in their order.
pub fn without_tokens(query: &str) -> Vec<&str> {
    let kept = parameters(query).filter(|(_, parameter)| matches!(parameter, Parameter::Other));
    kept.map(|(piece, _)| piece).collect()
}

/// Whether [`without_tokens`] would keep all of `query`.
pub fn is_free_of_tokens(query: &str) -> bool {
    parameters(query).all(|(_, parameter)| matches!(parameter, Parameter::Other))
}

/// Whether a token may be anywhere in `query`, inside another parameter too.
pub fn has_token(query: &str) -> bool {
    let query = percent_decode_str(query).decode_utf8_lossy();
    query.contains("access_token") || query.contains("token=ey")
}

fn is_token(name: &str) -> bool {
    percent_decode_str(name).eq(*b"access_token")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_tokens_leave_the_query() {
        for (query, kept) in [
            ("z=1&access_token=t&flag&&a=%2f+", "z=1&flag&&a=%2f+"),
            ("access%5Ftoken=t&%61ccess_token&x=access_token", "x=access_token"),
            ("a=1;access_token=t&b=1;2", "b=1;2"),
            ("my_access_token=1&access%255Ftoken=2", "my_access_token=1&access%255Ftoken=2"),
        ] {
            assert_eq!(without_tokens(query).join("&"), kept);
        }
    }
}
