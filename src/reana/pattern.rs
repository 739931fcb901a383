//! Path patterns, matched as REANA's server would.

use anyhow::ensure;

/// A path whose segments may be `*`, and whose last may be `**`.
#[derive(Debug)]
pub struct Pattern(String);

impl Pattern {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Whether it has a wildcard at the level of `/api/*` or above.
    pub fn is_broad(&self) -> bool {
        self.0.split('/').take(3).any(|segment| segment.starts_with('*'))
    }

    pub fn parse(text: &str) -> anyhow::Result<Self> {
        let text = text.trim();
        let stem = text.strip_suffix("/**").unwrap_or(text);
        ensure!(text.starts_with('/'), "a path begins with /");
        ensure!(
            !text.contains(['%', '?', '#', '\\']) && !text.contains("//"),
            "write the path decoded, with single slashes and no query"
        );
        for segment in stem.split('/') {
            ensure!(segment != "." && segment != "..", "a path has no . or .. segment");
            ensure!(
                segment == "*" || !segment.contains('*'),
                "* stands for one whole segment, and a last /** for any number of them"
            );
        }
        Ok(Self(text.into()))
    }
}

/// Whether `path` fits `pattern`. Flask redirects over a last slash, so that is ignored.
pub fn matches(pattern: &str, path: &[u8]) -> bool {
    // Most patterns part from most paths at the first letter after /api/.
    let start = pattern.as_bytes().iter().take(6).take_while(|&&byte| byte != b'*');
    if start.zip(path).any(|(wanted, found)| wanted != found) {
        return false;
    }
    let mut found = segments(path.strip_suffix(b"/").unwrap_or(path));
    for wanted in segments(pattern.trim_end_matches('/').as_bytes()) {
        match (wanted, found.next()) {
            (b"**", _) => return true,
            (b"*", Some(_)) => {}
            (wanted, found) if Some(wanted) == found => {}
            _ => return false,
        }
    }
    found.next().is_none()
}

pub fn segments(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    path.split(|&byte| byte == b'/')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_match_whole_segments() {
        for (pattern, path, fits) in [
            ("/api/secrets/**", "/api/secrets", true),
            ("/api/secrets/**", "/api/secrets/a/b", true),
            ("/api/secrets/**", "/api/secrets2", false),
            ("/api/*/logs", "/api/w/logs/", true),
            ("/api/*/logs", "/api/a/b/logs", false),
            ("/api/*", "/api", false),
            ("/**", "/", true),
            ("/", "/", true),
            ("/", "/a", false),
        ] {
            assert_eq!(matches(pattern, path.as_bytes()), fits, "{pattern} {path}");
        }
    }
}
