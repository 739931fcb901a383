//! Verifies tokens, and remembers the verified ones.

mod attributes;
mod calls;
mod claims;
mod error;
mod expired;
mod explain;
mod forgeries;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod introspected;
mod introspection;
mod jwt;
mod key_cache;
mod key_set;
mod openid;
pub mod peer;
mod profile;
mod provider;
mod public_key;
mod settings;
#[cfg(test)]
mod tests;
mod userinfo;
mod verified;
mod verify;

use std::sync::Arc;
use std::time::Duration;

pub use self::attributes::ClaimPaths;
use self::calls::Calls;
pub use self::claims::{Claims, WILDCARD_AUDIENCES};
pub use self::error::Error;
use self::forgeries::Forgeries;
use self::introspection::Introspection;
pub use self::jwt::{ALGORITHMS, claimed_expiry, is_jwt};
pub use self::key_set::KeySet;
pub use self::profile::Profile;
pub use self::provider::{Discovery, Endpoints, Provider};
pub use self::settings::{
    IntrospectionSettings, IssuerKind, IssuerSettings, KeySource, Login, ProviderSettings,
};
use self::userinfo::Userinfo;
pub use self::verified::VerifiedToken;
use crate::model::Attributes;
use crate::telemetry::METRICS;
use crate::util::cache::Cache;
use crate::util::clock::Clock;
use crate::util::secret::Digest;

type Tokens = Cache<Arc<VerifiedToken>>;

pub struct Verifier {
    pub issuers: Vec<Arc<Issuer>>,
    tokens: Tokens,
    userinfo: Userinfo,
    forgeries: Forgeries,
}

pub struct Issuer {
    pub config: IssuerSettings,
    pub provider: Arc<Provider>,
    userinfo_calls: Calls<Arc<Attributes>>,
    introspection: Option<Introspection>,
    clock: Clock,
}

impl Issuer {
    fn new(config: &IssuerSettings, provider: Arc<Provider>, clock: Clock) -> Self {
        Self {
            config: config.clone(),
            provider,
            userinfo_calls: Calls::per_second(200),
            introspection: config.introspection.as_ref().map(Introspection::new),
            clock,
        }
    }
}

impl Verifier {
    pub fn start<'a>(
        issuers: impl Iterator<Item = &'a IssuerSettings>,
        cache_bytes: u64,
        clock: &Clock,
        earlier: Option<&Self>,
    ) -> anyhow::Result<Self> {
        let start = |config: &IssuerSettings| {
            let mut running = earlier.iter().flat_map(|earlier| &earlier.issuers);
            let provider = match running.find(|old| {
                old.config.name == config.name && old.config.provider == config.provider
            }) {
                Some(old) => old.provider.clone(),
                None => {
                    Arc::new(Provider::with_clock(&config.name, &config.provider, clock.clone())?)
                }
            };
            Ok(Arc::new(Issuer::new(config, provider, clock.clone())))
        };
        Ok(Self {
            issuers: issuers.map(start).collect::<anyhow::Result<_>>()?,
            tokens: Cache::new(cache_bytes, |_, token| token.weight()),
            forgeries: Forgeries::new(),
            userinfo: Userinfo::new(cache_bytes / 2),
        })
    }

    /// The token, if it was verified before and its key is still published.
    pub fn cached(&self, digest: &Digest) -> Result<Option<Arc<VerifiedToken>>, Error> {
        if let Some(token) = self.tokens.get(digest) {
            if token.key.is_none_or(|key| token.issuer.provider.keys.trusts(&key)) {
                METRICS.token_cache.hit.inc();
                claims::check_expiry(
                    token.expires_at,
                    &token.issuer.config,
                    token.issuer.clock.now(),
                )?;
                return Ok(Some(token));
            }
            self.tokens.remove(digest);
        }
        METRICS.token_cache.miss.inc();
        Ok(None)
    }

    /// The token's attributes, with what it lacks taken from userinfo. If userinfo takes a
    /// user's token for invalid, so does this.
    pub async fn complete(
        &self,
        token: &Arc<VerifiedToken>,
        raw: &str,
    ) -> Result<Arc<Attributes>, Error> {
        if token.issuer.config.is_peer() || token.is_personal {
            return Ok(token.attributes.clone());
        }
        self.userinfo.complete(token, raw).await
    }

    /// Like [`Self::complete`], for a caller who can do without what userinfo adds.
    pub async fn complete_if_possible(
        &self,
        token: &Arc<VerifiedToken>,
        raw: &str,
    ) -> Result<Arc<Attributes>, Error> {
        match self.complete(token, raw).await {
            Err(error) if !error.is_temporary() => Ok(token.attributes.clone()),
            other => other,
        }
    }

    /// Whether the token was verified a moment ago.
    pub fn is_cached(&self, raw: &str) -> bool {
        self.tokens.get(&Digest::of(raw)).is_some()
    }

    /// The one issuer that tokens other than JWTs may be sent to.
    pub fn opaque_issuer(&self) -> Option<&Arc<Issuer>> {
        self.issuers.iter().find(|issuer| issuer.config.takes_opaque_tokens())
    }

    /// Waits until each issuer has been tried once, for at most 2 seconds.
    pub async fn first_attempts(&self) {
        let all = async {
            // Two peers that start together would wait for each other.
            for issuer in self.issuers.iter().filter(|issuer| !issuer.config.is_peer()) {
                issuer.provider.keys.first_attempt().await;
            }
        };
        let _ = tokio::time::timeout(Duration::from_secs(2), all).await;
    }

    /// Brings the gauges up to date.
    pub fn measure(&self) {
        METRICS.measure_cache("tokens", self.tokens.size());
        METRICS.measure_cache("userinfo", self.userinfo.answers.size());
        for issuer in &self.issuers {
            let (keys, name) = (&issuer.provider.keys, [issuer.config.name.as_str()]);
            let current = keys.current();
            let up = current.is_some() && keys.error().is_none();
            METRICS.issuer_up.with_label_values(&name).set(up.into());
            let count = current.as_ref().map_or(0, |fetched| fetched.keys.len());
            METRICS.issuer_keys.with_label_values(&name).set(count as i64);
            if let Some(fetched) = current {
                let age = fetched.at.elapsed().as_secs();
                METRICS.issuer_keys_age.with_label_values(&name).set(age as i64);
            }
        }
    }
}
