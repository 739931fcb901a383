//! What a token or a userinfo answer says about its holder.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{List, Names};

/// Personal tokens store these, so a new field needs a default.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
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
    /// By their paths: the token's own claims that some rule or some peer needs.
    pub claims: BTreeMap<String, Value>,
}

impl Attributes {
    /// These attributes, with what they lack taken from userinfo.
    pub fn completed_by(&self, userinfo: Self) -> Self {
        let own = self.clone();
        let (email, email_verified) = match userinfo.email {
            Some(email) if !own.email_verified => (Some(email), userinfo.email_verified),
            _ => (own.email, own.email_verified),
        };
        Self {
            groups: union(&own.groups, userinfo.groups),
            roles: own.roles.or(userinfo.roles),
            scopes: own.scopes,
            email,
            email_verified,
            has_email_verified: own.has_email_verified || userinfo.has_email_verified,
            name: own.name.or(userinfo.name),
            username: own.username.or(userinfo.username),
            claims: own.claims,
        }
    }

    /// Roughly the memory that these take, in bytes.
    pub fn weight(&self) -> usize {
        let lists = [&self.groups, &self.roles, &self.scopes].into_iter().flatten();
        let texts = [&self.email, &self.name, &self.username].into_iter().flatten();
        let claim =
            |(path, value): (&String, &Value)| 200 + path.len() + 4 * value.to_string().len();
        size_of::<Self>()
            + self.claims.iter().map(claim).sum::<usize>()
            + lists.map(Names::weight).sum::<usize>()
            + texts.map(|text| text.len() + 16).sum::<usize>()
    }
}

impl fmt::Display for Attributes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lists = [&self.scopes, &self.roles, &self.groups];
        let [scopes, roles, groups] =
            lists.map(|list| Vec::from_iter(list.iter().flat_map(Names::iter)).join(", "));
        write!(f, "scopes [{scopes}], roles [{roles}], groups [{groups}]")?;
        self.claims.iter().try_for_each(|(path, value)| write!(f, ", {path} {value}"))
    }
}

fn union(own: &List, more: List) -> List {
    let Some(more) = more else { return own.clone() };
    Some(own.iter().flat_map(Names::iter).chain(more.iter()).collect())
}
