//! Metrics and logs.

mod metrics;

use std::time::Duration;

use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

pub use self::metrics::{METRICS, result_label};
use crate::config::Log;
use crate::decision::{Auth, Decision};

/// Sends logs to standard error.
pub fn start_logging(log: Log) {
    // Libraries log whole frames and headers at their verbose levels, and so tokens too.
    let filter = Targets::new().with_target("reana_authz", log.level).with_default(Level::ERROR);
    let layer = tracing_subscriber::fmt::layer().with_writer(std::io::stderr).with_target(false);
    let layer = if log.json { layer.json().flatten_event(true).boxed() } else { layer.boxed() };
    tracing_subscriber::registry().with(filter).with(layer).init();
}

pub fn record(decision: &Decision, took: Duration) {
    let verdict = if decision.verdict.is_ok() { "allow" } else { "deny" };
    let (reason, auth) = (decision.reason(), decision.seen.auth.map_or("none", Auth::name));
    METRICS.decisions.with_label_values(&[verdict, reason, auth]).inc();
    METRICS.decision_duration.observe(took.as_secs_f64());
    let user_id = decision.seen.user_id.map(tracing::field::display);
    tracing::debug!(verdict, reason, auth, user_id, "decision");
}
