//! Whether notebooks are guarded and, given an open one, reachable.

use uuid::Uuid;

use super::token::bearer;
use super::{Outcome, Probe};

const GUARD: &str = "That is the default, in which Jupyter's password is the only protection. Set \
     `notebooks.access = \"owner\"`, and have the notebooks' ingress ask reana-authz.";

impl Probe {
    pub(super) async fn notebooks(&self) -> anyhow::Result<Outcome> {
        let made_up = self.get(&format!("/{}/api", Uuid::new_v4()), &[]).await?;
        if let Some(fault) = made_up.fault("a made-up notebook's path") {
            return Ok(fault);
        }
        let Some(workflow) = self.notebook else {
            let seen = format!("a made-up notebook's path gets {made_up}");
            return Ok(if made_up.is_our_refusal() {
                Outcome::skip(
                    format!("{seen}, but a real notebook has a route of its own"),
                    "Open a notebook, and name its workflow with --notebook.",
                )
            } else {
                Outcome::warn(format!("{seen}, and no refusal by reana-authz"), GUARD)
            });
        };
        // Jupyter tells its version here, with no password.
        let path = format!("/{workflow}/api");
        let mut answer = self.get(&path, &[]).await?;
        let is_guarded = answer.is_our_refusal();
        if is_guarded {
            let Some(token) = &self.token else {
                return Ok(Outcome::skip(
                    format!("{path} is guarded, but so is a path that leads to no notebook"),
                    "Give its owner's token with --token-file, to see that the notebook is there.",
                ));
            };
            answer = self.get(&path, &[("authorization", &bearer(token))]).await?;
        }
        let is_jupyter = answer.status.is_success() && answer.json["version"].is_string();
        Ok(match (is_jupyter, is_guarded) {
            (true, true) => Outcome::ok(format!("{path} is guarded, and its owner reaches it")),
            (true, false) if made_up.is_our_refusal() => Outcome::fail(
                format!("the guard is on, but {path} reaches Jupyter around it"),
                "Name the middleware on Traefik's entry points, or on the notebooks' Ingresses.",
            ),
            (true, false) => Outcome::warn(format!("anyone reaches Jupyter at {path}"), GUARD),
            (false, true) if answer.code().is_some() => Outcome::fail(
                format!("{path} with the token gets {answer}"),
                "Give a valid token of the workflow's owner.",
            ),
            (false, _) => Outcome::fail(
                format!("{path} gets {answer}, and does not reach Jupyter"),
                "See that the notebook is open, and route /<workflow id> to the ingress controller \
                 that serves the Ingresses which REANA makes.",
            ),
        })
    }
}
