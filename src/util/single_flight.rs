//! Work that many requests wait for, done once.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::{Arc, Mutex};

use tokio::sync::watch;

use super::lock;

/// Too many tasks are running already.
#[derive(Debug, PartialEq)]
pub struct Overloaded;

type Running<K, V> = Mutex<HashMap<K, watch::Receiver<Option<V>>>>;

/// Runs at most one task per key, and at most `limit` in all.
///
/// A task is detached from the request that began it. The proxy may cancel that request,
/// and the work still ends properly for everybody else.
pub struct SingleFlight<K, V> {
    running: Arc<Running<K, V>>,
    limit: usize,
}

impl<K, V> SingleFlight<K, V>
where
    K: Clone + Eq + Hash + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    pub fn new(limit: usize) -> Self {
        Self { running: Arc::default(), limit }
    }

    /// Waits for the task under `key`, starting `work` as that task if there is none.
    pub async fn join(
        &self,
        key: K,
        work: impl Future<Output = V> + Send + 'static,
    ) -> Result<V, Overloaded> {
        let mut outcome = {
            let mut running = lock(&self.running);
            if let Some(outcome) = running.get(&key) {
                outcome.clone()
            } else if running.len() >= self.limit {
                return Err(Overloaded);
            } else {
                let (sender, outcome) = watch::channel(None);
                running.insert(key.clone(), outcome.clone());
                let guard = KeyGuard { running: self.running.clone(), key };
                tokio::spawn(async move {
                    let result = work.await;
                    drop(guard);
                    sender.send_replace(Some(result));
                });
                outcome
            }
        };
        let result = outcome.wait_for(Option::is_some).await.ok().and_then(|done| done.clone());
        result.ok_or(Overloaded)
    }
}

/// Frees the key when its task ends, by a panic too.
struct KeyGuard<K: Eq + Hash, V> {
    running: Arc<Running<K, V>>,
    key: K,
}

impl<K: Eq + Hash, V> Drop for KeyGuard<K, V> {
    fn drop(&mut self) {
        lock(&self.running).remove(&self.key);
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use tokio::time::{sleep, timeout};

    use super::*;

    async fn slowly(value: u8) -> u8 {
        sleep(Duration::from_secs(5)).await;
        value
    }

    #[tokio::test(start_paused = true)]
    async fn work_outlives_the_caller_who_began_it_and_is_shared() {
        let flights = SingleFlight::new(1);
        assert!(timeout(Duration::from_secs(1), flights.join("a", slowly(1))).await.is_err());
        assert_eq!(flights.join("b", slowly(2)).await, Err(Overloaded));
        assert_eq!(flights.join("a", slowly(3)).await, Ok(1));
        assert_eq!(flights.join("a", slowly(4)).await, Ok(4));
    }
}
