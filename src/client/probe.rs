//! Tries a deployed site from outside, with GET requests to its host alone.

mod anonymous;
mod answer;
mod login;
mod notebooks;
mod token;

use std::time::Duration;

use serde::Serialize;
use tokio::time::{Instant, timeout_at};
use uuid::Uuid;

use super::{Server, is_sendable};
use crate::util::secret::Secret;
use crate::util::text::Shown;

const YOU: &str = "/api/you";
/// Nobody's identity, so that a site which believes it gives nothing away.
const FORGED: [(&str, &str); 3] = [
    ("x-reana-user-id", "f0f0f0f0-f0f0-40f0-80f0-f0f0f0f0f0f0"),
    ("x-reana-user-email", "probe@forged.invalid"),
    ("x-reana-user-auth", "jwt"),
];
/// For all checks together. Each request has the HTTP client's own limit too.
const TIME_LIMIT: Duration = Duration::from_secs(120);

pub struct Probe {
    pub server: Server,
    pub token: Option<Secret>,
    /// Where the host would serve plain HTTP.
    pub http_port: u16,
    /// A workflow whose notebook is open.
    pub notebook: Option<Uuid>,
}

#[derive(Serialize)]
pub struct Finding {
    pub check: &'static str,
    #[serde(flatten)]
    pub outcome: Outcome,
}

#[derive(Serialize)]
pub struct Outcome {
    pub status: Status,
    /// Safe for a terminal.
    pub seen: String,
    /// What to change, or to do for a check that was skipped.
    pub advice: Option<&'static str>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    Ok,
    Skip,
    Warn,
    Fail,
}

impl Probe {
    pub const NOT_SEEN: [&str; 7] = [
        "other names, addresses and ports that lead to REANA: probe each name",
        "whether pods in the cluster reach REANA's server around the proxy",
        "whether a forged identity header is removed, unless REANA's answer shows its effect",
        "the route of any notebook but the one that --notebook names",
        "paths with a . or .. segment (%2e too) or a backslash, which this client cannot send",
        "other methods than GET, and other routes than the few that were tried",
        "whether the proxy refuses requests while reana-authz is down: stop it, and probe again",
    ];

    pub async fn run(&self) -> anyhow::Result<Vec<Finding>> {
        anyhow::ensure!(
            self.token.as_ref().is_none_or(is_sendable),
            "the token has a space, a line break or a character that is not ASCII"
        );
        let mut run = Run { findings: Vec::new(), deadline: Instant::now() + TIME_LIMIT };
        if !run.check("reachable", self.reachable()).await {
            return Ok(run.findings);
        }
        run.check("anonymous", self.anonymous()).await;
        run.check("paths", self.path_spellings()).await;
        run.check("hosts", self.host_spellings()).await;
        run.check("forged-header", self.forged_header()).await;
        run.check("plain-http", self.plain_http()).await;
        run.check("login", self.login()).await;
        run.check("notebooks", self.notebooks()).await;
        run.check("token", self.token_is_known()).await;
        let is_known = run.findings.last().is_some_and(|last| last.outcome.status == Status::Ok);
        if let Some(token) = self.token.as_ref().filter(|_| is_known) {
            run.check("access", self.token_gets_in(token)).await;
            run.check("redirects", self.redirects(token)).await;
        }
        Ok(run.findings)
    }
}

struct Run {
    findings: Vec<Finding>,
    deadline: Instant,
}

impl Run {
    /// Records the outcome, and says whether the site answered.
    async fn check(
        &mut self,
        check: &'static str,
        requests: impl Future<Output = anyhow::Result<Outcome>>,
    ) -> bool {
        let result = match Instant::now() < self.deadline {
            true => timeout_at(self.deadline, requests).await.ok(),
            false => None,
        };
        let (answered, outcome) = match result {
            Some(Ok(outcome)) => (true, outcome),
            Some(Err(error)) => (false, Outcome::unanswered(&error)),
            None => {
                let seen = format!("not done within {} seconds", TIME_LIMIT.as_secs());
                (false, Outcome::fail(seen, "Find out why the site is slow, and probe again."))
            }
        };
        self.findings.push(Finding { check, outcome });
        answered
    }
}

impl Outcome {
    fn new(status: Status, seen: &str, advice: Option<&'static str>) -> Self {
        Self { status, seen: Shown(seen).to_string(), advice }
    }

    fn ok(seen: impl AsRef<str>) -> Self {
        Self::new(Status::Ok, seen.as_ref(), None)
    }

    fn skip(seen: impl AsRef<str>, advice: &'static str) -> Self {
        Self::new(Status::Skip, seen.as_ref(), Some(advice))
    }

    fn warn(seen: impl AsRef<str>, advice: &'static str) -> Self {
        Self::new(Status::Warn, seen.as_ref(), Some(advice))
    }

    fn fail(seen: impl AsRef<str>, advice: &'static str) -> Self {
        Self::new(Status::Fail, seen.as_ref(), Some(advice))
    }

    fn unanswered(error: &anyhow::Error) -> Self {
        let seen = format!("{error:#}");
        let advice = if seen.contains("certificate") {
            "Give the ingress a certificate for this name, or name its CA with --ca-file."
        } else {
            "Check --server, its DNS entry, and that the ingress is running."
        };
        Self::fail(seen, advice)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn checks_fail_once_the_time_is_up() {
        let start = Instant::now();
        let mut run = Run { findings: Vec::new(), deadline: start + TIME_LIMIT };

        assert!(!run.check("slow", std::future::pending()).await);
        assert!(!run.check("late", async { Ok(Outcome::ok("")) }).await);

        assert_eq!(start.elapsed().as_secs(), TIME_LIMIT.as_secs());
        assert!(run.findings.iter().all(|found| found.outcome.status == Status::Fail));
    }

    #[test]
    fn what_was_seen_is_safe_for_a_terminal() {
        assert_eq!(Outcome::ok("a\u{1b}[2J\u{202e}\n").seen, r"a\u{1b}[2J\u{202e}\n");
    }
}
