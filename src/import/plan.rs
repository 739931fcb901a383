//! Matches the people of a source to REANA's users by email, and never guesses.

use std::borrow::Cow;
use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use serde::Serialize;

use super::Listed;
use crate::model::{Account, Identity, UserId};
use crate::store::{Mapping, Snapshot};
use crate::token::IssuerSettings;
use crate::util::text::fold_email;

/// How many accounts a reason names.
const MAX_NAMED: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    Matched,
    AlreadyMapped,
    Unmatched,
    Inactive,
    Conflicting,
}

#[derive(Serialize)]
pub struct Row {
    pub subject: String,
    pub email: String,
    pub status: Status,
    pub reason: Cow<'static, str>,
    pub user_id: Option<UserId>,
}

/// What the configuration and the database hold before an import.
pub struct Existing<'a> {
    issuer: &'a Arc<str>,
    trust_emails: bool,
    accounts: &'a [Account],
    mappings: &'a [Mapping],
    removed: &'a HashSet<(String, String, UserId)>,
    created_by_peers: &'a HashSet<UserId>,
}

impl<'a> Existing<'a> {
    pub fn new(issuer: &'a IssuerSettings, snapshot: &'a Snapshot<'_>) -> Self {
        let Snapshot { accounts, mappings, removed, created_by_peers, .. } = snapshot;
        let IssuerSettings { issuer, trust_emails, .. } = issuer;
        Self { issuer, trust_emails: *trust_emails, accounts, mappings, removed, created_by_peers }
    }
}

pub fn plan(listed: Vec<Listed>, existing: &Existing<'_>) -> Vec<Row> {
    let people = merged(listed);
    let index = Index::new(&people, existing);
    let row = |person: Listed| {
        let (status, reason, user_id) = index.classify(&person);
        let email = person.shown_emails();
        Row { subject: person.subject.into(), email, status, reason, user_id }
    };
    people.into_iter().map(row).collect()
}

/// The accounts and mappings, indexed so that classifying a person takes a step for each email.
struct Index<'a> {
    existing: &'a Existing<'a>,
    /// The accounts that have each folded email.
    by_email: HashMap<String, Vec<&'a Account>>,
    by_subject: HashMap<&'a str, &'a Mapping>,
    by_user: HashMap<UserId, &'a Mapping>,
    /// The users who once had a mapping of this issuer.
    removed: HashSet<UserId>,
    /// How many people have the email of an account, for the first account with that email.
    claims: HashMap<UserId, usize>,
}

impl<'a> Index<'a> {
    fn new(people: &[Listed], existing: &'a Existing<'a>) -> Self {
        let mut by_email: HashMap<String, Vec<&Account>> = HashMap::new();
        for account in existing.accounts {
            by_email.entry(fold_email(&account.email)).or_default().push(account);
        }
        let mappings = || existing.mappings.iter().filter(|m| m.issuer == **existing.issuer);
        let removed = existing.removed.iter().filter(|removed| removed.0 == **existing.issuer);
        let mut index = Self {
            existing,
            by_email,
            by_subject: mappings().map(|m| (m.subject.as_str(), m)).collect(),
            by_user: mappings().map(|m| (m.user_id, m)).collect(),
            removed: removed.map(|removed| removed.2).collect(),
            claims: HashMap::new(),
        };
        // An inactive person's claim counts too: the account may be theirs, and the address reused.
        let mut claims = HashMap::new();
        for accounts in people.iter().flat_map(|person| index.candidates(person)) {
            *claims.entry(accounts[0].id).or_default() += 1;
        }
        index.claims = claims;
        index
    }

    /// For each of the person's emails that some account has, those accounts.
    fn candidates(&self, person: &Listed) -> Vec<&[&'a Account]> {
        let found = person.emails().filter_map(|email| self.by_email.get(&fold_email(email)));
        let mut found: Vec<&[&Account]> = found.map(Vec::as_slice).collect();
        found.sort_by_key(|accounts| accounts[0].id.0);
        found.dedup_by_key(|accounts| accounts[0].id);
        found
    }

    fn classify(&self, person: &Listed) -> (Status, Cow<'static, str>, Option<UserId>) {
        let conflict = |reason: String| (Status::Conflicting, reason.into(), None);
        let found = self.candidates(person);
        if let Some(mapping) = self.by_subject.get(&*person.subject) {
            let own = fold_email(&mapping.email);
            if !found.is_empty() && person.emails().all(|email| fold_email(email) != own) {
                let email = &mapping.email;
                return conflict(format!("the subject is mapped to another user, {email}"));
            }
            let note =
                if person.active { "" } else { "; inactive at the source, so consider a block" };
            let reason = format!("mapped to {}{note}", mapping.email);
            return (Status::AlreadyMapped, reason.into(), Some(mapping.user_id));
        }
        let account = match found.as_slice() {
            _ if !person.active => {
                return (Status::Inactive, "inactive at the source".into(), None);
            }
            [] if person.emails.is_empty() => return (Status::Unmatched, "no email".into(), None),
            [] => return (Status::Unmatched, "no REANA user has this email".into(), None),
            [[account]] => account,
            several => {
                let mut emails = several.iter().copied().flatten().map(|a| a.email.as_str());
                let named = Vec::from_iter(emails.by_ref().take(MAX_NAMED)).join(", ");
                let more = if emails.next().is_some() { " and more" } else { "" };
                return conflict(format!("several users match: {named}{more}"));
            }
        };
        if let Err(error) = Identity::new(self.existing.issuer.clone(), &person.subject) {
            conflict(error.to_string())
        } else if account.id.is_admin() {
            conflict("the admin account is mapped only by `identities add`".into())
        } else if let Some(other) = self.by_user.get(&account.id) {
            conflict(format!("the user has another subject of this issuer, {}", other.subject))
        } else if self.existing.created_by_peers.contains(&account.id) {
            conflict("a peer created the account, so its email is only that peer's word".into())
        } else if self.claims[&account.id] > 1 {
            conflict("several subjects have this user's email".into())
        } else if !person.verified && !self.existing.trust_emails {
            conflict("the email is not verified".into())
        } else if self.removed.contains(&account.id) {
            conflict("the user's mapping of this issuer was removed; use `identities add`".into())
        } else {
            (
                Status::Matched,
                format!("has the email of {}", account.email).into(),
                Some(account.id),
            )
        }
    }
}

/// One entry per subject, in the order of the source. Sorting takes far less memory than a map.
fn merged(mut listed: Vec<Listed>) -> Vec<Listed> {
    let mut order = Vec::from_iter(0..listed.len());
    order.sort_by_key(|&at| &listed[at].subject);
    let (mut keep, mut start) = (vec![false; listed.len()], 0);
    while let Some(&first) = order.get(start) {
        let same = |at: &&usize| listed[**at].subject == listed[first].subject;
        let count = order[start..].iter().take_while(same).count();
        if count > 1 {
            let entries = || order[start..start + count].iter().map(|&at| &listed[at]);
            let mut seen = HashSet::new();
            let emails = entries().flat_map(Listed::emails).filter(|&email| seen.insert(email));
            let active = entries().all(|entry| entry.active);
            let verified = entries().all(|entry| entry.verified);
            listed[first] = Listed::new(&listed[first].subject, emails, active, verified);
        }
        keep[first] = true;
        start += count;
    }
    let mut keep = keep.into_iter();
    listed.retain(|_| keep.next().unwrap_or(false));
    listed.shrink_to_fit();
    listed
}

#[cfg(test)]
mod tests;
