//! One issuer's keys, kept fresh by a background worker.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use tokio::sync::{Notify, Semaphore, watch};
use tokio::time::{Instant, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::Error;
use super::KeySet;
use super::jwt::Jwt;
use super::key_set::Mismatch;
use crate::util::clock::Clock;
use crate::util::lock;
use crate::util::secret::Digest;

/// The least time between two fetches that tokens cause.
const COOLDOWN: Duration = Duration::from_secs(10);
/// The most requests that wait for one issuer's fetch. More would use up the proxy's connections.
const WAITERS: usize = 256;
const LONGEST_BACKOFF: Duration = Duration::from_secs(30);

pub struct KeyCache {
    shared: Arc<Shared>,
    max_stale: Duration,
    waiters: Semaphore,
    _worker: AbortOnDropHandle<()>,
}

/// A signature that the keys at hand do not confirm.
#[derive(Clone, Copy)]
pub struct FailedCheck {
    /// `None` if there are no usable keys.
    mismatch: Option<Mismatch>,
    attempts: u64,
}

struct Shared {
    current: ArcSwapOption<Fetched>,
    state: Mutex<State>,
    wake: Notify,
    /// The number of attempts that have ended.
    attempts: watch::Sender<u64>,
}

pub struct Fetched {
    pub keys: KeySet,
    pub at: Instant,
    /// When the fetch began, by the clock that tokens use.
    began: i64,
}

struct State {
    fetching: bool,
    last_attempt: Instant,
    /// The last fetch that a token caused, and that token's key id.
    last_demand: Option<(Instant, Option<String>)>,
    error: Option<String>,
}

impl KeyCache {
    pub fn start<F>(
        refresh: Duration,
        max_stale: Duration,
        clock: Clock,
        fetch: impl Fn() -> F + Send + 'static,
    ) -> Self
    where
        F: Future<Output = anyhow::Result<KeySet>> + Send + 'static,
    {
        let state =
            State { fetching: true, last_attempt: Instant::now(), last_demand: None, error: None };
        let shared = Arc::new(Shared {
            current: ArcSwapOption::empty(),
            state: Mutex::new(state),
            wake: Notify::new(),
            attempts: watch::Sender::new(0),
        });
        let worker =
            AbortOnDropHandle::new(tokio::spawn(shared.clone().work(refresh, clock, fetch)));
        Self { shared, max_stale, waiters: Semaphore::new(WAITERS), _worker: worker }
    }

    /// Checks the signature, with one shared fetch if the keys may have changed.
    pub async fn verify(&self, jwt: &Jwt<'_>) -> Result<Digest, Error> {
        match self.check(jwt) {
            Ok(fingerprint) => Ok(fingerprint),
            Err(failed) => self.refetch_and_check(jwt, failed).await,
        }
    }

    /// The half of [`Self::verify`] that never waits.
    pub fn check(&self, jwt: &Jwt<'_>) -> Result<Digest, FailedCheck> {
        let attempts = *self.shared.attempts.borrow();
        let fetched = self.usable().ok_or(FailedCheck { mismatch: None, attempts })?;
        fetched
            .keys
            .verify(jwt)
            .map_err(|mismatch| FailedCheck { mismatch: Some(mismatch), attempts })
    }

    /// The other half: waits for a fetch, if one is allowed, and checks again.
    pub async fn refetch_and_check(
        &self,
        jwt: &Jwt<'_>,
        mut failed: FailedCheck,
    ) -> Result<Digest, Error> {
        let mut attempts = self.shared.attempts.subscribe();
        // The fetch that is joined may have begun before the rotation, hence a second round.
        for _ in 0..2 {
            let bad_signature = failed.mismatch == Some(Mismatch::BadSignature);
            if !self.shared.demand(jwt, bad_signature, failed.attempts) {
                break;
            }
            let _waiting = self.waiters.try_acquire().map_err(|_| Error::IssuerUnavailable)?;
            let _ = attempts.wait_for(|&ended| ended > failed.attempts).await;
            failed = match self.check(jwt) {
                Ok(fingerprint) => return Ok(fingerprint),
                Err(failed) => failed,
            };
            if self.would_have_seen(jwt) {
                break;
            }
        }
        let fetched = self.current();
        let unusable = fetched.as_ref().and_then(|fetched| fetched.keys.why_unusable(jwt));
        if let (Some(Mismatch::UnknownKey), Some(why)) = (failed.mismatch, unusable) {
            return Err(Error::invalid(format!("its issuer's key is not usable: {why}")));
        }
        Err(match failed.mismatch {
            Some(Mismatch::BadSignature) => Error::invalid("its signature is wrong"),
            Some(Mismatch::UnknownKey) if self.would_have_seen(jwt) => {
                Error::invalid("its signature is by no key that its issuer publishes")
            }
            Some(Mismatch::UnknownKey) => Error::KeyNotFetchedYet,
            None => Error::IssuerUnavailable,
        })
    }

    /// Whether the key is still published, and the keys are not stale.
    pub fn trusts(&self, fingerprint: &Digest) -> bool {
        let current = self.shared.current.load();
        current.as_ref().is_some_and(|f| self.is_usable(f) && f.keys.contains(fingerprint))
    }

    pub fn current(&self) -> Option<Arc<Fetched>> {
        self.shared.current.load_full()
    }

    /// Why the last attempt failed, if it did.
    pub fn error(&self) -> Option<String> {
        lock(&self.shared.state).error.clone()
    }

    pub async fn first_attempt(&self) {
        let _ = self.shared.attempts.subscribe().wait_for(|&attempts| attempts > 0).await;
    }

    fn usable(&self) -> Option<Arc<Fetched>> {
        self.current().filter(|fetched| self.is_usable(fetched))
    }

    fn is_usable(&self, fetched: &Fetched) -> bool {
        fetched.keys.len() > 0 && fetched.at.elapsed() < self.max_stale
    }

    /// Whether our keys are recent enough to include the token's, if it were genuine.
    ///
    /// If not, the answer is "try again": a 401 would send a user with a good token off to log in.
    fn would_have_seen(&self, jwt: &Jwt<'_>) -> bool {
        let Some(fetched) = self.current() else { return false };
        let issued_before = matches!(jwt.claims.time("iat"), Ok(Some(iat)) if iat < fetched.began);
        let state = lock(&self.shared.state);
        let asked_for = |(at, key_id): &(Instant, _)| *key_id == jwt.key_id && *at <= fetched.at;
        issued_before || state.error.is_none() && state.last_demand.as_ref().is_some_and(asked_for)
    }
}

impl Shared {
    /// Asks for a fetch after the first `attempts`. Returns whether there is or was one.
    fn demand(&self, jwt: &Jwt<'_>, bad_signature: bool, attempts: u64) -> bool {
        let mut state = lock(&self.state);
        if *self.attempts.borrow() > attempts {
            return true;
        }
        // INDIGO keeps its key id when it changes its key, so a bad signature may mean a rotation.
        // It far more often means a bad token, which need not wait for an issuer that is failing.
        if bad_signature && state.error.is_some() {
            return false;
        }
        if state.fetching {
            return true;
        }
        let last = match &state.last_demand {
            _ if bad_signature || state.error.is_some() => Some(state.last_attempt),
            demand => demand.as_ref().map(|&(at, _)| at),
        };
        if last.is_some_and(|last| last.elapsed() < COOLDOWN) {
            return false;
        }
        if !bad_signature {
            state.last_demand = Some((Instant::now(), jwt.key_id.clone()));
        }
        state.fetching = true;
        self.wake.notify_one();
        true
    }

    async fn work<F>(self: Arc<Self>, refresh: Duration, clock: Clock, fetch: impl Fn() -> F)
    where
        F: Future<Output = anyhow::Result<KeySet>>,
    {
        let mut backoff = Duration::ZERO;
        loop {
            let began = clock.now();
            let error = match fetch().await {
                Ok(keys) => {
                    // An issuer that withdraws every key is obeyed, and counts as failing.
                    let error = (keys.len() == 0)
                        .then(|| format!("it publishes no usable key{}", keys.remarks()));
                    self.current.store(Some(Arc::new(Fetched { keys, at: Instant::now(), began })));
                    error
                }
                Err(error) => Some(format!("{error:#}")),
            };
            backoff = match error {
                Some(_) => (backoff * 2).clamp(Duration::from_secs(1), LONGEST_BACKOFF),
                None => Duration::ZERO,
            };
            {
                let mut state = lock(&self.state);
                (state.fetching, state.last_attempt, state.error) = (false, Instant::now(), error);
                self.attempts.send_modify(|attempts| *attempts += 1);
            }
            let pause = if backoff.is_zero() { refresh } else { backoff.min(refresh) };
            let _ = timeout(pause, self.wake.notified()).await;
            lock(&self.state).fetching = true;
        }
    }
}

#[cfg(test)]
mod tests;
