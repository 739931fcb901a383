//! Moving many identities at once: in from a provider or a file, and out again.

pub mod csv;
pub mod export;
mod plan;
pub mod remote;
mod scim;

use std::collections::BTreeSet;

use anyhow::{bail, ensure};

pub use self::plan::{Existing, Status, plan};
use crate::store::Store;
use crate::util::text::Shown;

/// The most rows or users of one import. Each takes memory, however short it is.
const MAX_ROWS: usize = 4_000_000;

/// One person, as a source lists them. It is compact, as there may be millions.
pub struct Listed {
    pub subject: Box<str>,
    /// One on each line.
    emails: Box<str>,
    active: bool,
    /// False only if the source says that the email is not verified.
    verified: bool,
}

impl Listed {
    fn new(
        subject: &str,
        emails: impl IntoIterator<Item = impl AsRef<str>>,
        active: bool,
        verified: bool,
    ) -> Self {
        let mut lines = String::new();
        for email in emails {
            // Text with a line break is no address, and must not pass for two.
            let email = email.as_ref();
            if !email.is_empty() && !email.contains('\n') {
                lines.extend([if lines.is_empty() { "" } else { "\n" }, email]);
            }
        }
        Self { subject: subject.into(), emails: lines.into(), active, verified }
    }

    fn emails(&self) -> impl Iterator<Item = &str> {
        self.emails.split_terminator('\n')
    }

    pub fn shown_emails(&self) -> String {
        self.emails.replace('\n', ", ")
    }
}

fn add(listed: &mut Vec<Listed>, person: Listed) -> anyhow::Result<()> {
    ensure!(listed.len() < MAX_ROWS, "it is over the limit of {MAX_ROWS} rows for one import");
    listed.push(person);
    Ok(())
}

/// A boolean, as a source may spell it.
fn parse_bool(text: &str) -> Option<bool> {
    let is_one_of = |words: [&str; 5]| words.iter().any(|w| w.eq_ignore_ascii_case(text.trim()));
    let yes = is_one_of(["true", "t", "yes", "y", "1"]);
    (yes || is_one_of(["false", "f", "no", "n", "0"])).then_some(yes)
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
    let listed = rows.into_iter().map(|(_, subject, email, active)| {
        Listed::new(&subject, email, active.unwrap_or(false), true)
    });
    Ok(listed.collect())
}
