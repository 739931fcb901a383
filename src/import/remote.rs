//! Lists a provider's users, through SCIM or Keycloak's admin API.

use std::collections::HashSet;

use anyhow::{Context, bail, ensure};
use indicatif::ProgressBar;
use reqwest::StatusCode;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::Listed;
use crate::http::{Client, Reply, SafeUrl};
use crate::oauth::{self, ClientId};
use crate::secret::Secret;

const PAGE: usize = 500;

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

#[derive(Deserialize)]
struct ScimPage {
    #[serde(rename = "totalResults")]
    total: usize,
    #[serde(rename = "Resources", alias = "resources")]
    users: Option<Vec<ScimUser>>,
}

#[derive(Deserialize)]
struct ScimUser {
    id: String,
    active: Option<bool>,
    emails: Option<Vec<ScimEmail>>,
}

#[derive(Deserialize)]
struct ScimEmail {
    value: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct KeycloakUser {
    id: String,
    email: Option<String>,
    email_verified: Option<bool>,
    enabled: Option<bool>,
}

impl Remote {
    pub async fn scim(&mut self, url: &str, progress: &ProgressBar) -> anyhow::Result<Vec<Listed>> {
        let url =
            SafeUrl::parse(url.trim_end_matches('/').trim_end_matches("/Users"))?.under("Users");
        let (mut listed, mut seen, mut received) = (Vec::new(), HashSet::new(), 0);
        loop {
            // A server may cap the page without a word, so the offset moves by what it sent.
            let query =
                format!("startIndex={}&count={PAGE}&attributes=id,active,emails", received + 1);
            let page: ScimPage = self.get(&url.with_query(&query)).await?;
            let (users, before) = (page.users.unwrap_or_default(), listed.len());
            received += users.len();
            listed.extend(users.into_iter().filter(|user| seen.insert(user.id.clone())).map(
                |user| {
                    let emails = user.emails.into_iter().flatten().filter_map(|email| email.value);
                    let emails = emails.map(|email| email.trim().to_owned()).collect();
                    Listed {
                        subject: user.id,
                        emails,
                        active: user.active.unwrap_or(true),
                        verified: true,
                    }
                },
            ));
            progress.set_length(page.total as u64);
            progress.set_position(listed.len() as u64);
            if listed.len() >= page.total || listed.len() == before {
                ensure!(
                    listed.len() == page.total,
                    "{url} gave {} distinct users, but its totalResults is {}; the list may have \
                     changed while it was read, so try again",
                    listed.len(),
                    page.total
                );
                return Ok(listed);
            }
        }
    }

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
        // Only for show: the count may include service accounts, which the list leaves out.
        progress.set_length(self.get(&url.under("count")).await.unwrap_or(0));
        let (mut listed, mut seen, mut received) = (Vec::new(), HashSet::new(), 0);
        loop {
            let query = format!("first={received}&max={PAGE}&briefRepresentation=true");
            let users: Vec<KeycloakUser> = self.get(&url.with_query(&query)).await?;
            if users.is_empty() {
                return Ok(listed);
            }
            let before = listed.len();
            received += users.len();
            listed.extend(users.into_iter().filter(|user| seen.insert(user.id.clone())).map(
                |user| Listed {
                    subject: user.id,
                    emails: Vec::from_iter(user.email),
                    active: user.enabled.unwrap_or(false),
                    verified: user.email_verified.unwrap_or(false),
                },
            ));
            ensure!(listed.len() > before, "{url} repeats a page; try again");
            progress.set_position(listed.len() as u64);
        }
    }

    async fn get<T: DeserializeOwned>(&mut self, url: &SafeUrl) -> anyhow::Result<T> {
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
            let reply = Reply::to(request).await.with_context(|| url.to_string())?;
            match reply.status {
                StatusCode::UNAUTHORIZED if self.login.is_some() && !fresh => self.token = None,
                status @ (StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN) => bail!(
                    "{url} answered {status}; give --client-id or --token-file for a client that may \
                     list users (INDIGO IAM: the scope scim:read; Keycloak: the role view-users)"
                ),
                _ => {
                    return reply
                        .successful()
                        .and_then(|r| r.json())
                        .with_context(|| url.to_string());
                }
            }
        }
    }
}
