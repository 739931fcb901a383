//! The ways in which a login ends. Blocks and revocations end theirs in the database itself.

use super::grant::Grant;
use super::{Error, Logins, Ticket};
use crate::model::UserId;
use crate::store::{Changed, Ending, WebLogin};
use crate::telemetry::METRICS;
use crate::token::Verifier;

impl Logins {
    /// Signing out of a login that has ended is no error.
    pub async fn sign_out(&self, cookie: &[u8]) -> Result<Option<UserId>, Error> {
        let Ok(key) = self.key_of(cookie) else { return Ok(None) };
        let ended = self.end_and_revoke(Ending::One(&key.base64url()), "sign_out").await?;
        Ok(ended.first().map(|login| login.user_id))
    }

    /// For a browser that has signed in anew. Nothing is revoked, as at the provider both logins
    /// may be one session.
    pub async fn replace(&self, cookie: &[u8]) -> Result<(), Error> {
        self.end(Ending::One(&self.key_of(cookie)?.base64url()), "sign_out").await.map(drop)
    }

    /// Returns whether the user had such a login.
    pub async fn end_for_user(&self, id: &str, user: UserId) -> Result<bool, Error> {
        Ok(!self.end_and_revoke(Ending::OfUser(id, user), "user").await?.is_empty())
    }

    /// For a login whose token or user is no longer accepted.
    pub async fn end_refused(&self, id: &str) -> Result<(), Error> {
        self.end_and_revoke(Ending::One(id), "refused").await.map(drop)
    }

    /// OpenID Connect Back-Channel Logout.
    pub async fn end_by_logout_token(
        &self,
        raw: &str,
        verifier: &Verifier,
        client: &str,
    ) -> Result<(), Error> {
        let session = verifier.verify_logout_token(raw, client).await;
        let session = session.map_err(|error| Error::of_token("logout token", error))?;
        let (issuer, leeway) = (&*session.issuer.config.issuer, session.issuer.config.leeway);
        let which = match (&session.sid, session.subject.as_deref().unwrap_or_default()) {
            (Some(sid), _) => Ending::OfSession { issuer, sid },
            // A token that is sent again must not end later logins.
            (None, subject) => Ending::OfSubject {
                issuer,
                subject,
                until: session.issued_at + leeway.as_secs() as i64,
            },
        };
        self.end(which, "backchannel").await.map(drop)
    }

    pub async fn prune(&self) -> Result<(), Error> {
        let now = self.clock.now();
        let expired = Ending::Expired {
            created_before: self.oldest_start(now),
            used_before: self.oldest_use(now),
        };
        while !self.end(expired, "expired").await?.is_empty() {}
        Ok(())
    }

    /// For somebody who leaves before they have a login.
    pub fn discard(&self, ticket: Ticket) {
        self.revoke(&ticket.issuer, ticket.grant);
    }

    pub(super) async fn end(
        &self,
        which: Ending<'_>,
        reason: &'static str,
    ) -> Result<Vec<WebLogin>, Error> {
        let ended = self.accounts.write(self.accounts.store.end_web_logins(which, reason)).await?;
        if !ended.is_empty() {
            METRICS.web_logins_ended.with_label_values(&[reason]).inc_by(ended.len() as u64);
            let users = ended.iter().map(|login| login.user_id).collect();
            self.accounts.watch.freshness.note(&Changed::Users(users));
        }
        Ok(ended)
    }

    async fn end_and_revoke(
        &self,
        which: Ending<'_>,
        reason: &'static str,
    ) -> Result<Vec<WebLogin>, Error> {
        let ended = self.end(which, reason).await?;
        // A refresh token that is leased may be on its way to the provider.
        for login in ended.iter().filter(|login| login.leased_at.is_none()) {
            self.grant_of(login).into_iter().for_each(|grant| self.revoke(&login.idp_iss, grant));
        }
        Ok(ended)
    }

    /// In the background: the login has ended here, whatever the provider says.
    pub(super) fn revoke(&self, issuer: &str, grant: Grant) {
        if let (Some(issuer), Some(token)) = (self.issuer(issuer), grant.refresh_token)
            && let Some(client) = issuer.config.login.web_client()
        {
            let endpoints = issuer.provider.endpoints.clone();
            tokio::spawn(async move { endpoints.revoke(&client, &token).await });
        }
    }
}
