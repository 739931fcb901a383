//! The time as tokens count it: whole seconds from 1970.

use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

/// Whatever judges by the time is given one, so that a test can set it.
#[derive(Clone, Debug)]
pub struct Clock(Option<Arc<AtomicI64>>);

impl Clock {
    pub const SYSTEM: Self = Self(None);

    pub fn now(&self) -> i64 {
        match &self.0 {
            Some(fixed) => fixed.load(Relaxed),
            None => SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_secs() as i64),
        }
    }
}

#[cfg(test)]
impl Clock {
    /// A clock that stands still at `time`. Its clones move with it.
    pub fn at(time: i64) -> Self {
        Self(Some(Arc::new(time.into())))
    }

    pub fn advance(&self, seconds: i64) {
        self.0.as_ref().expect("the system's clock cannot be set").fetch_add(seconds, Relaxed);
    }
}
