//! The command line.

mod check;
mod cutoffs;
mod database;
mod explain;
mod export;
mod identities;
mod import;
mod issuers;
mod keys;
mod legacy;
mod login;
mod output;
mod personal_tokens;
mod probe;
mod researcher;
mod secrets;
mod target;
mod whoami;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use self::database::{actor, open_store};
use self::output::{Refused, say};
use crate::app;
use crate::config::Config;
use crate::store::Store;
use crate::util::clock::Clock;

/// External authorization for REANA: a JWT in, a REANA user id out.
#[derive(Parser)]
#[command(name = "reana-authz", version)]
struct Cli {
    /// The configuration file
    #[arg(long, short, global = true, env = "REANA_AUTHZ_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the service
    Serve,
    /// Validate the configuration, then try the database and each issuer
    Check,
    /// Try from outside whether a deployed site is guarded
    Probe(probe::Command),
    /// Show each step of the decision on a token from standard input
    Explain(explain::Explain),
    /// Manage the service's own tables
    #[command(subcommand)]
    Db(Db),
    /// Map identities to REANA users
    #[command(subcommand)]
    Identities(identities::Command),
    /// Block and unblock users
    #[command(subcommand)]
    Users(cutoffs::Users),
    /// Revoke tokens
    #[command(subcommand)]
    Tokens(cutoffs::Tokens),
    /// Follow the move away from REANA's own tokens
    #[command(subcommand)]
    Legacy(Legacy),
    /// Make signing keys for federation
    #[command(subcommand)]
    Keys(keys::Command),
    #[command(flatten)]
    Researcher(researcher::Command),
    /// Make, list and revoke tokens for long jobs
    #[command(subcommand)]
    PersonalTokens(personal_tokens::Command),
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
}

#[derive(Subcommand)]
enum Db {
    /// Apply the migrations ahead of time
    Migrate,
    /// Delete old audit events; no decision depends on them
    Prune {
        /// Their least age, such as 90d
        #[arg(long, value_name = "AGE", value_parser = humantime::parse_duration)]
        older_than: std::time::Duration,
    },
}

#[derive(Subcommand)]
enum Legacy {
    /// List who still uses one of REANA's own tokens, and who has no identity yet
    Report {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
}

/// Runs the `reana-authz` command with this process's arguments.
pub fn run() -> ExitCode {
    let matches = Cli::command().get_matches();
    let cli = Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    let runtime = tokio::runtime::Runtime::new().map_err(anyhow::Error::from);
    let result = runtime.and_then(|runtime| {
        let result = runtime.block_on(cli.run(personal_tokens::names_server(&matches)));
        // A name lookup that hangs must not hold up the exit.
        runtime.shutdown_timeout(std::time::Duration::from_secs(1));
        result
    });
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if error.is::<Refused>() => ExitCode::FAILURE,
        Err(error) => {
            eprintln!("error: {}", output::causes(&error));
            ExitCode::FAILURE
        }
    }
}

impl Cli {
    async fn run(self, names_server: bool) -> anyhow::Result<()> {
        let config = || Config::load(self.config.as_deref());
        match self.command {
            Command::Serve => app::serve(config()?, self.config.as_deref()).await,
            Command::Check => check::run(&config()?).await,
            Command::Db(Db::Migrate) => {
                let store = Store::new(&config()?.store, Store::COMMAND_TIMEOUT)?;
                store.inspect().await?;
                let applied = store.migrate().await?;
                say!(
                    "Migrations applied: {applied}. The schema in {} is up to date.",
                    store.place()
                );
                Ok(())
            }
            Command::Db(Db::Prune { older_than }) => {
                let age = chrono::TimeDelta::from_std(older_than).ok();
                let before = age.and_then(|age| chrono::Utc::now().checked_sub_signed(age));
                let before = before.unwrap_or_default().max(Default::default()).naive_utc();
                let count = open_store(&config()?).await?.prune_events(before, &actor()).await?;
                say!("Audit events deleted: {count}.");
                Ok(())
            }
            Command::Identities(command) => command.run(&config()?).await,
            Command::Researcher(command) => command.run(&Clock::SYSTEM).await,
            Command::PersonalTokens(command) => {
                command.run(self.config.as_deref().filter(|_| !names_server), &Clock::SYSTEM).await
            }
            Command::Probe(command) => command.run().await,
            Command::Keys(command) => command.run(),
            Command::Explain(explain) => explain.run(config()?).await,
            Command::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Self::command(), "reana-authz", &mut script);
                say!("{}", String::from_utf8_lossy(&script).trim_end());
                Ok(())
            }
            Command::Users(command) => command.run(&config()?).await,
            Command::Tokens(command) => command.run(&config()?).await,
            Command::Legacy(Legacy::Report { json }) => legacy::report(&config()?, json).await,
        }
    }
}
