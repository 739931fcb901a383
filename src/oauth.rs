//! The client's side of OAuth: authenticated form posts, and their errors.

use serde::{Deserialize, Serialize};
use url::form_urlencoded::byte_serialize;

use crate::http::{Client, Reply, SafeUrl};
use crate::secret::Secret;
use crate::text::Shown;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ClientId {
    pub id: String,
    /// Absent for a public client.
    #[serde(serialize_with = "crate::secret::exposed::optional")]
    pub secret: Option<Secret>,
}

#[derive(Deserialize)]
pub struct Tokens {
    pub access_token: Secret,
    pub refresh_token: Option<Secret>,
    pub expires_in: Option<Seconds>,
}

/// Some providers write a number of seconds as a string, or with a fraction.
#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "serde_json::Value")]
pub struct Seconds(pub u64);

impl TryFrom<serde_json::Value> for Seconds {
    type Error = &'static str;

    fn try_from(value: serde_json::Value) -> Result<Self, Self::Error> {
        let seconds = value.as_f64().or_else(|| value.as_str()?.parse().ok());
        seconds.map(|seconds| Self((seconds as u32).into())).ok_or("not a number")
    }
}

/// An error answer as in RFC 6749.
#[derive(Debug, Deserialize, thiserror::Error)]
#[error("the provider answered {} {}", Shown(.error), Shown(.error_description.as_deref().unwrap_or("")))]
pub struct Denied {
    pub error: String,
    error_description: Option<String>,
}

impl Denied {
    pub fn is(error: &anyhow::Error, codes: &[&str]) -> bool {
        error.downcast_ref::<Self>().is_some_and(|denied| codes.contains(&denied.error.as_str()))
    }
}

pub async fn tokens(
    http: &Client,
    url: &SafeUrl,
    client: &ClientId,
    form: &[(&str, &str)],
) -> anyhow::Result<Tokens> {
    post(http, url, client, form).await?.json()
}

/// The successful answer. A provider's refusal is a [`Denied`].
pub async fn post(
    http: &Client,
    url: &SafeUrl,
    client: &ClientId,
    form: &[(&str, &str)],
) -> anyhow::Result<Reply> {
    let (mut request, mut form) = (http.post(url), form.to_vec());
    match &client.secret {
        Some(secret) => {
            let encode = |text: &str| byte_serialize(text.as_bytes()).collect::<String>();
            request = request.basic_auth(encode(&client.id), Some(encode(secret.expose())));
        }
        None => form.push(("client_id", &client.id)),
    }
    let reply = Reply::to(request.form(&form)).await?;
    if reply.status.is_client_error()
        && let Ok(mut denied) = reply.json::<Denied>()
    {
        // INDIGO IAM quotes the token that it refuses.
        let fields =
            form.iter().filter(|(name, _)| name.ends_with("token") || name.contains("code"));
        let secrets = fields.map(|field| field.1).chain(client.secret.iter().map(Secret::expose));
        for secret in secrets.filter(|secret| !secret.is_empty()) {
            denied.error_description =
                denied.error_description.map(|text| text.replace(secret, "…"));
        }
        return Err(denied.into());
    }
    reply.successful()
}
