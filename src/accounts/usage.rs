//! Who still uses REANA's own tokens: counted in memory, and written now and then.

use std::collections::HashMap;
use std::sync::Mutex;
use std::time::Duration;

use tokio::time::sleep;

use crate::model::Auth;
use crate::model::UserId;
use crate::store::{Store, Use};
use crate::telemetry::METRICS;
use crate::util::lock;

const INTERVAL: Duration = Duration::from_secs(10);
const INTERVALS_PER_COUNT: u32 = 3;

/// It holds at most two entries per user.
#[derive(Default)]
pub struct Usage(Mutex<HashMap<(UserId, Auth), Use>>);

impl Usage {
    pub fn note(&self, user: UserId, auth: Auth, now: i64) {
        self.add((user, auth), Use { requests: 1, last_used: now });
    }

    /// Writes the counts, and keeps the gauges of the migration up to date, for ever.
    pub async fn run(&self, store: &Store) {
        for round in (0..INTERVALS_PER_COUNT).cycle() {
            if (self.flush(store).await || round == 0)
                && let Ok(counts) = store.migration_progress().await
            {
                METRICS
                    .users
                    .with_label_values(&["true"])
                    .set(counts.users - counts.without_identity);
                METRICS.users.with_label_values(&["false"]).set(counts.without_identity);
                METRICS.legacy_users.with_label_values(&["legacy"]).set(counts.using_tokens);
                METRICS.legacy_users.with_label_values(&["gitlab"]).set(counts.using_gitlab);
            }
            sleep(INTERVAL).await;
        }
    }

    /// Returns whether anything was written. What cannot be written now is kept for next time.
    pub async fn flush(&self, store: &Store) -> bool {
        let pending = std::mem::take(&mut *lock(&self.0));
        let written = !pending.is_empty() && store.record_use(&pending).await.is_ok();
        if !written {
            pending.into_iter().for_each(|(key, counted)| self.add(key, counted));
        }
        written
    }

    fn add(&self, key: (UserId, Auth), more: Use) {
        let mut pending = lock(&self.0);
        let counted = pending.entry(key).or_default();
        counted.requests += more.requests;
        counted.last_used = counted.last_used.max(more.last_used);
    }
}
