//! Finds out whose accounts have changed, at a cost that does not depend on who is active.

use std::collections::{HashMap, HashSet};

use chrono::NaiveDateTime;

use super::tx::{Param, Tx};
use super::{RevokedTokens, Schema, Store};
use crate::identity::UserId;

/// Past this many changed users, everybody is looked up afresh.
const MOST: usize = 10_000;

pub enum Changed {
    Nothing,
    /// Empty if there are only new users and mappings.
    Users(Vec<UserId>),
    Everyone,
}

/// How far our audit events have been read.
#[derive(Default)]
pub struct OwnCursor(Option<i64>);

/// How REANA's tables stood at the last look.
#[derive(Default)]
pub struct ReanaCursor {
    schema: Schema,
    /// Every transaction before this one had ended.
    horizon: i64,
    /// The row versions past the horizon. A long transaction makes them turn up repeatedly.
    reported: HashSet<(UserId, String)>,
    /// See [`Tx::removals`].
    removals: i64,
    /// For each table, its number of rows and the newest `created`.
    census: HashMap<&'static str, (i64, NaiveDateTime)>,
}

impl Store {
    /// Also returns the revoked tokens, if they may have changed.
    pub async fn own_changes(
        &self,
        cursor: &mut OwnCursor,
    ) -> anyhow::Result<(Changed, Option<RevokedTokens>)> {
        let mut tx = self.read("poll").await?;
        let newest = "SELECT coalesce(max(id), 0) FROM reana_authz.audit_events";
        let (newest,): (i64,) = tx.row(newest, &[]).await?;
        let changed = match cursor.0 {
            Some(seen) if seen == newest => Changed::Nothing,
            Some(seen) if seen < newest => {
                let sql = "SELECT DISTINCT user_id FROM reana_authz.audit_events
                           WHERE id > $1 AND action NOT IN ('create', 'link') AND user_id IS NOT NULL
                           LIMIT $2";
                let users: Vec<(UserId,)> =
                    tx.rows(sql, &[Param::Int(seen), Param::Int(MOST as i64)]).await?;
                match users.len() {
                    MOST => Changed::Everyone,
                    _ => Changed::Users(users.into_iter().map(|(user,)| user).collect()),
                }
            }
            // The first look, or a database that was restored from a backup.
            _ => Changed::Everyone,
        };
        let revocations = "SELECT count(*) FROM reana_authz.audit_events
                           WHERE id > $1 AND action = 'revoke_token'";
        let reread = match (&changed, cursor.0) {
            (Changed::Nothing, _) => false,
            (Changed::Users(_), Some(seen)) => {
                tx.row::<(i64,)>(revocations, &[Param::Int(seen)]).await?.0 > 0
            }
            _ => true,
        };
        let revoked = if reread { Some(tx.revoked_tokens().await?) } else { None };
        tx.commit().await?;
        cursor.0 = Some(newest);
        Ok((changed, revoked))
    }

    /// Changed rows are told by the transaction that wrote them (`xmin`). Their `updated` column
    /// would miss a change made by hand, by a slow transaction or on a machine with a slow clock.
    pub async fn reana_changes(&self, cursor: &mut ReanaCursor) -> anyhow::Result<Changed> {
        let mut tx = self.read("poll_reana").await?;
        let removals = tx.removals().await?;
        if self.is_embedded() {
            tx.commit().await?;
            let edited = std::mem::replace(&mut cursor.removals, removals) != removals;
            return Ok(if edited { Changed::Everyone } else { Changed::Nothing });
        }
        let schema = tx.learn_schema().await?;
        let (horizon,) = tx.row("SELECT txid_snapshot_xmin(txid_current_snapshot())", &[]).await?;
        let mut next = ReanaCursor { schema, horizon, removals, ..ReanaCursor::default() };
        let mut everyone =
            schema != cursor.schema || removals != cursor.removals || horizon < cursor.horizon;
        let tables = [("user_", "id_"), ("user_token", "user_id")];
        for (table, user) in tables.into_iter().take(1 + usize::from(schema.tokens)) {
            everyone |= tx.lost_rows(table, cursor, &mut next).await?;
            if !everyone {
                let sql = format!(
                    "SELECT {user}, xmin::text FROM __reana.{table}
                     WHERE age(xmin) BETWEEN -1000000 AND age(($1 % 4294967296)::text::xid) LIMIT $2"
                );
                let rows =
                    tx.rows(&sql, &[Param::Int(cursor.horizon), Param::Int(MOST as i64)]).await?;
                everyone |= rows.len() == MOST;
                next.reported.extend(rows);
            }
        }
        tx.commit().await?;
        let users: Vec<UserId> =
            next.reported.difference(&cursor.reported).map(|row| row.0).collect();
        *cursor = next;
        Ok(match users.is_empty() {
            _ if everyone => Changed::Everyone,
            true => Changed::Nothing,
            false => Changed::Users(users),
        })
    }
}

impl Tx<'_> {
    /// A number that moves when a user, a token or a mapping is deleted, or a mapping is edited.
    /// PostgreSQL's statistics lag by some seconds, but see a row that came and went between looks.
    async fn removals(&mut self) -> anyhow::Result<i64> {
        let sql = if self.store.is_embedded() {
            "SELECT removals FROM edits"
        } else {
            "SELECT coalesce(sum(n_tup_del + n_tup_upd * (schemaname = 'reana_authz')::int), 0)::bigint
             FROM pg_stat_user_tables WHERE schemaname IN ('__reana', 'reana_authz')
             AND relname IN ('user_', 'user_token', 'user_identities')"
        };
        Ok(self.row::<(i64,)>(sql, &[]).await?.0)
    }

    /// Whether there are fewer old rows than before. This holds where statistics are off, too.
    async fn lost_rows(
        &mut self,
        table: &'static str,
        before: &ReanaCursor,
        next: &mut ReanaCursor,
    ) -> anyhow::Result<bool> {
        let (had, until) = before.census.get(table).copied().unwrap_or_default();
        let sql = format!(
            "SELECT count(*), max(created), count(*) FILTER (WHERE created <= $1) FROM __reana.{table}"
        );
        let (all, newest, old): (i64, Option<NaiveDateTime>, i64) =
            self.row(&sql, &[Param::Time(until)]).await?;
        next.census.insert(table, (all, newest.unwrap_or_default()));
        Ok(old < had)
    }
}
