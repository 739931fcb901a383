//! Matches the people of a source to REANA's users by email, and never guesses.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use serde::Serialize;

use super::Listed;
use crate::config::IssuerConfig;
use crate::identity::{Account, Identity, UserId};
use crate::store::Snapshot;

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
    pub reason: String,
    pub user_id: Option<UserId>,
}

pub fn plan(listed: Vec<Listed>, issuer: &IssuerConfig, snapshot: &Snapshot<'_>) -> Vec<Row> {
    let people = merged(listed);
    let mut by_email: HashMap<String, Vec<&Account>> = HashMap::new();
    for account in &snapshot.accounts {
        by_email.entry(account.email.to_lowercase()).or_default().push(account);
    }
    let mappings = || snapshot.mappings.iter().filter(|mapping| mapping.issuer == *issuer.issuer);
    let by_subject: HashMap<_, _> = mappings().map(|m| (m.subject.as_str(), m)).collect();
    let by_user: HashMap<_, _> = mappings().map(|m| (m.user_id, m)).collect();

    let candidates = |person: &Listed| -> Vec<&Account> {
        let emails = person.emails.iter().filter_map(|email| by_email.get(&email.to_lowercase()));
        let mut found: Vec<&Account> = emails.flatten().copied().collect();
        found.sort_by_key(|account| account.id.0);
        found.dedup_by_key(|account| account.id);
        found
    };
    // An inactive person's claim counts too: the account may be theirs, and the address reused.
    let mut claims: HashMap<UserId, usize> = HashMap::new();
    for account in people.iter().flat_map(candidates) {
        *claims.entry(account.id).or_default() += 1;
    }

    let judge = |person: &Listed| -> (Status, String, Option<UserId>) {
        let conflict = |reason: String| (Status::Conflicting, reason, None);
        let found = candidates(person);
        if let Some(mapping) = by_subject.get(person.subject.as_str()) {
            if !found.is_empty() && found.iter().all(|account| account.id != mapping.user_id) {
                return conflict(format!(
                    "the subject is mapped to another user, {}",
                    mapping.email
                ));
            }
            let note =
                if person.active { "" } else { "; inactive at the source, so consider a block" };
            let reason = format!("mapped to {}{note}", mapping.email);
            return (Status::AlreadyMapped, reason, Some(mapping.user_id));
        }
        let account = match found.as_slice() {
            _ if !person.active => {
                return (Status::Inactive, "inactive at the source".into(), None);
            }
            [] if person.emails.is_empty() => return (Status::Unmatched, "no email".into(), None),
            [] => return (Status::Unmatched, "no REANA user has this email".into(), None),
            [account] => account,
            several => {
                let emails: Vec<&str> =
                    several.iter().map(|account| account.email.as_str()).collect();
                return conflict(format!("several users match: {}", emails.join(", ")));
            }
        };
        if let Err(error) = Identity::new(issuer.issuer.clone(), &person.subject) {
            conflict(error.to_string())
        } else if account.id.is_admin() {
            conflict("the admin account is mapped only by `identities add`".into())
        } else if let Some(other) = by_user.get(&account.id) {
            conflict(format!("the user has another subject of this issuer, {}", other.subject))
        } else if claims[&account.id] > 1 {
            conflict("several subjects have this user's email".into())
        } else if !person.verified && !issuer.trust_emails {
            conflict("the email is not verified".into())
        } else if snapshot.removed.contains(&(
            issuer.issuer.to_string(),
            person.subject.clone(),
            account.id,
        )) {
            conflict("this mapping was removed earlier; `identities add` restores it".into())
        } else {
            (Status::Matched, format!("has the email of {}", account.email), Some(account.id))
        }
    };
    let row = |person: &Listed| {
        let (status, reason, user_id) = judge(person);
        Row {
            subject: person.subject.clone(),
            email: person.emails.join(", "),
            status,
            reason,
            user_id,
        }
    };
    people.iter().map(row).collect()
}

/// One entry per subject, in the order of the source.
fn merged(listed: Vec<Listed>) -> Vec<Listed> {
    let (mut people, mut places) = (Vec::<Listed>::new(), HashMap::<String, usize>::new());
    for person in listed {
        match places.entry(person.subject.clone()) {
            Entry::Vacant(place) => {
                place.insert(people.len());
                people.push(person);
            }
            Entry::Occupied(place) => {
                let known = &mut people[*place.get()];
                known.emails.extend(person.emails);
                known.emails.dedup();
                known.active &= person.active;
                known.verified &= person.verified;
            }
        }
    }
    people
}
