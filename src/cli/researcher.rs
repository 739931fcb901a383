//! The commands for researchers. They need no configuration file.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::ensure;
use clap::Subcommand;
use serde_json::Value;

use super::login::Login;
use super::output::{self, causes, say};
use super::secrets::{read_hidden, secret_from};
use super::target::{Address, Target};
use super::whoami::{show_account, shown};
use crate::client::{Keyring, Server};
use crate::token::is_jwt;
use crate::util::clock::Clock;
use crate::util::secret::Secret;
use crate::util::text::{self, SMALL_FILE_MIB};

/// What a token must have left for a call of our own.
const MIN_VALIDITY: Duration = Duration::from_secs(15);

#[derive(Subcommand)]
pub enum Command {
    /// Log in at your identity provider
    Login(Login),
    /// Print a valid access token, refreshing it if need be
    Token {
        #[command(flatten)]
        target: Target,
        /// Refresh a token that has less than this left
        #[arg(long, default_value = "60s", value_parser = humantime::parse_duration)]
        min_validity: Duration,
    },
    /// Show who you are to REANA
    Whoami {
        #[command(flatten)]
        target: Target,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Attach the identity that you logged in with to your existing REANA account
    Link {
        #[command(flatten)]
        target: Target,
        /// The account's REANA token, or a token of an identity linked to it; - for standard input
        #[arg(long, value_name = "FILE")]
        token_file: Option<PathBuf>,
        /// Attach instead the identity that you logged in with at this other REANA
        #[arg(long, value_name = "URL")]
        via: Option<String>,
    },
    /// Revoke your tokens and forget them
    Logout {
        #[command(flatten)]
        address: Address,
        /// Forget them even if they cannot be revoked
        #[arg(long)]
        force: bool,
    },
}

impl Command {
    pub async fn run(self, clock: &Clock) -> anyhow::Result<()> {
        match self {
            Self::Login(login) => login.run(clock).await?,
            Self::Token { target, min_validity } => {
                say!("{}", target.token_to_print(min_validity, clock).await?.expose());
            }
            Self::Whoami { target, json } => {
                let (server, token) = target.token(MIN_VALIDITY, clock).await?;
                let account = server.whoami(&token).await?;
                if json { output::json(&account)? } else { show_account(&account) }
            }
            Self::Link { target, token_file, via } => {
                let link = match via {
                    Some(via) => {
                        let home = Target::at(via);
                        link_via(&target, &home, token_file.as_deref(), clock).await?
                    }
                    None => link(&target, token_file.as_deref(), clock).await?,
                };
                let state = if link["linked"] == true { "is now" } else { "was already" };
                say!("Your identity {state} linked to the account {}.", shown(&link["email"]));
            }
            Self::Logout { address, force } => {
                logout(&Keyring::lock(address.url()?)?, force).await?
            }
        }
        Ok(())
    }
}

async fn link(target: &Target, token_file: Option<&Path>, clock: &Clock) -> anyhow::Result<Value> {
    let (server, token) = target.token(MIN_VALIDITY, clock).await?;
    let exported =
        exported_token(&server).filter(|exported| token_file.is_none() && *exported != token);
    let account_token = exported.map_or_else(|| account_token(token_file), Ok)?;
    // Finding the old token may have taken a while.
    let (server, token) = target.token(MIN_VALIDITY, clock).await?;
    server.link(&token, &account_token).await
}

/// Links the identity used at `home` to the account at `target`, by way of a peer token.
async fn link_via(
    target: &Target,
    home: &Target,
    token_file: Option<&Path>,
    clock: &Clock,
) -> anyhow::Result<Value> {
    ensure!(target.url()? != home.url()?, "name the REANA that has the account with --server");
    let (home, token) = home.token(MIN_VALIDITY, clock).await?;
    let (server, account_token) = match token_file {
        Some(file) => {
            let ca_pem = Keyring::lock(target.url()?)?.trusted_ca(None)?;
            (Server::new(target.url()?, ca_pem.as_deref())?, account_token(Some(file))?)
        }
        None => target.token(MIN_VALIDITY, clock).await?,
    };
    server.link(&home.token_for(&server, &token).await?, &account_token).await
}

async fn logout(keyring: &Keyring, force: bool) -> anyhow::Result<()> {
    if !keyring.exists() {
        say!("You were not logged in at {}.", keyring.server);
        return Ok(());
    }
    let revoke = async {
        let session = keyring.load()?;
        session.revoke(&Server::new(keyring.server.clone(), session.ca_pem.as_deref())?.http).await
    };
    match revoke.await {
        Ok(true) => {}
        Ok(false) => {
            eprintln!("warning: your provider cannot revoke tokens; they work until they expire")
        }
        Err(error) if force => {
            eprintln!("warning: the tokens were not revoked: {}", causes(&error))
        }
        Err(error) => {
            return Err(error.context("cannot revoke the tokens; try again, or use --force"));
        }
    }
    keyring.forget()?;
    say!("Logged out of {}.", keyring.server);
    Ok(())
}

/// The old token in `REANA_ACCESS_TOKEN`, unless that is meant for another server.
fn exported_token(server: &Server) -> Option<Secret> {
    let meant_for = std::env::var("REANA_SERVER_URL").ok();
    let ours = meant_for.is_none_or(|url| Server::address(&url).is_ok_and(|url| url == server.url));
    secret_from(None, "REANA_ACCESS_TOKEN").ok()?.filter(|token| ours && !is_jwt(token.expose()))
}

fn account_token(file: Option<&Path>) -> anyhow::Result<Secret> {
    let text = match file.filter(|file| *file != Path::new("-")) {
        Some(file) => text::read(file, SMALL_FILE_MIB)?,
        None => read_hidden("The REANA token of your existing account (it is not shown): ")?,
    };
    ensure!(!text.trim().is_empty(), "no token was given; type it, or use --token-file");
    Ok(Secret::new(text.trim()))
}
