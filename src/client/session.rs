//! A login: its tokens, and how to renew and revoke them.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Offer, is_sendable};
use crate::oauth::http::{Client, DISCOVERY, Reply, SafeUrl};
use crate::oauth::{self, ClientId, Denied, Tokens};
use crate::token;
use crate::util::clock::Clock;
use crate::util::secret::{Secret, exposed};
use crate::util::text::Shown;

/// The lifetime of a token that states none, in seconds.
const ASSUMED_LIFETIME: i64 = 300;

/// This is the format of the credentials file. New fields need a default.
#[derive(Serialize, Deserialize)]
pub struct Session {
    pub provider: Provider,
    pub ca_pem: Option<String>,
    #[serde(serialize_with = "exposed::one")]
    pub access_token: Secret,
    #[serde(serialize_with = "exposed::optional")]
    refresh_token: Option<Secret>,
    expires_at: i64,
}

#[derive(Serialize, Deserialize)]
pub struct Provider {
    pub issuer: String,
    pub token_endpoint: SafeUrl,
    pub device_authorization_endpoint: Option<SafeUrl>,
    #[serde(skip)]
    pub authorization_endpoint: Option<SafeUrl>,
    /// Whether it names itself when it sends a browser back.
    #[serde(skip)]
    pub sends_iss: bool,
    revocation_endpoint: Option<SafeUrl>,
    pub client: ClientId,
    pub scope: Option<String>,
    parameters: BTreeMap<String, String>,
}

impl Provider {
    /// Asks the issuer itself for its endpoints. If the server could name them, a bad one could
    /// have our refresh token sent to it.
    pub async fn discover(
        http: &Client,
        offer: Offer,
        client: ClientId,
        scope: Option<String>,
    ) -> anyhow::Result<Self> {
        #[derive(Deserialize)]
        struct Document {
            issuer: String,
            token_endpoint: String,
            device_authorization_endpoint: Option<String>,
            authorization_endpoint: Option<String>,
            revocation_endpoint: Option<String>,
        }
        let url = SafeUrl::parse(&offer.issuer)?.under(DISCOVERY);
        let fetch = async {
            let reply = Reply::to(http.get(&url)).await?.successful()?;
            // The lenient reader keeps only text.
            let sends_iss = reply.json::<Value>().is_ok_and(|document| {
                document["authorization_response_iss_parameter_supported"] == true
            });
            anyhow::Ok((oauth::read::<Document>(&reply)?, sends_iss))
        };
        let (found, sends_iss) = fetch.await.with_context(|| format!("cannot read {url}"))?;
        ensure!(
            found.issuer.trim_end_matches('/') == offer.issuer.trim_end_matches('/'),
            "{url} names another issuer, {}",
            Shown(&found.issuer)
        );
        let parse =
            |text: &str| SafeUrl::parse(text).with_context(|| format!("an endpoint in {url}"));
        Ok(Self {
            issuer: offer.issuer,
            token_endpoint: parse(&found.token_endpoint)?,
            device_authorization_endpoint: found
                .device_authorization_endpoint
                .as_deref()
                .map(parse)
                .transpose()?,
            authorization_endpoint: found.authorization_endpoint.and_then(|url| parse(&url).ok()),
            sends_iss,
            // Without a safe one, a login still works, and `logout` warns.
            revocation_endpoint: found.revocation_endpoint.and_then(|url| parse(&url).ok()),
            client,
            scope,
            parameters: offer.parameters,
        })
    }

    /// Gets tokens at another endpoint than the issuer's usual one. Such an endpoint, as CERN's
    /// `api-access/token`, serves many applications and has to be told the audience.
    pub fn use_token_endpoint(&mut self, url: SafeUrl, audience: Option<String>) {
        self.token_endpoint = url;
        if let Some(audience) = audience {
            self.parameters.entry("audience".into()).or_insert(audience);
        }
    }

    /// The scopes to ask for, and the same without `offline_access` if that is among them.
    pub fn scopes(&self) -> (String, Option<String>) {
        let all = Vec::from_iter(self.scope.iter().flat_map(|scope| scope.split_whitespace()));
        let online = Vec::from_iter(all.iter().copied().filter(|scope| *scope != "offline_access"));
        (all.join(" "), (online != all).then(|| online.join(" ")))
    }

