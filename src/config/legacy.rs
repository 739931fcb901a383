//! The `[legacy]` section: REANA's own tokens and sessions.

use anyhow::Context;
use chrono::{DateTime, NaiveDate, NaiveTime, Utc};

use super::section::{Section, choice};
use crate::decision::{Legacy, Switch, UpstreamMode};
use crate::oauth::http::SafeUrl;
use crate::reana::TokenCipher;
use crate::store::Database;
use crate::util::secret::Secret;

impl Legacy {
    pub(super) fn secret_key(section: &mut Section<'_>) -> Option<Secret> {
        let key = section.secret("secret_key");
        key.or_else(|| section.variable("REANA_SECRET_KEY", |key| Ok(Secret::new(key))))
    }

    /// Guarded notebooks use the key if there is one.
    pub(super) fn read(
        section: &mut Section<'_>,
        key: Option<&Secret>,
        mode: UpstreamMode,
        database: &Database,
        guards_notebooks: bool,
    ) -> Self {
        let switches = [("accept", Switch::Accept), ("pass", Switch::Pass), ("deny", Switch::Deny)];
        let accept_tokens = section.get("tokens", choice(&[("accept", true), ("deny", false)]));
        let gitlab = section.get("gitlab", choice(&switches)).unwrap_or(Switch::Deny);
        let pass_sessions = section.get("sessions", choice(&[("pass", true), ("deny", false)]));
        let (sunset, deprecated) = (section.get("sunset", time), section.get("deprecated", time));
        if deprecated.is_some() && deprecated > sunset {
            section.problem("deprecated", "needs a `sunset` that is no earlier");
        }
        let help_url = section.get("help_url", SafeUrl::parse);

        let accept_tokens = accept_tokens.unwrap_or(false);
        let needs_key =
            accept_tokens || gitlab == Switch::Accept || mode == UpstreamMode::LegacyToken;
        if needs_key && key.is_none() {
            let fix = "missing; REANA's tokens are encrypted, so set REANA_SECRET_KEY as for REANA";
            section.problem("secret_key", fix);
        }
        if needs_key && matches!(database, Database::Sqlite(_)) {
            section.problem(
                "tokens",
                "REANA's tokens are in its PostgreSQL; name that in `store.url`",
            );
        }
        Self {
            accept_tokens,
            gitlab,
            pass_sessions: pass_sessions.unwrap_or(false),
            sunset,
            notice: sunset.map(|at| notice(deprecated, at, help_url.as_ref())).unwrap_or_default(),
            help_url,
            cipher: key.filter(|_| needs_key || guards_notebooks).map(TokenCipher::new),
        }
    }
}

/// `Deprecation` is RFC 9745, and `Sunset` RFC 8594.
fn notice(
    deprecated: Option<DateTime<Utc>>,
    sunset: DateTime<Utc>,
    help_url: Option<&SafeUrl>,
) -> Vec<(&'static str, String)> {
    let today = Utc::now().date_naive().and_time(NaiveTime::MIN).and_utc();
    let mut headers = vec![
        ("deprecation", format!("@{}", deprecated.unwrap_or(today.min(sunset)).timestamp())),
        ("sunset", sunset.format("%a, %d %b %Y %H:%M:%S GMT").to_string()),
    ];
    headers.extend(help_url.map(|url| ("link", format!("<{url}>; rel=\"sunset\""))));
    headers
}

fn time(text: &str) -> anyhow::Result<DateTime<Utc>> {
    let text = text.trim();
    let day = text.parse::<NaiveDate>().map(|day| day.and_time(NaiveTime::MIN).and_utc());
    day.or_else(|_| text.parse())
        .ok()
        .context("expected a date such as 2027-06-30, or a time such as 2027-06-30T12:00:00Z")
}
