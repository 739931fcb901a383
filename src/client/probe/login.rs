//! Whether people can find out how to log in, and are sent back to this site.

use url::Url;

use super::answer::Answer;
use super::{Outcome, Probe};

const ISSUERS: &str = "/api/authz/issuers";
const DISCOVERY: &str = "/api/.well-known/openid-configuration";
const PEER_DISCOVERY: &str = "/api/authz/.well-known/openid-configuration";
const LOGIN: &str = "/api/authz/login";

impl Probe {
    pub(super) async fn login(&self) -> anyhow::Result<Outcome> {
        let offers = self.get(ISSUERS, &[]).await?;
        if !offers.json["issuers"].is_array() {
            return Ok(misrouted(ISSUERS, &offers));
        }
        let discovery = self.get(DISCOVERY, &[]).await?;
        let has_client = discovery.json["reana_cli_client_id"].is_string();
        if !has_client && discovery.code() != Some("login_not_configured") {
            return Ok(misrouted(DISCOVERY, &discovery));
        }
        let origin = self.server.url.origin();
        let mut seen = "the endpoints answer".to_owned();
        if offers.json["web_login"] == true {
            let mut issuers = offers.json["issuers"].as_array().into_iter().flatten();
            let issuer = issuers.find(|issuer| issuer["web_client_id"].is_string());
            let name = issuer.and_then(|issuer| issuer["name"].as_str());
            let url = self.url(LOGIN)?.with_parameters(name.map(|name| ("issuer", name)));
            let start = Answer::to(self.server.http.get(&url)).await?;
            let mut query = start.location.iter().flat_map(Url::query_pairs);
            let back = query.find(|(name, _)| name == "redirect_uri");
            match back.and_then(|(_, uri)| origin_of(&uri)) {
                Some(named) if named == origin => seen += ", and the web login returns here",
                Some(named) => {
                    return Ok(Outcome::fail(
                        format!("the web login returns to {named}, not to {origin}"),
                        "Set `web_login.url` to the address that browsers use.",
                    ));
                }
                None => {
                    return Ok(Outcome::fail(
                        format!("{LOGIN} gets {start}, and leads to no provider"),
                        "Run `reana-authz check`, and see that [web_login] has an issuer.",
                    ));
                }
            }
        }
        let as_peer = self.get(PEER_DISCOVERY, &[]).await?;
        let named = as_peer.json["issuer"].as_str().and_then(origin_of);
        Ok(match named.filter(|named| *named != origin) {
            Some(named) => Outcome::warn(
                format!("to its peers this site is {named}, not {origin}"),
                "Give [federation] the address that peers and their users use.",
            ),
            None if has_client => Outcome::ok(seen),
            None => Outcome::warn(
                "no issuer is offered for `reana-authz login`",
                "Give an issuer a `cli_client_id`.",
            ),
        })
    }
}

fn misrouted(path: &str, answer: &Answer) -> Outcome {
    answer.fault(path).unwrap_or_else(|| {
        Outcome::fail(
            format!("{path} gets {answer}, and not reana-authz's document"),
            "Route /api/authz and /api/.well-known/openid-configuration to the `api` listener.",
        )
    })
}

fn origin_of(url: &str) -> Option<String> {
    Some(Url::parse(url).ok()?.origin().ascii_serialization())
}
