//! Import and export: a plan is made from a snapshot, and applied while that still holds.

use std::collections::HashSet;

use anyhow::Context;

use super::audit::Event;
use super::error::{Result, reject};
use super::sql::sql;
use super::tx::Tx;
use super::{Mapping, Store};
use crate::model::{Account, Identity, UserId};

/// Rows per statement, so that progress can be shown.
const CHUNK: usize = 5_000;

/// All users and mappings. Dropped before [`Snapshot::link`] or [`Snapshot::export`] ends, it
/// leaves the database as it was.
pub struct Snapshot<'a> {
    tx: Tx<'a>,
    pub accounts: Vec<Account>,
    pub mappings: Vec<Mapping>,
    /// The mappings that were once removed: issuer, subject and user.
    pub removed: HashSet<(String, String, UserId)>,
    /// The users whose email is only a peer's word.
    pub created_by_peers: HashSet<UserId>,
}

/// A row of Invenio's identity table: method, subject, email, and whether the user is active.
pub type InvenioIdentity = (String, String, Option<String>, Option<bool>);

impl Store {
    pub async fn snapshot(&self, to_change: bool) -> Result<Snapshot<'_>> {
        let mut tx = if to_change { self.write("bulk").await? } else { self.read("list").await? };
        let sql = sql!("SELECT idp_iss, idp_sub, user_id FROM removed_identities");
        let by_peers = sql!("SELECT user_id FROM provisioned_users WHERE by_peer");
        let by_peers = tx.rows::<(UserId,)>(by_peers, &[]).await?;
        Ok(Snapshot {
            accounts: tx.all_accounts().await?,
            mappings: tx.mappings(None).await?,
            removed: tx.rows(sql, &[]).await?.into_iter().collect(),
            created_by_peers: by_peers.into_iter().map(|(user,)| user).collect(),
            tx,
        })
    }

    pub async fn invenio_identities(&self) -> Result<Vec<InvenioIdentity>> {
        let mut tx = self.read("list").await?;
        let Some(mut pg) = tx.postgres() else {
            reject!("Invenio's tables are in REANA's PostgreSQL; name that in `store.url`");
        };
        let sql = "SELECT coalesce(to_regclass('public.accounts_useridentity'),
                                   to_regclass('public.oauthclient_useridentity'))::text";
        let (table,): (Option<String>,) = pg.row(sql, &[]).await?;
        let table = table.context(
            "there is no table public.accounts_useridentity or public.oauthclient_useridentity",
        )?;
        let sql = format!(
            "SELECT i.method::text, i.id::text, u.email::text, u.active FROM {table} i
             JOIN public.accounts_user u ON u.id = i.id_user ORDER BY 1, 2"
        );
        let rows = pg.rows(&sql, &[]).await?;
        tx.commit().await?;
        Ok(rows)
    }
}

impl Snapshot<'_> {
    pub async fn link(
        mut self,
        links: &[(UserId, &Identity)],
        actor: &str,
        progress: impl Fn(usize),
    ) -> Result<()> {
        for chunk in links.chunks(CHUNK) {
            self.tx.link(chunk, actor).await?;
            progress(chunk.len());
        }
        self.tx.commit().await
    }

    /// The users whose own columns in REANA 0.95 are filled.
    pub async fn filled(&mut self) -> Result<Vec<(UserId, String, String)>> {
        let sql = "SELECT id_, idp_issuer::text, idp_subject::text FROM user_
                   WHERE idp_issuer IS NOT NULL";
        let Some(mut pg) = self.tx.postgres() else { return Ok(Vec::new()) };
        pg.rows(sql, &[]).await
    }

    pub async fn export(mut self, links: &[(UserId, &Identity)], actor: &str) -> Result<()> {
        for chunk in links.chunks(CHUNK) {
            self.tx.fill_idp_columns(chunk).await?;
            let events = chunk.iter().map(|&(user, id)| Event::new("export", user, Some(id)));
            self.tx.audit(actor, &events.collect::<Vec<_>>()).await?;
        }
        self.tx.commit().await
    }
}
