//! The settings of one issuer.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use jsonwebtoken::Algorithm;

use super::{ALGORITHMS, ClaimPaths, Profile};
use crate::model::{Attributes, Requirement};
use crate::oauth::ClientId;
use crate::oauth::http::{DISCOVERY, SafeUrl};
use crate::util::secret::{Digest, Secret};

#[derive(Clone, Debug)]
pub struct IssuerSettings {
    /// The spelling under which this issuer's identities are stored.
    pub issuer: Arc<str>,
    /// The label in metrics and logs.
    pub name: String,
    pub profile: Profile,
    pub audiences: Vec<String>,
    pub allow_missing_audience: bool,
    pub allow_wildcard_audience: bool,
    /// For providers whose access tokens have the claims that otherwise mark an ID token.
    pub allow_id_token_claims: bool,
    pub clients: Option<Vec<String>>,
    pub login: Login,
    pub introspection: Option<IntrospectionSettings>,
    pub algorithms: Vec<Algorithm>,
    pub leeway: Duration,
    pub claims: ClaimPaths,
    pub require: Requirement,
    pub provision: bool,
    pub trust_emails: bool,
    /// The domains whose emails may link a new identity to an existing account.
    pub link_by_email: Vec<String>,
    pub provider: ProviderSettings,
    pub kind: IssuerKind,
}

#[derive(Clone, Debug)]
pub enum IssuerKind {
    /// An identity provider, which issues tokens to its own users.
    Provider,
    /// Another instance, which speaks for the users of some providers.
    Peer {
        /// Each spelling of those providers, and the one that is stored.
        vouches_for: HashMap<String, Arc<str>>,
    },
    /// Another instance, whose tokens are not accepted here.
    OutgoingOnlyPeer,
}

#[derive(Clone, Debug)]
pub struct IntrospectionSettings {
    pub client: ClientId,
    pub url: Option<SafeUrl>,
    /// How long an answer is cached.
    pub cache: Duration,
    pub opaque: bool,
}

/// How to reach an issuer.
#[derive(Clone, Debug, PartialEq)]
pub struct ProviderSettings {
    /// The issuer, then its aliases.
    pub spellings: Vec<String>,
    pub discovery_url: SafeUrl,
    pub keys: KeySource,
    pub keys_refresh: Duration,
    pub keys_max_stale: Duration,
    pub userinfo_url: Option<SafeUrl>,
    pub ca_pem: Option<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum KeySource {
    Discovery,
    Url(SafeUrl),
    /// With the digest, a reload that finds other contents starts with no keys from before.
    File {
        path: PathBuf,
        contents: Option<Digest>,
    },
}

/// What browsers and terminals need in order to log in.
#[derive(Clone, Debug, Default)]
pub struct Login {
    pub cli_client_id: Option<String>,
    pub web_client_id: Option<String>,
    /// Makes `web_client_id` a confidential client, which only `[web_login]` can use.
    pub web_client_secret: Option<Secret>,
    /// Where reana-client awaits its redirect, for providers that compare redirect URIs whole.
    pub loopback_port: Option<i64>,
    pub scopes: Vec<String>,
    /// Sent with every request of a login, and of a refresh.
    pub parameters: Vec<(&'static str, String)>,
}

impl IssuerSettings {
    /// An issuer for which nothing is allowed yet.
    pub fn plain(provider: ProviderSettings) -> Self {
        let issuer = provider.spellings.first().cloned().unwrap_or_default();
        Self {
            issuer: issuer.as_str().into(),
            name: issuer,
            profile: Profile::Generic,
            audiences: Vec::new(),
            allow_missing_audience: false,
            allow_wildcard_audience: false,
            allow_id_token_claims: false,
            clients: None,
            login: Login::default(),
            introspection: None,
            algorithms: ALGORITHMS.iter().map(|&(_, algorithm)| algorithm).collect(),
            leeway: Duration::ZERO,
            claims: Profile::Generic.claim_paths(&[]),
            require: Requirement::default(),
            provision: false,
            trust_emails: false,
            link_by_email: Vec::new(),
            provider,
            kind: IssuerKind::Provider,
        }
    }

    pub fn takes_opaque_tokens(&self) -> bool {
        self.introspection.as_ref().is_some_and(|settings| settings.opaque)
    }

    /// Whether this is a peer whose tokens are accepted.
    pub fn is_peer(&self) -> bool {
        matches!(self.kind, IssuerKind::Peer { .. })
    }

    pub fn is_called(&self, issuer: &str) -> bool {
        self.provider.spellings.iter().any(|spelling| spelling == issuer)
    }

    pub fn trusted_email<'a>(&self, of: &'a Attributes) -> Option<&'a str> {
        of.email.as_deref().filter(|_| of.email_verified || self.trust_emails)
    }
}

impl ProviderSettings {
    /// An issuer whose keys are never needed.
    pub fn plain(issuer: String, url: &SafeUrl) -> Self {
        Self {
            spellings: vec![issuer],
            discovery_url: url.under(DISCOVERY),
            keys: KeySource::Discovery,
            keys_refresh: Duration::MAX,
            keys_max_stale: Duration::ZERO,
            userinfo_url: None,
            ca_pem: None,
        }
    }
}

impl Login {
    pub fn web_client(&self) -> Option<ClientId> {
        Some(ClientId { id: self.web_client_id.clone()?, secret: self.web_client_secret.clone() })
    }

    /// The client that a page can use, which has to be a public one.
    pub fn page_client_id(&self) -> Option<&String> {
        match self.web_client_secret {
            None => self.web_client_id.as_ref(),
            Some(_) => {
                self.cli_client_id.as_ref().filter(|_| self.cli_client_id != self.web_client_id)
            }
        }
    }

    pub fn clients(&self) -> impl Iterator<Item = &String> {
        self.cli_client_id.iter().chain(&self.web_client_id)
    }
}
