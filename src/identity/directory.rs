//! Finds the account of an identity, from the cache wherever it can.

use std::sync::Arc;
use std::time::{Duration, Instant};

use moka::Expiry;
use moka::future::Cache;
use moka::policy::EvictionPolicy;

use super::freshness::Tick;
use super::lookups::Lookups;
use super::usage::Usage;
use super::watch::{Cursors, Watch};
use super::{Account, Identity, Newcomer};
use crate::config::Config;
use crate::decision::{Code, Refusal};
use crate::flights::Flights;
use crate::reana::TokenCipher;
use crate::secret::Secret;
use crate::store::{Arrival, Found, Key, Store};
use crate::telemetry::METRICS;
use crate::text::Shown;
use crate::token::ENTRY_OVERHEAD;

/// The most users that may be waiting for a write.
const WRITES: usize = 256;

pub struct Directory {
    pub store: Store,
    pub watch: Watch,
    pub usage: Usage,
    cache: Cache<Key, Entry>,
    identity_lookups: Lookups<Key, Found>,
    /// Anyone can cause these, so they have a queue of their own.
    legacy_lookups: Lookups<Key, Found>,
    writes: Flights<Identity, Entry>,
}

#[derive(Clone)]
struct Entry {
    tick: Tick,
    found: Found,
    /// The email with which this identity was turned away, and whether it has an account. With
    /// this, a retry costs no write.
    turned_away: Option<(Arc<str>, bool)>,
}

/// Changes are followed, so these are only a backstop, for what is done to the tables by hand.
struct Lifetime;

impl Expiry<Key, Entry> for Lifetime {
    fn expire_after_create(&self, _: &Key, entry: &Entry, _: Instant) -> Option<Duration> {
        Some(Duration::from_secs(if let Found::One(_) = entry.found { 6 * 3600 } else { 20 }))
    }

    fn expire_after_update(
        &self,
        key: &Key,
        entry: &Entry,
        at: Instant,
        _: Option<Duration>,
    ) -> Option<Duration> {
        self.expire_after_create(key, entry, at)
    }
}

impl Directory {
    pub fn new(store: Store, config: &Config) -> Self {
        let cache = Cache::builder()
            .max_capacity(config.cache.identities)
            .eviction_policy(EvictionPolicy::lru())
            .weigher(weight)
            .expire_after(Lifetime);
        Self {
            store,
            watch: Watch::new(config.store.grace),
            usage: Usage::default(),
            cache: cache.build(),
            identity_lookups: Lookups::new(),
            legacy_lookups: Lookups::new(),
            writes: Flights::new(WRITES),
        }
    }

    /// Answers lookups and follows changes, for ever.
    pub async fn run(&self, cursors: Cursors) {
        tokio::join!(
            self.watch.keep(&self.store, cursors),
            self.usage.keep(&self.store),
            self.identity_lookups.serve(|keys| self.load(keys)),
            self.legacy_lookups.serve(|keys| self.load(keys)),
        );
    }

    pub async fn find(&self, identity: &Identity) -> Result<Option<Arc<Account>>, Refusal> {
        self.look_up(Key::Identity(identity.clone()), &self.identity_lookups).await
    }

    /// The owner of one of REANA's tokens, whether or not that is still active.
    pub async fn find_legacy(&self, sealed: &Secret) -> Result<Option<Arc<Account>>, Refusal> {
        self.look_up(Key::Legacy(sealed.clone()), &self.legacy_lookups).await
    }

    /// Creates an account for a newcomer or links one, as far as the issuer's settings allow.
    pub async fn welcome(
        self: &Arc<Self>,
        newcomer: Newcomer,
    ) -> Result<Option<Arc<Account>>, Refusal> {
        let (identity, email) =
            (newcomer.identity.clone(), Arc::<str>::from(&*newcomer.person.email));
        // What the issuer's settings allow may have changed since, so "no account" holds for less.
        let holds = |(tried, taken): &(Arc<str>, bool)| {
            *tried == email && (*taken || newcomer.create.is_none())
        };
        let entry = match self.cached(&Key::Identity(identity.clone())).await {
            Some(entry @ Entry { found: Found::One(_), .. }) => entry,
            Some(entry) if entry.turned_away.as_ref().is_some_and(holds) => entry,
            _ => {
                let this = self.clone();
                let arrive = async move {
                    Ok(match this.store.welcome(&newcomer).await? {
                        Arrival::Known(found) => (found, None),
                        Arrival::TurnedAway { email_taken } => {
                            (Found::Nobody, Some((email, email_taken)))
                        }
                    })
                };
                self.write(identity, arrive).await?
            }
        };
        match entry.turned_away {
            Some((email, true)) => Err(link_required(&email)),
            _ => account_of(entry.found),
        }
    }

