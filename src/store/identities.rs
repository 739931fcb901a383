//! Adds, lists and removes mappings.

use serde::Serialize;
use uuid::Uuid;

use super::audit::Event;
use super::error::{Result, reject};
use super::sql::sql;
use super::tx::{Param, Tx};
use super::{Found, Store};
use crate::model::{Identity, Person, UserId};
use crate::util::text::Shown;

#[derive(Serialize, sqlx::FromRow)]
pub struct Mapping {
    pub user_id: UserId,
    pub email: String,
    pub issuer: String,
    pub subject: String,
    /// `reana` if only REANA's own columns hold it, else `reana-authz`.
    pub source: String,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub service_account: bool,
    /// When a person made this link themselves.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub self_service_at: Option<i64>,
}

impl Mapping {
    pub fn is_of(&self, identity: &Identity) -> bool {
        self.issuer == *identity.issuer && self.subject == *identity.subject
    }

    /// Whether the holder of this identity may remove `other` from their common account. Whoever
    /// has linked themselves with a stolen token must not be able to turn the owner out.
    pub fn may_remove(&self, other: &Self) -> bool {
        // An identity that the site itself has mapped has no time, which sorts first.
        !self.service_account && self.self_service_at < other.self_service_at
    }
}

impl Store {
    /// Maps `identity` to the user with `email`. Returns that user, and whether anything changed.
    pub async fn add_identity(
        &self,
        email: &str,
        identity: &Identity,
        service_account: bool,
        actor: &str,
    ) -> Result<(UserId, bool)> {
        let mut tx = self.write("link").await?;
        let user = match tx.user_named(email).await? {
            Some(user) => user,
            None if self.is_embedded() => tx.insert_user(&Person::new(email)?, actor).await?,
            None => reject!(
                "REANA has no user with the email {}; create the user there first, or set \
                 `provision = true` on the issuer",
                Shown(email)
            ),
        };
        let added = match tx.find_one(identity).await? {
            Found::Nobody => true,
            Found::One(account) if account.id == user => false,
            Found::One(account) => {
                reject!(
                    "this identity is already mapped to {}; remove it first",
                    Shown(&account.email)
                )
            }
            Found::Several => {
                reject!("this identity is already mapped to two users; remove it first")
            }
        };
        if added {
            tx.link(&[(user, identity)], actor).await?;
        }
        let marked = tx.mark_service_account(user, identity, service_account, actor).await?;
        tx.commit().await?;
        Ok((user, added || marked))
    }

    /// The mappings of one user, or of all.
    pub async fn identities(&self, user: Option<UserId>) -> Result<Vec<Mapping>> {
        let mut tx = self.read("list").await?;
        let mappings = tx.mappings(user).await?;
        tx.commit().await?;
        Ok(mappings)
    }

    /// Removes the mapping, from REANA's own columns too. Returns whose it was.
    pub async fn remove_identity(&self, identity: &Identity, actor: &str) -> Result<Vec<UserId>> {
        let mut tx = self.write("unlink").await?;
        let owners = tx.delete_mapping(identity).await?;
        let events = owners.iter().map(|&user| Event::new("unlink", user, Some(identity)));
        tx.audit(actor, &Vec::from_iter(events)).await?;
        tx.commit().await?;
        Ok(owners)
    }
}

