//! All the traffic to one issuer: discovery, keys and userinfo.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use arc_swap::ArcSwapOption;
use reqwest::StatusCode;
use serde_json::{Map, Value};
use tokio::sync::Mutex;
use tokio::task::spawn_blocking;
use tokio::time::Instant;

use super::key_cache::KeyCache;
use super::{Claims, KeySet};
use super::{IntrospectionSettings, KeySource, ProviderSettings};
use crate::oauth::http::{Client, Reply, SafeUrl};
use crate::oauth::{self, ClientId, Tokens};
use crate::telemetry::{METRICS, result_label};
use crate::util::clock::Clock;
use crate::util::secret::Secret;
use crate::util::text::{self, SMALL_FILE_MIB, Shown};

const DISCOVERY_LIFETIME: Duration = Duration::from_secs(3600);

const DISCOVERY_COOLDOWN: Duration = Duration::from_secs(10);

pub struct Provider {
    pub keys: KeyCache,
    pub endpoints: Arc<Endpoints>,
}

pub struct Endpoints {
    pub name: String,
    pub config: ProviderSettings,
    client: Client,
    discovered: ArcSwapOption<Discovery>,
    /// When a client last made us fetch the document. Locked while that goes on.
    demanded: Arc<Mutex<Option<Instant>>>,
}

/// A discovery document that names the issuer we asked for.
pub struct Discovery {
    pub fields: Map<String, Value>,
    at: Instant,
    from_loopback: bool,
}

impl Provider {
    /// Starts to fetch the keys in the background.
    pub fn start(name: &str, config: &ProviderSettings) -> anyhow::Result<Self> {
        Self::with_clock(name, config, Clock::SYSTEM)
    }

    pub(super) fn with_clock(
        name: &str,
        config: &ProviderSettings,
        clock: Clock,
    ) -> anyhow::Result<Self> {
        let endpoints = Arc::new(Endpoints::new(name, config)?);
        let source = endpoints.clone();
        let keys = KeyCache::start(config.keys_refresh, config.keys_max_stale, clock, move || {
            let source = source.clone();
            async move { source.keys().await }
        });
        Ok(Self { keys, endpoints })
    }
}

impl Endpoints {
    pub fn new(name: &str, config: &ProviderSettings) -> anyhow::Result<Self> {
        let client = Client::new(config.ca_pem.as_deref())?;
        Ok(Self {
            name: name.into(),
            config: config.clone(),
            client,
            discovered: None.into(),
            demanded: Arc::default(),
        })
    }

    /// The userinfo answer, which may be a error of the token. `None` if there is no such
    /// endpoint.
    pub async fn userinfo(&self, token: &str) -> anyhow::Result<Option<Reply>> {
        let url = match (&self.config.userinfo_url, &*self.discovered.load()) {
            (Some(url), _) => url.clone(),
            (None, Some(discovery)) if discovery.fields.contains_key("userinfo_endpoint") => {
                discovery.url("userinfo_endpoint")?
            }
            _ => return Ok(None),
        };
        self.call("userinfo", &url, async {
            let reply = Reply::to(self.client.get(&url).bearer_auth(token)).await?;
            match reply.status {
                StatusCode::BAD_REQUEST | StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => {
                    Ok(Some(reply))
                }
                _ => reply.successful().map(Some),
            }
        })
        .await
    }

    pub async fn introspect(
        self: &Arc<Self>,
        settings: &IntrospectionSettings,
        token: &Secret,
    ) -> anyhow::Result<Claims> {
        let call = async {
            let url = match &settings.url {
                Some(url) => url.clone(),
                None => self.url("introspection_endpoint").await?,
            };
            let form = [("token", token.expose()), ("token_type_hint", "access_token")];
            let reply = oauth::post(&self.client, &url, &settings.client, &form).await?;
            let answer: Claims = spawn_blocking(move || reply.json()).await??;
            ensure!(answer.has("active"), "the answer has no `active`");
            Ok(answer)
        };
        self.call("introspection", &self.name, call).await
    }

    /// The answer of the token endpoint. A refusal is an [`oauth::Denied`].
    pub async fn grant(
        self: &Arc<Self>,
        client: &ClientId,
        form: &[(&str, &str)],
    ) -> anyhow::Result<Tokens> {
        let call = async {
            oauth::tokens(&self.client, &self.url("token_endpoint").await?, client, form).await
        };
        self.call("token", &self.name, call).await
    }

    /// Revokes a refresh token, if the issuer has a way to.
    pub async fn revoke(self: &Arc<Self>, client: &ClientId, token: &Secret) {
        if let Ok(url) = self.url("revocation_endpoint").await {
            let call = oauth::revoke(&self.client, &url, client, token, "refresh_token");
            let _ = self.call("revocation", &url, call).await;
        }
    }

