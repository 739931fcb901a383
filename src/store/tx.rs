//! A transaction on either database.
//!
//! Every statement runs inside one, reads too: that is what PgBouncer's transaction mode needs.

use std::time::Duration;

use anyhow::{Context, anyhow};
use chrono::NaiveDateTime;
use serde::Serialize;
use sqlx::error::BoxDynError;
use sqlx::pool::PoolConnection;
use sqlx::postgres::{PgRow, PgTypeInfo, PgValueRef};
use sqlx::sqlite::{SqliteRow, SqliteTypeInfo, SqliteValueRef};
use sqlx::{AssertSqlSafe, Decode, FromRow, Postgres, Sqlite, Type};
use tokio::sync::MutexGuard;
use tokio::time::Instant;
use uuid::Uuid;

use super::error::Result;
use super::sql::Sql;
use super::{Error, Store};
use crate::model::UserId;
use crate::telemetry::{METRICS, result_label};
use crate::util::lock;

/// The advisory lock that writers take: "reanauth" in ASCII.
const WRITE_LOCK: i64 = 0x7265_616e_6175_7468;

pub enum Pool {
    Postgres(sqlx::PgPool),
    Sqlite(sqlx::SqlitePool),
}

enum Connection {
    Postgres(PoolConnection<Postgres>),
    Sqlite(PoolConnection<Sqlite>),
}

/// Dropped without a commit, it closes its connection. That rolls it back, and keeps a
/// connection to a dead server from hanging in the pool.
pub struct Tx<'a> {
    pub store: &'a Store,
    connection: Option<Connection>,
    operation: &'static str,
    began: Instant,
    /// For each statement.
    timeout: Duration,
    committed: bool,
    _turn: Option<MutexGuard<'a, ()>>,
}

/// A transaction on PostgreSQL, which takes any statement.
pub struct PostgresTx<'t, 'a>(&'t mut Tx<'a>);

pub trait Row: for<'r> FromRow<'r, PgRow> + for<'r> FromRow<'r, SqliteRow> {}

impl<T: for<'r> FromRow<'r, PgRow> + for<'r> FromRow<'r, SqliteRow>> Row for T {}

pub enum Param {
    Text(Option<String>),
    Int(i64),
    Id(UserId),
    /// UTC without a zone, as in REANA's tables.
    Time(NaiveDateTime),
}

impl Param {
    /// Many rows as one parameter, for the fragment `{rows}`.
    pub fn rows<T: Serialize>(rows: impl IntoIterator<Item = T>) -> Result<Self> {
        let json = serde_json::to_string(&Vec::from_iter(rows)).map_err(anyhow::Error::from)?;
        Ok(Self::Text(Some(json)))
    }

    pub fn now() -> Self {
        Self::Time(chrono::Utc::now().naive_utc())
    }
}

impl From<&str> for Param {
    fn from(text: &str) -> Self {
        Self::Text(Some(text.into()))
    }
}

impl From<Option<&str>> for Param {
    fn from(text: Option<&str>) -> Self {
        Self::Text(text.map(String::from))
    }
}

macro_rules! bound {
    ($sql:expr, $params:expr, $id:expr) => {
        $params.iter().fold(sqlx::query(AssertSqlSafe($sql)), |query, param| match param {
            Param::Text(text) => query.bind(text.as_deref()),
            Param::Int(number) => query.bind(*number),
            Param::Id(id) => query.bind($id(id.0)),
            Param::Time(time) => query.bind(*time),
        })
    };
}

impl<'a> Tx<'a> {
    pub(super) async fn begin(
        store: &'a Store,
        operation: &'static str,
        turn: Option<MutexGuard<'a, ()>>,
        timeout: Duration,
    ) -> Result<Self> {
        let writes = turn.is_some();
        let began = Instant::now();
        let mut tx = Self {
            store,
            connection: None,
            operation,
            began,
            timeout,
            committed: false,
            _turn: turn,
        };
        let connection = match &store.pool {
            Pool::Postgres(pool) => pool.acquire().await.map(Connection::Postgres),
            Pool::Sqlite(pool) => pool.acquire().await.map(Connection::Sqlite),
        };
        let unreachable =
            |cause| Error::from(cause).context(format!("cannot reach {}", store.place));
        tx.connection = Some(connection.map_err(unreachable)?);
        // The idle timeout keeps a frozen replica from holding the lock.
        let settings = format!(
            "SET LOCAL statement_timeout = {0}; SET LOCAL idle_in_transaction_session_timeout = {1}; \
             SET LOCAL jit = off; SET LOCAL search_path = reana_authz, __reana",
            timeout.as_millis(),
            store.timeout.as_millis()
        );
        let start = match (store.is_embedded(), writes) {
            (true, true) => "BEGIN IMMEDIATE".into(),
            (true, false) => "BEGIN".into(),
            (false, true) => format!(
                "BEGIN ISOLATION LEVEL READ COMMITTED; {settings}; \
                 SELECT pg_advisory_xact_lock({WRITE_LOCK})"
            ),
            (false, false) => {
                format!("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; {settings}")
            }
        };
        tx.script(start).await?;
        Ok(tx)
    }

