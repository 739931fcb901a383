//! Blocks and revocations.

use std::collections::{HashMap, HashSet};

use anyhow::Context;
use serde::Serialize;

use super::Store;
use super::audit::Event;
use super::tx::{Param, Tx};
use crate::identity::{Account, UserId};
use crate::text::Shown;
use crate::token::now;

/// The revoked `jti` values of each issuer.
pub type RevokedTokens = HashMap<String, HashSet<String>>;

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
    ) -> anyhow::Result<Account> {
        let mut tx = self.write("block").await?;
        let account = tx.account_named(email).await?;
        if account.blocked != blocked {
            tx.set_blocked(account.id, blocked, reason, actor).await?;
        }
        tx.commit().await?;
        Ok(account)
    }

    /// Blocks everybody whom REANA has banned. Returns how many were not blocked yet.
    pub async fn block_banned(&self, actor: &str) -> anyhow::Result<usize> {
        let mut tx = self.write("block").await?;
        let mut accounts = tx.all_accounts().await?;
        accounts.retain(|account| account.banned && !account.blocked);
        for account in &accounts {
            tx.set_blocked(account.id, true, Some("token revoked in REANA"), actor).await?;
        }
        tx.commit().await?;
        Ok(accounts.len())
    }

    pub async fn blocks(&self) -> anyhow::Result<Vec<Block>> {
        let mut tx = self.read("list").await?;
        let sql = "SELECT c.user_id, u.email, c.reason FROM reana_authz.user_cutoffs c
                   JOIN __reana.user_ u ON u.id_ = c.user_id WHERE c.blocked ORDER BY u.email";
        let blocks = tx.rows(sql, &[]).await?;
        tx.commit().await?;
        Ok(blocks)
    }

    /// Revokes all the tokens that the user has been issued so far.
    pub async fn revoke_user(&self, email: &str, actor: &str) -> anyhow::Result<()> {
        let mut tx = self.write("revoke").await?;
        let account = tx.account_named(email).await?;
        let sql = "INSERT INTO reana_authz.user_cutoffs (user_id, revoked_until) VALUES ($1, $2)
                   ON CONFLICT (user_id) DO UPDATE SET revoked_until = $2";
        let until = now().max(account.revoked_until.unwrap_or(0));
        tx.run(sql, &[Param::Id(account.id), Param::Int(until)]).await?;
        tx.audit(actor, &[Event::new("revoke_user", account.id, None)]).await?;
        tx.commit().await
    }

    pub async fn revoke_token(&self, issuer: &str, jti: &str, actor: &str) -> anyhow::Result<()> {
        let mut tx = self.write("revoke").await?;
        let sql = "INSERT INTO reana_authz.revoked_tokens (idp_iss, jti) VALUES ($1, $2)
                   ON CONFLICT DO NOTHING";
        tx.run(sql, &[issuer.into(), jti.into()]).await?;
        let detail = format!("{jti} of {issuer}");
        let event =
            Event { action: "revoke_token", user: None, identity: None, detail: Some(&detail) };
        tx.audit(actor, &[event]).await?;
        tx.commit().await
    }
}

impl Tx<'_> {
    pub(super) async fn revoked_tokens(&mut self) -> anyhow::Result<RevokedTokens> {
        let mut revoked = RevokedTokens::new();
        for (issuer, jti) in
            self.rows("SELECT idp_iss, jti FROM reana_authz.revoked_tokens", &[]).await?
        {
            revoked.entry(issuer).or_default().insert(jti);
        }
        Ok(revoked)
    }

    async fn set_blocked(
        &mut self,
        user: UserId,
        blocked: bool,
        reason: Option<&str>,
        actor: &str,
    ) -> anyhow::Result<()> {
        let sql = "INSERT INTO reana_authz.user_cutoffs (user_id, blocked, reason) VALUES ($1, $2 = 1, $3)
                   ON CONFLICT (user_id) DO UPDATE SET blocked = excluded.blocked, reason = $3";
        self.run(sql, &[Param::Id(user), Param::Int(blocked.into()), reason.into()]).await?;
        let action = if blocked { "block" } else { "unblock" };
        self.audit(actor, &[Event { detail: reason, ..Event::new(action, user, None) }]).await
    }

    async fn account_named(&mut self, email: &str) -> anyhow::Result<Account> {
        let user = self.user_named(email).await?;
        let account = self.accounts(Vec::from_iter(user)).await?.into_values().next();
        account.with_context(|| format!("there is no user with the email {}", Shown(email)))
    }
}
