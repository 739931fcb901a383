//! `keys generate`.

use std::fs::OpenOptions;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;

use anyhow::Context;
use clap::Subcommand;

use super::output::say;
use crate::federation::SigningKey;

#[derive(Subcommand)]
pub enum Command {
    /// Write a new signing key, readable by its owner alone
    Generate {
        /// It must not exist yet
        file: PathBuf,
    },
}

impl Command {
    pub fn run(self) -> anyhow::Result<()> {
        let Self::Generate { file } = self;
        let pem = SigningKey::generate()?;
        let created = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&file);
        created
            .and_then(|mut out| {
                out.write_all(pem.expose().as_bytes()).and_then(|()| out.sync_all())
            })
            .with_context(|| format!("cannot create {}", file.display()))?;
        let id = SigningKey::parse(pem.expose())?.public.common.key_id.unwrap_or_default();
        say!("Wrote the key {id} to {}. Name it in `federation.signing_keys`.", file.display());
        Ok(())
    }
}
