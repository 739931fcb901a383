//! `check`: tries everything that the configuration names, and changes nothing.

use anyhow::{Context, bail, ensure};

use super::output::{causes, say};
use crate::config::{Config, Database};
use crate::secret::Secret;
use crate::store::{self, Store};
use crate::token::{Issuer, Verifier};

pub async fn run(config: &Config) -> anyhow::Result<()> {
    say!("ok    configuration");
    let verifier = Verifier::start(config)?;
    let mut failures = report("database", database(config).await);
    for entry in &verifier.issuers {
        failures += report(&format!("issuer {}", entry.config.issuer), issuer(entry).await);
    }
    ensure!(failures == 0, "checks failed: {failures}");
    Ok(())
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
        let probe = path.with_extension(format!("check-{}", std::process::id()));
        std::fs::File::create_new(&probe)
            .and_then(|_| std::fs::remove_file(&probe))
            .with_context(|| format!("cannot create {}; correct `store.url`", path.display()))?;
        return Ok(format!("the SQLite file {} will be created", path.display()));
    }
    let store = Store::new(&config.store, Store::SERVICE_PATIENCE)?;
    let schema = match store.inspect().await {
        Err(error) if store::is_outage(&error) => {
            bail!("{}. Is it running, and is `store.url` right?", causes(&error))
        }
        inspected => inspected?,
    };
    let kind = match (store.is_embedded(), schema.idp_columns) {
        (true, _) => "embedded",
        (false, false) => "REANA 0.9's schema",
        (false, true) => "REANA 0.95's schema",
    };
    let key = match (store.check_legacy(config).await?, &config.legacy.cipher) {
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

async fn issuer(issuer: &Issuer) -> anyhow::Result<String> {
    let keys = &issuer.provider.keys;
    keys.first_attempt().await;
    if let Some(settings) = issuer.config.introspection.as_ref().filter(|_| keys.error().is_none())
    {
        let answer = issuer.provider.endpoints.introspect(settings, &Secret::new("check")).await;
        answer.context("correct the settings under `introspection`")?;
    }
    match keys.error() {
        Some(error) if error.contains("certificate") => {
            bail!("{error}. If the issuer has a private CA, name it in `ca_file`")
        }
        Some(error) => bail!(error),
        None => {
            Ok(format!("usable keys: {}", keys.current().map_or(0, |fetched| fetched.keys.len())))
        }
    }
}
