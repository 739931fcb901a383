//! One decision under way, and the steps that turn a credential into a caller.

use std::borrow::Cow;
use std::sync::Arc;

use tokio::time::{Instant, timeout_at};

use super::{Code, Engine, Refusal, Request, Requirement, credential};
use crate::identity::{Account, Newcomer, UserId};
use crate::reana;
use crate::secret::{Digest, Secret};
use crate::store::Prospect;
use crate::telemetry::steps;
use crate::text::Shown;
use crate::token::{self, Attributes, VerifiedToken};

/// The length of REANA's column.
const LONGEST_LEGACY_TOKEN: usize = 255;

pub struct Case<'a> {
    pub(super) engine: &'a Engine,
    pub(super) deadline: Instant,
    pub(super) client: &'a str,
    pub effects: Effects,
    pub seen: Seen,
}

/// Whether a decision may create, link or grant anything.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Effects {
    Allowed,
    Forbidden,
}

/// What was established about the caller, however the decision ended.
#[derive(Default)]
pub struct Seen {
    pub auth: Option<Auth>,
    pub token: Option<Arc<VerifiedToken>>,
    pub user_id: Option<UserId>,
    /// The caller would have been given the account, had effects been allowed.
    pub pending: bool,
    /// The verdict is recorded and not enforced.
    pub shadowed: bool,
    /// The peer that the caller is on the way to.
    pub destination: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Auth {
    Jwt,
    Legacy,
    Gitlab,
    Peer,
}

impl Auth {
    pub fn name(self) -> &'static str {
        match self {
            Self::Jwt => "jwt",
            Self::Legacy => "legacy",
            Self::Gitlab => "gitlab",
            Self::Peer => "peer",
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

impl Bearer {
    pub fn auth(&self) -> Auth {
        if self.token.actor().is_some() { Auth::Peer } else { Auth::Jwt }
    }
}

impl Request<'_> {
    /// Whether a route rule refuses it, whoever sends it.
    pub fn is_denied_by(&self, config: &crate::config::Config) -> bool {
        super::routes::Rule::of(self, config).is_err()
    }
}

impl Case<'_> {
    pub(super) fn credential<'r>(
        &self,
        request: &Request<'r>,
    ) -> Result<Option<Cow<'r, str>>, Refusal> {
        credential::token(request, self.engine.config.cookie.as_ref())
    }

    pub fn required_credential<'r>(&self, request: &Request<'r>) -> Result<Cow<'r, str>, Refusal> {
        self.credential(request)?.ok_or_else(|| self.missing_credentials())
    }

    pub(super) fn missing_credentials(&self) -> Refusal {
        Code::MissingCredentials.because(self.engine.config.legacy.how_to_log_in())
    }

    /// The caller whom a token of either kind stands for.
    pub async fn caller(&mut self, raw: &str, wanted: &[&Requirement]) -> Result<Caller, Refusal> {
        if !self.is_issuers(raw).await? {
            return Box::pin(self.legacy_caller(Auth::Legacy, raw, wanted)).await;
        }
        let bearer = self.bearer(raw, wanted).await?;
        let token = &bearer.token;
        let account = match self.account_of(token).await? {
            Some(account) => account,
            None => Box::pin(self.first_sight(token, raw)).await.inspect_err(|_| {
                steps::note("user", false, || {
                    format!("{} is mapped to nobody", token.identity.subject)
                });
            })?,
        };
        self.check_standing(&account, Some(token))?;
        if bearer.auth() == Auth::Peer && account.id.is_admin() {
            return Err(Code::PeerNotAllowed.because("No peer may act as the administrator."));
        }
        Ok(Caller { account, auth: bearer.auth(), bearer: Some(bearer) })
    }

    pub(super) async fn account_of(
        &self,
        token: &VerifiedToken,
    ) -> Result<Option<Arc<Account>>, Refusal> {
        let directory = &self.engine.directory;
        match directory.recall(&token.account) {
            None => self.ask_store(directory.find(&token.identity, &token.account)).await,
            recalled => Ok(recalled),
        }
    }

    /// Whether an operator has mapped the token's subject with `--service-account`.
    async fn is_mapped_client(&self, token: &VerifiedToken) -> Result<bool, Refusal> {
        match self.account_of(token).await {
            Ok(account) => {
                Ok(account.is_some_and(|a| a.service_accounts.contains(&token.identity)))
            }
            Err(refusal) if token.is_service_account => Err(refusal),
            Err(_) => Ok(false),
        }
    }

    /// Whether a token is an identity provider's, and not one of REANA's own. Those never expire,
    /// and so must not be shown to an issuer.
    pub(super) async fn is_issuers(&self, raw: &str) -> Result<bool, Refusal> {
        if token::is_jwt(raw) {
            return Ok(true);
        }
        if self.engine.verifier.opaque_issuer().is_none() || reana::looks_like_token(raw) {
            return Ok(false);
        }
        match self.sealed(raw).filter(|_| !self.engine.verifier.remembers(raw)) {
            Some(sealed) => {
                Ok(self.ask_store(self.engine.directory.find_legacy(&sealed)).await?.is_none())
            }
            None => Ok(true),
        }
    }

    pub(super) fn sealed(&self, raw: &str) -> Option<Secret> {
        self.engine
            .config
            .legacy
            .cipher
            .as_ref()
            .filter(|_| raw.len() <= LONGEST_LEGACY_TOKEN)?
            .seal(raw)
    }

    pub(super) async fn verified(&mut self, raw: &str) -> Result<Arc<VerifiedToken>, Refusal> {
        self.seen.auth = Some(Auth::Jwt);
        let (verifier, digest) = (&self.engine.verifier, Digest::of(raw));
        let token = match verifier.recall(&digest)? {
            Some(token) => token,
            None => self.ask_issuer(verifier.verify(raw, digest, self.client)).await?,
        };
        self.seen.token = Some(token.clone());
        if token.actor().is_some() {
            self.seen.auth = Some(Auth::Peer);
        }
        Ok(token)
    }

    pub(super) async fn bearer(
        &mut self,
        raw: &str,
        wanted: &[&Requirement],
    ) -> Result<Bearer, Refusal> {
        let token = self.verified(raw).await?;
        if self.engine.directory.watch.is_revoked(&token) {
            steps::note("policy", false, || "the token's `jti` is revoked".into());
            return Err(revoked());
        }
        let mut of_issuer = Cow::Borrowed(&token.issuer.config.require);
        if of_issuer.check(&token.attributes).is_err()
            && token.actor().is_none()
            && self.is_mapped_client(&token).await?
        {
            // Clients are in no group.
            let spared = of_issuer.to_mut();
            (spared.groups, spared.roles) = Default::default();
        }
        let all = || [&*of_issuer].into_iter().chain(wanted.iter().copied());
        let check = |has: &Attributes| all().try_for_each(|wanted| wanted.check(has));
        let mut attributes = token.attributes.clone();
        if check(&attributes).is_err_and(|unmet| unmet.ask_userinfo) {
            attributes = self.ask_issuer(self.engine.verifier.complete(&token, raw)).await?;
        }
        steps::note("policy", check(&attributes).is_ok(), || {
            let wanted: Vec<String> =
                all().filter(|wanted| !wanted.is_empty()).map(ToString::to_string).collect();
            let wanted = if wanted.is_empty() { "nothing".into() } else { wanted.join(" and ") };
            let source =
                if Arc::ptr_eq(&attributes, &token.attributes) { "" } else { " (with userinfo)" };
            format!("expected {wanted}; found {attributes}{source}")
        });
        check(&attributes).map_err(|unmet| {
            Code::AccessNotGranted.because(format!(
                "You are logged in, but this needs {unmet}. Ask your REANA administrator for \
                 access, then log in again."
            ))
        })?;
        Ok(Bearer { token: token.clone(), attributes })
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
        let unknown = || match auth {
            Auth::Gitlab => Code::InvalidToken.because(
                "The webhook's secret (X-Gitlab-Token) is not a user's current REANA token. \
                 Connect the GitLab project to REANA again.",
            ),
            _ => refuse(Code::InvalidToken, "The access token is not valid."),
        };
        let sealed = self.sealed(raw).ok_or_else(unknown)?;
        let account = self.ask_store(self.engine.directory.find_legacy(&sealed)).await?;
        let account = account.ok_or_else(unknown)?;
        let active = account.tokens.iter().find(|token| token.sealed == sealed);
        let revoked = active.is_some_and(|token| token.revoked);
        self.judge_account(&account, revoked)?;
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

    pub(super) fn check_standing(
        &mut self,
        account: &Account,
        token: Option<&VerifiedToken>,
    ) -> Result<(), Refusal> {
        let revoked = account.revoked_until.zip(token).is_some_and(|(until, token)| {
            // The issuer's clock may be ahead, and a token without `iat` may be as old as any.
            let leeway = token.issuer.config.leeway.as_secs() as i64;
            token.issued_at.is_none_or(|at| at <= until + leeway)
        });
        self.judge_account(account, revoked)
    }

    fn judge_account(&mut self, account: &Account, is_revoked: bool) -> Result<(), Refusal> {
        self.seen.user_id = Some(account.id).filter(|_| !self.seen.pending);
        steps::note("user", !account.is_cut_off() && !is_revoked, || match account {
            _ if self.seen.pending => format!("{} would be created or linked now", account.email),
            Account { blocked: true, .. } => format!("{} is blocked", account.email),
            Account { banned: true, .. } => {
                format!("REANA has revoked the token of {}", account.email)
            }
            _ if is_revoked => format!("the earlier tokens of {} are revoked", account.email),
            _ => format!("{} ({})", account.email, account.id),
        });
        if account.is_cut_off() {
            return Err(Code::UserBlocked
                .because("Your REANA account is blocked. Contact your REANA administrator."));
        }
        if is_revoked {
            return Err(revoked());
        }
        Ok(())
    }

    async fn first_sight(
        &mut self,
        token: &Arc<VerifiedToken>,
        raw: &str,
    ) -> Result<Arc<Account>, Refusal> {
        Newcomer::may_come(token)?;
        let mut attributes = token.attributes.clone();
        if attributes.trusted_email(&token.issuer.config).is_none() {
            attributes = self.ask_issuer(self.engine.verifier.complete_email(token, raw)).await?;
        }
        let newcomer = Newcomer::new(token, &attributes, &self.engine.config)?;
        let email = newcomer.person.email.clone();
        let prospect =
            self.ask_store(self.engine.directory.welcome(newcomer, self.effects)).await?;
        self.seen.pending = matches!(prospect, Prospect::Create | Prospect::Link(_));
        match prospect {
            Prospect::Known(found) => found.account()?.ok_or_else(Refusal::store_unavailable),
            Prospect::Link(account) => Ok(account),
            Prospect::Create => Ok(Arc::new(Account::foreseen(email))),
            Prospect::EmailTaken => Err(Code::AccountLinkRequired.because(format!(
                "A REANA account with the email {} exists already. If it is yours, link it with its \
                 token: run `reana-authz link`, or open /api/authz/ on this server. Or ask your REANA \
                 administrator.",
                Shown(&email)
            ))),
            Prospect::LinkRevoked => Err(Code::AccountLinkRequired.because(
                "The link to your REANA account has ended, as a token that made it was revoked. Link \
                 it again with `reana-authz link`, or ask your REANA administrator.",
            )),
            Prospect::Stranger => Err(Newcomer::unknown(token)),
        }
    }

    pub(super) fn ask_issuer<T, F>(
        &self,
        answer: F,
    ) -> impl Future<Output = Result<T, Refusal>> + use<T, F>
    where
        F: Future<Output = Result<T, Refusal>>,
    {
        within(self.deadline, answer, Refusal::issuer_unavailable)
    }

    pub fn ask_store<T, F>(&self, answer: F) -> impl Future<Output = Result<T, Refusal>> + use<T, F>
    where
        F: Future<Output = Result<T, Refusal>>,
    {
        within(self.deadline, answer, Refusal::store_unavailable)
    }
}

/// Boxed, so that a decision that waits for nothing need not carry room for every wait.
fn within<T>(
    deadline: Instant,
    answer: impl Future<Output = Result<T, Refusal>>,
    late: fn() -> Refusal,
) -> impl Future<Output = Result<T, Refusal>> {
    let answer = Box::pin(timeout_at(deadline, answer));
    async move { answer.await.map_err(|_| late())? }
}

fn revoked() -> Refusal {
    Code::TokenRevoked.because("The access token was revoked. Log in again to get a new one. If you just did, wait a minute first.")
}
