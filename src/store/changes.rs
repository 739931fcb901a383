//! Finds out whose accounts have changed, at a cost that does not depend on who is active.

use std::collections::{HashMap, HashSet};

use chrono::NaiveDateTime;

use super::error::Result;
use super::sql::sql;
use super::tx::{Param, PostgresTx, Tx};
use super::{RevokedIds, Schema, Store};
use crate::model::UserId;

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
pub struct OwnCursor(Option<Position>);

/// The newest event. A restored database hands out the lost ids again, so the id alone won't do.
#[derive(PartialEq)]
struct Position {
    server_started: String,
    id: i64,
    event: Option<(String,)>,
}

pub struct OwnChanges {
    pub changed: Changed,
    pub revocations: Revocations,
    /// Whether [`Store::complete_revocations`] has work to do.
    pub incomplete_revocations: bool,
}

pub enum Revocations {
    /// For [`RevokedIds::add`].
    New(Vec<String>),
    All(RevokedIds),
}

/// How REANA's tables stood at the last poll.
#[derive(Default)]
pub struct ReanaCursor {
    schema: Schema,
    /// Every transaction before this one had ended.
    horizon: i64,
    /// The row versions past the horizon. A long transaction makes them turn up repeatedly.
    reported: HashSet<(UserId, String)>,
    /// See [`PostgresTx::removals`].
    removals: i64,
    /// For each table, its number of rows and the newest `created`.
    row_counts: HashMap<&'static str, (i64, NaiveDateTime)>,
}

impl Store {
    pub async fn own_changes(&self, cursor: &mut OwnCursor) -> Result<OwnChanges> {
        let mut tx = self.read("poll").await?;
        let server_started = tx.primary_since().await?;
        let sql = sql!(
            "SELECT coalesce(max(id), 0), (SELECT count(*) FROM migrations) FROM audit_events"
        );
        let (id, migrations): (i64, i64) = tx.row(sql, &[]).await?;
        tx.ensure_new_enough(migrations as usize)?;
        let newest = Position { server_started, id, event: tx.event(id).await? };
        let known = match &cursor.0 {
            Some(seen) if *seen == newest => Some((Changed::Nothing, Vec::new())),
            Some(seen) if seen.server_started == newest.server_started && seen.id < id => {
                tx.changes_since(seen).await?
            }
            _ => None,
        };
        let (changed, revocations) = match known {
            Some((changed, new)) => (changed, Revocations::New(new)),
            None => (Changed::Everyone, Revocations::All(tx.revoked_ids().await?)),
        };
        let only_additions = match (&changed, &revocations) {
            (Changed::Users(users), Revocations::New(new)) => users.is_empty() && new.is_empty(),
            (changed, _) => matches!(changed, Changed::Nothing),
        };
        let incomplete_revocations = !only_additions && tx.has_incomplete_revocations().await?;
        tx.commit().await?;
        cursor.0 = Some(newest);
        Ok(OwnChanges { changed, revocations, incomplete_revocations })
    }

