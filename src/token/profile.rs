//! What differs between providers: where claims are, and how to tell an access token.

use super::Error;
use super::IssuerSettings;
use super::claims::missing;
use super::peer;
use super::{ClaimPaths, Claims};
use crate::util::text::Shown;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Profile {
    Generic,
    Indigo,
    Wlcg,
    Keycloak,
    Cern,
}

impl Profile {
    pub const NAMES: &[(&str, Self)] = &[
        ("generic", Self::Generic),
        ("indigo", Self::Indigo),
        ("wlcg", Self::Wlcg),
        ("keycloak", Self::Keycloak),
        ("cern", Self::Cern),
    ];

    pub fn claim_paths(self, audiences: &[String]) -> ClaimPaths {
        let (groups, roles): (&[&str], &[&str]) = match self {
            Self::Generic => (&["groups", "entitlements", "eduperson_entitlement"], &["roles"]),
            // One INDIGO issuer emits several layouts, depending on the client.
            Self::Indigo => {
                (&["groups", "wlcg.groups", "entitlements", "eduperson_entitlement"], &["roles"])
            }
            Self::Wlcg => (&["wlcg.groups"], &[]),
            Self::Keycloak => {
                (&["groups", "entitlements", "eduperson_entitlement"], &["realm_access.roles"])
            }
            Self::Cern => (&["groups"], &["cern_roles"]),
        };
        let owned = |paths: &[&str]| paths.iter().map(|&path| path.to_owned()).collect::<Vec<_>>();
        let mut roles = owned(roles);
        if self.is_keycloak() {
            // Roles in other clients say nothing about REANA.
            roles.extend(audiences.iter().map(|client| format!("resource_access.{client}.roles")));
        }
        ClaimPaths {
            groups: owned(groups),
            roles,
            scopes: owned(&["scope", "scp"]),
            email: "email".into(),
            name: "name".into(),
            username: "preferred_username".into(),
            kept: Vec::new(),
        }
    }

    fn is_keycloak(self) -> bool {
        matches!(self, Self::Keycloak | Self::Cern)
    }
}

/// Refuses ID, refresh, logout and sender-bound tokens, which are signed with the same keys.
pub fn check_kind(
    media_type: Option<&str>,
    claims: &Claims,
    issuer: &IssuerSettings,
) -> Result<(), Error> {
    let other = |kind: &str| Err(Error::invalid(format!("it is {kind}; send an access token")));
    let media_type = media_type.unwrap_or("jwt").to_lowercase();
    let media_type = media_type.trim_start_matches("application/");
    if issuer.is_peer() {
        let genuine = media_type == peer::MEDIA_TYPE;
        return if genuine { Ok(()) } else { Err(Error::invalid("it is not a peer token")) };
    }
    let kind = claims.text("typ")?;
    if claims.has("cnf") {
        return other("bound to its sender (`cnf`), which cannot be checked here");
    }
    if claims.has("events") {
        return other("a logout or event token");
    }
    if !matches!(media_type, "jwt" | "at+jwt" | "jose") {
        return other(&format!("of the type \"{}\"", Shown(media_type)));
    }
    if let Some(kind) = kind.filter(|kind| !kind.eq_ignore_ascii_case("bearer")) {
        return other(&format!("of the type \"{}\"", Shown(kind)));
    }
    if claims
        .text("token_use")?
        .is_some_and(|used_as| !matches!(used_as, "access" | "access_token"))
    {
        return other("an ID or refresh token");
    }
    let marked_as_access = media_type == "at+jwt"
        || kind.is_some()
        || ["scope", "scp", "client_id"].iter().any(|name| claims.has(name));
    if !issuer.allow_id_token_claims
        && let Some(sign) = sign_of_id_token(claims, issuer, marked_as_access)?
    {
        return Err(Error::invalid(format!(
            "it is an ID token, to judge by {sign}; send an access token. If this is one, your \
             REANA administrator can set `allow_id_token_claims`"
        )));
    }
    match issuer.profile {
        Profile::Indigo if !claims.has("client_id") => other("an ID token (it has no `client_id`)"),
        Profile::Keycloak | Profile::Cern if kind.is_none() => Err(missing("typ")),
        Profile::Wlcg if !claims.has("wlcg.ver") => Err(missing("wlcg.ver")),
        Profile::Wlcg | Profile::Indigo => match claims.text("wlcg.ver")? {
            Some(version) if version.split('.').next() != Some("1") => Err(Error::invalid(
                format!("version {} of the WLCG profile (`wlcg.ver`) is unknown", Shown(version)),
            )),
            _ => Ok(()),
        },
        _ => Ok(()),
    }
}

fn sign_of_id_token(
    claims: &Claims,
    issuer: &IssuerSettings,
    marked_as_access: bool,
) -> Result<Option<String>, Error> {
    let signs: &[&str] = if marked_as_access {
        &["at_hash", "c_hash"]
    } else {
        &["at_hash", "c_hash", "nonce", "auth_time", "amr", "sid"]
    };
    let found = signs.iter().filter(|name| claims.has(name)).map(|name| format!("`{name}`"));
    let found = Vec::from_iter(found);
    if !found.is_empty() {
        return Ok(Some(format!("its {}", found.join(", "))));
    }
    // An ID token's audience is the client that asked for it.
    let azp = claims.text("azp")?;
    let is_client = |audience: &&str| {
        let configured = issuer.clients.iter().flatten().chain(issuer.login.clients());
        configured.map(String::as_str).chain(azp).any(|client| client == *audience)
    };
    let for_client = claims.audiences()?.unwrap_or_default().iter().any(is_client);
    Ok((for_client && !marked_as_access).then(|| "its `aud`, which names a client".into()))
}

pub fn subject<'a>(claims: &'a Claims, issuer: &IssuerSettings) -> Result<&'a str, Error> {
    claims.text("sub")?.ok_or_else(|| {
        if issuer.profile.is_keycloak() || claims.has("typ") {
            Error::invalid(
                "it has no `sub` claim. In Keycloak, add the client scope \"basic\" to the \
                 client, then log in again",
            )
        } else {
            missing("sub")
        }
    })
}

/// Whether the token was issued to a program on its own behalf.
pub fn is_service_account(claims: &Claims, subject: &str) -> bool {
    let text = |name| claims.text(name).ok().flatten().unwrap_or_default();
    [text("client_id"), text("azp"), claims.client().unwrap_or_default()].contains(&subject)
        || [subject, text("preferred_username")].iter().any(|s| s.starts_with("service-account-"))
        || matches!(text("gty"), "client-credentials" | "client_credentials")
        || text("idtyp") == "app"
}
