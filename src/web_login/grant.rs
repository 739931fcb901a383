//! What a provider grants a login, and when to ask for more.

use serde::{Deserialize, Serialize};

use crate::oauth::Tokens;
use crate::token::{Issuer, claimed_expiry};
use crate::util::secret::{Secret, exposed};

/// The life of a token that says nothing of it, in seconds.
const ASSUMED_LIFETIME: i64 = 300;
/// The most that a token is renewed ahead of its end, in seconds.
const MARGIN: i64 = 15;

/// Stored sealed. New fields need a default.
#[derive(Clone, Serialize, Deserialize)]
pub struct Grant {
    #[serde(serialize_with = "exposed::one")]
    pub access_token: Secret,
    #[serde(serialize_with = "exposed::optional")]
    pub refresh_token: Option<Secret>,
    pub renew_at: i64,
}

impl Grant {
    /// `earlier` is the refresh token that was used, which some providers let stand.
    pub fn new(tokens: Tokens, earlier: Option<Secret>, now: i64) -> Self {
        let claimed =
            claimed_expiry(tokens.access_token.expose()).map(|end| end.saturating_sub(now));
        let stated = tokens.expires_in.lifetime().map(i64::from);
        let lifetime = claimed.filter(|&left| left > 0).into_iter().chain(stated).min();
        let lifetime = lifetime.unwrap_or(ASSUMED_LIFETIME);
        Self {
            access_token: tokens.access_token,
            refresh_token: tokens.refresh_token.or(earlier),
            renew_at: now + (lifetime - (lifetime / 10).min(MARGIN)).max(1),
        }
    }
}

/// Calls the token endpoint. INDIGO IAM takes the audience from each request.
pub async fn request(issuer: &Issuer, form: &[(&str, &str)]) -> anyhow::Result<Tokens> {
    let login = &issuer.config.login;
    let client = login.web_client().ok_or_else(|| anyhow::anyhow!("it has no `web_client_id`"))?;
    let mut form = form.to_vec();
    form.extend(login.parameters.iter().map(|(name, value)| (*name, value.as_str())));
    issuer.provider.endpoints.grant(&client, &form).await
}
