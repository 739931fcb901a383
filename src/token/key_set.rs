//! An issuer's public keys.

use anyhow::{Context, bail, ensure};
use serde_json::Value;

use super::jwt::{Jwt, key_id};
use super::public_key::PublicKey;
use crate::telemetry::METRICS;
use crate::util::secret::Digest;
use crate::util::text::Shown;

/// The most keys that one token is tried against, when it names none.
const TRIES: usize = 8;
/// The most unusable keys that one message names.
const NAMED: usize = 8;

#[derive(Default)]
pub struct KeySet {
    keys: Vec<PublicKey>,
    /// The id of each key that was left out, and why.
    unusable: Vec<(Option<String>, String)>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mismatch {
    UnknownKey,
    BadSignature,
}

impl KeySet {
    /// Reads a JWKS key by key, so that one odd key does not invalidate the rest.
    pub fn parse(json: &[u8]) -> anyhow::Result<Self> {
        let document: Value = serde_json::from_slice(json).ok().context("it is not JSON")?;
        let bare = super::claims::items(&document);
        let keys = match document.get("keys") {
            Some(Value::Array(keys)) => keys,
            // This is how Go writes an empty list.
            Some(Value::Null) => &[][..],
            None if bare.iter().any(|key| key.get("kty").is_some()) => bare,
            _ => bail!("it has no list of `keys`"),
        };
        Ok(Self::of(keys.iter().map(|jwk| (key_id(&jwk["kid"]), PublicKey::from_jwk(jwk)))))
    }

    /// Reads a JWKS, or public keys and certificates in PEM. An empty JWKS withdraws every key.
    pub fn parse_file(text: &str) -> anyhow::Result<Self> {
        if !text.contains("-----BEGIN") || text.trim_start().starts_with('{') {
            return Self::parse(text.as_bytes());
        }
        ensure!(!text.contains("PRIVATE KEY"), "it holds a private key; give the public one");
        let blocks = text.split("-----BEGIN").skip(1);
        let blocks = blocks.filter_map(|block| pem::parse(format!("-----BEGIN{block}")).ok());
        let set = Self::of(blocks.map(|block| (None, PublicKey::from_pem(&block))));
        ensure!(set.len() + set.unusable.len() > 0, "it holds no whole PEM block");
        Ok(set)
    }

    pub fn len(&self) -> usize {
        self.keys.len()
    }

    pub fn ids(&self) -> Vec<&str> {
        self.keys.iter().map(|key| key.id.as_deref().unwrap_or("(no id)")).collect()
    }

    pub fn contains(&self, fingerprint: &Digest) -> bool {
        self.keys.iter().any(|key| key.fingerprint == *fingerprint)
    }

    /// A clause for each key that was left out, each after a semicolon.
    pub fn remarks(&self) -> String {
        let remark = |(id, why): &(Option<String>, String)| match id {
            Some(id) => format!("; the key \"{}\" is left out: {why}", Shown(id)),
            None => format!("; a key is left out: {why}"),
        };
        self.unusable.iter().take(NAMED).map(remark).collect()
    }

    /// Why the key that a token names was left out, if it was.
    pub fn why_unusable(&self, jwt: &Jwt<'_>) -> Option<&str> {
        let named = self.unusable.iter().find(|(id, _)| id.is_some() && *id == jwt.key_id);
        named.map(|(_, why)| why.as_str())
    }

    /// Checks the signature, and returns the fingerprint of the key that made it.
    pub fn verify(&self, jwt: &Jwt<'_>) -> Result<Digest, Mismatch> {
        let named =
            |key: &&PublicKey| key.id.is_none() || jwt.key_id.is_none() || key.id == jwt.key_id;
        let fitting = self.keys.iter().filter(named);
        let fitting = fitting.filter_map(|key| Some((key, key.verifier(jwt.algorithm)?)));
        let signature = jwt.signature();
        for (key, verifier) in fitting.take(TRIES) {
            METRICS.signature_checks.inc();
            if verifier.verify_sig(jwt.signed.as_bytes(), &signature).is_ok() {
                return Ok(key.fingerprint);
            }
        }
        // Without a key id there is no telling a forgery from a key that we have yet to see.
        let known = jwt.key_id.is_some() && self.keys.iter().any(|key| key.id == jwt.key_id);
        Err(if known { Mismatch::BadSignature } else { Mismatch::UnknownKey })
    }

    fn of(keys: impl Iterator<Item = (Option<String>, anyhow::Result<PublicKey>)>) -> Self {
        let mut set = Self::default();
        for (id, key) in keys {
            match key {
                Ok(key) => set.keys.push(key),
                Err(why) => set.unusable.push((id, why.to_string())),
            }
        }
        set
    }
}
