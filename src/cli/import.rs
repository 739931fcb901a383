//! `identities import`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, ensure};
use clap::{ArgGroup, Args};
use encoding_rs::Encoding;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::database::{actor, open_store, read_store};
use super::issuers::configured;
use super::output::{Report, say};
use super::secrets::secret_from;
use crate::config::Config;
use crate::import::remote::{Login, Remote};
use crate::import::{self, Existing, Listed, Status, csv};
use crate::model::Identity;
use crate::oauth::ClientId;
use crate::oauth::http::{Client, SafeUrl};
use crate::store::Store;
use crate::token::Endpoints;
use crate::token::IssuerSettings;
use crate::util::text;

#[derive(Args)]
#[command(group(ArgGroup::new("source").required(true).args(["csv", "scim", "keycloak", "invenio"])))]
pub struct Import {
    /// The issuer, by its URL, an alias or its name
    #[arg(long)]
    issuer: String,
    /// A file with the columns `email` and `sub`, or - for standard input
    #[arg(long, value_name = "FILE")]
    csv: Option<PathBuf>,
    /// The file's encoding, such as windows-1252, if it is not UTF-8 or UTF-16
    #[arg(long, value_parser = encoding)]
    encoding: Option<&'static Encoding>,
    /// A SCIM service, such as https://iam.example.org/scim
    #[arg(long, value_name = "URL")]
    scim: Option<String>,
    /// A Keycloak realm, such as https://sso.example.org/realms/reana
    #[arg(long, value_name = "URL")]
    keycloak: Option<String>,
    /// Invenio's own identity table, in REANA's database
    #[arg(long)]
    invenio: bool,
    /// Invenio's name for this issuer, if it has several
    #[arg(long)]
    method: Option<String>,
    /// A client that may list users
    #[arg(long)]
    client_id: Option<String>,
    /// Its secret; else REANA_AUTHZ_CLIENT_SECRET
    #[arg(long, value_name = "FILE", requires = "client_id")]
    client_secret_file: Option<PathBuf>,
    /// Where it gets its token; else from the issuer's discovery document
    #[arg(long, value_name = "URL", requires = "client_id")]
    token_url: Option<String>,
    /// The scope to ask for; for SCIM the default is scim:read
    #[arg(long, requires = "client_id")]
    scope: Option<String>,
    /// A token that may list users, in place of a client; else REANA_AUTHZ_TOKEN
    #[arg(long, value_name = "FILE", conflicts_with = "client_id")]
    token_file: Option<PathBuf>,
    /// Write the matches, all or none; without it nothing changes
    #[arg(long)]
    apply: bool,
    /// Print JSON, with every row
    #[arg(long)]
    json: bool,
}

impl Import {
    pub async fn run(self, config: &Config) -> anyhow::Result<()> {
        let issuer = configured(config, &self.issuer)?;
        let store = if self.apply { open_store(config).await? } else { read_store(config).await? };
        let listed = self.listed(issuer, &store).await?;
        let snapshot = store.snapshot(self.apply).await?;
        let rows = import::plan(listed, &Existing::new(issuer, &snapshot));
        if self.apply {
            let matched = rows.iter().filter(|row| row.status == Status::Matched);
            let identities: Vec<_> = matched
                .filter_map(|row| {
                    let (issuer, subject) = (issuer.issuer.clone(), row.subject.as_str().into());
                    Some((row.user_id?, Identity { issuer, subject }))
                })
                .collect();
            let links: Vec<_> =
                identities.iter().map(|(user, identity)| (*user, identity)).collect();
            let bar = progress("Writing", links.len())?;
            snapshot.link(&links, &actor(), |done| bar.inc(done as u64)).await?;
        }
        use Status::*;
        let kinds = [Matched, AlreadyMapped, Unmatched, Inactive, Conflicting];
        let report =
            Report { applied: self.apply, kinds: &kinds, rows: &rows, kind: |row| row.status };
        report.print(self.json, ["SUBJECT", "EMAIL", "REASON"], |row| {
            [row.subject.clone(), row.email.clone(), row.reason.to_string()]
        })?;
        if !self.json && rows.is_empty() {
            say!("The source lists nobody.");
        }
        Ok(())
    }

    async fn listed(&self, issuer: &IssuerSettings, store: &Store) -> anyhow::Result<Vec<Listed>> {
        if let Some(path) = &self.csv {
            let listed =
                self.text(path).and_then(|text| csv::read(&text, |named| issuer.is_called(named)));
            listed.with_context(|| format!("cannot import {}", path.display()))
        } else if let Some(url) = &self.scim {
            self.remote(issuer, Some("scim:read")).await?.scim(url, &progress("Reading", 0)?).await
        } else if let Some(url) = &self.keycloak {
            self.remote(issuer, None).await?.keycloak(url, &progress("Reading", 0)?).await
        } else {
            import::from_invenio(store, self.method.as_deref()).await
        }
    }

    fn text(&self, path: &Path) -> anyhow::Result<String> {
        let mut bytes = if path == Path::new("-") {
            text::read_bytes(std::io::stdin(), csv::LIMIT_MIB)?
        } else {
            text::read_bytes(std::fs::File::open(path)?, csv::LIMIT_MIB)?
        };
        ensure!(!bytes.starts_with(b"PK\x03\x04"), "it is a workbook; save its sheet as CSV");
        if let Some(encoding) = self.encoding {
            let (text, _, malformed) = encoding.decode(&bytes);
            ensure!(!malformed, "it is not {} text", encoding.name());
            bytes = text.into_owned().into();
        }
        text::decode(&bytes).map_err(|error| anyhow::anyhow!("{error}, or name its --encoding"))
    }

    async fn remote(&self, issuer: &IssuerSettings, scope: Option<&str>) -> anyhow::Result<Remote> {
        let client = Client::new(issuer.provider.ca_pem.as_deref())?;
        let Some(id) = self.client_id.clone() else {
            let token = secret_from(self.token_file.as_deref(), "REANA_AUTHZ_TOKEN")?;
            return Ok(Remote { client, token, login: None });
        };
        let secret = secret_from(self.client_secret_file.as_deref(), "REANA_AUTHZ_CLIENT_SECRET")?;
        ensure!(secret.is_some(), "give --client-secret-file, or set REANA_AUTHZ_CLIENT_SECRET");
        let token_url = match &self.token_url {
            Some(url) => SafeUrl::parse(url).context("--token-url")?,
            None => {
                let endpoints = Endpoints::new(&issuer.name, &issuer.provider)?;
                let found = endpoints
                    .discovery(Duration::ZERO)
                    .await
                    .and_then(|found| found.url("token_endpoint"));
                found.context("cannot find where to log in; give --token-url")?
            }
        };
        let scope = self.scope.as_deref().or(scope).map(String::from);
        let login = Login { token_url, client: ClientId { id, secret }, scope };
        Ok(Remote { client, token: None, login: Some(login) })
    }
}

/// It shows only on a terminal.
fn progress(what: &'static str, length: usize) -> anyhow::Result<ProgressBar> {
    let style = ProgressStyle::with_template("{msg} {wide_bar} {human_pos}/{human_len}")?;
    let bar = ProgressBar::new(length as u64).with_style(style).with_message(what);
    bar.tick();
    Ok(bar.with_finish(ProgressFinish::Abandon))
}

fn encoding(label: &str) -> Result<&'static Encoding, &'static str> {
    Encoding::for_label(label.as_bytes()).ok_or("unknown encoding")
}
