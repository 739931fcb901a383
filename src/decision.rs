//! The decision: route rule, credential, verification, policy, identity, upstream changes.
//!
//! It knows no transport and no SQL. Every door calls [`Engine::decide`].

mod case;
mod cookies;
mod credential;
mod cross_site;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod gateway;
mod headers;
mod linking;
mod passage;
mod path;
mod permit;
mod policy;
mod query;
mod refusal;
mod renewal;
mod request;
mod routes;

use std::sync::Arc;

use tokio::time::Instant;

pub use self::case::{Auth, Bearer, Caller, Case, Effects, Seen};
pub use self::credential::within_limit;
pub use self::headers::ALL as IDENTITY_HEADERS;
pub use self::linking::Attempts;
pub use self::permit::Permit;
pub use self::policy::Requirement;
pub use self::refusal::{Code, Refusal};
pub use self::request::Request;
pub use self::routes::{Access, Pattern, Route, matches};
use crate::config::Config;
use crate::federation::Mint;
use crate::identity::Directory;
use crate::token::Verifier;

/// Everything that a decision needs, for one configuration.
pub struct Engine {
    pub config: Arc<Config>,
    pub verifier: Verifier,
    pub directory: Arc<Directory>,
    pub mint: Mint,
    pub effects: Effects,
}

pub struct Decision {
    pub verdict: Result<Permit, Refusal>,
    pub seen: Seen,
    /// In shadow mode: what the verdict would have been.
    unenforced: Option<Result<&'static str, Refusal>>,
}

impl Decision {
    pub fn refused(refusal: Refusal) -> Self {
        Self { verdict: Err(refusal), seen: Seen::default(), unenforced: None }
    }

    /// For a door that cannot do what the permit asks.
    pub fn overrule(&mut self, refusal: Refusal) {
        (self.verdict, self.unenforced, self.seen.shadowed) = (Err(refusal), None, false);
    }

    /// What to record: the reason for an allow, or the refusal.
    pub fn outcome(&self) -> Result<&'static str, &Refusal> {
        match &self.unenforced {
            Some(verdict) => verdict.as_ref().copied(),
            None => self.verdict.as_ref().map(|permit| permit.reason),
        }
    }

    pub fn reason(&self) -> &'static str {
        self.outcome().unwrap_or_else(|refusal| refusal.code.name())
    }
}

impl Engine {
    /// Of an `earlier` engine only the keys are kept, of the issuers that are reached as before.
    pub fn start(
        config: Config,
        directory: Arc<Directory>,
        earlier: Option<&Self>,
    ) -> anyhow::Result<Self> {
        Ok(Self {
            verifier: Verifier::start(&config, earlier.map(|engine| &engine.verifier))?,
            mint: Mint::new(config.cache.tokens / 2),
            effects: if config.shadow { Effects::Forbidden } else { Effects::Allowed },
            config: config.into(),
            directory,
        })
    }

    pub async fn decide(&self, request: &Request<'_>) -> Decision {
        let mut case = self.case(request);
        let (verdict, unenforced) = match case.destination(request) {
            // Never shadowed: the request would leave with our users' own credentials.
            Some(peer) => (Box::pin(case.gateway(request, peer)).await, None),
            None => match case.passage(request).await {
                verdict if self.config.shadow => {
                    let permit = Permit::shadow(request, self.config.cookie.as_ref());
                    (Ok(permit), Some(verdict.map(|permit| permit.reason)))
                }
                verdict => (verdict, None),
            },
        };
        case.seen.shadowed = unenforced.is_some();
        Decision { verdict, seen: case.seen, unenforced }
    }

    pub fn case<'a>(&'a self, request: &Request<'a>) -> Case<'a> {
        // Answer before the proxy gives up, so that the client learns the cause.
        let patience = request.patience.map(|patience| patience.mul_f32(0.9));
        let time = patience.map_or(self.config.timeout, |time| time.min(self.config.timeout));
        Case {
            engine: self,
            deadline: Instant::now() + time,
            client: request.client,
            effects: self.effects,
            seen: Seen::default(),
        }
    }
}
