//! The steps of a decision that need no proxy, no issuer and no database.

mod credentials;
mod permits;
mod rules;
mod upstream_modes;

use std::path::Path;
use std::sync::Arc;

use super::Settings;
use crate::config::Config;
use crate::model::Request;

const NOTEBOOK: &str = "/0b9d8a54-5c5e-4a0e-9d0a-3f1f4c1c2b7e";

fn parse(toml: &str) -> Result<Config, Vec<String>> {
    let text =
        format!("issuers = [{{ issuer = 'https://a.test', audiences = ['reana'] }}]\n{toml}");
    Config::parse(&text, Path::new(""), &[])
        .map_err(|all| all.iter().map(|(origin, problem)| format!("{origin}{problem}")).collect())
}

fn settings(toml: &str) -> Arc<Settings> {
    parse(toml).unwrap().decision
}

/// Reads `METHOD target | name: value | name: value`.
fn request(text: &str) -> Request<'_> {
    let mut lines = text.split(" | ");
    let (method, target) = lines.next().unwrap().split_once(' ').unwrap();
    let headers = lines.map(|line| line.split_once(": ").unwrap());
    let headers = headers.map(|(name, value)| (name, value.as_bytes())).collect();
    let request = Request { method, target, headers, ..Request::default() };
    Request { host: request.header("host").unwrap_or("reana.test"), ..request }
}
