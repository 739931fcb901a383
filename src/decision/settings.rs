//! All that a decision depends on.

use std::collections::BTreeSet;
use std::time::Duration;

use chrono::{DateTime, Utc};

use super::Route;
use crate::federation::{Federation, Peer};
use crate::oauth::http::SafeUrl;
use crate::reana::TokenCipher;
use crate::store::{PersonalToken, Quota, TokenUse};
use crate::telemetry::Audit;
use crate::token::IssuerSettings;
use crate::web_login;

#[derive(Debug)]
pub struct Settings {
    pub issuers: Vec<IssuerSettings>,
    pub routes: Vec<Route>,
    pub upstream: UpstreamMode,
    pub legacy: Legacy,
    pub federation: Option<Federation>,
    pub cookie: Option<Cookie>,
    pub web_login: Option<web_login::Settings>,
    /// Only a workflow's owner reaches its notebook and its dashboard.
    pub guards_notebooks: bool,
    /// The proxy keeps the REANA token out of responses.
    pub hide_token: bool,
    pub personal_tokens: Option<PersonalTokens>,
    pub quota: Quota,
    /// The longest that one decision may take.
    pub timeout: Duration,
    /// The proxies in front of the one that asks us.
    pub trusted_hops: usize,
    /// Refusals are recorded, and nothing is enforced.
    pub shadow: bool,
    pub audit: Audit,
    pub token_cache_bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UpstreamMode {
    Headers,
    Bearer,
    LegacyToken,
}

#[derive(Debug)]
pub struct Cookie {
    pub name: String,
    /// Other sites whose pages may change state with the cookie.
    pub trusted_origins: Vec<String>,
    /// REANA's server set the cookie, and renews it when it gets it back expired.
    pub upstream_renews: bool,
}

#[derive(Debug)]
pub struct Legacy {
    pub accept_tokens: bool,
    pub gitlab: Switch,
    pub pass_sessions: bool,
    pub sunset: Option<DateTime<Utc>>,
    /// The response headers that announce the sunset.
    pub notice: Vec<(&'static str, String)>,
    pub help_url: Option<SafeUrl>,
    /// Present whenever a setting needs REANA's tokens.
    pub cipher: Option<TokenCipher>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Switch {
    /// Checked here, against REANA's table.
    Accept,
    /// Left for REANA to check.
    Pass,
    Deny,
}

#[derive(Clone, Copy, Debug)]
pub struct PersonalTokens {
    pub max_lifetime: Duration,
    pub max_per_user: i64,
}

impl PersonalTokens {
    /// When a token ends. A shorter limit holds for the tokens made before it, too.
    pub fn expiry(self, token: &PersonalToken) -> i64 {
        token.expires_at.min(token.created_at + self.max_lifetime.as_secs() as i64)
    }
}

impl Settings {
    /// Has each verified token keep the claims that some rule or some peer needs, and no others.
    pub fn keeping_needed_claims(mut self) -> Self {
        let outgoing = || self.peers().filter_map(|peer| peer.outgoing.as_ref());
        let issuers = self.issuers.iter().chain(self.peers().map(|peer| &peer.incoming));
        let rules = (issuers.map(|issuer| &issuer.require))
            .chain(self.routes.iter().map(|route| &route.require))
            .chain(outgoing().map(|peer| &peer.require));
        let required = rules.flat_map(|rule| &rule.claims).map(|(path, _)| path);
        let shared = outgoing().flat_map(|peer| &peer.other_claims);
        let needed = BTreeSet::from_iter(required.chain(shared).cloned());
        let peers = self.federation.iter_mut().flat_map(|federation| &mut federation.peers);
        for issuer in self.issuers.iter_mut().chain(peers.map(|peer| &mut peer.incoming)) {
            issuer.claims.kept = needed.iter().cloned().collect();
        }
        self
    }

    /// The issuer that `issuer` is the URL, an alias or the name of.
    pub fn issuer(&self, issuer: &str) -> Option<&IssuerSettings> {
        let vouched = self.federation.iter().flat_map(|federation| &federation.vouched);
        self.issuers
            .iter()
            .chain(vouched)
            .find(|entry| entry.is_called(issuer) || entry.name == issuer)
    }

    pub fn token_use(&self) -> TokenUse<'_> {
        let bridge = self.upstream == UpstreamMode::LegacyToken;
        TokenUse { cipher: self.legacy.cipher.as_ref(), bridge }
    }

    pub fn peers(&self) -> impl Iterator<Item = &Peer> {
        self.federation.iter().flat_map(|federation| &federation.peers)
    }
}

impl Legacy {
    pub fn tokens_work(&self, now: i64) -> bool {
        self.accept_tokens && self.sunset.is_none_or(|sunset| now < sunset.timestamp())
    }

    pub fn how_to_log_in(&self) -> String {
        let help = self.help_url.as_ref().map(|url| format!(" See {url}")).unwrap_or_default();
        format!(
            "Log in with `reana-authz login`, or at /api/authz/ on this server, and use the access \
             token of your identity provider.{help}"
        )
    }
}
