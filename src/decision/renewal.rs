//! `cookie.upstream_renews`: REANA renews a browser's login only from its expired cookie.

use super::permit::Forward;
use super::routes::Rule;
use super::{Auth, Case, Code, Permit, Refusal, Request, credential};
use crate::telemetry::steps;

impl Case<'_> {
    /// Whether the request's token, if it has one, is in a cookie that REANA renews.
    pub(super) fn has_renewable_cookie(&self, request: &Request<'_>) -> bool {
        self.engine.config.cookie.as_ref().is_some_and(|cookie| cookie.upstream_renews)
            && matches!(credential::token(request, None), Ok(None))
    }

    /// Lets an expired cookie through with no identity, if nothing but its age is wrong.
    pub(super) async fn renewal(
        &mut self,
        request: &Request<'_>,
        rule: &Rule<'_>,
        raw: &str,
    ) -> Result<Permit, Refusal> {
        // Where REANA does not judge the cookie, it would serve for ever.
        if !rule.api || !rule.upstream_authenticates {
            return Err(Refusal::token_expired());
        }
        let engine = self.engine;
        let token = self.ask_issuer(engine.verifier.verify_expired(raw, self.client)).await?;
        (self.seen.auth, self.seen.token) = (Some(Auth::Jwt), Some(token.clone()));
        if engine.directory.watch.is_revoked(&token) {
            return Err(Code::TokenRevoked.because("Your login was revoked. Log in again."));
        }
        // Userinfo does not answer to an expired token, so its own claims must be enough.
        let mut wanted = rule.requirements.iter().copied().chain([&token.issuer.config.require]);
        if wanted.any(|wanted| wanted.check(&token.attributes).is_err()) {
            return Err(Refusal::token_expired());
        }
        let account = self.account_of(&token).await?.ok_or_else(Refusal::token_expired)?;
        self.check_standing(&account, Some(&token))?;
        steps::note("renewal", true, || "the expired cookie is left to REANA".into());
        let forward =
            Forward { cookie_token: Some(raw), query_is_harmless: true, ..Forward::default() };
        Ok(Permit::new("renewal", request, None, forward, engine.config.cookie.as_ref()))
    }
}
