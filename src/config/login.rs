//! What browsers and terminals need: an issuer's login settings.

use super::section::{Section, number, word};
use crate::token::Login;

impl Login {
    /// `audience` is what to ask for, where the provider takes the audience from the client.
    pub(super) fn read(section: &mut Section<'_>, audience: Option<&String>) -> Self {
        let cli_client_id = section.get("cli_client_id", word);
        let scopes = section.filled_list("login_scopes", word);
        let usual = ["openid", "profile", "email", "offline_access"].map(String::from);
        let audience = section.get("login_audience", word).or(audience.cloned());
        let parameters =
            [("audience", audience), ("resource", section.get("login_resource", word))];
        let web_client_secret = section.secret("web_client_secret");
        if web_client_secret.is_some() && !section.has("web_client_id") {
            section.problem("web_client_id", "missing; name the client that has this secret");
        }
        Self {
            web_client_secret,
            web_client_id: section.get("web_client_id", word).or(cli_client_id.clone()),
            cli_client_id,
            loopback_port: section.get("login_loopback_port", number(1..=65535)),
            scopes: scopes.unwrap_or(usual.into()),
            parameters: parameters
                .into_iter()
                .filter_map(|(name, value)| Some((name, value?)))
                .collect(),
        }
    }
}
