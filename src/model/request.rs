//! A request as the proxy describes it, whichever listener it came to.

use std::net::{IpAddr, SocketAddr};
use std::sync::OnceLock;
use std::time::Duration;

use crate::util::text::all_bytes;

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
        let end = self.target.bytes().position(|byte| byte == b'?' || byte == b'#');
        &self.target[..end.unwrap_or(self.target.len())]
    }

    pub fn query(&self) -> Option<&'a str> {
        let rest = self.target[self.path().len()..].strip_prefix('?')?;
        Some(&rest[..rest.bytes().position(|byte| byte == b'#').unwrap_or(rest.len())])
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

    /// Takes the client's address from `X-Forwarded-For`, where `hops` proxies stand in front of the
    /// one that asks us. Each of them adds one entry; those before are the client's own word.
    pub fn behind(mut self, hops: usize) -> Self {
        if hops == 0 {
            return self;
        }
        let mut entries = Vec::from_iter(self.forwarded_for());
        // The proxy that asks us may have added its own peer already. For a peer on these two
        // addresses, Envoy adds an address of its host instead.
        let is_local = ["127.0.0.1", "::1"].contains(&self.client);
        entries.pop_if(|last| is_local || *last == self.client);
        let client = entries.into_iter().rev().nth(hops - 1).and_then(address_in);
        self.client = client.unwrap_or(self.client);
        self
    }

    /// The entries of `X-Forwarded-For`. One that is not text must not hide those after it.
    pub fn forwarded_for(&self) -> impl Iterator<Item = &'a str> {
        let entries = self.values("x-forwarded-for").flat_map(|line| line.split(|b| *b == b','));
        entries.map(|entry| str::from_utf8(entry).unwrap_or_default().trim())
    }

    pub fn values(&self, name: &str) -> impl Iterator<Item = &'a [u8]> {
        self.headers.iter().filter(move |(key, _)| key.eq_ignore_ascii_case(name)).map(|h| h.1)
    }

    pub fn header(&self, name: &str) -> Option<&'a str> {
        std::str::from_utf8(self.values(name).next()?).ok()
    }

    /// The proxy's request id if it is harmless text, or else a new one.
    pub fn id(&self) -> &str {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() | (byte == b'-');
        let harmless = |id: &&str| (1..=64).contains(&id.len()) && all_bytes(id, is_plain);
        let given = self.header("x-request-id").filter(harmless);
        given.unwrap_or_else(|| self.own_id.get_or_init(|| uuid::Uuid::new_v4().to_string()))
    }
}

/// Some load balancers add the port.
fn address_in(entry: &str) -> Option<&str> {
    if entry.parse::<SocketAddr>().is_ok() {
        return Some(entry.rsplit_once(':')?.0.trim_matches(['[', ']']));
    }
    entry.parse::<IpAddr>().is_ok().then_some(entry)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_trusted_hops_name_the_client() {
        for (hops, forwarded, client) in [
            (0, "192.0.2.1", "10.0.0.1"),
            (1, "192.0.2.1", "192.0.2.1"),
            (1, "192.0.2.9, 192.0.2.1,10.0.0.1", "192.0.2.1"),
            (2, "192.0.2.9, 192.0.2.1, 10.0.0.2, 10.0.0.1", "192.0.2.1"),
            (2, "192.0.2.1, 10.0.0.1", "10.0.0.1"),
            (1, "[2001:db8::1]:443", "2001:db8::1"),
            (1, "192.0.2.9, unknown", "10.0.0.1"),
        ] {
            let headers = vec![("x-forwarded-for", forwarded.as_bytes())];
            let request = Request { client: "10.0.0.1", headers, ..Request::default() };
            assert_eq!(request.behind(hops).client, client, "{hops} {forwarded}");
        }
    }
}
