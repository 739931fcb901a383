//! From a cookie to its current access token, out of the cache wherever possible.

use std::collections::HashSet;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::Semaphore;

use super::grant::Grant;
use super::{Error, Settings, Ticket};
use crate::accounts::{self, Accounts};
use crate::model::{Account, Identity, Mode, Tick, UserId};
use crate::store::{NewWebLogin, WebLogin};
use crate::telemetry::METRICS;
use crate::token::{Issuer, Verifier};
use crate::util::cache::{Cache, Expiring};
use crate::util::clock::Clock;
use crate::util::lock;
use crate::util::secret::{Digest, Secret};
use crate::util::single_flight::SingleFlight;

/// The most logins that may be waiting for the database or for their provider.
const WAITING: usize = 1024;
const CODES_AT_ONCE: usize = 8;
const LONGEST_USER_AGENT: usize = 300;

pub struct Logins {
    pub settings: Settings,
    /// Those that have a web client.
    pub issuers: Vec<Arc<Issuer>>,
    pub(super) accounts: Arc<Accounts>,
    pub(super) clock: Clock,
    pub(super) codes: Semaphore,
    /// By the cookie's digest. `None` is a login that has ended.
    pub(super) cache: Cache<Option<Arc<Login>>>,
    loads: SingleFlight<Digest, Result<Arc<Login>, Error>>,
    /// The ids of the loads that have found their login due for renewal.
    pub(super) renewing: Mutex<HashSet<String>>,
}

pub struct Login {
    pub id: String,
    pub user: UserId,
    pub identity: Identity,
    pub access_token: Secret,
    /// Of the access token.
    pub digest: Digest,
    /// Until when the access token serves and the login has time left.
    fresh_until: i64,
    /// As in the database, or about to be.
    last_used_at: AtomicI64,
    tick: Tick,
}

impl Logins {
    pub fn new(
        settings: Settings,
        verifier: &Verifier,
        accounts: Arc<Accounts>,
        clock: Clock,
        cache_bytes: u64,
    ) -> Self {
        let offered =
            verifier.issuers.iter().filter(|issuer| issuer.config.login.web_client_id.is_some());
        let weight = |_: &Digest, login: &Option<Arc<Login>>| {
            login.as_ref().map_or(0, |login| 500 + login.access_token.expose().len())
        };
        Self {
            settings,
            issuers: offered.cloned().collect(),
            accounts,
            clock,
            codes: Semaphore::new(CODES_AT_ONCE),
            cache: Cache::new(cache_bytes, weight),
            loads: SingleFlight::new(WAITING),
            renewing: Mutex::default(),
        }
    }

    /// By its URL or its name.
    pub fn issuer(&self, name: &str) -> Option<&Arc<Issuer>> {
        self.issuers
            .iter()
            .find(|issuer| issuer.config.is_called(name) || issuer.config.name == name)
    }

    /// Stores the login, and returns its `Set-Cookie`.
    pub async fn create(
        &self,
        ticket: &Ticket,
        account: &Account,
        identity: &Identity,
        user_agent: &str,
    ) -> Result<String, Error> {
        let id = Digest::of(&ticket.cookie).base64url();
        let shown = user_agent.chars().filter(|c| !c.is_control()).take(LONGEST_USER_AGENT);
        let new = NewWebLogin {
            id: &id,
            account,
            identity,
            oidc_sub: ticket.subject.as_deref(),
            oidc_sid: ticket.sid.as_deref(),
            user_agent: &String::from_iter(shown),
            tokens: &self.settings.key.seal(&id, &ticket.grant)?,
            renew_at: ticket.grant.renew_at,
        };
        if !self.accounts.write(self.accounts.store.add_web_login(&new)).await? {
            return Err(Error::Ended);
        }
        let settings = &self.settings;
        Ok(settings.set_cookie(settings.login_cookie(), &ticket.cookie, settings.lifetime))
    }

    /// The answer of [`Self::load`], if it can be had without waiting.
    pub fn cached(self: &Arc<Self>, cookie: &[u8]) -> Option<Result<Arc<Login>, Error>> {
        let Some(login) = self.cache.get(&Digest::of(cookie))? else {
            return Some(Err(Error::Ended));
        };
        let now = self.clock.now();
        let is_fresh = now < login.fresh_until
            && login.last_used_at.load(Relaxed) >= self.oldest_use(now)
            && self.accounts.holds(Some(login.user), login.tick);
        is_fresh.then(|| {
            METRICS.web_login_cache.hit.inc();
            self.touch(&login, now);
            Ok(login)
        })
    }

