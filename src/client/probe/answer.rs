//! The probe's requests, and what it reads from an answer.

use std::fmt;

use anyhow::Context;
use reqwest::header::{CONTENT_TYPE, LOCATION};
use reqwest::{RequestBuilder, StatusCode};
use serde_json::Value;
use url::Url;

use super::{Outcome, Probe};
use crate::oauth::http::SafeUrl;

const MAX_REDIRECTS: usize = 5;
/// The rest of a longer body is left unread.
const BODY_LIMIT: usize = 256 << 10;
/// What reana-authz, and not REANA, says to a request without a credential.
const REFUSALS: [&str; 5] = [
    "missing_credentials",
    "invalid_request",
    "route_denied",
    "sessions_disabled",
    "unsafe_request",
];

pub struct Answer {
    pub status: StatusCode,
    pub location: Option<Url>,
    pub is_page: bool,
    pub body: String,
    /// `null` if the body is no JSON.
    pub json: Value,
    /// It redirects to where the request has been.
    pub loops: bool,
}

impl Probe {
    pub(super) fn url(&self, target: &str) -> anyhow::Result<SafeUrl> {
        SafeUrl::parse(&format!("{}{target}", self.server.url.to_string().trim_end_matches('/')))
    }

    /// Follows redirects within the site's own `/api`, except one that holds a token.
    pub(super) async fn get(
        &self,
        target: &str,
        headers: &[(&str, &str)],
    ) -> anyhow::Result<Answer> {
        let mut url = self.url(target)?;
        let mut visited = Vec::new();
        loop {
            let request = headers.iter().fold(self.server.http.get(&url), |request, header| {
                request.header(header.0, header.1)
            });
            let mut answer =
                Answer::to(request).await.with_context(|| format!("no answer to {target}"))?;
            visited.push(Url::parse(&url.to_string())?);
            let Some(next) = &answer.location else { return Ok(answer) };
            // The scheme may differ: REANA steps up to https on the port that it was asked on.
            let is_next = |been: &Url| {
                (been.host(), been.port_or_known_default(), been.path())
                    == (next.host(), next.port_or_known_default(), next.path())
            };
            answer.loops = visited.len() > MAX_REDIRECTS || visited.iter().any(is_next);
            let leaves = !next.as_str().starts_with(&self.url("/api/")?.to_string());
            if answer.loops || leaves || answer.redirects_with_token() {
                return Ok(answer);
            }
            url = SafeUrl::parse(next.as_str())?;
        }
    }
}

impl Answer {
    pub async fn to(request: RequestBuilder) -> anyhow::Result<Self> {
        let mut response = request.send().await.map_err(reqwest::Error::without_url)?;
        let status = response.status();
        let header = |name| response.headers().get(name).and_then(|value| value.to_str().ok());
        let location = header(LOCATION).filter(|_| status.is_redirection());
        let location = location.and_then(|location| response.url().join(location).ok());
        let is_page = header(CONTENT_TYPE).is_some_and(|kind| kind.starts_with("text/html"));
        let mut body = Vec::new();
        while body.len() < BODY_LIMIT
            && let Some(chunk) = response.chunk().await.map_err(reqwest::Error::without_url)?
        {
            body.extend_from_slice(&chunk);
        }
        let json = serde_json::from_slice(&body).unwrap_or_default();
        let body = String::from_utf8_lossy(&body).into_owned();
        Ok(Self { status, location, is_page, body, json, loops: false })
    }

    /// The code of an error in reana-authz's form. It is printed, so it must look like one.
    pub fn code(&self) -> Option<&str> {
        let is_word = |code: &&str| {
            code.len() <= 30 && code.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'_')
        };
        self.json.get("request_id").and(self.json["code"].as_str()).filter(is_word)
    }

    pub fn is_our_refusal(&self) -> bool {
        self.status.is_client_error() && self.code().is_some_and(|code| REFUSALS.contains(&code))
    }

    /// REANA's server answered: with data, or with its own demand for a user.
    pub fn is_from_reana(&self) -> bool {
        let demands_user = matches!(self.status.as_u16(), 401 | 403) && self.json.is_object();
        !self.is_our_refusal() && (demands_user || self.status.is_success() && !self.is_page)
    }

    /// A proxy or a firewall turned the request away before anybody was asked.
    pub fn is_proxys_refusal(&self) -> bool {
        self.status.is_client_error() && !self.json.is_object()
    }

    pub fn redirects_with_token(&self) -> bool {
        self.location.as_ref().is_some_and(|location| {
            location.as_str().contains("access_token") || self.body.contains("access_token")
        })
    }

    /// An outage or a redirect loop, either of which hides what a check looks for.
    pub fn fault(&self, target: &str) -> Option<Outcome> {
        let advice = if self.loops {
            "REANA redirects what is not marked as HTTPS. Have each proxy pass on \
             X-Forwarded-Proto, and set Envoy's xff_num_trusted_hops to the number in front of it."
        } else if !self.status.is_server_error() {
            return None;
        } else if self.code().is_some() {
            "The request was refused, as it should be in an outage. Run `reana-authz check`, and \
             see that the service is ready and the proxy reaches it."
        } else {
            "reana-authz or REANA is down, or the proxy cannot reach it. Clients get no JSON \
             message: route through the shipped Envoy, whose local_reply_config gives one."
        };
        Some(Outcome::fail(format!("{target} gets {self}"), advice))
    }
}

/// Quotes neither the body nor a redirect's address, as they may hold a token.
impl fmt::Display for Answer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let status = self.status.as_u16();
        match self.code() {
            _ if self.loops => write!(f, "{status} in a loop"),
            _ if self.location.is_some() => write!(f, "{status} to another address"),
            Some(code) => write!(f, "{status} {code}"),
            None if self.body.is_empty() => write!(f, "an empty {status}"),
            None => write!(f, "{status}"),
        }
    }
}
