//! Finds the account of an identity, from the cache wherever it can.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;

use super::Error;
use super::lookups::Lookups;
use super::personal_tokens::PersonalTokens;
use super::usage::Usage;
use super::watch::{Cursors, Watch};
use super::workflows::Workflows;
use crate::model::{Account, Identity, Mode, Tick, UserId};
use crate::reana::TokenCipher;
use crate::store::{self, Newcomer};
use crate::store::{Found, Key, Linking, Mapping, NewLink, Provisioning, Store};
use crate::telemetry::METRICS;
use crate::util::cache::{Cache, Expiring};
use crate::util::secret::Secret;
use crate::util::single_flight::SingleFlight;

/// The most users that may be waiting for a write.
const WRITES: usize = 256;

pub struct Accounts {
    pub store: Store,
    pub watch: Watch,
    pub usage: Usage,
    pub(super) workflows: Workflows,
    pub(super) personal_tokens: PersonalTokens,
    cache: Cache<Entry, Key>,
    identity_lookups: Lookups<Key, Entry>,
    /// Anyone can cause these, so they have a queue of their own.
    legacy_lookups: Lookups<Key, Entry>,
    writes: SingleFlight<(Identity, Mode), Result<Entry, Error>>,
    links: SingleFlight<(Identity, UserId), Result<Linking, Error>>,
    /// Reads that are not batched. Few run at a time, so that the pool has room for the rest.
    reads: Semaphore,
}

#[derive(Clone)]
struct Entry {
    tick: Tick,
    found: Found,
    /// For somebody without an account: the terms on which they came, and what that led to. With
    /// this, a retry costs no query.
    provisioning: Option<Arc<(Terms, Provisioning)>>,
}

/// A newcomer's email, and whether they may be created or linked.
type Terms = (String, bool, bool);

impl Accounts {
    pub fn new(store: Store, cache_bytes: u64, grace: Duration) -> Self {
        Self {
            store,
            watch: Watch::new(grace),
            usage: Usage::default(),
            workflows: Workflows::default(),
            personal_tokens: PersonalTokens::new(cache_bytes / 2),
            cache: Cache::new(cache_bytes, weight),
            identity_lookups: Lookups::new(),
            legacy_lookups: Lookups::new(),
            writes: SingleFlight::new(WRITES),
            links: SingleFlight::new(WRITES),
            reads: Semaphore::new(2),
        }
    }

    /// Answers lookups and follows changes, for ever.
    pub async fn run(&self, cursors: Cursors) {
        tokio::join!(
            self.watch.run(&self.store, cursors),
            self.usage.run(&self.store),
            self.answer_lookups()
        );
    }

    pub async fn answer_lookups(&self) {
        tokio::join!(
            self.identity_lookups.serve(|keys| self.load(keys)),
            self.legacy_lookups.serve(|keys| self.load(keys)),
            self.answer_personal_lookups(),
        );
    }

    /// The answer of [`Self::find`], if there is an account and it can be had without waiting.
    pub fn cached_account(&self, identity: &Identity) -> Option<Arc<Account>> {
        let Found::One(account) = self.cached(&Key::Identity(identity.clone()))?.found else {
            return None;
        };
        METRICS.identity_cache.hit.inc();
        Some(account)
    }

    pub async fn find(&self, identity: &Identity) -> Result<Option<Arc<Account>>, Error> {
        account_in(
            self.look_up(Key::Identity(identity.clone()), &self.identity_lookups).await?.found,
        )
    }

    /// The owner of one of REANA's tokens, whether or not that is still active.
    pub async fn find_legacy(&self, sealed: &Secret) -> Result<Option<Arc<Account>>, Error> {
        account_in(self.look_up(Key::Legacy(sealed.clone()), &self.legacy_lookups).await?.found)
    }

