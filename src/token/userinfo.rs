//! Completes a token's attributes from userinfo: one call per token.

use std::sync::Arc;
use std::time::Duration;

use moka::sync::Cache;

use super::jwt::Jwt;
use super::{Attributes, Claims, VerifiedToken, cache};
use crate::decision::Refusal;
use crate::secret::{Digest, Secret};
use crate::telemetry::METRICS;

/// An answer is kept for as long as claims in the token would count, but no longer than this.
const LIFETIME: Duration = Duration::from_secs(3600);
/// How long a failure or a refusal is remembered, so that retries do not reach the issuer.
const PAUSE: Duration = Duration::from_secs(2);

type Answer = Result<Arc<Attributes>, Refusal>;

pub struct Userinfo {
    pub answers: Cache<Digest, cache::Kept<Answer>>,
}

impl Userinfo {
    pub fn new(bytes: u64) -> Self {
        Self {
            answers: cache::new(bytes, |answer: &Answer| answer.as_ref().map_or(0, |a| a.weight())),
        }
    }

    pub async fn complete(&self, token: &Arc<VerifiedToken>, raw: &str) -> Answer {
        if let Some(kept) = self.answers.get(&token.digest) {
            METRICS.userinfo_cache.hit.inc();
            return kept.value;
        }
        METRICS.userinfo_cache.miss.inc();
        let (answers, owned, raw) = (self.answers.clone(), token.clone(), Secret::new(raw));
        let call = async move {
            let (value, lifetime) = match ask(&owned, &raw).await {
                Ok(Some(more)) => {
                    let all = Arc::new(owned.attributes.completed_by(more));
                    (Ok(all), owned.remaining().min(LIFETIME))
                }
                Ok(None) => (Ok(owned.attributes.clone()), PAUSE * 15),
                Err(refusal) => (Err(refusal), PAUSE),
            };
            answers.insert(owned.digest, cache::Kept { value: value.clone(), lifetime });
            value
        };
        token.issuer.userinfo_calls.once(token.digest, call).await
    }
}

async fn ask(token: &VerifiedToken, raw: &Secret) -> Result<Option<Attributes>, Refusal> {
    let provider = &token.issuer.provider;
    let reply = provider.endpoints.userinfo(raw.expose()).await;
    let Some(reply) = reply.map_err(|_| Refusal::issuer_unavailable())? else { return Ok(None) };
    let claims = match reply.json::<Claims>() {
        Ok(claims) => claims,
        Err(_) => {
            let text = String::from_utf8_lossy(&reply.body);
            let signed = Jwt::parse(text.trim()).map_err(|_| Refusal::issuer_unavailable())?;
            provider.keys.verify(&signed).await.map_err(|_| Refusal::issuer_unavailable())?;
            signed.claims
        }
    };
    if claims.text("sub") != Ok(Some(&token.identity.subject)) {
        tracing::warn!(issuer = provider.endpoints.name, "userinfo names another subject");
        return Ok(None);
    }
    Ok(Some(Attributes::read(&claims, &token.issuer.config.claims)))
}
