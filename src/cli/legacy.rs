//! `legacy report`.

use std::collections::HashMap;

use chrono::{DateTime, Utc};
use serde::Serialize;
use serde_json::json;

use super::database::read_store;
use super::output::{self, say};
use crate::config::Config;
use crate::model::Auth;
use crate::model::{Account, UserId};

#[derive(Serialize)]
struct Row<'a> {
    user_id: UserId,
    email: &'a str,
    identities: usize,
    active_token: bool,
    banned: bool,
    last_token_use: Option<DateTime<Utc>>,
    last_gitlab_use: Option<DateTime<Utc>>,
    requests: i64,
}

pub async fn report(config: &Config, as_json: bool) -> anyhow::Result<()> {
    let store = read_store(config).await?;
    let (summary, uses) = (store.migration_progress().await?, store.uses().await?);
    let snapshot = store.snapshot(false).await?;
    let mut identities: HashMap<UserId, usize> = HashMap::new();
    for mapping in &snapshot.mappings {
        *identities.entry(mapping.user_id).or_default() += 1;
    }
    let rows = snapshot.accounts.iter().map(|account: &Account| {
        let used =
            [Auth::Legacy, Auth::Gitlab].map(|auth| uses.get(&(account.id, auth.name().into())));
        let [last_token_use, last_gitlab_use] =
            used.map(|used| DateTime::from_timestamp(used?.last_used, 0));
        Row {
            user_id: account.id,
            email: &account.email,
            identities: identities.get(&account.id).copied().unwrap_or(0),
            active_token: !account.tokens.is_empty(),
            banned: account.banned,
            last_token_use,
            last_gitlab_use,
            requests: used.into_iter().flatten().map(|used| used.requests).sum(),
        }
    });
    let rows: Vec<Row<'_>> =
        rows.filter(|r| r.identities == 0 || r.requests > 0 || r.banned).collect();
    if as_json {
        return output::json(&json!({ "summary": summary, "users": rows }));
    }
    let when = |time: Option<DateTime<Utc>>| {
        time.map_or("never".into(), |t| t.format("%F %R").to_string())
    };
    let cells = rows.iter().map(|row| {
        let token = if row.banned {
            "revoked"
        } else if row.active_token {
            "active"
        } else {
            "none"
        };
        let (used, hooked) = (when(row.last_token_use), when(row.last_gitlab_use));
        [
            row.email.into(),
            row.identities.to_string(),
            token.into(),
            used,
            hooked,
            row.requests.to_string(),
        ]
    });
    output::table(
        ["EMAIL", "IDENTITIES", "TOKEN", "LAST USE (UTC)", "LAST GITLAB USE", "REQUESTS"],
        cells,
    );
    say!(
        "\nUsers: {}. Without an identity: {}. Used a legacy token in the last 30 days: {}.",
        summary.users,
        summary.without_identity,
        summary.using_legacy
    );
    Ok(())
}
