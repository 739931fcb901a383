//! Lets a person tie a new identity to an account, by proving both.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use moka::sync::Cache;

use super::case::Effects;
use super::{Auth, Caller, Case, Code, Refusal, within_limit};
use crate::identity::{Account, Identity};
use crate::store::{LinkToken, Linking, Mapping, NewLink, Proof};
use crate::token::VerifiedToken;

const FAILURES: u32 = 5;
const WINDOW: Duration = Duration::from_secs(600);
const OTHER_CLIENT: &str = "Only a token from `reana-authz login` or from the page at /api/authz/ \
                            can change an account's identities.";

/// The attempts of each identity that have failed or are under way.
pub struct Attempts(Cache<Identity, Arc<AtomicU32>>);

impl Default for Attempts {
    fn default() -> Self {
        Self(Cache::builder().max_capacity(10_000).time_to_live(WINDOW).build())
    }
}

pub struct Link {
    pub account: Arc<Account>,
    pub identity: Identity,
    /// False if it was linked already.
    pub is_new: bool,
}

impl Case<'_> {
    pub async fn link(&mut self, new_token: &str, account_token: &str) -> Result<Link, Refusal> {
        if self.effects == Effects::Forbidden {
            return Err(not_allowed("While this service runs in shadow mode, an identity"));
        }
        if !self.is_issuers(new_token).await? {
            return Err(Refusal::invalid_token(
                "the identity to link must come from an identity provider",
            ));
        }
        let token = self.bearer(new_token, &[]).await?.token;
        if token.is_service_account {
            return Err(not_allowed("A service account"));
        }
        if !is_of_login_client(&token) {
            return Err(Code::LinkNotAllowed.because(OTHER_CLIENT));
        }
        if within_limit(account_token).is_err() {
            return Err(Code::LinkProofInvalid.because("That token is over the limit of 32 KiB."));
        }
        // Counted before the proof is looked at, so that guesses cannot run in parallel.
        let attempts = &self.engine.directory.link_attempts.0;
        let count = attempts.get_with_by_ref(&token.identity, Arc::default);
        if count.fetch_update(Relaxed, Relaxed, |n| (n < FAILURES).then_some(n + 1)).is_err() {
            return Err(Code::TooManyAttempts
                .because("Too many attempts to link have failed. Try again in 10 minutes."));
        }
        let outcome = self.prove_and_link(&token, account_token).await;
        if !outcome.as_ref().is_err_and(|refusal| refusal.code.status() != 503) {
            count.fetch_sub(1, Relaxed);
        }
        outcome
    }

    /// Removes another identity from the account of the token's holder.
    pub async fn unlink(&mut self, raw: &str, issuer: &str, subject: &str) -> Result<(), Refusal> {
        if std::mem::replace(&mut self.effects, Effects::Forbidden) == Effects::Forbidden {
            return Err(Code::LinkNotAllowed.because("This service runs in shadow mode."));
        }
        let caller = self.caller(raw, &[]).await?;
        let directory = &self.engine.directory;
        let mappings = self.ask_store(directory.mappings(caller.account.id)).await?;
        let identity = Identity { issuer: issuer.into(), subject: subject.into() };
        let target = mappings.iter().find(|mapping| mapping.is_of(&identity));
        let target = target.ok_or(Code::NotFound.because("Your account has no such identity."))?;
        caller.may_remove(target, &mappings)?;
        self.ask_store(directory.unlink(caller.account.id, &identity)).await
    }

    async fn prove_and_link(
        &mut self,
        token: &VerifiedToken,
        proof: &str,
    ) -> Result<Link, Refusal> {
        let identity = &token.identity;
        let mut owner = Case { effects: Effects::Forbidden, seen: Default::default(), ..*self };
        let Caller { account, bearer, .. } = match owner.caller(proof, &[]).await {
            // Or a peer could tie an identity of its own choosing to the account, for good.
            Ok(caller) if caller.auth == Auth::Peer => {
                return Err(Code::PeerNotAllowed
                    .because("A peer token cannot prove an account. Log in here."));
            }
            Ok(Caller { bearer: Some(bearer), account, .. })
                if bearer.token.is_service_account
                    || account.service_accounts.contains(&bearer.token.identity) =>
            {
                return Err(
                    Code::LinkProofInvalid.because("A service account cannot prove an account.")
                );
            }
            Ok(Caller { bearer: Some(bearer), .. }) if !is_of_login_client(&bearer.token) => {
                return Err(Code::LinkProofInvalid.because(OTHER_CLIENT));
            }
            Err(_)
                if owner.seen.auth == Some(Auth::Legacy)
                    && !self.engine.config.legacy.tokens_work() =>
            {
                return Err(Code::LinkProofInvalid.because(
                    "REANA's own tokens are no longer accepted. Give an access token of an identity \
                     that is linked to the account, or ask your REANA administrator.",
                ));
            }
            Ok(caller) if !owner.seen.pending => caller,
            Err(refusal) if refusal.code == Code::UserBlocked || refusal.code.status() == 503 => {
                return Err(refusal);
            }
            _ => {
                return Err(Code::LinkProofInvalid.because(
                    "That token opens no account. Give the account's current REANA token, or a \
                     valid access token of an identity that is linked to it.",
                ));
            }
        };
        self.seen.user_id = Some(account.id);
        if account.id.is_admin() {
            return Err(not_allowed("The admin account"));
        }
        let describe = |token: &VerifiedToken| LinkToken {
            identity: token.identity.clone(),
            id: token.token_id.clone(),
        };
        let link = NewLink {
            token: describe(token),
            user: account.id,
            proof: match bearer {
                Some(bearer) => Proof::Jwt(describe(&bearer.token)),
                None => Proof::Legacy(self.sealed(proof).ok_or_else(Refusal::store_unavailable)?),
            },
            revoked_until: account.revoked_until,
            actor: token.signature("self-service"),
        };
        match self.ask_store(self.engine.directory.link(link)).await? {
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
}

impl Caller {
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
fn is_of_login_client(token: &VerifiedToken) -> bool {
    let mut clients = token.issuer.config.login.clients().peekable();
    clients.peek().is_none() || clients.any(|client| Some(&**client) == token.client.as_deref())
}

fn not_allowed(what: &str) -> Refusal {
    Code::LinkNotAllowed.because(format!("{what} can be linked only by your REANA administrator."))
}
