//! The `[store]` and `[quota]` sections.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{bail, ensure};

use super::section::{Section, number};
use crate::secret::Secret;

#[derive(Clone, Debug, PartialEq)]
pub struct StoreConfig {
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

impl StoreConfig {
    pub(super) fn read(section: &mut Section<'_>) -> Self {
        let (url, password) = (section.secret("url"), section.secret("password"));
        let folder = section.folder();
        let database = url.and_then(|url| {
            section.checked("url", Database::parse(url.expose(), password, folder))
        });
        Self {
            database: database.unwrap_or_else(|| Database::Sqlite(folder.join("reana-authz.db"))),
            max_connections: section.get("max_connections", number(4..=100)).unwrap_or(10) as u32,
            grace: section.duration("grace", "60s", "2s", "1h"),
        }
    }
}

impl Database {
    fn parse(url: &str, password: Option<Secret>, folder: &Path) -> anyhow::Result<Self> {
        let (scheme, rest) = url.trim().split_once(':').unwrap_or_default();
        let rest = rest.strip_prefix("//").unwrap_or(rest);
        // SQLAlchemy's `postgresql+psycopg2` is what REANA's own settings hold.
        match scheme.to_lowercase().split('+').next() {
            Some("sqlite") => {
                let is_file = !rest.is_empty() && !rest.contains(":memory:") && !rest.contains('?');
                ensure!(is_file, "name a file and no options, as in sqlite://reana-authz.db");
                Ok(Self::Sqlite(folder.join(rest)))
            }
            Some("postgres" | "postgresql") => {
                let url = format!("postgres://{rest}");
                ensure!(
                    url::Url::parse(&url).is_ok(),
                    "not a valid URL; a password with odd characters is best given as `password`"
                );
                Ok(Self::Postgres { url: Secret::new(url), password })
            }
            _ => bail!("expected sqlite://FILE or postgres://USER@HOST/DATABASE"),
        }
    }
}

impl Quota {
    pub(super) fn read(section: &mut Section<'_>) -> Self {
        let mut read = |key, variable, most| {
            let limit = section.get(key, number(0..=most));
            limit.or_else(|| section.variable(variable, number(0..=most))).unwrap_or(0)
        };
        Self {
            cpu_limit: read("cpu_limit", "REANA_DEFAULT_QUOTA_CPU_LIMIT", i64::MAX),
            disk_limit: read("disk_limit", "REANA_DEFAULT_QUOTA_DISK_LIMIT", i64::MAX),
            cpu_period_months: read(
                "cpu_period_months",
                "REANA_DEFAULT_QUOTA_CPU_PERIOD_RESET_MONTHS",
                1200,
            ),
        }
    }
}
