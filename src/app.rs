//! Wiring, start-up and shutdown.

mod reload;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use crate::accounts::Accounts;
use crate::config::Config;
use crate::decision::Engine;
use crate::server::{self, Shared, admin, api, forward_auth, grpc};
use crate::store::Store;
use crate::telemetry::Telemetry;
use crate::util::clock::Clock;

/// How long the first requests wait for the database.
const STORE_TIMEOUT: Duration = Duration::from_secs(1);

/// Waits out an outage of the database, then follows it for ever. A wrong set-up is an error.
/// `tried` is cancelled when the first attempt is over.
async fn run_store(shared: Arc<Shared>, tried: CancellationToken) -> anyhow::Result<()> {
    let accounts = shared.engine().accounts.clone();
    let open = || async {
        accounts.store.prepare(shared.engine().settings.token_use()).await?;
        accounts.watch.first_poll(&accounts.store).await
    };
    let cursors = loop {
        let opened = open().await;
        tried.cancel();
        match opened {
            Err(error) if error.is_transient() => {
                tracing::warn!(error = format!("{error:#}"), "waiting for the database");
                sleep(Duration::from_secs(1)).await;
            }
            opened => break opened?,
        }
    };
    shared.note_store_opened();
    tokio::join!(accounts.run(cursors), prune_web_logins(&shared));
    Ok(())
}

async fn prune_web_logins(shared: &Shared) {
    let longest = Duration::from_secs(60);
    loop {
        let logins = shared.engine().logins.clone();
        sleep(logins.map_or(longest, |logins| logins.settings.idle.min(longest))).await;
        if let Some(logins) = &shared.engine().logins {
            let _ = logins.prune().await;
        }
    }
}

pub async fn serve(config: Config, path: Option<&Path>) -> anyhow::Result<()> {
    let telemetry = Telemetry::start(config.log, config.tracing.as_ref())?;
    let hangup = signal(SignalKind::hangup())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let listen = &config.server.listen;
    let grpc = server::bind("listen.grpc", listen.grpc).await?;
    let api = server::bind("listen.api", listen.api).await?;
    let admin = server::bind("listen.admin", listen.admin).await?;

    let forward_auth = match config.server.forward_auth {
        Some(settings) => {
            Some((server::bind("forward_auth.listen", settings.listen).await?, settings))
        }
        None => None,
    };

    let clock = Clock::SYSTEM;
    let store = Store::new(&config.store, Store::SERVICE_TIMEOUT)?.with_clock(clock.clone());
    let accounts = Accounts::new(store, config.account_cache_bytes, config.store.grace);
    let engine = Engine::start(config.decision.clone(), accounts.into(), clock, None)?;
    let shared = Arc::new(Shared::new(engine, config.server.clone()));
    let store_tried = CancellationToken::new();
    let mut store = tokio::spawn(run_store(shared.clone(), store_tried.clone()));
    let waiter = shared.clone();
    tokio::spawn(async move {
        waiter.engine().verifier.first_attempts().await;
        waiter.note_issuers_tried();
    });

    let stop = CancellationToken::new();
    let mut servers = JoinSet::new();
    servers.spawn(server::serve_http(admin, admin::router(shared.clone()), stop.clone()));
    // Connections wait in the backlog meanwhile, which is better than a 503 for the first few.
    let _ = timeout(STORE_TIMEOUT, store_tried.cancelled()).await;
    servers.spawn(grpc::serve(grpc, shared.clone(), stop.clone()));
    servers.spawn(server::serve_http(api, api::router(shared.clone()), stop.clone()));

    if let Some((listener, settings)) = forward_auth {
        servers.spawn(server::serve_http(
            listener,
            forward_auth::router(shared.clone(), settings),
            stop.clone(),
        ));
    }

    let drain = tokio::select! {
        () = reload::keep(&shared, &config, path, hangup, &telemetry) => Duration::ZERO,
        _ = terminate.recv() => shared.settings().listen.drain,
        _ = interrupt.recv() => Duration::ZERO,
        ended = &mut store => return ended?.context("the database cannot be used"),
        Some(ended) = servers.join_next() => {
            ended??;
            bail!("a listener stopped");
        }
    };
    tracing::info!(seconds = drain.as_secs_f64(), "draining");
    shared.start_draining();
    let _ = timeout(drain, interrupt.recv()).await;
    stop.cancel();
    let _ = timeout(shared.closing_timeout(), servers.join_all()).await;
    let accounts = &shared.engine().accounts;
    let _ = timeout(shared.closing_timeout(), accounts.usage.flush(&accounts.store)).await;
    tracing::info!("stopped");
    Ok(())
}
