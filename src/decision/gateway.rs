//! A request on its way to a peer: our user's credential is swapped for a peer token.

use super::credential::{Bearer, Credential, Principal};
use super::permit::{Forward, Token, Upstream};
use super::{
    Code, Context, Permit, Refusal, Rule, Settings, account, explain, policy, within_limit,
};
use crate::federation::{Federation, Minted, Outgoing, Peer};
use crate::model::{Mode, Request, Requirement, is_silent_on};

/// The name of the peer that the request is on its way to, if any.
pub fn destination<'r>(request: &Request<'r>, settings: &'r Settings) -> Option<&'r str> {
    let is_for = |peer: &&Peer| peer.hosts.iter().any(|host| request.is_for(host));
    request.peer.or_else(|| settings.peers().find(is_for).map(Peer::name))
}

pub async fn authorize(
    cx: &mut Context<'_>,
    request: &Request<'_>,
    peer: &str,
) -> Result<Permit, Refusal> {
    let settings = cx.settings();
    let permit =
        |reason, forward| Permit::new(reason, request, None, forward, Upstream::Peer, settings);
    let rule = Rule::of(request, settings)?;
    let Some(credential) = Credential::of_user(request, settings)? else {
        // REANA's clients ask these two without a token.
        let open = ["/api/ping", "/api/config"].iter().any(|path| request.path().ends_with(path));
        if rule.public && open && request.is("GET") {
            return Ok(permit("public", Forward::Nothing));
        }
        return Err(Refusal::missing_credentials(settings));
    };
    let delegation = Delegation::check(cx, credential, peer, &rule.requirements).await?;
    let minted = (cx.mode == Mode::Live).then(|| delegation.mint(cx, None)).transpose()?;
    let token =
        minted.as_ref().map_or(Token::NotMadeYet, |minted| Token::Value(minted.token.expose()));
    Ok(Permit::new("gateway", request, None, Forward::Bearer(token), Upstream::Peer, settings))
}

/// A token with which the holder of `raw` can act at `peer`. With `scopes`, only those.
pub async fn exchange(
    cx: &mut Context<'_>,
    raw: &str,
    peer: &str,
    scopes: Option<&str>,
) -> Result<Minted, Refusal> {
    let credential = Credential::Token(within_limit(raw)?.into());
    Delegation::check(cx, credential, peer, &[]).await?.mint(cx, scopes)
}

/// A user who may go to a peer.
struct Delegation<'a, 'r> {
    federation: &'a Federation,
    peer: &'a Peer,
    outgoing: &'a Outgoing,
    bearer: Bearer<'r>,
}

impl<'a, 'r> Delegation<'a, 'r> {
    async fn check(
        cx: &mut Context<'a>,
        credential: Credential<'r>,
        peer: &str,
        wanted: &[&Requirement],
    ) -> Result<Self, Refusal> {
        let unknown = || Code::UnknownPeer.because("This REANA sends no users to such a peer.");
        let federation = cx.settings().federation.as_ref().ok_or_else(unknown)?;
        let peer = federation.peer(peer).ok_or_else(unknown)?;
        let outgoing = peer.outgoing.as_ref().ok_or_else(unknown)?;
        cx.facts.destination = Some(peer.name().into());
        explain::peer(peer);

        let refuse = |why| Err(Code::PeerNotAllowed.because(why));
        if cx.settings().shadow {
            return refuse("This REANA reaches no peer while it runs in shadow mode.");
        }
        let Some(bearer) = credential.verify_identity(cx).await? else {
            return refuse(
                "Only a token of your identity provider reaches a peer. Log in, and use that.",
            );
        };
        if bearer.token.actor().is_some() {
            return refuse("A peer token cannot be exchanged again.");
        }
        let bearer =
            policy::check_claims(cx, bearer, &[wanted, &[&outgoing.require]].concat()).await?;
        let caller = account::resolve(cx, Principal::Identity(bearer)).await?;
        let mut bearer =
            caller.bearer.ok_or_else(|| Refusal::missing_credentials(cx.settings()))?;
        if lacks_shared_claims(&bearer, outgoing) {
            let completed = cx.engine.verifier.complete_if_possible(&bearer.token, &bearer.raw);
            bearer.attributes = cx.ask_issuer(completed).await?;
        }
        Ok(Self { federation, peer, outgoing, bearer })
    }

    fn mint(&self, cx: &Context<'_>, scopes: Option<&str>) -> Result<Minted, Refusal> {
        let user = (&*self.bearer.token, &*self.bearer.attributes);
        Ok(cx.engine.mint.token(self.federation, (self.peer, self.outgoing), user, scopes)?)
    }
}

fn lacks_shared_claims(
    Bearer { token, attributes: has, .. }: &Bearer<'_>,
    shared: &Outgoing,
) -> bool {
    is_silent_on(&has.groups, &shared.groups)
        || is_silent_on(&has.roles, &shared.roles)
        || shared.claims.contains(&"name") && has.name.is_none()
        || shared.claims.contains(&"preferred_username") && has.username.is_none()
        || shared.claims.contains(&"email") && token.issuer.config.trusted_email(has).is_none()
}
