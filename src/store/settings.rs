//! The settings of the database, and of new users.

use std::path::PathBuf;
use std::time::Duration;

use crate::util::secret::Secret;

#[derive(Clone, Debug, PartialEq)]
pub struct StoreSettings {
    pub database: Database,
    pub max_connections: u32,
    /// How long cached users go on while the database is away.
    pub grace: Duration,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Database {
    Sqlite(PathBuf),
    Postgres { url: Secret, password: Option<Secret> },
}

/// The limits that a new user gets. Zero means none.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Quota {
    pub cpu_limit: i64,
    pub disk_limit: i64,
    pub cpu_period_months: i64,
}
