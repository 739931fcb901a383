//! The decision: route rule, credential, verification, policy, identity, upstream changes.
//!
//! It knows no transport and no SQL. Every door calls [`Engine::decide`].

mod case;
mod cookies;
mod credential;
mod cross_site;
mod gateway;
mod headers;
mod linking;
mod passage;
mod path;
mod permit;
mod policy;
mod query;
mod refusal;
mod request;
mod routes;

use std::sync::Arc;

use tokio::time::Instant;

pub use self::case::{Auth, Bearer, Caller, Case, Effects, Seen};
pub use self::credential::within_limit;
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
    pub config: Config,
    pub verifier: Verifier,
    pub directory: Arc<Directory>,
    pub mint: Mint,
}

pub struct Decision {
    pub verdict: Result<Permit, Refusal>,
    pub seen: Seen,
}

impl Decision {
    pub fn refused(refusal: Refusal) -> Self {
        Self { verdict: Err(refusal), seen: Seen::default() }
    }

    pub fn outcome(&self) -> Result<&'static str, &Refusal> {
        self.verdict.as_ref().map(|permit| permit.reason)
    }

    pub fn reason(&self) -> &'static str {
        self.outcome().unwrap_or_else(|refusal| refusal.code.name())
    }
}

impl Engine {
    pub fn start(config: Config, directory: Arc<Directory>) -> anyhow::Result<Self> {
        let (verifier, mint) = (Verifier::start(&config)?, Mint::new(config.cache.tokens / 2));
        Ok(Self { config, verifier, directory, mint })
    }

    pub async fn decide(&self, request: &Request<'_>) -> Decision {
        let mut case = self.case(request);
        let verdict = match case.destination(request) {
            Some(peer) => Box::pin(case.gateway(request, peer)).await,
            None => case.passage(request).await,
        };
        Decision { verdict, seen: case.seen }
    }

    pub fn case(&self, request: &Request<'_>) -> Case<'_> {
        // Answer before the proxy gives up, so that the client learns the cause.
        let patience = request.patience.map(|patience| patience.mul_f32(0.9));
        let time = patience.map_or(self.config.timeout, |time| time.min(self.config.timeout));
        Case {
            engine: self,
            deadline: Instant::now() + time,
            effects: Effects::Allowed,
            seen: Seen::default(),
        }
    }
}
