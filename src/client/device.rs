//! The device flow (RFC 8628), with PKCE.

use std::time::Duration;

use anyhow::{Context, bail};
use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use serde::Deserialize;
use tokio::time::{Instant, sleep};

use super::Provider;
use crate::http::{Client, SafeUrl};
use crate::oauth::{Denied, Seconds, Tokens};
use crate::secret::{self, Digest, Secret};

const STEP: Duration = Duration::from_secs(5);

/// What the person has to do.
pub struct Prompt<'a> {
    pub link: SafeUrl,
    pub code: &'a str,
}

#[derive(Deserialize)]
struct Started {
    device_code: Secret,
    user_code: String,
    verification_uri: Option<String>,
    verification_url: Option<String>,
    verification_uri_complete: Option<String>,
    expires_in: Option<Seconds>,
    interval: Option<Seconds>,
}

pub async fn device_login(
    http: &Client,
    provider: &Provider,
    show: impl Fn(Prompt<'_>),
) -> anyhow::Result<Tokens> {
    let verifier = BASE64.encode(secret::random::<32>()?);
    let started = start(http, provider, &BASE64.encode(Digest::of(&verifier).0)).await?;
    let links =
        [&started.verification_uri_complete, &started.verification_uri, &started.verification_url];
    let link = links.into_iter().flatten().next().context("the provider gave no link")?;
    show(Prompt {
        link: SafeUrl::parse(link).context("the provider's link")?,
        code: &started.user_code,
    });

    let seconds = |given: Seconds| Duration::from_secs(given.0.clamp(1, 3600));
    let deadline = Instant::now() + started.expires_in.map_or(Duration::from_secs(600), seconds);
    let mut interval = started.interval.map_or(STEP, seconds);
    let form = [
        ("grant_type", "urn:ietf:params:oauth:grant-type:device_code"),
        ("device_code", started.device_code.expose()),
        ("code_verifier", &verifier),
    ];
    let mut trouble = String::new();
    while Instant::now() + interval <= deadline {
        sleep(interval).await;
        trouble.clear();
        let error = match provider.post(http, &provider.token_endpoint, &form).await {
            Ok(reply) => return reply.json(),
            Err(error) => error,
        };
        match error.downcast_ref::<Denied>().map(|denied| denied.error.as_str()) {
            Some("authorization_pending") => {}
            Some("slow_down") => interval += STEP,
            Some("expired_token") => break,
            Some("access_denied") => bail!("the login was denied at the provider"),
            Some(_) => return Err(error.context("the login failed")),
            // The person may be half way through, so a hiccup does not end the login.
            None => trouble = format!(" (the last try failed: {error:#})"),
        }
    }
    // INDIGO IAM never reports a refusal.
    bail!("the code expired, or the login was denied{trouble}; run `reana-authz login` again")
}

async fn start(http: &Client, provider: &Provider, challenge: &str) -> anyhow::Result<Started> {
    let url = provider.device_authorization_endpoint.as_ref().with_context(|| {
        format!("{} has no device flow; copy a token from the page at /api/authz/", provider.issuer)
    })?;
    let ask = async |scope: &str| {
        let form =
            [("scope", scope), ("code_challenge", challenge), ("code_challenge_method", "S256")];
        provider.post(http, url, &form).await?.json::<Started>()
    };
    let scope = provider.scope.as_deref().unwrap_or_default();
    let online =
        Vec::from_iter(scope.split(' ').filter(|scope| *scope != "offline_access")).join(" ");
    let started = match ask(scope).await {
        Err(error) if Denied::is(&error, &["invalid_scope"]) && online != scope => {
            ask(&online).await
        }
        started => started,
    };
    started.with_context(|| {
        format!(
            "cannot start the login; is the client {} registered, with the device flow?",
            crate::text::Shown(&provider.client.id)
        )
    })
}
