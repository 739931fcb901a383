//! The checks of [`crate::fuzz`] on tokens.

use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use serde_json::Value;

use super::jwt::Jwt;
use super::peer::Original;
use super::{IssuerKind, KeySet, profile};
use crate::fuzz::CONFIG;
use crate::model::Attributes;

const NOW: i64 = 1_800_000_000;

/// The input is tried as a key set, as a whole token, and as a token's claims.
pub fn claims(data: &[u8]) {
    let _ = KeySet::parse(data);
    let _ = Jwt::parse(&String::from_utf8_lossy(data));
    let token = format!("{}.{}.", BASE64.encode(r#"{"alg":"ES256"}"#), BASE64.encode(data));
    let Ok(Jwt { claims, .. }) = Jwt::parse(&token) else { return };
    let plain: Value = serde_json::from_slice(data).expect("it was JSON a moment ago");
    for issuer in &CONFIG.decision.issuers {
        let attributes = Attributes::read(&claims, &issuer.claims);
        assert!(!attributes.email_verified || attributes.email.is_some());
        let passes = profile::check_kind(None, &claims, issuer)
            .and(claims.check_audience(issuer))
            .and(claims.check_client(issuer))
            .and(profile::subject(&claims, issuer))
            .and(claims.check_lifetime(issuer, NOW));
        if passes.is_ok() {
            let audiences =
                plain["aud"].as_array().map_or(std::slice::from_ref(&plain["aud"]), Vec::as_slice);
            assert!(
                audiences.iter().any(|audience| audience == "reana") && plain["sub"].is_string()
            );
            assert!(plain["exp"].as_f64().is_some_and(|end| end > (NOW - 31) as f64));
            assert!(
                plain["nbf"].is_null()
                    || plain["nbf"].as_f64().is_some_and(|t| t < (NOW + 31) as f64)
            );
            assert!(plain["cnf"].is_null() && plain["events"].is_null());
        }
    }
    for peer in CONFIG.decision.peers() {
        let IssuerKind::Peer { vouches_for } = &peer.incoming.kind else { continue };
        assert!(
            Original::read(&claims, vouches_for).is_err()
                || plain["sub_id"]["iss"] == "https://a.test"
        );
    }
}
