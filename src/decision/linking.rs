//! Lets a person tie a new identity to an account, by proving both.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::credential::{Bearer, Credential, sealed};
use super::{Caller, Code, Context, Refusal, authenticate, identify, policy, within_limit};
use crate::model::{Account, Auth, Identity, Mode, Request};
use crate::store::{LinkToken, Linking, Mapping, NewLink, Proof};
use crate::token::VerifiedToken;
use crate::util::cache::{Cache, Expiring};

const FAILURES: u32 = 5;
const WINDOW: Duration = Duration::from_secs(600);
const OTHER_CLIENT: &str = "Only a token from `reana-authz login` or from the page at /api/authz/ \
                            can change an account's identities.";

/// The attempts of each identity that have failed or are under way.
pub struct Attempts(Cache<Arc<AtomicU32>, Identity>);

impl Default for Attempts {
    fn default() -> Self {
        Self(Cache::new(4 << 20, |identity, _| 50 + identity.subject.len()))
    }
}

impl Attempts {
    /// Counts `attempt` before it starts, so that guesses cannot run in parallel.
    async fn limit<T>(
        &self,
        identity: &Identity,
        attempt: impl Future<Output = Result<T, Refusal>>,
    ) -> Result<T, Refusal> {
        let first = || Ok::<_, Infallible>(Expiring { value: Arc::default(), lifetime: WINDOW });
        let Ok(count) = self.0.get_or_make(identity, first);
        if count.fetch_update(Relaxed, Relaxed, |n| (n < FAILURES).then_some(n + 1)).is_err() {
            return Err(Code::TooManyAttempts
                .because("Too many attempts to link have failed. Try again in 10 minutes."));
        }
        let outcome = attempt.await;
        if !outcome.as_ref().is_err_and(|refusal| refusal.code.status() != 503) {
            count.fetch_sub(1, Relaxed);
        }
        outcome
    }
}

pub struct Link {
    pub account: Arc<Account>,
    pub identity: Identity,
    /// False if it was linked already.
    pub is_new: bool,
}

/// Ties the identity of the request's token to the account that `proof` opens. `proof` is an
/// error if the request's body is wrong.
pub async fn link(
    cx: &mut Context<'_>,
    request: &Request<'_>,
    proof: Result<&str, Refusal>,
) -> Result<Link, Refusal> {
    let credential = Credential::of_user(request, cx.settings())?;
    let credential = credential.ok_or_else(|| Refusal::missing_credentials(cx.settings()))?;
    if !matches!(credential, Credential::Token(_)) {
        // Any page on REANA's origin can send a cookie, a workspace's HTML file too.
        return Err(Code::LinkNotAllowed.because(OTHER_CLIENT));
    }
    link_with(cx, credential, proof?).await
}

pub(super) async fn link_with(
    cx: &mut Context<'_>,
    credential: Credential<'_>,
    proof: &str,
) -> Result<Link, Refusal> {
    if cx.mode == Mode::DryRun {
        return Err(not_allowed("While this service runs in shadow mode, an identity"));
    }
    let bearer = credential.verify_identity(cx).await?.ok_or_else(|| {
        Refusal::invalid_token("the identity to link must come from an identity provider")
    })?;
    let token = policy::check_claims(cx, bearer, &[]).await?.token;
    if token.is_service_account {
        return Err(not_allowed("A service account"));
    }
    if !is_of_login_client(&token) {
        return Err(Code::LinkNotAllowed.because(OTHER_CLIENT));
    }
    if within_limit(proof).is_err() {
        return Err(Code::LinkProofInvalid.because("That token is over the limit of 32 KiB."));
    }
    cx.engine.link_attempts.limit(&token.identity, prove_and_link(cx, &token, proof)).await
}

/// Removes another identity from the caller's account. `cx` should be a dry run's, so that
/// nobody is provisioned on the way.
pub async fn unlink(
    cx: &mut Context<'_>,
    request: &Request<'_>,
    identity: Result<Identity, Refusal>,
) -> Result<(), Refusal> {
    let (caller, accounts) = (authenticate(cx, request).await?, &cx.engine.accounts);
    let identity = &identity?;
    if cx.settings().shadow {
        return Err(Code::LinkNotAllowed.because("This service runs in shadow mode."));
    }
    let not_found = || Code::NotFound.because("Your account has no such identity.");
    let user = caller.user.known().ok_or_else(not_found)?.id;
    let mappings = cx.ask_store(accounts.mappings(user)).await?;
    let target = mappings.iter().find(|mapping| mapping.is_of(identity)).ok_or_else(not_found)?;
    caller.may_remove(target, &mappings)?;
    cx.ask_store(accounts.unlink(user, identity)).await
}

