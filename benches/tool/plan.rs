//! Which request is sent when, and what came of them.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::ensure;

#[derive(clap::Args)]
pub struct Options {
    pub address: SocketAddr,
    /// One token per line
    tokens: PathBuf,
    /// Requests under way at once
    #[arg(long, default_value_t = 32)]
    pub concurrency: usize,
    /// Stop after this many requests
    #[arg(long)]
    requests: usize,
    /// Or after this long
    #[arg(long, default_value_t = 300)]
    seconds: u64,
    /// Requests per second; without it, as many as can be
    #[arg(long)]
    pub rate: Option<f64>,
    /// Draw tokens at random, instead of in their order
    #[arg(long)]
    shuffle: bool,
    /// Spoil each signature in a way of its own
    #[arg(long)]
    spoil: bool,
}

pub struct Plan {
    pub options: Options,
    tokens: Vec<String>,
    next: AtomicUsize,
    began: Instant,
    dice: RandomState,
}

/// A status, and how long it took from when the request was due.
pub type Sample = (u16, Duration);

impl Options {
    pub fn plan(self) -> anyhow::Result<Plan> {
        ensure!(self.address.ip().is_loopback(), "load goes to loopback only");
        let tokens: Vec<String> =
            std::fs::read_to_string(&self.tokens)?.lines().map(Into::into).collect();
        ensure!(!tokens.is_empty(), "there are no tokens");
        // At a fixed rate nothing is due until the connections are open.
        let began =
            Instant::now() + Duration::from_millis(if self.rate.is_some() { 200 } else { 0 });
        Ok(Plan {
            options: self,
            tokens,
            next: AtomicUsize::new(0),
            began,
            dice: RandomState::new(),
        })
    }
}

impl Plan {
    /// The next token, and when it is due. At a fixed rate a late start counts as latency, so a
    /// stall shows in every request that it holds up.
    pub fn next(&self) -> Option<(Cow<'_, str>, Instant)> {
        let (options, n, now) = (&self.options, self.next.fetch_add(1, Relaxed), Instant::now());
        if n >= options.requests || now - self.began >= Duration::from_secs(options.seconds) {
            return None;
        }
        let place = if options.shuffle { self.dice.hash_one(n) as usize } else { n };
        let mut token = Cow::from(&self.tokens[place % self.tokens.len()]);
        if options.spoil {
            let end = token.len() - 4;
            token.to_mut().replace_range(end - 12..end, &format!("{n:012}"));
        }
        Some((
            token,
            options.rate.map_or(now, |rate| self.began + Duration::from_secs_f64(n as f64 / rate)),
        ))
    }

    pub fn report(&self, samples: Vec<Sample>) -> serde_json::Value {
        let seconds = self.began.elapsed().as_secs_f64();
        let mut statuses = BTreeMap::<u16, usize>::new();
        samples.iter().for_each(|sample| *statuses.entry(sample.0).or_default() += 1);
        let microseconds = Vec::from_iter(samples.iter().map(|s| s.1.as_micros() as u64));
        serde_json::json!({
            "seconds": seconds,
            "statuses": statuses,
            "microseconds": microseconds,
        })
    }
}
