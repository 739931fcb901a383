//! Metrics and logs.

mod metrics;

use std::time::Instant;

use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

pub use self::metrics::{METRICS, result_label};
use crate::config::Log;
use crate::decision::{Auth, Refusal, Request, Seen};

/// Sends logs to standard error.
pub fn start_logging(log: Log) {
    // Libraries log whole frames and headers at their verbose levels, and so tokens too.
    let filter = Targets::new().with_target("reana_authz", log.level).with_default(Level::ERROR);
    let layer = tracing_subscriber::fmt::layer().with_writer(std::io::stderr).with_target(false);
    let layer = if log.json { layer.json().flatten_event(true).boxed() } else { layer.boxed() };
    tracing_subscriber::registry().with(filter).with(layer).init();
}

/// Records a decision. `outcome` is the reason for an allow, or the refusal.
pub fn record(
    request: &Request<'_>,
    seen: &Seen,
    outcome: Result<&'static str, &Refusal>,
    began: Instant,
) {
    let verdict = if outcome.is_ok() { "allow" } else { "deny" };
    let reason = outcome.unwrap_or_else(|refusal| refusal.code.name());
    let auth = seen.auth.map_or("none", Auth::name);
    METRICS.decisions.with_label_values(&[verdict, reason, auth]).inc();
    METRICS.decision_duration.observe(began.elapsed().as_secs_f64());
    let actor = seen.token.as_ref().and_then(|token| token.actor());
    for (peer, direction) in [(actor, "incoming"), (seen.destination.as_deref(), "outgoing")] {
        if let Some(peer) = peer {
            METRICS.peer_requests.with_label_values(&[peer, direction, verdict]).inc();
        }
    }
    let user_id = seen.user_id.map(tracing::field::display);
    tracing::debug!(method = request.method, verdict, reason, auth, user_id, actor, "decision");
}
