//! The credentials on disk: one file per server, readable by its owner alone.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::Context;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::{Server, Session};
use crate::oauth::http::SafeUrl;
use crate::util::text::{self, SMALL_FILE_MIB};

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'.').remove(b'-');
/// Holds the address of the server of the last login.
const CURRENT: &str = "current";

/// One server's credentials, locked against other processes for as long as this lives.
pub struct Keyring {
    pub server: SafeUrl,
    path: PathBuf,
    _lock: File,
}

impl Keyring {
    /// `server`, or else that of the last login.
    pub fn server(server: Option<&str>) -> anyhow::Result<SafeUrl> {
        let last = || fs::read_to_string(folder().ok()?.join(CURRENT)).ok();
        let address = server.filter(|text| !text.is_empty()).map(String::from).or_else(last);
        Server::address(&address.context("name the server: reana-authz login --server URL")?)
    }

    /// Waits for other processes. A refresh token may be good for one use only.
    pub fn lock(server: SafeUrl) -> anyhow::Result<Self> {
        let folder = folder()?;
        let name = file_stem(&server);
        let lock = || {
            DirBuilder::new().recursive(true).mode(0o700).create(&folder)?;
            let path = folder.join(format!("{name}.lock"));
            let file = OpenOptions::new().append(true).create(true).mode(0o600).open(path)?;
            file.lock().map(|()| file)
        };
        let lock = lock().with_context(|| format!("cannot write in {}", folder.display()))?;
        Ok(Self { server, path: folder.join(format!("{name}.json")), _lock: lock })
    }

    pub fn load(&self) -> anyhow::Result<Session> {
        let again = format!("reana-authz login --server {}", self.server);
        anyhow::ensure!(self.exists(), "you are not logged in; run: {again}");
        let text = text::read(&self.path, SMALL_FILE_MIB);
        let session = text.ok().and_then(|text| serde_json::from_str(&text).ok());
        session.with_context(|| {
            format!("{} is damaged or unreadable; run: {again}", self.path.display())
        })
    }

    /// The private CA for this server: in `file`, or else the known one.
    pub fn trusted_ca(&self, file: Option<PathBuf>) -> anyhow::Result<Option<String>> {
        match file {
            Some(path) => text::read(&path, SMALL_FILE_MIB).map(Some),
            None => Self::known_ca(&self.server),
        }
    }

    /// The private CA in reana-client's variable, or remembered. This needs no writable home.
    pub fn known_ca(server: &SafeUrl) -> anyhow::Result<Option<String>> {
        let remembered = || {
            let path = folder().ok()?.join(format!("{}.json", file_stem(server)));
            serde_json::from_str::<Session>(&text::read(&path, SMALL_FILE_MIB).ok()?).ok()?.ca_pem
        };
        match variable("REANA_SERVER_CA_CERTS") {
            Some(path) => text::read(&path, SMALL_FILE_MIB).map(Some),
            None => Ok(remembered()),
        }
    }

    pub fn exists(&self) -> bool {
        self.path.exists()
    }

    pub fn save(&self, session: &Session) -> anyhow::Result<()> {
        replace(&self.path, &serde_json::to_vec_pretty(session)?)
    }

    pub fn make_current(&self) -> anyhow::Result<()> {
        replace(&self.path.with_file_name(CURRENT), self.server.to_string().as_bytes())
    }

    pub fn forget(&self) -> anyhow::Result<()> {
        match fs::remove_file(&self.path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            removed => removed.with_context(|| format!("cannot remove {}", self.path.display())),
        }
    }
}

fn file_stem(server: &SafeUrl) -> String {
    utf8_percent_encode(&server.to_string(), ESCAPED).to_string()
}

fn variable(name: &str) -> Option<PathBuf> {
    std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from)
}

fn folder() -> anyhow::Result<PathBuf> {
    let config =
        || variable("XDG_CONFIG_HOME").or_else(|| Some(std::env::home_dir()?.join(".config")));
    variable("REANA_AUTHZ_HOME")
        .or_else(|| Some(config()?.join("reana-authz")))
        .context("there is no home folder; set REANA_AUTHZ_HOME")
}

/// After a crash there is the old content or the new. A temporary file has the mode 0600.
fn replace(path: &Path, content: &[u8]) -> anyhow::Result<()> {
    let write = || {
        let mut file = tempfile::NamedTempFile::new_in(path.parent().unwrap_or(Path::new(".")))?;
        file.write_all(content)?;
        file.as_file().sync_all()?;
        file.persist(path).map(drop).map_err(|failed| failed.error)
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}
