//! Which rule governs a request: the operator's routes, then REANA's built-in table.

use anyhow::ensure;

use super::{Code, Refusal, Request, Requirement, path};
use crate::config::Config;
use crate::reana::routes::{self as builtin, Class};
use crate::telemetry::steps;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Public,
    User,
    Deny,
}

/// One `[[routes]]` entry.
#[derive(Debug)]
pub struct Route {
    pub hosts: Option<Vec<String>>,
    pub methods: Option<Vec<String>>,
    pub path: Pattern,
    pub access: Access,
    pub require: Requirement,
    pub admits_peers: bool,
}

/// A path whose segments may be `*`, and whose last may be `**`.
#[derive(Debug)]
pub struct Pattern(String);

/// What a request must satisfy, over all the readings of its path.
pub struct Rule<'a> {
    pub public: bool,
    pub admits_peers: bool,
    pub requirements: Vec<&'a Requirement>,
    /// Every reading leads to REANA's API, which alone may get a token.
    pub api: bool,
    /// Every reading leads to REANA's server, and none to the UI or a notebook.
    pub server: bool,
    /// In every reading, REANA's server would judge a credential that is left to it.
    pub upstream_authenticates: bool,
    /// Every reading is of this class in the built-in table.
    pub class: Option<Class>,
}

impl<'a> Rule<'a> {
    pub fn of(request: &Request<'_>, config: &'a Config) -> Result<Self, Refusal> {
        // No client sends a fragment, and servers disagree on whether the query ends there.
        if request.target.contains('#') {
            return Err(Code::InvalidRequest.because("The address has a #. Write it as %23."));
        }
        let mut rule = Self {
            public: true,
            admits_peers: true,
            requirements: Vec::new(),
            api: true,
            server: true,
            upstream_authenticates: true,
            class: None,
        };
        for (n, reading) in path::readings(request.path())?.iter().enumerate() {
            let class = builtin::classify(reading, request, config);
            rule.class = Some(class).filter(|_| n == 0 || rule.class == Some(class));
            rule.api &= builtin::is_surely_api(reading);
            rule.server &= builtin::is_surely_server(reading);
            rule.upstream_authenticates &= rule.server && class.authenticates(reading);
            // "A user for everything" is not meant to shut the way to log in, or to reopen Invenio.
            let spared = |route: &Route| {
                matches!(class, Class::Own | Class::BrowserLogin | Class::Closed)
                    && route.access == Access::User
                    && route.path.is_broad()
            };
            let route = config.routes.iter().find(|r| r.covers(reading, request) && !spared(r));
            rule.admits_peers &= route.is_none_or(|route| route.admits_peers);
            let access = route.map_or(class.access(), |route| route.access);
            steps::note("rule", access != Access::Deny, || {
                let by = route.map_or("the built-in table".into(), |route| {
                    format!("the route {}", route.path.0)
                });
                let path = String::from_utf8_lossy(reading);
                format!(
                    "{} {path}: {}, by {by}",
                    request.method,
                    format!("{access:?}").to_lowercase()
                )
            });
            match (access, route) {
                (Access::Public, _) => {}
                (Access::User, route) => {
                    rule.public = false;
                    rule.requirements.extend(route.map(|r| &r.require).filter(|r| !r.is_empty()));
                }
                (Access::Deny, Some(_)) => {
                    return Err(Code::RouteDenied
                        .because("The administrator of this REANA has closed this address."));
                }
                (Access::Deny, None) => {
                    return Err(Code::SessionsDisabled.because(format!(
                        "REANA's own sign-in is turned off. {}",
                        config.legacy.how_to_log_in()
                    )));
                }
            }
        }
        Ok(rule)
    }
}

/// Whether some reading of the path passes `test`.
pub fn any_reading(request: &Request<'_>, test: impl Fn(&[u8]) -> bool) -> Result<bool, Refusal> {
    Ok(path::readings(request.path())?.iter().any(|reading| test(reading)))
}

impl Route {
    fn covers(&self, path: &[u8], request: &Request<'_>) -> bool {
        let method = match &self.methods {
            Some(methods) => methods.iter().any(|method| request.is(method)),
            // A browser sends no credential with a preflight, so it could never pass.
            None => self.access != Access::User || !request.is_preflight(),
        };
        let host = |hosts: &Vec<String>| hosts.iter().any(|host| request.is_for(host));
        method && matches(&self.path.0, path) && self.hosts.as_ref().is_none_or(host)
    }
}

impl Pattern {
    /// Whether it has a wildcard at the level of `/api/*` or above.
    fn is_broad(&self) -> bool {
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
    let mut segments = path::segments(path.strip_suffix(b"/").unwrap_or(path));
    for wanted in path::segments(pattern.trim_end_matches('/').as_bytes()) {
        match (wanted, segments.next()) {
            (b"**", _) => return true,
            (b"*", Some(_)) => {}
            (wanted, found) if Some(wanted) == found => {}
            _ => return false,
        }
    }
    segments.next().is_none()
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
