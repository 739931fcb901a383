//! Finds the account of an identity, from the cache wherever it can.

use std::sync::Arc;
use std::time::{Duration, Instant};

use moka::Expiry;
use moka::future::Cache;
use moka::policy::EvictionPolicy;

use super::freshness::Tick;
use super::lookups::Lookups;
use super::watch::{Cursors, Watch};
use super::{Account, Identity, Newcomer};
use crate::config::Config;
use crate::decision::{Code, Refusal};
use crate::flights::Flights;
use crate::store::{Arrival, Found, Store};
use crate::telemetry::METRICS;
use crate::text::Shown;
use crate::token::ENTRY_OVERHEAD;

/// The most users that may be waiting to be created.
const ARRIVALS: usize = 256;

pub struct Directory {
    pub store: Store,
    pub watch: Watch,
    cache: Cache<Identity, Entry>,
    lookups: Lookups<Identity, Found>,
    arrivals: Flights<Identity, Arc<Account>>,
}

#[derive(Clone)]
struct Entry {
    tick: Tick,
    found: Found,
    /// The email that kept this identity from getting an account, so that a retry costs no write.
    taken: Option<Arc<str>>,
}

/// Changes are followed, so these are only a backstop, for what is done to the tables by hand.
struct Lifetime;

impl Expiry<Identity, Entry> for Lifetime {
    fn expire_after_create(&self, _: &Identity, entry: &Entry, _: Instant) -> Option<Duration> {
        Some(Duration::from_secs(if let Found::One(_) = entry.found { 6 * 3600 } else { 20 }))
    }

    fn expire_after_update(
        &self,
        key: &Identity,
        entry: &Entry,
        at: Instant,
        _: Option<Duration>,
    ) -> Option<Duration> {
        self.expire_after_create(key, entry, at)
    }
}

impl Directory {
    pub fn new(store: Store, config: &Config) -> Self {
        let weight = |identity: &Identity, entry: &Entry| {
            let held = match &entry.found {
                Found::One(account) => size_of::<Account>() + account.email.len(),
                _ => entry.taken.as_deref().map_or(0, str::len),
            };
            (ENTRY_OVERHEAD + identity.subject.len() + held) as u32
        };
        let cache = Cache::builder()
            .max_capacity(config.cache.identities)
            .eviction_policy(EvictionPolicy::lru())
            .weigher(weight)
            .expire_after(Lifetime);
        Self {
            store,
            watch: Watch::new(config.store.grace),
            cache: cache.build(),
            lookups: Lookups::new(),
            arrivals: Flights::new(ARRIVALS),
        }
    }

    /// Answers lookups and follows changes, for ever.
    pub async fn run(&self, cursors: Cursors) {
        tokio::join!(
            self.watch.keep(&self.store, cursors),
            self.lookups.serve(|keys| self.load(keys))
        );
    }

    pub async fn find(&self, identity: &Identity) -> Result<Option<Arc<Account>>, Refusal> {
        let found = if let Some(entry) = self.cached(identity).await {
            METRICS.identity_cache.hit.inc();
            entry.found
        } else {
            METRICS.identity_cache.miss.inc();
            self.ensure_up()?;
            self.lookups.ask(identity.clone()).await?
        };
        account_of(found)
    }

    /// Gives a newcomer an account, unless the email has one.
    pub async fn welcome(self: &Arc<Self>, newcomer: Newcomer) -> Result<Arc<Account>, Refusal> {
        match self.cached(&newcomer.identity).await {
            Some(Entry { found: Found::One(account), .. }) => return Ok(account),
            Some(Entry { taken: Some(email), .. }) if *email == newcomer.person.email => {
                return Err(link_required(&email));
            }
            _ => self.ensure_up()?,
        }
        let (this, identity) = (self.clone(), newcomer.identity.clone());
        let arrive = async move {
            let (tick, email) = (this.watch.freshness.now(), newcomer.person.email.as_str());
            let (found, taken) = match this.store.welcome(&newcomer).await.map_err(unavailable)? {
                Arrival::Known(found) => (found, None),
                Arrival::EmailTaken => (Found::Nobody, Some(email.into())),
            };
            this.cache.insert(newcomer.identity, Entry { tick, found: found.clone(), taken }).await;
            account_of(found)?.ok_or_else(|| link_required(email))
        };
        self.arrivals.join(identity, arrive).await
    }

    pub async fn measure(&self) {
        METRICS.measure_cache("identities", &self.cache).await;
    }

    async fn cached(&self, identity: &Identity) -> Option<Entry> {
        let entry = self.cache.get(identity).await?;
        let user = if let Found::One(account) = &entry.found { Some(account.id) } else { None };
        (self.watch.is_current() && self.watch.freshness.holds(user, entry.tick)).then_some(entry)
    }

    async fn load(&self, identities: Vec<Identity>) -> Result<Vec<(Identity, Found)>, Refusal> {
        let (mut answers, mut missing) = (Vec::new(), Vec::new());
        for identity in identities {
            // The batch before this one may have asked already.
            match self.cached(&identity).await {
                Some(entry) => answers.push((identity, entry.found)),
                None => missing.push(identity),
            }
        }
        if !missing.is_empty() {
            self.ensure_up()?;
            let tick = self.watch.freshness.now();
            let found = self.store.find(&Vec::from_iter(&missing)).await.map_err(unavailable)?;
            for (identity, found) in missing.into_iter().zip(found) {
                let entry = Entry { tick, found: found.clone(), taken: None };
                self.cache.insert(identity.clone(), entry).await;
                answers.push((identity, found));
            }
        }
        Ok(answers)
    }

    /// While the database is known to be away, nobody is kept waiting for it.
    fn ensure_up(&self) -> Result<(), Refusal> {
        if self.watch.is_up() { Ok(()) } else { Err(Refusal::store_unavailable()) }
    }
}

fn account_of(found: Found) -> Result<Option<Arc<Account>>, Refusal> {
    match found {
        Found::Nobody => Ok(None),
        Found::One(account) => Ok(Some(account)),
        Found::Several => Err(Code::IdentityConflict.because(
            "Your identity is mapped to two accounts. Ask your REANA administrator to remove one \
             mapping.",
        )),
    }
}

fn link_required(email: &str) -> Refusal {
    Code::AccountLinkRequired.because(format!(
        "A REANA account with the email {} exists already. If it is yours, ask your REANA \
         administrator to link your identity to it.",
        Shown(email)
    ))
}

fn unavailable(error: anyhow::Error) -> Refusal {
    tracing::error!(error = format!("{error:#}"), "a database operation failed");
    Refusal::store_unavailable()
}
