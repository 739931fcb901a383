//! Blocks and revocations.

use serde::Serialize;

use super::audit::Event;
use super::error::Result;
use super::sql::sql;
use super::tx::{Param, Tx};
use super::{EndedLink, Error, Store};
use crate::model::{Account, UserId};
use crate::util::text::Shown;

#[derive(Serialize, sqlx::FromRow)]
pub struct Block {
    pub user_id: UserId,
    pub email: String,
    pub reason: Option<String>,
}

impl Store {
    /// Blocks or unblocks. Returns the account as it was before.
    pub async fn set_blocked(
        &self,
        email: &str,
        blocked: bool,
        reason: Option<&str>,
        actor: &str,
    ) -> Result<Account> {
        let mut tx = self.write("block").await?;
        let account = tx.account_named(email).await?;
        if account.blocked != blocked {
            tx.set_blocked(account.id, blocked, reason, actor).await?;
        }
        tx.commit().await?;
        Ok(account)
    }

    /// Blocks everybody whom REANA has banned. Returns how many were not blocked yet.
    pub async fn block_banned(&self, actor: &str) -> Result<usize> {
        let mut tx = self.write("block").await?;
        let mut accounts = tx.all_accounts().await?;
        accounts.retain(|account| account.banned && !account.blocked);
        for account in &accounts {
            tx.set_blocked(account.id, true, Some("token revoked in REANA"), actor).await?;
        }
        tx.commit().await?;
        Ok(accounts.len())
    }

    pub async fn blocks(&self) -> Result<Vec<Block>> {
        let mut tx = self.read("list").await?;
        let sql = sql!(
            "SELECT c.user_id, u.email, c.reason FROM user_cutoffs c
                   JOIN user_ u ON u.id_ = c.user_id WHERE c.blocked ORDER BY u.email"
        );
        let blocks = tx.rows(sql, &[]).await?;
        tx.commit().await?;
        Ok(blocks)
    }

    /// Revokes all the tokens that the user has been issued so far, and with them the links that
    /// they made, unless those are to be kept.
    pub async fn revoke_user(
        &self,
        user: &str,
        keep_links: bool,
        actor: &str,
    ) -> Result<(Account, Vec<EndedLink>)> {
        let mut tx = self.write("revoke").await?;
        let account = tx.account_named(user).await?;
        let until = self.clock.now().max(account.revoked_until.unwrap_or(0));
        let params = [Param::Id(account.id), Param::Int(until)];
        let sql = sql!(
            "INSERT INTO user_cutoffs (user_id, revoked_until) VALUES ($1, $2)
                   ON CONFLICT (user_id) DO UPDATE SET revoked_until = $2"
        );
        tx.run(sql, &params).await?;
        if self.schema().tokens
            && let Some(mut pg) = tx.postgres()
        {
            // A row's `created` is when the token was asked for, not when it was granted.
            let sql = "INSERT INTO revoked_reana_tokens (user_id, revoked_until, token_ids)
                       SELECT $1, $2, coalesce(string_agg(id_::text, ' '), '') FROM user_token
                       WHERE user_id = $1 AND token IS NOT NULL
                       ON CONFLICT (user_id) DO UPDATE
                       SET revoked_until = $2, token_ids = excluded.token_ids";
            pg.run(sql, &params).await?;
        }
        tx.audit(actor, &[Event::new("revoke_user", account.id, None)]).await?;
        let exempt = sql!("UPDATE self_service_links SET revoked_until = $2 WHERE user_id = $1");
        let through = Param::Int(if keep_links { until } else { 0 });
        tx.run(exempt, &[Param::Id(account.id), through]).await?;
        let ended = tx.end_revoked_links(actor).await?;
        tx.commit().await?;
        Ok((account, ended))
    }
}

impl Tx<'_> {
    async fn set_blocked(
        &mut self,
        user: UserId,
        blocked: bool,
        reason: Option<&str>,
        actor: &str,
    ) -> Result<()> {
        let sql = sql!(
            "INSERT INTO user_cutoffs (user_id, blocked, reason) VALUES ($1, $2 = 1, $3)
                   ON CONFLICT (user_id) DO UPDATE SET blocked = excluded.blocked, reason = $3"
        );
        self.run(sql, &[Param::Id(user), Param::Int(blocked.into()), reason.into()]).await?;
        let action = if blocked { "block" } else { "unblock" };
        self.audit(actor, &[Event { detail: reason, ..Event::new(action, user, None) }]).await
    }

    async fn account_named(&mut self, email: &str) -> Result<Account> {
        let user = self.user_named(email).await?;
        let account = self.accounts(Vec::from_iter(user)).await?.into_values().next();
        let unknown = || format!("there is no user with the email or the id {}", Shown(email));
        account.ok_or_else(|| Error::Rejected(unknown()))
    }
}
