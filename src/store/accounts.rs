//! Looks accounts up, many at a time.

use std::collections::HashMap;
use std::sync::Arc;

use super::Store;
use super::error::Result;
use super::sql::sql;
use super::tx::{Param, Tx};
use crate::model::{Account, Identity, ReanaToken, UserId};
use crate::util::secret::Secret;
use crate::util::text::fold_email;

#[derive(Clone)]
pub enum Found {
    Nobody,
    One(Arc<Account>),
    /// Our table and REANA's own columns name different users.
    Several,
}

/// What an account is looked up by.
#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Key {
    Identity(Identity),
    /// One of REANA's own tokens, as it is stored.
    Legacy(Secret),
}

impl Store {
    /// The account for each key, in their order.
    pub async fn find(&self, keys: &[Key]) -> Result<Vec<Found>> {
        let legacy = matches!(keys, [Key::Legacy(_), ..]);
        let mut tx = self.read(if legacy { "legacy_lookup" } else { "lookup" }).await?;
        // REANA's upgrade drops the token table, perhaps since the last poll.
        if self.schema().tokens {
            tx.learn_schema().await?;
        }
        let found = tx.find(keys).await?;
        tx.commit().await?;
        Ok(found)
    }
}

impl Tx<'_> {
    async fn find(&mut self, keys: &[Key]) -> Result<Vec<Found>> {
        let (mut identities, mut tokens) = (Vec::new(), Vec::new());
        for (n, key) in keys.iter().enumerate() {
            match key {
                Key::Identity(identity) => {
                    identities.push((n, &*identity.issuer, &*identity.subject))
                }
                Key::Legacy(sealed) => tokens.push((n, sealed.expose())),
            }
        }
        let mut owners: Vec<(i64, UserId)> = Vec::new();
        if !identities.is_empty() {
            let sql = sql!(
                "SELECT DISTINCT CAST(j.value->>0 AS bigint), m.user_id FROM {rows}
                 JOIN {mappings} m ON m.idp_iss = j.value->>1 AND m.idp_sub = j.value->>2"
            );
            owners.extend(self.rows::<(i64, UserId)>(sql, &[Param::rows(identities)?]).await?);
        }
        if !tokens.is_empty()
            && self.store.schema().tokens
            && let Some(mut pg) = self.postgres()
        {
            let sql =
                "SELECT (j.value->>0)::bigint, t.user_id FROM jsonb_array_elements($1::jsonb) j
                       JOIN user_token t ON t.token = convert_to(j.value->>1, 'UTF8')";
            owners.extend(pg.rows::<(i64, UserId)>(sql, &[Param::rows(tokens)?]).await?);
        }
        let accounts = self.accounts(owners.iter().map(|owner| owner.1).collect()).await?;
        let accounts: HashMap<_, _> =
            accounts.into_iter().map(|(id, a)| (id, Arc::new(a))).collect();
        let mut found = vec![Found::Nobody; keys.len()];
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

    pub(super) async fn find_one(&mut self, identity: &Identity) -> Result<Found> {
        Ok(self.find(&[Key::Identity(identity.clone())]).await?.pop().unwrap_or(Found::Nobody))
    }

    /// In the order of their emails.
    pub(super) async fn all_accounts(&mut self) -> Result<Vec<Account>> {
        let mut accounts = Vec::from_iter(self.accounts_among(None).await?.into_values());
        accounts.sort_unstable_by(|a, b| a.email.cmp(&b.email));
        Ok(accounts)
    }

    pub(super) async fn accounts(
        &mut self,
        mut users: Vec<UserId>,
    ) -> Result<HashMap<UserId, Account>> {
        if users.is_empty() {
            return Ok(HashMap::new());
        }
        users.sort_unstable_by_key(|user| user.0);
        users.dedup();
        self.accounts_among(Some(Param::rows(users.iter().map(|id| [id]))?)).await
    }

    /// Of the users with these ids, or of all.
    async fn accounts_among(&mut self, ids: Option<Param>) -> Result<HashMap<UserId, Account>> {
        let (variant, params) = (usize::from(ids.is_some()), ids.as_slice());
        let sql = sql!(
            "SELECT u.id_, u.email, c.blocked, c.revoked_until FROM {}
             LEFT JOIN user_cutoffs c ON c.user_id = u.id_",
            "user_ u",
            "{rows} JOIN user_ u ON u.id_ = CAST(j.value->>0 AS {uuid})"
        )[variant];
        let account =
            |(id, email, blocked, revoked_until): (UserId, String, Option<bool>, Option<i64>)| {
                let blocked = blocked.unwrap_or(false);
                (id, Account { blocked, revoked_until, ..Account::new(id, email) })
            };
        let mut accounts: HashMap<_, _> =
            self.rows(sql, params).await?.into_iter().map(account).collect();
        let sql = sql!(
            "SELECT s.user_id, s.idp_iss, s.idp_sub FROM {}
             JOIN service_accounts s ON s.user_id = u.id_",
            "user_ u",
            "{rows} JOIN user_ u ON u.id_ = CAST(j.value->>0 AS {uuid})"
        )[variant];
        for (user, issuer, subject) in self.rows::<(UserId, String, String)>(sql, params).await? {
            if let Some(account) = accounts.get_mut(&user) {
                let identity = Identity { issuer: issuer.into(), subject: subject.into() };
                account.service_accounts.push(identity);
            }
        }
        if self.store.schema().tokens
            && let Some(mut pg) = self.postgres()
        {
            let users = [
                "user_ u",
                "jsonb_array_elements($1::jsonb) j JOIN user_ u ON u.id_ = (j.value->>0)::uuid",
            ][variant];
            let sql = format!(
                "SELECT t.user_id, t.status::text, encode(t.token, 'escape'),
                     coalesce(strpos(r.token_ids, t.id_::text) > 0,
                              extract(epoch FROM t.created) < c.revoked_until + 1, false)
                 FROM {users} JOIN user_token t ON t.user_id = u.id_
                 LEFT JOIN user_cutoffs c ON c.user_id = u.id_
                 LEFT JOIN revoked_reana_tokens r
                     ON r.user_id = u.id_ AND r.revoked_until = c.revoked_until
                 WHERE t.status::text IN ('active', 'revoked') ORDER BY t.created DESC"
            );
            let rows: Vec<(UserId, String, Option<String>, bool)> = pg.rows(&sql, params).await?;
            for (user, status, sealed, revoked) in rows {
                let Some(account) = accounts.get_mut(&user) else { continue };
                // A ban lasts until a newer token is active. Asking for one does not lift it.
                if status == "revoked" {
                    account.banned |= account.tokens.is_empty();
                } else if let Some(sealed) = sealed {
                    account.tokens.push(ReanaToken { sealed: sealed.into(), revoked });
                }
            }
        }
        Ok(accounts)
    }

    /// The users who have this email, in any letter case. REANA lets there be several.
    pub(super) async fn users_by_email(&mut self, email: &str) -> Result<Vec<(UserId, String)>> {
        // The database may know the case of ASCII letters only, so the others are compared here.
        let sql = sql!(
            "SELECT id_, email FROM user_
                   WHERE lower(email) IN (lower($1), $2) OR octet_length(email) <> length(email)"
        );
        let wanted = fold_email(email);
        let mut users: Vec<(UserId, String)> =
            self.rows(sql, &[email.into(), wanted.as_str().into()]).await?;
        users.retain(|(_, email)| fold_email(email) == wanted);
        Ok(users)
    }
}
