//! What a caller must have in order to pass.

use std::fmt;

use super::{Attributes, is_silent_on};

/// Every kind that is listed must hold. Within a kind one value is enough, unless `all`.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Requirement {
    pub groups: Vec<String>,
    pub roles: Vec<String>,
    pub scopes: Vec<String>,
    pub all: bool,
}

/// The part of a requirement that a caller does not meet.
pub struct Unmet<'a> {
    kind: &'static str,
    wanted: &'a [String],
    all: bool,
    /// The token says nothing on this, and userinfo might.
    pub ask_userinfo: bool,
}

impl Requirement {
    pub fn is_empty(&self) -> bool {
        self.groups.is_empty() && self.roles.is_empty() && self.scopes.is_empty()
    }

    pub fn check(&self, has: &Attributes) -> Result<(), Unmet<'_>> {
        // Scopes come first: they belong to the token, and userinfo cannot make up for them.
        for (kind, wanted, held) in [
            ("scope", &self.scopes, &has.scopes),
            ("group", &self.groups, &has.groups),
            ("role", &self.roles, &has.roles),
        ] {
            let holds = |value: &String| held.as_ref().is_some_and(|held| held.has(value));
            let met = if self.all { wanted.iter().all(holds) } else { wanted.iter().any(holds) };
            if !wanted.is_empty() && !met {
                let ask_userinfo = kind != "scope" && is_silent_on(held, wanted);
                return Err(Unmet { kind, wanted, all: self.all, ask_userinfo });
            }
        }
        Ok(())
    }
}

impl fmt::Display for Requirement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kinds = [("scope", &self.scopes), ("group", &self.groups), ("role", &self.roles)];
        let listed = kinds.into_iter().filter(|(_, wanted)| !wanted.is_empty());
        let parts = listed.map(|(kind, wanted)| {
            Unmet { kind, wanted, all: self.all, ask_userinfo: false }.to_string()
        });
        f.write_str(&Vec::from_iter(parts).join(" and "))
    }
}

impl fmt::Display for Unmet<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (kind, wanted) = (self.kind, self.wanted.join(", "));
        match (self.wanted.len(), self.all) {
            (1, _) => write!(f, "the {kind} {wanted}"),
            (_, true) => write!(f, "all of the {kind}s {wanted}"),
            (_, false) => write!(f, "one of the {kind}s {wanted}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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
