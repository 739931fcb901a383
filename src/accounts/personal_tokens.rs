//! Finds personal tokens. Anyone can cause a lookup, so these are batched in a queue of their own.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::directory::unavailable;
use super::lookups::Lookups;
use super::{Accounts, Error};
use crate::model::{Identity, Origin, Tick};
use crate::store::PersonalToken;
use crate::telemetry::METRICS;
use crate::util::cache::{Cache, Expiring};
use crate::util::secret::Digest;

/// How exactly the last use is recorded, in seconds.
const PRECISION: i64 = 60;

pub struct PersonalTokens {
    pub(super) cache: Cache<Arc<StoredToken>>,
    lookups: Lookups<Digest, Option<Arc<StoredToken>>>,
}

pub struct StoredToken {
    pub row: PersonalToken,
    pub identity: Identity,
    pub origin: Origin,
    last_used_at: AtomicI64,
    tick: Tick,
}

impl PersonalTokens {
    pub fn new(bytes: u64) -> Self {
        let weight = |_: &Digest, token: &Arc<StoredToken>| 600 + token.origin.attributes.weight();
        Self { cache: Cache::new(bytes, weight), lookups: Lookups::new() }
    }
}

impl Accounts {
    pub fn cached_personal_token(&self, digest: &Digest) -> Option<Arc<StoredToken>> {
        let token = self.personal_tokens.cache.get(digest);
        let token = token.filter(|token| self.holds(Some(token.row.user_id), token.tick))?;
        METRICS.personal_token_cache.hit.inc();
        Some(token)
    }

    pub async fn find_personal_token(
        &self,
        digest: Digest,
    ) -> Result<Option<Arc<StoredToken>>, Error> {
        METRICS.personal_token_cache.miss.inc();
        self.ensure_up()?;
        self.personal_tokens.lookups.ask(digest).await
    }

    /// Records the use in the background.
    pub fn note_use(self: &Arc<Self>, token: &StoredToken, now: i64) {
        let due = |last: i64| (now - last >= PRECISION).then_some(now);
        if token.last_used_at.fetch_update(Relaxed, Relaxed, due).is_ok() {
            let (this, id) = (self.clone(), token.row.id.clone());
            tokio::spawn(
                async move { this.write(this.store.touch_personal_token(&id, now)).await },
            );
        }
    }

    pub(super) async fn answer_personal_lookups(&self) {
        self.personal_tokens.lookups.serve(|digests| self.load_personal_tokens(digests)).await;
    }

    /// Wrong tokens are not remembered, or a flood of them would push the others out.
    async fn load_personal_tokens(
        &self,
        digests: Vec<Digest>,
    ) -> Result<Vec<(Digest, Option<Arc<StoredToken>>)>, Error> {
        let (tick, hashes) =
            (self.watch.freshness.now(), Vec::from_iter(digests.iter().map(Digest::base64url)));
        let rows = self.store.find_personal_tokens(&hashes).await.map_err(unavailable)?;
        let mut rows: HashMap<_, _> = rows.into_iter().map(|row| (row.hash.clone(), row)).collect();
        let mut found = |digest, hash| {
            let mut row: PersonalToken = rows.remove(hash)?;
            let origin = serde_json::from_str(&std::mem::take(&mut row.origin)).ok()?;
            let (identity, last_used_at) = (row.identity(), row.last_used_at.unwrap_or(0).into());
            let value = Arc::new(StoredToken { row, identity, origin, last_used_at, tick });
            let entry = Expiring { value: value.clone(), lifetime: Duration::from_secs(3600) };
            self.personal_tokens.cache.insert(digest, entry);
            Some(value)
        };
        Ok(digests
            .iter()
            .zip(&hashes)
            .map(|(&digest, hash)| (digest, found(digest, hash)))
            .collect())
    }
}
