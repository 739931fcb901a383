//! Browsers' logins, as RFC 10017 describes a backend for a frontend: the provider's tokens stay
//! here, and the browser gets a cookie.

mod attempt;
mod ending;
mod grant;
mod logins;
mod renewal;
mod settings;

pub use self::attempt::{Answer, Ticket, local_path};
pub use self::logins::{Login, Logins};
pub use self::settings::{COOKIES, Settings};
use crate::{accounts, token};

#[derive(Clone, Debug)]
pub enum Error {
    /// There is no such login, or no longer.
    Ended,
    /// A sign-in cannot go on. With the reason, for the person at the browser.
    Failed(String),
    IssuerUnavailable,
    Store(accounts::Error),
}

impl From<accounts::Error> for Error {
    fn from(error: accounts::Error) -> Self {
        Self::Store(error)
    }
}

impl From<anyhow::Error> for Error {
    fn from(error: anyhow::Error) -> Self {
        Self::Failed(format!("The sign-in cannot be sealed: {error}."))
    }
}

impl Error {
    /// `kind` names the provider's token that is not accepted.
    fn of_token(kind: &str, error: token::Error) -> Self {
        match error {
            token::Error::Invalid(why) => Self::Failed(format!("The {kind} is not valid: {why}.")),
            token::Error::Expired => Self::Failed(format!("The {kind} has expired.")),
            _ => Self::IssuerUnavailable,
        }
    }
}
