//! A request as the proxy describes it, whichever listener it came to.

use std::sync::OnceLock;
use std::time::Duration;

/// It has no `Debug`: the target and the headers hold tokens.
#[derive(Default)]
pub struct Request<'a> {
    pub method: &'a str,
    pub host: &'a str,

    /// The path and the query, not decoded.
    pub target: &'a str,
    pub headers: Vec<(&'a str, &'a [u8])>,
    /// The address that the request came from, as the proxy sees it.
    pub client: &'a str,
    /// The peer that the proxy's route leads to.
    pub peer: Option<&'a str>,
    /// A proxy in front leads to notebooks by itself, so this one leads to none.
    pub past_notebooks: bool,
    /// How long the proxy will wait, if it said so.
    pub timeout: Option<Duration>,
    /// The proxy's own span, if it is not in the headers.
    pub traceparent: Option<&'a str>,
    pub own_id: OnceLock<String>,
}

impl<'a> Request<'a> {
    pub fn path(&self) -> &'a str {
        self.target.split(['?', '#']).next().unwrap_or_default()
    }

    pub fn query(&self) -> Option<&'a str> {
        let (_, query) = self.target.split('#').next()?.split_once('?')?;
        Some(query)
    }

    /// Flask ignores a method's letter case, and answers HEAD with its GET handler.
    pub fn is(&self, method: &str) -> bool {
        self.method.eq_ignore_ascii_case(method)
            || method == "GET" && self.method.eq_ignore_ascii_case("HEAD")
    }

    /// Traefik and nginx keep `Upgrade` out of what they tell us, but not a WebSocket's headers.
    pub fn is_upgrade(&self) -> bool {
        ["upgrade", "sec-websocket-version"].iter().any(|name| self.values(name).next().is_some())
    }

    pub fn is_preflight(&self) -> bool {
        let has = |name| self.values(name).next().is_some();
        self.is("OPTIONS") && has("origin") && has("access-control-request-method")
    }

    /// Whether the host fits `pattern`, a name or `*.` and a domain, in lower case.
    pub fn is_for(&self, pattern: &str) -> bool {
        let port = self.host.rsplit_once(':').filter(|(_, port)| !port.ends_with(']'));
        let host =
            port.map_or(self.host, |(host, _)| host).trim_end_matches('.').to_ascii_lowercase();
        pattern.strip_prefix('*').map_or(host == pattern, |domain| host.ends_with(domain))
    }

    pub fn values(&self, name: &str) -> impl Iterator<Item = &'a [u8]> {
        self.headers.iter().filter(move |(key, _)| key.eq_ignore_ascii_case(name)).map(|h| h.1)
    }

    pub fn header(&self, name: &str) -> Option<&'a str> {
        std::str::from_utf8(self.values(name).next()?).ok()
    }

    /// The proxy's request id if it is harmless text, or else a new one.
    pub fn id(&self) -> &str {
        let harmless = |id: &&str| {
            (1..=64).contains(&id.len())
                && id.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-')
        };
        let given = self.header("x-request-id").filter(harmless);
        given.unwrap_or_else(|| self.own_id.get_or_init(|| uuid::Uuid::new_v4().to_string()))
    }
}
