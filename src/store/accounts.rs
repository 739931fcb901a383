//! Looks accounts up, many at a time.

use std::collections::HashMap;
use std::sync::Arc;

use super::Store;
use super::tx::{Param, Tx};
use crate::identity::{Account, Identity, UserId};

#[derive(Clone)]
pub enum Found {
    Nobody,
    One(Arc<Account>),
    /// Our table and REANA's own columns name different users.
    Several,
}

impl Store {
    /// The account of each identity, in their order.
    pub async fn find(&self, identities: &[&Identity]) -> anyhow::Result<Vec<Found>> {
        let mut tx = self.read("lookup").await?;
        let found = tx.find(identities).await?;
        tx.commit().await?;
        Ok(found)
    }
}

impl Tx<'_> {
    pub(super) async fn find(&mut self, identities: &[&Identity]) -> anyhow::Result<Vec<Found>> {
        let sql = format!(
            "SELECT DISTINCT (j.value->>0)::bigint, m.user_id FROM jsonb_array_elements($1::jsonb) j
             JOIN {} m ON m.idp_iss = j.value->>1 AND m.idp_sub = j.value->>2",
            self.store.schema().mappings()
        );
        let asked = identities.iter().enumerate().map(|(n, id)| (n, &*id.issuer, &*id.subject));
        let owners: Vec<(i64, UserId)> = self.rows(&sql, &[Param::rows(asked)?]).await?;
        let accounts = self.accounts(owners.iter().map(|owner| owner.1).collect()).await?;
        let mut found = vec![Found::Nobody; identities.len()];
        for (n, user) in owners {
            if let (Some(slot), Some(account)) = (found.get_mut(n as usize), accounts.get(&user)) {
                *slot = match slot {
                    Found::Nobody => Found::One(account.clone()),
                    _ => Found::Several,
                };
            }
        }
        Ok(found)
    }

    pub(super) async fn find_one(&mut self, identity: &Identity) -> anyhow::Result<Found> {
        Ok(self.find(&[identity]).await?.pop().unwrap_or(Found::Nobody))
    }

    pub(super) async fn accounts(
        &mut self,
        users: Vec<UserId>,
    ) -> anyhow::Result<HashMap<UserId, Arc<Account>>> {
        if users.is_empty() {
            return Ok(HashMap::new());
        }
        let sql = "SELECT u.id_, u.email FROM jsonb_array_elements($1::jsonb) j
                   JOIN __reana.user_ u ON u.id_ = (j.value->>0)::uuid";
        let ids = [Param::rows(users.iter().map(|id| [id]))?];
        let rows: Vec<(UserId, String)> = self.rows(sql, &ids).await?;
        Ok(rows.into_iter().map(|(id, email)| (id, Arc::new(Account { id, email }))).collect())
    }

    /// The users who have this email, in any letter case. REANA lets there be several.
    pub(super) async fn users_by_email(
        &mut self,
        email: &str,
    ) -> anyhow::Result<Vec<(UserId, String)>> {
        // The database may know the case of ASCII letters only, so the others are compared here.
        let sql = "SELECT id_, email FROM __reana.user_
                   WHERE lower(email) IN (lower($1), $2) OR octet_length(email) <> length(email)";
        let wanted = email.to_lowercase();
        let mut users: Vec<(UserId, String)> =
            self.rows(sql, &[email.into(), wanted.as_str().into()]).await?;
        users.retain(|(_, email)| email.to_lowercase() == wanted);
        Ok(users)
    }
}
