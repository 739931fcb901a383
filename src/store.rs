//! The database: REANA's PostgreSQL, or an embedded SQLite file.
//!
//! A statement is either shared by both (see [`sql`]) or goes through [`Tx::postgres`].

mod accounts;
mod audit;
mod bulk;
mod changes;
mod cutoffs;
mod error;
mod identities;
mod legacy;
mod migrate;
mod personal_tokens;
mod provision;
mod revoked_ids;
mod schema;
mod self_service;
mod settings;
mod sql;
mod tx;
mod web_logins;
mod workflows;

use std::str::FromStr;
use std::sync::Mutex;
use std::time::Duration;

use anyhow::Context;
use sqlx::ConnectOptions;
use sqlx::pool::PoolOptions;
use sqlx::postgres::PgConnectOptions;
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode};

pub use self::accounts::{Found, Key};
pub use self::bulk::Snapshot;
pub use self::changes::{Changed, OwnCursor, ReanaCursor, Revocations};
pub use self::cutoffs::Block;
pub use self::error::Error;
use self::error::Result;
pub use self::identities::Mapping;
pub use self::legacy::{TokenUse, Use};
pub use self::personal_tokens::{Issuance, PersonalToken};
pub use self::provision::{Newcomer, Provisioning};
pub use self::revoked_ids::RevokedIds;
pub use self::schema::Schema;
pub use self::self_service::{EndedLink, LinkToken, Linking, NewLink, Proof};
pub use self::settings::{Database, Quota, StoreSettings};
use self::tx::{Pool, Tx};
pub use self::web_logins::{Ending, NewWebLogin, WebLogin};
pub use self::workflows::Workflow;
use crate::util::clock::Clock;
use crate::util::lock;

pub struct Store {
    pool: Pool,
    /// Where the database is, without its password.
    place: String,
    /// The longest that one statement may take.
    timeout: Duration,
    clock: Clock,
    schema: Mutex<Schema>,
    /// What goes before each query; see [`Store::read_as_if_migrated`].
    stand_ins: Mutex<String>,
    /// Holds the file of [`Store::or_scratch`].
    _scratch: Option<tempfile::TempDir>,
    /// Writers take turns in the database anyway. Queueing here keeps them from using up the pool.
    writer: tokio::sync::Mutex<()>,
}

impl Store {
    pub const SERVICE_TIMEOUT: Duration = Duration::from_secs(5);
    pub const COMMAND_TIMEOUT: Duration = Duration::from_secs(300);

    /// Connects to nothing yet. Call [`Store::prepare`] next.
    pub fn new(config: &StoreSettings, timeout: Duration) -> anyhow::Result<Self> {
        fn pool<DB: sqlx::Database>(config: &StoreSettings) -> PoolOptions<DB> {
            let options = PoolOptions::new().max_connections(config.max_connections);
            options.acquire_timeout(Duration::from_secs(3))
        }
        let (pool, place) = match &config.database {
            Database::Sqlite(path) => {
                let options = SqliteConnectOptions::new()
                    .filename(path)
                    .create_if_missing(true)
                    .journal_mode(SqliteJournalMode::Wal)
                    .busy_timeout(timeout)
                    .disable_statement_logging();
                let place = format!("the SQLite file {}", path.display());
                (Pool::Sqlite(pool(config).connect_lazy_with(options)), place)
            }
            Database::Postgres { url, password } => {
                // Unnamed statements and no extra start-up parameter suit every PgBouncer.
                let mut options = PgConnectOptions::from_str(url.expose())
                    .context("`store.url` is not valid")?
                    .application_name("reana-authz")
                    .statement_cache_capacity(0)
                    .extra_float_digits(None)
                    .disable_statement_logging();
                if let Some(password) = password {
                    options = options.password(password.expose());
                }
                let (host, port) = (options.get_host(), options.get_port());
                let name = options.get_database().unwrap_or_default();
                let place = format!("PostgreSQL at {host}:{port}/{name}");
                (Pool::Postgres(pool(config).connect_lazy_with(options)), place)
            }
        };
        let (schema, stand_ins, writer) = Default::default();
        Ok(Self {
            pool,
            place,
            timeout,
            clock: Clock::SYSTEM,
            schema,
            stand_ins,
            writer,
            _scratch: None,
        })
    }

    /// Sets the clock by which revocations, links and recent use are dated.
    pub fn with_clock(self, clock: Clock) -> Self {
        Self { clock, ..self }
    }

    /// The store; or, if that is a file which `serve` has yet to create, an empty one elsewhere.
    pub async fn or_scratch(config: &StoreSettings, timeout: Duration) -> anyhow::Result<Self> {
        let is_blank =
            |path: &std::path::Path| path.metadata().map_or(!path.exists(), |f| f.len() == 0);
        if !matches!(&config.database, Database::Sqlite(path) if is_blank(path)) {
            return Self::new(config, timeout);
        }
        let folder = tempfile::tempdir()?;
        let database = Database::Sqlite(folder.path().join("empty.db"));
        let empty = Self::new(&StoreSettings { database, ..config.clone() }, timeout)?;
        empty.migrate().await?;
        Ok(Self { _scratch: Some(folder), ..empty })
    }

    /// Learns what the database holds, checks the settings against it, and only then applies the
    /// migrations.
    pub async fn prepare(&self, tokens: TokenUse<'_>) -> Result<()> {
        self.inspect().await?;
        self.ensure_primary().await?;
        self.check_legacy(tokens).await?;
        self.migrate().await.map(drop)
    }

    pub fn place(&self) -> &str {
        &self.place
    }

    pub fn schema(&self) -> Schema {
        *lock(&self.schema)
    }

    pub fn is_embedded(&self) -> bool {
        matches!(self.pool, Pool::Sqlite(_))
    }

    async fn read(&self, operation: &'static str) -> Result<Tx<'_>> {
        Tx::begin(self, operation, None, self.timeout).await
    }

    /// Only one such transaction runs at a time, over all replicas. So a check holds until the
    /// write that relies on it, and audit events become visible in the order of their ids.
    async fn write(&self, operation: &'static str) -> Result<Tx<'_>> {
        let turn = tokio::time::timeout(self.timeout, self.writer.lock()).await;
        let turn = turn.map_err(|late| Error::timeout("too many writes are waiting", late))?;
        Tx::begin(self, operation, Some(turn), self.timeout).await
    }
}
