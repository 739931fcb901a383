//! oidc-agent, by way of its command `oidc-token`, which knows how to find and unlock the agent.

use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, bail, ensure};

use super::Found;
use crate::client::Server;
use crate::util::secret::Secret;
use crate::util::text::Shown;

pub async fn token(name: &str, server: &Server, validity: Duration) -> anyhow::Result<Found> {
    let mut options = vec![format!("--time={}", validity.as_secs().min(i32::MAX as u64))];
    options.extend(audience(name, server).await?.map(|audience| format!("--aud={audience}")));
    let token = Secret::new(oidc_token(name, &options)?);
    Ok(Found { token, place: format!("oidc-agent's account {}", Shown(name)) })
}

/// The audience that the server wants from this account's issuer, if it says.
async fn audience(name: &str, server: &Server) -> anyhow::Result<Option<String>> {
    let mut offers = server.offers().await.unwrap_or_default();
    if BTreeSet::from_iter(offers.iter().map(|offer| &offer.audience)).len() > 1 {
        let issuer = oidc_token(name, &["--issuer".into()])?;
        offers.retain(|offer| offer.issuer.trim_end_matches('/') == issuer.trim_end_matches('/'));
    }
    Ok(offers.into_iter().next().and_then(|offer| offer.audience))
}

fn oidc_token(name: &str, options: &[String]) -> anyhow::Result<String> {
    let mut command = Command::new("oidc-token");
    let output = match command.arg("--name=reana-authz").args(options).arg(name).output() {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            bail!("oidc-token is not on the PATH; install oidc-agent")
        }
        output => output.context("cannot run oidc-token")?,
    };
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(
        output.status.success(),
        "oidc-agent gave no token: {}. Start it with `eval $(oidc-agent)` if need be, and load \
         the account with `oidc-add {}`",
        Shown(Vec::from_iter(complaint.split_whitespace()).join(" ").trim_end_matches('.')),
        Shown(name)
    );
    Ok(String::from_utf8_lossy(&output.stdout).trim().into())
}
