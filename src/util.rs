//! Small tools that know nothing of authorization.

pub mod cache;
pub mod clock;
pub mod seal;
pub mod secret;
pub mod single_flight;
pub mod text;

use std::sync::{Mutex, MutexGuard, PoisonError};

/// Locks a mutex whose data no panic can leave half changed.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
