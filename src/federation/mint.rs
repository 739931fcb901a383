//! Signs peer tokens, and keeps them for a while.

use std::collections::HashSet;
use std::time::Duration;

use moka::sync::Cache;
use serde_json::{Value, json};

use crate::config::{Federation, Outgoing, Peer};
use crate::decision::{Bearer, Code, Refusal};
use crate::secret::{Digest, Secret};
use crate::telemetry::METRICS;
use crate::token::cache::{self, Kept};
use crate::token::{List, now};

pub struct Mint {
    pub minted: Cache<Digest, Kept<Minted>>,
}

#[derive(Clone)]
pub struct Minted {
    pub token: Secret,
    pub expires_at: i64,
    pub scope: String,
}

impl Mint {
    pub fn new(bytes: u64) -> Self {
        Self {
            minted: cache::new(bytes, |minted| minted.token.expose().len() + minted.scope.len()),
        }
    }

    /// A token for `peer`. With `scopes`, only those.
    pub fn token(
        &self,
        federation: &Federation,
        (peer, outgoing): (&Peer, &Outgoing),
        bearer: &Bearer,
        scopes: Option<&str>,
    ) -> Result<Minted, Refusal> {
        let mut granted = shared(&outgoing.scopes, &bearer.attributes.scopes);
        if let Some(asked) = scopes {
            let asked: HashSet<&str> = asked.split_whitespace().collect();
            if !asked.is_subset(&granted.iter().copied().collect()) {
                return Err(Code::InvalidScope.because(
                    "A peer token has only scopes that yours has and that this peer may get.",
                ));
            }
            granted.retain(|scope| asked.contains(scope));
        }
        let scope = granted.join(" ");
        let key = Digest::of(
            [&bearer.token.digest.0, peer.name().as_bytes(), b" ", scope.as_bytes()].concat(),
        );
        if let Some(kept) = self.minted.get(&key) {
            return Ok(kept.value);
        }
        let mint = || {
            let issued_at = now();
            let expires_at =
                bearer.token.expires_at.min(issued_at + federation.token_lifetime.as_secs() as i64);
            if expires_at <= issued_at {
                return Err(Refusal::token_expired());
            }
            let mut claims = describe(outgoing, bearer);
            claims["iss"] = json!(federation.issuer);
            claims["act"] = json!({ "sub": federation.issuer });
            claims["aud"] = json!(&*peer.incoming.issuer);
            claims["iat"] = json!(issued_at);
            claims["exp"] = json!(expires_at);
            claims["jti"] = json!(uuid::Uuid::new_v4());
            claims["scope"] = json!(scope);
            if let Some(claims) = claims.as_object_mut() {
                claims.retain(|_, value| !value.is_null() && *value != "" && *value != json!([]));
            }
            let token = federation.signing_keys.first().and_then(|key| key.sign(&claims));
            let token = token
                .ok_or_else(|| Code::IssuerUnavailable.because("No peer token can be signed."))?;
            METRICS.peer_tokens_minted.with_label_values(&[peer.name()]).inc();
            // Whoever gets it from the cache still has half its life.
            let lifetime = Duration::from_secs((expires_at - issued_at).unsigned_abs()) / 2;
            Ok(Kept { value: Minted { token, expires_at, scope: scope.clone() }, lifetime })
        };
        let kept = self.minted.try_get_with(key, mint);
        kept.map(|kept| kept.value).map_err(std::sync::Arc::unwrap_or_clone)
    }
}

/// What the peer is told of the user.
fn describe(outgoing: &Outgoing, Bearer { token, attributes }: &Bearer) -> Value {
    let (issuer, subject) = (&*token.identity.issuer, &*token.identity.subject);
    let claim =
        |name, value: &Option<Box<str>>| value.clone().filter(|_| outgoing.claims.contains(&name));
    let email = claim("email", &attributes.email);
    json!({
        "sub": subject,
        "sub_id": { "format": "iss_sub", "iss": issuer, "sub": subject },
        // With these, a revocation at the peer holds however often the token is minted anew.
        "origin": { "iat": token.issued_at, "jti": token.token_id, "service_account": token.is_service_account },
        "groups": shared(&outgoing.groups, &attributes.groups),
        "roles": shared(&outgoing.roles, &attributes.roles),
        "email_verified": email.as_ref().map(|_| attributes.trusted_email(&token.issuer.config).is_some()),
        "email": email,
        "name": claim("name", &attributes.name),
        "preferred_username": claim("preferred_username", &attributes.username),
    })
}

fn shared<'a>(allowed: &'a [String], held: &List) -> Vec<&'a str> {
    let is_held = |value: &&str| held.as_ref().is_some_and(|held| held.has(value));
    allowed.iter().map(String::as_str).filter(is_held).collect()
}
