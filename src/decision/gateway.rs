//! The way of a request that is bound for a peer: our user's credential is swapped for a peer token.

use super::permit::Forward;
use super::routes::Rule;
use super::{Case, Code, Effects, Permit, Refusal, Request, Requirement};
use crate::federation::Minted;
use crate::secret::Secret;
use crate::telemetry::steps;
use crate::token::is_silent_on;

impl<'a> Case<'a> {
    /// The name of the peer that the request is on its way to, if any.
    pub(super) fn destination<'r>(&self, request: &Request<'r>) -> Option<&'r str>
    where
        'a: 'r,
    {
        request.peer.or_else(|| {
            let mut peers = self.engine.config.federation.as_ref()?.peers.iter();
            Some(peers.find(|peer| peer.hosts.iter().any(|host| request.is_for(host)))?.name())
        })
    }

    pub(super) async fn gateway(
        &mut self,
        request: &Request<'_>,
        peer: &str,
    ) -> Result<Permit, Refusal> {
        let rule = Rule::of(request, &self.engine.config)?;
        let Some(raw) = self.credential(request)? else {
            // REANA's clients ask these two without a token.
            let open =
                ["/api/ping", "/api/config"].iter().any(|path| request.path().ends_with(path));
            if rule.public && open && request.is("GET") {
                return Ok(Permit::abroad("public", request, Forward::default()));
            }
            return Err(self.missing_credentials());
        };
        let minted = self.peer_token(&raw, peer, &rule.requirements, None).await?;
        let forward = Forward { bearer: Some(minted.token.expose()), ..Forward::default() };
        Ok(Permit::abroad("gateway", request, forward))
    }

    /// A token with which the holder of `raw` can act at `peer`.
    pub async fn peer_token(
        &mut self,
        raw: &str,
        peer: &str,
        wanted: &[&Requirement],
        scopes: Option<&str>,
    ) -> Result<Minted, Refusal> {
        let engine = self.engine;
        let unknown = || Code::UnknownPeer.because("This REANA sends no users to such a peer.");
        let federation = engine.config.federation.as_ref().ok_or_else(unknown)?;
        let peer = federation.peer(peer).ok_or_else(unknown)?;
        let outgoing = peer.outgoing.as_ref().ok_or_else(unknown)?;
        self.seen.destination = Some(peer.name().into());

        steps::note("peer", true, || {
            format!("on the way to {} ({})", peer.name(), peer.incoming.issuer)
        });
        let wanted = [wanted, &[&outgoing.require]].concat();
        let refuse = |why| Err(Code::PeerNotAllowed.because(why));
        if engine.config.shadow {
            return refuse("This REANA reaches no peer while it runs in shadow mode.");
        }
        if !self.is_issuers(raw).await? {
            return refuse(
                "Only a token of your identity provider reaches a peer. Log in, and use that.",
            );
        }
        // Before anything is provisioned for it.
        if self.verified(raw).await?.actor().is_some() {
            return refuse("A peer token cannot be exchanged again.");
        }
        let Some(mut bearer) = self.caller(raw, &wanted).await?.bearer else {
            return Err(self.missing_credentials());
        };
        let has = &bearer.attributes;
        if is_silent_on(&has.groups, &outgoing.groups)
            || is_silent_on(&has.roles, &outgoing.roles)
            || outgoing.claims.contains(&"name") && has.name.is_none()
            || outgoing.claims.contains(&"preferred_username") && has.username.is_none()
            || outgoing.claims.contains(&"email")
                && has.trusted_email(&bearer.token.issuer.config).is_none()
        {
            bearer.attributes =
                self.ask_issuer(engine.verifier.complete_if_possible(&bearer.token, raw)).await?;
        }
        if self.effects == Effects::Forbidden {
            return Ok(Minted {
                token: Secret::new("to-be-signed"),
                expires_at: 0,
                scope: String::new(),
            });
        }
        engine.mint.token(federation, (peer, outgoing), &bearer, scopes)
    }
}
