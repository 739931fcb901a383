//! Asks an issuer about a token (RFC 7662).

use std::sync::Arc;
use std::time::Duration;

use tokio::task::spawn_blocking;

use super::Error;
use super::IntrospectionSettings;
use super::calls::Calls;
use super::verified::Unconfirmed;
use super::{Claims, Issuer, Tokens, VerifiedToken, explain, introspected, profile};
use crate::util::cache::{Cache, Expiring};
use crate::util::secret::{Digest, Secret};

const ONCE_ACTIVE_BYTES: u64 = 16 << 20;
const REFUSALS_BYTES: u64 = 1 << 20;
const ONCE_ACTIVE_FOR: Duration = Duration::from_secs(3600);
/// How long an outage is remembered, so that retries do not reach the issuer.
const PAUSE: Duration = Duration::from_secs(2);

pub struct Introspection {
    config: IntrospectionSettings,
    signed: Calls<Arc<VerifiedToken>>,
    /// Anyone can cause these, so they have a smaller budget of their own.
    opaque: Calls<Arc<VerifiedToken>>,
    refusals: Cache<Error>,
    /// Opaque tokens that were active once. A flood of others does not hold up their next check.
    once_active: Cache<()>,
}

pub struct Query {
    pub issuer: Arc<Issuer>,
    pub token: Secret,
    pub digest: Digest,
    /// A JWT's claims, and the key that signed them.
    pub signed: Option<(Claims, Digest)>,
}

impl Introspection {
    pub fn new(config: &IntrospectionSettings) -> Self {
        Self {
            config: config.clone(),
            signed: Calls::per_second(200),
            opaque: Calls::per_second(50),
            once_active: Cache::new(ONCE_ACTIVE_BYTES, |_, ()| 0),
            refusals: Cache::new(REFUSALS_BYTES, |_, error| {
                if let Error::Invalid(why) = error { why.len() } else { 0 }
            }),
        }
    }

    /// Puts an active token into `tokens`.
    pub async fn ask(&self, query: Query, tokens: &Tokens) -> Result<Arc<VerifiedToken>, Error> {
        let digest = query.digest;
        if let Some(error) = self.refusals.get(&digest) {
            return Err(error);
        }
        let (opaque, once_active) = (query.signed.is_none(), self.once_active.clone());
        let calls =
            if opaque && once_active.get(&digest).is_none() { &self.opaque } else { &self.signed };
        let (config, tokens, refusals) =
            (self.config.clone(), tokens.clone(), self.refusals.clone());
        let call = async move {
            match query.answer(&config).await {
                Ok(entry) => {
                    tokens.insert(digest, entry.clone());
                    if opaque {
                        once_active
                            .insert(digest, Expiring { value: (), lifetime: ONCE_ACTIVE_FOR });
                    }
                    Ok(entry.value)
                }
                Err(error) => {
                    let lifetime = if error.is_temporary() { PAUSE } else { config.cache };
                    refusals.insert(digest, Expiring { value: error.clone(), lifetime });
                    Err(error)
                }
            }
        };
        calls.once(digest, call).await
    }
}

impl Query {
    async fn answer(
        self,
        settings: &IntrospectionSettings,
    ) -> Result<Expiring<Arc<VerifiedToken>>, Error> {
        let answer = self.issuer.provider.endpoints.introspect(settings, &self.token).await;
        let answer = explain::introspection(answer).map_err(|_| Error::IssuerUnavailable)?;
        let cached_until = self.issuer.clock.now() + settings.cache.as_secs() as i64;
        let confirm = move || {
            let (config, (signed, key)) = (&self.issuer.config, self.signed.unzip());
            let mut claims = introspected::claims(signed, answer, config)?;
            claims.0.entry("exp").or_insert(cached_until.into());
            profile::check_kind(Some("at+jwt"), &claims, config)?;
            Ok(Unconfirmed::check(&self.issuer, &claims)?.confirm(self.digest, key))
        };
        // An answer can hold a megabyte of groups, and other requests share this thread.
        spawn_blocking(confirm).await.map_err(|_| Error::IssuerUnavailable)?
    }
}
