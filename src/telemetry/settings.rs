//! The settings of logs and traces.

use tracing::Level;

#[derive(Clone, Copy, Debug)]
pub struct Log {
    pub level: Level,
    pub json: bool,
    pub audit: Audit,
}

/// Which decisions get a line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Audit {
    All,
    Denials,
    Off,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Tracing {
    pub endpoint: String,
    /// The share that is traced of the requests that are in no trace yet.
    pub sample: f64,
}
