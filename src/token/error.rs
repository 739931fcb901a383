//! Why a token is not accepted.

use std::fmt::Display;

use crate::util::single_flight::Overloaded;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Error {
    /// With the reason, as a clause about the token: "it has no `sub` claim".
    Invalid(Box<str>),
    Expired,
    /// Its key may be genuine, and newer than the last fetch.
    KeyNotFetchedYet,
    IssuerUnavailable,
    Overloaded,
}

impl Error {
    pub fn invalid(why: impl Display) -> Self {
        Self::Invalid(why.to_string().into())
    }

    /// Whether it says nothing about the token, so that a retry may succeed.
    pub fn is_temporary(&self) -> bool {
        !matches!(self, Self::Invalid(_) | Self::Expired)
    }
}

impl From<Overloaded> for Error {
    fn from(_: Overloaded) -> Self {
        Self::Overloaded
    }
}
