//! The client's side of OAuth: authenticated form posts.

mod answer;
pub mod http;

use std::collections::BTreeMap;
use std::sync::{Mutex, PoisonError};

use reqwest::StatusCode;
use serde::{Deserialize, Serialize};
use url::form_urlencoded::byte_serialize;

pub use self::answer::{Denied, Seconds, Tokens, read};
use self::http::{Client, Reply, SafeUrl};
use crate::util::secret::Secret;

pub const TOKEN_EXCHANGE: &str = "urn:ietf:params:oauth:grant-type:token-exchange";
pub const ACCESS_TOKEN: &str = "urn:ietf:params:oauth:token-type:access_token";

/// The method that last worked, by endpoint and client. Only configured ones get here.
static ACCEPTED: Mutex<BTreeMap<(String, String), AuthMethod>> = Mutex::new(BTreeMap::new());

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ClientId {
    pub id: String,
    /// Absent for a public client.
    #[serde(serialize_with = "crate::util::secret::exposed::optional")]
    pub secret: Option<Secret>,
}

/// How a client names itself. Discovery cannot tell which is right: it describes the provider,
/// while each registration allows one method.
#[derive(Clone, Copy, PartialEq)]
enum AuthMethod {
    /// HTTP Basic, percent-encoded as RFC 6749 asks.
    Basic,
    /// HTTP Basic for providers that do not decode it, such as INDIGO IAM.
    BasicUnencoded,
    /// In the form.
    Post,
}

pub async fn tokens(
    http: &Client,
    url: &SafeUrl,
    client: &ClientId,
    form: &[(&str, &str)],
) -> anyhow::Result<Tokens> {
    read(&post(http, url, client, form).await?)
}

/// The successful answer. A provider's refusal is a [`Denied`].
pub async fn post(
    http: &Client,
    url: &SafeUrl,
    client: &ClientId,
    form: &[(&str, &str)],
) -> anyhow::Result<Reply> {
    successful(authenticated(http, url, client, form).await?, client, form)
}

/// Revokes a token as in RFC 7009. `kind` is its `token_type_hint`.
pub async fn revoke(
    http: &Client,
    url: &SafeUrl,
    client: &ClientId,
    token: &Secret,
    kind: &str,
) -> anyhow::Result<()> {
    let form = [("token", token.expose()), ("token_type_hint", kind)];
    let mut reply = authenticated(http, url, client, &form).await?;
    // INDIGO IAM redirects after revoking, and a login page in the way redirects without it.
    // Only IAM then answers 200 to a public client that uses HTTP Basic.
    if reply.status.is_redirection() && client.secret.is_none() {
        let again = send(http, url, client, AuthMethod::BasicUnencoded, &form).await?;
        if again.status.is_success() {
            reply = again;
        }
    }
    successful(reply, client, &form).map(drop)
}

/// Tries each method until the provider knows the client. If none does, the first answer counts.
async fn authenticated(
    http: &Client,
    url: &SafeUrl,
    client: &ClientId,
    form: &[(&str, &str)],
) -> anyhow::Result<Reply> {
    let Some(secret) = &client.secret else {
        return send(http, url, client, AuthMethod::Post, form).await;
    };
    let accepted = || ACCEPTED.lock().unwrap_or_else(PoisonError::into_inner);
    let key = (url.to_string(), client.id.clone());
    let known = accepted().get(&key).copied();
    let first = known.unwrap_or(AuthMethod::Basic);
    let refusal = send(http, url, client, first, form).await?;
    let encodes = [&client.id, secret.expose()].into_iter().any(|text| encode(text) != text);
    let mut others = [AuthMethod::Basic, AuthMethod::BasicUnencoded, AuthMethod::Post]
        .into_iter()
        .filter(|method| *method != first && (encodes || *method != AuthMethod::BasicUnencoded));

    let (mut method, mut latest) = (first, None);
    while refuses_client(latest.as_ref().unwrap_or(&refusal), known == Some(method)) {
        let Some(next) = others.next() else { return Ok(refusal) };
        (method, latest) = (next, Some(send(http, url, client, next, form).await?));
    }
    let reply = latest.unwrap_or(refusal);
    if reply.status.is_success() && known != Some(method) {
        accepted().insert(key, method);
    }
    Ok(reply)
}

/// Providers word this in many ways. A method that has worked is doubted only for a plain one.
fn refuses_client(reply: &Reply, has_worked: bool) -> bool {
    let denied = Denied::of(reply);
    match denied.as_ref().map(|denied| denied.error.as_str()) {
        Some("invalid_client") => true,
        Some("invalid_grant" | "invalid_scope" | "invalid_target" | "invalid_token") => false,
        Some("unsupported_grant_type" | "unsupported_token_type") => false,
        _ if has_worked => reply.status == StatusCode::UNAUTHORIZED,
        code => code.is_some() || matches!(reply.status.as_u16(), 400 | 401 | 403),
    }
}

async fn send(
    http: &Client,
    url: &SafeUrl,
    client: &ClientId,
    method: AuthMethod,
    form: &[(&str, &str)],
) -> anyhow::Result<Reply> {
    let secret = client.secret.as_ref().map(Secret::expose);
    let (request, mut form) = (http.post(url), form.to_vec());
    let request = match method {
        AuthMethod::Basic => request.basic_auth(encode(&client.id), secret.map(encode)),
        AuthMethod::BasicUnencoded => request.basic_auth(&client.id, secret),
        AuthMethod::Post => {
            form.push(("client_id", &client.id));
            form.extend(secret.map(|secret| ("client_secret", secret)));
            request
        }
    };
    Reply::to(request.form(&form)).await
}

fn successful(reply: Reply, client: &ClientId, form: &[(&str, &str)]) -> anyhow::Result<Reply> {
    let Some(mut denied) = Denied::of(&reply) else { return reply.successful() };
    // INDIGO IAM quotes the token that it refuses.
    let fields = form.iter().filter(|(name, _)| name.ends_with("token") || name.contains("code"));
    for secret in fields.map(|field| field.1).chain(client.secret.iter().map(Secret::expose)) {
        denied.hide(secret);
        denied.hide(&encode(secret));
    }
    if denied.is_temporary(reply.status) {
        anyhow::bail!("the answer is {}: {denied}", reply.status);
    }
    Err(denied.into())
}

fn encode(text: &str) -> String {
    byte_serialize(text.as_bytes()).collect()
}
