//! `users block`, `users unblock` and `tokens revoke`.

use anyhow::{bail, ensure};
use clap::{ArgGroup, Subcommand};

use super::identities::configured;
use super::output::{self, say};
use super::{actor, open_store};
use crate::config::{Config, Switch, UpstreamMode};
use crate::store::Block;
use crate::text::Shown;

#[derive(Subcommand)]
pub enum Users {
    /// Refuse a user, whatever the credential
    Block {
        /// The email of the REANA user
        #[arg(required_unless_present = "revoked_in_reana")]
        email: Option<String>,
        /// A note for the audit record
        #[arg(long)]
        reason: Option<String>,
        /// Block everybody whose token REANA revoked; its 0.95 upgrade forgets those bans
        #[arg(long, conflicts_with_all = ["email", "reason"])]
        revoked_in_reana: bool,
    },
    /// Lift a block
    Unblock {
        /// The email of the REANA user
        email: String,
    },
    /// List the blocked users
    Blocked {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
}

#[derive(Subcommand)]
pub enum Tokens {
    /// Refuse one token, or all that a user has been issued so far
    #[command(group(ArgGroup::new("which").required(true).args(["jti", "user"])))]
    Revoke {
        /// The token's `jti` claim
        #[arg(long, allow_hyphen_values = true)]
        jti: Option<String>,
        /// Its issuer, if there are several
        #[arg(long, conflicts_with = "user")]
        issuer: Option<String>,
        /// The email of the REANA user
        #[arg(long, alias = "email", value_name = "EMAIL")]
        user: Option<String>,
    },
}

impl Users {
    pub async fn run(self, config: &Config) -> anyhow::Result<()> {
        let store = open_store(config).await?;
        match self {
            Self::Block { email: Some(email), reason, .. } => {
                let was =
                    store.set_blocked(email.trim(), true, reason.as_deref(), &actor()).await?;
                let state = if was.blocked { "was already" } else { "is now" };
                say!("{} {state} blocked.", Shown(&was.email));
                if config.legacy.pass_sessions {
                    say!("A browser session still passes: revoke the user's token in REANA too.");
                }
            }
            Self::Block { email: None, .. } => {
                ensure!(store.schema().tokens, "{} has no table user_token", store.place());
                say!("Users newly blocked: {}.", store.block_banned(&actor()).await?);
            }
            Self::Unblock { email } => {
                let was = store.set_blocked(email.trim(), false, None, &actor()).await?;
                let state = if was.blocked { "is no longer" } else { "was not" };
                say!("{} {state} blocked.", Shown(&was.email));
                if was.banned {
                    say!(
                        "REANA has revoked this user's token. That ban holds until REANA grants a new one."
                    );
                }
            }
            Self::Blocked { json: true } => output::json(&store.blocks().await?)?,
            Self::Blocked { json: false } => {
                let row = |b: Block| [b.email, b.user_id.to_string(), b.reason.unwrap_or_default()];
                output::table(
                    ["EMAIL", "USER ID", "REASON"],
                    store.blocks().await?.into_iter().map(row),
                );
            }
        }
        Ok(())
    }
}

impl Tokens {
    pub async fn run(self, config: &Config) -> anyhow::Result<()> {
        let Self::Revoke { jti, issuer, user } = self;
        if let Some(email) = user {
            open_store(config).await?.revoke_user(email.trim(), &actor()).await?;
            say!("The tokens issued to {} so far are revoked. New ones will work.", Shown(&email));
            return Ok(());
        }
        let issuer = match (issuer, config.issuers.as_slice()) {
            (Some(issuer), _) => configured(config, &issuer)?,
            (None, [only])
                if config.federation.iter().all(|federation| federation.vouched.is_empty()) =>
            {
                only
            }
            (None, _) => bail!("there are several issuers; name the token's with --issuer"),
        };
        let jti = jti.as_deref().unwrap_or_default().trim();
        ensure!(!jti.is_empty(), "--jti is empty");
        ensure!(!crate::token::is_jwt(jti), "give the token's `jti` claim, not the token itself");
        open_store(config).await?.revoke_token(&issuer.issuer, jti, &actor()).await?;
        say!("The token {} of {} is revoked.", Shown(jti), issuer.issuer);
        warn_of_bridge(config);
        Ok(())
    }
}

/// Under the bridge, whoever held a JWT could read the user's REANA token at /api/you.
pub fn warn_of_bridge(config: &Config) {
    let accepted = config.legacy.accept_tokens || config.legacy.gitlab != Switch::Deny;
    if config.upstream == UpstreamMode::LegacyToken && accepted {
        say!("Its holder may have read the user's REANA token, which still works.");
        say!("To stop that too, run `reana-authz tokens revoke --user EMAIL`.");
    }
}
