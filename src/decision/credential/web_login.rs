//! The cookie of our own web login, which stands for the provider's current access token.

use super::{Bearer, access_token, header_or_query};
use crate::decision::{Code, Context, Refusal, Settings, cookies, cross_site, notebooks};
use crate::model::{Auth, Mode, Request};
use crate::web_login::Error;

pub fn find<'r>(request: &Request<'r>, settings: &Settings) -> Result<Option<&'r [u8]>, Refusal> {
    let Some(web_login) = &settings.web_login else { return Ok(None) };
    let Some(cookie) = cookies::only_value(request, web_login.login_cookie())? else {
        return Ok(None);
    };
    cross_site::check(request, std::slice::from_ref(&web_login.origin))?;
    Ok(Some(cookie))
}

pub async fn verify<'r>(cx: &mut Context<'_>, cookie: &[u8]) -> Result<Bearer<'r>, Refusal> {
    let logins = cx.engine.logins.as_ref().ok_or(Error::Ended)?;
    let login = match logins.cached(cookie) {
        Some(login) => login?,
        None => cx.ask_store(logins.load(cookie, cx.login_mode)).await.map_err(|refusal| {
            // A missed deadline is blamed on whoever kept us waiting.
            let is_late = refusal.code == Code::StoreUnavailable && logins.is_renewing(cookie);
            if is_late { Refusal::issuer_unavailable() } else { refusal }
        })?,
    };
    (cx.facts.auth, cx.facts.login) = (Some(Auth::Jwt), Some(login.clone()));
    let bearer =
        access_token::verify_by(cx, login.digest, login.access_token.expose().to_owned().into())
            .await?;
    if bearer.token.identity != login.identity || bearer.token.actor().is_some() {
        return Err(Refusal::invalid_token("it is not of the person who signed in"));
    }
    Ok(bearer)
}

/// Ends a login whose token or user is no longer accepted, and words the refusal for a browser.
pub fn refuse(cx: &Context<'_>, request: &Request<'_>, mut refusal: Refusal) -> Refusal {
    let Some(logins) = cx.engine.logins.clone() else { return refusal };
    let is_signed_out = refusal.code.status() == 401;
    if let Some(login) = cx.facts.login.clone() {
        if (is_signed_out || refusal.code == Code::UserBlocked) && cx.login_mode == Mode::Live {
            let logins = logins.clone();
            tokio::spawn(async move { logins.end_refused(&login.id).await });
        } else if refusal.code.status() == 403 {
            // The web interface shows the message on a page that has no button.
            refusal.message.to_mut().push_str(" To sign out, open /api/authz/ on this server.");
        }
    }
    if !is_signed_out || header_or_query::find(request) != Ok(None) {
        return refusal;
    }
    if let Some(next) = notebooks::page_to_return_to(request, cx) {
        return Code::SignIn.to(logins.settings.sign_in_url(&next));
    }
    // By these words REANA's web interface knows to show its sign-in page.
    refusal.message.to_mut().insert_str(0, "User not signed in. ");
    refusal
}
