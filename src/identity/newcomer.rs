//! Who may be given an account at first sight.

use std::sync::Arc;

use anyhow::ensure;

use super::Identity;
use crate::config::{Config, IssuerConfig, Quota, UpstreamMode};
use crate::decision::{Code, Refusal};
use crate::reana::TokenCipher;
use crate::text::Shown;
use crate::token::{Attributes, VerifiedToken};

/// The length of REANA's columns.
const LONGEST: usize = 255;

pub struct Newcomer {
    pub identity: Identity,
    pub person: Person,
    /// For the audit record.
    pub actor: String,
    /// Absent if the issuer's users are only linked, not created.
    pub create: Option<Quota>,
    pub link_by_email: bool,
    /// The issuers whose word on an address of this domain links nobody. An account that one of
    /// them made may belong to somebody who only claimed the address.
    pub untrusted_issuers: Vec<Arc<str>>,
    /// Present if a new user needs one of REANA's own tokens.
    pub cipher: Option<TokenCipher>,
}

pub struct Person {
    pub email: String,
    pub name: Option<String>,
    pub username: Option<String>,
}

impl Newcomer {
    /// The checks that need no call to the issuer.
    pub fn may_come(token: &VerifiedToken) -> Result<(), Refusal> {
        let issuer = &token.issuer.config;
        let welcome = issuer.provision || !issuer.link_by_email.is_empty();
        if welcome && !token.is_service_account { Ok(()) } else { Err(Self::unknown(token)) }
    }

    pub fn unknown(token: &VerifiedToken) -> Refusal {
        let why = if token.is_service_account {
            "This service account has no REANA user."
        } else {
            "You are logged in, but have no account on this REANA. If you have an older one, run \
             `reana-authz link`."
        };
        Code::UnknownUser.because(format!(
            "{why} Ask your REANA administrator to add the subject \"{}\" of the issuer \"{}\".",
            Shown(&token.identity.subject),
            token.identity.issuer
        ))
    }

    pub fn new(token: &VerifiedToken, has: &Attributes, config: &Config) -> Result<Self, Refusal> {
        let Some(person) = has.email.as_deref().and_then(|email| Person::new(email).ok()) else {
            return Err(Code::EmailRequired.because(
                "A REANA account needs an email address, and your identity provider gave no \
                 usable one. Log in with the scopes \"openid profile email\".",
            ));
        };
        if has.trusted_email(&token.issuer.config).is_none() {
            return Err(Code::EmailNotVerified.because(if has.email_verification_is_stated() {
                "Your email address is not verified. Verify it at your identity provider, then \
                 log in again."
            } else {
                "Your identity provider does not say whether your email address is verified \
                 (`email_verified`). If it verifies all, your REANA administrator can set \
                 `trust_emails`."
            }));
        }
        let fit = |text: &Option<Box<str>>| {
            let text = text.as_deref().unwrap_or(&person.email);
            Some(text.chars().filter(|c| !c.is_control()).take(LONGEST).collect())
        };
        let person = Person { name: fit(&has.name), username: fit(&has.username), ..person };
        let issuer = &token.issuer.config;
        let domain = person.email.rsplit('@').next().unwrap_or_default();
        let links = |issuer: &IssuerConfig| {
            issuer.link_by_email.iter().any(|known| known.eq_ignore_ascii_case(domain))
        };
        let untrusted = config.issuers.iter().filter(|issuer| !links(issuer));
        Ok(Self {
            untrusted_issuers: untrusted.map(|issuer| issuer.issuer.clone()).collect(),
            identity: token.identity.clone(),
            actor: token.signature("first-sight"),
            create: issuer.provision.then_some(config.quota),
            // Beyond ASCII, different addresses can have the same lower case.
            link_by_email: person.email.is_ascii() && links(issuer),
            cipher: config
                .legacy
                .cipher
                .clone()
                .filter(|_| config.upstream == UpstreamMode::LegacyToken),
            person,
        })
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
