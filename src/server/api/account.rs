//! `whoami`, `link` and `unlink`.

use std::sync::Arc;

use serde::Deserialize;
use serde_json::{Value, json};

use super::Call;
use crate::accounts::PROPAGATION_TIME;
use crate::decision::{self, Code, Context, Refusal};
use crate::model::{Identity, Mode};
use crate::util::secret::Secret;

pub async fn whoami(call: Arc<Call>) -> Result<Value, Refusal> {
    let request = call.request();
    // Someone who is about to link an old account must not be given a new one first.
    let only_look = call.parameter("provision").is_some_and(|value| value == "false");
    let mut cx =
        Context::new(&call.engine, &request, if only_look { Mode::DryRun } else { Mode::Live });
    let caller = decision::authenticate(&mut cx, &request).await;
    let caller = call.record(&cx, &request, "whoami", caller)?;
    let user = caller.user.known().map(|account| account.id);
    let mappings = match user {
        Some(user) => cx.ask_store(call.engine.accounts.mappings(user)).await?,
        None => Vec::new(),
    };
    let identities = mappings.iter().map(|m| json!({ "issuer": m.issuer, "subject": m.subject }));
    let links = mappings.iter().map(|mapping| {
        json!({
            "issuer": mapping.issuer,
            "subject": mapping.subject,
            "linked_by": mapping.self_service_at.map(|_| "self-service"),
            "linked_at": mapping.self_service_at,
            "removable": caller.may_remove(mapping, &mappings).is_ok(),
        })
    });
    let token = caller.bearer.as_ref().map(|bearer| &bearer.token);
    let attributes =
        caller.bearer.as_ref().map(|bearer| bearer.attributes.clone()).unwrap_or_default();
    Ok(json!({
        "user_id": user,
        "pending": user.is_none(),
        "email": caller.user.email(),
        "name": attributes.name,
        "auth": caller.auth.name(),
        "actor": token.and_then(|token| token.actor()),
        "issuer": token.map(|token| &*token.identity.issuer),
        "subject": token.map(|token| &*token.identity.subject),
        "expires_at": token.map(|token| token.expires_at),
        "groups": attributes.groups.clone().unwrap_or_default(),
        "roles": attributes.roles.clone().unwrap_or_default(),
        "scopes": attributes.scopes.clone().unwrap_or_default(),
        "identities": identities.collect::<Vec<_>>(),
        "links": links.collect::<Vec<_>>(),
    }))
}

pub async fn unlink(call: Arc<Call>) -> Result<Value, Refusal> {
    #[derive(Deserialize)]
    struct Named {
        issuer: String,
        subject: String,
    }
    let request = call.request();
    let mut cx = Context::new(&call.engine, &request, Mode::DryRun);
    let named = serde_json::from_slice::<Named>(&call.body).map_err(|_| {
        Code::InvalidRequest.because(r#"Send the JSON {"issuer": "...", "subject": "..."}."#)
    });
    let identity = named.map(|n| Identity { issuer: n.issuer.into(), subject: n.subject.into() });
    let removed = decision::unlink(&mut cx, &request, identity).await;
    call.record(&cx, &request, "unlink", removed)?;
    tokio::time::sleep(PROPAGATION_TIME).await;
    Ok(json!({ "removed": true }))
}

pub async fn link(call: Arc<Call>) -> Result<Value, Refusal> {
    #[derive(Deserialize)]
    struct Proof {
        account_token: Secret,
    }
    let request = call.request();
    let mut cx = Context::new(&call.engine, &request, Mode::Live);
    let proof = serde_json::from_slice::<Proof>(&call.body).ok();
    let proof = proof.as_ref().map(|proof| proof.account_token.expose().trim());
    let proof = proof.filter(|proof| !proof.is_empty()).ok_or_else(|| {
        Code::InvalidRequest
            .because(r#"Send the JSON {"account_token": "a token of the account"}."#)
    });
    let link = decision::link(&mut cx, &request, proof).await;
    let link = call.record(&cx, &request, "link", link)?;
    if link.is_new {
        // The caller's next request may go to a replica that remembers them as unknown.
        tokio::time::sleep(PROPAGATION_TIME).await;
    }
    Ok(json!({
        "user_id": link.account.id,
        "email": link.account.email,
        "issuer": &*link.identity.issuer,
        "subject": &*link.identity.subject,
        "linked": link.is_new,
    }))
}
