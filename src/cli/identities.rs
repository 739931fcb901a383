//! The `identities` commands.

use anyhow::ensure;
use clap::Subcommand;

use super::database::{actor, open_store, read_store};
use super::export::Export;
use super::import::Import;
use super::issuers::{configured, stored};
use super::output::{self, say};
use crate::config::Config;
use crate::model::Identity;
use crate::store::Mapping;
use crate::util::text::{self, Shown};

#[derive(Subcommand)]
pub enum Command {
    /// Map an identity to the user with an email; an embedded store creates the user if need be
    Add {
        /// The email or the id of the REANA user
        #[arg(long)]
        email: String,
        /// The issuer, by its URL, an alias or its name
        #[arg(long)]
        issuer: String,
        /// The `sub` of the user's tokens
        #[arg(long)]
        subject: String,
        /// It is a client, and is spared the groups and roles that its issuer requires
        #[arg(long)]
        service_account: bool,
    },
    /// List the mappings
    List {
        /// Only those of this user
        #[arg(long)]
        email: Option<String>,
        /// Only those of this issuer
        #[arg(long)]
        issuer: Option<String>,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Remove a mapping; the user stays
    Remove {
        /// The issuer, by its URL, an alias or its name
        #[arg(long)]
        issuer: String,
        /// The `sub` of the user's tokens
        #[arg(long)]
        subject: String,
    },
    /// Map many identities to existing users by email; a dry run without --apply
    Import(Box<Import>),
    /// Write the mappings as CSV, or into REANA 0.95's own columns
    Export(Export),
}

impl Command {
    pub async fn run(self, config: &Config) -> anyhow::Result<()> {
        match self {
            Self::Add { email, issuer, subject, service_account } => {
                let identity =
                    Identity::new(configured(config, &issuer)?.issuer.clone(), subject.trim())?;
                let (store, email) = (open_store(config).await?, email.trim());
                let (user, added) =
                    store.add_identity(email, &identity, service_account, &actor()).await?;
                let kind = if service_account { " as a service account" } else { "" };
                let state = if added { "is now" } else { "was already" };
                say!("{} {state} mapped to {} ({user}){kind}.", Shown(&subject), Shown(email));
            }
            Self::List { email, issuer, json } => {
                let (email, issuer) = (
                    email.map(|email| text::fold_email(email.trim())),
                    issuer.map(|issuer| stored(config, &issuer)),
                );
                let mut mappings = read_store(config).await?.identities(None).await?;
                mappings.retain(|mapping| {
                    email.as_ref().is_none_or(|email| {
                        [text::fold_email(&mapping.email), mapping.user_id.to_string()]
                            .contains(email)
                    }) && issuer.as_ref().is_none_or(|issuer| mapping.issuer == **issuer)
                });
                if json {
                    return output::json(&mappings);
                }
                let row = |m: Mapping| {
                    let source = match m.self_service_at {
                        _ if m.service_account => format!("{} (service account)", m.source),
                        Some(_) => format!("{} (self-service)", m.source),
                        None => m.source,
                    };
                    [m.email, m.issuer, m.subject, m.user_id.to_string(), source]
                };
                let header = ["EMAIL", "ISSUER", "SUBJECT", "USER ID", "SOURCE"];
                output::table(header, mappings.into_iter().map(row));
            }
            Self::Import(import) => import.run(config).await?,
            Self::Export(export) => export.run(config).await?,
            Self::Remove { issuer, subject } => {
                let identity = Identity::new(stored(config, &issuer), &subject)?;
                let owners = open_store(config).await?.remove_identity(&identity, &actor()).await?;
                ensure!(!owners.is_empty(), "there is no such mapping; see `identities list`");
                owners.iter().for_each(|user| say!("Removed the mapping from the user {user}."));
                super::cutoffs::warn_of_bridge(config);
            }
        }
        Ok(())
    }
}
