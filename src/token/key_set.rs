//! An issuer's public keys.

use anyhow::{Context, ensure};
use aws_lc_rs::signature::{ParsedPublicKey, RSA_PKCS1_2048_8192_SHA256, RsaPublicKeyComponents};
use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::{Algorithm, DecodingKey, DecodingKeyKind};
use serde::Deserialize;
use serde_json::Value;

use super::jwt::{Jwt, algorithm_named};
use crate::secret::Digest;
use crate::telemetry::METRICS;

/// The most keys that one token is tried against, when it names none.
const TRIES: usize = 8;

const RSA: &[Algorithm] = {
    use Algorithm::*;
    &[RS256, RS384, RS512, PS256, PS384, PS512]
};

#[derive(Default)]
pub struct KeySet(Vec<Key>);

struct Key {
    id: Option<String>,
    /// Stays the same from one fetch to the next for as long as the key does.
    fingerprint: Digest,
    algorithms: Vec<Algorithm>,
    public: DecodingKey,
    /// For RS256, which nearly every token has. jsonwebtoken would parse the key for each.
    prepared: Option<ParsedPublicKey>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mismatch {
    UnknownKey,
    BadSignature,
}

#[derive(Debug, Deserialize)]
struct Jwk {
    kty: String,
    kid: Option<String>,
    alg: Option<String>,
    #[serde(rename = "use")]
    usage: Option<String>,
    key_ops: Option<Vec<String>>,
    crv: Option<String>,
    n: Option<String>,
    e: Option<String>,
    x: Option<String>,
    y: Option<String>,
}

impl KeySet {
    /// Reads a JWKS key by key, so that one odd key does not spoil the rest.
    pub fn parse(json: &[u8]) -> anyhow::Result<Self> {
        let document: Value = serde_json::from_slice(json).ok().context("it is not JSON")?;
        let keys = document["keys"].as_array().context("it has no list of `keys`")?;
        Ok(Self(keys.iter().filter_map(|key| Key::new(Jwk::deserialize(key).ok()?)).collect()))
    }

    /// Reads a JWKS, or one or more public keys in PEM.
    pub fn parse_file(text: &str) -> anyhow::Result<Self> {
        let set = if text.contains("-----BEGIN") {
            ensure!(!text.contains("PRIVATE KEY"), "it holds a private key; give the public one");
            let blocks = text.split("-----BEGIN").skip(1);
            Self(blocks.filter_map(|block| Key::from_pem(&format!("-----BEGIN{block}"))).collect())
        } else {
            Self::parse(text.as_bytes())?
        };
        ensure!(set.len() > 0, "it holds no RSA, P-256, P-384 or Ed25519 signing key");
        Ok(set)
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn ids(&self) -> Vec<&str> {
        self.0.iter().map(|key| key.id.as_deref().unwrap_or("(no id)")).collect()
    }

    pub fn contains(&self, fingerprint: &Digest) -> bool {
        self.0.iter().any(|key| key.fingerprint == *fingerprint)
    }

    /// Checks the signature, and returns the fingerprint of the key that made it.
    pub fn verify(&self, jwt: &Jwt<'_>) -> Result<Digest, Mismatch> {
        let named = |key: &&Key| key.id.is_none() || jwt.key_id.is_none() || key.id == jwt.key_id;
        let fitting = self.0.iter().filter(named).filter(|k| k.algorithms.contains(&jwt.algorithm));
        if let Some(key) = fitting.take(TRIES).find(|key| key.signed(jwt)) {
            return Ok(key.fingerprint);
        }
        // Without a key id there is no telling a forgery from a key that we have yet to see.
        let known = jwt.key_id.is_some() && self.0.iter().any(|key| key.id == jwt.key_id);
        Err(if known { Mismatch::BadSignature } else { Mismatch::UnknownKey })
    }
}

impl Key {
    fn new(jwk: Jwk) -> Option<Self> {
        let for_signatures = jwk.usage.as_ref().is_none_or(|usage| usage == "sig")
            && jwk.key_ops.as_ref().is_none_or(|ops| ops.iter().any(|op| op == "verify"));
        // Some issuers pad their base64, or use the other alphabet.
        let part = |part: &Option<String>| {
            Some(part.as_ref()?.trim_end_matches('=').replace('+', "-").replace('/', "_"))
        };
        let point = || DecodingKey::from_ec_components(&part(&jwk.x)?, &part(&jwk.y)?).ok();
        let (public, possible): (_, &[_]) = match (jwk.kty.as_str(), jwk.crv.as_deref()) {
            ("RSA", _) => {
                (DecodingKey::from_rsa_components(&part(&jwk.n)?, &part(&jwk.e)?).ok()?, RSA)
            }
            ("EC", Some("P-256")) => (point()?, &[Algorithm::ES256]),
            ("EC", Some("P-384")) => (point()?, &[Algorithm::ES384]),
            ("OKP", Some("Ed25519")) => {
                (DecodingKey::from_ed_components(&part(&jwk.x)?).ok()?, &[Algorithm::EdDSA])
            }
            _ => return None,
        };
        let mut algorithms = possible.to_vec();
        if let Some(name) = &jwk.alg {
            algorithms.retain(|&algorithm| algorithm_named(name) == Some(algorithm));
        }
        let fingerprint = Digest::of(format!("{jwk:?}"));
        (for_signatures && !algorithms.is_empty()).then_some(Self {
            id: jwk.kid,
            fingerprint,
            algorithms,
            prepared: prepare(&public),
            public,
        })
    }

    fn from_pem(pem: &str) -> Option<Self> {
        let bytes = pem.as_bytes();
        let (public, algorithms) = (DecodingKey::from_rsa_pem(bytes)
            .map(|key| (key, RSA.to_vec())))
        .or_else(|_| {
            let curves = vec![Algorithm::ES256, Algorithm::ES384];
            DecodingKey::from_ec_pem(bytes).map(|key| (key, curves))
        })
        .or_else(|_| DecodingKey::from_ed_pem(bytes).map(|key| (key, vec![Algorithm::EdDSA])))
        .ok()?;
        Some(Self {
            id: None,
            fingerprint: Digest::of(pem.trim()),
            algorithms,
            prepared: prepare(&public),
            public,
        })
    }

    fn signed(&self, jwt: &Jwt<'_>) -> bool {
        METRICS.signature_checks.inc();
        let message = jwt.signed.as_bytes();
        if let (Algorithm::RS256, Some(key)) = (jwt.algorithm, &self.prepared) {
            let signature = URL_SAFE_NO_PAD.decode(jwt.signature);
            return signature.is_ok_and(|signature| key.verify_sig(message, &signature).is_ok());
        }
        jsonwebtoken::crypto::verify(jwt.signature, message, &self.public, jwt.algorithm)
            .unwrap_or(false)
    }
}

fn prepare(key: &DecodingKey) -> Option<ParsedPublicKey> {
    let DecodingKeyKind::RsaModulusExponent { n, e } = key.kind() else { return None };
    RsaPublicKeyComponents { n, e }.to_parsed_public_key(&RSA_PKCS1_2048_8192_SHA256).ok()
}
