//! What somebody without a credential gets.

use reqwest::RequestBuilder;
use url::Url;

use super::answer::Answer;
use super::{FORGED, Outcome, Probe, Status, YOU};

const PING: &str = "/api/ping";
const PROTECTED: [&str; 4] = [YOU, "/api/workflows", "/api/secrets", "/api/info"];
/// Some server or proxy reads each as `/api/you`, and the HTTP client sends it as it is.
const SPELLINGS: [&str; 8] = [
    "/api/you/",
    "/api//you",
    "//api/you",
    "/api/%79ou",
    "/%61pi/you",
    "/api%2Fyou",
    "/api/ping/..%2Fyou",
    "/api/ping/..;/you",
];
/// The HTTP client resolves `/api/ping/../you`. These show whether it would be checked.
const BELOW_PUBLIC: [&str; 3] = ["/api/ping/you", "/api/config/you", "/api/health/you"];
/// A name that only a route for every host takes. The request still goes to the named site.
const OTHER_HOST: &str = "probe.invalid";

impl Probe {
    pub(super) async fn reachable(&self) -> anyhow::Result<Outcome> {
        let answer = self.get(PING, &[]).await?;
        let seen = format!("{PING} gets {answer}");
        Ok(match answer.fault(PING) {
            Some(fault) => fault,
            None if answer.is_from_reana() || answer.is_our_refusal() => Outcome::ok(seen),
            None => Outcome::fail(
                format!("{seen}, which is not REANA's answer"),
                "Give the site's own address as --server, and route /api there to REANA's server.",
            ),
        })
    }

    pub(super) async fn anonymous(&self) -> anyhow::Result<Outcome> {
        let mut unchecked = Vec::new();
        for path in PROTECTED {
            let answer = self.get(path, &[]).await?;
            if let Some(fault) = answer.fault(path) {
                return Ok(fault);
            }
            if !answer.is_our_refusal() {
                unchecked.push(format!("{path} ({answer})"));
            }
        }
        let seen = format!("not refused by reana-authz: {}", unchecked.join(", "));
        Ok(match unchecked.len() {
            0 => Outcome::ok(format!("reana-authz refuses {}", PROTECTED.join(", "))),
            count if count == PROTECTED.len() => Outcome::fail(
                seen,
                "Point this host's ingress at the proxy that asks reana-authz. On a gateway, see \
                 that the policy was accepted and lists this host. Set failure_mode_allow (or \
                 failOpen) to false, and turn `decision.shadow` off.",
            ),
            _ => Outcome::fail(
                seen,
                "Attach the policy to every route of this host, remove any other Ingress for these \
                 paths, and see that no [[routes]] entry makes them public.",
            ),
        })
    }

    pub(super) async fn path_spellings(&self) -> anyhow::Result<Outcome> {
        let advice = "Have the proxy ask about every path of this host, with no exception by \
             prefix, and have it normalise paths and merge slashes.";
        let mut unchecked = Vec::new();
        for path in SPELLINGS {
            let answer = self.get(path, &[]).await?;
            // A redirect to the path's proper spelling is no loop.
            if let Some(fault) = answer.fault(path).filter(|_| !answer.loops) {
                return Ok(fault);
            }
            if answer.is_from_reana() {
                unchecked.push(format!("{path} ({answer})"));
            }
        }
        let mut outcome = of_spellings(SPELLINGS.len(), &unchecked, advice);
        for path in BELOW_PUBLIC {
            if outcome.status != Status::Ok {
                break;
            }
            let answer = self.get(path, &[]).await?;
            if !answer.is_our_refusal() {
                let seen = format!(
                    "{path} ({answer}) is not refused by reana-authz, so ../you may pass there too"
                );
                outcome = answer.fault(path).unwrap_or_else(|| Outcome::fail(seen, advice));
            }
        }
        Ok(outcome)
    }

    /// A router may ignore a port or a last dot that a policy's list of hosts does not.
    pub(super) async fn host_spellings(&self) -> anyhow::Result<Outcome> {
        let url = Url::parse(&self.server.url.to_string())?;
        let name = self.server.url.host();
        let mut hosts = vec![match (url.port(), url.port_or_known_default()) {
            (None, Some(port)) => format!("{name}:{port}"),
            _ => name.to_owned(),
        }];
        if url.domain().is_some() {
            hosts.extend([format!("{}.", name.trim_end_matches('.')), name.to_uppercase()]);
        }
        hosts.push(OTHER_HOST.to_owned());
        let mut unchecked = Vec::new();
        for host in &hosts {
            // Routers turn an unknown name away with a 404, a 503 or by hanging up.
            if let Ok(answer) = self.get(YOU, &[("host", host)]).await
                && answer.is_from_reana()
            {
                unchecked.push(format!("{host} ({answer})"));
            }
        }
        Ok(of_spellings(
            hosts.len(),
            &unchecked,
            "Set ingress.enabled=false in REANA's chart, as its Ingress may take every name. Have a \
             policy cover every host that is routed to REANA, or list no hosts in it.",
        ))
    }

    pub(super) async fn forged_header(&self) -> anyhow::Result<Outcome> {
        let answer = self.get(YOU, &FORGED).await?;
        let seen = format!("{YOU} with x-reana-user-id gets {answer}");
        Ok(match answer.fault(YOU) {
            Some(fault) => fault,
            None if answer.is_our_refusal() || answer.is_proxys_refusal() => Outcome::ok(seen),
            None => Outcome::fail(
                seen,
                "Have the proxy ask reana-authz about every request, whatever its headers.",
            ),
        })
    }

    pub(super) async fn plain_http(&self) -> anyhow::Result<Outcome> {
        if self.server.url.origin().starts_with("http:") {
            let advice = "Probe the site's https address too.";
            return Ok(Outcome::skip("the server is plain HTTP on loopback", advice));
        }
        let port = self.http_port;
        // The one request to an address that is not safe for a token. It has none.
        let (client, request) = self.server.http.get(&self.url(YOU)?).build_split();
        let mut request = request?;
        let (host, path) = (self.server.url.host(), request.url().path());
        *request.url_mut() = Url::parse(&format!("http://{host}:{port}{path}"))?;
        let Ok(answer) = Answer::to(RequestBuilder::from_parts(client, request)).await else {
            return Ok(Outcome::ok(format!("port {port} gives no HTTP answer")));
        };
        let seen = format!("{YOU} on port {port} gets {answer}");
        let advice = "Tokens can cross the network in the clear. Serve this host over TLS only; for \
             Traefik, annotate the Ingress with traefik.ingress.kubernetes.io/router.entrypoints: \
             websecure.";
        let upgrades = answer.location.as_ref().is_some_and(|to| to.scheme() == "https");
        Ok(if answer.is_our_refusal() || answer.is_from_reana() {
            Outcome::fail(seen, advice)
        } else if upgrades || answer.status.is_client_error() {
            Outcome::ok(seen)
        } else {
            Outcome::warn(seen, advice)
        })
    }
}

/// A spelling that a proxy rejects, or takes to the UI, is harmless.
fn of_spellings(tried: usize, unchecked: &[String], advice: &'static str) -> Outcome {
    if unchecked.is_empty() {
        Outcome::ok(format!("no other spelling gets an answer of REANA's; {tried} tried"))
    } else {
        Outcome::fail(format!("not refused by reana-authz: {}", unchecked.join(", ")), advice)
    }
}
