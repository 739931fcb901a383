//! What all the listeners share: the engine and the settings in force, and readiness.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use arc_swap::ArcSwap;
use tokio::sync::{Notify, watch};
use tokio::time::timeout;

use super::Settings;
use crate::decision::Engine;
use crate::telemetry::METRICS;

pub struct Shared {
    engine: ArcSwap<Engine>,
    settings: ArcSwap<Settings>,
    /// Says when the gRPC listener's certificates change.
    pub(super) certificates: watch::Sender<()>,
    issuers_tried: AtomicBool,
    draining: AtomicBool,
    readiness: Notify,
}

impl Shared {
    pub fn new(engine: Engine, settings: Settings) -> Self {
        Self {
            engine: ArcSwap::from_pointee(engine),
            settings: ArcSwap::from_pointee(settings),
            certificates: watch::Sender::new(()),
            issuers_tried: false.into(),
            draining: false.into(),
            readiness: Notify::new(),
        }
    }

    pub fn settings(&self) -> Arc<Settings> {
        self.settings.load_full()
    }

    pub fn engine(&self) -> Arc<Engine> {
        self.engine.load_full()
    }

    /// Requests under way finish on the old engine.
    pub fn install(&self, engine: Engine, settings: Settings) {
        let certificates = |of: &Settings| of.listen.tls.clone().map(|tls| tls.certificates);
        let new = certificates(&settings);
        self.engine.store(engine.into());
        if certificates(&self.settings.swap(settings.into())) != new {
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
            ("store", !self.engine().accounts.watch.is_current()),
            ("issuers", !self.issuers_tried.load(Relaxed)),
            ("draining", self.draining.load(Relaxed)),
        ];
        guards.into_iter().filter_map(|(name, waiting)| waiting.then_some(name)).collect()
    }

    /// How long the requests under way get to finish, once their connection is to close.
    pub fn closing_timeout(&self) -> Duration {
        self.engine().settings.timeout + Duration::from_secs(1)
    }

    pub async fn readiness_may_have_changed(&self) {
        let _ = timeout(Duration::from_millis(500), self.readiness.notified()).await;
    }

    pub fn note_store_opened(&self) {
        self.readiness.notify_one();
    }

    pub fn note_issuers_tried(&self) {
        self.issuers_tried.store(true, Relaxed);
        self.readiness.notify_one();
    }

    pub fn start_draining(&self) {
        self.draining.store(true, Relaxed);
        self.readiness.notify_one();
    }
}
