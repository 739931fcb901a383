//! The commands for researchers. They need no configuration file.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::ensure;
use clap::{Args, Subcommand};
use serde_json::Value;

use super::login::Login;
use super::output::{self, causes, say};
use super::{read_hidden, secret_from};
use crate::client::{Keyring, Server};
use crate::oauth::http::SafeUrl;
use crate::token::is_jwt;
use crate::util::secret::Secret;
use crate::util::text::{self, SMALL_FILE_MIB, Shown};

/// What a token must have left for a call of our own.
const ENOUGH: Duration = Duration::from_secs(15);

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
        target: Target,
        /// Forget them even if they cannot be revoked
        #[arg(long)]
        force: bool,
    },
}

#[derive(Args)]
pub struct Target {
    /// REANA's address; by default that of the last login
    #[arg(long, env = "REANA_SERVER_URL", value_name = "URL")]
    server: Option<String>,
}

impl Command {
    pub async fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Login(login) => login.run().await?,
            Self::Token { target, min_validity } => {
                say!("{}", target.token(min_validity).await?.1.expose());
            }
            Self::Whoami { target, json } => {
                let (server, token) = target.token(ENOUGH).await?;
                let account = server.whoami(&token).await?;
                if json { output::json(&account)? } else { show_account(&account) }
            }
            Self::Link { target, token_file, via } => {
                let link = match via {
                    Some(via) => {
                        link_via(&target, &Target { server: Some(via) }, token_file.as_deref())
                            .await?
                    }
                    None => link(&target, token_file.as_deref()).await?,
                };
                let state = if link["linked"] == true { "is now" } else { "was already" };
                say!("Your identity {state} linked to the account {}.", shown(&link["email"]));
            }
            Self::Logout { target, force } => logout(&Keyring::lock(target.url()?)?, force).await?,
        }
        Ok(())
    }
}

impl Target {
    pub fn url(&self) -> anyhow::Result<SafeUrl> {
        Keyring::server(self.server.as_deref())
    }

    async fn token(&self, validity: Duration) -> anyhow::Result<(Server, Secret)> {
        let keyring = Keyring::lock(self.url()?)?;
        let mut session = keyring.load()?;
        let server = Server::new(keyring.server.clone(), session.ca_pem.as_deref())?;
        if !session.lasts(validity) {
            match session.renew(&server.http).await {
                Ok(()) => keyring.save(&session)?,
                Err(error)
                    if session.lasts(Duration::ZERO) && !error.is::<crate::oauth::Denied>() =>
                {
                    eprintln!(
                        "warning: the token ends soon, and cannot be refreshed: {}",
                        causes(&error)
                    );
                }
                Err(error) => anyhow::bail!(
                    "cannot refresh the token: {}. If that lasts, run: reana-authz login --server {}",
                    causes(&error),
                    server.url
                ),
            }
        }
        Ok((server, session.access_token))
    }
}

async fn link(target: &Target, token_file: Option<&Path>) -> anyhow::Result<Value> {
    let (server, token) = target.token(ENOUGH).await?;
    let exported =
        exported_token(&server).filter(|exported| token_file.is_none() && *exported != token);
    let account_token = exported.map_or_else(|| account_token(token_file), Ok)?;
    // Finding the old token may have taken a while.
    let (server, token) = target.token(ENOUGH).await?;
    server.link(&token, &account_token).await
}

/// Links the identity used at `home` to the account at `target`, by way of a peer token.
async fn link_via(
    target: &Target,
    home: &Target,
    token_file: Option<&Path>,
) -> anyhow::Result<Value> {
    ensure!(target.url()? != home.url()?, "name the REANA that has the account with --server");
    let (home, token) = home.token(ENOUGH).await?;
    let (server, account_token) = match token_file {
        Some(file) => {
            let ca_pem = Keyring::lock(target.url()?)?.trusted_ca(None)?;
            (Server::new(target.url()?, ca_pem.as_deref())?, account_token(Some(file))?)
        }
        None => target.token(ENOUGH).await?,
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

pub fn show_account(account: &Value) {
    if account["pending"] == true {
        say!(
            "You have no REANA account yet. At your first request you get one for {}.",
            shown(&account["email"])
        );
        say!("If you have an older account, run `reana-authz link` before that.");
    }
    let fields =
        [("Email", "email"), ("User id", "user_id"), ("Issuer", "issuer"), ("Subject", "subject")];
    for (label, field) in fields.into_iter().chain([("Groups", "groups"), ("Roles", "roles")]) {
        let value = shown(&account[field]);
        if !value.is_empty() {
            say!("{label:<11}{value}");
        }
    }
    if let Some(end) = time(&account["expires_at"]) {
        say!("{:<11}{end}", "Token ends");
    }
    // An older server gives only `identities`.
    for identity in
        account["links"].as_array().or(account["identities"].as_array()).into_iter().flatten()
    {
        let (subject, issuer) = (shown(&identity["subject"]), shown(&identity["issuer"]));
        let how = match (identity["linked_by"] == "self-service", time(&identity["linked_at"])) {
            (true, Some(at)) => format!(" (self-service link, {at})"),
            (true, None) => " (self-service link)".into(),
            (false, _) => String::new(),
        };
        say!("{:<11}{subject} at {issuer}{how}", "Linked");
    }
}

fn time(seconds: &Value) -> Option<chrono::DateTime<chrono::Utc>> {
    chrono::DateTime::from_timestamp(seconds.as_i64()?, 0)
}

fn shown(value: &Value) -> String {
    match value {
        Value::Array(items) => {
            Shown(&Vec::from_iter(items.iter().filter_map(Value::as_str)).join(", ")).to_string()
        }
        one => Shown(one.as_str().unwrap_or_default()).to_string(),
    }
}
