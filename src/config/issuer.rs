//! One `[[issuers]]` entry.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::ensure;
use jsonwebtoken::Algorithm;

use super::login::Login;
use super::section::{Section, choice, word};
use crate::decision::Requirement;
use crate::http::{self, DISCOVERY, SafeUrl};
use crate::oauth::ClientId;
use crate::secret::Digest;
use crate::token::{ALGORITHMS, ClaimPaths, KeySet, Profile, WILDCARD_AUDIENCES};

#[derive(Clone, Debug)]
pub struct IssuerConfig {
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
    pub introspection: Option<IntrospectionConfig>,
    pub algorithms: Vec<Algorithm>,
    pub leeway: Duration,
    pub claims: ClaimPaths,
    pub require: Requirement,
    pub provision: bool,
    pub trust_emails: bool,
    /// The domains whose emails may link a new identity to an existing account.
    pub link_by_email: Vec<String>,
    pub provider: ProviderConfig,
    /// For a peer: each spelling of the issuers that it speaks for, and the one that is stored.
    pub vouches_for: Option<HashMap<String, Arc<str>>>,
}

#[derive(Clone, Debug)]
pub struct IntrospectionConfig {
    pub client: ClientId,
    pub url: Option<SafeUrl>,
    /// How long an answer is believed.
    pub cache: Duration,
    pub opaque: bool,
}

/// How to reach an issuer.
#[derive(Clone, Debug, PartialEq)]
pub struct ProviderConfig {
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

impl IssuerConfig {
    pub fn takes_opaque_tokens(&self) -> bool {
        self.introspection.as_ref().is_some_and(|settings| settings.opaque)
    }

    /// An issuer for which nothing is allowed yet.
    pub(super) fn plain(provider: ProviderConfig) -> Self {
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
            vouches_for: None,
        }
    }

    pub fn is_peer(&self) -> bool {
        self.vouches_for.is_some()
    }

    pub fn is_called(&self, issuer: &str) -> bool {
        self.provider.spellings.iter().any(|spelling| spelling == issuer)
    }

    pub(super) fn read(section: &mut Section<'_>) -> Option<Self> {
        let provider = ProviderConfig::read(section);
        let name = section.get("name", word);
        let profile = section.get("profile", choice(Profile::NAMES)).unwrap_or(Profile::Generic);
        let clients = section.filled_list("clients", word);
        let mut opt_in = |key| {
            let chosen = section.flag(key);
            if chosen && clients.is_none() {
                section.problem(key, "needs `clients`, or a token for any service would pass");
            }
            chosen
        };
        let allow_missing_audience = opt_in("allow_missing_audience");
        let allow_wildcard_audience = opt_in("allow_wildcard_audience");
        if !section.has("audiences") && !allow_missing_audience && !allow_wildcard_audience {
            section.problem("audiences", "missing; name the `aud` of tokens meant for REANA");
        }
        let audiences = section.filled_list("audiences", audience).unwrap_or_default();
        let claims = claim_paths(&mut section.section("claims"), profile.claim_paths(&audiences));
        let client_chooses_audience = matches!(profile, Profile::Indigo | Profile::Wlcg);
        let login = Login::read(section, audiences.first().filter(|_| client_chooses_audience));

        let introspection = section
            .present("introspection")
            .and_then(|mut section| IntrospectionConfig::read(&mut section));
        let algorithms = section.filled_list("algorithms", choice(ALGORITHMS));
        let leeway = section.duration("leeway", "30s", "0s", "5m");
        let require = super::policy::requirement(&mut section.section("require"));
        let allow_id_token_claims = section.flag("allow_id_token_claims");
        let provision = section.flag("provision");
        let trust_emails = section.flag("trust_emails");
        let link_by_email = section.filled_list("link_by_email", domain).unwrap_or_default();

        let plain = Self::plain(provider?);
        Some(Self {
            name: name.unwrap_or(plain.name),
            profile,
            audiences,
            allow_missing_audience,
            allow_wildcard_audience,
            allow_id_token_claims,
            clients,
            login,
            introspection,
            algorithms: algorithms.unwrap_or(plain.algorithms),
            leeway,
            claims,
            require,
            provision,
            trust_emails,
            link_by_email,
            ..plain
        })
    }
}

