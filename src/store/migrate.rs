//! Migrations of our own tables. A released one is never edited; add another.
//!
//! sqlx's migrator is not used: it takes a session lock, which PgBouncer breaks, and it runs DDL
//! at every start, which a role with the least privileges may not.

use std::time::Duration;

use super::error::Result;
use super::sql::sql;
use super::tx::Tx;
use super::{Error, Store};
use crate::util::lock;

/// A migration may have to wait for a lock, or to rewrite a large table.
const TIMEOUT: Duration = Duration::from_secs(3600);

/// Where a migration is recorded. A release refuses to run if `migrations` has more rows than it
/// knows, so that table is for data that an older release would overlook to somebody's harm.
const LOCKS_OLDER_OUT: &str = "migrations";
const COMPATIBLE: &str = "compatible_migrations";

struct Migration {
    record: &'static str,
    postgres: &'static str,
    sqlite: &'static str,
    /// Its tables as a command that only reads finds them while it is pending, as `WITH` queries.
    stand_ins: &'static [&'static str],
}

macro_rules! migration {
    ($file:literal, $record:expr, $stand_ins:expr) => {
        Migration {
            record: $record,
            postgres: include_str!(concat!("migrations/postgres/", $file)),
            sqlite: include_str!(concat!("migrations/sqlite/", $file)),
            stand_ins: &$stand_ins,
        }
    };
}

const MIGRATIONS: &[Migration] = &[
    migration!(
        "0001_identities.sql",
        LOCKS_OLDER_OUT,
        [
            "user_identities (id, user_id, idp_iss, idp_sub) AS
                 (SELECT id_, id_, '', '' FROM user_ WHERE false)",
            "audit_events (action, actor, user_id, idp_iss, idp_sub) AS
                 (SELECT '', '', id_, '', '' FROM user_ WHERE false)",
        ]
    ),
    migration!(
        "0002_cutoffs_and_legacy_use.sql",
        LOCKS_OLDER_OUT,
        [
            "user_cutoffs (user_id, blocked, reason, revoked_until) AS
                 (SELECT id_, false, '', CAST(0 AS bigint) FROM user_ WHERE false)",
            "legacy_use (user_id, auth, requests, last_used) AS
                 (SELECT id_, '', CAST(0 AS bigint), CAST(0 AS bigint) FROM user_ WHERE false)",
        ]
    ),
    migration!(
        "0003_link_records.sql",
        COMPATIBLE,
        [
            "self_service_links (identity_id, linked_at) AS
                 (SELECT id_, CAST(0 AS bigint) FROM user_ WHERE false)",
            "service_accounts (user_id, idp_iss, idp_sub) AS
                 (SELECT id_, '', '' FROM user_ WHERE false)",
            "revoked_reana_tokens (user_id, revoked_until, token_ids) AS
                 (SELECT id_, 0, '' FROM user_ WHERE false)",
            "removed_identities AS
                 (SELECT user_id, idp_iss, idp_sub FROM audit_events WHERE action = 'unlink')",
            "provisioned_users AS (SELECT user_id, actor <> 'first-sight' AS by_peer
                 FROM audit_events WHERE action = 'link' AND actor LIKE 'first-sight%')",
        ]
    ),
    migration!("0004_web_logins.sql", COMPATIBLE, []),
    migration!(
        "0005_personal_tokens.sql",
        COMPATIBLE,
        ["personal_tokens (id, hash, user_id, name, read_only, created_at, expires_at, last_used_at,
              idp_iss, idp_sub, jti, origin) AS
              (SELECT '', '', id_, '', false, 0, 0, 0, '', '', '', '' FROM user_ WHERE false)"]
    ),
];

impl Store {
    /// How many migrations are still to be applied.
    pub async fn pending_migrations(&self) -> Result<usize> {
        Ok(self.pending().await?.len())
    }

