//! The steps of a decision, as `explain` shows them. In the service nobody listens, and a step
//! costs one atomic read.

use std::sync::{Mutex, OnceLock};

use serde::Serialize;

use crate::util::lock;

static STEPS: OnceLock<Mutex<Vec<Step>>> = OnceLock::new();

#[derive(Serialize)]
pub struct Step {
    pub step: String,
    pub ok: bool,
    pub detail: String,
}

pub fn listen() {
    STEPS.get_or_init(Mutex::default);
}

pub fn note(step: &str, ok: bool, detail: impl FnOnce() -> String) {
    if let Some(steps) = STEPS.get() {
        let step = Step { step: step.into(), ok, detail: detail() };
        lock(steps).push(step);
    }
}

pub fn take() -> Vec<Step> {
    STEPS.get().map(|steps| std::mem::take(&mut *lock(steps))).unwrap_or_default()
}
