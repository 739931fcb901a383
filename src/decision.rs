//! The decision: rule, credential, verify, policy, account, upstream.
//!
//! It knows no transport and no SQL. Every listener calls [`Engine::decide`].

mod account;
mod context;
mod cookies;
mod credential;
mod cross_site;
mod explain;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod gateway;
mod headers;
mod linking;
mod notebooks;
mod outcome;
mod path;
mod permit;
pub mod personal_tokens;
mod policy;
mod provisioning;
mod query;
mod refusal;
mod routes;
mod settings;
pub mod sign_in;
#[cfg(test)]
mod tests;
mod upstream;

use std::sync::Arc;

pub use self::account::{Caller, User};
pub use self::context::{Context, Facts};
pub use self::cookies::only_value as cookie;
pub use self::credential::within_limit;
use self::credential::{Credential, Verified};
pub use self::gateway::exchange;
pub use self::headers::ALL as IDENTITY_HEADERS;
pub use self::linking::{link, unlink};
pub use self::outcome::Decision;
pub use self::permit::Permit;
pub use self::refusal::{Code, Refusal};
pub use self::routes::{Route, Rule};
pub use self::settings::{Cookie, Legacy, PersonalTokens, Settings, Switch, UpstreamMode};
pub use self::upstream::HIDE_TOKEN_HEADER;
use crate::accounts::Accounts;
use crate::federation::Mint;
use crate::model::{Mode, Request, Requirement};
use crate::reana::routes::Class;
use crate::token::Verifier;
use crate::util::clock::Clock;
use crate::web_login::Logins;

/// Everything that a decision needs, for one configuration.
pub struct Engine {
    pub settings: Arc<Settings>,
    pub verifier: Verifier,
    pub accounts: Arc<Accounts>,
    pub mint: Mint,
    pub logins: Option<Arc<Logins>>,
    pub clock: Clock,
    link_attempts: Arc<linking::Attempts>,
}

impl Engine {
    /// Of an `earlier` engine it keeps the failed attempts to link, and unchanged issuers' keys.
    pub fn start(
        settings: Arc<Settings>,
        accounts: Arc<Accounts>,
        clock: Clock,
        earlier: Option<&Self>,
    ) -> anyhow::Result<Self> {
        let peers = settings.peers().map(|peer| &peer.incoming).filter(|peer| peer.is_peer());
        let (issuers, bytes) = (settings.issuers.iter().chain(peers), settings.token_cache_bytes);
        let verifier =
            Verifier::start(issuers, bytes, &clock, earlier.map(|engine| &engine.verifier))?;
        let logins = settings.web_login.clone().map(|web_login| {
            Arc::new(Logins::new(web_login, &verifier, accounts.clone(), clock.clone(), bytes / 2))
        });
        Ok(Self {
            verifier,
            logins,
            mint: Mint::new(bytes / 2, clock.clone()),
            link_attempts: earlier.map(|engine| engine.link_attempts.clone()).unwrap_or_default(),
            settings,
            accounts,
            clock,
        })
    }

    pub async fn decide(&self, request: &Request<'_>, mode: Mode) -> Decision {
        let mut cx = Context::new(self, request, mode);
        cx.login_mode = mode;
        if let Some(peer) = gateway::destination(request, &self.settings) {
            // Never shadowed: the request would leave with our users' own credentials.
            let verdict = Box::pin(gateway::authorize(&mut cx, request, peer)).await;
            return Decision::enforced(verdict, cx.facts);
        }
        let mut verdict = authorize(&mut cx, request)
            .await
            .map_err(|refusal| credential::refuse_browser(&cx, request, refusal));
        if let (Ok(permit), true) = (&mut verdict, self.settings.hide_token) {
            upstream::hide_token(permit, request);
        }
        if self.settings.shadow {
            return Decision::shadowed(
                verdict,
                upstream::shadow(request, &self.settings),
                cx.facts,
            );
        }
        Decision::enforced(verdict, cx.facts)
    }

    /// For a proxy that asks only about notebooks: the permit for any other request.
    pub fn leave_to_next_hop(&self, request: &Request<'_>) -> Option<Permit> {
        (!notebooks::may_be_one(request)).then(|| upstream::undecided(request, &self.settings))
    }
}

/// A request on its way to REANA.
async fn authorize(cx: &mut Context<'_>, request: &Request<'_>) -> Result<Permit, Refusal> {
    let settings = cx.settings();
    let rule = Rule::of(request, settings)?;
    if rule.class == Some(Class::WebLogin)
        && let Some(redirect) = sign_in::redirect(request, settings)
    {
        return Err(redirect);
    }
    if rule.public {
        return Ok(upstream::public(request, &rule, settings));
    }
    let credential = Credential::find(request, &rule, settings)?;
    let principal = match credential.verify(cx, &rule).await? {
        Verified::Here(principal) => principal,
        Verified::ByReana(credential) => {
            return Ok(upstream::deferred(request, credential, settings));
        }
    };
    personal_tokens::check_reach(cx, request, &rule)?;
    let principal = policy::check(cx, principal, &rule.requirements).await?;
    let caller = account::resolve(cx, principal).await?;
    if !rule.workflows.is_empty() {
        return Box::pin(notebooks::authorize(cx, request, &rule, &caller)).await;
    }
    upstream::authenticated(cx, request, &rule, &caller).await
}

/// A request to one of our own endpoints: the same steps, with no route rule and no upstream.
pub async fn authenticate<'r>(
    cx: &mut Context<'_>,
    request: &Request<'r>,
) -> Result<Caller<'r>, Refusal> {
    let caller =
        async { identify(cx, Credential::find(request, &Rule::OWN, cx.settings())?, &[]).await };
    let caller = caller.await;
    caller.map_err(|refusal| credential::refuse_browser(cx, request, refusal))
}

async fn identify<'r>(
    cx: &mut Context<'_>,
    credential: Credential<'r>,
    wanted: &[&Requirement],
) -> Result<Caller<'r>, Refusal> {
    let principal = credential.verify_here(cx).await?;
    let principal = policy::check(cx, principal, wanted).await?;
    account::resolve(cx, principal).await
}
