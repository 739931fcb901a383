//! Tokens that another program holds and renews. Nothing of them is stored.

mod jupyterhub;
mod oidc_agent;
mod wlcg;

use std::str::FromStr;
use std::time::Duration;

use anyhow::{bail, ensure};

use super::{Server, is_sendable};
use crate::util::secret::Secret;
use crate::util::text::Shown;

#[derive(Clone)]
pub enum Source {
    JupyterHub,
    Wlcg,
    /// With the account's short name, or its issuer's URL.
    OidcAgent(String),
}

/// A token from a [`Source`].
pub struct Found {
    pub token: Secret,
    /// Where it was, to follow "the token from".
    pub place: String,
}

impl FromStr for Source {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> anyhow::Result<Self> {
        match (text, text.strip_prefix("oidc-agent:")) {
            ("jupyterhub", _) => Ok(Self::JupyterHub),
            ("wlcg", _) => Ok(Self::Wlcg),
            (_, Some(name)) if !name.is_empty() && !name.starts_with('-') => {
                Ok(Self::OidcAgent(name.into()))
            }
            _ => bail!(
                "expected jupyterhub, wlcg or oidc-agent:NAME, with a name from `oidc-add --list`"
            ),
        }
    }
}

impl Source {
    /// Only oidc-agent can be asked for a `validity`, and for an audience.
    pub async fn fetch(&self, server: &Server, validity: Duration) -> anyhow::Result<Found> {
        let found = match self {
            Self::JupyterHub => jupyterhub::token().await?,
            Self::Wlcg => wlcg::token()?,
            Self::OidcAgent(name) => oidc_agent::token(name, server, validity).await?,
        };
        ensure!(is_sendable(&found.token), "what came from {} is not a bearer token", found.place);
        Ok(found)
    }

    /// What to do about a token that has ended, or soon will.
    pub fn how_to_renew(&self) -> String {
        match self {
            Self::JupyterHub => "Log out of the hub and in again. If this recurs, the hub renews \
                tokens too late: its administrator sets `refresh_user_hook` and a short \
                `auth_refresh_age`"
                .into(),
            Self::Wlcg => {
                "Get a new one with the tool that put it there, such as htgettoken".into()
            }
            Self::OidcAgent(name) => format!(
                "Ask for less with --min-validity, or run: oidc-gen --reauthenticate {}",
                Shown(name)
            ),
        }
    }

    /// What to do about a token that is not meant for `server`.
    pub async fn how_to_fit(&self, server: &Server) -> String {
        let offers = server.offers().await.unwrap_or_default();
        let accepted = offers.iter().map(|offer| match &offer.audience {
            Some(audience) => {
                format!("{} for the audience {}", Shown(&offer.issuer), Shown(audience))
            }
            None => Shown(&offer.issuer).to_string(),
        });
        let wanted = match Vec::from_iter(accepted).join(", or of ") {
            none if none.is_empty() => "an issuer and an audience that this REANA accepts".into(),
            accepted => accepted,
        };
        let cure = match self {
            Self::JupyterHub => {
                "The hub's administrator must have it ask, at login and at renewal, for"
            }
            Self::Wlcg => "It may be meant for storage. Set BEARER_TOKEN_FILE to a file with",
            Self::OidcAgent(_) => "Use an account, made with oidc-gen, that can get",
        };
        format!(
            "{cure} a token of {wanted}. Or do without --from and REANA_AUTHZ_FROM, and run: \
             reana-authz login --server {}",
            server.url
        )
    }
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}
