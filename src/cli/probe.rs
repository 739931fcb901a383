//! `probe`: tries a deployed site from outside. It needs no configuration file.

use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use clap::{Args, value_parser};
use serde_json::json;
use uuid::Uuid;

use super::output::{self, Refused, say};
use super::secrets::read_hidden;
use crate::client::Server;
use crate::client::probe::{Finding, Probe, Status};
use crate::oauth::http::certificates;
use crate::util::secret::Secret;
use crate::util::text::{self, SMALL_FILE_MIB};

#[derive(Args)]
pub struct Command {
    /// The site's address, as its users have it
    #[arg(long, value_name = "URL")]
    server: String,
    /// Certificates to trust beside the system's
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// A user's token to try; - for standard input
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// The port on which the host must not serve REANA over plain HTTP
    #[arg(long, value_name = "PORT", default_value_t = 80, value_parser = value_parser!(u16).range(1..))]
    http_port: u16,
    /// A workflow whose notebook is open, to try its route
    #[arg(long, value_name = "WORKFLOW_ID")]
    notebook: Option<Uuid>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Command {
    pub async fn run(self) -> anyhow::Result<()> {
        let url = Server::address(&self.server)?;
        let ca_pem = self.ca_file.map(|file| text::read(&file, SMALL_FILE_MIB)).transpose()?;
        ca_pem.as_deref().map(certificates).transpose().context("--ca-file")?;
        let probe = Probe {
            token: self.token_file.as_deref().map(token).transpose().context("--token-file")?,
            server: Server::new(url, ca_pem.as_deref())?,
            http_port: self.http_port,
            notebook: self.notebook,
        };
        let findings = probe.run().await?;
        let failed = findings.iter().filter(|found| found.outcome.status == Status::Fail).count();
        if self.json {
            output::json(&json!({
                "server": probe.server.url,
                "passed": failed == 0,
                "findings": findings,
                "not_seen": Probe::NOT_SEEN,
            }))?;
        } else {
            print(&findings, failed);
        }
        ensure!(failed == 0, Refused);
        Ok(())
    }
}

fn token(file: &Path) -> anyhow::Result<Secret> {
    let text = if file == Path::new("-") {
        read_hidden("A token to try (it is not shown): ")?
    } else {
        text::read(file, SMALL_FILE_MIB)?
    };
    ensure!(!text.trim().is_empty(), "it holds no token");
    Ok(Secret::new(text.trim()))
}

fn print(findings: &[Finding], failed: usize) {
    for Finding { check, outcome } in findings {
        let label = match outcome.status {
            Status::Ok => "ok",
            Status::Skip => "skip",
            Status::Warn => "warn",
            Status::Fail => "FAIL",
        };
        say!("{label:<6}{check}: {}", outcome.seen);
        if let Some(advice) = outcome.advice {
            say!("      {advice}");
        }
    }
    say!("\nChecks failed: {failed}. What cannot be seen from outside:");
    for limit in Probe::NOT_SEEN {
        say!("  - {limit}");
    }
}
