//! Whose workflow a notebook or a dashboard belongs to.

use uuid::Uuid;

use super::Store;
use super::error::Result;
use crate::model::UserId;

#[derive(Clone, Copy, Default)]
pub struct Workflow {
    /// Absent if there is no such workflow.
    pub owner: Option<UserId>,
    pub has_notebook: bool,
}

impl Store {
    pub async fn workflow(&self, id: Uuid) -> Result<Workflow> {
        let mut tx = self.read("workflow").await?;
        let sql = "SELECT owner_id, EXISTS (SELECT FROM interactive_session WHERE path = '/' || $1)
                   FROM workflow WHERE id_ = $1::uuid";
        let row = match tx.postgres() {
            Some(mut postgres) => {
                postgres.rows(sql, &[id.to_string().as_str().into()]).await?.pop()
            }
            None => None,
        };
        tx.commit().await?;
        Ok(row.map(|(owner, has_notebook)| Workflow { owner, has_notebook }).unwrap_or_default())
    }
}
