//! Adds, lists and removes mappings.

use anyhow::bail;
use serde::Serialize;
use uuid::Uuid;

use super::audit::Event;
use super::tx::{Param, Tx};
use super::{Found, Store};
use crate::identity::{Identity, Person, UserId};
use crate::text::Shown;

#[derive(Serialize, sqlx::FromRow)]
pub struct Mapping {
    pub user_id: UserId,
    pub email: String,
    pub issuer: String,
    pub subject: String,
    /// `reana` if only REANA's own columns hold it, else `reana-authz`.
    pub source: String,
}

/// How a person's own attempt to link ended.
#[derive(Clone, Copy, PartialEq)]
pub enum Linking {
    Made,
    Existed,
    /// The identity is another user's.
    Taken,
    /// An operator has removed this very mapping.
    Removed,
}

impl Store {
    pub async fn link(
        &self,
        identity: &Identity,
        user: UserId,
        actor: &str,
    ) -> anyhow::Result<Linking> {
        let mut tx = self.write("link").await?;
        let linking = match tx.find_one(identity).await? {
            Found::One(account) if account.id == user => Linking::Existed,
            Found::One(_) | Found::Several => Linking::Taken,
            Found::Nobody if tx.was_removed(user, identity).await? => Linking::Removed,
            Found::Nobody => {
                tx.link(&[(user, identity)], actor).await?;
                tx.fill_idp_columns(&[(user, identity)]).await?;
                Linking::Made
            }
        };
        tx.commit().await?;
        Ok(linking)
    }

    /// Maps `identity` to the user with `email`. Returns that user, and whether anything changed.
    pub async fn add_identity(
        &self,
        email: &str,
        identity: &Identity,
        actor: &str,
    ) -> anyhow::Result<(UserId, bool)> {
        let mut tx = self.write("link").await?;
        let user = match tx.user_named(email).await? {
            Some(user) => user,
            None if self.is_embedded() => tx.insert_user(&Person::new(email)?, actor).await?,
            None => bail!(
                "REANA has no user with the email {}; create the user there first, or set \
                 `provision = true` on the issuer",
                Shown(email)
            ),
        };
        let added = match tx.find_one(identity).await? {
            Found::Nobody => true,
            Found::One(account) if account.id == user => false,
            Found::One(account) => {
                bail!(
                    "this identity is already mapped to {}; remove it first",
                    Shown(&account.email)
                )
            }
            Found::Several => {
                bail!("this identity is already mapped to two users; remove it first")
            }
        };
        if added {
            tx.link(&[(user, identity)], actor).await?;
        }
        tx.commit().await?;
        Ok((user, added))
    }

    /// The mappings of one user, or of all.
    pub async fn identities(&self, user: Option<UserId>) -> anyhow::Result<Vec<Mapping>> {
        let mut tx = self.read("list").await?;
        let mappings = tx.mappings(user).await?;
        tx.commit().await?;
        Ok(mappings)
    }

    /// Removes the mapping, from REANA's own columns too. Returns whose it was.
    pub async fn remove_identity(
        &self,
        identity: &Identity,
        actor: &str,
    ) -> anyhow::Result<Vec<UserId>> {
        let mut tx = self.write("unlink").await?;
        let pair = || [Param::from(&*identity.issuer), Param::from(&*identity.subject)];
        let sql = "DELETE FROM reana_authz.user_identities WHERE idp_iss = $1 AND idp_sub = $2
                   RETURNING user_id";
        let mut owners: Vec<(UserId,)> = tx.rows(sql, &pair()).await?;
        if self.schema().idp_columns {
            let sql = "UPDATE __reana.user_
                       SET idp_issuer = NULL, idp_subject = NULL, updated = now() AT TIME ZONE 'UTC'
                       WHERE idp_issuer = $1 AND idp_subject = $2 RETURNING id_";
            owners.extend(tx.rows::<(UserId,)>(sql, &pair()).await?);
        }
        owners.dedup();
        let events: Vec<_> =
            owners.iter().map(|o| Event::new("unlink", o.0, Some(identity))).collect();
        tx.audit(actor, &events).await?;
        tx.commit().await?;
        Ok(owners.into_iter().map(|(user,)| user).collect())
    }
}

impl Tx<'_> {
    pub(super) async fn mappings(&mut self, user: Option<UserId>) -> anyhow::Result<Vec<Mapping>> {
        let sql = format!(
            "SELECT m.user_id, u.email, m.idp_iss AS issuer, m.idp_sub AS subject, max(m.source) AS source
             FROM {} m JOIN __reana.user_ u ON u.id_ = m.user_id WHERE m.idp_iss IS NOT NULL {}
             GROUP BY 1, 2, 3, 4 ORDER BY 2, 3, 4",
            self.store.schema().mappings(),
            if user.is_some() { "AND m.user_id = $1" } else { "" }
        );
        self.rows(&sql, user.map(Param::Id).as_slice()).await
    }

    pub(super) async fn link(
        &mut self,
        links: &[(UserId, &Identity)],
        actor: &str,
    ) -> anyhow::Result<()> {
        let rows = links.iter().map(|(user, id)| (Uuid::new_v4(), user, &*id.issuer, &*id.subject));
        let sql = "INSERT INTO reana_authz.user_identities (id, user_id, idp_iss, idp_sub)
                   SELECT (j.value->>0)::uuid, (j.value->>1)::uuid, j.value->>2, j.value->>3
                   FROM jsonb_array_elements($1::jsonb) j";
        self.run(sql, &[Param::rows(rows)?]).await?;
        let events: Vec<_> =
            links.iter().map(|&(user, id)| Event::new("link", user, Some(id))).collect();
        self.audit(actor, &events).await
    }

    /// The user whom an operator means by `email`: the exact spelling, or else the only other.
    pub(super) async fn user_named(&mut self, email: &str) -> anyhow::Result<Option<UserId>> {
        let users = self.users_by_email(email).await?;
        match (users.iter().find(|(_, spelling)| spelling == email), users.as_slice()) {
            (Some((user, _)), _) | (None, [(user, _)]) => Ok(Some(*user)),
            (None, []) => Ok(None),
            (None, _) => {
                let spellings: Vec<&str> = users.iter().map(|(_, email)| email.as_str()).collect();
                bail!("several users match; give one exactly: {}", Shown(&spellings.join(", ")))
            }
        }
    }
}
