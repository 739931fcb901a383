//! Moving many identities at once: in from a provider or a file, and out again.

pub mod csv;
pub mod export;
mod plan;
pub mod remote;

use std::collections::BTreeSet;

use anyhow::bail;

pub use self::plan::{Status, plan};
use crate::store::Store;
use crate::text::Shown;

/// One person, as a source lists them.
pub struct Listed {
    pub subject: String,
    pub emails: Vec<String>,
    pub active: bool,
    /// False only if the source says that the email is not verified.
    pub verified: bool,
}

/// The identities that Invenio recorded for one login method.
pub async fn from_invenio(store: &Store, method: Option<&str>) -> anyhow::Result<Vec<Listed>> {
    let mut rows = store.invenio_identities().await?;
    let methods: BTreeSet<&str> = rows.iter().map(|row| row.0.as_str()).collect();
    if method.map_or(methods.len() > 1, |method| !methods.contains(method)) {
        let methods = Vec::from_iter(methods).join(", ");
        bail!(
            "say with --method which of Invenio's login methods is this issuer: {}",
            Shown(&methods)
        );
    }
    rows.retain(|row| method.is_none_or(|method| row.0 == method));
    let listed = rows.into_iter().map(|(_, subject, email, active)| Listed {
        subject,
        emails: Vec::from_iter(email),
        active: active.unwrap_or(false),
        verified: true,
    });
    Ok(listed.collect())
}
