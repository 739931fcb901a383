//! Strict access to claims: one of the wrong type is an error, never taken for absent.

use serde::Deserialize;
use serde_json::{Map, Value};

use crate::config::IssuerConfig;
use crate::decision::Refusal;
use crate::text::Shown;

/// The audiences that mean "every service", in the WLCG and SciTokens profiles.
pub const WILDCARD_AUDIENCES: [&str; 2] = ["https://wlcg.cern.ch/jwt/v1/any", "ANY"];

#[derive(Default, Deserialize)]
pub struct Claims(pub Map<String, Value>);

impl Claims {
    pub fn has(&self, name: &str) -> bool {
        self.0.contains_key(name)
    }

    pub fn text(&self, name: &str) -> Result<Option<&str>, Refusal> {
        self.typed(name, "a string", Value::as_str)
    }

    /// A time in whole seconds. Some issuers write it with a fraction or an exponent.
    pub fn time(&self, name: &str) -> Result<Option<i64>, Refusal> {
        self.typed(name, "a number", |value| value.as_f64().map(|time| time as i64))
    }

    pub fn audiences(&self) -> Result<Option<Vec<&str>>, Refusal> {
        self.typed("aud", "a string or a list of strings", |value| match value {
            Value::Array(items) => items.iter().map(Value::as_str).collect(),
            one => Some(vec![one.as_str()?]),
        })
    }

    /// The value at a dotted path. A name may itself contain dots, as `wlcg.groups` does.
    pub fn at(&self, path: &str) -> Option<&Value> {
        fn descend<'a>(map: &'a Map<String, Value>, path: &str) -> Option<&'a Value> {
            map.get(path).or_else(|| {
                path.match_indices('.').find_map(|(dot, _)| {
                    descend(map.get(&path[..dot])?.as_object()?, &path[dot + 1..])
                })
            })
        }
        descend(&self.0, path)
    }

    /// Checks `exp` and `nbf`, and returns `exp`.
    pub fn check_lifetime(&self, issuer: &IssuerConfig, now: i64) -> Result<i64, Refusal> {
        let expires_at = self.time("exp")?.ok_or_else(|| missing("exp"))?;
        let latest = now + issuer.leeway.as_secs() as i64;
        for name in ["nbf", "iat"] {
            if self.time(name)?.is_some_and(|time| time > latest) {
                return Err(Refusal::invalid_token(format!("its `{name}` lies in the future")));
            }
        }
        check_expiry(expires_at, issuer, now)?;
        Ok(expires_at)
    }

    pub fn check_audience(&self, issuer: &IssuerConfig) -> Result<(), Refusal> {
        let accepts = |audience: &&str| {
            issuer.audiences.iter().any(|wanted| wanted == audience)
                || issuer.allow_wildcard_audience && WILDCARD_AUDIENCES.contains(audience)
        };
        let found = match self.audiences()? {
            None if issuer.allow_missing_audience => return Ok(()),
            Some(found) if found.iter().any(accepts) => return Ok(()),
            found => found.unwrap_or_default().join(", "),
        };
        Err(Refusal::invalid_token(format!(
            "its audience (`aud`) is [{}]; ask your provider for a token for [{}]",
            Shown(&found),
            issuer.audiences.join(", ")
        )))
    }

    pub fn check_client(&self, issuer: &IssuerConfig) -> Result<(), Refusal> {
        let Some(allowed) = &issuer.clients else { return Ok(()) };
        let named = [self.text("client_id")?, self.text("azp")?];
        if named == [None, None] {
            return Err(missing("client_id"));
        }
        match named.into_iter().flatten().find(|name| allowed.iter().all(|known| known != name)) {
            Some(other) => Err(Refusal::invalid_token(format!(
                "it was issued to the client \"{}\", which may not call REANA",
                Shown(other)
            ))),
            None => Ok(()),
        }
    }

    fn typed<'a, T>(
        &'a self,
        name: &str,
        expected: &str,
        read: impl Fn(&'a Value) -> Option<T>,
    ) -> Result<Option<T>, Refusal> {
        let mistyped = || Refusal::invalid_token(format!("its `{name}` is not {expected}"));
        self.0.get(name).map(|value| read(value).ok_or_else(mistyped)).transpose()
    }
}

pub fn check_expiry(expires_at: i64, issuer: &IssuerConfig, now: i64) -> Result<(), Refusal> {
    if now - issuer.leeway.as_secs() as i64 >= expires_at {
        return Err(Refusal::token_expired());
    }
    Ok(())
}

pub fn missing(name: &str) -> Refusal {
    Refusal::invalid_token(format!("it has no `{name}` claim"))
}
