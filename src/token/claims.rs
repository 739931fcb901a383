//! Strict access to claims: one of the wrong type is an error, never taken for absent.

use serde::Deserialize;
use serde_json::{Map, Value};

use super::{Error, IssuerSettings, explain};
use crate::util::text::Shown;

/// The audiences that mean "every service", in the WLCG and SciTokens profiles.
pub const WILDCARD_AUDIENCES: [&str; 2] = ["https://wlcg.cern.ch/jwt/v1/any", "ANY"];

/// Where providers name the client: RFC 9068, OpenID Connect, Okta and Entra.
pub const CLIENT_CLAIMS: [&str; 4] = ["client_id", "azp", "cid", "appid"];

#[derive(Default, Deserialize)]
#[serde(from = "Map<String, Value>")]
pub struct Claims(pub Map<String, Value>);

impl From<Map<String, Value>> for Claims {
    fn from(mut members: Map<String, Value>) -> Self {
        // Many serializers write null for what is not set.
        members.retain(|_, value| !value.is_null());
        let mut claims = Self(members);
        for name in CLIENT_CLAIMS.into_iter().chain(["jti"]) {
            claims.spell_as_text(name);
        }
        if let Some(version @ Value::Number(_)) = claims.0.get_mut("wlcg.ver") {
            *version = version.to_string().into();
        }
        claims
    }
}

impl Claims {
    pub fn has(&self, name: &str) -> bool {
        self.0.contains_key(name)
    }

    pub fn text(&self, name: &str) -> Result<Option<&str>, Error> {
        self.typed(name, "a string", Value::as_str)
    }

    /// Turns an identifier that is a whole number into its digits.
    pub fn spell_as_text(&mut self, name: &str) {
        if let Some(id) = self.0.get_mut(name).filter(|id| id.is_i64() || id.is_u64()) {
            *id = id.to_string().into();
        }
    }

    /// A time in whole seconds. Some issuers write it with a fraction or an exponent.
    pub fn time(&self, name: &str) -> Result<Option<i64>, Error> {
        self.typed(name, "a number", |value| value.as_f64().map(|time| time as i64))
    }

    pub fn audiences(&self) -> Result<Option<Vec<&str>>, Error> {
        self.typed("aud", "a string or a list of strings", |value| match value {
            Value::Array(items) => items.iter().map(Value::as_str).collect(),
            one => Some(vec![one.as_str()?]),
        })
    }

    /// The OAuth client that the token was issued to.
    pub fn client(&self) -> Option<&str> {
        CLIENT_CLAIMS.iter().find_map(|name| self.0.get(*name)?.as_str())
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
        descend(&self.0, path).filter(|value| !value.is_null())
    }

    /// Checks `exp`, `nbf` and `iat`, and returns `exp`.
    pub fn check_lifetime(&self, issuer: &IssuerSettings, now: i64) -> Result<i64, Error> {
        let leeway = issuer.leeway.as_secs() as i64;
        let begun = [("claim nbf", "nbf"), ("claim iat", "iat")].map(|(step, name)| {
            let result = self.time(name).and_then(|time| match time {
                Some(time) if time > now + leeway => {
                    Err(Error::invalid(format!("its `{name}` lies in the future")))
                }
                _ => Ok(()),
            });
            explain::start(self, (step, name), now + leeway, result)
        });
        let expiry = self.time("exp").and_then(|time| time.ok_or_else(|| missing("exp")));
        let expiry = expiry.and_then(|time| check_expiry(time, issuer, now).map(|()| time));
        let expiry = explain::expiry(self, now - leeway, expiry);
        begun.into_iter().collect::<Result<(), _>>().and(expiry)
    }

    pub fn check_audience(&self, issuer: &IssuerSettings) -> Result<(), Error> {
        let accepts = |audience: &&str| {
            issuer.audiences.iter().any(|wanted| wanted == audience)
                || issuer.allow_wildcard_audience && WILDCARD_AUDIENCES.contains(audience)
        };
        let found = match self.audiences()? {
            None if issuer.allow_missing_audience => return Ok(()),
            Some(found) if found.iter().any(accepts) => return Ok(()),
            found => found.unwrap_or_default().join(", "),
        };
        Err(Error::invalid(format!(
            "its audience (`aud`) is [{}]; ask your provider for a token for [{}]",
            Shown(&found),
            issuer.audiences.join(", ")
        )))
    }

    pub fn check_client(&self, issuer: &IssuerSettings) -> Result<(), Error> {
        let Some(allowed) = &issuer.clients else { return Ok(()) };
        let mut named = [self.text("client_id")?, self.text("azp")?];
        // Beside the standard claims, these two may mean something else.
        if named == [None, None] {
            named = [self.text("cid")?, self.text("appid")?];
        }
        if named == [None, None] {
            return Err(missing("client_id"));
        }
        match named.into_iter().flatten().find(|name| allowed.iter().all(|known| known != name)) {
            Some(other) => Err(Error::invalid(format!(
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
    ) -> Result<Option<T>, Error> {
        let mistyped = || Error::invalid(format!("its `{name}` is not {expected}"));
        self.0.get(name).map(|value| read(value).ok_or_else(mistyped)).transpose()
    }
}

/// The items of a list, or a single value as a list of one.
pub fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice)
}

/// Whether a flag is set, in any of the ways in which providers write that.
pub fn is_true(flag: &Value) -> bool {
    match items(flag) {
        [Value::String(text)] => text.eq_ignore_ascii_case("true") || text == "1",
        [flag] => flag == true || flag == 1,
        _ => false,
    }
}

pub fn check_expiry(expires_at: i64, issuer: &IssuerSettings, now: i64) -> Result<(), Error> {
    if now - issuer.leeway.as_secs() as i64 >= expires_at {
        return Err(Error::Expired);
    }
    Ok(())
}

pub fn missing(name: &str) -> Error {
    Error::invalid(format!("it has no `{name}` claim"))
}
