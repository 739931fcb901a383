//! What a caller must have in order to pass.

use std::fmt;

use serde_json::Value;

use super::{Attributes, is_silent_on};

/// Every kind that is listed must hold. Within a kind one value is enough, unless `all`.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Requirement {
    pub groups: Vec<String>,
    pub roles: Vec<String>,
    pub scopes: Vec<String>,
    /// Paths of claims, each with the values that will do.
    pub claims: Vec<(String, Vec<Value>)>,
    pub all: bool,
}

/// The part of a requirement that a caller does not meet.
pub struct Unmet<'a> {
    part: Part<'a>,
    all: bool,
    /// The token says nothing on this, and userinfo might.
    pub ask_userinfo: bool,
}

enum Part<'a> {
    Names(&'static str, &'a [String]),
    Claim(&'a str, &'a [Value]),
}

impl Requirement {
    pub fn is_empty(&self) -> bool {
        self.groups.is_empty()
            && self.roles.is_empty()
            && self.scopes.is_empty()
            && self.claims.is_empty()
    }

    pub fn check(&self, has: &Attributes) -> Result<(), Unmet<'_>> {
        for (path, wanted) in &self.claims {
            // Providers write a list of one as that one value.
            let held = match has.claims.get(path) {
                Some(Value::Array(held)) => held,
                held => held.map(std::slice::from_ref).unwrap_or_default(),
            };
            // Values are compared with their types: the text "true" is not `true`.
            let holds = |value| held.contains(value);
            let met = if self.all { wanted.iter().all(holds) } else { wanted.iter().any(holds) };
            if !met {
                return Err(Unmet {
                    part: Part::Claim(path, wanted),
                    all: self.all,
                    ask_userinfo: false,
                });
            }
        }
        // Scopes come next: they belong to the token, and userinfo cannot make up for them.
        for (kind, wanted, held) in [
            ("scope", &self.scopes, &has.scopes),
            ("group", &self.groups, &has.groups),
            ("role", &self.roles, &has.roles),
        ] {
            let holds = |value: &String| held.as_ref().is_some_and(|held| held.has(value));
            let met = if self.all { wanted.iter().all(holds) } else { wanted.iter().any(holds) };
            if !wanted.is_empty() && !met {
                let ask_userinfo = kind != "scope" && is_silent_on(held, wanted);
                return Err(Unmet { part: Part::Names(kind, wanted), all: self.all, ask_userinfo });
            }
        }
        Ok(())
    }
}

impl fmt::Display for Requirement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kinds = [("scope", &self.scopes), ("group", &self.groups), ("role", &self.roles)];
        let listed = kinds.into_iter().filter(|(_, wanted)| !wanted.is_empty());
        let claims = self.claims.iter().map(|(path, wanted)| Part::Claim(path, wanted));
        let parts = listed.map(|(kind, wanted)| Part::Names(kind, wanted)).chain(claims);
        let parts =
            parts.map(|part| Unmet { part, all: self.all, ask_userinfo: false }.to_string());
        f.write_str(&Vec::from_iter(parts).join(" and "))
    }
}

impl fmt::Display for Unmet<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (kind, names) = match self.part {
            Part::Names(kind, names) => (kind, names),
            Part::Claim(path, values) => {
                let values = Vec::from_iter(values.iter().map(Value::to_string));
                let values = values.join(if self.all { " and " } else { " or " });
                return write!(f, "the claim {path} with {values}");
            }
        };
        let wanted = names.join(", ");
        match (names.len(), self.all) {
            (1, _) => write!(f, "the {kind} {wanted}"),
            (_, true) => write!(f, "all of the {kind}s {wanted}"),
            (_, false) => write!(f, "one of the {kind}s {wanted}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_missing_or_mistyped_claim_fails() {
        for (wanted, all, held, met) in [
            (json!(["a", "b"]), false, Some(json!("b")), true),
            (json!(["a", "b"]), false, Some(json!(["c", "a"])), true),
            (json!(["a", "b"]), true, Some(json!(["c", "a"])), false),
            (json!(["a", "b"]), true, Some(json!(["b", "a"])), true),
            (json!(["a", "b"]), true, Some(json!("a")), false),
            (json!(["a"]), true, Some(json!("a")), true),
            (json!([true, 7]), false, Some(json!(7)), true),
            (json!(["a"]), false, None, false),
            (json!(["a"]), false, Some(json!("A")), false),
            (json!(["a"]), false, Some(json!("a b")), false),
            (json!(["a"]), false, Some(json!([["a"]])), false),
            (json!(["a"]), false, Some(json!({ "a": true })), false),
            (json!(["true", "7"]), false, Some(json!([true, 7])), false),
            (json!([true]), false, Some(json!("true")), false),
        ] {
            let claims = vec![("c".into(), wanted.as_array().unwrap().clone())];
            let requirement = Requirement { claims, all, ..Requirement::default() };
            let claims = held.iter().map(|held| ("c".into(), held.clone())).collect();
            let has = Attributes { claims, ..Attributes::default() };
            assert_eq!(requirement.check(&has).is_ok(), met, "{wanted} {held:?}");
        }
    }

    #[test]
    fn userinfo_is_asked_only_for_what_the_token_is_silent_on() {
        let entitlement = "urn:geant:example.org:group:escape";
        for (wanted, held, ask) in [
            ("escape", None, true),
            ("escape", Some("other"), false),
            (entitlement, Some("other"), true),
            (entitlement, Some("urn:geant:example.org:group:other"), false),
        ] {
            let requirement = Requirement { groups: vec![wanted.into()], ..Requirement::default() };
            let has = Attributes {
                groups: held.map(|held| [Box::from(held)].into_iter().collect()),
                ..Attributes::default()
            };
            assert_eq!(requirement.check(&has).err().map(|unmet| unmet.ask_userinfo), Some(ask));
        }
    }
}
