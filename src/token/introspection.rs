//! Asks an issuer about a token (RFC 7662).

use std::sync::Arc;
use std::time::Duration;

use moka::sync::Cache;
use tokio::task::spawn_blocking;

use super::Error;
use super::IntrospectionSettings;
use super::calls::Calls;
use super::claims::is_true;
use super::verified::Unconfirmed;
use super::{Claims, Issuer, Tokens, VerifiedToken, introspected, profile};
use crate::telemetry::steps;
use crate::util::cache::{self, Expiring};
use crate::util::clock::now;
use crate::util::secret::{Digest, Secret};

const FAMILIAR_BYTES: u64 = 16 << 20;
const REFUSALS_BYTES: u64 = 1 << 20;
const FAMILIAR_FOR: Duration = Duration::from_secs(3600);
/// How long an outage is remembered, so that retries do not reach the issuer.
const PAUSE: Duration = Duration::from_secs(2);

pub struct Introspection {
    config: IntrospectionSettings,
    signed: Calls<Arc<VerifiedToken>>,
    /// Anyone can cause these, so they have a smaller budget of their own.
    opaque: Calls<Arc<VerifiedToken>>,
    refusals: Cache<Digest, Expiring<Error>>,
    /// Opaque tokens that were active once. A flood of others does not hold up their next check.
    familiar: Cache<Digest, Expiring<()>>,
}

pub struct Question {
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
            familiar: cache::new(FAMILIAR_BYTES, |()| 0),
            refusals: cache::new(REFUSALS_BYTES, |error| {
                if let Error::Invalid(why) = error { why.len() } else { 0 }
            }),
        }
    }

    /// Puts an active token into `tokens`.
    pub async fn ask(
        &self,
        question: Question,
        tokens: &Tokens,
    ) -> Result<Arc<VerifiedToken>, Error> {
        let digest = question.digest;
        if let Some(error) = self.refusals.get(&digest) {
            return Err(error.value);
        }
        let (opaque, familiar) = (question.signed.is_none(), self.familiar.clone());
        let calls =
            if opaque && !familiar.contains_key(&digest) { &self.opaque } else { &self.signed };
        let (config, tokens, refusals) =
            (self.config.clone(), tokens.clone(), self.refusals.clone());
        let call = async move {
            match question.answer(&config).await {
                Ok(kept) => {
                    tokens.insert(digest, kept.clone());
                    if opaque {
                        familiar.insert(digest, Expiring { value: (), lifetime: FAMILIAR_FOR });
                    }
                    Ok(kept.value)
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

impl Question {
    async fn answer(
        self,
        settings: &IntrospectionSettings,
    ) -> Result<Expiring<Arc<VerifiedToken>>, Error> {
        let answer = self.issuer.provider.endpoints.introspect(settings, &self.token).await;
        steps::note(
            "introspection",
            answer.as_ref().is_ok_and(|answer| is_true(&answer.0["active"])),
            || match &answer {
                Ok(answer) => format!("active: {}", answer.0["active"]),
                Err(error) => format!("{error:#}"),
            },
        );
        let answer = answer.map_err(|_| Error::IssuerUnavailable)?;
        let believed_until = now() + settings.cache.as_secs() as i64;
        let confirm = move || {
            let (config, (signed, key)) = (&self.issuer.config, self.signed.unzip());
            let mut claims = introspected::claims(signed, answer, config)?;
            claims.0.entry("exp").or_insert(believed_until.into());
            profile::check_kind(Some("at+jwt"), &claims, config)?;
            Ok(Unconfirmed::check(&self.issuer, &claims)?.confirm(self.digest, key))
        };
        // An answer can hold a megabyte of groups, and other requests share this thread.
        spawn_blocking(confirm).await.map_err(|_| Error::IssuerUnavailable)?
    }
}
