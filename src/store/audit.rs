//! The record of every change, written in the change's own transaction.

use chrono::NaiveDateTime;

use super::Store;
use super::error::Result;
use super::sql::sql;
use super::tx::{Param, Tx};
use crate::model::{Identity, UserId};

pub struct Event<'a> {
    pub action: &'static str,
    pub user: Option<UserId>,
    pub identity: Option<&'a Identity>,
    pub detail: Option<&'a str>,
}

impl<'a> Event<'a> {
    pub fn new(action: &'static str, user: UserId, identity: Option<&'a Identity>) -> Self {
        Self { action, user: Some(user), identity, detail: None }
    }

    /// An event that is about no one user.
    pub fn note(action: &'static str, detail: &'a str) -> Self {
        Self { action, user: None, identity: None, detail: Some(detail) }
    }
}

impl Store {
    /// Deletes the events before a time in UTC, and returns how many. Removals stay, as
    /// the release before migration 0003 knows them by their events alone.
    pub async fn prune_events(&self, before: NaiveDateTime, actor: &str) -> Result<i64> {
        let mut tx = self.write("prune").await?;
        let [count, delete] = sql!(
            "{} FROM audit_events WHERE at {in_utc} < $1 AND action <> 'unlink'",
            "SELECT count(*)",
            "DELETE"
        );
        let before = [Param::Time(before)];
        let (count,): (i64,) = tx.row(count, &before).await?;
        if count > 0 {
            tx.run(delete, &before).await?;
            tx.audit(actor, &[Event::note("prune", &format!("{count} audit events"))]).await?;
        }
        tx.commit().await?;
        Ok(count)
    }
}

impl Tx<'_> {
    pub(super) async fn audit(&mut self, actor: &str, events: &[Event<'_>]) -> Result<()> {
        let rows = events.iter().map(|event| {
            let (issuer, subject) = event.identity.map(|id| (&*id.issuer, &*id.subject)).unzip();
            (event.action, event.user, issuer, subject, event.detail)
        });
        let sql = sql!("INSERT INTO audit_events (actor, action, user_id, idp_iss, idp_sub, detail)
                   SELECT $2, j.value->>0, CAST(j.value->>1 AS {uuid}), j.value->>2, j.value->>3, j.value->>4
                   FROM {rows}");
        self.run(sql, &[Param::rows(rows)?, actor.into()]).await
    }
}