/// The account that `raw` opens, and the record of that token.
async fn prove(cx: &Context<'_>, raw: &str) -> Result<(Arc<Account>, Proof), Refusal> {
    let invalid = |why| Code::LinkProofInvalid.because(why);
    let no_account = || {
        invalid(
            "That token opens no account. Give the account's current REANA token, or a valid \
             access token of an identity that is linked to it.",
        )
    };
    let (mut owner, legacy) = (cx.dry_run(), &cx.settings().legacy);
    let caller = match identify(&mut owner, Credential::Token(raw.into()), &[]).await {
        Ok(caller) => caller,
        Err(_)
            if owner.facts.auth == Some(Auth::Legacy)
                && !legacy.tokens_work(cx.engine.clock.now()) =>
        {
            return Err(invalid(
                "REANA's own tokens are no longer accepted. Give an access token of an identity \
                 that is linked to the account, or ask your REANA administrator.",
            ));
        }
        Err(refusal) if refusal.code == Code::UserBlocked || refusal.code.status() == 503 => {
            return Err(refusal);
        }
        Err(_) => return Err(no_account()),
    };
    let account = caller.user.known().cloned();
    let proof = match &caller.bearer {
        None => Proof::Legacy(sealed(raw, cx.settings()).ok_or_else(no_account)?),
        // Or a peer could tie an identity of its own choosing to the account, for good.
        Some(_) if caller.auth == Auth::Peer => {
            return Err(
                Code::PeerNotAllowed.because("A peer token cannot prove an account. Log in here.")
            );
        }
        Some(Bearer { token, .. })
            if token.is_service_account
                || account.iter().any(|own| own.service_accounts.contains(&token.identity)) =>
        {
            return Err(invalid("A service account cannot prove an account."));
        }
        Some(Bearer { token, .. }) if !is_of_login_client(token) => {
            return Err(invalid(OTHER_CLIENT));
        }
        Some(Bearer { token, .. }) => Proof::Jwt(record_of(token)),
    };
    Ok((account.ok_or_else(no_account)?, proof))
}

fn record_of(token: &VerifiedToken) -> LinkToken {
    LinkToken { identity: token.identity.clone(), id: token.token_id.clone() }
}

async fn prove_and_link(
    cx: &mut Context<'_>,
    token: &VerifiedToken,
    raw: &str,
) -> Result<Link, Refusal> {
    let (account, proof) = prove(cx, raw).await?;
    cx.facts.user_id = Some(account.id);
    if account.id.is_admin() {
        return Err(not_allowed("The admin account"));
    }
    let identity = &token.identity;
    let link = NewLink {
        token: record_of(token),
        user: account.id,
        proof,
        revoked_until: account.revoked_until,
        actor: token.audit_actor("self-service"),
    };
    match cx.ask_store(cx.engine.accounts.link(link)).await? {
        Linking::SecondSubject => Err(not_allowed("A second identity of the same provider")),
        Linking::Revoked => {
            Err(Code::LinkProofInvalid.because("One of the two tokens has just been revoked."))
        }
        Linking::Made => Ok(Link { account, identity: identity.clone(), is_new: true }),
        Linking::Existed => Ok(Link { account, identity: identity.clone(), is_new: false }),
        Linking::Removed => Err(not_allowed("An identity that was removed from this account")),
        Linking::Taken => Err(Code::IdentityAlreadyLinked.because(
            "Your identity belongs to another REANA account already. Only your REANA \
                 administrator can move it.",
        )),
    }
}

impl Caller<'_> {
    /// `mappings` are all those of the caller's account.
    pub fn may_remove(&self, target: &Mapping, mappings: &[Mapping]) -> Result<(), Refusal> {
        let token = self.bearer.as_ref().map(|bearer| &bearer.token).filter(|token| {
            token.actor().is_none() && !token.is_service_account && is_of_login_client(token)
        });
        let token = token.ok_or(Code::LinkNotAllowed.because(OTHER_CLIENT))?;
        if mappings.iter().any(|own| own.is_of(&token.identity) && own.may_remove(target)) {
            return Ok(());
        }
        Err(Code::LinkNotAllowed.because(
            "You can remove only self-service links that are newer than the identity you are logged \
             in with. Ask your REANA administrator.",
        ))
    }
}

/// Tokens of other clients get handed to services and jobs, and must buy nothing that lasts.
pub(super) fn is_of_login_client(token: &VerifiedToken) -> bool {
    if token.is_personal {
        return false;
    }
    let mut clients = token.issuer.config.login.clients().peekable();
    clients.peek().is_none() || clients.any(|client| Some(&**client) == token.client.as_deref())
}

fn not_allowed(what: &str) -> Refusal {
    Code::LinkNotAllowed.because(format!("{what} can be linked only by your REANA administrator."))
}
