//! Which of REANA's tables and columns there are. They differ between its versions.

use super::error::{Result, reject};
use super::tx::{PostgresTx, Tx};
use super::{Error, Store};
use crate::util::lock;

/// In an embedded store, all are false.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Schema {
    pub quotas: bool,
    pub quota_periods: bool,
    /// `user_token`, which REANA 0.95 drops.
    pub tokens: bool,
    /// `user_.idp_issuer` and `idp_subject`, which REANA 0.95 adds.
    pub idp_columns: bool,
}

impl Schema {
    /// A table of every mapping: `id`, `idp_iss`, `idp_sub`, `user_id` and `source`.
    ///
    /// Users without an identity appear in it with nulls. A `WHERE` to drop them would keep
    /// PostgreSQL from using the indexes in a join.
    pub(super) fn mappings(self) -> &'static str {
        if self.idp_columns {
            "(SELECT id, idp_iss, idp_sub, user_id, 'reana-authz' AS source
              FROM user_identities
              UNION ALL SELECT NULL, idp_issuer::text, idp_subject::text, id_, 'reana' FROM user_)"
        } else {
            "(SELECT id, idp_iss, idp_sub, user_id, 'reana-authz' AS source
              FROM user_identities)"
        }
    }
}

impl Store {
    pub async fn ensure_primary(&self) -> Result<()> {
        let mut tx = self.read("inspect").await?;
        let started = tx.primary_since().await;
        tx.commit().await?;
        started.map(drop)
    }

    /// Reaches the database and learns its schema. Changes nothing.
    pub async fn inspect(&self) -> Result<Schema> {
        let mut tx = self.read("inspect").await?;
        let schema = tx.learn_schema().await?;
        tx.commit().await?;
        Ok(schema)
    }
}

impl Tx<'_> {
    /// When the server started. A restore or a failover changes that.
    pub(super) async fn primary_since(&mut self) -> Result<String> {
        let Some(mut pg) = self.postgres() else { return Ok(String::new()) };
        let sql = "SELECT pg_is_in_recovery(), pg_postmaster_start_time()::text";
        let (is_standby, started): (bool, String) = pg.row(sql, &[]).await?;
        if is_standby { Err(Error::Standby(self.store.place.clone())) } else { Ok(started) }
    }

    pub(super) async fn learn_schema(&mut self) -> Result<Schema> {
        let store = self.store;
        match self.postgres() {
            Some(mut pg) => pg.learn_schema(store).await,
            None => Ok(Schema::default()),
        }
    }
}

impl PostgresTx<'_, '_> {
    pub(super) async fn learn_schema(&mut self, store: &Store) -> Result<Schema> {
        let sql = "SELECT c.relname || '.' || a.attname FROM pg_namespace n
                   JOIN pg_class c ON c.relnamespace = n.oid
                   JOIN pg_attribute a ON a.attrelid = c.oid AND NOT a.attisdropped
                   WHERE n.nspname = '__reana' AND c.relname IN ('user_', 'user_token', 'user_resource')";
        let columns: Vec<(String,)> = self.rows(sql, &[]).await?;
        let has = |name: &str| columns.iter().any(|(column,)| column == name);
        if !has("user_.id_") {
            reject!(
                "{} is not REANA's database: it has no table __reana.user_. Correct `store.url`, or \
             let REANA initialise it first (reana-db init)",
                store.place
            );
        }
        let schema = Schema {
            quotas: has("user_resource.quota_limit"),
            quota_periods: has("user_resource.quota_period_months"),
            tokens: has("user_token.token"),
            idp_columns: has("user_.idp_issuer"),
        };
        *lock(&store.schema) = schema;
        Ok(schema)
    }
}
