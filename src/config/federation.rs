//! The `[federation]` section: this instance's keys, and its peers.

use std::collections::{HashMap, HashSet};

use anyhow::ensure;

use super::issuer::issuer_url;
use super::policy::{group, host, requirement};
use super::section::{Section, choice, word};
use crate::federation::{Federation, Outgoing, Peer, SigningKey};
use crate::token::{IssuerKind, IssuerSettings, ProviderSettings};

impl Federation {
    pub(super) fn read(section: &mut Section<'_>, issuers: &[IssuerSettings]) -> Option<Self> {
        let own = section.need("issuer", issuer_url);
        let own_name = own.as_ref().map(|(name, _)| name.clone()).unwrap_or_default();
        if issuers.iter().any(|issuer| issuer.is_called(&own_name)) {
            section.problem("issuer", "this is under [[issuers]] too");
        }
        let source = section.source;
        let key =
            |path: &str| source.parse_file(&source.folder.join(path.trim()), SigningKey::parse);
        let signing_keys = section.list("signing_keys", key).unwrap_or_default();
        let token_lifetime = section.duration("token_lifetime", "5m", "2s", "1h");

        let mut taken: HashSet<String> =
            issuers.iter().flat_map(names).chain([own_name.clone()]).collect();
        let (mut peers, mut vouched) = (Vec::new(), Vec::new());
        for mut entry in section.sections("peers") {
            let vouches_for = entry.filled_list("vouches_for", issuer_url).unwrap_or_default();
            let Some(mut peer) = Peer::read(&mut entry, &own_name, !signing_keys.is_empty()) else {
                continue;
            };
            for name in names(&peer.incoming).collect::<HashSet<_>>() {
                if !taken.insert(name.clone()) {
                    entry.problem(
                        "name",
                        format!("\"{name}\" is taken by an issuer, a peer or this instance"),
                    );
                }
            }
            // One peer must never be sent a token for another.
            let own_host = own.iter().map(|(_, url)| url.host());
            let others = peers.iter().flat_map(|other: &Peer| &other.hosts).map(String::as_str);
            if let Some(other) = others
                .chain(own_host)
                .find(|other| peer.hosts.iter().any(|host| overlap(host, other)))
            {
                entry.problem(
                    "hosts",
                    format!("{other} is taken by another peer or by this instance"),
                );
            }
            if vouches_for.is_empty() && peer.outgoing.is_none() && !section.has("signing_keys") {
                entry.problem(
                    "vouches_for",
                    "missing; without it or `signing_keys` this peer has no use",
                );
            }
            let mut stored_as = HashMap::new();
            for (name, url) in vouches_for {
                // One link serves both kinds of trust, so both must store the same spelling.
                let known =
                    issuers.iter().chain(&vouched).find(|issuer| issuer.is_called(&name)).cloned();
                let known = known.unwrap_or_else(|| {
                    let issuer = IssuerSettings::plain(ProviderSettings::plain(name, &url));
                    vouched.push(issuer.clone());
                    issuer
                });
                let spellings =
                    known.provider.spellings.into_iter().map(|name| (name, known.issuer.clone()));
                stored_as.extend(spellings);
            }
            if !stored_as.is_empty() {
                peer.incoming.kind = IssuerKind::Peer { vouches_for: stored_as };
            }
            peers.push(peer);
        }
        let (issuer, url) = own?;
        Some(Self { issuer, url, signing_keys, token_lifetime, peers, vouched })
    }
}

impl Peer {
    fn read(section: &mut Section<'_>, own_issuer: &str, can_sign: bool) -> Option<Self> {
        let name = section.need("name", |text| {
            let plain =
                text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
            ensure!(plain && text.len() <= 64, "use up to 64 letters, digits, -, _ and .");
            word(text)
        });
        let provider = ProviderSettings::read(section);
        let both_ways = requirement(&mut section.section("require"));
        let mut one_way = |key| {
            let own = requirement(&mut section.section(key));
            if section.has(key) { own } else { both_ways.clone() }
        };
        let (require_incoming, require) =
            (one_way("require_incoming"), one_way("require_outgoing"));
        let mut share = section.section("share");
        let claims = ["email", "name", "preferred_username"].map(|claim| (claim, claim));
        let outgoing = Outgoing {
            require,
            groups: share.list("groups", group).unwrap_or_default(),
            roles: share.list("roles", word).unwrap_or_default(),
            scopes: share.list("scopes", word).unwrap_or_default(),
            claims: share.list("claims", choice(&claims)).unwrap_or_default(),
            other_claims: share.list("other_claims", word).unwrap_or_default(),
        };
        let sends = section.flag("outgoing") || !section.has("outgoing");
        let hosts = section.list("hosts", host).unwrap_or_default();
        let leeway = section.duration("leeway", "30s", "0s", "5m");
        let (provision, trust_emails) = (section.flag("provision"), section.flag("trust_emails"));
        let incoming = IssuerSettings {
            name: name?,
            kind: IssuerKind::OutgoingOnlyPeer,
            audiences: vec![own_issuer.into()],
            leeway,
            require: require_incoming,
            provision,
            trust_emails,
            ..IssuerSettings::plain(provider?)
        };
        Some(Self { incoming, outgoing: (sends && can_sign).then_some(outgoing), hosts })
    }
}

fn overlap(a: &str, b: &str) -> bool {
    let covers = |wide: &str, narrow: &str| {
        wide.strip_prefix('*').is_some_and(|domain| narrow.ends_with(domain))
    };
    a == b || covers(a, b) || covers(b, a)
}

fn names(issuer: &IssuerSettings) -> impl Iterator<Item = String> {
    issuer.provider.spellings.iter().chain([&issuer.name]).cloned()
}
