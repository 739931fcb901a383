//! Lists of groups, roles or scopes, and the one spelling in which groups are compared.

use std::ops::Deref;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// What follows the namespace in an AARC entitlement: a group (G069) or a capability (G027).
const ENTITLEMENT_KINDS: [&str; 2] = [":group:", ":res:"];

/// `None` means that the claims are silent, which differs from an empty list.
pub type List = Option<Names>;

/// Distinct names in the issuer's order. A list can be long and is searched for each request,
/// so it has an index.
#[derive(Clone, Debug, Default)]
pub struct Names {
    names: Vec<Box<str>>,
    /// Positions in `names`, sorted by name.
    index: Vec<usize>,
    has_entitlements: [bool; ENTITLEMENT_KINDS.len()],
}

impl Names {
    pub fn has(&self, name: &str) -> bool {
        self.index.binary_search_by(|&position| (*self.names[position]).cmp(name)).is_ok()
    }
}

impl FromIterator<Box<str>> for Names {
    fn from_iter<I: IntoIterator<Item = Box<str>>>(all: I) -> Self {
        let mut seen = std::collections::HashSet::new();
        let mut names = Vec::from_iter(all);
        names.retain(|name| !name.is_empty() && seen.insert(name.clone()));
        names.shrink_to_fit();
        let mut index = Vec::from_iter(0..names.len());
        index.sort_unstable_by_key(|&position| &names[position]);
        let mut has_entitlements = [false; ENTITLEMENT_KINDS.len()];
        for entitlement in names.iter().filter_map(|name| Entitlement::parse(name)) {
            has_entitlements[entitlement.kind] = true;
        }
        Self { names, index, has_entitlements }
    }
}

impl Serialize for Names {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        self.names.serialize(to)
    }
}

impl<'de> Deserialize<'de> for Names {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        Vec::<Box<str>>::deserialize(from).map(Self::from_iter)
    }
}

impl Deref for Names {
    type Target = [Box<str>];

    fn deref(&self) -> &Self::Target {
        &self.names
    }
}

impl<'a> IntoIterator for &'a Names {
    type Item = &'a Box<str>;
    type IntoIter = std::slice::Iter<'a, Box<str>>;

    fn into_iter(self) -> Self::IntoIter {
        self.names.iter()
    }
}

/// Whether a token says nothing on `wanted`. Some providers put plain groups in the token, and
/// entitlements, or those of one kind, only in userinfo.
pub fn is_silent_on(held: &List, wanted: &[String]) -> bool {
    let Some(held) = held else { return !wanted.is_empty() };
    let mut entitlements = wanted.iter().filter_map(|name| Entitlement::parse(name));
    entitlements.any(|entitlement| !held.has_entitlements[entitlement.kind])
}

/// A group without its leading slash, or an entitlement in its normal form.
pub fn plain_group(group: &str) -> String {
    match Entitlement::parse(group) {
        Some(entitlement) => entitlement.normal_form(),
        None => group.strip_prefix('/').unwrap_or(group).to_owned(),
    }
}

/// The groups that one value stands for. Whoever has a role in an AARC group is a member too.
pub fn memberships(group: &str) -> impl Iterator<Item = Box<str>> + use<> {
    let group = plain_group(group);
    let membership = group.split_once(":role=").map(|(membership, _)| membership);
    let membership = membership.filter(|name| Entitlement::parse(name).is_some()).map(Box::from);
    [group.into()].into_iter().chain(membership)
}

/// An AARC entitlement without its `#authority`.
struct Entitlement<'a> {
    namespace: &'a str,
    /// A position in [`ENTITLEMENT_KINDS`].
    kind: usize,
    rest: &'a str,
}

impl<'a> Entitlement<'a> {
    fn parse(text: &'a str) -> Option<Self> {
        text.get(..4).filter(|scheme| scheme.eq_ignore_ascii_case("urn:"))?;
        let urn = text.split_once('#').map_or(text, |(urn, _)| urn);
        let kinds = ENTITLEMENT_KINDS.iter().enumerate();
        let (at, kind) = kinds.filter_map(|(kind, mark)| Some((urn.find(mark)?, kind))).min()?;
        let (namespace, rest) = urn.split_at(at);
        Some(Self { namespace, kind, rest })
    }

    /// The namespace in lower case, and percent-encoding in upper case. Names keep their case.
    fn normal_form(&self) -> String {
        let mut text = self.namespace.to_ascii_lowercase() + self.rest;
        for at in 0..text.len() {
            if text.as_bytes()[at] == b'%'
                && let Some(digits) = text.get_mut(at + 1..at + 3)
                && digits.bytes().all(|digit| digit.is_ascii_hexdigit())
            {
                digits.make_ascii_uppercase();
            }
        }
        text
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn names(all: &[&str]) -> Names {
        all.iter().map(|&name| name.into()).collect()
    }

    #[test]
    fn a_list_keeps_its_order_and_each_name_once() {
        let list = names(&["c", "a", "", "c", "b"]);
        assert_eq!(list.join(" "), "c a b");
        assert_eq!(["a", "b", "c", "", "d"].map(|n| list.has(n)), [true, true, true, false, false]);
    }

    #[test]
    fn groups_are_compared_in_one_spelling() {
        for (spelt, plain) in [
            ("/escape/x", "escape/x"),
            ("c#", "c#"),
            ("urn:geant:example.org:group:a#aai.example.org", "urn:geant:example.org:group:a"),
            ("urn:geant:example.org:res:reana#aai.example.org", "urn:geant:example.org:res:reana"),
            ("URN:GEANT:Example.org:group:Ab", "urn:geant:example.org:group:Ab"),
            ("urn:geant:example.org:group:a%3ab%zz%é", "urn:geant:example.org:group:a%3Ab%zz%é"),
            ("urn:Other#a:group:b", "urn:Other#a:group:b"),
        ] {
            assert_eq!(plain_group(spelt), plain);
        }
    }

    #[test]
    fn a_role_implies_membership_of_an_aarc_group_alone() {
        for (value, groups) in [
            ("urn:x:y:group:a:role=r#z", "urn:x:y:group:a:role=r urn:x:y:group:a"),
            ("a:role=r", "a:role=r"),
        ] {
            assert_eq!(Vec::from_iter(memberships(value)).join(" "), groups);
        }
    }

    #[test]
    fn a_token_is_silent_on_a_kind_of_entitlement_that_it_lacks() {
        let wanted = ["urn:x:y:res:reana".to_owned()];
        for (held, silent) in [("plain", true), ("urn:x:y:group:a", true), ("urn:x:y:res:a", false)]
        {
            assert_eq!(is_silent_on(&Some(names(&[held])), &wanted), silent, "{held}");
        }
    }
}
