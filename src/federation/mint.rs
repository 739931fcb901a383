//! Signs peer tokens, and keeps them for a while.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use serde_json::{Value, json};

use super::{Federation, Outgoing, Peer};
use crate::model::{Attributes, List};
use crate::telemetry::METRICS;
use crate::token::VerifiedToken;
use crate::util::cache::{Cache, Expiring};
use crate::util::clock::Clock;
use crate::util::secret::{Digest, Secret};

#[derive(Clone, Copy, Debug)]
pub enum Error {
    /// A scope was asked for that the user lacks, or that the peer may not get.
    Scope,
    /// The user's own token has no time left.
    Expired,
    Signing,
}

pub struct Mint {
    pub minted: Cache<Minted>,
    clock: Clock,
}

#[derive(Clone)]
pub struct Minted {
    pub token: Secret,
    pub expires_at: i64,
    pub scope: String,
}

impl Mint {
    pub fn new(bytes: u64, clock: Clock) -> Self {
        Self {
            minted: Cache::new(bytes, |_, minted| minted.token.expose().len() + minted.scope.len()),
            clock,
        }
    }

    /// A token for `peer`. With `scopes`, only those.
    pub fn token(
        &self,
        federation: &Federation,
        (peer, outgoing): (&Peer, &Outgoing),
        (original, attributes): (&VerifiedToken, &Attributes),
        scopes: Option<&str>,
    ) -> Result<Minted, Error> {
        let mut granted = shared(&outgoing.scopes, &attributes.scopes);
        if let Some(asked) = scopes {
            let asked: HashSet<&str> = asked.split_whitespace().collect();
            if !asked.is_subset(&granted.iter().copied().collect()) {
                return Err(Error::Scope);
            }
            granted.retain(|scope| asked.contains(scope));
        }
        let scope = granted.join(" ");
        let key = Digest::of(
            [&original.digest.0, peer.name().as_bytes(), b" ", scope.as_bytes()].concat(),
        );
        if let Some(minted) = self.minted.get(&key) {
            return Ok(minted);
        }
        let mint = || {
            let issued_at = self.clock.now();
            let expires_at =
                original.expires_at.min(issued_at + federation.token_lifetime.as_secs() as i64);
            if expires_at <= issued_at {
                return Err(Error::Expired);
            }
            let mut claims = describe(outgoing, original, attributes);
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
            let token = token.ok_or(Error::Signing)?;
            METRICS.peer_tokens_minted.with_label_values(&[peer.name()]).inc();
            // Whoever gets it from the cache still has half its life.
            let lifetime = Duration::from_secs((expires_at - issued_at).unsigned_abs()) / 2;
            Ok(Expiring { value: Minted { token, expires_at, scope: scope.clone() }, lifetime })
        };
        self.minted.get_or_make(&key, mint)
    }
}

/// What the peer is told of the user.
fn describe(outgoing: &Outgoing, token: &VerifiedToken, attributes: &Attributes) -> Value {
    let (issuer, subject) = (&*token.identity.issuer, &*token.identity.subject);
    let claim =
        |name, value: &Option<Box<str>>| value.clone().filter(|_| outgoing.claims.contains(&name));
    let email = claim("email", &attributes.email);
    let other = attributes.claims.iter().filter(|(path, _)| outgoing.other_claims.contains(path));
    let other = Some(BTreeMap::from_iter(other)).filter(|other| !other.is_empty());
    json!({
        "claims": other,
        "sub": subject,
        "sub_id": { "format": "iss_sub", "iss": issuer, "sub": subject },
        // With these, a revocation at the peer holds however often the token is minted anew.
        "origin": { "iat": token.issued_at, "jti": token.token_id, "service_account": token.is_service_account },
        "groups": shared(&outgoing.groups, &attributes.groups),
        "roles": shared(&outgoing.roles, &attributes.roles),
        "email_verified": email.as_ref().map(|_| token.issuer.config.trusted_email(attributes).is_some()),
        "email": email,
        "name": claim("name", &attributes.name),
        "preferred_username": claim("preferred_username", &attributes.username),
    })
}

fn shared<'a>(allowed: &'a [String], held: &List) -> Vec<&'a str> {
    let is_held = |value: &&str| held.as_ref().is_some_and(|held| held.has(value));
    allowed.iter().map(String::as_str).filter(is_held).collect()
}
