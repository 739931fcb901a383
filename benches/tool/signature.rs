//! One bare RS256 signature check, as jsonwebtoken makes it.

use std::hint::black_box;
use std::path::Path;
use std::time::Instant;

use anyhow::ensure;
use jsonwebtoken::{Algorithm, DecodingKey};

pub fn key(pem: &Path) -> anyhow::Result<DecodingKey> {
    Ok(DecodingKey::from_rsa_pem(&std::fs::read(pem)?)?)
}

pub fn holds(token: &str, key: &DecodingKey) -> bool {
    token.rsplit_once('.').is_some_and(|(message, signature)| {
        jsonwebtoken::crypto::verify(signature, message.as_bytes(), key, Algorithm::RS256)
            .unwrap_or(false)
    })
}

pub fn microseconds(token: &str, key: &DecodingKey) -> anyhow::Result<f64> {
    let (rounds, began) = (3_000, Instant::now());
    for _ in 0..rounds {
        ensure!(holds(black_box(token), key), "a wrong signature");
    }
    Ok(began.elapsed().as_secs_f64() * 1e6 / f64::from(rounds))
}
