//! An access token of an issuer or of a peer.

use std::borrow::Cow;
use std::sync::Arc;

use super::reana_token::sealed;
use crate::decision::{Context, Refusal};
use crate::model::{Attributes, Auth, is_personal};
use crate::reana;
use crate::token::{VerifiedToken, is_jwt};
use crate::util::secret::Digest;

/// The holder of a verified token.
pub struct Bearer<'r> {
    pub token: Arc<VerifiedToken>,
    /// The token's attributes, completed from userinfo where a requirement needed that.
    pub attributes: Arc<Attributes>,
    pub(in crate::decision) raw: Cow<'r, str>,
    pub(in crate::decision) is_from_cookie: bool,
}

impl Bearer<'_> {
    pub fn auth(&self) -> Auth {
        match self.token.actor() {
            Some(_) => Auth::Peer,
            None if self.token.is_personal => Auth::Personal,
            None => Auth::Jwt,
        }
    }
}

/// Whether a token is an issuer's, and not one of REANA's own. Those never expire, and so must
/// not be shown to an issuer.
pub async fn is_of_issuer(cx: &Context<'_>, raw: &str) -> Result<bool, Refusal> {
    if is_jwt(raw) {
        return Ok(true);
    }
    let engine = cx.engine;
    if engine.verifier.opaque_issuer().is_none() || is_personal(raw) || reana::looks_like_token(raw)
    {
        return Ok(false);
    }
    match sealed(raw, cx.settings()).filter(|_| !engine.verifier.is_cached(raw)) {
        Some(sealed) => Ok(cx.ask_store(engine.accounts.find_legacy(&sealed)).await?.is_none()),
        None => Ok(true),
    }
}

pub async fn verify<'r>(cx: &mut Context<'_>, raw: Cow<'r, str>) -> Result<Bearer<'r>, Refusal> {
    verify_by(cx, Digest::of(&*raw), raw).await
}

/// For a caller who has the token's digest already.
pub async fn verify_by<'r>(
    cx: &mut Context<'_>,
    digest: Digest,
    raw: Cow<'r, str>,
) -> Result<Bearer<'r>, Refusal> {
    cx.facts.auth = Some(Auth::Jwt);
    let verifier = &cx.engine.verifier;
    let token = match verifier.cached(&digest)? {
        Some(token) => token,
        None => cx.ask_issuer(verifier.verify(&raw, digest, cx.client)).await?,
    };
    let bearer = Bearer { attributes: token.attributes.clone(), token, raw, is_from_cookie: false };
    (cx.facts.auth, cx.facts.token) = (Some(bearer.auth()), Some(bearer.token.clone()));
    Ok(bearer)
}
