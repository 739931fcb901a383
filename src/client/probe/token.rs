//! What the holder of a token gets.

use super::{FORGED, Outcome, Probe, YOU};
use crate::util::secret::Secret;

const WHOAMI: &str = "/api/authz/whoami?provision=false";
/// REANA redirects a doubled slash. The second form passes a proxy that merges slashes.
const REDIRECTED: [&str; 3] = [YOU, "/api//you", "/api/%2Fyou"];

impl Probe {
    /// Asks reana-authz alone, which makes no account for it.
    pub(super) async fn token_is_known(&self) -> anyhow::Result<Outcome> {
        let Some(token) = &self.token else {
            let advice = "Give one with --token-file, to try it and REANA's redirects.";
            return Ok(Outcome::skip("no token was given", advice));
        };
        // A mistyped address, or the UI in our place, must not get the token.
        let without = self.get(WHOAMI, &[]).await?;
        if !without.is_our_refusal() {
            return Ok(without.fault(WHOAMI).unwrap_or_else(|| {
                Outcome::fail(
                    format!(
                        "the token was not sent: {WHOAMI} gets {without}, not from reana-authz"
                    ),
                    "Check --server, and route /api/authz to the `api` listener.",
                )
            }));
        }
        let answer = self.get(WHOAMI, &[("authorization", &bearer(token))]).await?;
        Ok(if answer.json["pending"] == true {
            Outcome::fail(
                "the token is valid, but trying it on REANA would make or link an account",
                "Give a token of an existing user.",
            )
        } else if answer.status.is_success() && answer.json["user_id"].is_string() {
            Outcome::ok("reana-authz knows its user")
        } else {
            answer.fault(WHOAMI).unwrap_or_else(|| {
                Outcome::fail(
                    format!("{WHOAMI} with the token gets {answer}"),
                    "Give a current token of a mapped user; `reana-authz explain` says why one \
                     fails.",
                )
            })
        })
    }

    /// It does, and as the same user whatever identity headers come with it.
    pub(super) async fn token_gets_in(&self, token: &Secret) -> anyhow::Result<Outcome> {
        let bearer = bearer(token);
        let credential = [("authorization", bearer.as_str())];
        let answer = self.get(YOU, &credential).await?;
        let seen = format!("{YOU} with the token gets {answer}");
        if let Some(fault) = answer.fault(YOU) {
            return Ok(fault);
        }
        if !answer.status.is_success() || !answer.json.is_object() {
            return Ok(Outcome::fail(
                format!("{seen}, though reana-authz knows its user"),
                "Set `upstream.mode` to what this REANA takes, have the proxy apply the changes \
                 that reana-authz asks for, and see that no [[routes]] entry refuses the user.",
            ));
        }
        let forged = self.get(YOU, &[&credential[..], &FORGED].concat()).await?;
        let is_same =
            forged.status == answer.status && forged.json["email"] == answer.json["email"];
        Ok(match forged.fault(YOU) {
            Some(fault) => fault,
            None if is_same || forged.is_proxys_refusal() => {
                Outcome::ok(format!("{seen}, and forged identity headers name no other user"))
            }
            None => Outcome::fail(
                format!("{seen}, but forged identity headers change who REANA sees"),
                "Have the proxy replace or remove every x-reana-user-* header as reana-authz \
                 asks; for Traefik, list them all in authResponseHeaders.",
            ),
        })
    }

    pub(super) async fn redirects(&self, token: &Secret) -> anyhow::Result<Outcome> {
        for path in REDIRECTED {
            let answer = self.get(path, &[("authorization", &bearer(token))]).await?;
            // Under the bridge, one of REANA's own tokens comes back as itself.
            let is_own = answer.location.iter().any(|to| to.as_str().contains(token.expose()));
            if is_own || answer.redirects_with_token() {
                let which = if is_own { "the token" } else { "another token" };
                return Ok(Outcome::fail(
                    format!("the redirect of {path} shows {which}"),
                    "Route /api through the shipped Envoy or nginx configuration, which takes the \
                     user's REANA token out of redirects.",
                ));
            }
            if let Some(fault) = answer.fault(path) {
                return Ok(fault);
            }
        }
        Ok(Outcome::ok("none loops or shows a token"))
    }
}

pub(super) fn bearer(token: &Secret) -> String {
    format!("Bearer {}", token.expose())
}
