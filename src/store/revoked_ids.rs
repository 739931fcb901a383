//! The ids of single tokens that an operator has revoked.

use std::collections::{HashMap, HashSet};

use super::audit::Event;
use super::error::Result;
use super::sql::sql;
use super::tx::{Param, Tx};
use super::{EndedLink, Store};

/// How long an id is kept, in seconds. A token does not say to us when it ends until it is used.
const KEPT_FOR: i64 = 365 * 86_400;

#[derive(Clone, Default)]
pub struct RevokedIds(HashMap<String, OfIssuer>);

#[derive(Clone, Default)]
struct OfIssuer {
    ids: HashSet<String>,
    /// Ids that were revoked up to this time may be forgotten, so tokens that old are all refused.
    forgotten_until: Option<i64>,
}

impl RevokedIds {
    pub fn contains(&self, issuer: &str, id: &str, issued_at: Option<i64>) -> bool {
        self.0.get(issuer).is_some_and(|revoked| {
            revoked.ids.contains(id) || issued_at.is_some() && issued_at <= revoked.forgotten_until
        })
    }

    /// Adds the id that the `detail` of a `revoke_token` event names.
    pub fn add(&mut self, detail: &str) {
        if let Some((id, issuer)) = detail.rsplit_once(" of ") {
            self.0.entry(issuer.into()).or_default().ids.insert(id.into());
        }
    }
}

impl Store {
    pub async fn revoke_token(
        &self,
        issuer: &str,
        jti: &str,
        actor: &str,
    ) -> Result<Vec<EndedLink>> {
        let mut tx = self.write("revoke").await?;
        let sql = sql!(
            "INSERT INTO revoked_tokens (idp_iss, jti, revoked_at) VALUES ($1, $2, $3)
                   ON CONFLICT DO NOTHING"
        );
        tx.run(sql, &[issuer.into(), jti.into(), Param::Int(self.clock.now())]).await?;
        let detail = format!("{jti} of {issuer}");
        tx.audit(actor, &[Event::note("revoke_token", &detail)]).await?;
        let ended = tx.end_revoked_links(actor).await?;
        tx.forget_old_ids(actor).await?;
        tx.commit().await?;
        Ok(ended)
    }

    /// Completes the revocations made by REANA or an older release, which know nothing of links.
    pub async fn complete_revocations(&self) -> Result<()> {
        let mut tx = self.write("revoke").await?;
        tx.end_revoked_links("service").await?;
        tx.forget_old_ids("service").await?;
        tx.commit().await
    }
}

impl Tx<'_> {
    pub(super) async fn revoked_ids(&mut self) -> Result<RevokedIds> {
        let sql = sql!("SELECT idp_iss, jti, revoked_at FROM revoked_tokens");
        let (mut revoked, old) = (RevokedIds::default(), self.store.clock.now() - KEPT_FOR);
        for (issuer, id, at) in self.rows::<(String, String, Option<i64>)>(sql, &[]).await? {
            let of_issuer = revoked.0.entry(issuer).or_default();
            of_issuer.ids.insert(id);
            of_issuer.forgotten_until = of_issuer.forgotten_until.max(at.filter(|&at| at < old));
        }
        Ok(revoked)
    }

    pub(super) async fn has_incomplete_revocations(&mut self) -> Result<bool> {
        let sql = sql!("SELECT EXISTS (SELECT 1 FROM revoked_tokens WHERE revoked_at IS NULL)");
        Ok(self.row::<(bool,)>(sql, &[]).await?.0 || self.has_links_revoked_with_user().await?)
    }

    /// Each issuer's newest old row stays, as the mark of how far ids are forgotten.
    async fn forget_old_ids(&mut self, actor: &str) -> Result<()> {
        let date = sql!("UPDATE revoked_tokens SET revoked_at = $1 WHERE revoked_at IS NULL");
        self.run(date, &[Param::Int(self.store.clock.now())]).await?;
        let sql = sql!(
            "DELETE FROM revoked_tokens WHERE (idp_iss, jti) IN (
                       SELECT idp_iss, jti FROM (
                           SELECT idp_iss, jti, row_number() OVER
                               (PARTITION BY idp_iss ORDER BY revoked_at DESC) AS age
                           FROM revoked_tokens WHERE revoked_at < $1) old
                       WHERE age > 1)
                   RETURNING 1"
        );
        let forgotten =
            self.rows::<()>(sql, &[Param::Int(self.store.clock.now() - KEPT_FOR)]).await?.len();
        if forgotten > 0 {
            let detail = format!("{forgotten} revoked token ids");
            self.audit(actor, &[Event::note("prune", &detail)]).await?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::{Database, StoreSettings};
    use crate::util::clock::Clock;

    #[tokio::test]
    async fn tokens_as_old_as_a_forgotten_id_are_all_refused() {
        let (folder, clock) = (tempfile::tempdir().unwrap(), Clock::at(1000));
        let database = Database::Sqlite(folder.path().join("test.db"));
        let settings = StoreSettings { database, max_connections: 1, grace: Default::default() };
        let store =
            Store::new(&settings, Store::COMMAND_TIMEOUT).unwrap().with_clock(clock.clone());
        store.migrate().await.unwrap();
        store.revoke_token("issuer", "revoked", "test").await.unwrap();
        for (seconds, forgotten) in [(KEPT_FOR, false), (1, true)] {
            clock.advance(seconds);
            let ids = store.read("test").await.unwrap().revoked_ids().await.unwrap();
            assert!(ids.contains("issuer", "revoked", None));
            assert_eq!(ids.contains("issuer", "other", Some(1000)), forgotten);
            assert!(!ids.contains("issuer", "other", Some(1001)));
        }
    }
}
