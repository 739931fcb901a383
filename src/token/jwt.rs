//! A JWT taken apart. Nothing in it is verified yet.

use base64::Engine as _;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use jsonwebtoken::Algorithm;
use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::Value;

use super::Claims;
use super::Error;
use crate::util::text::Shown;

/// Some issuers pad the parts of a token.
const BASE64: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::URL_SAFE,
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

/// The algorithms that can be allowed. `none` and HMAC are not among them.
pub const ALGORITHMS: &[(&str, Algorithm)] = &[
    ("RS256", Algorithm::RS256),
    ("RS384", Algorithm::RS384),
    ("RS512", Algorithm::RS512),
    ("PS256", Algorithm::PS256),
    ("PS384", Algorithm::PS384),
    ("PS512", Algorithm::PS512),
    ("ES256", Algorithm::ES256),
    ("ES384", Algorithm::ES384),
    ("EdDSA", Algorithm::EdDSA),
];

pub fn algorithm_named(name: &str) -> Option<Algorithm> {
    // RFC 9864 gives EdDSA over this curve a name of its own.
    let name = if name == "Ed25519" { "EdDSA" } else { name };
    ALGORITHMS.iter().find(|(known, _)| *known == name).map(|&(_, algorithm)| algorithm)
}

/// A `kid`, in a token or a key. Some issuers number their keys.
pub fn key_id(kid: &Value) -> Option<String> {
    match kid {
        Value::String(id) if !id.is_empty() => Some(id.clone()),
        Value::Number(id) => Some(id.to_string()),
        _ => None,
    }
}

/// Whether `token` is meant as a JWT: its header begins as JSON does. REANA's tokens have no dots.
pub fn is_jwt(token: &str) -> bool {
    ["ey", "ew"].iter().any(|start| token.starts_with(start)) && token.contains('.')
}

/// When a token says that it ends. This is for the token's own holder: nothing is verified.
pub fn claimed_expiry(token: &str) -> Option<i64> {
    Jwt::parse(token).ok()?.claims.time("exp").ok()?
}

pub struct Jwt<'a> {
    pub algorithm: Algorithm,
    pub key_id: Option<String>,
    pub media_type: Option<String>,
    pub claims: Claims,
    pub signed: &'a str,
    signature: &'a str,
}

/// `jku`, `jwk`, `x5u` and `x5c` are never read: keys come from the configuration alone.
#[derive(Deserialize)]
struct Header {
    alg: String,
    #[serde(default)]
    kid: Value,
    typ: Option<String>,
    crit: Option<IgnoredAny>,
}

impl<'a> Jwt<'a> {
    pub fn parse(token: &'a str) -> Result<Self, Error> {
        let malformed = || Error::invalid("it is not a signed JWT");
        let (signed, signature) = token.rsplit_once('.').ok_or_else(malformed)?;
        let (header, claims) = signed.split_once('.').ok_or_else(malformed)?;
        let header: Header = decode(header).ok_or_else(malformed)?;
        let claims = decode(claims).ok_or_else(malformed)?;
        let algorithm = algorithm_named(&header.alg).ok_or_else(|| {
            Error::invalid(format!(
                "the algorithm \"{}\" is not accepted (a refresh token is no access token)",
                Shown(&header.alg)
            ))
        })?;
        if header.kid.is_array() || header.kid.is_object() || header.kid.is_boolean() {
            return Err(malformed());
        }
        if header.crit.is_some() {
            return Err(Error::invalid("it has critical header extensions"));
        }
        Ok(Self {
            algorithm,
            key_id: key_id(&header.kid),
            media_type: header.typ.filter(|kind| !kind.is_empty()),
            claims,
            signed,
            signature,
        })
    }

    pub fn check_algorithm(&self, allowed: &[Algorithm]) -> Result<(), Error> {
        if allowed.contains(&self.algorithm) {
            return Ok(());
        }
        let name = self.algorithm;
        Err(Error::invalid(format!("the algorithm {name:?} is not accepted from its issuer")))
    }

    /// Empty, and so wrong for every key, if it is not base64.
    pub fn signature(&self) -> Vec<u8> {
        BASE64.decode(self.signature).unwrap_or_default()
    }
}

fn decode<T: DeserializeOwned>(part: &str) -> Option<T> {
    let json = BASE64.decode(part).ok()?;
    json.trim_ascii_start().starts_with(b"{").then(|| serde_json::from_slice(&json).ok())?
}
