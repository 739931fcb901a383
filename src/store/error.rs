//! Why a database operation failed.

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The database is unreachable, busy or too slow.
    #[error(transparent)]
    Outage(anyhow::Error),
    /// A standby shows no block while its replay has stopped, and cannot tell that it has.
    #[error("{0} is a standby, where a block might never arrive; name the primary in `store.url`")]
    Standby(String),
    /// The database holds something that this release would overlook, such as a new kind of block.
    #[error("{0} was migrated by a newer reana-authz; run that release or a later one")]
    TooOld(String),
    /// An argument or a setting does not suit what the database holds.
    #[error("{0}")]
    Rejected(String),
    #[error(transparent)]
    Other(#[from] anyhow::Error),
}

impl Error {
    /// Whether waiting may mend it, as opposed to a change in the set-up. A standby may be promoted.
    pub fn is_transient(&self) -> bool {
        matches!(self, Self::Outage(_) | Self::Standby(_))
    }

    pub fn timeout(what: impl Into<String>, elapsed: tokio::time::error::Elapsed) -> Self {
        Self::Outage(elapsed.into()).context(what)
    }

    /// Says what was being done. The other kinds are whole messages already.
    pub(super) fn context(self, what: impl Into<String>) -> Self {
        match self {
            Self::Outage(cause) => Self::Outage(cause.context(what.into())),
            Self::Other(cause) => Self::Other(cause.context(what.into())),
            whole => whole,
        }
    }
}

impl From<sqlx::Error> for Error {
    fn from(error: sqlx::Error) -> Self {
        let is_outage = match &error {
            sqlx::Error::Io(_) | sqlx::Error::PoolTimedOut => true,
            // SQLite's "busy"; the SQLSTATE classes for connection, resources and intervention.
            sqlx::Error::Database(error) => error.code().is_some_and(|code| {
                code == "5" || code.len() == 5 && ["08", "53", "57"].contains(&&code[..2])
            }),
            _ => false,
        };
        if is_outage { Self::Outage(error.into()) } else { Self::Other(error.into()) }
    }
}

/// Returns [`Error::Rejected`] with a formatted message.
macro_rules! reject {
    ($($message:tt)+) => {
        return Err($crate::store::Error::Rejected(format!($($message)+)))
    };
}
pub(super) use reject;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn context_keeps_the_kind_and_the_cause() {
        for (cause, transient) in
            [(sqlx::Error::PoolTimedOut, true), (sqlx::Error::RowNotFound, false)]
        {
            let message = format!("cannot read: {cause}");
            let error = Error::from(cause).context("cannot read");
            assert_eq!(error.is_transient(), transient);
            assert_eq!(format!("{error:#}"), message);
            assert_eq!(format!("{:#}", anyhow::Error::from(error)), message);
        }
    }
}
