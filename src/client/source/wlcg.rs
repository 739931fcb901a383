//! WLCG Bearer Token Discovery.

use std::fs::OpenOptions;
use std::io::ErrorKind;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

use anyhow::{Context, bail, ensure};
use rustix::fs::OFlags;

use super::{Found, variable};
use crate::util::secret::Secret;
use crate::util::text::{self, SMALL_FILE_MIB};

/// The first place that is not empty decides, even if what it holds is of no use.
pub fn token() -> anyhow::Result<Found> {
    let found = |text: String, place: String| {
        let token = text.trim();
        (!token.is_empty()).then(|| Found { token: Secret::new(token), place })
    };
    if let Some(found) = variable("BEARER_TOKEN").and_then(|t| found(t, "BEARER_TOKEN".into())) {
        return Ok(found);
    }
    let uid = rustix::process::geteuid().as_raw();
    let files = [
        (variable("BEARER_TOKEN_FILE"), None),
        (variable("XDG_RUNTIME_DIR").map(|folder| format!("{folder}/bt_u{uid}")), Some(uid)),
        (Some(format!("/tmp/bt_u{uid}")), Some(uid)),
    ];
    let mut tried = vec!["BEARER_TOKEN".to_owned()];
    for (path, owner) in files.into_iter().filter_map(|(path, owner)| Some((path?, owner))) {
        let text = read(Path::new(&path), owner).with_context(|| format!("cannot use {path}"))?;
        if let Some(found) = found(text, path.clone()) {
            return Ok(found);
        }
        tried.push(path);
    }
    bail!(
        "there is no token in {}. Get one, as with htgettoken, or name its file in BEARER_TOKEN_FILE",
        tried.join(", ")
    )
}

/// A missing file is empty. Anyone can make a file in /tmp, and so have the user work, and upload,
/// in the maker's account: a file that the user did not name must have this `owner`.
fn read(path: &Path, owner: Option<u32>) -> anyhow::Result<String> {
    // Opening a pipe that somebody left there must not hang.
    let flags = owner.map_or(OFlags::empty(), |_| OFlags::NONBLOCK);
    let file = match OpenOptions::new().read(true).custom_flags(flags.bits() as i32).open(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(String::new()),
        file => file?,
    };
    if let Some(owner) = owner {
        let (opened, named) = (file.metadata()?, path.symlink_metadata()?);
        ensure!(
            opened.uid() == owner && named.uid() == owner,
            "it belongs to another user. Name a file of your own in BEARER_TOKEN_FILE"
        );
        ensure!(opened.is_file(), "it is not a regular file");
        ensure!(
            opened.mode() & 0o022 == 0,
            "others can write to it. Get a new token, with mode 600"
        );
    }
    text::decode(&text::read_bytes(file, SMALL_FILE_MIB)?)
}
