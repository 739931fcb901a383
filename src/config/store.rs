//! The `[store]` and `[quota]` sections.

use std::path::Path;

use anyhow::{bail, ensure};

use super::section::{Section, number};
use crate::store::{Database, Quota, StoreSettings};
use crate::util::secret::Secret;

impl StoreSettings {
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
        let (scheme, rest) = crate::util::text::trim(url).split_once(':').unwrap_or_default();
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
                check_postgres_url(&url)?;
                Ok(Self::Postgres { url: Secret::new(url), password })
            }
            _ => bail!("expected sqlite://FILE or postgres://USER@HOST/DATABASE"),
        }
    }
}

/// No message quotes the URL, which may hold a password.
fn check_postgres_url(url: &str) -> anyhow::Result<()> {
    const SEVERAL: &str = "it names several hosts, and only one is supported; name the primary, \
                           or an address that always leads to it";
    let rest = url.trim_start_matches("postgres://");
    let (authority, after) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
    // An unescaped `/`, `?` or `#` in the password ends the authority before its `@`.
    let is_cut_short = !authority.contains('@') && after.contains('@');
    let hosts = authority.rsplit('@').next().unwrap_or_default();
    ensure!(is_cut_short || !hosts.contains(','), SEVERAL);
    let parsed = match url::Url::parse(url) {
        Ok(parsed) => parsed,
        Err(_) if is_cut_short => {
            bail!("not a valid URL; a password with odd characters is best given as `password`")
        }
        Err(error) => bail!("not a valid URL: {error}"),
    };
    ensure!(!parsed.host_str().unwrap_or_default().contains(','), SEVERAL);
    for key in ["host", "hostaddr", "port"] {
        let values = parsed.query_pairs().filter(|(name, _)| name == key);
        ensure!(values.map(|(_, value)| value.split(',').count()).sum::<usize>() < 2, SEVERAL);
    }
    Ok(())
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bad_url_is_refused_with_its_own_cause() {
        for (rest, cause) in [
            ("u:secret@a:5432,b:5432/db", "several hosts"),
            ("u@a,b/db", "several hosts"),
            ("[::1]:5432,[::2]:5432/db", "several hosts"),
            ("a,b/db?user=u@c", "several hosts"),
            ("/db?host=a,b", "several hosts"),
            ("/db?host=a&host=b", "several hosts"),
            ("u:secret,/x@a/db", "`password`"),
            ("u:secret@a:99999/db", "port"),
        ] {
            let error = check_postgres_url(&format!("postgres://{rest}")).unwrap_err().to_string();
            assert!(error.contains(cause) && !error.contains("secret"), "{rest}: {error}");
        }
        check_postgres_url("postgres://u:a,b@host/db?options=a,b").unwrap();
    }
}
