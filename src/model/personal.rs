//! What a personal token looks like, and what it keeps of the token that made it.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Attributes;

/// For secret scanners. 256 bits in base64url follow.
pub const PERSONAL_PREFIX: &str = "reana_pat_";

/// Stored as JSON. New fields need a default.
#[derive(Serialize, Deserialize)]
pub struct Origin {
    pub issued_at: Option<i64>,
    pub client: Option<Box<str>>,
    pub attributes: Arc<Attributes>,
}

pub fn is_personal(token: &str) -> bool {
    token.starts_with(PERSONAL_PREFIX)
}
