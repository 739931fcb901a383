//! Verifies tokens, and remembers the verified ones.

mod attributes;
mod cache;
mod claims;
mod jwt;
mod key_cache;
mod key_set;
mod profile;
mod provider;
mod userinfo;

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use moka::future::Cache;

pub use self::attributes::{Attributes, ClaimPaths, is_entitlement, plain_group};
pub use self::cache::ENTRY_OVERHEAD;
use self::cache::Kept;
pub use self::claims::{Claims, WILDCARD_AUDIENCES};
use self::jwt::Jwt;
pub use self::jwt::{ALGORITHMS, is_jwt};
pub use self::key_set::KeySet;
pub use self::profile::Profile;
pub use self::provider::{Endpoints, Provider};
use self::userinfo::{Calls, Userinfo};
use crate::config::{Config, IssuerConfig};
use crate::decision::Refusal;
use crate::identity::Identity;
use crate::secret::Digest;
use crate::telemetry::METRICS;
use crate::text::Shown;

/// The longest that a verified token stays in the cache.
const LONGEST_STAY: Duration = Duration::from_secs(86_400);

pub struct Verifier {
    pub issuers: Vec<Arc<Issuer>>,
    tokens: Cache<Digest, Kept<Arc<VerifiedToken>>>,
    userinfo: Userinfo,
}

pub struct Issuer {
    pub config: IssuerConfig,
    pub provider: Arc<Provider>,
    userinfo_calls: Calls<Arc<Attributes>>,
}

/// Proof that a token passed every check. Only [`Verifier::verify`] makes one.
pub struct VerifiedToken {
    pub issuer: Arc<Issuer>,
    pub identity: Identity,
    pub attributes: Arc<Attributes>,
    pub is_service_account: bool,
    pub token_id: Option<Box<str>>,
    pub issued_at: Option<i64>,
    pub expires_at: i64,
    digest: Digest,
    /// The fingerprint of the key that signed it.
    key: Digest,
}

impl Verifier {
    pub fn start(config: &Config) -> anyhow::Result<Self> {
        let start = |config: &IssuerConfig| {
            let provider = Arc::new(Provider::start(&config.name, &config.provider)?);
            Ok(Arc::new(Issuer { config: config.clone(), provider, userinfo_calls: Calls::new() }))
        };
        Ok(Self {
            issuers: config.issuers.iter().map(start).collect::<anyhow::Result<_>>()?,
            tokens: cache::new(config.cache.tokens, |token| token.weight()),
            userinfo: Userinfo::new(config.cache.tokens / 2),
        })
    }

    pub async fn verify(&self, raw: &str) -> Result<Arc<VerifiedToken>, Refusal> {
        let digest = Digest::of(raw);
        if let Some(Kept { value: token, .. }) = self.tokens.get(&digest).await {
            if token.issuer.provider.keys.vouches_for(&token.key) {
                METRICS.token_cache.hit.inc();
                claims::check_expiry(token.expires_at, &token.issuer.config, now())?;
                return Ok(token);
            }
            self.tokens.invalidate(&digest).await;
        }
        METRICS.token_cache.miss.inc();
        Box::pin(self.examine(raw, digest)).await
    }

    /// The token's attributes, with what it lacks taken from userinfo.
    pub async fn complete(
        &self,
        token: &Arc<VerifiedToken>,
        raw: &str,
    ) -> Result<Arc<Attributes>, Refusal> {
        self.userinfo.complete(token, raw).await
    }

    /// Waits until each issuer has been tried once, for at most `patience`.
    pub async fn first_attempts(&self, patience: Duration) {
        let all = async {
            for issuer in &self.issuers {
                issuer.provider.keys.first_attempt().await;
            }
        };
        let _ = tokio::time::timeout(patience, all).await;
    }

    /// Brings the gauges up to date.
    pub async fn measure(&self) {
        METRICS.measure_cache("tokens", &self.tokens).await;
        METRICS.measure_cache("userinfo", &self.userinfo.answers).await;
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
    async fn examine(&self, raw: &str, digest: Digest) -> Result<Arc<VerifiedToken>, Refusal> {
        let jwt = Jwt::parse(raw)?;
        let claims = &jwt.claims;
        let issuer = self.issuer_of(claims)?;
        let config = &issuer.config;
        if !config.algorithms.contains(&jwt.algorithm) {
            let why = format!("the algorithm {:?} is not accepted from its issuer", jwt.algorithm);
            return Err(Refusal::invalid_token(why));
        }
        profile::check_kind(jwt.media_type.as_deref(), claims, config)?;
        claims.check_audience(config)?;
        claims.check_client(config)?;
        let identity = Identity::new(config.issuer.clone(), profile::subject(claims, config)?)
            .map_err(Refusal::invalid_token)?;
        let expires_at = claims.check_lifetime(config, now())?;
        let (token_id, issued_at) = (claims.text("jti")?, claims.time("iat")?);
        let verified = |key| {
            let token = VerifiedToken {
                issuer: issuer.clone(),
                is_service_account: profile::is_service_account(claims, &identity.subject),
                identity: identity.clone(),
                attributes: Arc::new(Attributes::read(claims, &config.claims)),
                token_id: token_id.map(Box::from),
                issued_at,
                expires_at,
                digest,
                key,
            };
            Kept { lifetime: token.remaining().min(LONGEST_STAY), value: Arc::new(token) }
        };
        // Concurrent misses share the signature check. A wait for keys is shared, and bounded,
        // by the key cache.
        let keys = &issuer.provider.keys;
        match self.tokens.try_get_with(digest, async { keys.check(&jwt).map(verified) }).await {
            Ok(kept) => Ok(kept.value),
            Err(doubt) => {
                let kept = verified(keys.settle(&jwt, *doubt).await?);
                self.tokens.insert(digest, kept.clone()).await;
                Ok(kept.value)
            }
        }
    }

    fn issuer_of(&self, claims: &Claims) -> Result<&Arc<Issuer>, Refusal> {
        let named = claims.text("iss")?.ok_or_else(|| claims::missing("iss"))?;
        self.issuers.iter().find(|issuer| issuer.config.is_called(named)).ok_or_else(|| {
            let trusted: Vec<&str> = self.issuers.iter().map(|i| &*i.config.issuer).collect();
            Refusal::invalid_token(format!(
                "its issuer is \"{}\", and this REANA trusts \"{}\"",
                Shown(named),
                trusted.join("\", \"")
            ))
        })
    }
}

impl VerifiedToken {
    fn remaining(&self) -> Duration {
        let seconds = self.expires_at.saturating_sub(now()).max(0).unsigned_abs();
        Duration::from_secs(seconds) + self.issuer.config.leeway
    }

    fn weight(&self) -> usize {
        let token_id = self.token_id.as_deref().unwrap_or_default();
        size_of::<Self>() + self.identity.subject.len() + token_id.len() + self.attributes.weight()
    }
}

/// The time as tokens count it.
pub fn now() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_secs() as i64)
}
