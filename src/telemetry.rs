//! Metrics, logs, the audit log and traces.

mod audit;
mod metrics;
mod settings;
mod sink;
pub mod steps;
mod traces;

use std::time::Duration;

use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{Registry, reload};

pub use self::metrics::{METRICS, result_label};
pub use self::settings::{Audit, Log, Tracing};
use self::sink::Sink;
use crate::model::{Identity, Request, UserId};

static LOG: Sink = Sink::new("service");

/// How long the last lines and spans may hold up the exit.
const TIMEOUT: Duration = Duration::from_secs(2);

/// Dropping it sends off what is still queued.
pub struct Telemetry {
    filter: reload::Handle<Targets, Registry>,
}

impl Telemetry {
    /// Logs go to standard error, and the audit log to standard output.
    pub fn start(log: Log, traces: Option<&Tracing>) -> anyhow::Result<Self> {
        LOG.start(std::io::stderr());
        audit::AUDIT.start(std::io::stdout());
        let (filter, handle) = reload::Layer::new(targets(log.level));
        let layer = tracing_subscriber::fmt::layer().with_writer(|| &LOG).with_target(false);
        let layer = if log.json { layer.json().flatten_event(true).boxed() } else { layer.boxed() };
        tracing_subscriber::registry().with(filter).with(layer).init();
        traces.map(traces::start).transpose()?;
        Ok(Self { filter: handle })
    }

    pub fn set_level(&self, level: Level) {
        let _ = self.filter.reload(targets(level));
    }
}

impl Drop for Telemetry {
    fn drop(&mut self) {
        traces::stop(TIMEOUT);
        audit::AUDIT.flush(TIMEOUT);
        LOG.flush(TIMEOUT);
    }
}

/// Libraries log whole frames and headers at their verbose levels, and so tokens too.
fn targets(level: Level) -> Targets {
    Targets::new().with_target("reana_authz", level).with_default(Level::ERROR)
}

/// A decision, as it is logged and counted.
pub struct Outcome<'a> {
    pub request: &'a Request<'a>,
    pub verdict: &'static str,
    pub reason: &'static str,
    /// The status and the message of a denial.
    pub denial: Option<(u16, &'a str)>,
    pub auth: &'static str,
    pub user_id: Option<UserId>,
    pub identity: Option<&'a Identity>,
    /// The peer that the request comes from.
    pub actor: Option<&'a str>,
    /// The peer that it goes to.
    pub destination: Option<&'a str>,
    pub took: Duration,
}

pub fn record(outcome: &Outcome<'_>, audit: Audit) {
    let Outcome { verdict, reason, auth, .. } = *outcome;
    METRICS.decisions.with_label_values(&[verdict, reason, auth]).inc();
    METRICS.decision_duration.observe(outcome.took.as_secs_f64());
    for (peer, direction) in [(outcome.actor, "incoming"), (outcome.destination, "outgoing")] {
        if let Some(peer) = peer {
            METRICS.peer_requests.with_label_values(&[peer, direction, verdict]).inc();
        }
    }
    if audit == Audit::All || audit == Audit::Denials && outcome.denial.is_some() {
        audit::write(outcome);
    }
    traces::write(outcome);
}
