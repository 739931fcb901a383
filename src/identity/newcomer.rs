//! Who may be given an account at first sight.

use anyhow::ensure;

use super::Identity;
use crate::config::{Config, Quota};
use crate::decision::{Code, Refusal};
use crate::text::Shown;
use crate::token::{Attributes, VerifiedToken};

/// The length of REANA's columns.
const LONGEST: usize = 255;

pub struct Newcomer {
    pub identity: Identity,
    pub person: Person,
    pub quota: Quota,
}

pub struct Person {
    pub email: String,
    pub name: Option<String>,
    pub username: Option<String>,
}

impl Newcomer {
    /// The checks that need no call to the issuer.
    pub fn may_come(token: &VerifiedToken) -> Result<(), Refusal> {
        let why = match (token.issuer.config.provision, token.is_service_account) {
            (true, false) => return Ok(()),
            (_, true) => "This service account has no REANA user.",
            (false, false) => "You are logged in, but have no account on this REANA.",
        };
        Err(Code::UnknownUser.because(format!(
            "{why} Ask your REANA administrator to add the subject \"{}\" of the issuer \"{}\".",
            Shown(&token.identity.subject),
            token.identity.issuer
        )))
    }

    pub fn new(token: &VerifiedToken, has: &Attributes, config: &Config) -> Result<Self, Refusal> {
        let Some(person) = has.email.as_deref().and_then(|email| Person::new(email).ok()) else {
            return Err(Code::EmailRequired.because(
                "A REANA account needs an email address, and your identity provider gave no \
                 usable one. Log in with the scopes \"openid profile email\".",
            ));
        };
        if has.trusted_email(&token.issuer.config).is_none() {
            return Err(Code::EmailNotVerified.because(
                "Your email address is not verified. Verify it at your identity provider, then \
                 log in again.",
            ));
        }
        let fit = |text: &Option<Box<str>>| {
            let text = text.as_deref().unwrap_or(&person.email);
            Some(text.chars().filter(|c| !c.is_control()).take(LONGEST).collect())
        };
        let person = Person { name: fit(&has.name), username: fit(&has.username), ..person };
        Ok(Self { identity: token.identity.clone(), person, quota: config.quota })
    }
}

impl Person {
    pub fn new(email: &str) -> anyhow::Result<Self> {
        let parts = email.split_once('@');
        ensure!(
            parts.is_some_and(|(user, host)| !user.is_empty()
                && !host.is_empty()
                && !host.contains('@'))
                && email.len() <= LONGEST
                && !email.contains(|c: char| c.is_whitespace() || c.is_control()),
            "\"{}\" is not an email address",
            Shown(email)
        );
        Ok(Self { email: email.into(), name: None, username: None })
    }
}
