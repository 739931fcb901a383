//! The types that all floors share. Nothing here does I/O.

mod account;
mod attributes;
mod identity;
mod names;
mod personal;
mod request;
mod requirement;

pub use self::account::{Account, LONGEST_TEXT, Person, ReanaToken, Tick};
pub use self::attributes::Attributes;
pub use self::identity::{Identity, UserId};
pub use self::names::{List, Names, escaped, is_silent_on, memberships, plain_group};
pub use self::personal::{Origin, PERSONAL_PREFIX, is_personal};
pub use self::request::Request;
pub use self::requirement::Requirement;

/// The kind of credential that named the user.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Auth {
    Jwt,
    Legacy,
    Gitlab,
    Peer,
    Personal,
}

impl Auth {
    pub fn name(self) -> &'static str {
        match self {
            Self::Jwt => "jwt",
            Self::Legacy => "legacy",
            Self::Gitlab => "gitlab",
            Self::Peer => "peer",
            Self::Personal => "personal",
        }
    }
}

/// Whether a decision may create, link or grant anything.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Mode {
    Live,
    DryRun,
}
