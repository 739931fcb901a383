//! Bounds the time that one client can make us spend on signatures that turn out wrong.

use std::hash::{BuildHasher, RandomState};
use std::net::Ipv6Addr;
use std::sync::Mutex;
use std::time::Duration;

use tokio::time::Instant;

use crate::util::lock;

/// Clients share these, so that the memory is fixed however many there are.
const SLOTS: usize = 1024;
const WINDOW: Duration = Duration::from_millis(100);
/// A quarter of a core. All users behind one address share it, so it is far more than mistakes
/// can cost. Past it, that address's new tokens are shed, and its cached ones go on.
const ALLOWANCE: Duration = Duration::from_millis(25);

/// No check takes longer than this. If one seems to, the thread was not running.
const LONGEST_CHECK: Duration = Duration::from_micros(2500);

pub struct Forgeries {
    hasher: RandomState,
    /// When each slot's window began, and the time wasted in it.
    slots: Box<[Mutex<(Instant, Duration)>]>,
}

impl Forgeries {
    pub fn new() -> Self {
        let slots = (0..SLOTS).map(|_| Mutex::new((Instant::now(), Duration::ZERO)));
        Self { hasher: RandomState::new(), slots: slots.collect() }
    }

    pub fn has_spent_allowance(&self, client: &str) -> bool {
        let (began, wasted) = *lock(self.slot(client));
        wasted >= ALLOWANCE && began.elapsed() < WINDOW
    }

    pub fn charge(&self, client: &str, time: Duration) {
        let mut slot = lock(self.slot(client));
        if slot.0.elapsed() >= WINDOW {
            *slot = (Instant::now(), Duration::ZERO);
        }
        slot.1 += time.min(LONGEST_CHECK);
    }

    fn slot(&self, client: &str) -> &Mutex<(Instant, Duration)> {
        // One machine may use any address of its /64.
        let hash = match client.parse::<Ipv6Addr>() {
            Ok(address) if address.to_ipv4_mapped().is_none() => {
                self.hasher.hash_one(address.to_bits() >> 64)
            }
            _ => self.hasher.hash_one(client),
        };
        &self.slots[hash as usize % SLOTS]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn only_the_flooding_client_is_shed_and_only_for_a_moment() {
        let forgeries = Forgeries::new();
        for _ in 0..10 {
            assert!(!forgeries.has_spent_allowance("flood"));
            forgeries.charge("flood", ALLOWANCE);
        }
        assert!(forgeries.has_spent_allowance("flood"));
        assert!(["a", "b", "c"].iter().any(|other| !forgeries.has_spent_allowance(other)));
        tokio::time::sleep(WINDOW).await;
        forgeries.charge("flood", ALLOWANCE / 2);
        assert!(!forgeries.has_spent_allowance("flood"));
    }

    #[tokio::test(start_paused = true)]
    async fn an_ipv6_network_is_one_client_and_mapped_ipv4_addresses_are_not() {
        let forgeries = Forgeries::new();
        for host in 0..10 {
            forgeries.charge(&format!("2001:db8::{host}"), ALLOWANCE);
            forgeries.charge("::ffff:192.0.2.1", ALLOWANCE);
        }
        let spent = |client: &&str| forgeries.has_spent_allowance(client);
        assert!(["2001:db8::beef", "::ffff:192.0.2.1"].iter().all(spent));
        assert!(!["2001:db8:0:1::1", "2001:db8:0:2::1", "2001:db8:0:3::1"].iter().all(spent));
        assert!(!["::ffff:192.0.2.2", "::ffff:192.0.2.3", "::ffff:192.0.2.4"].iter().all(spent));
    }
}
