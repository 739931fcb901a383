//! A sign-in under way: the code flow with PKCE. Its state is sealed in a cookie, so that starting
//! one writes nothing, and only the browser that started it can finish it.

use std::sync::Arc;
use std::time::Duration;

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use serde::{Deserialize, Serialize};

use super::grant::{self, Grant};
use super::{Error, Logins};
use crate::oauth::Denied;
use crate::oauth::http::SafeUrl;
use crate::token::{Issuer, Profile, Verifier};
use crate::util::secret::{Digest, random_text};
use crate::util::text::Shown;

const LIFETIME: Duration = Duration::from_secs(900);
/// Sign-ins in this many tabs of a browser can overlap.
const TABS: usize = 3;
/// Browsers drop a cookie of over 4096 bytes.
const COOKIE_LIMIT: usize = 3600;
/// Anyone can bring a made-up code, so a failure holds its turn at the provider for this long.
const CODE_PACE: Duration = Duration::from_millis(100);
const LONGEST_NEXT: usize = 2048;
const UNSAFE: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>');

#[derive(Serialize, Deserialize)]
struct Attempt {
    issuer: String,
    /// `state`, `nonce` and the PKCE verifier are derived from it.
    seed: String,
    next: String,
    expires_at: i64,
    /// Its code is spent, and it stays only to tie the [`Ticket`] to this browser.
    has_ticket: bool,
}

/// The parameters with which the provider sends the browser back.
pub struct Answer {
    pub state: String,
    pub issuer: Option<String>,
    /// The code, or the provider's words on why there is none.
    pub code: Result<String, String>,
}

/// A sign-in that the provider has confirmed, and that has no login yet. While a page asks the
/// person something, it waits sealed in that page's form.
#[derive(Serialize, Deserialize)]
pub struct Ticket {
    pub issuer: String,
    pub next: String,
    /// Fixed here, so that a form that is sent twice makes one login.
    pub(super) cookie: String,
    pub(super) grant: Grant,
    pub(super) subject: Option<String>,
    pub(super) sid: Option<String>,
    /// Names its attempt.
    state: String,
}

impl Attempt {
    fn derive(&self, name: &str) -> String {
        Digest::of([name, &self.seed].concat()).base64url()
    }
}

impl Ticket {
    pub fn access_token(&self) -> &str {
        self.grant.access_token.expose()
    }
}

impl Logins {
    /// Where to send the browser, and its `Set-Cookie`. `cookie` has its other tabs' sign-ins.
    pub async fn begin(
        &self,
        issuer: &Issuer,
        next: &str,
        cookie: Option<&[u8]>,
    ) -> Result<(SafeUrl, String), Error> {
        let url = issuer.provider.endpoints.url("authorization_endpoint").await;
        let attempt = Attempt {
            issuer: issuer.config.issuer.to_string(),
            seed: random_text()?,
            next: local_path(next),
            expires_at: self.deadline(),
            has_ticket: false,
        };
        let login = &issuer.config.login;
        // Keycloak renews without it, and its offline tokens would outlast a logout there.
        let is_keycloak = matches!(issuer.config.profile, Profile::Keycloak | Profile::Cern);
        let mut scopes = Vec::from_iter(login.scopes.iter().map(String::as_str));
        scopes.retain(|&scope| scope != "openid" && !(is_keycloak && scope == "offline_access"));
        scopes.insert(0, "openid");
        // OpenID Connect lets a provider ignore `offline_access` without this.
        let consent =
            issuer.config.profile == Profile::Generic && scopes.contains(&"offline_access");
        let challenge = Digest::of(attempt.derive("verifier")).base64url();
        let url = url.map_err(|_| Error::IssuerUnavailable)?.with_parameters([
            ("response_type", "code"),
            ("client_id", login.web_client_id.as_deref().unwrap_or_default()),
            ("redirect_uri", &self.settings.redirect_uri()),
            ("scope", &scopes.join(" ")),
            ("state", &attempt.derive("state")),
            ("nonce", &attempt.derive("nonce")),
            ("code_challenge", &challenge),
            ("code_challenge_method", "S256"),
        ]);
        let more = login.parameters.iter().map(|(name, value)| (*name, value.as_str()));
        let url = url.with_parameters(more.chain(consent.then_some(("prompt", "consent"))));
        let mut attempts = self.attempts(cookie);
        attempts.insert(0, attempt);
        Ok((url, self.set_attempts(attempts)?))
    }

    /// Trades the code for tokens. Also returns the `Set-Cookie` by which the attempt is spent.
    pub async fn finish(
        &self,
        answer: Answer,
        cookie: Option<&[u8]>,
        verifier: &Verifier,
        client: &str,
    ) -> (Result<Ticket, Error>, Option<String>) {
        let mut attempts = self.attempts(cookie);
        let is_answered = |own: &Attempt| !own.has_ticket && own.derive("state") == answer.state;
        let Some(at) = attempts.iter().position(is_answered) else {
            let why = "This sign-in was not started in this browser, is over 15 minutes old, or has \
                       been used already.";
            return (Err(Error::Failed(why.into())), None);
        };
        let attempt = attempts.remove(at);
        let ticket = self.redeem(&attempt, answer, verifier, client).await;
        if ticket.is_ok() {
            let (next, expires_at) = (String::new(), self.deadline());
            attempts.insert(0, Attempt { next, expires_at, has_ticket: true, ..attempt });
        }
        (ticket, self.set_attempts(attempts).ok())
    }

    pub fn seal_ticket(&self, ticket: &Ticket) -> Result<String, Error> {
        Ok(self.settings.key.seal("ticket", ticket)?)
    }

