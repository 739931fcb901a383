//! `identities export`.

use std::path::PathBuf;

use anyhow::{Context, ensure};
use clap::Args;

use super::database::{actor, open_store, read_store};
use super::issuers::stored;
use super::output::Report;
use crate::config::Config;
use crate::import::csv;
use crate::import::export::{self, Status};
use crate::store::Store;

#[derive(Args)]
pub struct Export {
    /// Only the identities of this issuer
    #[arg(long)]
    issuer: Option<String>,
    /// Write CSV to this file instead of standard output
    #[arg(long, value_name = "FILE", conflicts_with = "reana")]
    csv: Option<PathBuf>,
    /// Fill REANA 0.95's own columns, where they are empty
    #[arg(long)]
    reana: bool,
    /// Write the columns, all or none; without it nothing changes
    #[arg(long, requires = "reana")]
    apply: bool,
    /// Print JSON, with every row
    #[arg(long, requires = "reana")]
    json: bool,
}

impl Export {
    pub async fn run(self, config: &Config) -> anyhow::Result<()> {
        let store = if self.apply { open_store(config).await? } else { read_store(config).await? };
        let issuer = self.issuer.as_deref().map(|issuer| stored(config, issuer));
        let mut mappings = store.identities(None).await?;
        if let Some(issuer) = &issuer {
            mappings.retain(|mapping| mapping.issuer == **issuer);
            ensure!(
                !mappings.is_empty() || config.decision.issuer(issuer).is_some(),
                "unknown issuer {issuer}"
            );
        }
        match self.csv.as_ref().filter(|path| path.as_os_str() != "-") {
            _ if self.reana => self.fill_columns(&store, issuer.as_deref()).await,
            Some(path) => std::fs::File::create(path)
                .map_err(anyhow::Error::from)
                .and_then(|file| csv::write(&mappings, file))
                .with_context(|| format!("cannot write {}", path.display())),
            None => csv::write(&mappings, std::io::stdout().lock()),
        }
    }

    async fn fill_columns(&self, store: &Store, issuer: Option<&str>) -> anyhow::Result<()> {
        ensure!(
            store.schema().idp_columns,
            "{} has no column idp_issuer; run REANA 0.95's database upgrade first",
            store.place()
        );
        let mut snapshot = store.snapshot(self.apply).await?;
        let rows = export::plan(&mut snapshot, issuer).await?;
        if self.apply {
            let fills = rows.iter().filter_map(|row| row.fill.as_ref());
            let links: Vec<_> = fills.map(|(user, identity)| (*user, identity)).collect();
            snapshot.export(&links, &actor()).await?;
        }
        use Status::*;
        let kinds = [Filled, AlreadyFilled, WithoutIdentity, Blocked, Conflicting];
        let report =
            Report { applied: self.apply, kinds: &kinds, rows: &rows, kind: |row| row.status };
        report.print(self.json, ["EMAIL", "REASON"], |row| [row.email.clone(), row.reason.into()])
    }
}
