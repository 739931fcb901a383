//! The decision: route rule, credential, verification, policy, identity, upstream changes.
//!
//! It knows no transport and no SQL. Every door calls [`Engine::decide`].

mod case;
mod cookies;
mod credential;
mod cross_site;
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

pub use self::case::{Auth, Caller, Case, Effects, Seen};
pub use self::linking::Attempts;
pub use self::permit::Permit;
pub use self::policy::Requirement;
pub use self::refusal::{Code, Refusal};
pub use self::request::Request;
pub use self::routes::{Access, Pattern, Route, matches};
use crate::config::Config;
use crate::identity::Directory;
use crate::token::Verifier;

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
        let mut case = self.case(request);
        Decision { verdict: case.passage(request).await, seen: case.seen }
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
