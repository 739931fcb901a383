//! `personal-tokens`: a researcher's own through the server, or anyone's in the database.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use clap::parser::ValueSource;
use clap::{ArgGroup, ArgMatches, Args, Subcommand};
use uuid::Uuid;

use super::database::{actor, open_store, read_store};
use super::output::{self, say};
use super::target::Target;
use crate::client::PersonalToken;
use crate::config::Config;
use crate::store;
use crate::util::clock::Clock;
use crate::util::text::Shown;

/// What a token must have left for a call of our own.
const MIN_VALIDITY: Duration = Duration::from_secs(15);

#[derive(Subcommand)]
pub enum Command {
    /// Make a token for a long job, and print it this once
    Create(Create),
    /// List your tokens; with --config and no --server, everybody's
    List {
        #[command(flatten)]
        target: Target,
        /// With --config: only those of the user with this email or id
        #[arg(long, alias = "email", value_name = "EMAIL")]
        user: Option<String>,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Revoke one of your tokens; with --config and no --server, anybody's
    Revoke {
        /// Its id, as `list` shows it
        id: String,
        #[command(flatten)]
        target: Target,
    },
}

#[derive(Args)]
#[command(group(ArgGroup::new("named").required(true).args(["name", "name_flag"])))]
pub struct Create {
    /// What it is for, in up to 64 characters
    name: Option<String>,
    /// The same, as an option
    #[arg(long = "name", value_name = "NAME")]
    name_flag: Option<String>,
    /// How long it lasts, such as 7d; by default as long as the server allows
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    expires_in: Option<Duration>,
    /// Let it look and download, but change nothing
    #[arg(long)]
    read_only: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

/// Whether the command line itself, and not a variable, asks to act as a researcher.
pub fn names_server(matches: &ArgMatches) -> bool {
    let is_typed = |id| matches.value_source(id) == Some(ValueSource::CommandLine);
    matches.ids().any(|id| ["server", "from"].contains(&id.as_str()) && is_typed(id.as_str()))
        || matches.subcommand().is_some_and(|(_, inner)| names_server(inner))
}

impl Command {
    /// With a `config` file, `list` and `revoke` are an operator's, and work on its database.
    pub async fn run(self, config: Option<&Path>, clock: &Clock) -> anyhow::Result<()> {
        match (self, config) {
            (Self::Create(create), _) => create.run(clock).await,
            (Self::List { user, json, .. }, Some(_)) => {
                let config = Config::load(config)?;
                let store = read_store(&config).await?;
                let mut tokens = store.personal_tokens(user.as_deref().map(str::trim)).await?;
                if let Some(limits) = config.decision.personal_tokens {
                    tokens.iter_mut().for_each(|token| token.expires_at = limits.expiry(token));
                }
                show_everybodys(&tokens, json)
            }
            (Self::List { user: Some(_), .. }, None) => {
                bail!("--user is for operators: it needs --config FILE, and no --server")
            }
            (Self::List { target, json, .. }, None) => {
                let (server, token) = target.token(MIN_VALIDITY, clock).await?;
                show_own(&server.personal_tokens(&token).await?, json)
            }
            (Self::Revoke { id, target }, _) => {
                // Parsed here, as clap would repeat a token that was given by mistake.
                let id = Uuid::try_parse(id.trim()).ok().context(
                    "give the token's id, as `reana-authz personal-tokens list` shows it",
                )?;
                if config.is_some() {
                    let store = open_store(&Config::load(config)?).await?;
                    let found =
                        store.revoke_personal_token(&id.to_string(), None, &actor()).await?;
                    ensure!(found, "there is no personal token with the id {id}");
                } else {
                    let (server, token) = target.token(MIN_VALIDITY, clock).await?;
                    server.revoke_personal_token(&token, id).await?;
                }
                say!("The personal token {id} is revoked.");
                Ok(())
            }
        }
    }
}

impl Create {
    async fn run(self, clock: &Clock) -> anyhow::Result<()> {
        let name = self.name.or(self.name_flag).unwrap_or_default();
        let (server, token) = self.target.token(MIN_VALIDITY, clock).await?;
        let new =
            server.create_personal_token(&token, &name, self.expires_in, self.read_only).await?;
        if self.json {
            let mut all = serde_json::to_value(&new.about)?;
            all["token"] = new.token.expose().into();
            return output::json(&all);
        }
        say!("{}", Shown(new.token.expose()));
        eprintln!(
            "The {} token \"{}\" lasts until {} UTC, and is shown only this once.\n\
             Use it as REANA_ACCESS_TOKEN. To end it sooner: reana-authz personal-tokens revoke {}",
            access(new.about.read_only),
            Shown(&new.about.name),
            time(Some(new.about.expires_at)),
            Shown(&new.about.id)
        );
        Ok(())
    }
}

fn show_own(tokens: &[PersonalToken], as_json: bool) -> anyhow::Result<()> {
    if as_json {
        return output::json(&tokens);
    }
    let rows = tokens.iter().map(|token| {
        let (expires, used) = (time(Some(token.expires_at)), time(token.last_used_at));
        [token.id.clone(), token.name.clone(), access(token.read_only).into(), expires, used]
    });
    output::table(["ID", "NAME", "ACCESS", "EXPIRES (UTC)", "LAST USED (UTC)"], rows);
    Ok(())
}

fn show_everybodys(tokens: &[store::PersonalToken], as_json: bool) -> anyhow::Result<()> {
    if as_json {
        return output::json(&tokens);
    }
    let rows = tokens.iter().cloned().map(|token| {
        let (expires, used) = (time(Some(token.expires_at)), time(token.last_used_at));
        [token.id, token.email, token.name, access(token.read_only).into(), expires, used]
    });
    output::table(["ID", "EMAIL", "NAME", "ACCESS", "EXPIRES (UTC)", "LAST USED (UTC)"], rows);
    Ok(())
}

fn access(is_read_only: bool) -> &'static str {
    if is_read_only { "read-only" } else { "read-write" }
}

fn time(seconds: Option<i64>) -> String {
    let time = seconds.and_then(|seconds| chrono::DateTime::from_timestamp(seconds, 0));
    time.map_or("never".into(), |time| time.format("%F %R").to_string())
}
