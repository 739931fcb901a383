//! Verifies a token that is not in the cache: by its signature, by introspection, or by both.

use std::sync::Arc;
use std::time::Instant;

use super::introspection::{Introspection, Query};
use super::jwt::Jwt;
use super::key_cache::FailedCheck;
use super::verified::Unconfirmed;
use super::{Claims, Error, Issuer, VerifiedToken, Verifier, claims, explain, is_jwt, profile};
use crate::util::secret::{Digest, Secret};
use crate::util::text::Shown;

type Verified = Result<Arc<VerifiedToken>, Error>;

#[derive(Clone, Copy)]
struct Presented<'a> {
    raw: &'a str,
    digest: Digest,
    client: &'a str,
}

impl Verifier {
    /// `client` is the address that is charged for a wrong signature.
    ///
    /// Calls to the issuer are boxed, or each new token would pay for copying their state.
    pub async fn verify(&self, raw: &str, digest: Digest, client: &str) -> Verified {
        self.shed_load(client)?;
        let token = Presented { raw, digest, client };
        if let Some(issuer) = self.opaque_issuer().filter(|_| !is_jwt(raw))
            && let Some(introspection) = &issuer.introspection
        {
            return Box::pin(introspection.ask(token.query(issuer, None), &self.tokens)).await;
        }
        let jwt = Jwt::parse(raw)?;
        let issuer = self.check_issuer_and_type(&jwt)?;
        match &issuer.introspection {
            Some(introspection) => Box::pin(self.by_both(token, jwt, issuer, introspection)).await,
            None => self.by_signature(token, &jwt, issuer).await,
        }
    }

    /// The claims are checked before the signature: a token that could never pass costs no
    /// cryptography and no fetch, and gets its true reason even while its issuer is unreachable.
    async fn by_signature(
        &self,
        Presented { digest, client, .. }: Presented<'_>,
        jwt: &Jwt<'_>,
        issuer: &Arc<Issuer>,
    ) -> Verified {
        let keys = &issuer.provider.keys;
        let unconfirmed = Unconfirmed::check(issuer, &jwt.claims)?;
        let confirm = |key| unconfirmed.confirm(digest, Some(key));
        // Concurrent misses share the signature check. A wait for keys is shared, and bounded,
        // by the key cache.
        let check = || self.check_with_cached_keys(jwt, issuer, client).map(confirm);
        let verified = match self.tokens.get_or_make(&digest, check) {
            Ok(token) => Ok(token),
            Err(failed) => keys.refetch_and_check(jwt, failed).await.map(|key| {
                let entry = confirm(key);
                self.tokens.insert(digest, entry.clone());
                entry.value
            }),
        };
        explain::signature(jwt, keys, verified)
    }

    /// A thin token has little but its lifetime to check, and a forged one must not reach the
    /// issuer.
    async fn by_both(
        &self,
        token: Presented<'_>,
        jwt: Jwt<'_>,
        issuer: &Arc<Issuer>,
        introspection: &Introspection,
    ) -> Verified {
        jwt.claims.check_lifetime(&issuer.config, issuer.clock.now())?;
        let key = self.check_signature(&jwt, issuer, token.client).await;
        let key = explain::signature(&jwt, &issuer.provider.keys, key)?;
        introspection.ask(token.query(issuer, Some((jwt.claims, key))), &self.tokens).await
    }

    pub(super) fn shed_load(&self, client: &str) -> Result<(), Error> {
        if self.forgeries.has_spent_allowance(client) { Err(Error::Overloaded) } else { Ok(()) }
    }

    fn check_issuer_and_type(&self, jwt: &Jwt<'_>) -> Result<&Arc<Issuer>, Error> {
        let issuer = explain::issuer(&jwt.claims, || self.trusted(), self.issuer_of(&jwt.claims))?;
        explain::algorithm(jwt.check_algorithm(&issuer.config.algorithms))?;
        let kind = profile::check_kind(jwt.media_type.as_deref(), &jwt.claims, &issuer.config);
        explain::kind(jwt, kind).map(|()| issuer)
    }

    /// Returns the key's fingerprint. Fetches the keys if they may have changed.
    pub(super) async fn check_signature(
        &self,
        jwt: &Jwt<'_>,
        issuer: &Issuer,
        client: &str,
    ) -> Result<Digest, Error> {
        match self.check_with_cached_keys(jwt, issuer, client) {
            Ok(key) => Ok(key),
            Err(failed) => issuer.provider.keys.refetch_and_check(jwt, failed).await,
        }
    }

    fn check_with_cached_keys(
        &self,
        jwt: &Jwt<'_>,
        issuer: &Issuer,
        client: &str,
    ) -> Result<Digest, FailedCheck> {
        let began = Instant::now();
        let key = issuer.provider.keys.check(jwt);
        key.inspect_err(|_| self.forgeries.charge(client, began.elapsed()))
    }

    pub(super) fn issuer_of(&self, claims: &Claims) -> Result<&Arc<Issuer>, Error> {
        let named = claims.text("iss")?.ok_or_else(|| claims::missing("iss"))?;
        self.issuers.iter().find(|issuer| issuer.config.is_called(named)).ok_or_else(|| {
            let (named, trusted) = (Shown(named), self.trusted());
            Error::invalid(format!("its issuer is \"{named}\", and this REANA trusts {trusted}"))
        })
    }

    fn trusted(&self) -> String {
        let issuers = self.issuers.iter().filter(|issuer| !issuer.config.is_peer());
        let names = Vec::from_iter(issuers.map(|issuer| &*issuer.config.issuer));
        format!("\"{}\"", names.join("\", \""))
    }
}

impl Presented<'_> {
    fn query(self, issuer: &Arc<Issuer>, signed: Option<(Claims, Digest)>) -> Query {
        Query { issuer: issuer.clone(), token: Secret::new(self.raw), digest: self.digest, signed }
    }
}
