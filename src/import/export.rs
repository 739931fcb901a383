//! Chooses the one identity per user that REANA 0.95 can hold.

use std::collections::{HashMap, HashSet};

use serde::Serialize;

use crate::model::{Identity, UserId};
use crate::store::{Mapping, Snapshot};

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    Filled,
    AlreadyFilled,
    Conflicting,
    Blocked,
    WithoutIdentity,
}

#[derive(Serialize)]
pub struct Row {
    pub email: String,
    pub status: Status,
    pub reason: &'static str,
    #[serde(skip)]
    pub fill: Option<(UserId, Identity)>,
}

/// With `issuer`, only that issuer's identities are considered.
pub async fn plan(snapshot: &mut Snapshot<'_>, issuer: Option<&str>) -> anyhow::Result<Vec<Row>> {
    let filled = snapshot.filled().await?;
    let held: HashMap<UserId, (&str, &str)> =
        filled.iter().map(|row| (row.0, (&*row.1, &*row.2))).collect();
    let taken: HashSet<(&str, &str)> = filled.iter().map(|row| (&*row.1, &*row.2)).collect();
    let wanted = |other: &str| issuer.is_none_or(|issuer| issuer == other);
    let mut by_user: HashMap<UserId, Vec<&Mapping>> = HashMap::new();
    for mapping in snapshot.mappings.iter().filter(|mapping| wanted(&mapping.issuer)) {
        by_user.entry(mapping.user_id).or_default().push(mapping);
    }
    let rows = snapshot.accounts.iter().map(|account| {
        let mut fill = None;
        let mappings = by_user.get(&account.id).map_or(&[][..], Vec::as_slice);
        let (status, reason) = match (held.get(&account.id), mappings) {
            _ if account.blocked => (Status::Blocked, "REANA itself would not know of the block"),
            (Some(&(issuer, _)), _)
                if mappings.iter().filter(|m| m.issuer == issuer).count() > 1 =>
            {
                (
                    Status::Conflicting,
                    "REANA holds one subject of this issuer, and the user has another",
                )
            }
            (Some((other, _)), _) if !wanted(other) => {
                (Status::Conflicting, "REANA holds an identity of another issuer")
            }
            (Some(_), _) => (Status::AlreadyFilled, "REANA holds an identity"),
            (None, []) => (Status::WithoutIdentity, "the user cannot log in until linked"),
            (None, [one]) if taken.contains(&(&*one.issuer, &*one.subject)) => {
                (Status::Conflicting, "REANA holds this identity for another user")
            }
            (None, [one]) => {
                let (issuer, subject) = (one.issuer.as_str().into(), one.subject.as_str().into());
                fill = Some((account.id, Identity { issuer, subject }));
                (Status::Filled, "the user has one identity")
            }
            (None, _) => {
                (Status::Conflicting, "several identities; choose with --issuer, or remove one")
            }
        };
        Row { email: account.email.clone(), status, reason, fill }
    });
    Ok(rows.collect())
}
