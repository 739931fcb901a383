//! The account cache, and how it follows the database.

mod directory;
mod freshness;
mod lookups;
mod personal_tokens;
mod usage;
mod watch;
mod workflows;

pub use self::directory::Accounts;
pub use self::watch::PROPAGATION_TIME;
use crate::util::single_flight::Overloaded;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    StoreUnavailable,
    Overloaded,
    /// Our table and REANA's own columns name different users.
    IdentityConflict,
}

impl From<Overloaded> for Error {
    fn from(_: Overloaded) -> Self {
        Self::Overloaded
    }
}
