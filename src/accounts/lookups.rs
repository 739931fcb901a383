//! Gathers cache misses into batches.
//!
//! One query runs at a time, at a bounded rate. A flood of unknown names cannot starve the
//! database, and a genuine user in its midst still gets an answer.

use std::collections::HashMap;
use std::hash::Hash;
use std::time::Duration;

use tokio::sync::{Mutex, mpsc, oneshot};

use super::Error;

const QUEUE: usize = 4096;
const BATCH: usize = 512;
const PACE: Duration = Duration::from_millis(10);

type Waiter<V> = oneshot::Sender<Result<V, Error>>;

pub struct Lookups<K, V> {
    sender: mpsc::Sender<(K, Waiter<V>)>,
    receiver: Mutex<mpsc::Receiver<(K, Waiter<V>)>>,
}

impl<K: Clone + Eq + Hash, V: Clone> Lookups<K, V> {
    pub fn new() -> Self {
        let (sender, receiver) = mpsc::channel(QUEUE);
        Self { sender, receiver: Mutex::new(receiver) }
    }

    pub async fn ask(&self, key: K) -> Result<V, Error> {
        let (waiter, answer) = oneshot::channel();
        self.sender.try_send((key, waiter)).map_err(|_| Error::Overloaded)?;
        answer.await.map_err(|_| Error::StoreUnavailable)?
    }

    /// Answers for ever. `load` gets distinct keys and returns their values.
    pub async fn serve<F>(&self, load: impl Fn(Vec<K>) -> F)
    where
        F: Future<Output = Result<Vec<(K, V)>, Error>>,
    {
        let mut receiver = self.receiver.lock().await;
        let mut batch = Vec::new();
        while receiver.recv_many(&mut batch, BATCH).await > 0 {
            let pace = tokio::time::sleep(PACE);
            let mut waiting: HashMap<K, Vec<Waiter<V>>> = HashMap::new();
            for (key, waiter) in batch.drain(..).filter(|(_, waiter)| !waiter.is_closed()) {
                waiting.entry(key).or_default().push(waiter);
            }
            let loaded =
                load(waiting.keys().cloned().collect()).await.map(HashMap::<K, V>::from_iter);
            for (key, waiters) in waiting {
                let answer = match &loaded {
                    Ok(values) => values.get(&key).cloned().ok_or(Error::StoreUnavailable),
                    Err(error) => Err(*error),
                };
                waiters.into_iter().for_each(|waiter| drop(waiter.send(answer.clone())));
            }
            pace.await;
        }
    }
}