    /// Gives the identity's user one of REANA's tokens.
    pub async fn grant(
        self: &Arc<Self>,
        identity: &Identity,
        cipher: &TokenCipher,
    ) -> Result<Option<Arc<Account>>, Refusal> {
        let (this, owner, cipher) = (self.clone(), identity.clone(), cipher.clone());
        let grant = async move { Ok((this.store.grant(&owner, &cipher).await?, None)) };
        account_of(self.write(identity.clone(), grant).await?.found)
    }

    pub async fn measure(&self) {
        METRICS.measure_cache("identities", &self.cache).await;
    }

    async fn look_up(
        &self,
        key: Key,
        lookups: &Lookups<Key, Found>,
    ) -> Result<Option<Arc<Account>>, Refusal> {
        if let Some(entry) = self.cached(&key).await {
            METRICS.identity_cache.hit.inc();
            return account_of(entry.found);
        }
        METRICS.identity_cache.miss.inc();
        self.ensure_up()?;
        account_of(lookups.ask(key).await?)
    }

    /// Runs one write at a time for `identity`, to its end, and caches what it found.
    async fn write(
        self: &Arc<Self>,
        identity: Identity,
        write: impl Future<Output = anyhow::Result<(Found, Option<(Arc<str>, bool)>)>> + Send + 'static,
    ) -> Result<Entry, Refusal> {
        self.ensure_up()?;
        let (this, key) = (self.clone(), Key::Identity(identity.clone()));
        let remembered = async move {
            let tick = this.watch.freshness.now();
            let (found, turned_away) = write.await.map_err(unavailable)?;
            let entry = Entry { tick, found, turned_away };
            this.cache.insert(key, entry.clone()).await;
            Ok(entry)
        };
        self.writes.join(identity, remembered).await
    }

    async fn cached(&self, key: &Key) -> Option<Entry> {
        let entry = self.cache.get(key).await?;
        let user = if let Found::One(account) = &entry.found { Some(account.id) } else { None };
        (self.watch.is_current() && self.watch.freshness.holds(user, entry.tick)).then_some(entry)
    }

    async fn load(&self, keys: Vec<Key>) -> Result<Vec<(Key, Found)>, Refusal> {
        let (mut answers, mut missing) = (Vec::new(), Vec::new());
        for key in keys {
            // The batch before this one may have asked already.
            match self.cached(&key).await {
                Some(entry) => answers.push((key, entry.found)),
                None => missing.push(key),
            }
        }
        if !missing.is_empty() {
            self.ensure_up()?;
            let tick = self.watch.freshness.now();
            let found = self.store.find(&missing).await.map_err(unavailable)?;
            for (key, found) in missing.into_iter().zip(found) {
                // Wrong tokens are not remembered, or a flood of them would push the users out.
                if !matches!((&key, &found), (Key::Legacy(_), Found::Nobody)) {
                    let entry = Entry { tick, found: found.clone(), turned_away: None };
                    self.cache.insert(key.clone(), entry).await;
                }
                answers.push((key, found));
            }
        }
        Ok(answers)
    }

    /// While the database is known to be away, nobody is kept waiting for it.
    fn ensure_up(&self) -> Result<(), Refusal> {
        if self.watch.is_up() { Ok(()) } else { Err(Refusal::store_unavailable()) }
    }
}

fn weight(key: &Key, entry: &Entry) -> u32 {
    let key = match key {
        Key::Identity(identity) => identity.subject.len(),
        Key::Legacy(sealed) => sealed.expose().len(),
    };
    let held = match &entry.found {
        Found::One(account) => {
            size_of::<Account>() + account.email.len() + 100 * account.tokens.len()
        }
        _ => entry.turned_away.as_ref().map_or(0, |(email, _)| email.len()),
    };
    (ENTRY_OVERHEAD + key + held) as u32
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