    /// Changed rows are told by the transaction that wrote them (`xmin`). Their `updated` column
    /// would miss a change made by hand, by a slow transaction or on a machine with a slow clock.
    pub async fn reana_changes(&self, cursor: &mut ReanaCursor) -> Result<Changed> {
        let mut tx = self.read("poll_reana").await?;
        let Some(mut pg) = tx.postgres() else {
            let (removals,) = tx.row(sql!("SELECT removals FROM edits"), &[]).await?;
            tx.commit().await?;
            let edited = std::mem::replace(&mut cursor.removals, removals) != removals;
            return Ok(if edited { Changed::Everyone } else { Changed::Nothing });
        };
        let removals = pg.removals().await?;
        let schema = pg.learn_schema(self).await?;
        let (horizon,) = pg.row("SELECT txid_snapshot_xmin(txid_current_snapshot())", &[]).await?;
        let mut next = ReanaCursor { schema, horizon, removals, ..ReanaCursor::default() };
        let mut everyone =
            schema != cursor.schema || removals != cursor.removals || horizon < cursor.horizon;
        let tables = [("user_", "id_"), ("user_token", "user_id")];
        for (table, user) in tables.into_iter().take(1 + usize::from(schema.tokens)) {
            everyone |= pg.lost_rows(table, cursor, &mut next).await?;
            if !everyone {
                let sql = format!(
                    "SELECT {user}, xmin::text FROM {table}
                     WHERE age(xmin) BETWEEN -1000000 AND age(($1 % 4294967296)::text::xid) LIMIT $2"
                );
                let rows =
                    pg.rows(&sql, &[Param::Int(cursor.horizon), Param::Int(MOST as i64)]).await?;
                everyone |= rows.len() == MOST;
                next.reported.extend(rows);
            }
        }
        if schema.idp_columns {
            // When REANA gives an identity to a second user, no row of the first one changes.
            let sql = "SELECT unnest(ARRAY[u.id_, m.user_id]), concat(m.id, u.id_) FROM user_ u
                       JOIN user_identities m ON m.idp_iss = u.idp_issuer AND m.idp_sub = u.idp_subject
                       WHERE m.user_id <> u.id_";
            next.reported.extend(pg.rows(sql, &[]).await?);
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
    async fn event(&mut self, id: i64) -> Result<Option<(String,)>> {
        let sql =
            sql!("SELECT concat(at, action, user_id, detail) FROM audit_events WHERE id = $1");
        Ok(self.rows(sql, &[Param::Int(id)]).await?.pop())
    }

    /// The users and the revocations of the later events, if those tell the whole story.
    async fn changes_since(&mut self, seen: &Position) -> Result<Option<(Changed, Vec<String>)>> {
        let sql = sql!(
            "SELECT action, user_id, detail FROM audit_events
                   WHERE id > $1 AND action NOT IN ('create', 'link') LIMIT $2"
        );
        let events: Vec<(String, Option<UserId>, Option<String>)> =
            self.rows(sql, &[Param::Int(seen.id), Param::Int(MOST as i64)]).await?;
        let pruned = events.iter().any(|(action, ..)| action == "prune");
        if pruned || events.len() == MOST || self.event(seen.id).await? != seen.event {
            return Ok(None);
        }
        let users = events.iter().filter_map(|(_, user, _)| *user).collect();
        let revocations = events.into_iter().filter(|(action, ..)| action == "revoke_token");
        let details = revocations.filter_map(|(.., detail)| detail);
        Ok(Some((Changed::Users(users), details.collect())))
    }
}

impl PostgresTx<'_, '_> {
    /// A number that moves when a user, a token or a mapping is deleted, or a mapping is edited.
    /// PostgreSQL's statistics lag by some seconds, but see a row that came and went between polls.
    async fn removals(&mut self) -> Result<i64> {
        let sql =
            "SELECT coalesce(sum(n_tup_del + n_tup_upd * (schemaname = 'reana_authz')::int), 0)::bigint
             FROM pg_stat_user_tables WHERE schemaname IN ('__reana', 'reana_authz')
             AND relname IN ('user_', 'user_token', 'user_identities')";
        Ok(self.row::<(i64,)>(sql, &[]).await?.0)
    }

    /// Whether there are fewer old rows than before. This holds where statistics are off, too.
    async fn lost_rows(
        &mut self,
        table: &'static str,
        before: &ReanaCursor,
        next: &mut ReanaCursor,
    ) -> Result<bool> {
        let (had, until) = before.row_counts.get(table).copied().unwrap_or_default();
        let sql = format!(
            "SELECT count(*), max(created), count(*) FILTER (WHERE created <= $1) FROM {table}"
        );
        let (all, newest, old): (i64, Option<NaiveDateTime>, i64) =
            self.row(&sql, &[Param::Time(until)]).await?;
        next.row_counts.insert(table, (all, newest.unwrap_or_default()));
        Ok(old < had)
    }
}
