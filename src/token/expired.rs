//! Verifies a token in everything but its expiry.

use std::sync::Arc;

use super::Error;
use super::jwt::Jwt;
use super::verified::Unconfirmed;
use super::{VerifiedToken, Verifier, claims, profile};
use crate::util::secret::Digest;

impl Verifier {
    /// Whose token this was. The result must let nobody in, and so is never cached. The issuer
    /// is not asked: to introspection, every expired token is inactive.
    pub async fn verify_expired(
        &self,
        raw: &str,
        client: &str,
    ) -> Result<Arc<VerifiedToken>, Error> {
        self.shed_load(client)?;
        let mut jwt = Jwt::parse(raw)?;
        let issuer = self.issuer_of(&jwt.claims)?;
        let config = &issuer.config;
        if config.is_peer() || jwt.check_algorithm(&config.algorithms).is_err() {
            return Err(Error::Expired);
        }
        profile::check_kind(jwt.media_type.as_deref(), &jwt.claims, config)?;
        // With `exp` set aside, the checks are the very ones that a live token gets.
        let expires_at = jwt.claims.time("exp")?.ok_or_else(|| claims::missing("exp"))?;
        jwt.claims.0.insert("exp".into(), u32::MAX.into());
        let unconfirmed = Unconfirmed::check(issuer, &jwt.claims)?;
        let key = self.check_signature(&jwt, issuer, client).await?;
        let mut token = unconfirmed.confirm(Digest::of(raw), Some(key)).value;
        Arc::get_mut(&mut token).ok_or(Error::Expired)?.expires_at = expires_at;
        Ok(token)
    }
}
