//! Making, listing and revoking a user's personal tokens.

use std::sync::Arc;

use serde_json::{Value, json};

use super::Call;
use crate::accounts::PROPAGATION_TIME;
use crate::decision::personal_tokens::{self, Order};
use crate::decision::{self, Code, Context, Refusal};
use crate::model::{Auth, Mode, Request, UserId};
use crate::store::PersonalToken;

const REASON: &str = "personal_tokens";

pub async fn create(call: Arc<Call>) -> Result<Value, Refusal> {
    let request = call.request();
    let mut cx = Context::new(&call.engine, &request, Mode::Live);
    let order = serde_json::from_slice::<Order>(&call.body).map_err(|_| {
        Code::InvalidRequest
            .because(r#"Send the JSON {"name": "...", "expires_in": SECONDS, "read_only": false}."#)
    });
    let made = personal_tokens::create(&mut cx, &request, order).await;
    let (token, row) = call.record(&cx, &request, REASON, made)?;
    let mut answer = describe(&row, row.expires_at);
    answer["token"] = token.expose().into();
    Ok(answer)
}

pub async fn list(call: Arc<Call>) -> Result<Value, Refusal> {
    let (request, accounts) = (call.request(), &call.engine.accounts);
    let mut cx = Context::new(&call.engine, &request, Mode::DryRun);
    let limits = personal_tokens::limits(&cx)?;
    let tokens = match owner(&call, &mut cx, &request).await?.map(|user| user.to_string()) {
        Some(user) => {
            cx.ask_store(accounts.read(accounts.store.personal_tokens(Some(&user)))).await?
        }
        None => Vec::new(),
    };
    let tokens = Vec::from_iter(tokens.iter().map(|token| describe(token, limits.expiry(token))));
    Ok(json!({ "tokens": tokens, "max_lifetime": limits.max_lifetime.as_secs() }))
}

pub async fn revoke(call: Arc<Call>) -> Result<Value, Refusal> {
    let (request, accounts) = (call.request(), &call.engine.accounts);
    let mut cx = Context::new(&call.engine, &request, Mode::DryRun);
    personal_tokens::limits(&cx)?;
    let not_found = || Code::NotFound.because("You have no such personal token.");
    let user = owner(&call, &mut cx, &request).await?.ok_or_else(not_found)?;
    let revoke = accounts.store.revoke_personal_token(call.id(), Some(user), "self-service");
    if !cx.ask_store(accounts.write(revoke)).await? {
        return Err(not_found());
    }
    tokio::time::sleep(PROPAGATION_TIME).await;
    Ok(json!({ "revoked": true }))
}

/// `None` for a newcomer, who has no account yet.
async fn owner(
    call: &Call,
    cx: &mut Context<'_>,
    request: &Request<'_>,
) -> Result<Option<UserId>, Refusal> {
    let user = decision::authenticate(cx, request).await.and_then(|caller| match caller.auth {
        Auth::Jwt => Ok(caller.user.known().map(|account| account.id)),
        _ => Err(Code::PersonalTokenNotAllowed.because("Log in to see or revoke personal tokens.")),
    });
    call.record(cx, request, REASON, user)
}

fn describe(token: &PersonalToken, expires_at: i64) -> Value {
    json!({
        "id": token.id,
        "name": token.name,
        "read_only": token.read_only,
        "created_at": token.created_at,
        "expires_at": expires_at,
        "last_used_at": token.last_used_at,
    })
}
