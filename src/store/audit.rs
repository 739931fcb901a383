//! The record of every change, written in the change's own transaction.

use super::tx::{Param, Tx};
use crate::identity::{Identity, UserId};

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
}

impl Tx<'_> {
    pub(super) async fn audit(&mut self, actor: &str, events: &[Event<'_>]) -> anyhow::Result<()> {
        let rows = events.iter().map(|event| {
            let (issuer, subject) = event.identity.map(|id| (&*id.issuer, &*id.subject)).unzip();
            (event.action, event.user, issuer, subject, event.detail)
        });
        let sql = "INSERT INTO reana_authz.audit_events (actor, action, user_id, idp_iss, idp_sub, detail)
                   SELECT $1, j.value->>0, (j.value->>1)::uuid, j.value->>2, j.value->>3, j.value->>4
                   FROM jsonb_array_elements($2::jsonb) j";
        self.run(sql, &[actor.into(), Param::rows(rows)?]).await
    }
}
