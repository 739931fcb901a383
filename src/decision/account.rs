//! The account that a principal stands for, and whether it is in good standing.

use std::sync::Arc;

use super::credential::{Bearer, Principal};
use super::{Code, Context, Refusal, explain, provisioning};
use crate::model::{Account, Auth};
use crate::token::VerifiedToken;

/// Somebody whose credential was verified, who meets the requirements, and who is not cut off.
pub struct Caller<'r> {
    pub user: User,
    pub auth: Auth,
    /// Absent for REANA's own tokens, which prove an account but no identity.
    pub bearer: Option<Bearer<'r>>,
}

/// Only [`check_standing`] makes one.
pub struct InGoodStanding(Arc<Account>);

pub enum User {
    Known(Arc<Account>),
    /// In a dry run: a newcomer who would be linked to this account by their email.
    ToBeLinked(Arc<Account>),
    /// In a dry run: a newcomer who would get a new account.
    ToBeCreated {
        email: String,
    },
}

impl User {
    /// The account that the user has already.
    pub fn known(&self) -> Option<&Arc<Account>> {
        if let Self::Known(account) = self { Some(account) } else { None }
    }

    pub fn account(&self) -> Option<&Arc<Account>> {
        match self {
            Self::Known(account) | Self::ToBeLinked(account) => Some(account),
            Self::ToBeCreated { .. } => None,
        }
    }

    pub fn email(&self) -> &str {
        match self {
            Self::Known(account) | Self::ToBeLinked(account) => &account.email,
            Self::ToBeCreated { email } => email,
        }
    }
}

pub async fn resolve<'r>(
    cx: &mut Context<'_>,
    principal: Principal<'r>,
) -> Result<Caller<'r>, Refusal> {
    let bearer = match principal {
        Principal::Account(InGoodStanding(account), auth) => {
            return Ok(Caller { user: User::Known(account), auth, bearer: None });
        }
        Principal::Identity(bearer) => bearer,
    };
    let user = match find(cx, &bearer.token).await? {
        Some(account) => User::Known(account),
        None => Box::pin(provisioning::first_sight(cx, &bearer))
            .await
            .inspect_err(|_| explain::unmapped(&bearer.token.identity))?,
    };
    let is_revoked = user.account().is_some_and(|account| has_revoked(account, &bearer.token));
    if let User::Known(account) = &user {
        check_standing(cx, account, is_revoked)?;
        if bearer.auth() == Auth::Peer && account.id.is_admin() {
            return Err(Code::PeerNotAllowed.because("No peer may act as the administrator."));
        }
    } else {
        explain::newcomer(user.email(), is_revoked);
        if is_revoked {
            return Err(Refusal::token_revoked());
        }
    }
    Ok(Caller { user, auth: bearer.auth(), bearer: Some(bearer) })
}

pub async fn find(
    cx: &Context<'_>,
    token: &VerifiedToken,
) -> Result<Option<Arc<Account>>, Refusal> {
    let accounts = &cx.engine.accounts;
    match accounts.cached_account(&token.identity) {
        None => cx.ask_store(accounts.find(&token.identity)).await,
        cached => Ok(cached),
    }
}

/// Whether `tokens revoke --user` covers the token.
pub fn has_revoked(account: &Account, token: &VerifiedToken) -> bool {
    // The issuer's clock may be ahead, and a token without `iat` may be as old as any.
    let leeway = token.issuer.config.leeway.as_secs() as i64;
    account.revoked_until.is_some_and(|until| token.issued_at.is_none_or(|at| at <= until + leeway))
}

pub fn check_standing(
    cx: &mut Context<'_>,
    account: &Arc<Account>,
    is_revoked: bool,
) -> Result<InGoodStanding, Refusal> {
    cx.facts.user_id = Some(account.id);
    explain::account(account, is_revoked);
    if account.is_cut_off() {
        return Err(Code::UserBlocked
            .because("Your REANA account is blocked. Contact your REANA administrator."));
    }
    if is_revoked { Err(Refusal::token_revoked()) } else { Ok(InGoodStanding(account.clone())) }
}
