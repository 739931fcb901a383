//! The REANA server that a researcher's command addresses.

use std::time::Duration;

use clap::Args;

use super::output::causes;
use crate::client::{Keyring, Server};
use crate::oauth::http::SafeUrl;
use crate::util::clock::Clock;
use crate::util::secret::Secret;

#[derive(Args)]
pub struct Target {
    /// REANA's address; by default that of the last login
    #[arg(long, env = "REANA_SERVER_URL", value_name = "URL")]
    pub server: Option<String>,
}

impl Target {
    pub fn url(&self) -> anyhow::Result<SafeUrl> {
        Keyring::server(self.server.as_deref())
    }

    /// The server, and a token for it that is valid for at least `validity` if it can be renewed.
    pub async fn token(
        &self,
        validity: Duration,
        clock: &Clock,
    ) -> anyhow::Result<(Server, Secret)> {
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
