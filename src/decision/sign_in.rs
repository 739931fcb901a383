//! Who is given a web login: whoever the provider's access token would let in.

use super::credential::Credential;
use super::linking::link_with;
use super::{Code, Context, Refusal, Settings, User, cross_site, identify, within_limit};
use crate::model::Request;
use crate::web_login::{Logins, Ticket, local_path};

/// What the person has chosen, if they have been asked.
pub enum Choice<'a> {
    NotAsked,
    Create,
    /// With the token that proves their old account.
    Link(&'a str),
}

pub enum Admission {
    /// With the `Set-Cookie` of the login.
    SignedIn(String),
    /// They may have an old account under another email, and two cannot be merged later.
    Newcomer { email: String },
}

/// Sends the web interface's own sign-in and sign-out on to our endpoints.
pub(super) fn redirect(request: &Request<'_>, settings: &Settings) -> Option<Refusal> {
    let web_login = settings.web_login.as_ref()?;
    if request.is("POST") {
        return Some(Code::SignOut.to(format!("{}/api/authz/logout", web_login.origin)));
    }
    let mut query = url::form_urlencoded::parse(request.query().unwrap_or_default().as_bytes());
    let next = query.find(|(name, _)| name == "next").unwrap_or_default().1;
    Some(Code::SignIn.to(web_login.sign_in_url(&local_path(&next))))
}

/// For an endpoint that acts on a browser's word without verifying its cookie.
pub fn check_same_site(request: &Request<'_>, logins: &Logins) -> Result<(), Refusal> {
    cross_site::check(request, std::slice::from_ref(&logins.settings.origin))
}

pub async fn admit(
    cx: &mut Context<'_>,
    request: &Request<'_>,
    (logins, ticket): (&Logins, &Ticket),
    choice: Choice<'_>,
) -> Result<Admission, Refusal> {
    if cx.settings().shadow {
        return Err(
            Code::SignInFailed.because("Nobody signs in while this service runs in shadow mode.")
        );
    }
    let raw = within_limit(ticket.access_token())?;
    let token = || Credential::Token(raw.into());
    let bearer = token().verify_identity(cx).await?.filter(|bearer| {
        bearer.token.actor().is_none() && *bearer.token.identity.issuer == ticket.issuer
    });
    let bearer =
        bearer.ok_or_else(|| Refusal::invalid_token("it is not your identity provider's"))?;
    match choice {
        Choice::NotAsked if cx.settings().legacy.tokens_work(cx.engine.clock.now()) => {
            if let User::ToBeCreated { email } =
                identify(&mut cx.dry_run(), token(), &[]).await?.user
            {
                return Ok(Admission::Newcomer { email });
            }
        }
        Choice::NotAsked | Choice::Create => {}
        Choice::Link(proof) => drop(link_with(cx, token(), proof).await?),
    }
    let caller = identify(cx, token(), &[]).await?;
    let account = caller.user.known().ok_or_else(Refusal::store_unavailable)?;
    let user_agent = request.header("user-agent").unwrap_or_default();
    let cookie = cx.ask_store(logins.create(ticket, account, &bearer.token.identity, user_agent));
    cookie.await.map(Admission::SignedIn)
}