    /// The parameters that ask for the server's audience. A server may add no others.
    pub fn audience(&self) -> impl Iterator<Item = (&str, &str)> {
        let all = self.parameters.iter().map(|(name, value)| (name.as_str(), value.as_str()));
        all.filter(|(name, _)| ["audience", "resource"].contains(name))
    }

    /// INDIGO IAM takes the audience from the last request of a flow, so each one carries it.
    pub async fn post<T: DeserializeOwned>(
        &self,
        http: &Client,
        url: &SafeUrl,
        form: &[(&str, &str)],
    ) -> anyhow::Result<T> {
        let mut form = form.to_vec();
        form.extend(self.audience());
        oauth::read(&oauth::post(http, url, &self.client, &form).await?)
    }

    pub async fn client_credentials(&self, http: &Client) -> anyhow::Result<Tokens> {
        let mut form = vec![("grant_type", "client_credentials")];
        form.extend(self.scope.as_deref().map(|scope| ("scope", scope)));
        self.post(http, &self.token_endpoint, &form).await
    }
}

impl Session {
    pub fn new(
        provider: Provider,
        ca_pem: Option<String>,
        tokens: Tokens,
        clock: &Clock,
    ) -> anyhow::Result<Self> {
        let mut session = Self {
            provider,
            ca_pem,
            access_token: Secret::new(""),
            refresh_token: None,
            expires_at: 0,
        };
        session.update(tokens, clock)?;
        Ok(session)
    }

    pub fn is_valid_for(&self, time: Duration, clock: &Clock) -> bool {
        self.expires_at.saturating_sub(clock.now()) > time.as_secs().try_into().unwrap_or(i64::MAX)
    }

    pub async fn renew(&mut self, http: &Client, clock: &Clock) -> anyhow::Result<()> {
        let provider = &self.provider;
        let tokens = match &self.refresh_token {
            _ if provider.client.secret.is_some() => provider.client_credentials(http).await?,
            Some(token) => {
                let form = [("grant_type", "refresh_token"), ("refresh_token", token.expose())];
                provider.post(http, &provider.token_endpoint, &form).await?
            }
            None => bail!("your provider gave no refresh token"),
        };
        self.update(tokens, clock)
    }

    /// Returns whether the provider has a way to revoke what keeps this login alive.
    pub async fn revoke(&self, http: &Client) -> anyhow::Result<bool> {
        let Some(url) = &self.provider.revocation_endpoint else { return Ok(false) };
        let revoke = async |token: &Secret, kind| {
            match oauth::revoke(http, url, &self.provider.client, token, kind).await {
                // It is invalid already.
                Err(error) if Denied::is(&error, &["invalid_token"]) => Ok(true),
                // Some providers cannot revoke a JWT.
                Err(error) if Denied::is(&error, &["unsupported_token_type"]) => Ok(false),
                revoked => revoked.map(|()| true),
            }
        };
        let Some(refresh_token) = &self.refresh_token else {
            return revoke(&self.access_token, "access_token").await;
        };
        let revoked = revoke(refresh_token, "refresh_token").await?;
        // This may fail, as some providers revoke the access token along with the refresh token.
        revoke(&self.access_token, "access_token").await.ok();
        Ok(revoked)
    }

    fn update(&mut self, tokens: Tokens, clock: &Clock) -> anyhow::Result<()> {
        let token = tokens.access_token.expose();
        ensure!(
            is_sendable(&tokens.access_token),
            "the provider's answer holds no usable access token"
        );
        // A lifetime counts by our own clock, which may differ from the provider's.
        let counted = tokens.expires_in.lifetime().map(|seconds| clock.now() + i64::from(seconds));
        let expires_at = counted.or_else(|| token::claimed_expiry(token));
        self.expires_at = expires_at.unwrap_or(clock.now() + ASSUMED_LIFETIME);
        self.access_token = tokens.access_token;
        self.refresh_token = tokens.refresh_token.or(self.refresh_token.take());
        Ok(())
    }
}
