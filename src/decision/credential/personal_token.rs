//! A personal token, which stands for the token that made it.

use super::Bearer;
use crate::decision::{Code, Context, Refusal, account};
use crate::model::{Auth, Mode};
use crate::util::secret::Digest;

pub async fn verify<'r>(cx: &mut Context<'_>, raw: &str) -> Result<Bearer<'r>, Refusal> {
    cx.facts.auth = Some(Auth::Personal);
    let (engine, digest) = (cx.engine, Digest::of(raw));
    let Some(limits) = engine.settings.personal_tokens else {
        return Err(Refusal::invalid_token("this REANA accepts no personal tokens"));
    };
    let unknown =
        || Refusal::invalid_token("there is no such personal token; it may have been revoked");
    let stored = match engine.accounts.cached_personal_token(&digest) {
        Some(stored) => stored,
        None => {
            cx.ask_store(engine.accounts.find_personal_token(digest)).await?.ok_or_else(unknown)?
        }
    };
    let (row, now) = (&stored.row, engine.clock.now());
    let expires_at = limits.expiry(row);
    let token = engine.verifier.stand_in(
        &stored.identity,
        row.jti.as_deref(),
        &stored.origin,
        (digest, expires_at),
    )?;
    (cx.facts.token, cx.facts.is_read_only) = (Some(token.clone()), row.read_only);
    if now >= expires_at {
        return Err(Code::TokenExpired
            .because("The personal token has expired. Make a new one with `reana-authz personal-tokens create`."));
    }
    // Its identity may have gone to another account, and must never make a new one.
    if account::find(cx, &token).await?.is_none_or(|account| account.id != row.user_id) {
        return Err(unknown());
    }
    if cx.login_mode == Mode::Live {
        engine.accounts.note_use(&stored, now);
    }
    // No issuer and no upstream is ever shown the token itself.
    Ok(Bearer {
        attributes: token.attributes.clone(),
        token,
        raw: "".into(),
        is_from_cookie: false,
    })
}
