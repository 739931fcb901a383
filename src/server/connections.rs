//! Bounds the connections of one listener, and closes those that never get to a request.
//!
//! A full listener makes room instead of refusing, or idle connections could lock the proxy out.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use rustix::process::{Resource, getrlimit};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{Instant, sleep, timeout_at};
use tokio_util::sync::CancellationToken;

const MAX_CONNECTIONS: u64 = 1024;
pub const HEAD_TIMEOUT: Duration = Duration::from_secs(20);
/// Longer than any proxy keeps an idle connection (Envoy: an hour). If we closed first, a request
/// could be on its way.
const IDLE_TIMEOUT: Duration = Duration::from_secs(65 * 60);
/// How long a connection may take over its next step before it has to make room.
const GRACE: Duration = Duration::from_millis(250);
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq)]
pub enum Phase {
    /// New, or in the middle of a request head.
    Head,
    /// A request is being answered.
    Busy,
    /// Between two HTTP/1 requests.
    Idle,
    /// In use at the client's pace: gRPC calls, or a body, whose reader has its own timeout.
    Streaming,
}

/// What a connection's task shares with its listener.
pub struct Connection {
    phase: Mutex<(Phase, Instant)>,
    /// Cancelled when the connection has to go.
    pub evicted: CancellationToken,
    /// Its place is needed, so its next answer is to be its last.
    pub retiring: AtomicBool,
}

impl Connection {
    fn new() -> Arc<Self> {
        Arc::new(Self {
            phase: Mutex::new((Phase::Head, Instant::now())),
            evicted: CancellationToken::new(),
            retiring: AtomicBool::new(false),
        })
    }

    pub fn enter(&self, phase: Phase) {
        *self.lock() = (phase, Instant::now());
    }

    pub fn phase(&self) -> Phase {
        self.lock().0
    }

    fn lock(&self) -> MutexGuard<'_, (Phase, Instant)> {
        self.phase.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn is_overdue(&self) -> bool {
        match *self.lock() {
            (Phase::Head, since) => since.elapsed() > HEAD_TIMEOUT,
            (Phase::Idle, since) => since.elapsed() > IDLE_TIMEOUT,
            (Phase::Busy | Phase::Streaming, _) => false,
        }
    }
}

pub struct Listener {
    socket: TcpListener,
    open: Vec<Arc<Connection>>,
    limit: usize,
    next_sweep: Instant,
}

impl Listener {
    pub fn new(socket: TcpListener) -> Self {
        // A fifth each for the four listeners, and one for the database, the issuers and files.
        let descriptors = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        let limit = (descriptors / 5).clamp(1, MAX_CONNECTIONS) as usize;
        Self { socket, open: Vec::new(), limit, next_sweep: Instant::now() }
    }

    /// The next connection. It counts as open for as long as the `Connection` is held.
    pub async fn accept(&mut self) -> (TcpStream, Arc<Connection>) {
        let stream = loop {
            self.sweep();
            match timeout_at(self.next_sweep, self.socket.accept()).await {
                Ok(Ok((stream, _))) => break stream,
                Ok(Err(error)) if error.kind() != std::io::ErrorKind::ConnectionAborted => {
                    tracing::error!(%error, "cannot accept a connection");
                    sleep(Duration::from_millis(100)).await;
                }
                _ => {}
            }
        };
        while !self.make_room() {
            sleep(Duration::from_millis(5)).await;
        }
        let _ = stream.set_nodelay(true);
        let connection = Connection::new();
        self.open.push(connection.clone());
        (stream, connection)
    }

    fn sweep(&mut self) {
        if Instant::now() >= self.next_sweep {
            self.next_sweep = Instant::now() + SWEEP_INTERVAL;
            self.forget_closed();
            self.open
                .iter()
                .filter(|open| open.is_overdue())
                .for_each(|open| open.evicted.cancel());
        }
    }

    fn forget_closed(&mut self) {
        self.open.retain(|open| Arc::strong_count(open) > 1);
    }

    /// Whether there is a place, after evicting the connection that will be missed least.
    fn make_room(&mut self) -> bool {
        if self.open.len() >= self.limit {
            self.forget_closed();
        }
        if self.open.len() < self.limit {
            return true;
        }
        let phases: Vec<(Phase, Instant)> = self.open.iter().map(|open| *open.lock()).collect();
        let oldest = |wanted: &[Phase]| {
            let candidates = phases.iter().enumerate().filter(|(_, p)| wanted.contains(&p.0));
            let (at, (_, since)) = candidates.min_by_key(|(_, (_, since))| *since)?;
            (since.elapsed() >= GRACE).then_some(at)
        };
        // A flood of new connections displaces its own kind, and not those that the proxy keeps.
        let flooded = phases.iter().filter(|p| p.0 == Phase::Head).count() > self.limit / 2;
        let victim = oldest(&[Phase::Head])
            .or_else(|| oldest(&[Phase::Idle, Phase::Streaming]).filter(|_| !flooded));
        match victim {
            Some(at) => self.open.swap_remove(at).evicted.cancel(),
            None if flooded => {}
            None => {
                if let Some(open) = self.open.iter().find(|open| !open.retiring.load(Relaxed)) {
                    open.retiring.store(true, Relaxed);
                }
            }
        }
        victim.is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::Phase::*;
    use super::*;

    /// A full listener whose connections entered these phases one after the other.
    async fn full(phases: &[Phase]) -> (Listener, Vec<Arc<Connection>>) {
        let mut listener = Listener::new(TcpListener::bind("127.0.0.1:0").await.unwrap());
        listener.limit = phases.len();
        for &phase in phases {
            listener.open.push(Connection::new());
            listener.open[listener.open.len() - 1].enter(phase);
            tokio::time::advance(GRACE).await;
        }
        let held = listener.open.clone();
        (listener, held)
    }

    fn evicted(connections: &[Arc<Connection>]) -> Vec<usize> {
        (0..connections.len()).filter(|&at| connections[at].evicted.is_cancelled()).collect()
    }

    #[tokio::test(start_paused = true)]
    async fn a_full_listener_evicts_what_is_missed_least() {
        for (phases, victims) in [
            ([Idle, Head, Head], vec![1]),
            ([Busy, Idle, Idle], vec![1]),
            ([Busy, Busy, Streaming], vec![2]),
            ([Busy, Busy, Busy], vec![]),
        ] {
            let (mut listener, held) = full(&phases).await;
            assert_eq!(listener.make_room(), !victims.is_empty());
            assert_eq!(evicted(&held), victims);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn unfinished_heads_end_within_30_seconds_and_kept_connections_outlast_an_hour() {
        let (mut listener, held) = full(&[Head, Busy, Idle, Streaming]).await;
        for (seconds, victims) in [(10, vec![]), (17, vec![0]), (3600, vec![0]), (600, vec![0, 2])]
        {
            tokio::time::advance(Duration::from_secs(seconds)).await;
            listener.sweep();
            assert_eq!(evicted(&held), victims);
        }
    }
}