    /// Creates an account for a newcomer or links one, as far as the issuer's settings allow.
    pub async fn provision(
        self: &Arc<Self>,
        newcomer: Newcomer,
        mode: Mode,
    ) -> Result<Provisioning, Error> {
        let terms =
            (newcomer.person.email.clone(), newcomer.create.is_some(), newcomer.link_by_email);
        let holds = |(known, provisioning): &(Terms, Provisioning)| {
            let is_refusal = matches!(
                provisioning,
                Provisioning::EmailTaken | Provisioning::LinkRevoked | Provisioning::NoAccount
            );
            *known == terms && (is_refusal || mode == Mode::DryRun)
        };
        let (this, identity) = (self.clone(), newcomer.identity.clone());
        let entry = match self.cached(&Key::Identity(identity.clone())) {
            Some(entry @ Entry { found: Found::One(_), .. }) => entry,
            Some(entry) if entry.provisioning.as_deref().is_some_and(holds) => entry,
            _ => {
                let work = async move {
                    let provisioning = if mode == Mode::Live {
                        this.store.provision(&newcomer).await?
                    } else {
                        let _turn = this.reads.acquire().await;
                        this.store.plan_provisioning(&newcomer).await?
                    };
                    Ok(match provisioning {
                        Provisioning::Known(found) => (found, None),
                        other => (Found::Nobody, Some(Arc::new((terms, other)))),
                    })
                };
                self.run_once(identity, mode, work).await?
            }
        };
        account_in(entry.found.clone())?;
        Ok(entry.provisioning.map_or(Provisioning::Known(entry.found), |known| known.1.clone()))
    }

    /// Gives the identity's user one of REANA's tokens.
    pub async fn grant(
        self: &Arc<Self>,
        identity: &Identity,
        cipher: &TokenCipher,
    ) -> Result<Option<Arc<Account>>, Error> {
        let (this, owner, cipher) = (self.clone(), identity.clone(), cipher.clone());
        let grant = async move { Ok((this.store.grant(&owner, &cipher).await?, None)) };
        account_in(self.run_once(identity.clone(), Mode::Live, grant).await?.found)
    }

    pub async fn link(self: &Arc<Self>, link: NewLink) -> Result<Linking, Error> {
        self.ensure_up()?;
        let (this, key) = (self.clone(), (link.token.identity.clone(), link.user));
        let link = async move {
            let linking = this.store.link(&link).await.map_err(unavailable)?;
            this.cache.remove(&Key::Identity(link.token.identity));
            Ok(linking)
        };
        self.links.join(key, link).await?
    }

    pub async fn unlink(&self, user: UserId, identity: &Identity) -> Result<(), Error> {
        self.ensure_up()?;
        self.store.unlink(user, identity).await.map_err(unavailable)
    }

    pub async fn mappings(&self, user: UserId) -> Result<Vec<Mapping>, Error> {
        self.read(self.store.identities(Some(user))).await
    }

    /// Runs a read that is not batched, when it is its turn.
    pub async fn read<T>(
        &self,
        query: impl Future<Output = Result<T, store::Error>>,
    ) -> Result<T, Error> {
        self.ensure_up()?;
        let _turn = self.reads.acquire().await;
        query.await.map_err(unavailable)
    }

    /// Runs a write, unless the database is known to be unreachable.
    pub async fn write<T>(
        &self,
        change: impl Future<Output = Result<T, store::Error>>,
    ) -> Result<T, Error> {
        self.ensure_up()?;
        change.await.map_err(unavailable)
    }

    pub fn measure(&self) {
        METRICS.measure_cache("identities", self.cache.size());
        METRICS.measure_cache("personal_tokens", self.personal_tokens.cache.size());
    }

    async fn look_up(&self, key: Key, lookups: &Lookups<Key, Entry>) -> Result<Entry, Error> {
        if let Some(entry) = self.cached(&key) {
            METRICS.identity_cache.hit.inc();
            return Ok(entry);
        }
        METRICS.identity_cache.miss.inc();
        self.ensure_up()?;
        lookups.ask(key).await
    }