    pub async fn url(self: &Arc<Self>, field: &str) -> anyhow::Result<SafeUrl> {
        self.throttled_discovery().await.context("discovery failed")?.url(field)
    }

    /// The discovery document for callers who may be many, and anonymous. They wait only if
    /// there is none yet.
    pub async fn throttled_discovery(self: &Arc<Self>) -> Option<Arc<Discovery>> {
        let known = self.discovered.load_full();
        if known.as_ref().is_none_or(|known| known.at.elapsed() >= DISCOVERY_LIFETIME)
            && let Ok(mut demanded) = self.demanded.clone().try_lock_owned()
            && demanded.is_none_or(|at| at.elapsed() >= DISCOVERY_COOLDOWN)
        {
            let this = self.clone();
            tokio::spawn(async move {
                let _ = this.discovery(DISCOVERY_LIFETIME).await;
                *demanded = Some(Instant::now());
            });
        }
        if known.is_none() {
            drop(self.demanded.lock().await);
        }
        self.discovered.load_full()
    }

    async fn keys(&self) -> anyhow::Result<KeySet> {
        match &self.config.keys {
            KeySource::File { path, .. } => {
                let owned = path.clone();
                let read = move || KeySet::parse_file(&text::read(&owned, SMALL_FILE_MIB)?);
                let keys = async { spawn_blocking(read).await? };
                self.call("keys", &path.display().to_string(), keys).await
            }
            KeySource::Url(url) => self.keys_at(url).await,
            KeySource::Discovery => {
                let url = self.discovery(DISCOVERY_LIFETIME).await?.url("jwks_uri")?;
                let keys = self.keys_at(&url).await;
                if keys.is_err() {
                    // The keys may have moved. If so, the next attempt finds them.
                    let _ = self.discovery(DISCOVERY_COOLDOWN).await;
                }
                keys
            }
        }
    }

    async fn keys_at(&self, url: &SafeUrl) -> anyhow::Result<KeySet> {
        let fetch = async {
            let reply = Reply::to(self.client.get(url)).await?.successful()?;
            spawn_blocking(move || KeySet::parse(&reply.body)).await?
        };
        self.call("keys", url, fetch).await
    }

    /// The discovery document. An old one serves if a new one is not to be had.
    pub async fn discovery(&self, max_age: Duration) -> anyhow::Result<Arc<Discovery>> {
        let known = self.discovered.load_full();
        if let Some(known) = known.clone().filter(|known| known.at.elapsed() < max_age) {
            return Ok(known);
        }
        let url = &self.config.discovery_url;
        let fetch = async {
            let reply = Reply::to(self.client.get(url)).await?.successful()?;
            let mut fields: Map<_, _> = spawn_blocking(move || reply.json()).await??;
            // Some issuers list the endpoints that they lack.
            fields.retain(|_, value| !value.is_null() && value != "");
            let named = fields.get("issuer").and_then(Value::as_str).unwrap_or_default();
            ensure!(
                self.config.spellings.iter().any(|spelling| spelling == named),
                "it names the issuer \"{}\", but \"{}\" is configured; correct `issuer`, or add \
                 the other spelling to `aliases`",
                Shown(named),
                self.config.spellings.join("\" or \"")
            );
            let from_loopback = url.is_loopback();
            let discovery = Arc::new(Discovery { fields, at: Instant::now(), from_loopback });
            self.discovered.store(Some(discovery.clone()));
            Ok(discovery)
        };
        self.call("discovery", url, fetch).await.or_else(|error| known.ok_or(error))
    }

    /// Counts a call, and logs its failure.
    async fn call<T>(
        &self,
        endpoint: &'static str,
        place: &(impl std::fmt::Display + Sync),
        call: impl Future<Output = anyhow::Result<T>>,
    ) -> anyhow::Result<T> {
        let result = call.await.with_context(|| format!("{endpoint} at {place}"));
        let labels = [self.name.as_str(), endpoint, result_label(result.is_ok())];
        METRICS.issuer_requests.with_label_values(&labels).inc();
        if let Err(error) = &result {
            tracing::warn!(issuer = self.name, error = format!("{error:#}"), "issuer call failed");
        }
        result
    }
}

impl Discovery {
    pub fn url(&self, field: &str) -> anyhow::Result<SafeUrl> {
        let parse = || {
            let text = self.fields.get(field).and_then(Value::as_str).context("it is missing")?;
            let url = SafeUrl::parse(text)?;
            ensure!(self.from_loopback || !url.is_loopback(), "it points at our own loopback");
            Ok(url)
        };
        parse().with_context(|| format!("`{field}` in the discovery document"))
    }
}
