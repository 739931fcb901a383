//! What `explain` says of each check on a token. A function here passes the check's result on.

use super::claims::{CLIENT_CLAIMS, is_true};
use super::jwt::Jwt;
use super::key_cache::KeyCache;
use super::{Claims, Error, IssuerSettings};
use crate::telemetry::steps;

type Checked<T = ()> = Result<T, Error>;

pub fn issuer<T>(
    claims: &Claims,
    trusted: impl FnOnce() -> String,
    result: Checked<T>,
) -> Checked<T> {
    compare("issuer", claims, &["iss"], trusted, result)
}

pub fn algorithm(result: Checked) -> Checked {
    if let Err(Error::Invalid(why)) = &result {
        steps::note("key", false, || why.to_string());
    }
    result
}

pub fn kind(jwt: &Jwt<'_>, result: Checked) -> Checked {
    steps::note("type", result.is_ok(), || {
        let header = jwt.media_type.as_deref().unwrap_or("none");
        let claim = jwt.claims.at("typ").and_then(|kind| kind.as_str()).unwrap_or("none");
        format!("expected an access token; found typ {header} in the header, {claim} in the claims")
    });
    result
}

pub fn audience(claims: &Claims, issuer: &IssuerSettings, result: Checked) -> Checked {
    compare("claim aud", claims, &["aud"], || one_of(&issuer.audiences), result)
}

pub fn client(claims: &Claims, issuer: &IssuerSettings, result: Checked) -> Checked {
    let expected = || issuer.clients.as_deref().map_or("anything".into(), one_of);
    compare("claim client", claims, &CLIENT_CLAIMS, expected, result)
}

pub fn subject<T>(claims: &Claims, result: Checked<T>) -> Checked<T> {
    compare("claim sub", claims, &["sub", "sub_id"], || "a subject".into(), result)
}

pub fn start(claims: &Claims, (step, name): (&str, &str), latest: i64, result: Checked) -> Checked {
    compare(step, claims, &[name], || format!("nothing, or at most {}", dated(latest)), result)
}

pub fn expiry(claims: &Claims, after: i64, result: Checked<i64>) -> Checked<i64> {
    compare("claim exp", claims, &["exp"], || format!("after {}", dated(after)), result)
}

pub fn signature<T>(jwt: &Jwt<'_>, keys: &KeyCache, result: Checked<T>) -> Checked<T> {
    steps::note("key", result.is_ok(), || {
        let published = keys.current().map(|set| set.keys.ids().join(", ")).unwrap_or_default();
        let remarks = keys.error().map(|error| format!("; {error}"));
        let remarks = remarks.or_else(|| Some(keys.current()?.keys.remarks())).unwrap_or_default();
        let (algorithm, id) = (jwt.algorithm, jwt.key_id.as_deref().unwrap_or("no key id"));
        let state = if result.is_ok() { "holds" } else { "does not hold" };
        format!("the {algorithm:?} signature by {id} {state}; published: [{published}]{remarks}")
    });
    result
}

pub fn introspection(answer: anyhow::Result<Claims>) -> anyhow::Result<Claims> {
    let is_active = answer.as_ref().is_ok_and(|answer| is_true(&answer.0["active"]));
    steps::note("introspection", is_active, || match &answer {
        Ok(answer) => format!("active: {}", answer.0["active"]),
        Err(error) => format!("{error:#}"),
    });
    answer
}

fn compare<T>(
    step: &str,
    claims: &Claims,
    names: &[&str],
    expected: impl FnOnce() -> String,
    result: Checked<T>,
) -> Checked<T> {
    steps::note(step, result.is_ok(), || {
        let found = names.iter().filter_map(|name| Some(claims.0.get(*name)?.to_string()));
        let found = Vec::from_iter(found).join(" and ");
        let found = if found.is_empty() { "nothing" } else { &found };
        format!("expected {}; found {found}", expected())
    });
    result
}

fn one_of(values: &[String]) -> String {
    format!("one of {values:?}")
}

fn dated(time: i64) -> String {
    format!("{time} ({})", chrono::DateTime::from_timestamp(time, 0).unwrap_or_default())
}
