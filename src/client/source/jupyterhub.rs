//! The token with which the user logged in to JupyterHub, from `auth_state` in the hub's API.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, bail};
use reqwest::redirect;
use serde_json::{Map, Value};
use url::Url;

use super::{Found, variable};
use crate::oauth::http::{Reply, certificates};
use crate::util::secret::Secret;
use crate::util::text::{self, SMALL_FILE_MIB};

/// The hub may renew the token at the provider before it answers.
const TIMEOUT: Duration = Duration::from_secs(20);
const GRANT_SCOPE: &str = "The hub's administrator adds the scope `admin:auth_state!user` to the \
    roles `user` and `server`; then restart your server";

pub async fn token() -> anyhow::Result<Found> {
    let required = |name| {
        variable(name).with_context(|| {
            format!("{name} is not set; --from jupyterhub works in a server that a hub started")
        })
    };
    let url = user_url(&required("JUPYTERHUB_API_URL")?, &required("JUPYTERHUB_USER")?)
        .context("JUPYTERHUB_API_URL is not an http or https URL")?;
    let request = client(&url)?.get(url.clone()).bearer_auth(required("JUPYTERHUB_API_TOKEN")?);
    let hub = url.origin().ascii_serialization();
    let reply =
        Reply::to(request).await.with_context(|| format!("cannot reach the hub at {hub}"))?;
    match reply.status.as_u16() {
        // The hub answers so too when it could not renew the login.
        401 | 403 => bail!(
            "the hub answers {}: your login there has ended, or this server may not read it. Log \
             out of the hub and in again. If that does not help: {GRANT_SCOPE}",
            reply.status
        ),
        404 => bail!("the hub does not show this server its user. {GRANT_SCOPE}"),
        _ => {}
    }
    let user = reply.successful().and_then(|reply| reply.json::<Map<String, Value>>());
    let user = user.with_context(|| format!("{hub} does not answer as JupyterHub does"))?;
    let token = match user.get("auth_state") {
        None => bail!("the hub does not let this server read your auth_state. {GRANT_SCOPE}"),
        Some(Value::Null) => bail!(
            "the hub keeps no auth_state for you. Its administrator sets `enable_auth_state` and \
             JUPYTERHUB_CRYPT_KEY; then log out of the hub and in again"
        ),
        Some(state) => state["access_token"].as_str().context(
            "your auth_state at the hub has no access_token, as OAuthenticator would keep. Use \
             `reana-authz login` instead",
        )?,
    };
    Ok(Found { token: Secret::new(token), place: "JupyterHub".into() })
}

/// `/user` would be shorter, but leaves `auth_state` empty.
fn user_url(api: &str, user: &str) -> Option<Url> {
    let mut url = Url::parse(api).ok().filter(|url| ["http", "https"].contains(&url.scheme()))?;
    url.path_segments_mut().ok()?.pop_if_empty().extend(["users", user]);
    Some(url)
}

/// Not our usual client: in a cluster the hub is reached by plain http, and never by a proxy.
fn client(url: &Url) -> anyhow::Result<reqwest::Client> {
    let file = |name| variable(name).map(|path| text::read(Path::new(&path), SMALL_FILE_MIB));
    let mut builder =
        reqwest::Client::builder().no_proxy().redirect(redirect::Policy::none()).timeout(TIMEOUT);
    if url.scheme() == "http" {
        // An image may have no root certificates.
        return Ok(builder.tls_certs_only([]).build()?);
    }
    // The hub sets these under `internal_ssl`.
    if let Some(ca) = file("JUPYTERHUB_SSL_CLIENT_CA") {
        builder = builder.tls_certs_only(certificates(&ca?).context("JUPYTERHUB_SSL_CLIENT_CA")?);
    }
    if let (Some(key), Some(cert)) =
        (file("JUPYTERHUB_SSL_KEYFILE"), file("JUPYTERHUB_SSL_CERTFILE"))
    {
        let identity = reqwest::Identity::from_pem([key?, cert?].join("\n").as_bytes());
        builder = builder.identity(identity.context("JUPYTERHUB_SSL_KEYFILE and its certificate")?);
    }
    Ok(builder.build()?)
}
