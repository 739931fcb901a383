//! Which requests are sent, and what came of them.

use std::collections::BTreeMap;
use std::net::{SocketAddr, TcpStream};
use std::path::PathBuf;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, ensure};

pub const HOST: &str = "reana.example.org";
pub const TARGET: &str = "/api/workflows?type=batch";
const SOCKET_TIMEOUT: Duration = Duration::from_secs(10);
const RUN_TIMEOUT: Duration = Duration::from_secs(300);

#[derive(clap::Args)]
pub struct Options {
    address: SocketAddr,
    /// One credential per line; they take turns
    credentials: PathBuf,
    /// "name: value", in which {} stands for the credential
    #[arg(long = "header")]
    headers: Vec<String>,
    #[arg(long)]
    connections: usize,
    #[arg(long)]
    requests: usize,
}

/// The requests are encoded beforehand, so that sending them takes little CPU.
pub struct Plan {
    options: Options,
    encoded: Vec<Vec<u8>>,
    taken: AtomicUsize,
    began: Instant,
}

pub type Header<'a> = (&'a str, String);
pub type HttpStatus = u16;

impl Plan {
    pub fn new(
        options: Options,
        encode: impl Fn(&[Header<'_>]) -> Vec<u8>,
    ) -> anyhow::Result<Self> {
        ensure!(options.address.ip().is_loopback(), "load goes to loopback only");
        let headers: Option<Vec<_>> = options.headers.iter().map(|h| h.split_once(": ")).collect();
        let headers = headers.context("a header must be \"name: value\"")?;
        let request = |credential| {
            let filled =
                headers.iter().map(|(name, value)| (*name, value.replace("{}", credential)));
            encode(&Vec::from_iter(filled))
        };
        let credentials = std::fs::read_to_string(&options.credentials)
            .with_context(|| format!("cannot read {}", options.credentials.display()))?;
        let encoded = Vec::from_iter(credentials.lines().map(request));
        ensure!(!encoded.is_empty(), "there are no credentials");
        Ok(Self { options, encoded, taken: AtomicUsize::new(0), began: Instant::now() })
    }

    pub fn next(&self) -> Option<&[u8]> {
        let n = self.taken.fetch_add(1, Relaxed);
        let due = n < self.options.requests && self.began.elapsed() < RUN_TIMEOUT;
        due.then(|| &self.encoded[n % self.encoded.len()][..])
    }

    /// Runs `send` on each connection, in a thread of its own.
    pub fn run(
        &self,
        send: impl Fn(&Self, &TcpStream) -> anyhow::Result<Vec<HttpStatus>> + Sync,
    ) -> anyhow::Result<serde_json::Value> {
        let connection = || send(self, &self.connect()?);
        let answers = std::thread::scope(|scope| {
            let threads =
                Vec::from_iter((0..self.options.connections).map(|_| scope.spawn(connection)));
            let joined = threads.into_iter().map(|it| it.join().map_err(|_| anyhow!("a panic"))?);
            joined.collect::<anyhow::Result<Vec<_>>>()
        })?;
        Ok(self.report(&answers.concat()))
    }

    fn connect(&self) -> std::io::Result<TcpStream> {
        let stream = TcpStream::connect(self.options.address)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(SOCKET_TIMEOUT))?;
        stream.set_write_timeout(Some(SOCKET_TIMEOUT))?;
        Ok(stream)
    }

    fn report(&self, answers: &[HttpStatus]) -> serde_json::Value {
        let seconds = self.began.elapsed().as_secs_f64();
        let mut statuses = BTreeMap::<HttpStatus, usize>::new();
        answers.iter().for_each(|status| *statuses.entry(*status).or_default() += 1);
        serde_json::json!({ "seconds": seconds, "statuses": statuses })
    }
}
