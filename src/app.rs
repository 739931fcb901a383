//! Wiring, start-up and shutdown.

mod reload;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context, bail};
use arc_swap::ArcSwap;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{Notify, watch};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use crate::config::Config;
use crate::decision::Engine;
use crate::identity::Directory;
use crate::server::{self, admin, api, forward_auth, grpc};
use crate::store::{self, Store};
use crate::telemetry::{METRICS, Telemetry};

/// How long readiness waits for an issuer's first answer.
const ISSUER_PATIENCE: Duration = Duration::from_secs(2);
/// How long the first requests wait for the database.
const STORE_PATIENCE: Duration = Duration::from_secs(1);

pub struct App {
    engine: ArcSwap<Engine>,
    /// Says when the gRPC listener's certificates change.
    pub certificates: watch::Sender<()>,
    issuers_tried: AtomicBool,
    draining: AtomicBool,
    readiness: Notify,
    /// Cancelled when the first attempt to open the database is over.
    store_settled: CancellationToken,
}

impl App {
    pub fn engine(&self) -> Arc<Engine> {
        self.engine.load_full()
    }

    /// Requests under way finish on the old engine.
    fn install(&self, engine: Engine) {
        let certificates =
            |engine: &Engine| engine.config.listen.tls.clone().map(|tls| tls.certificates);
        let new = certificates(&engine);
        if certificates(&self.engine.swap(engine.into())) != new {
            self.certificates.send_replace(());
        }
        // An issuer that is gone would otherwise keep its last values.
        for gauge in [&METRICS.issuer_up, &METRICS.issuer_keys, &METRICS.issuer_keys_age] {
            gauge.reset();
        }
    }

    /// What keeps this replica from being ready.
    pub fn waiting_for(&self) -> Vec<&'static str> {
        let guards = [
            ("store", !self.engine().directory.watch.is_current()),
            ("issuers", !self.issuers_tried.load(Relaxed)),
            ("draining", self.draining.load(Relaxed)),
        ];
        guards.into_iter().filter_map(|(name, waiting)| waiting.then_some(name)).collect()
    }

    /// How long the requests under way get to finish, once their connection is to close.
    pub fn closing_patience(&self) -> Duration {
        self.engine().config.timeout + Duration::from_secs(1)
    }

    pub async fn readiness_may_have_changed(&self) {
        let _ = timeout(Duration::from_millis(500), self.readiness.notified()).await;
    }

    fn raise(&self, flag: &AtomicBool) {
        flag.store(true, Relaxed);
        self.readiness.notify_one();
    }

    /// Waits out an outage of the database, then follows it for ever. A wrong set-up is an error.
    async fn run_store(self: Arc<Self>) -> anyhow::Result<()> {
        let directory = self.engine().directory.clone();
        let open = || async {
            directory.store.prepare(&self.engine().config).await?;
            directory.watch.first_look(&directory.store).await
        };
        let cursors = loop {
            let opened = open().await;
            self.store_settled.cancel();
            match opened {
                Err(error) if store::is_outage(&error) => {
                    tracing::warn!(error = format!("{error:#}"), "waiting for the database");
                    sleep(Duration::from_secs(1)).await;
                }
                opened => break opened?,
            }
        };
        self.readiness.notify_one();
        directory.run(cursors).await;
        Ok(())
    }
}

pub async fn serve(config: Config, path: Option<&Path>) -> anyhow::Result<()> {
    let telemetry = Telemetry::start(&config)?;
    let hangup = signal(SignalKind::hangup())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let listen = config.listen.clone();
    let grpc = server::bind("listen.grpc", listen.grpc).await?;
    let api = server::bind("listen.api", listen.api).await?;
    let admin = server::bind("listen.admin", listen.admin).await?;

    let forward_auth = match config.forward_auth {
        Some(door) => Some((server::bind("forward_auth.listen", door.listen).await?, door)),
        None => None,
    };

    let store = Store::new(&config.store, Store::SERVICE_PATIENCE)?;
    let directory = Arc::new(Directory::new(store, &config));
    let app = Arc::new(App {
        engine: ArcSwap::from_pointee(Engine::start(config, directory, None)?),
        certificates: watch::Sender::new(()),
        issuers_tried: AtomicBool::new(false),
        draining: AtomicBool::new(false),
        readiness: Notify::new(),
        store_settled: CancellationToken::new(),
    });
    let mut store = tokio::spawn(app.clone().run_store());
    let waiter = app.clone();
    tokio::spawn(async move {
        waiter.engine().verifier.first_attempts(ISSUER_PATIENCE).await;
        waiter.raise(&waiter.issuers_tried);
    });

    let stop = CancellationToken::new();
    let mut servers = JoinSet::new();
    servers.spawn(server::serve_http(admin, admin::router(app.clone()), stop.clone()));
    // Connections wait in the backlog meanwhile, which is better than a 503 for the first few.
    let _ = timeout(STORE_PATIENCE, app.store_settled.cancelled()).await;
    servers.spawn(grpc::serve(grpc, app.clone(), stop.clone()));
    servers.spawn(server::serve_http(api, api::router(app.clone()), stop.clone()));

    if let Some((listener, door)) = forward_auth {
        servers.spawn(server::serve_http(
            listener,
            forward_auth::router(app.clone(), door),
            stop.clone(),
        ));
    }

    let drain = tokio::select! {
        () = reload::keep(&app, path, hangup, &telemetry) => Duration::ZERO,
        _ = terminate.recv() => app.engine().config.listen.drain,
        _ = interrupt.recv() => Duration::ZERO,
        ended = &mut store => return ended?.context("the database cannot be used"),
        Some(ended) = servers.join_next() => {
            ended??;
            bail!("a listener stopped");
        }
    };
    tracing::info!(seconds = drain.as_secs_f64(), "draining");
    app.raise(&app.draining);
    let _ = timeout(drain, interrupt.recv()).await;
    stop.cancel();
    let _ = timeout(app.closing_patience(), servers.join_all()).await;
    let directory = &app.engine().directory;
    let _ = timeout(app.closing_patience(), directory.usage.flush(&directory.store)).await;
    tracing::info!("stopped");
    Ok(())
}
