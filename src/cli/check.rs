//! `check`: tries everything that the configuration names, and changes nothing.

use std::time::Duration;

use anyhow::{Context, bail, ensure};

use super::output::{causes, say};
use crate::config::Config;
use crate::decision::{Rule, UpstreamMode};
use crate::model::Request;
use crate::server::Proxy;
use crate::store::{Database, Store};
use crate::token::{IssuerSettings, Provider};
use crate::util::secret::Secret;

pub async fn run(config: &Config) -> anyhow::Result<()> {
    say!("ok    configuration");
    let peers = config.decision.peers().map(|peer| ("peer", &peer.incoming));
    let entries = config.decision.issuers.iter().map(|issuer| ("issuer", issuer)).chain(peers);
    let start = |(kind, entry): (_, &IssuerSettings)| {
        Ok((kind, entry.clone(), Provider::start(&entry.name, &entry.provider)?))
    };
    let started: Vec<_> = entries.map(start).collect::<anyhow::Result<_>>()?;
    let mut failures = report("database", database(config).await);
    for (kind, entry, provider) in &started {
        let finding = if *kind == "peer" && !entry.is_peer() {
            reachable(provider).await
        } else {
            issuer(entry, provider).await
        };
        let name = if *kind == "peer" { &*entry.name } else { &*entry.issuer };
        failures += report(&format!("{kind} {name}"), finding);
    }
    if sign_up_opens_accounts(config) {
        say!(
            "warn  sign-up: where REANA confirms no emails, anyone can register the email of a \
             provisioned user and get that account. Add a [[routes]] entry with \
             path = \"/api/register\" and access = \"deny\""
        );
    }
    if config.decision.hide_token && !config.decision.guards_notebooks {
        say!(
            "warn  notebooks: with `upstream.hide_token`, the web interface's links to them work \
             only under `notebooks.access = \"owner\"`"
        );
    }
    let is_nginx =
        config.server.forward_auth.is_some_and(|settings| settings.proxy == Proxy::Nginx);
    if config.decision.hide_token && is_nginx && config.decision.legacy.pass_sessions {
        say!(
            "warn  hide_token: nginx cannot hide the token from Invenio's sessions, which still pass"
        );
    }
    if config.decision.personal_tokens.is_some() && config.decision.upstream == UpstreamMode::Bearer
    {
        say!("warn  personal tokens: a REANA that verifies JWTs by itself cannot take them");
    }
    ensure!(failures == 0, "checks failed: {failures}");
    Ok(())
}

fn sign_up_opens_accounts(config: &Config) -> bool {
    let mut issuers =
        config.decision.issuers.iter().chain(config.decision.peers().map(|peer| &peer.incoming));
    let sign_up = Request { method: "POST", target: "/api/register", ..Request::default() };
    config.decision.legacy.pass_sessions
        && issuers.any(|issuer| issuer.provision)
        && Rule::of(&sign_up, &config.decision).is_ok()
}

fn report(subject: &str, result: anyhow::Result<String>) -> usize {
    match &result {
        Ok(finding) => say!("ok    {subject}: {finding}"),
        Err(error) => say!("FAIL  {subject}: {}", causes(error)),
    }
    result.is_err().into()
}

async fn database(config: &Config) -> anyhow::Result<String> {
    if let Database::Sqlite(path) = &config.store.database
        && !path.exists()
    {
        // A link, as in the image, has the file created where it leads.
        let path = std::fs::read_link(path).map_or(path.clone(), |to| path.with_file_name(to));
        let probe = path.with_extension(format!("check-{}", std::process::id()));
        std::fs::File::create_new(&probe)
            .and_then(|_| std::fs::remove_file(&probe))
            .with_context(|| format!("cannot create {}; correct `store.url`", path.display()))?;
        return Ok(format!("the SQLite file {} will be created", path.display()));
    }
    let store = Store::new(&config.store, Store::SERVICE_TIMEOUT)?;
    let schema = match store.inspect().await {
        Err(error) if error.is_transient() => {
            bail!("{}. Is it running, and is `store.url` right?", causes(&error.into()))
        }
        inspected => inspected?,
    };
    store.ensure_primary().await?;
    if config.decision.guards_notebooks {
        let readable = store.workflow(uuid::Uuid::nil()).await;
        readable.context(
            "`notebooks.access` needs to read the tables workflow and interactive_session",
        )?;
    }
    let kind = match (store.is_embedded(), schema.idp_columns) {
        (true, _) => "embedded",
        (false, false) => "REANA 0.9's schema",
        (false, true) => "REANA 0.95's schema",
    };
    let key = match (
        store.check_legacy(config.decision.token_use()).await?,
        &config.decision.legacy.cipher,
    ) {
        (_, None) => "",
        (true, _) => ", REANA_SECRET_KEY decrypts its tokens",
        (false, _) => ", no active token to try REANA_SECRET_KEY on",
    };
    let migrations = match store.pending_migrations().await? {
        0 => "up to date".into(),
        pending => format!("migrations for `serve` or `db migrate` to apply: {pending}"),
    };
    Ok(format!("{}, {kind}{key}, {migrations}", store.place()))
}

/// A peer that only receives our users may have no keys.
async fn reachable(provider: &Provider) -> anyhow::Result<String> {
    provider.endpoints.discovery(Duration::MAX).await?;
    Ok("it answers; its tokens are not accepted here, as it has no `vouches_for`".into())
}

async fn issuer(config: &IssuerSettings, provider: &Provider) -> anyhow::Result<String> {
    let keys = &provider.keys;
    keys.first_attempt().await;
    if let Some(settings) = config.introspection.as_ref().filter(|_| keys.error().is_none()) {
        let answer = provider.endpoints.introspect(settings, &Secret::new("check")).await;
        answer.context("correct the settings under `introspection`")?;
    }
    match keys.error() {
        Some(error) if error.contains("certificate") => {
            bail!("{error}. If the issuer has a private CA, name it in `ca_file`")
        }
        Some(error) => bail!(error),
        None => {
            let count = keys.current().map_or(0, |fetched| fetched.keys.len());
            let remarks = keys.current().map(|fetched| fetched.keys.remarks()).unwrap_or_default();
            Ok(format!("usable keys: {count}{remarks}"))
        }
    }
}
