//! The words with which `explain` shows each step. In the service none of them is formatted.

use std::sync::Arc;

use uuid::Uuid;

use super::Route;
use super::credential::{Bearer, Credential};
use crate::federation::Peer;
use crate::model::{Account, Identity, Request, Requirement, is_personal};
use crate::reana::routes::Access;
use crate::telemetry::steps::note;
use crate::token::is_jwt;

pub fn rule(request: &Request<'_>, path: &[u8], access: Access, route: Option<&Route>) {
    note("rule", access != Access::Deny, || {
        let by = route.map(|route| format!("the route {}", route.path.as_str()));
        let (path, access) = (String::from_utf8_lossy(path), format!("{access:?}").to_lowercase());
        let by = by.as_deref().unwrap_or("the built-in table");
        format!("{} {path}: {access}, by {by}", request.method)
    });
}

pub fn credential(found: Option<&Credential<'_>>) {
    note("credential", found.is_some(), || match found {
        Some(Credential::Token(raw)) if is_personal(raw) => "a personal token".into(),
        Some(Credential::Token(raw)) if !is_jwt(raw) => "a token that is not a JWT".into(),
        Some(Credential::Token(raw) | Credential::JwtCookie(raw)) => {
            format!("a JWT of {} bytes", raw.len())
        }
        Some(Credential::WebLogin { .. }) => "the cookie of a web login".into(),
        Some(Credential::Gitlab(_)) => "X-Gitlab-Token".into(),
        Some(Credential::Session) => "a session cookie, for REANA to check".into(),
        None => "none".into(),
    });
}

pub fn renewal() {
    note("renewal", true, || "the expired cookie is left to REANA".into());
}

pub fn revoked_id() {
    note("policy", false, || "the token's `jti` is revoked".into());
}

pub fn policy<'a>(met: bool, wanted: impl Iterator<Item = &'a Requirement>, bearer: &Bearer<'_>) {
    note("policy", met, || {
        let wanted = Vec::from_iter(wanted.filter(|w| !w.is_empty()).map(ToString::to_string));
        let wanted = if wanted.is_empty() { "nothing".into() } else { wanted.join(" and ") };
        let is_own = Arc::ptr_eq(&bearer.attributes, &bearer.token.attributes);
        let source = if is_own { "" } else { " (with userinfo)" };
        format!("expected {wanted}; found {}{source}", bearer.attributes)
    });
}

pub fn unmapped(identity: &Identity) {
    note("user", false, || format!("{} is mapped to nobody", identity.subject));
}

pub fn newcomer(email: &str, is_revoked: bool) {
    note("user", !is_revoked, || format!("{email} would be created or linked now"));
}

pub fn account(account: &Account, is_revoked: bool) {
    let email = &account.email;
    note("user", !account.is_cut_off() && !is_revoked, || match account {
        Account { blocked: true, .. } => format!("{email} is blocked"),
        Account { banned: true, .. } => format!("REANA has revoked the token of {email}"),
        _ if is_revoked => format!("the earlier tokens of {email} are revoked"),
        _ => format!("{email} ({})", account.id),
    });
}

pub fn owner(workflow: Uuid, is_owner: bool) {
    let whose = if is_owner { "this user's" } else { "not this user's" };
    note("notebook", is_owner, || format!("the workflow {workflow} is {whose}"));
}

pub fn peer(peer: &Peer) {
    note("peer", true, || format!("on the way to {} ({})", peer.name(), peer.incoming.issuer));
}