    /// Runs one piece of work at a time for `identity`, to its end, and caches what it found.
    async fn run_once(
        self: &Arc<Self>,
        identity: Identity,
        mode: Mode,
        work: impl Future<Output = Result<(Found, Option<Arc<(Terms, Provisioning)>>), store::Error>>
        + Send
        + 'static,
    ) -> Result<Entry, Error> {
        self.ensure_up()?;
        let (this, key) = (self.clone(), Key::Identity(identity.clone()));
        let remembered = async move {
            let tick = this.watch.freshness.now();
            let (found, provisioning) = work.await.map_err(unavailable)?;
            let entry = Entry { tick, found, provisioning };
            this.remember(key, &entry);
            Ok(entry)
        };
        self.writes.join((identity, mode), remembered).await?
    }

    /// Changes are followed, so the lifetimes are a backstop, for what is done to the tables by hand.
    fn remember(&self, key: Key, entry: &Entry) {
        let seconds = if let Found::One(_) = entry.found { 6 * 3600 } else { 20 };
        self.cache
            .insert(key, Expiring { value: entry.clone(), lifetime: Duration::from_secs(seconds) });
    }

    fn cached(&self, key: &Key) -> Option<Entry> {
        let entry = self.cache.get(key)?;
        let user = if let Found::One(account) = &entry.found { Some(account.id) } else { None };
        self.holds(user, entry.tick).then_some(entry)
    }

    /// Whether what was read of `user` at `tick` may still be used.
    pub fn holds(&self, user: Option<UserId>, tick: Tick) -> bool {
        self.watch.is_current() && self.watch.freshness.holds(user, tick)
    }

    async fn load(&self, keys: Vec<Key>) -> Result<Vec<(Key, Entry)>, Error> {
        let (mut answers, mut missing) = (Vec::new(), Vec::new());
        for key in keys {
            // The batch before this one may have asked already.
            match self.cached(&key) {
                Some(entry) => answers.push((key, entry)),
                None => missing.push(key),
            }
        }
        if !missing.is_empty() {
            self.ensure_up()?;
            let tick = self.watch.freshness.now();
            let found = self.store.find(&missing).await.map_err(unavailable)?;
            for (key, found) in missing.into_iter().zip(found) {
                let entry = Entry { tick, found, provisioning: None };
                // Wrong tokens are not remembered, or a flood of them would push the users out.
                if !matches!((&key, &entry.found), (Key::Legacy(_), Found::Nobody)) {
                    self.remember(key.clone(), &entry);
                }
                answers.push((key, entry));
            }
        }
        Ok(answers)
    }

    /// While the database is known to be unreachable, nobody is kept waiting for it.
    pub(super) fn ensure_up(&self) -> Result<(), Error> {
        if self.watch.is_up() { Ok(()) } else { Err(Error::StoreUnavailable) }
    }
}

fn account_in(found: Found) -> Result<Option<Arc<Account>>, Error> {
    match found {
        Found::Nobody => Ok(None),
        Found::One(account) => Ok(Some(account)),
        Found::Several => Err(Error::IdentityConflict),
    }
}

fn weight(key: &Key, entry: &Entry) -> usize {
    let key = match key {
        Key::Identity(identity) => identity.subject.len(),
        Key::Legacy(sealed) => sealed.expose().len(),
    };
    let held = match &entry.found {
        Found::One(account) => {
            size_of::<Account>()
                + account.email.len()
                + 100 * (account.tokens.len() + account.service_accounts.len())
        }
        _ => entry
            .provisioning
            .as_ref()
            .map_or(0, |known| size_of::<Account>() + 2 * known.0.0.len()),
    };
    key + held
}

pub(super) fn unavailable(error: store::Error) -> Error {
    tracing::error!(error = format!("{error:#}"), "a database operation failed");
    Error::StoreUnavailable
}