    /// Lets reads work on a database that lacks some migrations, without applying them.
    pub async fn read_as_if_migrated(&self) -> Result<()> {
        let pending = self.pending().await?;
        let tables = Vec::from_iter(pending.iter().flat_map(|(_, m)| m.stand_ins).copied());
        if !tables.is_empty() {
            *lock(&self.stand_ins) = format!("WITH {} ", tables.join(", "));
        }
        Ok(())
    }

    /// Returns how many were applied.
    pub async fn migrate(&self) -> Result<usize> {
        if self.pending_migrations().await? == 0 {
            return Ok(0);
        }
        self.apply_migrations().await.map_err(|error| error.context(
            "cannot apply the migrations; if the role lacks the right, run `reana-authz db migrate` \
             as the owner of REANA's database"))
    }

    async fn pending(&self) -> Result<Vec<(i64, &'static Migration)>> {
        let mut tx = self.read("migrate").await?;
        let pending = tx.pending().await?;
        tx.commit().await?;
        Ok(pending)
    }

    async fn apply_migrations(&self) -> Result<usize> {
        let mut tx = Tx::begin(self, "migrate", Some(self.writer.lock().await), TIMEOUT).await?;
        let pending = tx.pending().await?;
        let exists = "SELECT to_regnamespace('reana_authz') IS NOT NULL";
        if let Some(mut pg) = tx.postgres()
            && !pg.row::<(bool,)>(exists, &[]).await?.0
        {
            tx.script("CREATE SCHEMA reana_authz").await?;
        }
        for &(version, Migration { record, postgres, sqlite, .. }) in &pending {
            if !tx.has_table(record).await? {
                let schema = if self.is_embedded() { "main" } else { "reana_authz" };
                tx.script(format!(
                    "CREATE TABLE {schema}.{record} (version bigint PRIMARY KEY,
                     applied timestamptz NOT NULL DEFAULT CURRENT_TIMESTAMP)"
                ))
                .await?;
            }
            tx.script(if self.is_embedded() { *sqlite } else { *postgres }).await?;
            tx.script(format!("INSERT INTO {record} (version) VALUES ({version})")).await?;
        }
        tx.commit().await?;
        Ok(pending.len())
    }
}

impl Tx<'_> {
    /// Fails if `migrations`, which has `rows` rows, locks this release out.
    pub(super) fn ensure_new_enough(&self, rows: usize) -> Result<()> {
        let known = MIGRATIONS.iter().filter(|m| m.record == LOCKS_OLDER_OUT).count();
        if rows > known { Err(Error::TooOld(self.store.place.clone())) } else { Ok(()) }
    }

    async fn pending(&mut self) -> Result<Vec<(i64, &'static Migration)>> {
        let mut applied = self.versions(LOCKS_OLDER_OUT).await?;
        self.ensure_new_enough(applied.len())?;
        applied.extend(self.versions(COMPATIBLE).await?);
        Ok((1..).zip(MIGRATIONS).filter(|(version, _)| !applied.contains(&(*version,))).collect())
    }

    async fn versions(&mut self, record: &str) -> Result<Vec<(i64,)>> {
        if !self.has_table(record).await? {
            return Ok(Vec::new());
        }
        let [locking, compatible] =
            sql!("SELECT version FROM {}", "migrations", "compatible_migrations");
        self.rows(if record == COMPATIBLE { compatible } else { locking }, &[]).await
    }

    async fn has_table(&mut self, name: &str) -> Result<bool> {
        let name = [name.into()];
        let tables: Vec<()> = if let Some(mut pg) = self.postgres() {
            let sql = "SELECT 1 FROM pg_tables WHERE schemaname = 'reana_authz' AND tablename = $1";
            pg.rows(sql, &name).await?
        } else {
            self.rows(sql!("SELECT 1 FROM sqlite_schema WHERE name = $1"), &name).await?
        };
        Ok(!tables.is_empty())
    }
}
