//! The `[cookie]` section: a JWT that browsers send as a cookie.

use anyhow::ensure;

use super::section::{Section, word};
use crate::decision::{Cookie, UpstreamMode};
use crate::oauth::http::SafeUrl;
use crate::reana::SESSION_COOKIES;

impl Cookie {
    pub(super) fn read(section: &mut Section<'_>, upstream: UpstreamMode) -> Option<Self> {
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
        let upstream_renews = section.flag("upstream_renews");
        if upstream_renews && upstream != UpstreamMode::Bearer {
            section.problem(
                "upstream_renews",
                "needs `upstream.mode = \"bearer\"`: only a REANA that verifies JWTs renews them",
            );
        }
        Some(Self { name: name?, trusted_origins: origins.unwrap_or_default(), upstream_renews })
    }
}
