//! The configuration: TOML and environment variables, parsed into types that cannot be invalid.

mod federation;
mod issuer;
mod legacy;
mod login;
mod policy;
mod section;
mod store;
mod tree;

use std::cell::RefCell;
use std::collections::HashSet;
use std::fmt::Write;
use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use anyhow::anyhow;
use tracing::Level;

pub use self::federation::{Federation, Outgoing, Peer};
pub use self::issuer::{IntrospectionConfig, IssuerConfig, KeySource, ProviderConfig};
pub use self::legacy::{Legacy, Switch};
pub use self::login::Cookie;
use self::section::{Section, Source, address, choice, size};
pub use self::store::{Database, Quota, StoreConfig};
use self::tree::Problem;
use crate::decision::Route;
use crate::text::{self, SMALL_FILE_MIB};

#[derive(Debug)]
pub struct Config {
    pub listen: Listen,
    pub store: StoreConfig,
    pub quota: Quota,
    pub issuers: Vec<IssuerConfig>,
    pub routes: Vec<Route>,
    pub upstream: UpstreamMode,
    pub legacy: Legacy,
    pub federation: Option<Federation>,
    pub cookie: Option<Cookie>,
    /// The longest that one decision may take.
    pub timeout: Duration,
    pub cache: CacheSizes,
    pub log: Log,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Listen {
    pub grpc: SocketAddr,
    pub api: SocketAddr,
    pub admin: SocketAddr,
    /// How long to go on serving after SIGTERM, while the proxy learns that we are leaving.
    pub drain: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UpstreamMode {
    Headers,
    Bearer,
    LegacyToken,
}

/// In bytes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct CacheSizes {
    pub tokens: u64,
    pub identities: u64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Log {
    pub level: Level,
    pub json: bool,
}

impl Config {
    /// Reads the file, if there is one, and the environment. The error lists every problem.
    pub fn load(path: Option<&Path>) -> anyhow::Result<Self> {
        let text = path.map(|path| text::read(path, SMALL_FILE_MIB)).transpose()?;
        let mut variables: Vec<(String, String)> = std::env::vars_os()
            .filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)))
            .collect();
        variables.sort();
        let folder = path.and_then(Path::parent).unwrap_or(Path::new(""));
        Self::parse(&text.unwrap_or_default(), folder, &variables).map_err(|problems| {
            let mut report = match path {
                Some(path) => format!("{} is not a valid configuration:", path.display()),
                None => "no configuration file (give --config FILE or REANA_AUTHZ_CONFIG):".into(),
            };
            for (origin, problem) in problems {
                let _ = write!(report, "\n  {origin}{problem}");
            }
            anyhow!(report)
        })
    }

    pub fn parse(
        text: &str,
        folder: &Path,
        variables: &[(String, String)],
    ) -> Result<Self, Vec<Problem>> {
        let mut root = tree::parse(text)?;
        let problems = RefCell::new(tree::overlay(&mut root, variables));
        let source = Source { folder, variables, problems };
        let config = Self::read(&mut Section::new(&source, String::new(), Some(&root)));
        let mut problems = source.problems.take();
        problems.sort();
        problems.dedup();
        if problems.is_empty() { Ok(config) } else { Err(problems) }
    }

    /// The issuer that `issuer` is the URL, an alias or the name of.
    pub fn issuer(&self, issuer: &str) -> Option<&IssuerConfig> {
        let vouched = self.federation.iter().flat_map(|federation| &federation.vouched);
        self.issuers
            .iter()
            .chain(vouched)
            .find(|entry| entry.is_called(issuer) || entry.name == issuer)
    }

    pub fn peers(&self) -> impl Iterator<Item = &Peer> {
        self.federation.iter().flat_map(|federation| &federation.peers)
    }

    fn read(root: &mut Section<'_>) -> Self {
        let modes = [
            ("headers", UpstreamMode::Headers),
            ("bearer", UpstreamMode::Bearer),
            ("legacy-token", UpstreamMode::LegacyToken),
        ];
        let upstream =
            root.section("upstream").get("mode", choice(&modes)).unwrap_or(UpstreamMode::Headers);
        let store = StoreConfig::read(&mut root.section("store"));
        let mut cache = root.section("cache");
        let issuers = issuers(root);
        Self {
            listen: Listen::read(&mut root.section("listen")),
            legacy: Legacy::read(&mut root.section("legacy"), upstream, &store.database),
            store,
            quota: Quota::read(&mut root.section("quota")),
            federation: root
                .present("federation")
                .and_then(|mut section| Federation::read(&mut section, &issuers)),
            issuers,
            cookie: root.present("cookie").and_then(|mut section| Cookie::read(&mut section)),
            routes: root.sections("routes").iter_mut().filter_map(policy::route).collect(),
            upstream,
            timeout: root.section("decision").duration("timeout", "2s", "10ms", "1m"),
            cache: CacheSizes {
                tokens: cache.get("tokens", size).unwrap_or(96 << 20),
                identities: cache.get("identities", size).unwrap_or(64 << 20),
            },
            log: Log::read(&mut root.section("log")),
        }
    }
}

impl Listen {
    fn read(section: &mut Section<'_>) -> Self {
        let mut taken = HashSet::new();
        let mut read = |key, port| {
            let address = section.get(key, address).unwrap_or(([127, 0, 0, 1], port).into());
            if address.port() != 0 && !taken.insert(address) {
                section.problem(key, format!("another listener has {address} too"));
            }
            address
        };
        Self {
            grpc: read("grpc", 9001),
            api: read("api", 9002),
            admin: read("admin", 9003),
            drain: section.duration("drain", "5s", "0s", "5m"),
        }
    }
}

impl Log {
    fn read(section: &mut Section<'_>) -> Self {
        let levels = [Level::ERROR, Level::WARN, Level::INFO, Level::DEBUG, Level::TRACE];
        let levels = levels.map(|level| (level.as_str(), level));
        Self {
            level: section.get("level", choice(&levels)).unwrap_or(Level::INFO),
            json: section.get("format", choice(&[("json", true), ("text", false)])).unwrap_or(true),
        }
    }
}

fn issuers(root: &mut Section<'_>) -> Vec<IssuerConfig> {
    let mut sections = root.sections("issuers");
    if sections.is_empty() {
        root.problem("issuers", "add an [[issuers]] entry with `issuer` and `audiences`");
    }
    let mut owners = std::collections::HashMap::new();
    let read = |(index, section): (usize, &mut Section<'_>)| {
        let issuer = IssuerConfig::read(section)?;
        for name in issuer.provider.spellings.iter().chain([&issuer.name]) {
            if *owners.entry(name.clone()).or_insert(index) != index {
                section.problem("issuer", format!("\"{name}\" is taken by an earlier entry"));
            }
        }
        Some(issuer)
    };
    let issuers: Vec<_> = sections.iter_mut().enumerate().filter_map(read).collect();
    if issuers.iter().filter(|issuer| issuer.takes_opaque_tokens()).count() > 1 {
        root.problem(
            "issuers",
            "only one may have `introspection.opaque`, or it would see another's tokens",
        );
    }
    issuers
}
