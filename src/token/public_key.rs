//! One public key, from a JWK or from PEM, in any unambiguous spelling.

use anyhow::{Context, anyhow, bail, ensure};
use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rsa;
use aws_lc_rs::signature::{self, ParsedPublicKey, RsaPublicKeyComponents, VerificationAlgorithm};
use base64::Engine as _;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use jsonwebtoken::Algorithm;
use serde_json::Value;
use tokio_rustls::rustls::pki_types::CertificateDer;

use super::jwt::{algorithm_named, key_id};
use crate::util::secret::Digest;
use crate::util::text::Shown;

type Scheme = (Algorithm, &'static dyn VerificationAlgorithm);

static RSA: [Scheme; 6] = [
    (Algorithm::RS256, &signature::RSA_PKCS1_2048_8192_SHA256),
    (Algorithm::RS384, &signature::RSA_PKCS1_2048_8192_SHA384),
    (Algorithm::RS512, &signature::RSA_PKCS1_2048_8192_SHA512),
    (Algorithm::PS256, &signature::RSA_PSS_2048_8192_SHA256),
    (Algorithm::PS384, &signature::RSA_PSS_2048_8192_SHA384),
    (Algorithm::PS512, &signature::RSA_PSS_2048_8192_SHA512),
];
static P256: Scheme = (Algorithm::ES256, &signature::ECDSA_P256_SHA256_FIXED);
static P384: Scheme = (Algorithm::ES384, &signature::ECDSA_P384_SHA384_FIXED);
static ED25519: Scheme = (Algorithm::EdDSA, &signature::ED25519);

const BASE64: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::URL_SAFE,
    GeneralPurposeConfig::new()
        .with_decode_padding_mode(DecodePaddingMode::RequireNone)
        .with_decode_allow_trailing_bits(true),
);

pub struct PublicKey {
    pub id: Option<String>,
    /// Stays the same from one fetch to the next for as long as the key does.
    pub fingerprint: Digest,
    verifiers: Verifiers,
}

/// The key, parsed for each algorithm that it serves.
type Verifiers = Vec<(Algorithm, ParsedPublicKey)>;

impl PublicKey {
    pub fn from_jwk(jwk: &Value) -> anyhow::Result<Self> {
        ensure!(is_for_signatures(jwk), "it is not for signatures");
        let kind = word(jwk, "kty")?.unwrap_or_default().to_ascii_uppercase();
        let mut verifiers = match kind.as_str() {
            "RSA" if word(jwk, "n")?.is_some() => rsa(&bytes(&jwk["n"])?, &bytes(&jwk["e"])?)?,
            "EC" | "OKP" if word(jwk, "x")?.is_some() => point(jwk)?,
            "RSA" | "EC" | "OKP" => {
                let leaf = jwk["x5c"].get(0).unwrap_or(&jwk["x5c"]);
                certificate(&bytes(leaf)?)?
            }
            _ => bail!("its type \"{}\" is not supported", Shown(&kind)),
        };
        // Some issuers repeat the type here, which narrows nothing.
        if let Some(name) = word(jwk, "alg")?.filter(|name| !name.eq_ignore_ascii_case(&kind)) {
            let named = algorithm_named(name).or(algorithm_named(&name.to_ascii_uppercase()));
            verifiers.retain(|(algorithm, _)| named == Some(*algorithm));
            ensure!(!verifiers.is_empty(), "it cannot serve its `alg`, \"{}\"", Shown(name));
        }
        Ok(Self::new(key_id(&jwk["kid"]), verifiers))
    }

    pub fn from_pem(block: &pem::Pem) -> anyhow::Result<Self> {
        let read = if block.tag() == "CERTIFICATE" { certificate } else { der };
        Ok(Self::new(None, read(block.contents())?))
    }

    pub fn verifier(&self, algorithm: Algorithm) -> Option<&ParsedPublicKey> {
        self.verifiers.iter().find(|(served, _)| *served == algorithm).map(|(_, key)| key)
    }

    fn new(id: Option<String>, verifiers: Verifiers) -> Self {
        let uses = verifiers.iter().map(|(algorithm, key)| (algorithm, Digest::of(key).0));
        let fingerprint = Digest::of(format!("{id:?} {:?}", Vec::from_iter(uses)));
        Self { id, fingerprint, verifiers }
    }
}

fn is_for_signatures(jwk: &Value) -> bool {
    let allows = |member: &str, purposes: &[&str]| {
        let named = super::claims::items(&jwk[member]);
        let is_wanted = |name: &str| purposes.iter().any(|known| known.eq_ignore_ascii_case(name));
        named.iter().all(|name| name.is_null() || name == "")
            || named.iter().filter_map(Value::as_str).any(is_wanted)
    };
    // Some issuers publish the operation of the private half.
    allows("use", &["sig", "signature"]) && allows("key_ops", &["verify", "sign"])
}

/// A member's text. Null and the empty string stand for a member that is left out.
fn word<'a>(jwk: &'a Value, member: &str) -> anyhow::Result<Option<&'a str>> {
    match &jwk[member] {
        Value::Null => Ok(None),
        Value::String(text) => Ok(Some(text.trim()).filter(|text| !text.is_empty())),
        _ => bail!("its `{member}` is not a string"),
    }
}

/// Decodes base64 of either alphabet, padded or not, on any number of lines.
fn bytes(value: &Value) -> anyhow::Result<Vec<u8>> {
    let text = value.as_str().context("a part of it is missing")?;
    let text = String::from_iter(text.split_whitespace()).replace('+', "-").replace('/', "_");
    BASE64.decode(text.trim_end_matches('=')).ok().context("a part of it is not base64")
}

