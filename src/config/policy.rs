//! `[[routes]]` entries, and `require` tables wherever they stand.

use anyhow::{Context, ensure};
use serde_json::Value as Json;

use super::section::{Section, choice, word};
use super::tree::{Node, Value};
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
        claims: claims(section),
        all: section.get("match", choice(&[("any", false), ("all", true)])).unwrap_or(false),
    }
}

fn claims(section: &mut Section<'_>) -> Vec<(String, Vec<Json>)> {
    let mut found = Vec::new();
    let read = section.take("claims").map(|table| {
        ensure!(
            matches!(table.value, Value::Table(_)),
            "expected a table such as {{ acr = [\"mfa\"] }}"
        );
        collect_claims(table, String::new(), &mut found)
    });
    section.checked("claims", read.transpose());
    found
}

/// A nested table, which is what TOML makes of a dotted key, is a dotted path.
fn collect_claims(
    node: &Node,
    path: String,
    found: &mut Vec<(String, Vec<Json>)>,
) -> anyhow::Result<()> {
    let empty = || {
        format!("{} is empty; name at least one value", if path.is_empty() { "it" } else { &path })
    };
    let items = match &node.value {
        Value::Table(entries) => {
            ensure!(!entries.is_empty(), empty());
            return entries.iter().try_for_each(|(key, node)| {
                let key = node.written_key.as_ref().unwrap_or(key);
                let path = if path.is_empty() { key.clone() } else { format!("{path}.{key}") };
                collect_claims(node, path, found)
            });
        }
        Value::List(items) => items,
        Value::Scalar(_) => std::slice::from_ref(node),
    };
    let is_blank =
        |item: &Node| matches!(&item.value, Value::Scalar(text) if text.trim().is_empty());
    ensure!(!items.is_empty() && !items.iter().any(is_blank), empty());
    let value = |item: &Node| match &item.value {
        Value::Scalar(text) if item.is_bare => {
            text.parse().ok().filter(|value: &Json| value.is_number() || value.is_boolean())
        }
        Value::Scalar(text) => Some(text.as_str().into()),
        _ => None,
    };
    let values = items.iter().map(value).collect::<Option<_>>();
    found.push((
        path.clone(),
        values.with_context(|| format!("{path} takes texts, numbers, true or false"))?,
    ));
    Ok(())
}

pub fn group(text: &str) -> anyhow::Result<String> {
    Ok(plain_group(&word(text)?).into_owned())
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
