//! Browsers' logins. Their tokens arrive here sealed, and their cookies as hashes.

use super::Store;
use super::audit::Event;
use super::error::Result;
use super::sql::sql;
use super::tx::{Param, Tx};
use crate::model::{Account, Identity, UserId};

/// A user's oldest logins make way past this many.
const MOST_PER_USER: i64 = 50;

#[derive(sqlx::FromRow)]
pub struct WebLogin {
    pub id: String,
    pub user_id: UserId,
    pub idp_iss: String,
    pub idp_sub: String,
    pub user_agent: String,
    pub created_at: i64,
    pub last_used_at: i64,
    pub tokens: String,
    pub renew_at: i64,
    pub version: i64,
    pub leased_at: Option<i64>,
    pub retry_at: i64,
}

pub struct NewWebLogin<'a> {
    pub id: &'a str,
    /// As it was when the token was checked.
    pub account: &'a Account,
    pub identity: &'a Identity,
    pub oidc_sub: Option<&'a str>,
    pub oidc_sid: Option<&'a str>,
    pub user_agent: &'a str,
    pub tokens: &'a str,
    pub renew_at: i64,
}

/// Which logins to end.
#[derive(Clone, Copy)]
pub enum Ending<'a> {
    One(&'a str),
    /// One, if it is this user's.
    OfUser(&'a str, UserId),
    /// One, if no renewal has ended since this version.
    AtVersion(&'a str, i64),
    /// Those of a session at this issuer.
    OfSession {
        issuer: &'a str,
        sid: &'a str,
    },
    /// Those that a subject had begun by some time.
    OfSubject {
        issuer: &'a str,
        subject: &'a str,
        until: i64,
    },
    Expired {
        created_before: i64,
        used_before: i64,
    },
}

impl Store {
    /// Returns false if the user was cut off a moment ago.
    pub async fn add_web_login(&self, new: &NewWebLogin<'_>) -> Result<bool> {
        let user = new.account.id;
        let mut tx = self.write("web_login").await?;
        let now = tx.accounts(vec![user]).await?.remove(&user);
        let stands = now
            .is_some_and(|now| !now.is_cut_off() && now.revoked_until == new.account.revoked_until);
        if stands {
            let insert = sql!(
                "INSERT INTO web_logins (id, user_id, idp_iss, idp_sub, oidc_sub, oidc_sid, user_agent,
                     tokens, renew_at, created_at, last_used_at)
                 VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $10) ON CONFLICT DO NOTHING"
            );
            let row = [
                new.id.into(),
                Param::Id(user),
                Param::from(&*new.identity.issuer),
                Param::from(&*new.identity.subject),
                new.oidc_sub.into(),
                new.oidc_sid.into(),
                new.user_agent.into(),
                new.tokens.into(),
                Param::Int(new.renew_at),
                Param::Int(self.clock.now()),
            ];
            tx.run(insert, &row).await?;
            let surplus = sql!(
                "DELETE FROM web_logins WHERE user_id = $1 AND id NOT IN (SELECT id FROM web_logins
                     WHERE user_id = $1 ORDER BY id = $2 DESC, last_used_at DESC LIMIT $3)
                 RETURNING *"
            );
            let kept = [Param::Id(user), new.id.into(), Param::Int(MOST_PER_USER)];
            let ended = tx.rows(surplus, &kept).await?;
            tx.note_ended(&ended, "surplus").await?;
        }
        tx.commit().await?;
        Ok(stands)
    }

    pub async fn web_login(&self, id: &str) -> Result<Option<WebLogin>> {
        let mut tx = self.read("web_login_lookup").await?;
        let login =
            tx.rows(sql!("SELECT * FROM web_logins WHERE id = $1"), &[id.into()]).await?.pop();
        tx.commit().await?;
        Ok(login)
    }

    /// The newest first.
    pub async fn web_logins(&self, user: UserId) -> Result<Vec<WebLogin>> {
        let mut tx = self.read("list").await?;
        let sql = sql!("SELECT * FROM web_logins WHERE user_id = $1 ORDER BY created_at DESC, id");
        let logins = tx.rows(sql, &[Param::Id(user)]).await?;
        tx.commit().await?;
        Ok(logins)
    }

    pub async fn touch_web_login(&self, id: &str, at: i64) -> Result<()> {
        let mut tx = self.write("web_login").await?;
        let sql =
            sql!("UPDATE web_logins SET last_used_at = $2 WHERE id = $1 AND last_used_at < $2");
        tx.run(sql, &[id.into(), Param::Int(at)]).await?;
        tx.commit().await
    }

    /// Whether the caller is now the only one who may use this version's refresh token.
    pub async fn lease_web_login(&self, login: &WebLogin) -> Result<bool> {
        let mut tx = self.write("web_login").await?;
        let sql = sql!(
            "UPDATE web_logins SET leased_at = $3
             WHERE id = $1 AND version = $2 AND leased_at IS NULL RETURNING 1"
        );
        let params =
            [login.id.as_str().into(), Param::Int(login.version), Param::Int(self.clock.now())];
        let leased = !tx.rows::<()>(sql, &params).await?.is_empty();
        tx.commit().await?;
        Ok(leased)
    }

    /// Ends the lease, and stores the login's `tokens`, `renew_at` and `retry_at`. Returns
    /// whether the login still exists.
    pub async fn release_web_login(&self, login: &WebLogin) -> Result<bool> {
        let mut tx = self.write("web_login").await?;
        let sql = sql!(
            "UPDATE web_logins SET leased_at = NULL, version = version + 1,
                 tokens = $3, renew_at = $4, retry_at = $5
             WHERE id = $1 AND version = $2"
        );
        let params = [
            login.id.as_str().into(),
            Param::Int(login.version),
            login.tokens.as_str().into(),
            Param::Int(login.renew_at),
            Param::Int(login.retry_at),
        ];
        tx.run(sql, &params).await?;
        let exists = sql!("SELECT count(*) FROM web_logins WHERE id = $1");
        let (count,): (i64,) = tx.row(exists, &params[..1]).await?;
        tx.commit().await?;
        Ok(count > 0)
    }

    /// Returns those that it ended. If there are none, it writes nothing and takes no lock.
    pub async fn end_web_logins(&self, which: Ending<'_>, why: &str) -> Result<Vec<WebLogin>> {
        let (kind, params) = match which {
            Ending::One(id) => (0, vec![id.into()]),
            Ending::OfUser(id, user) => (1, vec![id.into(), Param::Id(user)]),
            Ending::AtVersion(id, version) => (2, vec![id.into(), Param::Int(version)]),
            Ending::OfSession { issuer, sid } => (3, vec![issuer.into(), sid.into()]),
            Ending::OfSubject { issuer, subject, until } => {
                (4, vec![issuer.into(), subject.into(), Param::Int(until)])
            }
            Ending::Expired { created_before, used_before } => {
                (5, vec![Param::Int(created_before), Param::Int(used_before)])
            }
        };
        let mut tx = self.read("web_login_lookup").await?;
        let find = sql!(
            "SELECT id FROM web_logins WHERE {}",
            "id = $1",
            "id = $1 AND user_id = $2",
            "id = $1 AND version = $2",
            "idp_iss = $1 AND oidc_sid = $2",
            "idp_iss = $1 AND oidc_sub = $2 AND created_at <= $3",
            "created_at < $1 OR last_used_at < $2 LIMIT 1000"
        );
        let ids: Vec<(String,)> = tx.rows(find[kind], &params).await?;
        tx.commit().await?;
        if ids.is_empty() {
            return Ok(Vec::new());
        }
        let mut tx = self.write("web_login").await?;
        let delete =
            sql!("DELETE FROM web_logins WHERE id IN (SELECT j.value->>0 FROM {rows}) RETURNING *");
        let ended = tx.rows(delete, &[Param::rows(ids)?]).await?;
        tx.note_ended(&ended, why).await?;
        tx.commit().await?;
        Ok(ended)
    }
}

impl Tx<'_> {
    /// By these events the other replicas learn of it.
    async fn note_ended(&mut self, ended: &[WebLogin], why: &str) -> Result<()> {
        let event = |login: &WebLogin| Event {
            detail: Some(why),
            ..Event::new("end_login", login.user_id, None)
        };
        self.audit("web-login", &Vec::from_iter(ended.iter().map(event))).await
    }
}