    /// A page stays in the browser's history, so its ticket counts only beside the cookie.
    pub fn open_ticket(&self, sealed: &str, cookie: Option<&[u8]>) -> Result<Ticket, Error> {
        let ticket = self.settings.key.open::<Ticket>("ticket", sealed.as_bytes());
        let attempts = self.attempts(cookie);
        let is_awaited = |ticket: &Ticket| {
            attempts.iter().any(|own| own.has_ticket && own.derive("state") == ticket.state)
        };
        let why = "This page is from another browser, is over 15 minutes old, or has been used \
                   already.";
        ticket.filter(is_awaited).ok_or_else(|| Error::Failed(why.into()))
    }

    /// The `Set-Cookie` after which the browser cannot use the ticket again.
    pub fn spend_ticket(&self, ticket: &Ticket, cookie: Option<&[u8]>) -> Option<String> {
        let mut attempts = self.attempts(cookie);
        attempts.retain(|own| own.derive("state") != ticket.state);
        self.set_attempts(attempts).ok()
    }

    async fn redeem(
        &self,
        attempt: &Attempt,
        answer: Answer,
        verifier: &Verifier,
        client: &str,
    ) -> Result<Ticket, Error> {
        let other_issuer = || {
            Error::Failed("The answer came from another identity provider than you chose.".into())
        };
        let issuer = self.issuer(&attempt.issuer).ok_or_else(other_issuer)?;
        if !is_from(issuer, answer.issuer.as_deref()).await? {
            return Err(other_issuer());
        }
        let refused = |why: &dyn std::fmt::Display| {
            Error::Failed(format!("Your identity provider did not sign you in: {why}"))
        };
        let form = [
            ("grant_type", "authorization_code"),
            ("code", &answer.code.map_err(|why| refused(&Shown(&why)))?),
            ("redirect_uri", &self.settings.redirect_uri()),
            ("code_verifier", &attempt.derive("verifier")),
        ];
        let _turn = self.codes.acquire().await;
        let pace = tokio::time::sleep(CODE_PACE);
        let tokens = grant::request(issuer, &form).await;
        if tokens.is_err() {
            pace.await;
        }
        let tokens = tokens.map_err(|error| {
            error
                .downcast_ref::<Denied>()
                .map_or(Error::IssuerUnavailable, |denied| refused(denied))
        })?;
        let id_token = tokens.id_token.as_ref().ok_or_else(|| refused(&"it gave no ID token."))?;
        let session =
            verifier.verify_id_token(id_token.expose(), &attempt.derive("nonce"), client).await;
        let session = session.map_err(|error| Error::of_token("ID token", error))?;
        if !Arc::ptr_eq(&session.issuer, issuer) {
            return Err(other_issuer());
        }
        Ok(Ticket {
            issuer: attempt.issuer.clone(),
            next: attempt.next.clone(),
            cookie: self.settings.key.seal("login", &random_text()?)?,
            grant: Grant::new(tokens, None, self.clock.now()),
            subject: session.subject,
            sid: session.sid,
            state: attempt.derive("state"),
        })
    }

    fn attempts(&self, cookie: Option<&[u8]>) -> Vec<Attempt> {
        let all =
            cookie.and_then(|cookie| self.settings.key.open::<Vec<Attempt>>("attempts", cookie));
        all.into_iter().flatten().filter(|attempt| self.clock.now() < attempt.expires_at).collect()
    }

    fn set_attempts(&self, mut attempts: Vec<Attempt>) -> Result<String, Error> {
        let name = self.settings.sign_in_cookie();
        attempts.truncate(TABS);
        while !attempts.is_empty() {
            let sealed = self.settings.key.seal("attempts", &attempts)?;
            if sealed.len() <= COOKIE_LIMIT {
                return Ok(self.settings.set_cookie(name, &sealed, LIFETIME));
            }
            attempts.pop();
        }
        Ok(self.settings.set_cookie(name, "", Duration::ZERO))
    }

    fn deadline(&self) -> i64 {
        self.clock.now() + LIFETIME.as_secs() as i64
    }
}

/// RFC 9207: one issuer's code must not go to another. Those that send `iss` say so.
async fn is_from(issuer: &Issuer, named: Option<&str>) -> Result<bool, Error> {
    if let Some(named) = named {
        return Ok(issuer.config.is_called(named));
    }
    let discovery = issuer.provider.endpoints.throttled_discovery().await;
    let fields = &discovery.ok_or(Error::IssuerUnavailable)?.fields;
    Ok(fields
        .get("authorization_response_iss_parameter_supported")
        .is_none_or(|sends| sends != true))
}

/// `next`, fit for a `Location`, if it is a path on our own origin; or else `/`.
pub fn local_path(next: &str) -> String {
    // Browsers read a backslash as a slash, and skip tabs and line ends.
    let is_local = next.starts_with('/')
        && !next.starts_with("//")
        && !next.contains(|c: char| c == '\\' || c.is_control());
    let encoded = utf8_percent_encode(next, UNSAFE).to_string();
    if is_local && encoded.len() <= LONGEST_NEXT { encoded } else { "/".into() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn next_is_a_local_path_or_is_ignored() {
        for (next, kept) in [("/a?b=%2F#c", "/a?b=%2F#c"), ("/é <", "/%C3%A9%20%3C")] {
            assert_eq!(local_path(next), kept);
        }
        let long = "/a".repeat(LONGEST_NEXT);
        for next in
            ["", "a", "//a.test", "/\\a.test", "/\t/a.test", "https://a.test", "@a.test", &long]
        {
            assert_eq!(local_path(next), "/", "{next}");
        }
    }
}
