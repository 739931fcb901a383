//! The code flow with PKCE, whose answer a browser brings to a loopback port (RFC 8252).

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use axum::Router;
use axum::http::{StatusCode, Uri};
use axum::routing::get;
use tokio::net::TcpListener;
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::Provider;
use crate::oauth::http::{Client, SafeUrl};
use crate::oauth::{Denied, Tokens};
use crate::util::secret::{Digest, random_text};
use crate::util::text::Shown;

const LIFETIME: Duration = Duration::from_secs(600);
/// For the last page to reach the browser, which may also hold idle connections open.
const LINGER: Duration = Duration::from_secs(1);

/// What the person has to do.
pub struct Visit {
    pub link: SafeUrl,
    pub port: u16,
    /// The provider has refused `offline_access`, and this link does without.
    pub again: bool,
}

/// The parameters with which the browser comes back.
type Answer = BTreeMap<String, String>;

#[derive(Debug, thiserror::Error)]
#[error("the provider answered {} {}", Shown(.error), Shown(.description))]
struct Declined {
    error: String,
    description: String,
}

/// Listens on `port`, or else on any. Does without `offline_access` if the provider refuses it.
pub async fn browser_login(
    http: &Client,
    provider: &Provider,
    port: Option<u16>,
    show: impl Fn(Visit),
) -> anyhow::Result<Tokens> {
    let attempt = async |scope: &str, again| {
        let listener = listen(port).await?;
        let port = listener.local_addr()?.port();
        let redirect_uri = format!("http://127.0.0.1:{port}/callback");
        let (state, verifier) = (random_text()?, Digest::of(random_text()?).base64url());
        show(Visit { link: link(provider, scope, &redirect_uri, &state, &verifier)?, port, again });
        let answer = receive(listener, &state).await?;
        let form = [
            ("grant_type", "authorization_code"),
            ("code", code(provider, &answer)?),
            ("redirect_uri", &redirect_uri),
            ("code_verifier", &verifier),
        ];
        provider.post(http, &provider.token_endpoint, &form).await.context("the login failed")
    };
    let refuses_scope = |error: &anyhow::Error| {
        Denied::is(error, &["invalid_scope", "not_allowed"])
            || error.downcast_ref::<Declined>().is_some_and(|why| why.error == "invalid_scope")
    };
    let (scope, online) = provider.scopes();
    match (attempt(&scope, false).await, online) {
        (Err(error), Some(online)) if refuses_scope(&error) => attempt(&online, true).await,
        (tokens, _) => tokens,
    }
}

async fn listen(port: Option<u16>) -> anyhow::Result<TcpListener> {
    TcpListener::bind((Ipv4Addr::LOCALHOST, port.unwrap_or(0))).await.with_context(|| match port {
        Some(port) => format!(
            "cannot listen on 127.0.0.1:{port}, the only port that this login can use; is another \
             login waiting?"
        ),
        None => "cannot listen on 127.0.0.1".into(),
    })
}

fn link(
    provider: &Provider,
    scope: &str,
    redirect_uri: &str,
    state: &str,
    verifier: &str,
) -> anyhow::Result<SafeUrl> {
    let url = provider.authorization_endpoint.as_ref().with_context(|| {
        let issuer = Shown(&provider.issuer);
        format!("{issuer} names no https authorization endpoint, so a browser cannot log in there")
    })?;
    let url = url.with_parameters([
        ("response_type", "code"),
        ("client_id", &provider.client.id),
        ("redirect_uri", redirect_uri),
        ("scope", scope),
        ("state", state),
        ("code_challenge", &Digest::of(verifier).base64url()),
        ("code_challenge_method", "S256"),
    ]);
    // OpenID Connect lets a provider ignore `offline_access` without this.
    let consent = scope.split(' ').any(|scope| scope == "offline_access");
    Ok(url.with_parameters(provider.audience().chain(consent.then_some(("prompt", "consent")))))
}

/// Waits for the answer that has our `state`. Any page can send the browser here with another.
async fn receive(listener: TcpListener, state: &str) -> anyhow::Result<Answer> {
    let (sender, mut answers) = tokio::sync::mpsc::channel(1);
    let expected = Digest::of(state).0;
    let callback = move |uri: Uri| {
        let query = uri.query().unwrap_or_default().as_bytes();
        let answer: Answer = url::form_urlencoded::parse(query).into_owned().collect();
        let is_ours = answer.get("state").is_some_and(|state| Digest::of(state).0 == expected);
        let (status, text) = if is_ours && sender.try_send(answer).is_ok() {
            (StatusCode::OK, "You can close this page. Your terminal says how the login ended.\n")
        } else {
            (StatusCode::BAD_REQUEST, "This is not the login that your terminal waits for.\n")
        };
        std::future::ready((status, [("cache-control", "no-store")], text))
    };
    let (stop, stopped) = oneshot::channel::<()>();
    let server = axum::serve(listener, Router::new().route("/callback", get(callback)))
        .with_graceful_shutdown(async { stopped.await.unwrap_or_default() });
    let server = tokio::spawn(server.into_future());
    let answer = timeout(LIFETIME, answers.recv()).await;
    drop(stop);
    timeout(LINGER, server).await.ok();
    answer
        .ok()
        .flatten()
        .context("no browser came back in 10 minutes; run `reana-authz login` again")
}

fn code<'a>(provider: &Provider, answer: &'a Answer) -> anyhow::Result<&'a str> {
    // RFC 9207: one issuer's code must not go to another.
    match answer.get("iss") {
        Some(named) => ensure!(
            named.trim_end_matches('/') == provider.issuer.trim_end_matches('/'),
            "the answer is from another issuer, {}",
            Shown(named)
        ),
        None => ensure!(
            !provider.sends_iss || answer.contains_key("error"),
            "the answer does not name its issuer, although the provider says that it does"
        ),
    }
    match answer.get("error") {
        Some(error) if error == "access_denied" => bail!("the login was denied at the provider"),
        Some(error) => {
            let description = answer.get("error_description").cloned().unwrap_or_default();
            Err(Declined { error: error.clone(), description }).context("the login failed")
        }
        None => answer.get("code").map(String::as_str).context("the provider's answer has no code"),
    }
}
