//! The keys that sign peer tokens.

use std::fmt;

use anyhow::Context;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING as P256, EcdsaKeyPair};
use jsonwebtoken::jwk::{Jwk, PublicKeyUse, ThumbprintHash};
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use pem::{EncodeConfig, LineEnding, Pem};

use crate::token::peer::MEDIA_TYPE;
use crate::util::secret::Secret;

pub struct SigningKey {
    private: EncodingKey,
    /// Its id is its thumbprint, so that replicas agree on it without being told.
    pub public: Jwk,
}

impl SigningKey {
    /// A new key, in PEM.
    pub fn generate() -> anyhow::Result<Secret> {
        let document = EcdsaKeyPair::generate(&P256)?.to_pkcs8v1()?;
        let config = EncodeConfig::new().set_line_ending(LineEnding::LF);
        Ok(Secret::new(pem::encode_config(&Pem::new("PRIVATE KEY", document.as_ref()), config)))
    }

    pub fn parse(text: &str) -> anyhow::Result<Self> {
        let read = || {
            let private = EncodingKey::from_ec_pem(text.as_bytes()).ok()?;
            EcdsaKeyPair::from_pkcs8(&P256, private.as_bytes()).ok()?;
            let mut public = Jwk::from_encoding_key(&private, Algorithm::ES256).ok()?;
            public.common.key_id = Some(public.thumbprint(ThumbprintHash::SHA256).ok()?);
            public.common.public_key_use = Some(PublicKeyUse::Signature);
            Some(Self { private, public })
        };
        read().context(
            "not a P-256 private key in PKCS#8 PEM; make one with `reana-authz keys generate`",
        )
    }

    pub fn sign(&self, claims: &serde_json::Value) -> Option<Secret> {
        let mut header = Header::new(Algorithm::ES256);
        (header.typ, header.kid) = (Some(MEDIA_TYPE.into()), self.public.common.key_id.clone());
        jsonwebtoken::encode(&header, claims, &self.private).ok().map(Secret::new)
    }
}

impl fmt::Debug for SigningKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<key>")
    }
}
