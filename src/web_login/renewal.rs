//! Renews a login once, for all requests on all replicas.
//!
//! A refresh token may be good for one use, and a second can make the provider end the session. So
//! it is sent only under a lease in the database, and never again after a lease that was lost.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

use super::grant::{self, Grant};
use super::{Error, Login, Logins};
use crate::oauth::Denied;
use crate::store::{Ending, WebLogin};
use crate::telemetry::METRICS;
use crate::util::lock;

const CALL_TIMEOUT: Duration = Duration::from_secs(15);
/// After this many seconds, the holder of a lease is taken for dead.
const LEASE: i64 = 20;
const POLL: Duration = Duration::from_millis(100);
/// The seconds until the next attempt after a failure.
const PAUSE: i64 = 2;
/// The same after a call that was given up, which the provider may still be working on.
const LONG_PAUSE: i64 = 10;
/// What a wrong client secret is answered with. The second is Keycloak's word for it.
const CLIENT_ERRORS: [&str; 2] = ["invalid_client", "unauthorized_client"];

impl Logins {
    /// The login, with an access token that has time left. To be run to its end.
    pub(super) async fn fresh(&self, id: &str) -> Result<Arc<Login>, Error> {
        let (store, mut renewed) = (&self.accounts.store, false);
        loop {
            let (row, grant, tick) = self.read(id).await?;
            let now = self.clock.now();
            if renewed || now < row.renew_at {
                return Ok(self.login(row, grant, tick));
            }
            lock(&self.renewing).insert(id.into());
            match row.leased_at {
                Some(since) if now - since > LEASE => {
                    self.end(Ending::AtVersion(id, row.version), "renewal").await?;
                }
                Some(_) => sleep(POLL).await,
                None if now < row.retry_at => return Err(Error::IssuerUnavailable),
                None if self.accounts.write(store.lease_web_login(&row)).await? => {
                    self.renew(row, grant).await?;
                    renewed = true;
                }
                None => {}
            }
        }
    }

    async fn renew(&self, mut row: WebLogin, grant: Grant) -> Result<(), Error> {
        let began = Instant::now();
        let renewed = self.refresh(&row, grant).await;
        let result = match &renewed {
            Ok(_) => "ok",
            Err(Error::Ended) => "refused",
            Err(_) => "error",
        };
        METRICS.web_renewals.with_label_values(&[result]).inc();
        match &renewed {
            Ok(grant) => {
                (row.tokens, row.renew_at) =
                    (self.settings.key.seal(&row.id, grant)?, grant.renew_at);
            }
            Err(Error::Ended) => {
                self.end(Ending::One(&row.id), "renewal").await?;
                return Err(Error::Ended);
            }
            Err(_) if began.elapsed() > CALL_TIMEOUT / 2 => {
                row.retry_at = self.clock.now() + LONG_PAUSE
            }
            Err(_) => row.retry_at = self.clock.now() + PAUSE,
        }
        // The new refresh token exists nowhere else, so it is worth waiting out a short outage.
        let store = &self.accounts.store;
        let exists = loop {
            match self.accounts.write(store.release_web_login(&row)).await {
                Err(_) if began.elapsed().as_secs() as i64 <= 3 * LEASE => sleep(2 * POLL).await,
                released => break released?,
            }
        };
        let grant = renewed?;
        if !exists {
            // It was ended meanwhile, by somebody who did not have this refresh token.
            self.revoke(&row.idp_iss, grant);
        }
        Ok(())
    }

    async fn refresh(&self, row: &WebLogin, grant: Grant) -> Result<Grant, Error> {
        let (issuer, token) =
            self.issuer(&row.idp_iss).zip(grant.refresh_token).ok_or(Error::Ended)?;
        let form = [("grant_type", "refresh_token"), ("refresh_token", token.expose())];
        match timeout(CALL_TIMEOUT, grant::request(issuer, &form)).await {
            Ok(Ok(tokens)) => Ok(Grant::new(tokens, Some(token), self.clock.now())),
            // A wrong secret is the operator's to mend, and must not sign everybody out.
            Ok(Err(error)) if error.is::<Denied>() && !Denied::is(&error, &CLIENT_ERRORS) => {
                Err(Error::Ended)
            }
            _ => Err(Error::IssuerUnavailable),
        }
    }
}
