//! Encrypts and authenticates values that are kept where others can read or change them.

use std::fmt;

use aws_lc_rs::aead::{AES_256_GCM_SIV, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use aws_lc_rs::hmac::{self, HMAC_SHA256};
use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::secret::{Secret, random};

/// Each use names a purpose, so that a value sealed for one opens for no other.
#[derive(Clone)]
pub struct SealingKey(hmac::Key);

impl SealingKey {
    pub fn derive(secret: &Secret) -> Self {
        let master = hmac::Key::new(HMAC_SHA256, b"reana-authz sealing key");
        Self(hmac::Key::new(HMAC_SHA256, hmac::sign(&master, secret.expose().as_bytes()).as_ref()))
    }

    /// In base64url.
    pub fn seal(&self, purpose: &str, value: &impl Serialize) -> anyhow::Result<String> {
        let (nonce, mut data) = (random::<NONCE_LEN>()?, serde_json::to_vec(value)?);
        let unique = Nonce::assume_unique_for_key(nonce);
        self.cipher(purpose)?.seal_in_place_append_tag(unique, Aad::empty(), &mut data)?;
        Ok(BASE64.encode([&nonce, &data[..]].concat()))
    }

    pub fn open<T: DeserializeOwned>(&self, purpose: &str, sealed: &[u8]) -> Option<T> {
        let mut data = BASE64.decode(sealed).ok()?;
        let (nonce, data) = data.split_at_mut_checked(NONCE_LEN)?;
        let nonce = Nonce::try_assume_unique_for_key(nonce).ok()?;
        let plain = self.cipher(purpose).ok()?.open_in_place(nonce, Aad::empty(), data).ok()?;
        serde_json::from_slice(plain).ok()
    }

    /// GCM-SIV, as strangers can have any number of values sealed under random nonces.
    fn cipher(&self, purpose: &str) -> anyhow::Result<LessSafeKey> {
        let key = hmac::sign(&self.0, purpose.as_bytes());
        Ok(LessSafeKey::new(UnboundKey::new(&AES_256_GCM_SIV, key.as_ref())?))
    }
}

impl fmt::Debug for SealingKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<key>")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_opens_only_unchanged_with_its_key_and_purpose() {
        let [key, other] = ["a", "b"].map(|secret| SealingKey::derive(&Secret::new(secret)));
        let sealed = key.seal("one", &7).unwrap().into_bytes();
        assert_eq!(key.open("one", &sealed), Some(7));
        assert_eq!(key.open::<u8>("two", &sealed), None);
        assert_eq!(other.open::<u8>("one", &sealed), None);
        for at in 0..sealed.len() {
            let mut changed = sealed.clone();
            changed[at] ^= 1;
            assert_eq!(key.open::<u8>("one", &changed), None);
            assert_eq!(key.open::<u8>("one", &sealed[..at]), None);
        }
    }
}
