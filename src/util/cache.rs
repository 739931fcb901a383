//! Caches that are bounded in bytes, and whose entries each have a lifetime.

use std::hash::{Hash, RandomState};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use quick_cache::sync::DefaultLifecycle;
use quick_cache::{OptionsBuilder, Weighter};

use super::secret::Digest;

/// What the table itself spends on an entry, with its room to grow.
const ENTRY_OVERHEAD: usize = 150;
/// How often an insertion first drops what has expired, in milliseconds.
const SWEEP_INTERVAL: u64 = 30_000;

/// A value and how long it may be kept. Reading it does not prolong that.
#[derive(Clone)]
pub struct Expiring<V> {
    pub value: V,
    pub lifetime: Duration,
}

/// Its clones share their entries. A new entry is always taken in, unless it is too large.
#[derive(Clone)]
pub struct Cache<V, K = Digest>(Arc<Table<V, K>>);

struct Table<V, K> {
    entries: quick_cache::sync::Cache<K, Kept<V>, Weight<V, K>, RandomState>,
    /// Times are milliseconds from this, which take half the room of an `Instant`.
    origin: Instant,
    next_sweep: AtomicU64,
}

#[derive(Clone)]
struct Kept<V> {
    value: V,
    until: u64,
}

#[derive(Clone)]
struct Weight<V, K>(fn(&K, &V) -> usize);

impl<V, K> Weighter<K, Kept<V>> for Weight<V, K> {
    fn weight(&self, key: &K, kept: &Kept<V>) -> u64 {
        (ENTRY_OVERHEAD + self.0(key, &kept.value)) as u64
    }
}

impl<V: Clone, K: Clone + Eq + Hash> Cache<V, K> {
    /// `weight` is the bytes that an entry points to. It must not change while it is cached.
    pub fn new(bytes: u64, weight: fn(&K, &V) -> usize) -> Self {
        let options = OptionsBuilder::new()
            .weight_capacity(bytes)
            .estimated_items_capacity((bytes / 2048).max(32) as usize)
            // An entry has to fit into one shard.
            .shards((bytes >> 23).clamp(1, 16) as usize)
            // The newest token is the one that will come again, so the rest is kept for new ones.
            .hot_allocation(0.75)
            .build()
            .expect("both capacities are given");
        let entries = quick_cache::sync::Cache::with_options(
            options,
            Weight(weight),
            RandomState::new(),
            DefaultLifecycle::default(),
        );
        Self(Arc::new(Table { entries, origin: Instant::now(), next_sweep: AtomicU64::new(0) }))
    }

    pub fn get(&self, key: &K) -> Option<V> {
        self.0.entries.get(key).filter(|kept| self.now() < kept.until).map(|kept| kept.value)
    }

    pub fn insert(&self, key: K, entry: Expiring<V>) {
        self.0.entries.insert(key, entry.kept_from(self.now_after_any_sweep()));
    }

    /// Threads that miss the same key at once take turns, until one has made the value.
    pub fn get_or_make<E>(
        &self,
        key: &K,
        make: impl FnOnce() -> Result<Expiring<V>, E>,
    ) -> Result<V, E> {
        let now = self.now_after_any_sweep();
        self.0.entries.remove_if(key, |kept| now >= kept.until);
        Ok(self.0.entries.get_or_insert_with(key, || Ok(make()?.kept_from(now)))?.value)
    }

    pub fn remove(&self, key: &K) {
        self.0.entries.remove(key);
    }

    /// The live entries, and their bytes.
    pub fn size(&self) -> (usize, u64) {
        self.sweep(self.now());
        (self.0.entries.len(), self.0.entries.weight())
    }

    fn now(&self) -> u64 {
        milliseconds(self.0.origin.elapsed())
    }

    fn now_after_any_sweep(&self) -> u64 {
        let now = self.now();
        if now >= self.0.next_sweep.load(Relaxed) {
            self.sweep(now);
        }
        now
    }

    fn sweep(&self, now: u64) {
        self.0.next_sweep.store(now + SWEEP_INTERVAL, Relaxed);
        self.0.entries.retain(|_, kept| now < kept.until);
    }
}

impl<V> Expiring<V> {
    fn kept_from(self, now: u64) -> Kept<V> {
        Kept { value: self.value, until: now.saturating_add(milliseconds(self.lifetime)) }
    }
}

fn milliseconds(time: Duration) -> u64 {
    time.as_millis().try_into().unwrap_or(u64::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lasting(value: u32, seconds: u64) -> Expiring<u32> {
        Expiring { value, lifetime: Duration::from_secs(seconds) }
    }

    #[test]
    fn an_expired_entry_is_not_read_and_is_made_anew() {
        let cache = Cache::new(1 << 20, |_, _| 0);
        cache.insert("live", lasting(1, 3600));
        cache.insert("expired", lasting(2, 0));
        assert_eq!([cache.get(&"live"), cache.get(&"expired")], [Some(1), None]);
        let made = ["live", "expired"].map(|key| cache.get_or_make(&key, || Ok(lasting(3, 0))));
        assert_eq!(made, [Ok::<_, ()>(1), Ok(3)]);
        assert_eq!(cache.get_or_make(&"failed", || Err(())), Err(()));
        assert_eq!(cache.size(), (1, ENTRY_OVERHEAD as u64));
    }

    #[test]
    fn a_full_cache_keeps_its_bound_the_newest_entry_and_those_in_use() {
        let cache = Cache::new(100_000, |_, _| 850);
        for key in 0..1000 {
            cache.insert(key, lasting(key, 3600));
            assert_eq!([cache.get(&key), cache.get(&0)], [Some(key), Some(0)]);
            assert!(cache.size().1 <= 100_000);
        }
    }

    #[test]
    fn a_value_too_large_to_keep_does_not_leave_the_old_one_behind() {
        let cache = Cache::new(1000, |_, &value| value as usize);
        cache.insert("key", lasting(1, 3600));
        cache.insert("key", lasting(5000, 3600));
        assert_eq!(cache.get(&"key"), None);
    }
}
