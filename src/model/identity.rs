//! A person at a provider, and a user of REANA.

use std::fmt;
use std::sync::Arc;

use anyhow::ensure;
use serde::Serialize;
use uuid::Uuid;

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
