//! What a token or a userinfo answer says about its holder.

use std::collections::HashSet;
use std::fmt;

use serde_json::Value;

use super::Claims;
use crate::config::IssuerConfig;

/// Where to find each attribute. A list gathers the values at all its paths.
#[derive(Clone, Debug)]
pub struct ClaimPaths {
    pub groups: Vec<String>,
    pub roles: Vec<String>,
    pub scopes: Vec<String>,
    pub email: String,
    pub name: String,
    pub username: String,
}

/// `None` means that the claims are silent, which differs from an empty list.
pub type List = Option<Vec<Box<str>>>;

#[derive(Clone, Debug, Default)]
pub struct Attributes {
    pub groups: List,
    pub roles: List,
    pub scopes: List,
    pub email: Option<Box<str>>,
    pub email_verified: bool,
    /// Whether there is an `email_verified` claim, true or false.
    pub has_email_verified: bool,
    pub name: Option<Box<str>>,
    pub username: Option<Box<str>>,
}

impl Attributes {
    pub fn read(claims: &Claims, paths: &ClaimPaths) -> Self {
        let text = |path| claims.at(path)?.as_str().map(str::trim).filter(|text| !text.is_empty());
        let email = text(&paths.email);
        let flagged =
            claims.at("email_verified").is_some_and(|flag| flag == true || flag == "true");
        Self {
            groups: list(claims, &paths.groups, groups),
            roles: list(claims, &paths.roles, |role| [role]),
            scopes: list(claims, &paths.scopes, str::split_whitespace),
            email: email.map(Box::from),
            // The flag speaks of the `email` claim, not of an address that is kept elsewhere.
            email_verified: flagged && email.is_some() && email == text("email"),
            has_email_verified: claims.at("email_verified").is_some_and(|flag| !flag.is_null()),
            name: text(&paths.name).map(Box::from),
            username: text(&paths.username).map(Box::from),
        }
    }

    /// These attributes, with what they lack taken from userinfo.
    pub fn completed_by(&self, userinfo: Self) -> Self {
        let own = self.clone();
        let mut groups = own.groups;
        for group in userinfo.groups.into_iter().flatten() {
            let groups = groups.get_or_insert_default();
            if !groups.contains(&group) {
                groups.push(group);
            }
        }
        let (email, email_verified) = match userinfo.email {
            Some(email) if !own.email_verified => (Some(email), userinfo.email_verified),
            _ => (own.email, own.email_verified),
        };
        Self {
            groups,
            roles: own.roles.or(userinfo.roles),
            scopes: own.scopes,
            email,
            email_verified,
            has_email_verified: own.has_email_verified || userinfo.has_email_verified,
            name: own.name.or(userinfo.name),
            username: own.username.or(userinfo.username),
        }
    }

    /// Whether the issuer says at all if the email is verified. Some never do.
    pub fn email_verification_is_stated(&self) -> bool {
        self.has_email_verified
    }

    pub fn trusted_email(&self, issuer: &IssuerConfig) -> Option<&str> {
        self.email.as_deref().filter(|_| self.email_verified || issuer.trust_emails)
    }

    /// Roughly the memory that these take, in bytes.
    pub fn weight(&self) -> usize {
        let lists = [&self.groups, &self.roles, &self.scopes].into_iter().flatten().flatten();
        let texts = [&self.email, &self.name, &self.username].into_iter().flatten();
        size_of::<Self>() + lists.chain(texts).map(|text| text.len() + 32).sum::<usize>()
    }
}

impl fmt::Display for Attributes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lists = [&self.scopes, &self.roles, &self.groups];
        let [scopes, roles, groups] =
            lists.map(|list| list.as_deref().unwrap_or_default().join(", "));
        write!(f, "scopes [{scopes}], roles [{roles}], groups [{groups}]")
    }
}

/// A group without what providers add to its name: a leading slash, or an AARC authority.
pub fn plain_group(group: &str) -> &str {
    match group.split_once('#') {
        Some((entitlement, _)) if is_entitlement(entitlement) => entitlement,
        _ => group.strip_prefix('/').unwrap_or(group),
    }
}

/// Whether a token says nothing on `wanted`. Some providers put plain groups in the token, and
/// entitlements only in userinfo.
pub fn is_silent_on(held: &List, wanted: &[String]) -> bool {
    let lacks_entitlements = wanted.iter().any(|value| is_entitlement(value))
        && !held.iter().flatten().any(|value| is_entitlement(value));
    !wanted.is_empty() && held.is_none() || lacks_entitlements
}

fn is_entitlement(group: &str) -> bool {
    group.starts_with("urn:") && group.contains(":group:")
}

/// Whoever has a role in an AARC group is a member of that group too.
fn groups(group: &str) -> impl Iterator<Item = &str> {
    let group = plain_group(group);
    let membership = group.split_once(":role=").map(|(membership, _)| membership);
    [group].into_iter().chain(membership.filter(|membership| is_entitlement(membership)))
}

fn list<'a, I>(claims: &'a Claims, paths: &[String], expand: impl Fn(&'a str) -> I) -> List
where
    I: IntoIterator<Item = &'a str>,
{
    let mut found = paths.iter().filter_map(|path| claims.at(path)).peekable();
    found.peek()?;
    let values = found.flat_map(|value| match value {
        Value::Array(items) => items.as_slice(),
        one => std::slice::from_ref(one),
    });
    let mut seen = HashSet::new();
    let texts = values.filter_map(Value::as_str).flat_map(expand);
    Some(texts.filter(|text| !text.is_empty() && seen.insert(*text)).map(Box::from).collect())
}
