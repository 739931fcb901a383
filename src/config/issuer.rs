//! One `[[issuers]]` entry.

use anyhow::ensure;

use super::section::{Section, choice, word};
use crate::oauth::ClientId;
use crate::oauth::http::{self, DISCOVERY, SafeUrl};
use crate::token::{
    ALGORITHMS, ClaimPaths, IntrospectionSettings, IssuerSettings, KeySet, KeySource, Login,
    Profile, ProviderSettings, WILDCARD_AUDIENCES,
};
use crate::util::secret::Digest;

impl IssuerSettings {
    pub(super) fn read(section: &mut Section<'_>) -> Option<Self> {
        let provider = ProviderSettings::read(section);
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
            .and_then(|mut section| IntrospectionSettings::read(&mut section));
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

impl IntrospectionSettings {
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

impl ProviderSettings {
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
        kept: profile.kept,
    }
}
