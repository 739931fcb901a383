//! What the steps of one decision share: the deadline, and the facts so far.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, timeout_at};

use super::{Engine, Refusal, Settings};
use crate::model::{Auth, Mode, Request, UserId};
use crate::token::VerifiedToken;
use crate::web_login::Login;

pub struct Context<'a> {
    pub(super) engine: &'a Engine,
    /// The address that the request came from.
    pub(super) client: &'a str,
    pub(super) mode: Mode,
    /// A web login is renewed even in a dry run, unless that is `explain`'s.
    pub(super) login_mode: Mode,
    deadline: Instant,
    pub facts: Facts,
}

/// What was established about the caller, however the decision ended.
#[derive(Default)]
pub struct Facts {
    pub auth: Option<Auth>,
    pub token: Option<Arc<VerifiedToken>>,
    pub login: Option<Arc<Login>>,
    pub is_read_only: bool,
    pub user_id: Option<UserId>,
    /// The peer that the caller is on the way to.
    pub destination: Option<String>,
}

impl<'a> Context<'a> {
    pub fn new(engine: &'a Engine, request: &Request<'a>, mode: Mode) -> Self {
        let longest = engine.settings.timeout;
        // Answer before the proxy gives up, so that the client learns the cause.
        let timeout = request.timeout.map_or(longest, |proxy| proxy.mul_f32(0.9).min(longest));
        Self {
            engine,
            client: request.client,
            mode: if engine.settings.shadow { Mode::DryRun } else { mode },
            login_mode: Mode::Live,
            deadline: Instant::now() + timeout,
            facts: Facts::default(),
        }
    }

    /// Gives a step that a person waits for, and that no proxy times, its own deadline.
    pub fn with_timeout(self, timeout: Duration) -> Self {
        Self { deadline: Instant::now() + timeout, ..self }
    }

    /// For checking a second credential, with nothing written and the facts kept apart.
    pub(super) fn dry_run(&self) -> Self {
        Self { mode: Mode::DryRun, facts: Facts::default(), ..*self }
    }

    pub(super) fn settings(&self) -> &'a Settings {
        &self.engine.settings
    }

    /// Waits for an issuer until the deadline.
    pub fn ask_issuer<T, E: Into<Refusal>, F: Future<Output = Result<T, E>>>(
        &self,
        answer: F,
    ) -> impl Future<Output = Result<T, Refusal>> + use<T, E, F> {
        within(self.deadline, answer, Refusal::issuer_unavailable)
    }

    /// Waits for the database until the deadline.
    pub fn ask_store<T, E: Into<Refusal>, F: Future<Output = Result<T, E>>>(
        &self,
        answer: F,
    ) -> impl Future<Output = Result<T, Refusal>> + use<T, E, F> {
        within(self.deadline, answer, Refusal::store_unavailable)
    }
}

/// Boxed, so that a decision that waits for nothing need not carry room for every wait.
fn within<T, E: Into<Refusal>>(
    deadline: Instant,
    answer: impl Future<Output = Result<T, E>>,
    late: fn() -> Refusal,
) -> impl Future<Output = Result<T, Refusal>> {
    let answer = Box::pin(timeout_at(deadline, answer));
    async move { answer.await.map_err(|_| late())?.map_err(Into::into) }
}
