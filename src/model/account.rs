//! A REANA account.

use anyhow::ensure;

use super::{Identity, UserId};
use crate::util::secret::Secret;
use crate::util::text::Shown;

/// The length of REANA's columns.
pub const LONGEST_TEXT: usize = 255;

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
    /// An account with nothing against it, and no token.
    pub fn new(id: UserId, email: String) -> Self {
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

/// What REANA stores of a new user.
pub struct Person {
    pub email: String,
    pub name: Option<String>,
    pub username: Option<String>,
}

impl Person {
    pub fn new(email: &str) -> anyhow::Result<Self> {
        let parts = email.split_once('@');
        ensure!(
            parts.is_some_and(|(user, host)| !user.is_empty()
                && !host.is_empty()
                && !host.contains('@'))
                && email.len() <= LONGEST_TEXT
                && !email.contains(|c: char| c.is_whitespace() || c.is_control()),
            "\"{}\" is not an email address",
            Shown(email)
        );
        Ok(Self { email: email.into(), name: None, username: None })
    }
}

/// How many changes to the database a replica had seen when it read an account.
#[derive(Clone, Copy)]
pub struct Tick(pub u64);
