//! Reads the attributes from a token or a userinfo answer.

use std::borrow::Cow;
use std::collections::BTreeMap;

use serde_json::Value;

use super::Claims;
use super::claims::{is_true, items};
use crate::model::{Attributes, List, memberships};

/// Where to find each attribute. A list gathers the values at all its paths.
#[derive(Clone, Debug)]
pub struct ClaimPaths {
    pub groups: Vec<String>,
    pub roles: Vec<String>,
    pub scopes: Vec<String>,
    pub email: String,
    pub name: String,
    pub username: String,
    /// Other claims to keep as they are.
    pub kept: Vec<String>,
}

impl Attributes {
    pub fn read(claims: &Claims, paths: &ClaimPaths) -> Self {
        let text = |path| text(claims, path);
        let email = text(&paths.email);
        let flagged = claims.at("email_verified").is_some_and(is_true);
        Self {
            groups: list(claims, &paths.groups, |group, all| all.extend(memberships(group))),
            roles: list(claims, &paths.roles, |role, all| all.push(role.into())),
            scopes: list(claims, &paths.scopes, |scopes, all| {
                all.extend(scopes.split_whitespace().map(Cow::from));
            }),
            email: email.map(Box::from),
            // The flag speaks of the `email` claim, not of an address that is kept elsewhere.
            email_verified: flagged && email.is_some() && email == text("email"),
            has_email_verified: claims.at("email_verified").is_some(),
            name: text(&paths.name).map(Box::from),
            username: text(&paths.username).map(Box::from),
            claims: BTreeMap::new(),
        }
    }
}

/// The one text in a claim. AD FS and SAML proxies wrap single values in a list.
fn text<'a>(claims: &'a Claims, path: &str) -> Option<&'a str> {
    let [value] = items(claims.at(path)?) else { return None };
    value.as_str().map(str::trim).filter(|text| !text.is_empty())
}

fn list<'a>(
    claims: &'a Claims,
    paths: &[String],
    expand: impl Fn(&'a str, &mut Vec<Cow<'a, str>>),
) -> List {
    let mut found = paths.iter().filter_map(|path| claims.at(path)).peekable();
    found.peek()?;
    let mut names = Vec::new();
    for claim in found {
        for item in items(claim) {
            match item {
                Value::String(name) => expand(name, &mut names),
                Value::Number(id) if !id.is_f64() => names.push(id.to_string().into()),
                Value::Object(members) => {
                    // In a list, an object with plain values is a record, whose keys name nothing.
                    let is_held =
                        |value: &Value| value.is_object() || claim.is_object() && grants(value);
                    for (name, _) in members.iter().filter(|(_, value)| is_held(value)) {
                        expand(name, &mut names);
                    }
                }
                _ => {}
            }
        }
    }
    Some(names.into_iter().collect())
}

/// Whether `{"name": value}` gives the name. `{"admin": false}` does not.
fn grants(value: &Value) -> bool {
    is_true(value) || value.as_array().is_some_and(|details| !details.is_empty())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::token::Profile;

    fn read(claims: Value) -> Attributes {
        let paths = Profile::Generic.claim_paths(&[]);
        Attributes::read(&serde_json::from_value(claims).unwrap(), &paths)
    }

    #[test]
    fn roles_are_read_in_every_shape_that_grants_them() {
        for (claim, roles) in [
            (json!("a b"), Some("a b")),
            (json!(["a", 7, null, 1.5, ["b"]]), Some("a|7")),
            (json!({"a": {"1": "example.org"}, "b": true, "c": ["x"]}), Some("a|b|c")),
            (json!([{"a": {"1": "example.org"}}]), Some("a")),
            (json!({"a": false, "b": null, "c": [], "d": "no", "e": 0}), Some("")),
            (json!([{"name": "a", "admin": true}]), Some("")),
            (Value::Null, None),
        ] {
            let found = read(json!({"roles": claim}))
                .roles
                .map(|roles| Vec::from_iter(roles.iter()).join("|"));
            assert_eq!(found.as_deref(), roles, "{claim}");
        }
    }

    #[test]
    fn an_email_is_verified_only_by_one_true_flag_beside_one_address() {
        for (email, flag, verified) in [
            (json!("a@x"), json!("True"), true),
            (json!("a@x"), json!(1), true),
            (json!(["a@x"]), json!(["true"]), true),
            (json!(["a@x", "b@x"]), json!(true), false),
            (json!("a@x"), json!([true, false]), false),
            (json!("a@x"), json!("false"), false),
            (json!("a@x"), Value::Null, false),
        ] {
            let found = read(json!({"email": email, "email_verified": flag}));
            assert_eq!(found.email_verified, verified, "{email} {flag}");
        }
    }
}
