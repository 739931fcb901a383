//! The two tokens that OpenID Connect addresses to a client: the ID token and the logout token.

use std::sync::Arc;

use super::claims::missing;
use super::jwt::Jwt;
use super::{Claims, Error, Issuer, Verifier};

const LOGOUT_EVENT: &str = "http://schemas.openid.net/event/backchannel-logout";
/// How long a logout token counts, in seconds. Older ones have no `exp`.
const LOGOUT_LIFETIME: i64 = 600;

/// A user's session at their provider.
pub struct ProviderSession {
    pub issuer: Arc<Issuer>,
    pub subject: Option<String>,
    pub sid: Option<String>,
    pub issued_at: i64,
}

impl Verifier {
    pub async fn verify_id_token(
        &self,
        raw: &str,
        nonce: &str,
        client: &str,
    ) -> Result<ProviderSession, Error> {
        let jwt = Jwt::parse(raw)?;
        if jwt.claims.text("nonce")? != Some(nonce) {
            return Err(Error::invalid("its `nonce` is not that of this sign-in"));
        }
        jwt.claims.text("sub")?.ok_or_else(|| missing("sub"))?;
        self.verify_for_web_client(jwt, client).await
    }

    pub async fn verify_logout_token(
        &self,
        raw: &str,
        client: &str,
    ) -> Result<ProviderSession, Error> {
        let mut jwt = Jwt::parse(raw)?;
        let claims = &mut jwt.claims;
        let is_logout =
            claims.0.get("events").is_some_and(|events| events[LOGOUT_EVENT].is_object());
        if !is_logout || claims.has("nonce") || !claims.has("sub") && !claims.has("sid") {
            return Err(Error::invalid("it is no logout token, or names no `sub` or `sid`"));
        }
        let end =
            claims.time("iat")?.ok_or_else(|| missing("iat"))?.saturating_add(LOGOUT_LIFETIME);
        claims.0.entry("exp").or_insert(end.into());
        self.verify_for_web_client(jwt, client).await
    }

    async fn verify_for_web_client(
        &self,
        mut jwt: Jwt<'_>,
        client: &str,
    ) -> Result<ProviderSession, Error> {
        self.shed_load(client)?;
        jwt.claims.spell_as_text("sid");
        let (issuer, claims) = (self.issuer_of(&jwt.claims)?, &jwt.claims);
        jwt.check_algorithm(&issuer.config.algorithms)?;
        check_addressee(claims, issuer.config.login.web_client_id.as_deref())?;
        claims.check_lifetime(&issuer.config, issuer.clock.now())?;
        self.check_signature(&jwt, issuer, client).await?;
        Ok(ProviderSession {
            issuer: issuer.clone(),
            subject: claims.text("sub")?.map(String::from),
            sid: claims.text("sid")?.map(String::from),
            issued_at: claims.time("iat")?.ok_or_else(|| missing("iat"))?,
        })
    }
}

fn check_addressee(claims: &Claims, web_client: Option<&str>) -> Result<(), Error> {
    let audiences = claims.audiences()?.unwrap_or_default();
    let is_ours = web_client.is_some_and(|ours| audiences.contains(&ours))
        && claims.text("azp")?.is_none_or(|party| Some(party) == web_client);
    if is_ours { Ok(()) } else { Err(Error::invalid("it is not addressed to `web_client_id`")) }
}
