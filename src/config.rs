//! The configuration: TOML and environment variables, parsed into types that cannot be invalid.

mod cookie;
mod federation;
mod issuer;
mod legacy;
mod listen;
mod login;
mod policy;
mod section;
mod store;
mod telemetry;
mod tree;
mod web_login;

use std::cell::RefCell;
use std::fmt::Write;
use std::path::Path;
use std::sync::Arc;

use anyhow::anyhow;

use self::section::{Section, Source, choice, number, size};
use self::tree::Problem;
use crate::decision::{self, Cookie, Legacy, PersonalTokens, UpstreamMode};
use crate::federation::Federation;
use crate::server::{self, ForwardAuth, Listen};
use crate::store::{Database, Quota, StoreSettings};
use crate::telemetry::{Log, Tracing};
use crate::token::IssuerSettings;
use crate::util::secret::Digest;
use crate::util::text::{self, SMALL_FILE_MIB};

#[derive(Debug)]
pub struct Config {
    pub server: server::Settings,
    pub decision: Arc<decision::Settings>,
    pub store: StoreSettings,
    pub account_cache_bytes: u64,
    pub log: Log,
    pub tracing: Option<Tracing>,
    /// Of the file and of every file that it names.
    pub fingerprint: Digest,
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
        let source =
            Source { folder, variables, problems, read: RefCell::new(vec![Digest::of(text)]) };
        let mut config = Self::read(&mut Section::new(&source, String::new(), Some(&root)));
        config.fingerprint =
            Digest::of(Vec::from_iter(source.read.take().iter().flat_map(|file| file.0)));
        let mut problems = source.problems.take();
        problems.sort();
        problems.dedup();
        if problems.is_empty() { Ok(config) } else { Err(problems) }
    }

    fn read(root: &mut Section<'_>) -> Self {
        let modes = [
            ("headers", UpstreamMode::Headers),
            ("bearer", UpstreamMode::Bearer),
            ("legacy-token", UpstreamMode::LegacyToken),
        ];
        let mut upstream_section = root.section("upstream");
        let upstream =
            upstream_section.get("mode", choice(&modes)).unwrap_or(UpstreamMode::Headers);
        let store = StoreSettings::read(&mut root.section("store"));
        let mut cache = root.section("cache");
        let mut decision = root.section("decision");
        let issuers = issuers(root);
        let log = Log::read(&mut root.section("log"));
        let mut notebooks = root.section("notebooks");
        let guards_notebooks = notebooks.get("access", choice(&[("owner", true), ("open", false)]));
        let guards_notebooks = guards_notebooks.unwrap_or(false);
        if guards_notebooks && matches!(store.database, Database::Sqlite(_)) {
            notebooks
                .problem("access", "workflows are in REANA's PostgreSQL; name that in `store.url`");
        }
        let hide_token = upstream_section.flag("hide_token");
        let mut legacy = root.section("legacy");
        let reana_key = Legacy::secret_key(&mut legacy);
        let server = server::Settings {
            listen: Listen::read(&mut root.section("listen")),
            forward_auth: root.present("forward_auth").and_then(|mut section| {
                ForwardAuth::read(&mut section, upstream, guards_notebooks, hide_token)
            }),
        };
        let decision = decision::Settings {
            legacy: Legacy::read(
                &mut legacy,
                reana_key.as_ref(),
                upstream,
                &store.database,
                guards_notebooks,
            ),
            web_login: root
                .present("web_login")
                .and_then(|mut section| web_login::read(&mut section, &issuers, reana_key)),
            personal_tokens: root.present("personal_tokens").map(|mut section| PersonalTokens {
                max_lifetime: section.duration("max_lifetime", "30d", "1s", "400d"),
                max_per_user: section.get("max_per_user", number(1..=1000)).unwrap_or(20),
            }),
            guards_notebooks,
            hide_token,
            quota: Quota::read(&mut root.section("quota")),
            federation: root
                .present("federation")
                .and_then(|mut section| Federation::read(&mut section, &issuers)),
            issuers,
            cookie: root
                .present("cookie")
                .and_then(|mut section| Cookie::read(&mut section, upstream)),
            routes: root.sections("routes").iter_mut().filter_map(policy::route).collect(),
            upstream,
            shadow: decision.flag("shadow"),
            timeout: decision.duration("timeout", "2s", "10ms", "1m"),
            trusted_hops: decision.get("trusted_hops", number(0..=16)).unwrap_or(0) as usize,
            audit: log.audit,
            token_cache_bytes: cache.get("tokens", size).unwrap_or(128 << 20),
        };
        Self {
            server,
            decision: decision.keeping_needed_claims().into(),
            store,
            account_cache_bytes: cache.get("identities", size).unwrap_or(64 << 20),
            log,
            tracing: Tracing::read(&mut root.section("tracing")),
            fingerprint: Digest([0; 32]),
        }
    }
}

fn issuers(root: &mut Section<'_>) -> Vec<IssuerSettings> {
    let mut sections = root.sections("issuers");
    if sections.is_empty() {
        root.problem("issuers", "add an [[issuers]] entry with `issuer` and `audiences`");
    }
    let mut owners = std::collections::HashMap::new();
    let read = |(index, section): (usize, &mut Section<'_>)| {
        let issuer = IssuerSettings::read(section)?;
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