    /// The cookie's login, renewed if need be. A dry run renews and writes nothing.
    pub async fn load(self: &Arc<Self>, cookie: &[u8], mode: Mode) -> Result<Arc<Login>, Error> {
        METRICS.web_login_cache.miss.inc();
        let (this, key) = (self.clone(), self.key_of(cookie)?);
        if mode == Mode::DryRun {
            let (row, grant, tick) = self.read(&key.base64url()).await?;
            return Ok(self.login(row, grant, tick));
        }
        let load = async move {
            let id = key.base64url();
            let login = this.fresh(&id).await;
            lock(&this.renewing).remove(&id);
            if let Ok(login) = &login {
                this.touch(login, this.clock.now());
            }
            if matches!(login, Ok(_) | Err(Error::Ended)) {
                let lifetime = Duration::from_secs(if login.is_ok() { 3600 } else { 60 });
                this.cache.insert(key, Expiring { value: login.clone().ok(), lifetime });
            }
            login
        };
        self.loads.join(key, load).await.map_err(accounts::Error::from)?
    }

    /// Whether [`Self::load`] is waiting for a renewal, and not just for the database.
    pub fn is_renewing(&self, cookie: &[u8]) -> bool {
        lock(&self.renewing).contains(&Digest::of(cookie).base64url())
    }

    /// The user's logins that have not expired.
    pub async fn of_user(&self, user: UserId) -> Result<Vec<WebLogin>, Error> {
        let mut all = self.accounts.read(self.accounts.store.web_logins(user)).await?;
        all.retain(|row| !self.has_expired(row));
        Ok(all)
    }

    pub fn measure(&self) {
        METRICS.measure_cache("web_logins", self.cache.size());
    }

    /// Only we can seal a cookie, so made-up ones cost no query.
    pub(super) fn key_of(&self, cookie: &[u8]) -> Result<Digest, Error> {
        self.settings
            .key
            .open::<String>("login", cookie)
            .map(|_| Digest::of(cookie))
            .ok_or(Error::Ended)
    }

    pub(super) async fn read(&self, id: &str) -> Result<(WebLogin, Grant, Tick), Error> {
        let tick = self.accounts.watch.freshness.now();
        let row = self.accounts.read(self.accounts.store.web_login(id)).await?;
        let row = row.filter(|row| !self.has_expired(row)).ok_or(Error::Ended)?;
        let grant = self.grant_of(&row).ok_or(Error::Ended)?;
        Ok((row, grant, tick))
    }

    pub(super) fn grant_of(&self, row: &WebLogin) -> Option<Grant> {
        self.settings.key.open(&row.id, row.tokens.as_bytes())
    }

    pub(super) fn login(&self, row: WebLogin, grant: Grant, tick: Tick) -> Arc<Login> {
        Arc::new(Login {
            fresh_until: row.renew_at.min(row.created_at + self.settings.lifetime.as_secs() as i64),
            id: row.id,
            user: row.user_id,
            identity: Identity { issuer: row.idp_iss.into(), subject: row.idp_sub.into() },
            digest: Digest::of(grant.access_token.expose()),
            access_token: grant.access_token,
            last_used_at: row.last_used_at.into(),
            tick,
        })
    }

    pub(super) fn oldest_start(&self, now: i64) -> i64 {
        now - self.settings.lifetime.as_secs() as i64
    }

    pub(super) fn oldest_use(&self, now: i64) -> i64 {
        now - self.settings.idle.as_secs() as i64
    }

    fn has_expired(&self, row: &WebLogin) -> bool {
        let now = self.clock.now();
        row.created_at < self.oldest_start(now) || row.last_used_at < self.oldest_use(now)
    }

    /// Records the use in the background, and so seldom that a login may end a twentieth early.
    fn touch(self: &Arc<Self>, login: &Login, now: i64) {
        let step = (self.settings.idle.as_secs() as i64 / 20).clamp(1, 300);
        let due = |last: i64| (now - last >= step).then_some(now);
        if login.last_used_at.fetch_update(Relaxed, Relaxed, due).is_ok() {
            let (accounts, id) = (self.accounts.clone(), login.id.clone());
            tokio::spawn(
                async move { accounts.write(accounts.store.touch_web_login(&id, now)).await },
            );
        }
    }
}
