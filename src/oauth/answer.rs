//! A provider's answers, in the shapes that real providers give them.

use anyhow::anyhow;
use reqwest::StatusCode;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use super::http::Reply;
use crate::util::secret::Secret;
use crate::util::text::Shown;

/// Over 30 years. A greater number is a date, or stands for "never".
const MOST_SECONDS: f64 = 1e9;

#[derive(Deserialize)]
pub struct Tokens {
    pub access_token: Secret,
    pub refresh_token: Option<Secret>,
    pub id_token: Option<Secret>,
    #[serde(default)]
    pub expires_in: Seconds,
}

/// A number of seconds, perhaps written as a string or with a fraction. Anything else is `None`.
#[derive(Clone, Copy, Default, Deserialize)]
#[serde(from = "Value")]
pub struct Seconds(pub Option<u32>);

impl Seconds {
    /// As a lifetime, for which providers write zero when they set none.
    pub fn lifetime(self) -> Option<u32> {
        self.0.filter(|seconds| *seconds > 0)
    }
}

impl From<Value> for Seconds {
    fn from(value: Value) -> Self {
        let seconds = value.as_f64().or_else(|| value.as_str()?.parse().ok());
        Self(seconds.filter(|seconds| (0.0..MOST_SECONDS).contains(seconds)).map(|s| s as u32))
    }
}

/// An error answer as in RFC 6749.
#[derive(Debug, thiserror::Error)]
#[error("the provider answered {} {}", Shown(.error), Shown(.description))]
pub struct Denied {
    pub error: String,
    description: String,
}

impl Denied {
    pub fn is(error: &anyhow::Error, codes: &[&str]) -> bool {
        error.downcast_ref::<Self>().is_some_and(|denied| codes.contains(&denied.error.as_str()))
    }

    /// The error in an answer. GitHub sends its errors under status 200, Google under 403 and 428.
    pub(super) fn of(reply: &Reply) -> Option<Self> {
        let members = members(&reply.body);
        let has_result = ["access_token", "device_code", "active"].map(|n| members.contains_key(n));
        let succeeded = reply.status.is_success() && has_result.contains(&true);
        if succeeded || !(reply.status.is_success() || reply.status.is_client_error()) {
            return None;
        }
        let text = |name| members.get(name).and_then(Value::as_str);
        Some(Self {
            error: text("error")?.into(),
            description: text("error_description").unwrap_or_default().into(),
        })
    }

    /// Whether it tells of the provider's own trouble, and says nothing of the request.
    pub(super) fn is_temporary(&self, status: StatusCode) -> bool {
        match self.error.as_str() {
            "server_error" | "temporarily_unavailable" => true,
            "slow_down" | "authorization_pending" => false,
            _ => matches!(status, StatusCode::TOO_MANY_REQUESTS | StatusCode::REQUEST_TIMEOUT),
        }
    }

    pub(super) fn hide(&mut self, secret: &str) {
        if !secret.is_empty() {
            self.description = self.description.replace(secret, "…");
            // A short secret may be part of an ordinary code.
            if self.error.contains(' ') {
                self.error = self.error.replace(secret, "…");
            }
        }
    }
}

/// An answer's members as a `T`. The error quotes none of them, as they may hold a token.
pub fn read<T: DeserializeOwned>(reply: &Reply) -> anyhow::Result<T> {
    serde_json::from_value(members(&reply.body).into())
        .map_err(|_| anyhow!("the answer is not the expected JSON"))
}

/// The members of a JSON object or a form, as text. Empty ones count as absent.
fn members(body: &[u8]) -> Map<String, Value> {
    let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body).trim_ascii();
    let members: Map<String, Value> = match body.first() {
        // Some providers write their descriptions in Latin-1.
        Some(b'{') => serde_json::from_str(&String::from_utf8_lossy(body)).unwrap_or_default(),
        Some(b'<') => Map::new(),
        _ => url::form_urlencoded::parse(body).map(|(n, v)| (n.into(), v.into())).collect(),
    };
    let as_text = |(name, value): (String, Value)| {
        let text = match value {
            Value::String(text) => text.trim().to_owned(),
            Value::Number(number) => number.to_string(),
            Value::Bool(flag) if name == "active" => flag.to_string(),
            _ => return None,
        };
        (!text.is_empty()).then(|| (name, text.into()))
    };
    members.into_iter().filter_map(as_text).collect()
}
