//! The decision: route rule, credential, verification, policy, identity, upstream changes.
//!
//! It knows no transport and no SQL. Every door calls [`Engine::decide`].

mod cookies;
mod credential;
mod headers;
mod permit;
mod policy;
mod query;
mod refusal;
mod request;

use std::sync::Arc;

use tokio::time::{Instant, timeout_at};

pub use self::permit::{Caller, Permit};
pub use self::policy::Requirement;
pub use self::refusal::{Code, Refusal};
pub use self::request::Request;
use crate::config::Config;
use crate::identity::{Account, Directory, Newcomer, UserId};
use crate::reana;
use crate::token::{Attributes, VerifiedToken, Verifier};

/// Everything that a decision needs, for one configuration.
pub struct Engine {
    pub config: Config,
    pub verifier: Verifier,
    pub directory: Arc<Directory>,
}

pub struct Decision {
    pub verdict: Result<Permit, Refusal>,
    pub seen: Seen,
}

/// What was established about the caller, however the decision ended.
#[derive(Default)]
pub struct Seen {
    pub auth: Option<&'static str>,
    pub token: Option<Arc<VerifiedToken>>,
    pub user_id: Option<UserId>,
}

impl Decision {
    pub fn refused(refusal: Refusal) -> Self {
        Self { verdict: Err(refusal), seen: Seen::default() }
    }

    pub fn reason(&self) -> &'static str {
        self.verdict.as_ref().map_or_else(|refusal| refusal.code.name(), |permit| permit.reason)
    }
}

impl Engine {
    pub async fn decide(&self, request: &Request<'_>) -> Decision {
        // Answer before the proxy gives up, so that the client learns the cause.
        let patience = request.patience.map(|patience| patience.mul_f32(0.9));
        let time = patience.map_or(self.config.timeout, |time| time.min(self.config.timeout));
        let mut case =
            Case { engine: self, deadline: Instant::now() + time, seen: Seen::default() };
        Decision { verdict: case.decide(request).await, seen: case.seen }
    }
}

/// One decision under way.
struct Case<'a> {
    engine: &'a Engine,
    deadline: Instant,
    seen: Seen,
}

impl Case<'_> {
    async fn decide(&mut self, request: &Request<'_>) -> Result<Permit, Refusal> {
        if reana::is_public(request) {
            return Ok(Permit::anonymous(request));
        }
        let raw = credential::token(request)?.ok_or_else(|| {
            Code::MissingCredentials
                .because("Log in with your identity provider, and send the access token it gives.")
        })?;
        self.seen.auth = Some("jwt");
        let token = self.ask_issuer(self.engine.verifier.verify(&raw)).await?;
        self.seen.token = Some(token.clone());
        let attributes = self.admit(&token, &raw, &[&token.issuer.config.require]).await?;
        let account = match self.ask_store(self.engine.directory.find(&token.identity)).await? {
            Some(account) => account,
            None => Box::pin(self.first_sight(&token, &raw)).await?,
        };
        self.seen.user_id = Some(account.id);
        let caller = Caller { account, token, attributes };
        Ok(Permit::identified(request, &caller, &raw, self.engine.config.upstream))
    }

    /// Checks the requirements, and returns the attributes that met them.
    async fn admit(
        &self,
        token: &Arc<VerifiedToken>,
        raw: &str,
        requirements: &[&Requirement],
    ) -> Result<Arc<Attributes>, Refusal> {
        let check = |has: &Attributes| requirements.iter().try_for_each(|wanted| wanted.check(has));
        let mut attributes = token.attributes.clone();
        if check(&attributes).is_err_and(|unmet| unmet.ask_userinfo) {
            attributes =
                self.ask_issuer(Box::pin(self.engine.verifier.complete(token, raw))).await?;
        }
        check(&attributes).map_err(|unmet| {
            Code::AccessNotGranted.because(format!(
                "You are logged in, but this needs {unmet}. Ask your REANA administrator for \
                 access, then log in again."
            ))
        })?;
        Ok(attributes)
    }

    async fn first_sight(
        &self,
        token: &Arc<VerifiedToken>,
        raw: &str,
    ) -> Result<Arc<Account>, Refusal> {
        Newcomer::may_come(token)?;
        let issuer = &token.issuer.config;
        let mut attributes = token.attributes.clone();
        if attributes.trusted_email(issuer).is_none() {
            attributes = self.ask_issuer(self.engine.verifier.complete(token, raw)).await?;
        }
        let newcomer = Newcomer::new(token, &attributes, &self.engine.config)?;
        self.ask_store(self.engine.directory.welcome(newcomer)).await
    }

    async fn ask_issuer<T>(
        &self,
        answer: impl Future<Output = Result<T, Refusal>>,
    ) -> Result<T, Refusal> {
        timeout_at(self.deadline, answer).await.map_err(|_| Refusal::issuer_unavailable())?
    }

    async fn ask_store<T>(
        &self,
        answer: impl Future<Output = Result<T, Refusal>>,
    ) -> Result<T, Refusal> {
        timeout_at(self.deadline, answer).await.map_err(|_| Refusal::store_unavailable())?
    }
}
