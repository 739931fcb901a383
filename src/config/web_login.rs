//! The `[web_login]` section.

use anyhow::ensure;

use super::section::Section;
use crate::oauth::http::SafeUrl;
use crate::token::IssuerSettings;
use crate::util::seal::SealingKey;
use crate::util::secret::Secret;
use crate::web_login::Settings;

pub fn read(
    section: &mut Section<'_>,
    issuers: &[IssuerSettings],
    reana_key: Option<Secret>,
) -> Option<Settings> {
    let origin = section.need("url", |text| {
        let url = SafeUrl::parse(text.trim())?;
        let origin = url.origin();
        ensure!(
            url.to_string().trim_end_matches('/') == origin,
            "give REANA's address with no path"
        );
        Ok(origin)
    });
    let idle = section.duration("idle", "12h", "1s", "365d");
    let lifetime = section.duration("lifetime", "7d", "1s", "365d");
    let key = section.secret("key").or(reana_key);
    if key.is_none() && !section.has("key_file") {
        section
            .problem("key", "missing; logins are encrypted, so set REANA_SECRET_KEY or `key_file`");
    }
    if issuers.iter().all(|issuer| issuer.login.web_client_id.is_none()) {
        section.problem("url", "no issuer has a `web_client_id` to sign in with");
    }
    Some(Settings { origin: origin?, idle, lifetime, key: SealingKey::derive(&key?) })
}
