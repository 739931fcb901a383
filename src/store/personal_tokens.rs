//! Tokens that users make for themselves. Only their hashes are stored.

use serde::Serialize;

use super::audit::Event;
use super::error::{Result, reject};
use super::sql::sql;
use super::tx::{Param, Tx};
use super::{Found, Store};
use crate::model::{Identity, UserId};
use crate::util::text::Shown;

#[derive(Clone, Serialize, sqlx::FromRow)]
pub struct PersonalToken {
    pub id: String,
    pub user_id: UserId,
    pub email: String,
    pub name: String,
    pub read_only: bool,
    pub created_at: i64,
    pub expires_at: i64,
    pub last_used_at: Option<i64>,
    #[serde(skip)]
    pub hash: String,
    /// This and the rest are of the token that made it.
    #[serde(skip)]
    pub idp_iss: String,
    #[serde(skip)]
    pub idp_sub: String,
    #[serde(skip)]
    pub jti: Option<String>,
    #[serde(skip)]
    pub origin: String,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Issuance {
    Made,
    TooMany,
    /// The token that would make it was revoked a moment ago.
    Revoked,
}

impl PersonalToken {
    pub fn identity(&self) -> Identity {
        Identity { issuer: self.idp_iss.as_str().into(), subject: self.idp_sub.as_str().into() }
    }
}

impl Store {
    /// `revoked_until` is the account's when the token that makes this one was checked.
    pub async fn add_personal_token(
        &self,
        new: &PersonalToken,
        revoked_until: Option<i64>,
        most: i64,
    ) -> Result<Issuance> {
        let mut tx = self.write("personal_token").await?;
        let expired = sql!("DELETE FROM personal_tokens WHERE expires_at <= $1");
        tx.run(expired, &[Param::Int(self.clock.now())]).await?;
        let count = sql!("SELECT count(*) FROM personal_tokens WHERE user_id = $1");
        let issuance = if !tx.may_still_issue(new, revoked_until).await? {
            Issuance::Revoked
        } else if tx.row::<(i64,)>(count, &[Param::Id(new.user_id)]).await?.0 >= most {
            Issuance::TooMany
        } else {
            tx.insert_personal_token(new).await?;
            Issuance::Made
        };
        tx.commit().await?;
        Ok(issuance)
    }

    pub async fn find_personal_tokens(&self, hashes: &[String]) -> Result<Vec<PersonalToken>> {
        let mut tx = self.read("personal_token_lookup").await?;
        let sql = sql!(
            "SELECT t.*, u.email FROM {rows} JOIN personal_tokens t ON t.hash = j.value->>0
             JOIN user_ u ON u.id_ = t.user_id"
        );
        let found = tx.rows(sql, &[Param::rows(hashes.iter().map(|hash| [hash]))?]).await?;
        tx.commit().await?;
        Ok(found)
    }

    /// The unexpired tokens of the user with this email or id, or of all users.
    pub async fn personal_tokens(&self, user: Option<&str>) -> Result<Vec<PersonalToken>> {
        let mut tx = self.read("list").await?;
        let [all, of_user] = sql!(
            "SELECT t.*, u.email FROM personal_tokens t JOIN user_ u ON u.id_ = t.user_id
             WHERE t.expires_at > $1 {} ORDER BY u.email, t.created_at, t.id",
            "",
            "AND t.user_id = $2"
        );
        let now = Param::Int(self.clock.now());
        let tokens = match user {
            None => tx.rows(all, &[now]).await?,
            Some(name) => match tx.user_named(name).await? {
                Some(user) => tx.rows(of_user, &[now, Param::Id(user)]).await?,
                None => reject!("there is no user with the email or the id {}", Shown(name)),
            },
        };
        tx.commit().await?;
        Ok(tokens)
    }

    /// Returns whether there was such a token. With `owner`, it must be that user's.
    pub async fn revoke_personal_token(
        &self,
        id: &str,
        owner: Option<UserId>,
        actor: &str,
    ) -> Result<bool> {
        let mut tx = self.write("personal_token").await?;
        let find = sql!("SELECT user_id FROM personal_tokens WHERE id = $1");
        let user = tx.rows::<(UserId,)>(find, &[id.into()]).await?.pop().map(|(user,)| user);
        let user = user.filter(|&user| owner.is_none_or(|owner| owner == user));
        if let Some(user) = user {
            tx.run(sql!("DELETE FROM personal_tokens WHERE id = $1"), &[id.into()]).await?;
            let event =
                Event { detail: Some(id), ..Event::new("revoke_personal_token", user, None) };
            tx.audit(actor, &[event]).await?;
        }
        tx.commit().await?;
        Ok(user.is_some())
    }

    pub async fn touch_personal_token(&self, id: &str, at: i64) -> Result<()> {
        let mut tx = self.write("personal_token").await?;
        let sql = sql!("UPDATE personal_tokens SET last_used_at = $2 WHERE id = $1");
        tx.run(sql, &[id.into(), Param::Int(at)]).await?;
        tx.commit().await
    }
}

impl Tx<'_> {
    /// The replica that checked the token may not have heard of a revocation yet.
    async fn may_still_issue(
        &mut self,
        new: &PersonalToken,
        revoked_until: Option<i64>,
    ) -> Result<bool> {
        let revoked = sql!("SELECT count(*) FROM revoked_tokens WHERE idp_iss = $1 AND jti = $2");
        let id = [new.idp_iss.as_str().into(), new.jti.as_deref().into()];
        let Found::One(now) = self.find_one(&new.identity()).await? else { return Ok(false) };
        Ok(now.id == new.user_id
            && !now.is_cut_off()
            && now.revoked_until == revoked_until
            && self.row::<(i64,)>(revoked, &id).await?.0 == 0)
    }

    async fn insert_personal_token(&mut self, new: &PersonalToken) -> Result<()> {
        let sql = sql!(
            "INSERT INTO personal_tokens (id, hash, name, idp_iss, idp_sub, origin,
                 jti, user_id, read_only, created_at, expires_at)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9 = 1, $10, $11)"
        );
        let texts = [&new.id, &new.hash, &new.name, &new.idp_iss, &new.idp_sub, &new.origin];
        let mut row = Vec::from(texts.map(|text| Param::from(text.as_str())));
        row.extend([new.jti.as_deref().into(), Param::Id(new.user_id)]);
        row.extend([new.read_only.into(), new.created_at, new.expires_at].map(Param::Int));
        self.run(sql, &row).await?;
        let identity = new.identity();
        let event = Event::new("create_personal_token", new.user_id, Some(&identity));
        self.audit("self-service", &[Event { detail: Some(&new.id), ..event }]).await
    }
}
