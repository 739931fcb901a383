//! Prints the answer of `/api/authz/whoami`.

use serde_json::Value;

use super::output::say;
use crate::util::text::Shown;

pub fn show_account(account: &Value) {
    if account["pending"] == true {
        say!(
            "You have no REANA account yet. At your first request you get one for {}.",
            shown(&account["email"])
        );
        say!("If you have an older account, run `reana-authz link` before that.");
    }
    let fields =
        [("Email", "email"), ("User id", "user_id"), ("Issuer", "issuer"), ("Subject", "subject")];
    for (label, field) in fields.into_iter().chain([("Groups", "groups"), ("Roles", "roles")]) {
        let value = shown(&account[field]);
        if !value.is_empty() {
            say!("{label:<11}{value}");
        }
    }
    if let Some(end) = time(&account["expires_at"]) {
        say!("{:<11}{end}", "Token ends");
    }
    // An older server gives only `identities`.
    for identity in
        account["links"].as_array().or(account["identities"].as_array()).into_iter().flatten()
    {
        let (subject, issuer) = (shown(&identity["subject"]), shown(&identity["issuer"]));
        let how = match (identity["linked_by"] == "self-service", time(&identity["linked_at"])) {
            (true, Some(at)) => format!(" (self-service link, {at})"),
            (true, None) => " (self-service link)".into(),
            (false, _) => String::new(),
        };
        say!("{:<11}{subject} at {issuer}{how}", "Linked");
    }
}

fn time(seconds: &Value) -> Option<chrono::DateTime<chrono::Utc>> {
    chrono::DateTime::from_timestamp(seconds.as_i64()?, 0)
}

pub fn shown(value: &Value) -> String {
    match value {
        Value::Array(items) => {
            Shown(&Vec::from_iter(items.iter().filter_map(Value::as_str)).join(", ")).to_string()
        }
        one => Shown(one.as_str().unwrap_or_default()).to_string(),
    }
}
