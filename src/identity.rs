//! Who is who: identities, the accounts they map to, and newcomers.

mod directory;
mod freshness;
mod lookups;
mod newcomer;
mod usage;
mod watch;

use std::fmt;
use std::sync::Arc;

use anyhow::ensure;
use serde::Serialize;
use uuid::Uuid;

pub use self::directory::{Directory, Shortcut};
pub use self::newcomer::{Newcomer, Person};
pub use self::watch::SPREADING_TIME;
use crate::secret::Secret;

/// A person at an identity provider.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Identity {
    pub issuer: Arc<str>,
    pub subject: Arc<str>,
}

impl Identity {
    pub fn new(issuer: Arc<str>, subject: &str) -> anyhow::Result<Self> {
        ensure!(!subject.trim().is_empty(), "the subject (`sub`) is empty");
        ensure!(subject.len() <= 255, "the subject (`sub`) is over 255 bytes");
        ensure!(!subject.contains(char::is_control), "the subject (`sub`) has control characters");
        Ok(Self { issuer, subject: subject.into() })
    }
}

/// REANA's id of a user.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
pub struct UserId(pub Uuid);

impl UserId {
    pub fn is_admin(self) -> bool {
        self.0.is_nil()
    }
}

impl fmt::Display for UserId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A REANA user, with all that a decision needs to know.
#[derive(Debug)]
pub struct Account {
    pub id: UserId,
    pub email: String,
    /// By `users block`.
    pub blocked: bool,
    /// By REANA, whose way to ban a user is to revoke their token.
    pub banned: bool,
    /// Tokens issued up to this time are revoked.
    pub revoked_until: Option<i64>,
    /// REANA's active tokens for this user, newest first. There should be at most one.
    pub tokens: Vec<ReanaToken>,
    /// The identities that an operator has mapped as clients.
    pub service_accounts: Vec<Identity>,
}

#[derive(Debug)]
pub struct ReanaToken {
    pub sealed: Secret,
    /// By `tokens revoke --user`.
    pub revoked: bool,
}

impl Account {
    /// Stands in for an account that is yet to be made.
    pub fn foreseen(email: String) -> Self {
        let id = UserId(Uuid::max());
        Self {
            id,
            email,
            blocked: false,
            banned: false,
            revoked_until: None,
            tokens: Vec::new(),
            service_accounts: Vec::new(),
        }
    }

    pub fn is_cut_off(&self) -> bool {
        self.blocked || self.banned
    }
}
