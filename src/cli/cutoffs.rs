//! `users block`, `users unblock` and `tokens revoke`.

use anyhow::{bail, ensure};
use clap::{ArgGroup, Subcommand};

use super::database::{actor, open_store, read_store};
use super::issuers::configured;
use super::output::{self, say};
use crate::config::Config;
use crate::decision::{Switch, UpstreamMode};
use crate::model::UserId;
use crate::store::{Block, EndedLink, Store};
use crate::util::text::Shown;

#[derive(Subcommand)]
pub enum Users {
    /// Refuse a user, whatever the credential
    Block {
        /// The email or the id of the REANA user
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
        /// The email or the id of the REANA user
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
        /// The email or the id of the REANA user
        #[arg(long, alias = "email", value_name = "EMAIL")]
        user: Option<String>,
        /// Keep the links that were made with the user's tokens
        #[arg(long, requires = "user")]
        keep_links: bool,
    },
}

impl Users {
    pub async fn run(self, config: &Config) -> anyhow::Result<()> {
        let store = match self {
            Self::Blocked { .. } => read_store(config).await?,
            _ => open_store(config).await?,
        };
        match self {
            Self::Block { email: Some(email), reason, .. } => {
                let was =
                    store.set_blocked(email.trim(), true, reason.as_deref(), &actor()).await?;
                let state = if was.blocked { "was already" } else { "is now" };
                say!("{} {state} blocked.", Shown(&was.email));
                name_self_made_links(&store, was.id).await?;
                if config.decision.legacy.pass_sessions {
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
        let Self::Revoke { jti, issuer, user, keep_links } = self;
        if let Some(email) = user {
            let store = open_store(config).await?;
            let (account, ended) = store.revoke_user(email.trim(), keep_links, &actor()).await?;
            let leeway = config.decision.issuers.iter().map(|issuer| issuer.leeway.as_secs()).max();
            say!(
                "The tokens issued to {} so far are revoked. Those issued more than {} seconds \
                 from now (`leeway`) will work.",
                Shown(&account.email),
                leeway.unwrap_or(0)
            );
            say!("Any web logins and personal tokens of theirs have ended too.");
            name_ended_links(&ended);
            return name_self_made_links(&store, account.id).await;
        }
        let issuer = match (issuer, config.decision.issuers.as_slice()) {
            (Some(issuer), _) => configured(config, &issuer)?,
            (None, [only])
                if config
                    .decision
                    .federation
                    .iter()
                    .all(|federation| federation.vouched.is_empty()) =>
            {
                only
            }
            (None, _) => bail!("there are several issuers; name the token's with --issuer"),
        };
        let jti = jti.as_deref().unwrap_or_default().trim();
        ensure!(!jti.is_empty(), "--jti is empty");
        ensure!(!crate::token::is_jwt(jti), "give the token's `jti` claim, not the token itself");
        let ended = open_store(config).await?.revoke_token(&issuer.issuer, jti, &actor()).await?;
        say!("The token {} of {} is revoked.", Shown(jti), issuer.issuer);
        name_ended_links(&ended);
        warn_of_bridge(config);
        Ok(())
    }
}

fn name_ended_links(ended: &[EndedLink]) {
    if !ended.is_empty() {
        say!("These self-made links ended with the tokens that made them:");
        let row = |link: &EndedLink| {
            [
                link.user.to_string(),
                link.identity.issuer.to_string(),
                link.identity.subject.to_string(),
            ]
        };
        output::table(["USER ID", "ISSUER", "SUBJECT"], ended.iter().map(row));
        say!("If one is the owner's, `reana-authz identities add` restores it.");
    }
}

/// Any of them may have been made by whoever held one of the user's tokens.
async fn name_self_made_links(store: &Store, user: UserId) -> anyhow::Result<()> {
    let rows = store.identities(Some(user)).await?.into_iter().filter_map(|mapping| {
        let at = chrono::DateTime::from_timestamp(mapping.self_service_at?, 0)?;
        Some([mapping.issuer, mapping.subject, at.format("%F %R").to_string()])
    });
    let mut rows = rows.peekable();
    if rows.peek().is_some() {
        say!("The account has these self-made links:");
        output::table(["ISSUER", "SUBJECT", "LINKED (UTC)"], rows);
        say!("If one is not the owner's, remove it with `reana-authz identities remove`.");
    }
    Ok(())
}

/// Under the bridge, whoever held a JWT could read the user's REANA token at /api/you.
pub fn warn_of_bridge(config: &Config) {
    let accepted =
        config.decision.legacy.accept_tokens || config.decision.legacy.gitlab != Switch::Deny;
    if config.decision.upstream == UpstreamMode::LegacyToken && accepted {
        say!("Its holder may have read the user's REANA token, which still works.");
        say!("To stop that too, run `reana-authz tokens revoke --user EMAIL`.");
    }
}
