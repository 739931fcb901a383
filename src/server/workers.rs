//! Threads that each serve whole connections.
//!
//! A check takes microseconds, so handing it to another core costs more than making it. Envoy
//! opens one connection per worker, so it takes several workers to use several cores here.

use std::sync::Arc;

use tokio::runtime::{Builder, Handle};

const MOST: usize = 16;

pub struct Workers(Vec<Arc<Handle>>);

impl Workers {
    /// The threads last as long as the process: pooled database connections may live on them.
    pub fn start() -> std::io::Result<Self> {
        let start = |_| {
            let runtime = Builder::new_current_thread().enable_all().build()?;
            let handle = Arc::new(runtime.handle().clone());
            let thread = std::thread::Builder::new().name("grpc".into());
            thread.spawn(move || runtime.block_on(std::future::pending::<()>()))?;
            Ok(handle)
        };
        let count = std::thread::available_parallelism().map_or(1, usize::from).min(MOST);
        (0..count).map(start).collect::<Result<_, _>>().map(Self)
    }

    /// Runs `connection` on the worker that has the fewest.
    pub fn spawn(&self, connection: impl Future<Output = ()> + Send + 'static) {
        if let Some(worker) = self.0.iter().min_by_key(|worker| Arc::strong_count(worker)) {
            let place = worker.clone();
            worker.spawn(async move {
                connection.await;
                drop(place);
            });
        }
    }
}
