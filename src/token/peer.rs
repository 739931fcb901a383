//! Reads a peer token: how another instance speaks for one of its users.

use std::collections::HashMap;
use std::sync::Arc;

use serde::Deserialize;

use super::Claims;
use super::Error;
use crate::model::Identity;
use crate::util::text::Shown;

/// The `typ` of a peer token. No other kind of token is accepted with it, nor this one without.
pub const MEDIA_TYPE: &str = "reana-peer+jwt";
/// The longest life that is accepted, in seconds.
const LONGEST_LIFE: i64 = 3600;

/// The token that the user got from their provider, as it or a peer describes it.
pub struct Original {
    pub identity: Identity,
    pub token_id: Option<String>,
    pub issued_at: Option<i64>,
    pub is_service_account: bool,
}

impl Original {
    /// `vouches_for` maps each spelling of an issuer to the one that is stored.
    pub fn read(claims: &Claims, vouches_for: &HashMap<String, Arc<str>>) -> Result<Self, Error> {
        /// RFC 9493.
        #[derive(Deserialize)]
        struct SubjectId {
            format: String,
            iss: String,
            sub: String,
        }
        #[derive(Default, Deserialize)]
        struct Origin {
            iat: Option<i64>,
            jti: Option<String>,
            service_account: Option<bool>,
        }
        let malformed =
            |claim| Error::invalid(format!("its `{claim}` is not that of a peer token"));
        let id = claims.at("sub_id").and_then(|id| SubjectId::deserialize(id).ok());
        let id = id.filter(|id| id.format == "iss_sub").ok_or_else(|| malformed("sub_id"))?;
        // A nested actor would mean that the token has been passed on.
        let actor = claims.at("act").filter(|actor| actor.get("act").is_none());
        if actor.and_then(|actor| actor["sub"].as_str()) != claims.text("iss")? {
            return Err(malformed("act"));
        }
        let life = claims
            .time("exp")?
            .zip(claims.time("iat")?)
            .map(|(end, start)| end.saturating_sub(start));
        if life.is_none_or(|life| life > LONGEST_LIFE) {
            return Err(Error::invalid("a peer token may last an hour at most"));
        }
        let issuer = vouches_for.get(&id.iss).ok_or_else(|| {
            let why = format!(
                "its peer may not speak for users of \"{}\" (`vouches_for`)",
                Shown(&id.iss)
            );
            Error::invalid(why)
        })?;
        let origin = claims.at("origin").map(Origin::deserialize).transpose();
        let origin = origin.map_err(|_| malformed("origin"))?.unwrap_or_default();
        Ok(Self {
            identity: Identity::new(issuer.clone(), &id.sub).map_err(Error::invalid)?,
            token_id: origin.jti,
            issued_at: origin.iat,
            is_service_account: origin.service_account.unwrap_or(false),
        })
    }
}

/// A claim of the original token that the peer has passed on. A peer token's own, such as `aud`,
/// say nothing about the user.
pub fn shared_claim<'a>(claims: &'a Claims, path: &str) -> Option<&'a serde_json::Value> {
    let is_profile = ["email", "email_verified", "name", "preferred_username"].contains(&path);
    claims.at(path).filter(|_| is_profile).or_else(|| claims.0.get("claims")?.get(path))
}
