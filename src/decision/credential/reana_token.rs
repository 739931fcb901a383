//! One of REANA's own tokens, as an access token or as a GitLab webhook's secret.

use super::{Principal, Verified};
use crate::decision::{Code, Context, Refusal, Settings, account};
use crate::model::{Auth, LONGEST_TEXT, Request};
use crate::reana::GITLAB_HEADER;
use crate::util::secret::Secret;

/// The token of a GitLab webhook. REANA would prefer it to `token`, so the two must not differ.
pub fn find_gitlab<'a>(
    request: &Request<'a>,
    token: Option<&str>,
) -> Result<Option<&'a str>, Refusal> {
    let mut values = request.values(GITLAB_HEADER).filter(|value| !value.is_empty());
    let Some(value) = values.next() else { return Ok(None) };
    let hook = std::str::from_utf8(value).map_err(|_| Refusal::invalid_token("it is not text"))?;
    if values.next().is_some() || hook.contains(',') || token.is_some_and(|token| token != hook) {
        return Err(Refusal::ambiguous());
    }
    Ok(Some(hook))
}

pub async fn verify<'r>(
    cx: &mut Context<'_>,
    auth: Auth,
    raw: &str,
) -> Result<Verified<'r>, Refusal> {
    cx.facts.auth = Some(auth);
    let settings = cx.settings();
    if auth == Auth::Legacy {
        check_still_accepted(settings, cx.engine.clock.now())?;
    }
    let unknown = || match auth {
        Auth::Gitlab => Code::InvalidToken.because(
            "The webhook's secret (X-Gitlab-Token) is not a user's current REANA token. \
             Connect the GitLab project to REANA again.",
        ),
        _ => refusal(Code::InvalidToken, "The access token is not valid.", settings),
    };
    let sealed = sealed(raw, settings).ok_or_else(unknown)?;
    let owner = cx.ask_store(cx.engine.accounts.find_legacy(&sealed)).await?.ok_or_else(unknown)?;
    let active = owner.tokens.iter().find(|token| token.sealed == sealed);
    let checked = account::check_standing(cx, &owner, active.is_some_and(|token| token.revoked))?;
    active.ok_or_else(unknown)?;
    Ok(Verified::Here(Principal::Account(checked, auth)))
}

/// The token as REANA would have stored it.
pub fn sealed(raw: &str, settings: &Settings) -> Option<Secret> {
    settings.legacy.cipher.as_ref().filter(|_| raw.len() <= LONGEST_TEXT)?.seal(raw)
}

fn check_still_accepted(settings: &Settings, now: i64) -> Result<(), Refusal> {
    if !settings.legacy.accept_tokens {
        let why = "The access token is not a signed JWT, and REANA's own tokens are not accepted.";
        return Err(refusal(Code::InvalidToken, why, settings));
    }
    if let Some(sunset) = settings.legacy.sunset.filter(|at| at.timestamp() <= now) {
        let why = format!("REANA's own tokens stopped working on {}.", sunset.date_naive());
        return Err(refusal(Code::LegacyTokenRetired, &why, settings));
    }
    Ok(())
}

fn refusal(code: Code, why: &str, settings: &Settings) -> Refusal {
    code.because(format!("{why} {}", settings.legacy.how_to_log_in()))
}
