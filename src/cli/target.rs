//! The REANA server that a researcher's command addresses, and the token that it uses there.

use std::time::Duration;

use anyhow::{Context, bail};
use clap::Args;

use super::output::causes;
use crate::client::{Found, Keyring, Refused, Server, Source};
use crate::oauth::http::SafeUrl;
use crate::token::claimed_expiry;
use crate::util::clock::Clock;
use crate::util::secret::Secret;

#[derive(Args)]
pub struct Address {
    /// REANA's address; by default that of the last login
    #[arg(long, env = "REANA_SERVER_URL", value_name = "URL")]
    server: Option<String>,
}

#[derive(Args)]
pub struct Target {
    #[command(flatten)]
    address: Address,
    /// Use the token of jupyterhub, wlcg or oidc-agent:NAME, not a login; else REANA_AUTHZ_FROM
    #[arg(long, value_name = "SOURCE")]
    from: Option<Source>,
}

impl Address {
    pub fn url(&self) -> anyhow::Result<SafeUrl> {
        Keyring::server(self.server.as_deref())
    }

    /// What `REANA_AUTHZ_FROM` names. Beside `REANA_SERVER_URL`, it is meant for that server alone.
    pub fn exported_source(&self) -> anyhow::Result<Option<Source>> {
        let variable = |name| std::env::var(name).ok().filter(|text| !text.is_empty());
        let url = self.url()?;
        let ours = variable("REANA_SERVER_URL")
            .is_none_or(|meant| Server::address(&meant).is_ok_and(|meant| meant == url));
        let source = variable("REANA_AUTHZ_FROM").filter(|_| ours);
        source.map(|text| text.parse()).transpose().context("REANA_AUTHZ_FROM")
    }
}

impl Target {
    pub fn at(server: String) -> Self {
        Self { address: Address { server: Some(server) }, from: None }
    }

    pub fn url(&self) -> anyhow::Result<SafeUrl> {
        self.address.url()
    }

    /// The server, and a token for it that is valid for at least `validity` if it can be renewed.
    /// Its holder may still lack an account there.
    pub async fn token(
        &self,
        validity: Duration,
        clock: &Clock,
    ) -> anyhow::Result<(Server, Secret)> {
        let Some(source) = self.source()? else { return self.stored(validity, clock).await };
        let (server, found) = self.fetch(&source, validity, clock).await?;
        // The caller's own request meets any other failure.
        ask_server(&server, &source, &found).await?;
        Ok((server, found.token))
    }

    /// A token for another program, which could not say why one from a [`Source`] is refused.
    pub async fn token_to_print(
        &self,
        validity: Duration,
        clock: &Clock,
    ) -> anyhow::Result<Secret> {
        let Some(source) = self.source()? else { return Ok(self.stored(validity, clock).await?.1) };
        let (server, found) = self.fetch(&source, validity, clock).await?;
        match ask_server(&server, &source, &found).await? {
            Some(error) if error.downcast_ref().is_some_and(|r: &Refused| r.status == 403) => {
                bail!("REANA refuses the token from {}: {error}", found.place)
            }
            Some(error) => eprintln!("warning: the token is not checked: {}", causes(&error)),
            None => {}
        }
        Ok(found.token)
    }

    fn source(&self) -> anyhow::Result<Option<Source>> {
        self.from.clone().map_or_else(|| self.address.exported_source(), |from| Ok(Some(from)))
    }

    async fn fetch(
        &self,
        source: &Source,
        validity: Duration,
        clock: &Clock,
    ) -> anyhow::Result<(Server, Found)> {
        let url = self.url()?;
        let server = Server::new(url.clone(), Keyring::known_ca(&url)?.as_deref())?;
        let found = source.fetch(&server, validity).await?;
        if let Some(end) = claimed_expiry(found.token.expose()) {
            let left = end.saturating_sub(clock.now());
            let span = Duration::from_secs(left.unsigned_abs());
            let (time, cure) = (humantime::format_duration(span), source.how_to_renew());
            if left <= 0 {
                bail!("the token from {} expired {time} ago. {cure}", found.place);
            } else if span < validity {
                eprintln!("warning: the token from {} ends in {time}. {cure}", found.place);
            }
        }
        Ok((server, found))
    }

    async fn stored(&self, validity: Duration, clock: &Clock) -> anyhow::Result<(Server, Secret)> {
        let keyring = Keyring::lock(self.url()?)?;
        let mut session = keyring.load()?;
        let server = Server::new(keyring.server.clone(), session.ca_pem.as_deref())?;
        if !session.is_valid_for(validity, clock) {
            match session.renew(&server.http, clock).await {
                Ok(()) => keyring.save(&session)?,
                Err(error)
                    if session.is_valid_for(Duration::ZERO, clock)
                        && !error.is::<crate::oauth::Denied>() =>
                {
                    eprintln!(
                        "warning: the token ends soon, and cannot be refreshed: {}",
                        causes(&error)
                    );
                }
                Err(error) => anyhow::bail!(
                    "cannot refresh the token: {}. If that lasts, run: reana-authz login --server {}",
                    causes(&error),
                    server.url
                ),
            }
        }
        Ok((server, session.access_token))
    }
}

/// Fails, with the cure, if the token itself is at fault. Returns any other failure.
async fn ask_server(
    server: &Server,
    source: &Source,
    found: &Found,
) -> anyhow::Result<Option<anyhow::Error>> {
    let Err(error) = server.whoami(&found.token).await else { return Ok(None) };
    let cure = match error.downcast_ref::<Refused>() {
        Some(refused) if ["token_expired", "token_revoked"].contains(&refused.code.as_str()) => {
            source.how_to_renew()
        }
        Some(Refused { status: 400 | 401, .. }) => source.how_to_fit(server).await,
        _ => return Ok(Some(error)),
    };
    bail!("REANA refuses the token from {}: {error}. {cure}", found.place)
}
