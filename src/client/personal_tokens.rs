//! A researcher's calls to make, list and revoke personal tokens.

use std::time::Duration;

use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};
use serde_json::json;
use uuid::Uuid;

use super::Server;
use crate::util::secret::Secret;

const PATH: &str = "api/authz/personal-tokens";

/// What a server tells of a personal token. Times are in seconds from 1970.
#[derive(Deserialize, Serialize)]
pub struct PersonalToken {
    pub id: String,
    pub name: String,
    pub read_only: bool,
    pub created_at: i64,
    pub expires_at: i64,
    pub last_used_at: Option<i64>,
}

#[derive(Deserialize)]
pub struct NewPersonalToken {
    pub token: Secret,
    #[serde(flatten)]
    pub about: PersonalToken,
}

impl Server {
    /// Without a `lifetime`, it lasts as long as the server allows.
    pub async fn create_personal_token(
        &self,
        token: &Secret,
        name: &str,
        lifetime: Option<Duration>,
        read_only: bool,
    ) -> anyhow::Result<NewPersonalToken> {
        let expires_in = lifetime.map(|time| i64::try_from(time.as_secs()).unwrap_or(i64::MAX));
        let body = json!({ "name": name, "expires_in": expires_in, "read_only": read_only });
        let request = self.http.post(&self.url.under(PATH)).bearer_auth(token.expose());
        self.send(request.header("content-type", "application/json").body(body.to_string())).await
    }

    pub async fn personal_tokens(&self, token: &Secret) -> anyhow::Result<Vec<PersonalToken>> {
        #[derive(Deserialize)]
        struct List {
            tokens: Vec<PersonalToken>,
        }
        let request = self.http.get(&self.url.under(PATH)).bearer_auth(token.expose());
        Ok(self.send::<List>(request).await?.tokens)
    }

    pub async fn revoke_personal_token(&self, token: &Secret, id: Uuid) -> anyhow::Result<()> {
        let request = self.http.delete(&self.url.under(&format!("{PATH}/{id}")));
        self.send::<IgnoredAny>(request.bearer_auth(token.expose())).await.map(drop)
    }
}
