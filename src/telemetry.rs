//! Metrics, logs, the audit log and traces.

mod audit;
mod metrics;
mod sink;
pub mod steps;
mod traces;

use std::time::{Duration, Instant};

use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{Registry, reload};

pub use self::metrics::{METRICS, result_label};
use self::sink::Sink;
use crate::config::{Audit, Config};
use crate::decision::{Auth, Refusal, Request, Seen};

static LOG: Sink = Sink::new("service");

/// How long the last lines and spans may hold up the exit.
const PATIENCE: Duration = Duration::from_secs(2);

/// Dropping it sends off what is still queued.
pub struct Telemetry {
    filter: reload::Handle<Targets, Registry>,
}

impl Telemetry {
    /// Logs go to standard error, and the audit log to standard output.
    pub fn start(config: &Config) -> anyhow::Result<Self> {
        LOG.start(std::io::stderr());
        audit::AUDIT.start(std::io::stdout());
        let (filter, handle) = reload::Layer::new(targets(config.log.level));
        let layer = tracing_subscriber::fmt::layer().with_writer(|| &LOG).with_target(false);
        let layer =
            if config.log.json { layer.json().flatten_event(true).boxed() } else { layer.boxed() };
        tracing_subscriber::registry().with(filter).with(layer).init();
        config.tracing.as_ref().map(traces::start).transpose()?;
        Ok(Self { filter: handle })
    }

    pub fn set_level(&self, level: Level) {
        let _ = self.filter.reload(targets(level));
    }
}

impl Drop for Telemetry {
    fn drop(&mut self) {
        traces::stop(PATIENCE);
        audit::AUDIT.flush(PATIENCE);
        LOG.flush(PATIENCE);
    }
}

/// Libraries log whole frames and headers at their verbose levels, and so tokens too.
fn targets(level: Level) -> Targets {
    Targets::new().with_target("reana_authz", level).with_default(Level::ERROR)
}

struct Outcome<'a> {
    request: &'a Request<'a>,
    seen: &'a Seen,
    refusal: Option<&'a Refusal>,
    verdict: &'static str,
    reason: &'static str,
    auth: &'static str,
    took: Duration,
}

/// Records a decision. `result` is the reason for an allow, or the refusal.
pub fn record(
    config: &Config,
    request: &Request<'_>,
    seen: &Seen,
    result: Result<&'static str, &Refusal>,
    began: Instant,
) {
    let refusal = result.err();
    let verdict = match refusal {
        None => "allow",
        Some(_) if seen.shadowed => "would_deny",
        Some(_) => "deny",
    };
    let reason = result.unwrap_or_else(|refusal| refusal.code.name());
    let (auth, took) = (seen.auth.map_or("none", Auth::name), began.elapsed());
    METRICS.decisions.with_label_values(&[verdict, reason, auth]).inc();
    METRICS.decision_duration.observe(took.as_secs_f64());
    let actor = seen.token.as_ref().and_then(|token| token.actor());
    for (peer, direction) in [(actor, "incoming"), (seen.destination.as_deref(), "outgoing")] {
        if let Some(peer) = peer {
            METRICS.peer_requests.with_label_values(&[peer, direction, verdict]).inc();
        }
    }
    let outcome = Outcome { request, seen, refusal, verdict, reason, auth, took };
    if config.log.audit == Audit::All || config.log.audit == Audit::Denials && refusal.is_some() {
        audit::write(&outcome);
    }
    traces::write(&outcome);
}
