//! REANA's own tokens: checking the key, granting one, and who still depends on them.

use std::collections::HashMap;

use serde::Serialize;
use uuid::Uuid;

use super::audit::Event;
use super::error::{Result, reject};
use super::sql::sql;
use super::tx::{Param, Tx};
use super::{Found, Store};
use crate::model::Auth;
use crate::model::{Identity, UserId};
use crate::reana::TokenCipher;
use crate::util::secret::Secret;

/// A user who used a token this recently still depends on it.
const RECENT: i64 = 30 * 86_400;

pub(super) const NO_TOKENS: &str = "an embedded store has none of REANA's own tokens";

/// What the configuration needs of REANA's own tokens.
#[derive(Clone, Copy, PartialEq)]
pub struct TokenUse<'a> {
    pub cipher: Option<&'a TokenCipher>,
    pub bridge: bool,
}

#[derive(Default)]
pub struct Use {
    pub requests: i64,
    pub last_used: i64,
}

#[derive(Serialize, sqlx::FromRow)]
pub struct MigrationProgress {
    pub users: i64,
    pub without_identity: i64,
    pub using_legacy: i64,
    #[serde(skip)]
    pub using_tokens: i64,
    #[serde(skip)]
    pub using_gitlab: i64,
}

impl Store {
    /// Checks that the database suits the `[legacy]` settings. Returns whether a token bore the
    /// key out; without any token there is no telling.
    pub async fn check_legacy(&self, tokens: TokenUse<'_>) -> Result<bool> {
        let has_tokens = self.schema().tokens;
        if tokens.bridge && !has_tokens {
            reject!(
                "this REANA has no table user_token, so it is 0.95 or later; set `upstream.mode = \"bearer\"`"
            );
        }
        let Some(cipher) = tokens.cipher.filter(|_| has_tokens) else {
            return Ok(false);
        };
        let mut tx = self.read("inspect").await?;
        let Some(mut pg) = tx.postgres() else { return tx.commit().await.map(|()| false) };
        let sql = "SELECT encode(token, 'escape') FROM user_token
                   WHERE token IS NOT NULL AND status::text = 'active' LIMIT 20";
        let sample: Vec<(String,)> = pg.rows(sql, &[]).await?;
        tx.commit().await?;
        let opened =
            sample.iter().filter_map(|(sealed,)| cipher.open(&Secret::new(&**sealed))).count();
        if 2 * opened < sample.len() {
            reject!(
                "REANA_SECRET_KEY (or `legacy.secret_key`) does not decrypt REANA's tokens; give the \
             value that REANA's server has"
            );
        }
        Ok(opened > 0)
    }

    /// Gives the identity's user a token, unless the user has one or is cut off.
    pub async fn grant(&self, identity: &Identity, cipher: &TokenCipher) -> Result<Found> {
        let mut tx = self.write("grant").await?;
        if let Found::One(account) = tx.find_one(identity).await?
            && account.tokens.is_empty()
            && !account.is_cut_off()
        {
            tx.insert_token(account.id, cipher).await?;
            tx.audit("bridge", &[Event::new("grant", account.id, Some(identity))]).await?;
        }
        let found = tx.find_one(identity).await?;
        tx.commit().await?;
        Ok(found)
    }

    pub async fn record_use(&self, uses: &HashMap<(UserId, Auth), Use>) -> Result<()> {
        let mut tx = self.write("usage").await?;
        let Some(mut pg) = tx.postgres() else { reject!("{NO_TOKENS}") };
        let sql = "INSERT INTO legacy_use AS old (user_id, auth, requests, last_used)
                   SELECT u.id_, j.value->>1, (j.value->>2)::bigint, (j.value->>3)::bigint
                   FROM jsonb_array_elements($1::jsonb) j
                   JOIN user_ u ON u.id_ = (j.value->>0)::uuid
                   ON CONFLICT (user_id, auth) DO UPDATE SET requests = old.requests + excluded.requests,
                       last_used = greatest(old.last_used, excluded.last_used)";
        let rows =
            uses.iter().map(|((user, auth), n)| (user, auth.name(), n.requests, n.last_used));
        pg.run(sql, &[Param::rows(rows)?]).await?;
        tx.commit().await
    }

    pub async fn migration_progress(&self) -> Result<MigrationProgress> {
        let mut tx = self.read("census").await?;
        let sql = sql!(
            "SELECT (SELECT count(*) FROM user_) AS users,
                 (SELECT count(*) FROM user_ u WHERE NOT EXISTS (SELECT 1 FROM {mappings} m
                     WHERE m.user_id = u.id_ AND m.idp_iss IS NOT NULL)) AS without_identity,
                 count(DISTINCT user_id) AS using_legacy,
                 count(*) FILTER (WHERE auth = 'legacy') AS using_tokens,
                 count(*) FILTER (WHERE auth = 'gitlab') AS using_gitlab
             FROM legacy_use WHERE last_used > $1"
        );
        let progress = tx.row(sql, &[Param::Int(self.clock.now() - RECENT)]).await?;
        tx.commit().await?;
        Ok(progress)
    }

    /// All recorded use, by user and kind.
    pub async fn uses(&self) -> Result<HashMap<(UserId, String), Use>> {
        let mut tx = self.read("list").await?;
        let sql = sql!("SELECT user_id, auth, requests, last_used FROM legacy_use");
        let rows: Vec<(UserId, String, i64, i64)> = tx.rows(sql, &[]).await?;
        tx.commit().await?;
        let entry = |(user, auth, requests, last_used)| ((user, auth), Use { requests, last_used });
        Ok(rows.into_iter().map(entry).collect())
    }
}

impl Tx<'_> {
    /// As in REANA, a pending request becomes the token. Two active ones would break its server.
    pub(super) async fn insert_token(&mut self, user: UserId, cipher: &TokenCipher) -> Result<()> {
        let Some(mut pg) = self.postgres() else { reject!("{NO_TOKENS}") };
        let sql = "WITH requested AS (
                       UPDATE user_token
                       SET token = convert_to($2, 'UTF8'), status = 'active', updated = $3
                       WHERE id_ = (SELECT id_ FROM user_token WHERE user_id = $1
                                    AND status::text = 'requested' ORDER BY created DESC LIMIT 1)
                       RETURNING id_)
                   INSERT INTO user_token (id_, user_id, token, status, type_, created, updated)
                   SELECT $4::uuid, $1, convert_to($2, 'UTF8'), 'active', 'reana', $3, $3
                   WHERE NOT EXISTS (SELECT FROM requested)";
        let (sealed, id) = (cipher.generate()?, Uuid::new_v4().to_string());
        pg.run(sql, &[Param::Id(user), sealed.expose().into(), Param::now(), id.as_str().into()])
            .await
    }
}
