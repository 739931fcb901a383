//! The researcher's side: logging in at an identity provider, and keeping the tokens.

mod browser;
mod device;
mod keyring;
mod personal_tokens;
pub mod probe;
mod session;
mod source;

use anyhow::{Context, bail, ensure};
use reqwest::RequestBuilder;
use serde::Deserialize;
use serde::de::DeserializeOwned;

pub use self::browser::{Visit, browser_login};
pub use self::device::{Prompt, device_login};
pub use self::keyring::Keyring;
pub use self::personal_tokens::PersonalToken;
pub use self::session::{Provider, Session};
pub use self::source::{Found, Source};
use crate::oauth::Tokens;
use crate::oauth::http::{Client, DISCOVERY, Reply, SafeUrl};
use crate::oauth::{ACCESS_TOKEN, TOKEN_EXCHANGE};
use crate::util::secret::Secret;
use crate::util::text::Shown;

/// A REANA server that has reana-authz in front of it.
pub struct Server {
    pub url: SafeUrl,
    pub http: Client,
}

/// An issuer that a server offers for logging in.
#[derive(Deserialize)]
pub struct Offer {
    pub name: String,
    pub issuer: String,
    pub cli_client_id: Option<String>,
    /// One that the server accepts.
    pub audience: Option<String>,
    pub scopes: Vec<String>,
    pub parameters: std::collections::BTreeMap<String, String>,
}

#[derive(Debug, Deserialize, thiserror::Error)]
#[error("{} ({})", Shown(.message), Shown(.code))]
pub struct Refused {
    pub code: String,
    message: String,
    #[serde(skip)]
    pub status: u16,
}

impl Server {
    pub fn new(url: SafeUrl, ca_pem: Option<&str>) -> anyhow::Result<Self> {
        Ok(Self { url, http: Client::also_trusting(ca_pem)? })
    }

    /// A server's address as people type it: perhaps without `https://`, or with `/api`.
    pub fn address(text: &str) -> anyhow::Result<SafeUrl> {
        let text = text.trim().trim_end_matches('/');
        let text = text.trim_end_matches("/api/authz").trim_end_matches("/api");
        let scheme = if text.contains("://") { "" } else { "https://" };
        SafeUrl::parse(&format!("{scheme}{text}/")).context("the server's address")
    }

    pub async fn offers(&self) -> anyhow::Result<Vec<Offer>> {
        #[derive(Deserialize)]
        struct Offers {
            issuers: Vec<Offer>,
        }
        let offers: Offers = self.send(self.http.get(&self.url.under("api/authz/issuers"))).await?;
        Ok(offers.issuers)
    }

    /// The one port to which `issuer` sends a browser back, if the server names one.
    pub async fn loopback_port(&self, issuer: &str) -> anyhow::Result<Option<u16>> {
        #[derive(Deserialize)]
        struct Document {
            reana_cli_loopback_port: Option<u16>,
        }
        let url = self.url.under("api").under(DISCOVERY).with_parameters([("issuer", issuer)]);
        match self.send::<Document>(self.http.get(&url)).await {
            Ok(document) => Ok(document.reana_cli_loopback_port),
            // The issuer has no `cli_client_id`, and the person has named a client.
            Err(error) if error.downcast_ref::<Refused>().is_some_and(|r| r.status == 404) => {
                Ok(None)
            }
            Err(error) => Err(error),
        }
    }

    /// Creates no account, so that the way to linking an old one stays open.
    pub async fn whoami(&self, token: &Secret) -> anyhow::Result<serde_json::Value> {
        let url = self.url.under("api/authz/whoami").with_query("provision=false");
        self.send(self.http.get(&url).bearer_auth(token.expose())).await
    }

    pub async fn link(
        &self,
        token: &Secret,
        account_token: &Secret,
    ) -> anyhow::Result<serde_json::Value> {
        let request = self.http.post(&self.url.under("api/authz/link")).bearer_auth(token.expose());
        let body = serde_json::json!({ "account_token": account_token.expose() }).to_string();
        self.send(request.header("content-type", "application/json").body(body)).await
    }

    /// Exchanges `token` for one with which its holder can act at `peer`.
    pub async fn token_for(&self, peer: &Self, token: &Secret) -> anyhow::Result<Secret> {
        let discovery = peer.url.under("api/authz").under(DISCOVERY);
        let described: serde_json::Value = peer.send(peer.http.get(&discovery)).await?;
        let audience = described["issuer"].as_str().unwrap_or_default();
        // Or a server could have us fetch, and hand it, a token for another.
        ensure!(
            SafeUrl::parse(audience)?.origin() == peer.url.origin(),
            "{} calls itself {}; use that address as --server",
            peer.url,
            Shown(audience)
        );
        let request = self.http.post(&self.url.under("api/authz/token")).form(&[
            ("grant_type", TOKEN_EXCHANGE),
            ("subject_token", token.expose()),
            ("subject_token_type", ACCESS_TOKEN),
            ("audience", audience),
        ]);
        Ok(self.send::<Tokens>(request).await?.access_token)
    }

    async fn send<T: DeserializeOwned>(&self, request: RequestBuilder) -> anyhow::Result<T> {
        let reply = match Reply::to(request).await {
            Err(error) if format!("{error:#}").contains("certificate") => {
                bail!(
                    "cannot trust {}: {error:#}. If it has a private CA, log in with --ca-file",
                    self.url
                )
            }
            reply => reply.with_context(|| format!("cannot reach {}", self.url))?,
        };
        if let (false, Ok(refused)) = (reply.status.is_success(), reply.json::<Refused>()) {
            return Err(Refused { status: reply.status.as_u16(), ..refused }.into());
        }
        let answer = reply.successful().and_then(|reply| reply.json());
        answer.with_context(|| format!("{} does not answer as reana-authz does", self.url))
    }
}

/// Whether it fits in a header, and on one line of a terminal.
fn is_sendable(token: &Secret) -> bool {
    !token.expose().is_empty() && token.expose().bytes().all(|byte| byte.is_ascii_graphic())
}
