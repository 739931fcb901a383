//! Finds the issuer that an `--issuer` argument names.

use std::sync::Arc;

use anyhow::anyhow;

use crate::config::Config;
use crate::token::IssuerSettings;
use crate::util::text::{self, Shown};

/// The spelling under which an issuer's identities are stored. They may outlive its entry.
pub fn stored(config: &Config, issuer: &str) -> Arc<str> {
    config
        .decision
        .issuer(issuer.trim())
        .map_or_else(|| issuer.into(), |entry| entry.issuer.clone())
}

pub fn configured<'a>(config: &'a Config, issuer: &str) -> anyhow::Result<&'a IssuerSettings> {
    config.decision.issuer(issuer.trim()).ok_or_else(|| {
        let nearest =
            text::nearest(issuer, config.decision.issuers.iter().map(|entry| &*entry.issuer));
        anyhow!(
            "the issuer \"{}\" is not in the configuration; did you mean \"{}\"?",
            Shown(issuer),
            nearest.unwrap_or_default()
        )
    })
}