impl IntrospectionConfig {
    fn read(section: &mut Section<'_>) -> Option<Self> {
        let (id, secret) = (section.need("client_id", word), section.secret("client_secret"));
        if !section.has("client_secret") && !section.has("client_secret_file") {
            section.problem("client_secret", "missing");
        }
        Some(Self {
            url: section.get("url", SafeUrl::parse),
            cache: section.duration("cache", "30s", "1s", "10m"),
            opaque: section.flag("opaque"),
            client: ClientId { id: id?, secret },
        })
    }
}

impl ProviderConfig {
    /// An issuer whose keys are never needed.
    pub(super) fn plain(issuer: String, url: &SafeUrl) -> Self {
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

    pub(super) fn read(section: &mut Section<'_>) -> Option<Self> {
        let issuer = section.need("issuer", issuer_url);
        let aliases = section.list("aliases", word).unwrap_or_default();
        let discovery_url = section.get("discovery_url", SafeUrl::parse);
        let keys = match (section.get("jwks_url", SafeUrl::parse), section.path("jwks_file")) {
            (None, None) => KeySource::Discovery,
            (None, Some(path)) => {
                let digest = |text: &str| KeySet::parse_file(text).map(|_| Digest::of(text));
                KeySource::File { path, contents: section.file("jwks_file", digest) }
            }
            (Some(url), path) => {
                if path.is_some() {
                    section.problem("jwks_file", "`jwks_url` is set too; keep one");
                }
                KeySource::Url(url)
            }
        };
        let keys_refresh = section.duration("keys_refresh", "5m", "1s", "1d");
        let keys_max_stale = section.duration("keys_max_stale", "2d", "1s", "30d");
        if keys_max_stale <= keys_refresh {
            section.problem("keys_max_stale", "must be longer than `keys_refresh`");
        }
        let userinfo_url = section.get("userinfo_url", SafeUrl::parse);
        let ca_pem = section.file("ca_file", |pem| http::certificates(pem).map(|_| pem.to_owned()));

        let (issuer, url) = issuer?;
        Some(Self {
            spellings: [issuer].into_iter().chain(aliases).collect(),
            discovery_url: discovery_url.unwrap_or_else(|| url.under(DISCOVERY)),
            keys,
            keys_refresh,
            keys_max_stale,
            userinfo_url,
            ca_pem,
        })
    }
}

/// The text is kept as written, since issuers are compared letter for letter.
pub(super) fn issuer_url(text: &str) -> anyhow::Result<(String, SafeUrl)> {
    ensure!(text.len() <= 255, "it is over 255 bytes, the most that REANA stores");
    Ok((word(text)?, SafeUrl::parse(text)?))
}

fn domain(text: &str) -> anyhow::Result<String> {
    let domain = word(text)?.trim_start_matches('@').to_lowercase();
    ensure!(
        domain.contains('.') && !domain.contains(['*', '@', '/', ' ']),
        "expected whole email domains, such as [\"example.org\"]"
    );
    Ok(domain)
}

fn audience(text: &str) -> anyhow::Result<String> {
    let audience = word(text)?;
    ensure!(
        audience != "*" && !WILDCARD_AUDIENCES.contains(&audience.as_str()),
        "a wildcard is accepted through `allow_wildcard_audience = true`, with `clients`"
    );
    Ok(audience)
}

fn claim_paths(section: &mut Section<'_>, profile: ClaimPaths) -> ClaimPaths {
    ClaimPaths {
        groups: section.list("groups", word).unwrap_or(profile.groups),
        roles: section.list("roles", word).unwrap_or(profile.roles),
        scopes: section.list("scopes", word).unwrap_or(profile.scopes),
        email: section.get("email", word).unwrap_or(profile.email),
        name: section.get("name", word).unwrap_or(profile.name),
        username: section.get("username", word).unwrap_or(profile.username),
    }
}
