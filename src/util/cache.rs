//! Caches of what is known about tokens, bounded in bytes.

use std::time::{Duration, Instant};

use moka::Expiry;
use moka::sync::Cache;

use super::secret::Digest;

/// What moka itself spends on an entry.
pub const ENTRY_OVERHEAD: usize = 300;

/// A value and how long it may be kept. Reading it does not prolong that.
#[derive(Clone)]
pub struct Expiring<V> {
    pub value: V,
    pub lifetime: Duration,
}

pub fn new<V>(bytes: u64, weight: fn(&V) -> usize) -> Cache<Digest, Expiring<V>>
where
    V: Clone + Send + Sync + 'static,
{
    Cache::builder()
        .max_capacity(bytes)
        // The newest token is the one that will come again; frequency would favour the old.
        .eviction_policy(moka::policy::EvictionPolicy::lru())
        .weigher(move |_, kept: &Expiring<V>| (ENTRY_OVERHEAD + weight(&kept.value)) as u32)
        .expire_after(OwnLifetime)
        .build()
}

struct OwnLifetime;

impl<V> Expiry<Digest, Expiring<V>> for OwnLifetime {
    fn expire_after_create(&self, _: &Digest, kept: &Expiring<V>, _: Instant) -> Option<Duration> {
        Some(kept.lifetime)
    }

    fn expire_after_update(
        &self,
        _: &Digest,
        kept: &Expiring<V>,
        _: Instant,
        _: Option<Duration>,
    ) -> Option<Duration> {
        Some(kept.lifetime)
    }
}
