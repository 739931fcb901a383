//! Asks an issuer about a token (RFC 7662).

use std::sync::Arc;
use std::time::Duration;

use moka::sync::Cache;
use serde_json::Value;

use super::cache::{self, Kept};
use super::calls::Calls;
use super::verified::Unconfirmed;
use super::{Claims, Issuer, Tokens, VerifiedToken, now, profile};
use crate::config::IntrospectionConfig;
use crate::decision::Refusal;
use crate::secret::{Digest, Secret};
use crate::telemetry::steps;

const FAMILIAR_BYTES: u64 = 16 << 20;
const REFUSALS_BYTES: u64 = 1 << 20;
const FAMILIAR_FOR: Duration = Duration::from_secs(3600);
/// How long an outage is remembered, so that retries do not reach the issuer.
const PAUSE: Duration = Duration::from_secs(2);

pub struct Introspection {
    config: IntrospectionConfig,
    signed: Calls<Arc<VerifiedToken>>,
    /// Anyone can cause these, so they have a smaller budget of their own.
    opaque: Calls<Arc<VerifiedToken>>,
    refusals: Cache<Digest, Kept<Refusal>>,
    /// Opaque tokens that were active once. A flood of others does not hold up their next check.
    familiar: Cache<Digest, Kept<()>>,
}

pub struct Question {
    pub issuer: Arc<Issuer>,
    pub token: Secret,
    pub digest: Digest,
    /// A JWT's claims, and the key that signed them.
    pub signed: Option<(Claims, Digest)>,
}

impl Introspection {
    pub fn new(config: &IntrospectionConfig) -> Self {
        Self {
            config: config.clone(),
            signed: Calls::per_second(200),
            opaque: Calls::per_second(50),
            familiar: cache::new(FAMILIAR_BYTES, |()| 0),
            refusals: cache::new(REFUSALS_BYTES, |refusal| refusal.message.len()),
        }
    }

    /// Puts an active token into `tokens`.
    pub async fn ask(
        &self,
        question: Question,
        tokens: &Tokens,
    ) -> Result<Arc<VerifiedToken>, Refusal> {
        let digest = question.digest;
        if let Some(refusal) = self.refusals.get(&digest) {
            return Err(refusal.value);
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
                        familiar.insert(digest, Kept { value: (), lifetime: FAMILIAR_FOR });
                    }
                    Ok(kept.value)
                }
                Err(refusal) => {
                    let lifetime = if refusal.code.status() == 503 { PAUSE } else { config.cache };
                    refusals.insert(digest, Kept { value: refusal.clone(), lifetime });
                    Err(refusal)
                }
            }
        };
        calls.once(digest, call).await
    }
}

impl Question {
    async fn answer(
        self,
        settings: &IntrospectionConfig,
    ) -> Result<Kept<Arc<VerifiedToken>>, Refusal> {
        let config = &self.issuer.config;
        let answer = self.issuer.provider.endpoints.introspect(settings, &self.token).await;
        steps::note(
            "introspection",
            answer.as_ref().is_ok_and(|answer| answer.0["active"] == true),
            || match &answer {
                Ok(answer) => format!("active: {}", answer.0["active"]),
                Err(error) => format!("{error:#}"),
            },
        );
        let mut answer = answer.map_err(|_| Refusal::issuer_unavailable())?;
        answer.0.retain(|_, value| !value.is_null());
        if answer.0.get("active") != Some(&Value::Bool(true)) {
            return Err(Refusal::invalid_token(
                "its issuer says that it is not active; log in again",
            ));
        }
        let (mut claims, key) =
            self.signed.map_or_else(Default::default, |(c, key)| (c, Some(key)));
        let subjects = claims.text("sub")?.zip(answer.text("sub")?);
        if subjects.is_some_and(|(signed, answered)| signed != answered)
            || answer.text("iss")?.is_some_and(|issuer| !config.is_called(issuer))
        {
            return Err(Refusal::invalid_token("its issuer names another `iss` or `sub` for it"));
        }
        // Refresh tokens are active too. What tells them apart is this, or their lack of an audience.
        let is_access_token = match answer.text("token_type")? {
            Some(kind) => ["bearer", "access_token"].iter().any(|k| k.eq_ignore_ascii_case(kind)),
            None => key.is_some() || answer.has("aud"),
        };
        if !is_access_token {
            return Err(Refusal::invalid_token(
                "its issuer does not call it a bearer access token",
            ));
        }
        for (name, value) in answer.0 {
            // The signed times stand: an answer cannot prolong a token, or hide it from a revocation.
            if !(["exp", "iat", "jti"].contains(&name.as_str()) && claims.has(&name)) {
                claims.0.insert(name, value);
            }
        }
        claims.0.entry("exp").or_insert((now() + settings.cache.as_secs() as i64).into());
        profile::check_kind(Some("at+jwt"), &claims, config)?;
        Ok(Unconfirmed::check(&self.issuer, &claims)?.confirm(self.digest, key))
    }
}
