//! Takes up a changed configuration while the service runs.

use std::path::Path;
use std::time::Duration;

use anyhow::ensure;
use tokio::signal::unix::Signal;
use tokio::time::timeout;

use crate::config::Config;
use crate::decision::{Engine, UpstreamMode};
use crate::server::{self, Shared};
use crate::telemetry::{METRICS, Telemetry, result_label};
use crate::util::secret::Digest;

/// The files are read rather than watched: that sees a ConfigMap's swap of symbolic links too.
const INTERVAL: Duration = Duration::from_secs(1);

pub async fn keep(
    shared: &Shared,
    started: &Config,
    path: Option<&Path>,
    mut hangup: Signal,
    telemetry: &Telemetry,
) {
    let (mut in_force, mut last_read) = (started.fingerprint, started.fingerprint);
    let mut reported = None;
    METRICS.config_valid.set(1);
    for result in ["ok", "error"] {
        METRICS.config_reloads.with_label_values(&[result]).reset();
    }
    if path.is_some_and(|path| !path.is_file()) {
        // A pipe can be read only once.
        return std::future::pending().await;
    }
    loop {
        let asked = timeout(INTERVAL, hangup.recv()).await.is_ok();
        let owned = path.map(Path::to_owned);
        let Ok(loaded) = tokio::task::spawn_blocking(move || Config::load(owned.as_deref())).await
        else {
            continue;
        };
        let read = loaded
            .as_ref()
            .map_or_else(|error| Digest::of(format!("{error:#}")), |c| c.fingerprint);
        // A file that is being written can be valid half way, and lack its last rules.
        let settled = std::mem::replace(&mut last_read, read) == read;
        if !asked && (!settled || read == in_force && reported.is_none()) {
            continue;
        }
        let applied = async { apply(shared, loaded?, started, telemetry).await }.await;
        METRICS.config_valid.set(applied.is_ok().into());
        let failure = applied.as_ref().err().map(|_| read);
        if asked || failure.is_none() || reported != failure {
            METRICS.config_reloads.with_label_values(&[result_label(applied.is_ok())]).inc();
            match applied {
                Ok(()) => tracing::info!("the configuration is reloaded"),
                Err(error) => {
                    tracing::error!(error = format!("{error:#}"), "the old configuration stays")
                }
            }
        }
        reported = failure;
        if failure.is_none() {
            in_force = read;
        }
    }
}

async fn apply(
    shared: &Shared,
    mut config: Config,
    started: &Config,
    telemetry: &Telemetry,
) -> anyhow::Result<()> {
    let (old, listening) = (shared.engine(), shared.settings());
    if config.decision.token_use() != old.settings.token_use() {
        old.accounts.store.inspect().await?;
        old.accounts.store.check_legacy(config.decision.token_use()).await?;
    }
    let changed = needing_restart(started, &config);
    // An open listener goes on as it is, rather than lose its TLS or its dialect.
    let server = &mut config.server;
    if server.listen.tls.is_some() != listening.listen.tls.is_some() {
        server.listen.tls.clone_from(&listening.listen.tls);
    }
    server.forward_auth = server.forward_auth.or(listening.forward_auth);
    ensure!(
        config.decision.upstream != UpstreamMode::LegacyToken
            || server.forward_auth.is_none_or(|forward_auth| forward_auth.rewrites_uri || forward_auth.only_notebooks),
        "the bridge cannot work through the forward-auth listener that is open; this takes a restart"
    );

    let engine =
        Engine::start(config.decision, old.accounts.clone(), old.clock.clone(), Some(&old))?;
    engine.verifier.first_attempts().await;
    telemetry.set_level(config.log.level);
    METRICS.config_restart_needed.set((!changed.is_empty()).into());
    if !changed.is_empty() {
        tracing::warn!(settings = changed.join(", "), "these changes take a restart");
    }
    shared.install(engine, config.server);
    Ok(())
}

/// The settings that differ and that are read only at the start.
fn needing_restart(started: &Config, new: &Config) -> Vec<&'static str> {
    let listeners = |Config { server: server::Settings { listen, forward_auth }, .. }: &Config| {
        (
            listen.grpc,
            listen.api,
            listen.admin,
            listen.tls.is_some(),
            forward_auth.map(|forward_auth| forward_auth.listen),
        )
    };
    let settings = [
        ("listeners", listeners(started) != listeners(new)),
        ("store", started.store != new.store),
        ("cache.identities", started.account_cache_bytes != new.account_cache_bytes),
        ("log.format", started.log.json != new.log.json),
        ("tracing", started.tracing != new.tracing),
    ];
    settings.into_iter().filter_map(|(name, differs)| differs.then_some(name)).collect()
}
