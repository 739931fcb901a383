//! Lists a provider's users, through Keycloak's admin API. `scim` shares its client.

use std::collections::HashSet;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use indicatif::ProgressBar;
use reqwest::StatusCode;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::{Listed, add};
use crate::oauth::http::{Client, Reply, SafeUrl};
use crate::oauth::{self, ClientId};
use crate::util::secret::Secret;

pub(super) const PAGE: usize = 500;
/// A server may ignore what we ask for, and send all users with all their attributes.
const PAGE_LIMIT: usize = 64 << 20;
const PAGE_TIMEOUT: Duration = Duration::from_secs(60);

pub struct Remote {
    pub client: Client,
    pub token: Option<Secret>,
    pub login: Option<Login>,
}

/// Client credentials, with which a token is fetched, and fetched anew when it runs out.
pub struct Login {
    pub token_url: SafeUrl,
    pub client: ClientId,
    pub scope: Option<String>,
}

/// An answer that may mean an index out of range, as a refusal or a server's failure never does.
#[derive(Debug)]
pub(super) struct NoSuchPage(StatusCode);

impl std::fmt::Display for NoSuchPage {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "the answer is {}", self.0)
    }
}

impl std::error::Error for NoSuchPage {}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct KeycloakUser {
    id: String,
    email: Option<String>,
    email_verified: Option<bool>,
    enabled: Option<bool>,
}

impl Remote {
    pub async fn keycloak(
        &mut self,
        url: &str,
        progress: &ProgressBar,
    ) -> anyhow::Result<Vec<Listed>> {
        let (root, realm) =
            (url.trim_end_matches('/').trim_end_matches("/users").rsplit_once("/realms/"))
                .context("expected a realm's URL, such as https://sso.example.org/realms/reana")?;
        let url = SafeUrl::parse(&format!(
            "{}/admin/realms/{realm}/users",
            root.trim_end_matches("/admin")
        ))?;
        // Only for the progress bar: the count may include service accounts, which the list leaves out.
        progress.set_length(self.json(&url.under("count")).await.unwrap_or(0));
        let (mut listed, mut seen, mut received) = (Vec::new(), HashSet::new(), 0);
        loop {
            let query = format!("first={received}&max={PAGE}&briefRepresentation=true");
            let users: Vec<KeycloakUser> = self.json(&url.with_query(&query)).await?;
            if users.is_empty() {
                return Ok(listed);
            }
            let before = listed.len();
            received += users.len();
            for user in users.into_iter().filter(|user| seen.insert(user.id.clone())) {
                let (active, verified) = (user.enabled, user.email_verified);
                let (active, verified) = (active.unwrap_or(false), verified.unwrap_or(false));
                add(&mut listed, Listed::new(&user.id, user.email, active, verified))?;
            }
            ensure!(listed.len() > before, "{url} repeats a page; try again");
            progress.set_position(listed.len() as u64);
        }
    }

    async fn json<T: DeserializeOwned>(&mut self, url: &SafeUrl) -> anyhow::Result<T> {
        let parsed = serde_json::from_slice(&self.get(url).await?).ok();
        parsed.with_context(|| format!("{url}: the answer is not the expected JSON"))
    }

    pub(super) async fn get(&mut self, url: &SafeUrl) -> anyhow::Result<Vec<u8>> {
        let mut fresh = false;
        loop {
            if let (None, Some(login)) = (&self.token, &self.login) {
                let mut form = vec![("grant_type", "client_credentials")];
                form.extend(login.scope.as_deref().map(|scope| ("scope", scope)));
                let tokens =
                    oauth::tokens(&self.client, &login.token_url, &login.client, &form).await;
                self.token = Some(tokens.context("cannot log in")?.access_token);
                fresh = true;
            }
            let mut request = self.client.get(url).header("accept", "application/scim+json");
            if let Some(token) = &self.token {
                request = request.bearer_auth(token.expose());
            }
            let reply = Reply::within(request.timeout(PAGE_TIMEOUT), PAGE_LIMIT).await;
            let reply = reply.with_context(|| url.to_string())?;
            match reply.status {
                StatusCode::UNAUTHORIZED if self.login.is_some() && !fresh => self.token = None,
                status @ (StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN) => bail!(
                    "{url} answered {status}; give --client-id or --token-file for a client that may \
                     list users (INDIGO IAM: the scope scim:read; Keycloak: the role view-users)"
                ),
                status if matches!(status.as_u16(), 204 | 400 | 404 | 416 | 422) => {
                    return Err(NoSuchPage(status)).with_context(|| url.to_string());
                }
                _ => return Ok(reply.successful().with_context(|| url.to_string())?.body),
            }
        }
    }
}
