//! `explain`: the service's own decision, step by step, with nothing written.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use clap::Args;
use serde_json::json;

use super::output::{self, Refused, say};
use super::secrets::read_hidden;
use crate::accounts::Accounts;
use crate::config::Config;
use crate::decision::{Decision, Engine, Permit, Refusal};
use crate::model::{Mode, Request};
use crate::server::forward_auth;
use crate::store::Store;
use crate::telemetry::steps;
use crate::util::clock::Clock;
use crate::util::text::Shown;

/// The service would have its keys and connections ready. Here they are fetched first.
const TIMEOUT: Duration = Duration::from_secs(25);

#[derive(Args)]
pub struct Explain {
    /// The request's method
    #[arg(long, default_value = "GET")]
    method: String,
    /// Its path
    #[arg(long, default_value = "/api/workflows")]
    path: String,
    /// Its host
    #[arg(long, default_value = "")]
    host: String,
    /// Another header, as "Name: value"
    #[arg(long, value_parser = header)]
    header: Vec<(String, String)>,
    /// The peer that its route leads to
    #[arg(long)]
    peer: Option<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Explain {
    pub async fn run(self, mut config: Config) -> anyhow::Result<()> {
        let input = read_hidden("The token (it is not shown; none for a request without one): ")?;
        let token = input.split_whitespace().filter(|word| {
            !["authorization:", "bearer"].iter().any(|prefix| word.eq_ignore_ascii_case(prefix))
        });
        let token = Vec::from_iter(token).concat();
        let authorization = format!("Bearer {}", token.trim_matches(['"', '\'']));
        let headers = self.header.iter().map(|(name, value)| (name.as_str(), value.as_bytes()));
        let bearer = (!token.is_empty()).then_some(("authorization", authorization.as_bytes()));
        let request = Request {
            method: &self.method.to_uppercase(),
            host: &self.host,
            target: &self.path,
            headers: headers.chain(bearer).collect(),
            peer: self.peer.as_deref(),
            ..Request::default()
        };

        Arc::get_mut(&mut config.decision).context("the settings are in use")?.timeout = TIMEOUT;
        let forward_auth = config.server.forward_auth.filter(|settings| !settings.only_notebooks);
        let mut decision = decide(config, &request).await?;
        if let (Ok(permit), Some(forward_auth)) = (&decision.verdict, forward_auth)
            && let Err(refusal) = forward_auth::allow(permit, &request, forward_auth)
        {
            steps::note("forward-auth", false, || "the proxy cannot make the changes".into());
            decision.overrule(refusal);
        }
        if decision.is_shadowed() {
            steps::note("shadow", true, || "nothing is enforced, and the request passes".into());
        }
        if let Ok(permit) = &decision.verdict {
            describe(permit);
        }
        self.print(&decision)?;
        decision.outcome().map(drop).map_err(|_| Refused.into())
    }

    fn print(&self, decision: &Decision) -> anyhow::Result<()> {
        let (steps, refusal) = (steps::take(), decision.outcome().err());
        if self.json {
            return output::json(&json!({
                "verdict": if refusal.is_some() { "deny" } else { "allow" },
                "reason": decision.reason(),
                "status": refusal.map(|refusal| refusal.code.status()),
                "message": refusal.map(|refusal| &refusal.message),
                "steps": steps,
            }));
        }
        for step in steps {
            say!(
                "{:<6}{:<14}{}",
                if step.ok { "ok" } else { "FAIL" },
                step.step,
                Shown(&step.detail)
            );
        }
        match refusal {
            Some(Refusal { code, message, .. }) => {
                say!("DENY {} {}: {message}", code.status(), code.name())
            }
            None => say!("ALLOW {}", decision.reason()),
        }
        Ok(())
    }
}

async fn decide(config: Config, request: &Request<'_>) -> anyhow::Result<Decision> {
    let store = Store::or_scratch(&config.store, TIMEOUT).await?;
    let accounts = Arc::new(Accounts::new(store, config.account_cache_bytes, config.store.grace));
    let open = async {
        accounts.store.inspect().await?;
        accounts.store.check_legacy(config.decision.token_use()).await?;
        ensure!(
            accounts.store.pending_migrations().await? == 0,
            "run `reana-authz db migrate` first"
        );
        Ok(accounts.watch.first_poll(&accounts.store).await?)
    };
    // The decision goes on without the database, as the service's would.
    let opened = open.await;
    steps::listen();
    if let Err(error) = opened {
        steps::note("database", false, || output::causes(&error));
    }
    let engine = Engine::start(config.decision, accounts.clone(), Clock::SYSTEM, None)?;
    tokio::select! {
        decision = engine.decide(request, Mode::DryRun) => Ok(decision),
        () = accounts.answer_lookups() => None.context("the lookups have stopped"),
    }
}

/// What the upstream would get, without the credentials themselves.
fn describe(permit: &Permit) {
    let note = |detail: String| steps::note("upstream", true, || detail);
    for (name, value) in &permit.set {
        note(match *name {
            "authorization" => {
                format!("authorization: {} <token>", value.split(' ').next().unwrap_or_default())
            }
            "cookie" => "cookie: <the other cookies>".into(),
            _ => format!("{name}: {value}"),
        });
    }
    if let Some(target) = &permit.target {
        let kept = target
            .rsplit_once("access_token=")
            .map(|(kept, _)| format!("{kept}access_token=<token>"));
        note(format!("path: {}", kept.as_ref().unwrap_or(target)));
    }
    note(format!("removed if present: {}", permit.remove.join(", ")));
}

fn header(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text.split_once(':').ok_or("expected \"Name: value\"")?;
    Ok((name.trim().to_lowercase(), value.trim().into()))
}
