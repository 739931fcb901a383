//! Migrations of our own tables. A released one is never edited; add another.
//!
//! sqlx's migrator is not used: it takes a session lock, which PgBouncer breaks, and it runs DDL
//! at every start, which a role with the least privileges may not.

use anyhow::{Context, ensure};

use super::Store;
use super::tx::{Param, Tx};

macro_rules! migrations {
    ($($file:literal,)*) => {
        &[$((
            include_str!(concat!("migrations/postgres/", $file)),
            include_str!(concat!("migrations/sqlite/", $file)),
        ),)*]
    };
}

const MIGRATIONS: &[(&str, &str)] =
    migrations!["0001_identities.sql", "0002_cutoffs_and_legacy_use.sql",];

impl Store {
    /// How many migrations are still to be applied.
    pub async fn pending_migrations(&self) -> anyhow::Result<usize> {
        let mut tx = self.read("migrate").await?;
        let applied = tx.applied().await?;
        tx.commit().await?;
        Ok(MIGRATIONS.len() - applied)
    }

    /// Returns how many were applied.
    pub async fn migrate(&self) -> anyhow::Result<usize> {
        if self.pending_migrations().await? == 0 {
            return Ok(0);
        }
        self.apply_migrations().await.context(
            "cannot apply the migrations; if the role lacks the right, run `reana-authz db migrate` \
             as the owner of REANA's database",
        )
    }

    async fn apply_migrations(&self) -> anyhow::Result<usize> {
        let mut tx = self.write("migrate").await?;
        let applied = tx.applied().await?;
        if applied == 0 {
            let exists = "SELECT to_regnamespace('reana_authz') IS NOT NULL";
            if !self.is_embedded() && !tx.row::<(bool,)>(exists, &[]).await?.0 {
                tx.script("CREATE SCHEMA reana_authz").await?;
            }
            let table = "CREATE TABLE reana_authz.migrations (version bigint PRIMARY KEY,
                         applied timestamptz NOT NULL DEFAULT CURRENT_TIMESTAMP)";
            tx.run(table, &[]).await?;
        }
        for (version, &(postgres, sqlite)) in (1..).zip(MIGRATIONS).skip(applied) {
            tx.script(if self.is_embedded() { sqlite } else { postgres }).await?;
            let record = "INSERT INTO reana_authz.migrations (version) VALUES ($1)";
            tx.run(record, &[Param::Int(version)]).await?;
        }
        tx.commit().await?;
        Ok(MIGRATIONS.len() - applied)
    }
}

impl Tx<'_> {
    async fn applied(&mut self) -> anyhow::Result<usize> {
        let exists = if self.store.is_embedded() {
            "SELECT count(*) FROM sqlite_schema WHERE name = 'migrations'"
        } else {
            "SELECT count(*) FROM pg_tables WHERE (schemaname, tablename) = ('reana_authz', 'migrations')"
        };
        if self.row::<(i64,)>(exists, &[]).await?.0 == 0 {
            return Ok(0);
        }
        let (applied,): (i64,) =
            self.row("SELECT count(*) FROM reana_authz.migrations", &[]).await?;
        // An older release would overlook what a newer one stored, a block for instance.
        ensure!(
            applied as usize <= MIGRATIONS.len(),
            "{} was migrated by a newer reana-authz; run that release or a later one",
            self.store.place
        );
        Ok(applied as usize)
    }
}
