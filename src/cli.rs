//! The command line.

mod check;
mod identities;
mod output;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use self::output::say;
use crate::app;
use crate::config::Config;
use crate::store::Store;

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
    /// Manage the service's own tables
    #[command(subcommand)]
    Db(Db),
    /// Map identities to REANA users
    #[command(subcommand)]
    Identities(identities::Command),
}

#[derive(Subcommand)]
enum Db {
    /// Apply the migrations ahead of time
    Migrate,
}

/// Runs the `reana-authz` command with this process's arguments.
pub fn run() -> ExitCode {
    let cli = Cli::parse();
    let runtime = tokio::runtime::Runtime::new().map_err(anyhow::Error::from);
    let result = runtime.and_then(|runtime| {
        let result = runtime.block_on(cli.run());
        // A name lookup that hangs must not hold up the exit.
        runtime.shutdown_timeout(std::time::Duration::from_secs(1));
        result
    });
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {}", output::causes(&error));
            ExitCode::FAILURE
        }
    }
}

impl Cli {
    async fn run(self) -> anyhow::Result<()> {
        let config = || Config::load(self.config.as_deref());
        match self.command {
            Command::Serve => app::serve(config()?).await,
            Command::Check => check::run(&config()?).await,
            Command::Db(Db::Migrate) => {
                let store = Store::new(&config()?.store, Store::COMMAND_PATIENCE)?;
                let applied = store.prepare().await?;
                say!(
                    "Migrations applied: {applied}. The schema in {} is up to date.",
                    store.place()
                );
                Ok(())
            }
            Command::Identities(command) => command.run(&config()?).await,
        }
    }
}

async fn open_store(config: &Config) -> anyhow::Result<Store> {
    let store = Store::new(&config.store, Store::COMMAND_PATIENCE)?;
    store.prepare().await?;
    Ok(store)
}

/// Who makes a change, for the audit record.
fn actor() -> String {
    let user =
        ["SUDO_USER", "USER", "LOGNAME"].into_iter().find_map(|name| std::env::var(name).ok());
    user.map_or("cli".into(), |user| format!("cli:{user}"))
}
