//! Completes a token's attributes from userinfo: one call per token.

use std::sync::Arc;
use std::time::Duration;

use reqwest::StatusCode;
use tokio::runtime::Handle;
use tokio::task::spawn_blocking;

use super::Error;
use super::jwt::Jwt;
use super::{Claims, Profile, VerifiedToken};
use crate::model::Attributes;
use crate::oauth::http::Reply;
use crate::telemetry::METRICS;
use crate::util::cache::{Cache, Expiring};
use crate::util::secret::Secret;

/// An answer is kept for as long as claims in the token would count, but no longer than this.
const LIFETIME: Duration = Duration::from_secs(3600);
/// How long a failure is remembered, so that retries do not reach the issuer.
const PAUSE: Duration = Duration::from_secs(2);
/// Likewise for a token that userinfo refuses.
const REFUSAL_LIFETIME: Duration = Duration::from_secs(30);

type Answer = Result<Arc<Attributes>, Error>;

pub struct Userinfo {
    pub answers: Cache<Answer>,
}

impl Userinfo {
    pub fn new(bytes: u64) -> Self {
        Self {
            answers: Cache::new(bytes, |_, answer: &Answer| {
                answer.as_ref().map_or(0, |a| a.weight())
            }),
        }
    }

    pub async fn complete(&self, token: &Arc<VerifiedToken>, raw: &str) -> Answer {
        if let Some(answer) = self.answers.get(&token.digest) {
            METRICS.userinfo_cache.hit.inc();
            return answer;
        }
        METRICS.userinfo_cache.miss.inc();
        let (answers, owned, raw) = (self.answers.clone(), token.clone(), Secret::new(raw));
        let call = async move {
            let (value, lifetime) = match ask(&owned, &raw).await {
                Ok(Some(all)) => (Ok(Arc::new(all)), owned.remaining().min(LIFETIME)),
                Ok(None) => (Ok(owned.attributes.clone()), REFUSAL_LIFETIME),
                Err(error) if !error.is_temporary() => (Err(error), REFUSAL_LIFETIME),
                Err(error) => (Err(error), PAUSE),
            };
            answers.insert(owned.digest, Expiring { value: value.clone(), lifetime });
            value
        };
        token.issuer.userinfo_calls.once(token.digest, call).await
    }
}

/// The completed attributes, or `None` if userinfo has nothing to say of this token.
async fn ask(token: &Arc<VerifiedToken>, raw: &Secret) -> Result<Option<Attributes>, Error> {
    let provider = &token.issuer.provider;
    let reply = provider.endpoints.userinfo(raw.expose()).await.map_err(unavailable)?;
    let Some(reply) = reply else { return Ok(None) };
    // Userinfo knows no programs, and logging in again would not help one.
    if reply.status == StatusCode::UNAUTHORIZED && !token.is_service_account {
        return Err(Error::invalid(
            "its issuer's userinfo endpoint does not accept it; log in again",
        ));
    }
    if !reply.status.is_success() {
        return Ok(None);
    }
    // An answer can hold a megabyte of groups, and other requests share this thread.
    let (token, runtime) = (token.clone(), Handle::current());
    let read = move || {
        let claims = reply.json().or_else(|_| runtime.block_on(signed_claims(&token, &reply)))?;
        Ok(completed(&token, claims))
    };
    spawn_blocking(read).await.map_err(unavailable)?
}

async fn signed_claims(token: &VerifiedToken, reply: &Reply) -> Result<Claims, Error> {
    let text = String::from_utf8_lossy(&reply.body);
    let signed = Jwt::parse(text.trim()).map_err(unavailable)?;
    token.issuer.provider.keys.verify(&signed).await.map_err(unavailable)?;
    Ok(signed.claims)
}

fn completed(token: &VerifiedToken, mut claims: Claims) -> Option<Attributes> {
    let config = &token.issuer.config;
    claims.spell_as_text("sub");
    if claims.text("sub") != Ok(Some(&token.identity.subject)) {
        tracing::warn!(issuer = config.name, "userinfo names another subject");
        return None;
    }
    let mut more = Attributes::read(&claims, &config.claims);
    // The WLCG profile lets a user choose which groups a token carries.
    if config.profile == Profile::Wlcg {
        more.groups = None;
    }
    Some(token.attributes.completed_by(more))
}

fn unavailable<E>(_: E) -> Error {
    Error::IssuerUnavailable
}
