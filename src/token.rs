//! Verifies tokens, and remembers the verified ones.

mod attributes;
mod calls;
mod claims;
mod error;
mod expired;
mod forgeries;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod introspected;
mod introspection;
mod jwt;
mod key_cache;
mod key_set;
pub mod peer;
mod profile;
mod provider;
mod public_key;
mod settings;
mod userinfo;
mod verified;

use std::sync::Arc;
use std::time::{Duration, Instant};

use moka::sync::Cache;

pub use self::attributes::ClaimPaths;
use self::calls::Calls;
pub use self::claims::{Claims, WILDCARD_AUDIENCES};
pub use self::error::Error;
use self::forgeries::Forgeries;
use self::introspection::{Introspection, Question};
use self::jwt::Jwt;
pub use self::jwt::{ALGORITHMS, claimed_expiry, is_jwt};
pub use self::key_set::KeySet;
pub use self::profile::Profile;
pub use self::provider::{Discovery, Endpoints, Provider};
pub use self::settings::{
    IntrospectionSettings, IssuerSettings, KeySource, Login, ProviderSettings,
};
use self::userinfo::Userinfo;
use self::verified::Unconfirmed;
pub use self::verified::VerifiedToken;
use crate::model::Attributes;
use crate::telemetry::{METRICS, steps};
use crate::util::cache::{self, Expiring};
use crate::util::clock::now;
use crate::util::secret::{Digest, Secret};
use crate::util::text::Shown;

type Tokens = Cache<Digest, Expiring<Arc<VerifiedToken>>>;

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
}

impl Verifier {
    pub fn start<'a>(
        issuers: impl Iterator<Item = &'a IssuerSettings>,
        cache_bytes: u64,
        earlier: Option<&Self>,
    ) -> anyhow::Result<Self> {
        let start = |config: &IssuerSettings| {
            let mut running = earlier.iter().flat_map(|earlier| &earlier.issuers);
            let provider = match running.find(|old| {
                old.config.name == config.name && old.config.provider == config.provider
            }) {
                Some(old) => old.provider.clone(),
                None => Arc::new(Provider::start(&config.name, &config.provider)?),
            };
            Ok(Arc::new(Issuer {
                config: config.clone(),
                provider,
                userinfo_calls: Calls::per_second(200),
                introspection: config.introspection.as_ref().map(Introspection::new),
            }))
        };
        Ok(Self {
            issuers: issuers.map(start).collect::<anyhow::Result<_>>()?,
            tokens: cache::new(cache_bytes, |token| token.weight()),
            forgeries: Forgeries::new(),
            userinfo: Userinfo::new(cache_bytes / 2),
        })
    }

    /// The token, if it was verified before and its key still stands.
    pub fn cached(&self, digest: &Digest) -> Result<Option<Arc<VerifiedToken>>, Error> {
        if let Some(Expiring { value: token, .. }) = self.tokens.get(digest) {
            if token.key.is_none_or(|key| token.issuer.provider.keys.vouches_for(&key)) {
                METRICS.token_cache.hit.inc();
                claims::check_expiry(token.expires_at, &token.issuer.config, now())?;
                return Ok(Some(token));
            }
            self.tokens.invalidate(digest);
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
        if token.issuer.config.is_peer() {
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

    /// Whether the token was found good a moment ago.
    pub fn is_cached(&self, raw: &str) -> bool {
        self.tokens.contains_key(&Digest::of(raw))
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
        METRICS.measure_cache("tokens", &self.tokens);
        METRICS.measure_cache("userinfo", &self.userinfo.answers);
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

    /// The claims are checked before the signature: a token that could never pass costs no
    /// cryptography and no fetch, and gets its true reason even while its issuer is away.
    pub async fn verify(
        &self,
        raw: &str,
        digest: Digest,
        client: &str,
    ) -> Result<Arc<VerifiedToken>, Error> {
        if self.forgeries.has_spent_allowance(client) {
            return Err(Error::Overloaded);
        }
        let question = |issuer: &Arc<Issuer>, signed| Question {
            issuer: issuer.clone(),
            token: Secret::new(raw),
            digest,
            signed,
        };
        if let Some(issuer) = self.opaque_issuer().filter(|_| !is_jwt(raw))
            && let Some(introspection) = &issuer.introspection
        {
            return introspection.ask(question(issuer, None), &self.tokens).await;
        }
        let jwt = Jwt::parse(raw)?;
        let claims = &jwt.claims;
        let issuer = claims.noted(
            ("issuer", &["iss"]),
            || format!("\"{}\"", self.trusted()),
            self.issuer_of(claims),
        )?;
        let config = &issuer.config;
        if !config.algorithms.contains(&jwt.algorithm) {
            let why = format!("the algorithm {:?} is not accepted from its issuer", jwt.algorithm);
            steps::note("key", false, || why.clone());
            return Err(Error::invalid(why));
        }
        let kind = profile::check_kind(jwt.media_type.as_deref(), claims, config);
        steps::note("type", kind.is_ok(), || {
            let (header, payload) = (jwt.media_type.as_deref().unwrap_or("none"), claims.at("typ"));
            let payload = payload.and_then(|kind| kind.as_str()).unwrap_or("none");
            format!(
                "expected an access token; found typ {header} in the header, {payload} in the claims"
            )
        });
        kind?;
        let keys = &issuer.provider.keys;
        let check = || {
            let began = Instant::now();
            keys.check(&jwt).inspect_err(|_| self.forgeries.charge(client, began.elapsed()))
        };
        if let Some(introspection) = &issuer.introspection {
            // A thin token has little else to check, and a forged one must not reach the issuer.
            claims.check_lifetime(config, now())?;
            let key = match check() {
                Ok(key) => Ok(key),
                Err(doubt) => keys.settle(&jwt, doubt).await,
            };
            let key = keys.noted(&jwt, key)?;
            return introspection
                .ask(question(issuer, Some((jwt.claims, key))), &self.tokens)
                .await;
        }
        let unconfirmed = Unconfirmed::check(issuer, claims)?;
        let verified = |key| unconfirmed.confirm(digest, Some(key));
        // Concurrent misses share the signature check. A wait for keys is shared, and bounded,
        // by the key cache.
        match self.tokens.try_get_with(digest, || check().map(verified)) {
            Ok(kept) => keys.noted(&jwt, Ok(kept.value)),
            Err(doubt) => {
                let kept = verified(keys.noted(&jwt, keys.settle(&jwt, *doubt).await)?);
                self.tokens.insert(digest, kept.clone());
                Ok(kept.value)
            }
        }
    }

    fn trusted(&self) -> String {
        let issuers = self.issuers.iter().filter(|issuer| !issuer.config.is_peer());
        Vec::from_iter(issuers.map(|issuer| &*issuer.config.issuer)).join("\", \"")
    }

    fn issuer_of(&self, claims: &Claims) -> Result<&Arc<Issuer>, Error> {
        let named = claims.text("iss")?.ok_or_else(|| claims::missing("iss"))?;
        self.issuers.iter().find(|issuer| issuer.config.is_called(named)).ok_or_else(|| {
            Error::invalid(format!(
                "its issuer is \"{}\", and this REANA trusts \"{}\"",
                Shown(named),
                self.trusted()
            ))
        })
    }
}
