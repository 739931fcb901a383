//! Lists of groups, roles or scopes, and the one spelling in which groups are compared.

use std::borrow::Cow;
use std::collections::HashSet;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::{Arc, Mutex};

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::util::lock;
use crate::util::text::all_bytes;

/// What follows the namespace in an AARC entitlement: a group (G069) or a capability (G027).
const ENTITLEMENT_KINDS: [&str; 2] = [":group:", ":res:"];

/// `None` means that the claims are silent, which differs from an empty list.
pub type List = Option<Names>;

const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'%').add(b',');

/// Many tokens have the same scopes or roles, so short lists that were made lately are shared.
static RECENT: [Mutex<Option<Names>>; 256] = [const { Mutex::new(None) }; 256];
const LONGEST_SHARED: usize = 1024;

/// Distinct names in the issuer's order.
#[derive(Clone, Debug, Default)]
pub struct Names(Arc<Joined>);

#[derive(Debug, Default)]
struct Joined {
    /// As in a header: each name [`escaped`], with commas between them.
    text: Box<str>,
    /// Where each name lies in `text`, sorted by name. A long list is searched for each request.
    index: Box<[(u32, u32)]>,
    has_entitlements: [bool; ENTITLEMENT_KINDS.len()],
}

impl Names {
    pub fn has(&self, name: &str) -> bool {
        let (Joined { text, index, .. }, name) = (&*self.0, escaped(name));
        index
            .binary_search_by(|&(start, end)| text[start as usize..end as usize].cmp(&name))
            .is_ok()
    }

    pub fn iter(&self) -> impl Iterator<Item = Cow<'_, str>> {
        self.0.text.split_terminator(',').map(|name| percent_decode_str(name).decode_utf8_lossy())
    }

    /// Each name [`escaped`], with commas between them.
    pub fn joined(&self) -> &str {
        &self.0.text
    }

    /// The memory that this takes if it is not shared, in bytes.
    pub fn weight(&self) -> usize {
        2 * size_of::<Joined>() + self.0.text.len() + size_of_val(&*self.0.index)
    }

    /// From escaped names, each of which is followed by a comma.
    fn index(listed: &str) -> Self {
        let mut seen = HashSet::new();
        let (mut text, mut index) = (String::with_capacity(listed.len()), Vec::new());
        let mut has_entitlements = [false; ENTITLEMENT_KINDS.len()];
        for name in listed.split_terminator(',').filter(|name| seen.insert(*name)) {
            text.extend([if index.is_empty() { "" } else { "," }, name]);
            // Tokens and providers' answers are limited to far less than 4 GiB.
            index.push(((text.len() - name.len()) as u32, text.len() as u32));
            if let Some(entitlement) = Entitlement::parse(name) {
                has_entitlements[entitlement.kind] = true;
            }
        }
        index.sort_unstable_by_key(|&(start, end)| &text[start as usize..end as usize]);
        Self(Arc::new(Joined { text: text.into(), index: index.into(), has_entitlements }))
    }
}

impl<S: AsRef<str>> FromIterator<S> for Names {
    fn from_iter<I: IntoIterator<Item = S>>(all: I) -> Self {
        let mut listed = String::with_capacity(256);
        for name in all.into_iter().filter(|name| !name.as_ref().is_empty()) {
            listed.push_str(&escaped(name.as_ref()));
            listed.push(',');
        }
        if listed.len() > LONGEST_SHARED {
            return Self::index(&listed);
        }
        let slot = BuildHasherDefault::<DefaultHasher>::default().hash_one(&listed) as usize;
        let mut recent = lock(&RECENT[slot % RECENT.len()]);
        recent.take_if(|names| names.joined() != listed.trim_end_matches(','));
        recent.get_or_insert_with(|| Self::index(&listed)).clone()
    }
}

impl Serialize for Names {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.collect_seq(self.iter())
    }
}

impl<'de> Deserialize<'de> for Names {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        Vec::<String>::deserialize(from).map(Self::from_iter)
    }
}

/// Text in plain ASCII with no space or comma, which percent-decoding gives back.
pub fn escaped(text: &str) -> Cow<'_, str> {
    let is_plain = |byte: u8| byte.is_ascii_graphic() & (byte != b'%') & (byte != b',');
    if all_bytes(text, is_plain) {
        return text.into();
    }
    utf8_percent_encode(text, ESCAPED).into()
}

/// Whether a token says nothing on `wanted`. Some providers put plain groups in the token, and
/// entitlements, or those of one kind, only in userinfo.
pub fn is_silent_on(held: &List, wanted: &[String]) -> bool {
    let Some(held) = held else { return !wanted.is_empty() };
    let mut entitlements = wanted.iter().filter_map(|name| Entitlement::parse(name));
    entitlements.any(|entitlement| !held.0.has_entitlements[entitlement.kind])
}

/// A group without its leading slash, or an entitlement in its normal form.
pub fn plain_group(group: &str) -> Cow<'_, str> {
    match Entitlement::parse(group) {
        Some(entitlement) => entitlement.normal_form().into(),
        None => group.strip_prefix('/').unwrap_or(group).into(),
    }
}

/// The groups that one value stands for. Whoever has a role in an AARC group is a member too.
pub fn memberships(group: &str) -> impl Iterator<Item = Cow<'_, str>> {
    let group = plain_group(group);
    let membership = group.split_once(":role=").map(|(membership, _)| membership);
    let membership = membership.filter(|name| Entitlement::parse(name).is_some());
    let membership = membership.map(|name| name.to_owned().into());
    [group].into_iter().chain(membership)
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
        all.iter().collect()
    }

    #[test]
    fn a_list_keeps_its_order_and_each_name_once() {
        let list = names(&["c", "a", "", "c", "b"]);
        assert_eq!(list.joined(), "c,a,b");
        assert_eq!(["a", "b", "c", "", "d"].map(|n| list.has(n)), [true, true, true, false, false]);
    }

    #[test]
    fn every_character_comes_back_whole_from_a_list_in_plain_ascii() {
        for character in ('\0'..='\u{100}').chain(['\u{2028}', char::MAX]) {
            let values = [format!("a{character}41"), character.to_string()];
            let list = Names::from_iter(&values);
            assert!(list.joined().bytes().all(|byte| byte.is_ascii_graphic()), "{list:?}");
            assert_eq!(Vec::from_iter(list.iter()), values);
            assert!(values.iter().all(|value| list.has(value)), "{list:?}");
        }
    }

    #[test]
    fn no_name_is_taken_for_a_part_or_another_spelling_of_itself() {
        let list = names(&["a,b", "%41"]);
        assert_eq!(["a", "b", "A", "a%2Cb", "%2541"].map(|name| list.has(name)), [false; 5]);
    }

    #[test]
    fn lists_that_share_a_slot_stay_apart() {
        for name in (0..4 * RECENT.len()).map(|number| number.to_string()) {
            assert_eq!(names(&[&name]).joined(), name);
        }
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
