//! A token that has passed every check.

use std::sync::Arc;
use std::time::Duration;

use super::Error;
use super::IssuerSettings;
use super::Verifier;
use super::peer::{Original, shared_claim};
use super::{Claims, Issuer, IssuerKind, Profile, explain, profile};
use crate::model::{Attributes, Identity, Origin};
use crate::util::cache::Expiring;
use crate::util::secret::Digest;

/// The longest that a verified token stays in the cache.
const MAX_CACHE_TIME: Duration = Duration::from_secs(86_400);

/// Only [`Unconfirmed::confirm`] and [`Verifier::stand_in`] make one.
pub struct VerifiedToken {
    pub issuer: Arc<Issuer>,
    /// This and the next four are of the original token, if a peer issued this one.
    pub identity: Identity,
    pub attributes: Arc<Attributes>,
    pub is_service_account: bool,
    pub token_id: Option<Box<str>>,
    pub issued_at: Option<i64>,
    pub expires_at: i64,
    /// The OAuth client that it was issued to. A peer token has none.
    pub client: Option<Box<str>>,
    /// It stands for a personal token, of which the issuer knows nothing.
    pub is_personal: bool,
    pub digest: Digest,
    /// The fingerprint of the key that signed it. An opaque token has none.
    pub(super) key: Option<Digest>,
}

/// Claims that pass every check, and are not yet known to be genuine.
pub struct Unconfirmed<'a> {
    issuer: &'a Arc<Issuer>,
    claims: &'a Claims,
    original: Original,
    expires_at: i64,
}

impl<'a> Unconfirmed<'a> {
    pub(super) fn check(issuer: &'a Arc<Issuer>, claims: &'a Claims) -> Result<Self, Error> {
        let config = &issuer.config;
        // All are checked before any fails, so that `explain` shows every fault at once.
        let audience = explain::audience(claims, config, claims.check_audience(config));
        let client = explain::client(claims, config, claims.check_client(config));
        let original = explain::subject(claims, original(config, claims));
        let lifetime = claims.check_lifetime(config, issuer.clock.now());
        audience.and(client)?;
        Ok(Self { issuer, claims, original: original?, expires_at: lifetime? })
    }

    /// To be called once the signature or the issuer itself has confirmed the claims.
    pub(super) fn confirm(
        &self,
        digest: Digest,
        key: Option<Digest>,
    ) -> Expiring<Arc<VerifiedToken>> {
        let config = &self.issuer.config;
        let mut attributes = Attributes::read(self.claims, &config.claims);
        let kept = config.claims.kept.iter().filter_map(|path| {
            let value = if config.is_peer() {
                shared_claim(self.claims, path)
            } else {
                self.claims.at(path)
            };
            Some((path.clone(), value?.clone()))
        });
        attributes.claims = kept.collect();
        if config.profile == Profile::Wlcg {
            // Only the token's own groups count, so one without any is not silent on them.
            attributes.groups.get_or_insert_default();
        }
        let token = VerifiedToken {
            issuer: self.issuer.clone(),
            identity: self.original.identity.clone(),
            attributes: Arc::new(attributes),
            is_service_account: self.original.is_service_account,
            token_id: self.original.token_id.as_deref().map(Box::from),
            issued_at: self.original.issued_at,
            expires_at: self.expires_at,
            client: self.claims.client().filter(|_| !config.is_peer()).map(Box::from),
            is_personal: false,
            digest,
            key,
        };
        let limit = config.introspection.as_ref().map_or(MAX_CACHE_TIME, |settings| settings.cache);
        Expiring { lifetime: token.remaining().min(limit), value: Arc::new(token) }
    }
}

impl Verifier {
    /// The token that made a personal token, if today's settings would still accept its issuer and
    /// its client. It lasts as long as the personal token.
    pub fn stand_in(
        &self,
        identity: &Identity,
        token_id: Option<&str>,
        origin: &Origin,
        (digest, expires_at): (Digest, i64),
    ) -> Result<Arc<VerifiedToken>, Error> {
        let mut providers = self.issuers.iter().filter(|issuer| !issuer.config.is_peer());
        let issuer = providers.find(|issuer| issuer.config.issuer == identity.issuer);
        let issuer = issuer.ok_or_else(|| Error::invalid("its issuer is no longer trusted"))?;
        let is_its_client = |client: &String| Some(&**client) == origin.client.as_deref();
        if !issuer.config.clients.as_ref().is_none_or(|allowed| allowed.iter().any(is_its_client)) {
            return Err(Error::invalid("the client that made it may no longer call REANA"));
        }
        Ok(Arc::new(VerifiedToken {
            issuer: issuer.clone(),
            identity: identity.clone(),
            attributes: origin.attributes.clone(),
            is_service_account: false,
            token_id: token_id.map(Box::from),
            issued_at: origin.issued_at,
            expires_at,
            client: origin.client.clone(),
            is_personal: true,
            digest,
            key: None,
        }))
    }
}

fn original(config: &IssuerSettings, claims: &Claims) -> Result<Original, Error> {
    match &config.kind {
        IssuerKind::Provider => {}
        IssuerKind::Peer { vouches_for } => return Original::read(claims, vouches_for),
        IssuerKind::OutgoingOnlyPeer => {
            return Err(Error::invalid("its peer has no `vouches_for`"));
        }
    }
    let subject = profile::subject(claims, config)?;
    Ok(Original {
        identity: Identity::new(config.issuer.clone(), subject).map_err(Error::invalid)?,
        token_id: claims.text("jti")?.map(String::from),
        issued_at: claims.time("iat")?,
        is_service_account: profile::is_service_account(claims, subject),
    })
}

impl VerifiedToken {
    /// The name of the peer that acts for the user.
    pub fn actor(&self) -> Option<&str> {
        Some(self.issuer.config.name.as_str()).filter(|_| self.issuer.config.is_peer())
    }

    /// Who to record as having made a change by way of this token.
    pub fn audit_actor(&self, way: &str) -> String {
        self.actor().map_or(way.into(), |peer| format!("{way} via {peer}"))
    }

    pub(super) fn remaining(&self) -> Duration {
        let seconds = self.expires_at.saturating_sub(self.issuer.clock.now()).max(0).unsigned_abs();
        Duration::from_secs(seconds) + self.issuer.config.leeway
    }

    pub(super) fn weight(&self) -> usize {
        let token_id = self.token_id.as_deref().unwrap_or_default();
        let client = self.client.as_deref().unwrap_or_default();
        let texts = self.identity.subject.len() + token_id.len() + client.len();
        size_of::<Self>() + texts + self.attributes.weight()
    }
}
