//! One page of SCIM users, in any of the spellings that servers use.

use std::collections::BTreeMap;

use anyhow::{Context, bail, ensure};
use serde_json::value::RawValue;

use crate::import::{Listed, parse_bool};
use crate::util::text::{self, Shown};

const CORE_SCHEMA: &str = "urn:ietf:params:scim:schemas:core:2.0:user:";

pub struct Page {
    pub users: Vec<Listed>,
    pub total: Option<usize>,
    /// RFC 9865.
    pub next_cursor: Option<String>,
}

impl Page {
    pub fn parse(body: &[u8]) -> anyhow::Result<Self> {
        let json: &RawValue =
            serde_json::from_slice(body).ok().context("the answer is not JSON")?;
        if json.get().starts_with('[') {
            return Ok(Self { users: users(Some(json))?, total: None, next_cursor: None });
        }
        let listing = Object::parse(json)?;
        let total = listing.text("totalresults").and_then(|total| total.trim().parse::<f64>().ok());
        let schemas = items(listing.get("schemas"));
        ensure!(
            listing.0.contains_key("resources")
                || total.is_some()
                || schemas
                    .into_iter()
                    .filter_map(scalar)
                    .any(|name| name.ends_with("ListResponse")),
            "the answer is not a SCIM listing"
        );
        Ok(Self {
            users: users(listing.get("resources"))?,
            total: total.map(|total| total as usize),
            next_cursor: listing.text("nextcursor").filter(|cursor| !cursor.is_empty()),
        })
    }
}

fn users(resources: Option<&RawValue>) -> anyhow::Result<Vec<Listed>> {
    items(resources).into_iter().map(user).collect()
}

fn user(json: &RawValue) -> anyhow::Result<Listed> {
    let user = Object::parse(json)?;
    let id = user.text("id").context("a user has no `id`")?;
    let active = user.get("active").map_or(Some(true), |active| parse_bool(&scalar(active)?));
    let active = active
        .with_context(|| format!("`active` of the user {} is not true or false", Shown(&id)))?;
    let address = |email| scalar(email).or_else(|| Object::parse(email).ok()?.text("value"));
    let emails = items(user.get("emails")).into_iter().filter_map(address);
    let emails = emails.map(|email| text::trim(&email).to_owned());
    Ok(Listed::new(&id, emails, active, true))
}

/// Attributes by their names in lower case, as their case means nothing (RFC 7643, 2.1).
/// Values stay unparsed, so those that we do not read take no memory.
struct Object<'a>(BTreeMap<String, &'a RawValue>);

impl<'a> Object<'a> {
    fn parse(json: &'a RawValue) -> anyhow::Result<Self> {
        let Ok(spelled) = serde_json::from_str::<BTreeMap<String, &RawValue>>(json.get()) else {
            bail!("the answer is not a SCIM listing");
        };
        let mut attributes = BTreeMap::new();
        for (name, value) in spelled {
            let name = name.to_ascii_lowercase().trim_start_matches(CORE_SCHEMA).to_owned();
            let other = attributes.insert(name.clone(), value);
            let agrees = other.is_none_or(|other| other.get() == value.get());
            ensure!(agrees, "`{}` is given twice, with different values", Shown(&name));
        }
        Ok(Self(attributes))
    }

    fn get(&self, name: &str) -> Option<&'a RawValue> {
        self.0.get(name).copied().filter(|value| value.get() != "null")
    }

    fn text(&self, name: &str) -> Option<String> {
        scalar(self.get(name)?)
    }
}

/// The items of a list. One value stands for a list of one.
fn items(json: Option<&RawValue>) -> Vec<&RawValue> {
    json.map_or_else(Vec::new, |json| {
        serde_json::from_str(json.get()).unwrap_or_else(|_| vec![json])
    })
}

/// A string, or a number or a boolean as it is written: a long id must not be rounded.
fn scalar(json: &RawValue) -> Option<String> {
    match json.get().as_bytes().first()? {
        b'"' => serde_json::from_str(json.get()).ok(),
        b'{' | b'[' | b'n' => None,
        _ => Some(json.get().to_owned()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_gives_the_same_user() {
        for user in [
            r#"{"id": "7", "active": false, "emails": [{"value": "a@b"}]}"#,
            r#"{"ID": 7, "Active": "False", "Emails": [{"Value": " a@b "}]}"#,
            r#"{"id": "7", "active": 0, "emails": ["a@b", null, {"value": null}, ""]}"#,
            r#"{"id": "7", "active": false, "emails": {"value": "a@b"}}"#,
            r#"{"id": "7", "active": false,
                "urn:ietf:params:scim:schemas:core:2.0:User:emails": "a@b"}"#,
        ] {
            for listing in [
                r#"{"totalResults": 1, "Resources": [USER]}"#,
                r#"{"totalresults": "1", "resources": USER}"#,
                " {\"Resources\": [USER]}",
                " [USER]",
            ] {
                let page = Page::parse(listing.replace("USER", user).as_bytes()).unwrap();
                let read = page.users.iter().map(|u| (&*u.subject, &*u.emails, u.active));
                assert_eq!(Vec::from_iter(read), [("7", "a@b", false)], "{listing} {user}");
            }
        }
    }

    #[test]
    fn a_user_name_is_no_email_and_a_long_id_is_not_rounded() {
        let page = Page::parse(br#"[{"id": 123456789012345678901, "userName": "a@b"}]"#).unwrap();
        assert_eq!(
            (&*page.users[0].subject, &*page.users[0].emails),
            ("123456789012345678901", "")
        );
    }

    #[test]
    fn an_ambiguous_page_is_refused_with_the_cause() {
        for (body, cause) in [
            ("<html>", "not JSON"),
            (r#"{"status": "fine"}"#, "not a SCIM listing"),
            (r#"[{"userName": "a"}]"#, "no `id`"),
            (r#"[{"id": "a", "active": "perhaps"}]"#, "not true or false"),
            (r#"[{"id": "a", "active": true, "Active": false}]"#, "given twice"),
        ] {
            let error = Page::parse(body.as_bytes()).err().unwrap().to_string();
            assert!(error.contains(cause), "{body}: {error}");
        }
    }
}
