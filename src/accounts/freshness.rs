//! Tells whether a cached account may still be used.
//!
//! An entry carries the tick at which its query began, and a change to a user moves that user's
//! slot past every earlier tick. So a query that races with a change cannot leave a stale entry,
//! and no index from users to entries is needed. Users who share a slot cost each other a query.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use crate::model::{Tick, UserId};
use crate::store::Changed;

const SLOTS: usize = 1 << 14;

pub struct Freshness {
    clock: AtomicU64,
    everyone: AtomicU64,
    slots: Box<[AtomicU64]>,
}

impl Freshness {
    pub fn new() -> Self {
        let slots = (0..SLOTS).map(|_| AtomicU64::new(0)).collect();
        Self { clock: AtomicU64::new(0), everyone: AtomicU64::new(0), slots }
    }

    pub fn now(&self) -> Tick {
        Tick(self.clock.load(SeqCst))
    }

    pub fn note(&self, changed: &Changed) {
        let tick = || self.clock.fetch_add(1, SeqCst) + 1;
        match changed {
            Changed::Nothing => {}
            Changed::Everyone => {
                self.everyone.fetch_max(tick(), SeqCst);
            }
            Changed::Users(users) => {
                let tick = tick();
                for &user in users {
                    self.slot(user).fetch_max(tick, SeqCst);
                }
            }
        }
    }

    /// Whether `user` is unchanged since `tick`. That there is no user holds until any change.
    pub fn holds(&self, user: Option<UserId>, tick: Tick) -> bool {
        match user {
            Some(user) => tick.0 >= self.slot(user).load(SeqCst).max(self.everyone.load(SeqCst)),
            None => tick.0 == self.now().0,
        }
    }

    fn slot(&self, user: UserId) -> &AtomicU64 {
        &self.slots[user.0.as_u128() as usize % SLOTS]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_query_that_began_before_a_change_is_stale() {
        let freshness = Freshness::new();
        let [changed, other] = [1, 2].map(|n| UserId(uuid::Uuid::from_u128(n)));
        let before = freshness.now();
        freshness.note(&Changed::Users(vec![changed]));
        assert!(!freshness.holds(Some(changed), before));
        assert!(!freshness.holds(None, before));
        assert!(freshness.holds(Some(other), before));
        let after = freshness.now();
        assert!(freshness.holds(Some(changed), after));
        freshness.note(&Changed::Everyone);
        assert!(!freshness.holds(Some(other), after));
    }
}
