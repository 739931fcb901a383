//! Lines on their way to a reader who may be slow, or gone.

use std::io::Write;
use std::sync::{Condvar, Mutex, PoisonError};
use std::time::Duration;

use rustix::fd::AsFd;
use rustix::fs::{FileType, fstat};

use super::METRICS;
use crate::util::lock;

const CAPACITY: usize = 4 << 20;
/// A pause after each write, so that under load one system call carries many lines.
const PAUSE: Duration = Duration::from_millis(20);
/// A write to a pipe is atomic up to this size, so no other writer and no exit splits a line.
const ATOMIC: usize = 4096;

pub struct Sink {
    name: &'static str,
    state: Mutex<State>,
    changed: Condvar,
}

struct State {
    pending: Vec<u8>,
    writing: bool,
}

impl Sink {
    pub const fn new(name: &'static str) -> Self {
        let state = Mutex::new(State { pending: Vec::new(), writing: false });
        Self { name, state, changed: Condvar::new() }
    }

    /// Starts the thread that writes.
    pub fn start(&'static self, mut out: impl Write + AsFd + Send + 'static) {
        let kind = fstat(&out).map(|status| FileType::from_raw_mode(status.st_mode));
        let most = if kind == Ok(FileType::RegularFile) { CAPACITY } else { ATOMIC };
        self.count_dropped(0);
        std::thread::spawn(move || {
            let mut batch = Vec::new();
            loop {
                let idle =
                    self.changed.wait_while(lock(&self.state), |state| state.pending.is_empty());
                let mut state = idle.unwrap_or_else(PoisonError::into_inner);
                std::mem::swap(&mut state.pending, &mut batch);
                state.writing = true;
                drop(state);
                self.write_out(&batch, most, &mut out);
                batch.clear();
                batch.shrink_to(CAPACITY / 8);
                std::thread::sleep(PAUSE);
                lock(&self.state).writing = false;
                self.changed.notify_all();
            }
        });
    }

    /// Queues the line that `write` appends. Never waits for the reader.
    pub fn line(&self, write: impl FnOnce(&mut Vec<u8>)) {
        let mut state = lock(&self.state);
        if state.pending.len() >= CAPACITY {
            return self.count_dropped(1);
        }
        let asleep = state.pending.is_empty() && !state.writing;
        write(&mut state.pending);
        if asleep {
            self.changed.notify_all();
        }
    }

    pub fn flush(&self, timeout: Duration) {
        let busy = |state: &mut State| state.writing || !state.pending.is_empty();
        drop(self.changed.wait_timeout_while(lock(&self.state), timeout, busy));
    }

    fn write_out(&self, mut lines: &[u8], most: usize, out: &mut impl Write) {
        let is_end = |byte: &u8| *byte == b'\n';
        while !lines.is_empty() {
            let end = lines[..lines.len().min(most)].iter().rposition(is_end);
            let end =
                end.or_else(|| lines.iter().position(is_end)).map_or(lines.len(), |end| end + 1);
            let (chunk, rest) = lines.split_at(end);
            if out.write_all(chunk).and_then(|()| out.flush()).is_err() {
                self.count_dropped(chunk.iter().filter(|byte| is_end(byte)).count());
            }
            lines = rest;
        }
    }

    fn count_dropped(&self, lines: usize) {
        METRICS.log_lines_dropped.with_label_values(&[self.name]).inc_by(lines as u64);
    }
}

/// For `tracing`, which writes each event in one piece.
impl Write for &Sink {
    fn write(&mut self, line: &[u8]) -> std::io::Result<usize> {
        self.line(|pending| pending.extend_from_slice(line));
        Ok(line.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}
