//! Workflows' owners, cached for as long as a notebook may be taken for open.

use std::sync::Arc;
use std::time::Duration;

use uuid::Uuid;

use super::{Accounts, Error};
use crate::store::Workflow;
use crate::util::cache::{Cache, Expiring};
use crate::util::secret::Digest;
use crate::util::single_flight::SingleFlight;

pub struct Workflows {
    cache: Cache<Workflow>,
    lookups: SingleFlight<Uuid, Result<Workflow, Error>>,
}

impl Default for Workflows {
    fn default() -> Self {
        Self { cache: Cache::new(1 << 20, |_, _| 0), lookups: SingleFlight::new(256) }
    }
}

impl Accounts {
    pub async fn workflow(self: &Arc<Self>, id: Uuid) -> Result<Workflow, Error> {
        let (this, key) = (self.clone(), Digest::of(id));
        if let Some(cached) = self.workflows.cache.get(&key) {
            return Ok(cached);
        }
        let lookup = async move {
            let value = this.read(this.store.workflow(id)).await?;
            // A notebook is used the moment that it has been opened.
            let lifetime = Duration::from_millis(if value.has_notebook { 5000 } else { 250 });
            this.workflows.cache.insert(key, Expiring { value, lifetime });
            Ok(value)
        };
        self.workflows.lookups.join(id, lookup).await?
    }
}
