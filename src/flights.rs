//! Work that many requests wait for, done once.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio::sync::watch;

use crate::decision::Refusal;

type Running<K, V> = Mutex<HashMap<K, watch::Receiver<Option<Result<V, Refusal>>>>>;

/// Runs at most one task per key, and at most `limit` in all.
///
/// A task is detached from the request that began it. The proxy may cancel that request,
/// and the work still ends properly for everybody else.
pub struct Flights<K, V> {
    running: Arc<Running<K, V>>,
    limit: usize,
}

impl<K, V> Flights<K, V>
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
        work: impl Future<Output = Result<V, Refusal>> + Send + 'static,
    ) -> Result<V, Refusal> {
        let mut outcome = {
            let mut running = lock(&self.running);
            if let Some(outcome) = running.get(&key) {
                outcome.clone()
            } else if running.len() >= self.limit {
                return Err(Refusal::overloaded());
            } else {
                let (sender, outcome) = watch::channel(None);
                running.insert(key.clone(), outcome.clone());
                let landing = Landing { running: self.running.clone(), key };
                tokio::spawn(async move {
                    let result = work.await;
                    drop(landing);
                    sender.send_replace(Some(result));
                });
                outcome
            }
        };
        let result = outcome.wait_for(Option::is_some).await.ok().and_then(|done| done.clone());
        result.unwrap_or_else(|| Err(Refusal::overloaded()))
    }
}

/// Frees the key when its task ends, by a panic too.
struct Landing<K: Eq + Hash, V> {
    running: Arc<Running<K, V>>,
    key: K,
}

impl<K: Eq + Hash, V> Drop for Landing<K, V> {
    fn drop(&mut self) {
        lock(&self.running).remove(&self.key);
    }
}

/// Locks a mutex whose data no panic can leave half changed.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use tokio::time::{sleep, timeout};

    use super::*;

    async fn slowly(value: u8) -> Result<u8, Refusal> {
        sleep(Duration::from_secs(5)).await;
        Ok(value)
    }

    #[tokio::test(start_paused = true)]
    async fn work_outlives_the_caller_who_began_it_and_is_shared() {
        let flights = Flights::new(1);
        assert!(timeout(Duration::from_secs(1), flights.join("a", slowly(1))).await.is_err());
        assert_eq!(flights.join("b", slowly(2)).await, Err(Refusal::overloaded()));
        assert_eq!(flights.join("a", slowly(3)).await, Ok(1));
        assert_eq!(flights.join("a", slowly(4)).await, Ok(4));
    }
}
