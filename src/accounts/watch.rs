//! Polls the database: whether it is reachable, and what has changed in it.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use arc_swap::ArcSwap;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};

use super::freshness::Freshness;
use crate::store::{Changed, Error, OwnCursor, ReanaCursor, Revocations, RevokedIds, Store};
use crate::telemetry::METRICS;
use crate::token::VerifiedToken;

/// How often our own changes are polled for. They must take hold within 2 seconds.
const OWN_INTERVAL: Duration = Duration::from_millis(400);
/// By then every replica that is healthy has seen a change.
pub const PROPAGATION_TIME: Duration = Duration::from_millis(600);
const OWN_TIMEOUT: Duration = Duration::from_secs(2);
/// How often REANA's changes are polled for. They must take hold within 30 seconds.
const REANA_INTERVAL: Duration = Duration::from_secs(10);

pub struct Watch {
    pub freshness: Freshness,
    revoked: ArcSwap<RevokedIds>,
    grace: Duration,
    origin: Instant,
    /// Until when, in milliseconds from `origin`, each kind of poll keeps the cache valid.
    own_until: AtomicU64,
    reana_until: AtomicU64,
    up: AtomicBool,
    /// Set when our own events had to be read afresh. The database may then be a restored one,
    /// whose transaction ids mean nothing to the cursor on REANA's tables.
    reana_cursor_lost: AtomicBool,
    incomplete_revocations: Notify,
}

#[derive(Default)]
pub struct Cursors {
    own: OwnCursor,
    reana: ReanaCursor,
}

impl Watch {
    pub fn new(grace: Duration) -> Self {
        Self {
            freshness: Freshness::new(),
            revoked: ArcSwap::default(),
            grace,
            origin: Instant::now(),
            own_until: AtomicU64::new(0),
            reana_until: AtomicU64::new(0),
            up: AtomicBool::new(false),
            reana_cursor_lost: AtomicBool::new(false),
            incomplete_revocations: Notify::new(),
        }
    }

    /// Whether the database answered the last poll.
    pub fn is_up(&self) -> bool {
        self.up.load(Relaxed)
    }

    /// Whether changes were seen recently enough for cached accounts to be used.
    pub fn is_current(&self) -> bool {
        self.millis(Instant::now())
            < self.own_until.load(Relaxed).min(self.reana_until.load(Relaxed))
    }

    pub fn is_revoked(&self, token: &VerifiedToken) -> bool {
        let issuer = &token.identity.issuer;
        (token.token_id.as_deref())
            .is_some_and(|id| self.revoked.load().contains(issuer, id, token.issued_at))
    }

    pub async fn first_poll(&self, store: &Store) -> Result<Cursors, Error> {
        let mut cursors = Cursors::default();
        self.poll_reana(store, &mut cursors.reana).await?;
        self.poll_own(store, &mut cursors.own).await?;
        self.reana_cursor_lost.store(false, Relaxed);
        Ok(cursors)
    }

    pub async fn run(&self, store: &Store, Cursors { mut own, mut reana }: Cursors) {
        let own = async {
            loop {
                sleep(OWN_INTERVAL).await;
                let Err(error) = self.poll_own(store, &mut own).await else { continue };
                // Anything may happen to a database while it is not polled.
                own = OwnCursor::default();
                let outdated =
                    matches!(error, Error::TooOld(_)) && self.own_until.swap(0, Relaxed) > 0;
                if self.mark(false) || outdated {
                    tracing::error!(error = format!("{error:#}"), "the database cannot be used");
                }
            }
        };
        let reana = async {
            let mut pause = REANA_INTERVAL;
            loop {
                sleep(pause).await;
                if self.reana_cursor_lost.swap(false, Relaxed) {
                    reana = ReanaCursor::default();
                }
                let poll = self.poll_reana(store, &mut reana).await;
                if let (Err(error), true) = (&poll, self.is_up()) {
                    tracing::error!(error = format!("{error:#}"), "cannot read REANA's tables");
                }
                pause = if poll.is_ok() { REANA_INTERVAL } else { Duration::from_secs(1) };
            }
        };
        let revocations = async {
            loop {
                self.incomplete_revocations.notified().await;
                while store.complete_revocations().await.is_err() {
                    sleep(REANA_INTERVAL).await;
                }
            }
        };
        tokio::join!(own, reana, revocations);
    }

    async fn poll_own(&self, store: &Store, cursor: &mut OwnCursor) -> Result<(), Error> {
        let began = Instant::now();
        let changes = timeout(OWN_TIMEOUT, store.own_changes(cursor)).await;
        let changes = changes
            .map_err(|late| Error::timeout(format!("no answer from {}", store.place()), late))??;
        self.freshness.note(&changes.changed);
        self.reana_cursor_lost.fetch_or(matches!(changes.changed, Changed::Everyone), Relaxed);
        match changes.revocations {
            Revocations::All(all) => self.revoked.store(all.into()),
            Revocations::New(new) if new.is_empty() => {}
            Revocations::New(new) => {
                let mut all = RevokedIds::clone(&self.revoked.load());
                new.iter().for_each(|detail| all.add(detail));
                self.revoked.store(all.into());
            }
        }
        if changes.incomplete_revocations {
            self.incomplete_revocations.notify_one();
        }
        self.own_until.store(self.millis(began + self.grace), Relaxed);
        if self.mark(true) {
            tracing::info!(store = store.place(), "the database is up");
        }
        Ok(())
    }

    async fn poll_reana(&self, store: &Store, cursor: &mut ReanaCursor) -> Result<(), Error> {
        let began = Instant::now();
        let changed = store.reana_changes(cursor).await?;
        self.freshness.note(&changed);
        if !matches!(changed, Changed::Nothing)
            && store.has_links_revoked_in_reana().await.unwrap_or(true)
        {
            self.incomplete_revocations.notify_one();
        }
        self.reana_until.store(self.millis(began + REANA_INTERVAL + self.grace), Relaxed);
        Ok(())
    }

    /// Returns whether that is a change.
    fn mark(&self, up: bool) -> bool {
        METRICS.store_up.set(up.into());
        self.up.swap(up, Relaxed) != up
    }

    fn millis(&self, time: Instant) -> u64 {
        time.duration_since(self.origin).as_millis() as u64
    }
}
