//! One decision under way, and the steps that turn a credential into a caller.

use std::sync::Arc;

use tokio::time::{Instant, timeout_at};

use super::{Code, Engine, Refusal, Requirement};
use crate::identity::{Account, Newcomer, UserId};
use crate::token::{self, Attributes, VerifiedToken};

/// The length of REANA's column.
const LONGEST_LEGACY_TOKEN: usize = 255;

pub struct Case<'a> {
    pub(super) engine: &'a Engine,
    pub(super) deadline: Instant,
    pub seen: Seen,
}

/// What was established about the caller, however the decision ended.
#[derive(Default)]
pub struct Seen {
    pub auth: Option<Auth>,
    pub token: Option<Arc<VerifiedToken>>,
    pub user_id: Option<UserId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Auth {
    Jwt,
    Legacy,
    Gitlab,
}

impl Auth {
    pub fn name(self) -> &'static str {
        match self {
            Self::Jwt => "jwt",
            Self::Legacy => "legacy",
            Self::Gitlab => "gitlab",
        }
    }
}

/// Somebody whose credential was verified, and whose account is in good standing.
pub struct Caller {
    pub account: Arc<Account>,
    pub auth: Auth,
    /// Absent for REANA's own tokens, which prove an account but no identity.
    pub bearer: Option<Bearer>,
}

/// The holder of a verified token who meets the requirements.
pub struct Bearer {
    pub token: Arc<VerifiedToken>,
    /// The token's attributes, completed from userinfo where a requirement needed that.
    pub attributes: Arc<Attributes>,
}

impl Case<'_> {
    /// The caller whom a token of either kind stands for.
    pub async fn caller(&mut self, raw: &str, wanted: &[&Requirement]) -> Result<Caller, Refusal> {
        if !token::is_jwt(raw) {
            return self.legacy_caller(Auth::Legacy, raw, wanted).await;
        }
        let bearer = self.bearer(raw, wanted).await?;
        let token = &bearer.token;
        let account = match self.ask_store(self.engine.directory.find(&token.identity)).await? {
            Some(account) => account,
            None => Box::pin(self.first_sight(token, raw)).await?,
        };
        self.check_standing(&account, token.issued_at)?;
        Ok(Caller { account, auth: Auth::Jwt, bearer: Some(bearer) })
    }

    async fn bearer(&mut self, raw: &str, wanted: &[&Requirement]) -> Result<Bearer, Refusal> {
        self.seen.auth = Some(Auth::Jwt);
        let token = self.ask_issuer(self.engine.verifier.verify(raw)).await?;
        self.seen.token = Some(token.clone());
        if self.engine.directory.watch.is_revoked(&token) {
            return Err(revoked());
        }
        let all = || [&token.issuer.config.require].into_iter().chain(wanted.iter().copied());
        let check = |has: &Attributes| all().try_for_each(|wanted| wanted.check(has));
        let mut attributes = token.attributes.clone();
        if check(&attributes).is_err_and(|unmet| unmet.ask_userinfo) {
            attributes =
                self.ask_issuer(Box::pin(self.engine.verifier.complete(&token, raw))).await?;
        }
        check(&attributes).map_err(|unmet| {
            Code::AccessNotGranted.because(format!(
                "You are logged in, but this needs {unmet}. Ask your REANA administrator for \
                 access, then log in again."
            ))
        })?;
        Ok(Bearer { token, attributes })
    }

    /// The owner of one of REANA's own tokens.
    pub(super) async fn legacy_caller(
        &mut self,
        auth: Auth,
        raw: &str,
        wanted: &[&Requirement],
    ) -> Result<Caller, Refusal> {
        self.seen.auth = Some(auth);
        let legacy = &self.engine.config.legacy;
        let refuse =
            |code: Code, why: &str| code.because(format!("{why} {}", legacy.how_to_log_in()));
        if auth == Auth::Legacy && !legacy.accept_tokens {
            let why =
                "The access token is not a signed JWT, and REANA's own tokens are not accepted.";
            return Err(refuse(Code::InvalidToken, why));
        }
        let sunset =
            legacy.sunset.filter(|at| auth == Auth::Legacy && at.timestamp() <= token::now());
        if let Some(sunset) = sunset {
            let why = format!("REANA's own tokens stopped working on {}.", sunset.date_naive());
            return Err(refuse(Code::LegacyTokenRetired, &why));
        }
        let unknown = || refuse(Code::InvalidToken, "The access token is not valid.");
        let cipher = legacy.cipher.as_ref().filter(|_| raw.len() <= LONGEST_LEGACY_TOKEN);
        let sealed = cipher.and_then(|cipher| cipher.seal(raw)).ok_or_else(unknown)?;
        let account = self.ask_store(self.engine.directory.find_legacy(&sealed)).await?;
        let account = account.ok_or_else(unknown)?;
        let active = account.tokens.iter().find(|token| token.sealed == sealed);
        self.check_standing(&account, Some(active.map_or(i64::MAX, |token| token.created)))?;
        active.ok_or_else(unknown)?;
        self.needs_no_claims(wanted)?;
        Ok(Caller { account, auth, bearer: None })
    }

    /// Only a token from an identity provider has groups, roles or scopes.
    pub(super) fn needs_no_claims(&self, wanted: &[&Requirement]) -> Result<(), Refusal> {
        if wanted.is_empty() {
            return Ok(());
        }
        Err(Code::AccessNotGranted.because(format!(
            "This needs a group, role or scope, which REANA's own tokens and sessions lack. {}",
            self.engine.config.legacy.how_to_log_in()
        )))
    }

    fn check_standing(&mut self, account: &Account, issued_at: Option<i64>) -> Result<(), Refusal> {
        self.seen.user_id = Some(account.id);
        if account.is_cut_off() {
            return Err(Code::UserBlocked
                .because("Your REANA account is blocked. Contact your REANA administrator."));
        }
        // A token that does not say when it was issued may be as old as any.
        if account.revoked_until.is_some_and(|until| issued_at.is_none_or(|issued| issued <= until))
        {
            return Err(revoked());
        }
        Ok(())
    }

    async fn first_sight(
        &self,
        token: &Arc<VerifiedToken>,
        raw: &str,
    ) -> Result<Arc<Account>, Refusal> {
        Newcomer::may_come(token)?;
        let mut attributes = token.attributes.clone();
        if attributes.trusted_email(&token.issuer.config).is_none() {
            attributes = self.ask_issuer(self.engine.verifier.complete(token, raw)).await?;
        }
        let newcomer = Newcomer::new(token, &attributes, &self.engine.config)?;
        let account = self.ask_store(self.engine.directory.welcome(newcomer)).await?;
        account.ok_or_else(|| Newcomer::unknown(token))
    }

    async fn ask_issuer<T>(
        &self,
        answer: impl Future<Output = Result<T, Refusal>>,
    ) -> Result<T, Refusal> {
        timeout_at(self.deadline, answer).await.map_err(|_| Refusal::issuer_unavailable())?
    }

    pub async fn ask_store<T>(
        &self,
        answer: impl Future<Output = Result<T, Refusal>>,
    ) -> Result<T, Refusal> {
        timeout_at(self.deadline, answer).await.map_err(|_| Refusal::store_unavailable())?
    }
}

fn revoked() -> Refusal {
    Code::TokenRevoked.because("The access token was revoked. Log in again to get a new one.")
}
