//! What browsers and terminals need: an issuer's login settings, and the `[cookie]` section.

use anyhow::ensure;

use super::section::{Section, word};
use crate::http::SafeUrl;
use crate::reana::SESSION_COOKIES;

#[derive(Clone, Debug, Default)]
pub struct Login {
    pub cli_client_id: Option<String>,
    pub web_client_id: Option<String>,
    pub scopes: Vec<String>,
    /// Sent with every request of a login, and of a refresh.
    pub parameters: Vec<(&'static str, String)>,
}

#[derive(Debug)]
pub struct Cookie {
    pub name: String,
    /// Other sites whose pages may change state with the cookie.
    pub trusted_origins: Vec<String>,
}

impl Login {
    /// `audience` is what to ask for, where the provider takes the audience from the client.
    pub(super) fn read(section: &mut Section<'_>, audience: Option<&String>) -> Self {
        let cli_client_id = section.get("cli_client_id", word);
        let scopes = section.filled_list("login_scopes", word);
        let usual = ["openid", "profile", "email", "offline_access"].map(String::from);
        let audience = section.get("login_audience", word).or(audience.cloned());
        let parameters =
            [("audience", audience), ("resource", section.get("login_resource", word))];
        Self {
            web_client_id: section.get("web_client_id", word).or(cli_client_id.clone()),
            cli_client_id,
            scopes: scopes.unwrap_or(usual.into()),
            parameters: parameters
                .into_iter()
                .filter_map(|(name, value)| Some((name, value?)))
                .collect(),
        }
    }

    pub fn clients(&self) -> impl Iterator<Item = &String> {
        self.cli_client_id.iter().chain(&self.web_client_id)
    }
}

impl Cookie {
    pub(super) fn read(section: &mut Section<'_>) -> Option<Self> {
        let name = |text: &str| {
            let name = word(text)?;
            let plain =
                name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte));
            ensure!(plain, "a cookie's name has only letters, digits, _, - and .");
            ensure!(!SESSION_COOKIES.contains(&name.as_str()), "that is Invenio's cookie");
            Ok(name)
        };
        let origins = section.list("trusted_origins", |text| Ok(SafeUrl::parse(text)?.origin()));
        let name = section.need("name", name);
        Some(Self { name: name?, trusted_origins: origins.unwrap_or_default() })
    }
}