impl Tx<'_> {
    /// Returns whose it was.
    pub(super) async fn delete_mapping(&mut self, identity: &Identity) -> Result<Vec<UserId>> {
        let pair = [Param::from(&*identity.issuer), Param::from(&*identity.subject)];
        self.run(sql!("DELETE FROM service_accounts WHERE idp_iss = $1 AND idp_sub = $2"), &pair)
            .await?;
        let sql = sql!(
            "DELETE FROM user_identities WHERE idp_iss = $1 AND idp_sub = $2 RETURNING user_id"
        );
        let mut owners: Vec<(UserId,)> = self.rows(sql, &pair).await?;
        if self.store.schema().idp_columns
            && let Some(mut pg) = self.postgres()
        {
            let sql = "UPDATE user_
                       SET idp_issuer = NULL, idp_subject = NULL, updated = now() AT TIME ZONE 'UTC'
                       WHERE idp_issuer = $1 AND idp_subject = $2 RETURNING id_";
            owners.extend(pg.rows::<(UserId,)>(sql, &pair).await?);
        }
        owners.dedup();
        Ok(owners.into_iter().map(|(user,)| user).collect())
    }

    /// Returns whether that changed anything.
    async fn mark_service_account(
        &mut self,
        user: UserId,
        identity: &Identity,
        is_one: bool,
        actor: &str,
    ) -> Result<bool> {
        let sql = if is_one {
            sql!(
                "INSERT INTO service_accounts VALUES ($1, $2, $3) ON CONFLICT DO NOTHING RETURNING 1"
            )
        } else {
            sql!(
                "DELETE FROM service_accounts
                 WHERE user_id = $1 AND idp_iss = $2 AND idp_sub = $3 RETURNING 1"
            )
        };
        let row =
            [Param::Id(user), Param::from(&*identity.issuer), Param::from(&*identity.subject)];
        let changed = !self.rows::<()>(sql, &row).await?.is_empty();
        if changed {
            let detail = Some(if is_one { "true" } else { "false" });
            let event = Event { detail, ..Event::new("service_account", user, Some(identity)) };
            self.audit(actor, &[event]).await?;
        }
        Ok(changed)
    }

    pub(super) async fn has_subject_of(&mut self, user: UserId, issuer: &str) -> Result<bool> {
        Ok(self.mappings(Some(user)).await?.iter().any(|known| known.issuer == issuer))
    }

    pub(super) async fn mappings(&mut self, user: Option<UserId>) -> Result<Vec<Mapping>> {
        let [of_all, of_one] = sql!(
            "SELECT m.user_id, u.email, m.idp_iss AS issuer, m.idp_sub AS subject, max(m.source) AS source,
                 count(s.user_id) > 0 AS service_account, max(l.linked_at) AS self_service_at
             FROM {mappings} m JOIN user_ u ON u.id_ = m.user_id
             LEFT JOIN self_service_links l ON l.identity_id = m.id
             LEFT JOIN service_accounts s
                 ON s.user_id = m.user_id AND s.idp_iss = m.idp_iss AND s.idp_sub = m.idp_sub
             WHERE m.idp_iss IS NOT NULL {}
             GROUP BY 1, 2, 3, 4 ORDER BY 2, 3, 4",
            "", "AND m.user_id = $1"
        );
        self.rows(if user.is_some() { of_one } else { of_all }, user.map(Param::Id).as_slice())
            .await
    }

    pub(super) async fn link(&mut self, links: &[(UserId, &Identity)], actor: &str) -> Result<()> {
        let rows = links.iter().map(|(user, id)| (Uuid::new_v4(), user, &*id.issuer, &*id.subject));
        let sql = sql!("INSERT INTO user_identities (id, user_id, idp_iss, idp_sub)
                   SELECT CAST(j.value->>0 AS {uuid}), CAST(j.value->>1 AS {uuid}), j.value->>2, j.value->>3
                   FROM {rows}");
        self.run(sql, &[Param::rows(rows)?]).await?;
        let events: Vec<_> =
            links.iter().map(|&(user, id)| Event::new("link", user, Some(id))).collect();
        self.audit(actor, &events).await
    }

    /// The user whom an operator means by `email`: its exact spelling, or else its only other one.
    /// An id will do too, as some addresses cannot be typed.
    pub(super) async fn user_named(&mut self, email: &str) -> Result<Option<UserId>> {
        if let Ok(id) = email.parse().map(UserId) {
            return Ok(self.accounts(vec![id]).await?.into_keys().next());
        }
        let users = self.users_by_email(email).await?;
        match (users.iter().find(|(_, spelling)| spelling == email), users.as_slice()) {
            (Some((user, _)), _) | (None, [(user, _)]) => Ok(Some(*user)),
            (None, []) => Ok(None),
            (None, _) => {
                let spellings: Vec<&str> = users.iter().map(|(_, email)| email.as_str()).collect();
                reject!("several users match; give one exactly: {}", Shown(&spellings.join(", ")))
            }
        }
    }
}