    /// The way to REANA's own tables, and to PostgreSQL's dialect.
    pub fn postgres(&mut self) -> Option<PostgresTx<'_, 'a>> {
        (!self.store.is_embedded()).then_some(PostgresTx(self))
    }

    async fn fetch<T: Row>(&mut self, sql: &str, params: &[Param]) -> Result<Vec<T>> {
        let (timeout, sql) = (self.timeout, format!("{}{sql}", lock(&self.store.stand_ins)));
        let rows: Result<_, _> = match &mut self.connection {
            Some(Connection::Postgres(connection)) => {
                let query = bound!(sql, params, Uuid::from);
                let rows = within(timeout, query.fetch_all(&mut **connection)).await?;
                rows.iter().map(T::from_row).collect()
            }
            Some(Connection::Sqlite(connection)) => {
                let query = bound!(sql, params, Uuid::hyphenated);
                let rows = within(timeout, query.fetch_all(&mut **connection)).await?;
                rows.iter().map(T::from_row).collect()
            }
            None => Err(anyhow!("the transaction has no connection"))?,
        };
        Ok(rows?)
    }

    pub async fn rows<T: Row>(&mut self, sql: Sql, params: &[Param]) -> Result<Vec<T>> {
        self.fetch(&sql.text(self.store.is_embedded(), self.store.schema()), params).await
    }

    pub async fn row<T: Row>(&mut self, sql: Sql, params: &[Param]) -> Result<T> {
        Ok(self.rows(sql, params).await?.pop().context("the database returned no row")?)
    }

    pub async fn run(&mut self, sql: Sql, params: &[Param]) -> Result<()> {
        self.rows::<()>(sql, params).await.map(drop)
    }

    /// Runs statements exactly as they are written.
    pub async fn script(&mut self, sql: impl Into<String>) -> Result<()> {
        let (script, timeout) = (sqlx::raw_sql(AssertSqlSafe(sql.into())), self.timeout);
        match &mut self.connection {
            Some(Connection::Postgres(c)) => {
                within(timeout, script.execute(&mut **c)).await.map(drop)
            }
            Some(Connection::Sqlite(c)) => {
                within(timeout, script.execute(&mut **c)).await.map(drop)
            }
            None => Err(anyhow!("the transaction has no connection"))?,
        }
    }

    pub async fn commit(mut self) -> Result<()> {
        self.script("COMMIT").await?;
        self.committed = true;
        Ok(())
    }
}

impl PostgresTx<'_, '_> {
    pub async fn rows<T: Row>(&mut self, sql: &str, params: &[Param]) -> Result<Vec<T>> {
        self.0.fetch(sql, params).await
    }

    pub async fn row<T: Row>(&mut self, sql: &str, params: &[Param]) -> Result<T> {
        Ok(self.rows(sql, params).await?.pop().context("the database returned no row")?)
    }

    pub async fn run(&mut self, sql: &str, params: &[Param]) -> Result<()> {
        self.rows::<()>(sql, params).await.map(drop)
    }
}

impl Drop for Tx<'_> {
    fn drop(&mut self) {
        let labels = [self.operation, result_label(self.committed)];
        METRICS.store_operations.with_label_values(&labels).inc();
        let duration = METRICS.store_duration.with_label_values(&[self.operation]);
        duration.observe(self.began.elapsed().as_secs_f64());
        match self.connection.take().filter(|_| !self.committed) {
            Some(Connection::Postgres(connection)) => drop(connection.detach()),
            Some(Connection::Sqlite(connection)) => drop(connection.detach()),
            None => {}
        }
    }
}

async fn within<T>(
    timeout: Duration,
    statement: impl Future<Output = sqlx::Result<T>>,
) -> Result<T> {
    let late = |late| Error::timeout("the database does not answer", late);
    Ok(tokio::time::timeout(timeout, statement).await.map_err(late)??)
}

impl Type<Postgres> for UserId {
    fn type_info() -> PgTypeInfo {
        <Uuid as Type<Postgres>>::type_info()
    }
}

impl Decode<'_, Postgres> for UserId {
    fn decode(value: PgValueRef<'_>) -> Result<Self, BoxDynError> {
        <Uuid as Decode<Postgres>>::decode(value).map(Self)
    }
}

impl Type<Sqlite> for UserId {
    fn type_info() -> SqliteTypeInfo {
        <&str as Type<Sqlite>>::type_info()
    }
}

impl<'r> Decode<'r, Sqlite> for UserId {
    fn decode(value: SqliteValueRef<'r>) -> Result<Self, BoxDynError> {
        Ok(Self(<&str as Decode<Sqlite>>::decode(value)?.parse()?))
    }
}
