//! The device flow (RFC 8628), with PKCE.

use std::time::Duration;

use anyhow::{Context, bail};
use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use serde::Deserialize;
use tokio::time::{Instant, sleep};

use super::Provider;
use crate::oauth::http::{Client, SafeUrl};
use crate::oauth::{Denied, Seconds, Tokens};
use crate::util::secret::{self, Digest, Secret};
use crate::util::text::Shown;

const POLL_INTERVAL: Duration = Duration::from_secs(5);
const DEFAULT_LIFETIME: Duration = Duration::from_secs(600);

/// What the person has to do.
pub struct Prompt<'a> {
    pub link: SafeUrl,
    pub code: &'a str,
    /// They have approved one code already, and then `offline_access` was refused.
    pub again: bool,
}

#[derive(Deserialize)]
struct DeviceAuthorization {
    device_code: Secret,
    user_code: String,
    verification_uri: Option<String>,
    verification_url: Option<String>,
    verification_uri_complete: Option<String>,
    verification_url_complete: Option<String>,
    #[serde(default)]
    expires_in: Seconds,
    #[serde(default)]
    interval: Seconds,
}

/// Does without `offline_access` if the provider refuses it. Keycloak does so only at the very
/// end, with `not_allowed`, when it knows that the user lacks the role.
pub async fn device_login(
    http: &Client,
    provider: &Provider,
    show: impl Fn(Prompt<'_>),
) -> anyhow::Result<Tokens> {
    let mut again = false;
    let mut attempt = async |scope: &str| {
        let verifier = BASE64.encode(secret::random::<32>()?);
        let authorization = start(http, provider, scope, &verifier).await?;
        show(Prompt { link: authorization.link(provider)?, code: &authorization.user_code, again });
        again = true;
        poll(http, provider, &authorization, &verifier).await
    };
    let (scope, online) = provider.scopes();
    match (attempt(&scope).await, online) {
        (Err(error), Some(online)) if Denied::is(&error, &["invalid_scope", "not_allowed"]) => {
            attempt(&online).await
        }
        (tokens, _) => tokens,
    }
}

async fn start(
    http: &Client,
    provider: &Provider,
    scope: &str,
    verifier: &str,
) -> anyhow::Result<DeviceAuthorization> {
    let url = provider
        .device_authorization_endpoint
        .as_ref()
        .context("the provider has no device flow")?;
    let challenge = BASE64.encode(Digest::of(verifier).0);
    let form =
        [("scope", scope), ("code_challenge", &challenge), ("code_challenge_method", "S256")];
    provider.post(http, url, &form).await.with_context(|| {
        format!(
            "cannot start the login; is the client {} registered, with the device flow? \
             If it has only the browser flow, use --browser",
            Shown(&provider.client.id)
        )
    })
}

async fn poll(
    http: &Client,
    provider: &Provider,
    authorization: &DeviceAuthorization,
    verifier: &str,
) -> anyhow::Result<Tokens> {
    let duration = |seconds: u32| Duration::from_secs(seconds.clamp(1, 3600).into());
    let lifetime = authorization.expires_in.lifetime().map_or(DEFAULT_LIFETIME, duration);
    let deadline = Instant::now() + lifetime;
    // An interval that leaves no time for a poll is meant in milliseconds.
    let interval = authorization.interval.0.map(duration).filter(|interval| *interval < lifetime);
    let mut interval = interval.unwrap_or(POLL_INTERVAL);
    let form = [
        ("grant_type", "urn:ietf:params:oauth:grant-type:device_code"),
        ("device_code", authorization.device_code.expose()),
        ("code_verifier", verifier),
    ];
    let mut last_error = String::new();
    while Instant::now() + interval <= deadline {
        sleep(interval).await;
        last_error.clear();
        let error = match provider.post(http, &provider.token_endpoint, &form).await {
            Ok(tokens) => return Ok(tokens),
            Err(error) => error,
        };
        // The second name of each pair is Microsoft's.
        match error.downcast_ref::<Denied>().map(|denied| denied.error.as_str()) {
            Some("authorization_pending") => {}
            Some("slow_down") => interval += POLL_INTERVAL,
            Some("expired_token" | "code_expired") => break,
            Some("access_denied" | "authorization_declined") => {
                bail!("the login was denied at the provider")
            }
            Some(_) => return Err(error.context("the login failed")),
            // The person may be half way through, so a transient error does not end the login.
            None => last_error = format!(" (the last try failed: {error:#})"),
        }
    }
    // INDIGO IAM never reports a refusal.
    bail!("the code expired, or the login was denied{last_error}; run `reana-authz login` again")
}

impl DeviceAuthorization {
    /// The first safe link. Some are written for people to type, without a scheme or a host.
    fn link(&self, provider: &Provider) -> anyhow::Result<SafeUrl> {
        let parse = |link: &String| match link {
            link if link.starts_with('/') => {
                SafeUrl::parse(&format!("{}{link}", provider.token_endpoint.origin()))
            }
            link if link.contains("://") => SafeUrl::parse(link),
            link => SafeUrl::parse(&format!("https://{link}")),
        };
        let links = [
            &self.verification_uri_complete,
            &self.verification_url_complete,
            &self.verification_uri,
            &self.verification_url,
        ];
        let link = links.into_iter().flatten().map(parse).reduce(Result::or);
        link.context("the provider gave no link")?.context("the provider's link")
    }
}
