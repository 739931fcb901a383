//! The encryption of REANA's own tokens.
//!
//! The scheme is REANA's, fixed IV included: it looks tokens up by their ciphertext.

use std::fmt;

use anyhow::Context;
use aws_lc_rs::cipher::{
    AES_256, DecryptionContext, EncryptionContext, PaddedBlockDecryptingKey,
    PaddedBlockEncryptingKey, UnboundCipherKey,
};
use aws_lc_rs::iv::FixedLength;
use base64::Engine as _;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};

use crate::util::secret::{Digest, Secret};

#[derive(Clone, PartialEq)]
pub struct TokenCipher(Digest);

impl TokenCipher {
    pub fn new(secret_key: &Secret) -> Self {
        Self(Digest::of(secret_key.expose()))
    }

    /// The token as REANA stores it.
    pub fn seal(&self, token: &str) -> Option<Secret> {
        let key = PaddedBlockEncryptingKey::cbc_pkcs7(self.key()?).ok()?;
        let mut data = token.as_bytes().to_vec();
        key.less_safe_encrypt(&mut data, EncryptionContext::Iv128(self.iv()?)).ok()?;
        Some(Secret::new(STANDARD.encode(data)))
    }

    /// `None` if the key is not the one that sealed it.
    pub fn open(&self, stored: &Secret) -> Option<Secret> {
        let key = PaddedBlockDecryptingKey::cbc_pkcs7(self.key()?).ok()?;
        let mut data = STANDARD.decode(stored.expose()).ok()?;
        let plain = key.decrypt(&mut data, DecryptionContext::Iv128(self.iv()?)).ok()?;
        let token = std::str::from_utf8(plain).ok().filter(|text| !text.contains(char::is_control));
        token.map(Secret::new)
    }

    /// A new token like REANA's own, sealed.
    pub fn generate(&self) -> anyhow::Result<Secret> {
        self.seal(&URL_SAFE_NO_PAD.encode(crate::util::secret::random::<16>()?))
            .context("cannot encrypt")
    }

    fn key(&self) -> Option<UnboundCipherKey> {
        UnboundCipherKey::new(&AES_256, &self.0.0).ok()
    }

    fn iv(&self) -> Option<FixedLength<16>> {
        FixedLength::try_from(&self.0.0[..16]).ok()
    }
}

impl fmt::Debug for TokenCipher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<key>")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tokens_are_stored_as_reana_db_stores_them() {
        for (key, token, stored) in [
            ("reana", "Xd-o7FrT1HWuLUEz9bXJXg", "xtaXXqDQK2Da+Px2OkYrNAKH+Q2NfvgBKSvUXx7L47M="),
            ("test-secret", "0123456789abcdef", "Qkd7gJ7VaEXh/y4jn8XUSoANPWdNeqCq9+9kH8ECE/E="),
        ] {
            let (cipher, stored) = (TokenCipher::new(&Secret::new(key)), Secret::new(stored));
            assert_eq!(cipher.seal(token), Some(stored.clone()));
            assert_eq!(cipher.open(&stored), Some(Secret::new(token)));
            assert_eq!(TokenCipher::new(&Secret::new("other")).open(&stored), None);
        }
    }
}