/// Java's integers gain a zero byte for their sign, and other encoders drop the ones that belong.
fn without_zeros(number: &[u8]) -> &[u8] {
    &number[number.iter().take_while(|&&byte| byte == 0).count()..]
}

fn rsa(modulus: &[u8], exponent: &[u8]) -> anyhow::Result<Verifiers> {
    let (n, e) = (without_zeros(modulus), without_zeros(exponent));
    let bits = n.first().map_or(0, |first| n.len() * 8 - first.leading_zeros() as usize);
    ensure!((2048..=8192).contains(&bits), "it has {bits} bits, and RSA needs 2048 to 8192");
    let der = RsaPublicKeyComponents { n, e }.as_der().ok().context("it is no valid RSA key")?;
    parse(der.as_ref(), &RSA).context("it is no valid RSA key")
}

fn point(jwk: &Value) -> anyhow::Result<Verifiers> {
    let x = bytes(&jwk["x"])?;
    let on_curve = |scheme: &Scheme, size: usize| {
        let mut point = vec![4];
        for coordinate in [&x, &bytes(&jwk["y"]).ok()?] {
            let digits = without_zeros(coordinate);
            point.resize(point.len() + size.checked_sub(digits.len())?, 0);
            point.extend(digits);
        }
        parse(&point, [scheme])
    };
    let curve = word(jwk, "crv")?.unwrap_or_default();
    let key = match curve.to_ascii_lowercase().as_str() {
        "p-256" | "p256" | "secp256r1" | "prime256v1" => on_curve(&P256, 32),
        "p-384" | "p384" | "secp384r1" => on_curve(&P384, 48),
        "" => on_curve(&P256, 32).or_else(|| on_curve(&P384, 48)),
        "ed25519" => parse(&x, [&ED25519]),
        _ => bail!("its curve \"{}\" is not supported", Shown(curve)),
    };
    key.context("it is no point of its curve")
}

/// The certificate only carries the key: trust comes from where it was found.
fn certificate(encoded: &[u8]) -> anyhow::Result<Verifiers> {
    let encoded = CertificateDer::from(encoded);
    let anchor = webpki::anchor_from_trusted_cert(&encoded)
        .map_err(|_| anyhow!("its certificate cannot be read"))?;
    der(&webpki::spki_for_anchor(&anchor))
}

/// A SubjectPublicKeyInfo, or RSA's own PKCS #1.
fn der(encoded: &[u8]) -> anyhow::Result<Verifiers> {
    if let Ok(key) = rsa::PublicKey::from_der(encoded) {
        let RsaPublicKeyComponents::<Vec<u8>> { n, e } = (&key).into();
        return rsa(&n, &e);
    }
    parse(encoded, [&P256, &P384, &ED25519]).context("it is no RSA, P-256, P-384 or Ed25519 key")
}

fn parse<'a>(key: &[u8], schemes: impl IntoIterator<Item = &'a Scheme>) -> Option<Verifiers> {
    let parsed = |&(name, scheme): &Scheme| Some((name, ParsedPublicKey::new(scheme, key).ok()?));
    Some(Vec::from_iter(schemes.into_iter().filter_map(parsed))).filter(|all| !all.is_empty())
}

#[cfg(test)]
mod tests {
    use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
    use serde_json::json;

    use super::*;

    /// The key with these members changed, as the fingerprint or as why it is unusable.
    fn changed(members: &Value) -> Result<Digest, String> {
        let mut jwk = json!({"kty": "RSA", "n": URL_SAFE_NO_PAD.encode([0xfb; 256]), "e": "AQAB"});
        jwk.as_object_mut().unwrap().extend(members.as_object().unwrap().clone());
        PublicKey::from_jwk(&jwk).map(|key| key.fingerprint).map_err(|why| why.to_string())
    }

    #[test]
    fn every_spelling_gives_the_same_key() {
        let usual = changed(&json!({})).unwrap();
        for members in [
            json!({"n": URL_SAFE_NO_PAD.encode([&[0][..], &[0xfb; 256]].concat())}),
            json!({"n": STANDARD.encode([0xfb; 256]) + "\n"}),
            json!({"e": "AAEAAQ=="}),
            json!({"kty": "rsa", "alg": "RSA"}),
            json!({"alg": "", "use": "", "kid": null, "key_ops": []}),
            json!({"use": "SIG", "key_ops": "sign"}),
        ] {
            assert!(changed(&members) == Ok(usual), "{members}");
        }
    }

    #[test]
    fn an_unusable_key_says_why() {
        for (members, why) in [
            (json!({"n": URL_SAFE_NO_PAD.encode([0xfb; 128])}), "1024 bits"),
            (json!({"n": URL_SAFE_NO_PAD.encode([[0; 128], [0xfb; 128]].concat())}), "1024 bits"),
            (json!({"n": "!"}), "not base64"),
            (json!({"use": "enc"}), "not for signatures"),
            (json!({"use": 5}), "not for signatures"),
            (json!({"alg": "ES256"}), "cannot serve"),
            (json!({"kty": "oct"}), "type"),
            (json!({"kty": "EC", "crv": "P-521", "x": "AQ", "y": "AQ"}), "P-521"),
            (json!({"kty": "EC", "crv": "P-256", "x": "AQ", "y": "AQ"}), "no point"),
        ] {
            assert!(changed(&members).is_err_and(|said| said.contains(why)), "{members}");
        }
    }
}
