//! One bare RS256 signature check, with the key parsed beforehand, as the service has it.

use std::hint::black_box;
use std::path::Path;
use std::time::Instant;

use anyhow::ensure;
use aws_lc_rs::signature::{ParsedPublicKey, RSA_PKCS1_2048_8192_SHA256};
use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

pub fn key(file: &Path) -> anyhow::Result<ParsedPublicKey> {
    let pem = pem::parse(std::fs::read(file)?)?;
    Ok(ParsedPublicKey::new(&RSA_PKCS1_2048_8192_SHA256, pem.contents())?)
}

fn holds(token: &str, key: &ParsedPublicKey) -> bool {
    token.rsplit_once('.').is_some_and(|(message, signature)| {
        let signature = URL_SAFE_NO_PAD.decode(signature);
        signature.is_ok_and(|signature| key.verify_sig(message.as_bytes(), &signature).is_ok())
    })
}

pub fn microseconds(token: &str, key: &ParsedPublicKey) -> anyhow::Result<f64> {
    let (rounds, began) = (3_000, Instant::now());
    for _ in 0..rounds {
        ensure!(holds(black_box(token), key), "a wrong signature");
    }
    Ok(began.elapsed().as_secs_f64() * 1e6 / f64::from(rounds))
}
