//! `[[routes]]` entries, and `require` tables wherever they stand.

use anyhow::ensure;

use super::section::{Section, choice, word};
use crate::decision::Route;
use crate::model::{Requirement, plain_group};
use crate::reana::pattern::Pattern;
use crate::reana::routes::Access;

const METHODS: [&str; 9] =
    ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "TRACE", "CONNECT"];

pub fn route(section: &mut Section<'_>) -> Option<Route> {
    let kinds = [("user", Access::User), ("public", Access::Public), ("deny", Access::Deny)];
    let access = section.get("access", choice(&kinds)).unwrap_or(Access::User);
    let require = requirement(&mut section.section("require"));
    if access != Access::User && !require.is_empty() {
        section.problem("require", "only a route with `access = \"user\"` can require something");
    }
    let methods = section.filled_list("methods", choice(&METHODS.map(|method| (method, method))));
    Some(Route {
        admits_peers: section
            .get("peers", choice(&[("allow", true), ("deny", false)]))
            .unwrap_or(true),
        hosts: section.filled_list("host", host),
        methods: methods.map(|methods| methods.into_iter().map(String::from).collect()),
        path: section.need("path", Pattern::parse)?,
        access,
        require,
    })
}

pub fn requirement(section: &mut Section<'_>) -> Requirement {
    Requirement {
        groups: section.filled_list("groups", group).unwrap_or_default(),
        roles: section.filled_list("roles", word).unwrap_or_default(),
        scopes: section.filled_list("scopes", word).unwrap_or_default(),
        all: section.get("match", choice(&[("any", false), ("all", true)])).unwrap_or(false),
    }
}

pub fn group(text: &str) -> anyhow::Result<String> {
    Ok(plain_group(&word(text)?).to_owned())
}

pub fn host(text: &str) -> anyhow::Result<String> {
    let host = word(text)?.trim_end_matches('.').to_lowercase();
    let name = host.strip_prefix("*.").unwrap_or(&host);
    ensure!(
        !name.contains('*') && url::Host::parse(name).is_ok() && name.is_ascii(),
        "expected a name such as reana.example.org or *.example.org, without a scheme or a port"
    );
    Ok(host)
}
