//! Bounds the calls to one issuer that tokens cause.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

use super::Error;
use crate::util::secret::Digest;
use crate::util::single_flight::SingleFlight;

const AT_ONCE: u32 = 8;
const WAITING: usize = 256;
const LONGEST_WAIT: Duration = Duration::from_secs(5);

pub struct Calls<V> {
    flights: SingleFlight<Digest, Result<V, Error>>,
    slots: Arc<Semaphore>,
    /// A slot is held for at least this long, which caps the rate.
    pace: Duration,
}

impl<V: Clone + Send + Sync + 'static> Calls<V> {
    pub fn per_second(rate: u32) -> Self {
        Self {
            flights: SingleFlight::new(WAITING),
            slots: Semaphore::new(AT_ONCE as usize).into(),
            pace: Duration::from_secs(1) * AT_ONCE / rate,
        }
    }

    /// Makes `call`, unless one for the same token is under way.
    pub async fn once(
        &self,
        token: Digest,
        call: impl Future<Output = Result<V, Error>> + Send + 'static,
    ) -> Result<V, Error> {
        let (slots, pace) = (self.slots.clone(), self.pace);
        let paced = async move {
            let slot = timeout(LONGEST_WAIT, slots.acquire_owned()).await;
            let slot = slot.map_err(|_| Error::IssuerUnavailable)?;
            let pace = sleep(pace);
            let result = call.await;
            tokio::spawn(async move {
                pace.await;
                drop(slot);
            });
            result
        };
        self.flights.join(token, paced).await?
    }
}
