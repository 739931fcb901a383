//! An allow, and what it changes in the request on its way upstream.

use std::borrow::Cow;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::routes::any_reading;
use super::{Caller, Request, cookies, credential, headers, query};
use crate::config::Cookie;
use crate::reana::routes::{is_surely_api, is_surely_server};
use crate::reana::{GITLAB_HEADER, JWT_COOKIE, RENEWAL_COOKIE, SESSION_COOKIES};
use crate::secret::Secret;

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');

/// Leave to pass. Only `decision` can make one.
pub struct Permit {
    pub reason: &'static str,
    /// Headers that replace whatever the client sent under these names.
    pub set: Vec<(&'static str, String)>,
    pub remove: Vec<Cow<'static, str>>,
    /// The new path and query, if they change.
    pub target: Option<String>,
    /// The query may also stay as it is: no token in it can name another user.
    pub target_is_optional: bool,
    /// Headers for the response.
    pub notice: Vec<(&'static str, String)>,
    _sealed: (),
}

/// The credentials that the upstream gets. All others are taken out.
#[derive(Default)]
pub struct Forward<'a> {
    pub bearer: Option<&'a str>,
    pub access_token: Option<Secret>,
    pub gitlab: bool,
    pub session: bool,
    pub jwt_cookie: bool,
    /// The JWT to send in the configured cookie, in place of whatever the client sent there.
    pub cookie_token: Option<&'a str>,
    /// The request may end at the UI or a notebook, which get a notebook's password and no more.
    pub elsewhere: bool,
    /// The request comes back to our own endpoints, which need its token where it is.
    pub tokens: bool,
    /// Any token in the query is the one that named the user, or REANA reads none on this route.
    pub query_is_harmless: bool,
}

impl Permit {
    pub(super) fn new(
        reason: &'static str,
        request: &Request<'_>,
        caller: Option<&Caller>,
        forward: Forward<'_>,
        cookie: Option<&Cookie>,
    ) -> Self {
        let set = caller.map(headers::describe).unwrap_or_default();
        let target_is_optional = forward.query_is_harmless && forward.access_token.is_none();
        let mut permit = Self {
            reason,
            set,
            remove: Vec::new(),
            target: None,
            target_is_optional,
            notice: Vec::new(),
            _sealed: (),
        };
        permit.drop_reserved(request, forward.gitlab);
        permit.drop_cookies(request, &forward, cookie);
        if forward.tokens {
            return permit;
        }
        if forward.elsewhere {
            permit.clean_referer(request);
        }
        permit.rewrite_query(request, forward.access_token);
        match forward.bearer {
            Some(token) => permit.set.push(("authorization", format!("Bearer {token}"))),
            // Other schemes may stay: a notebook's own token travels in this header.
            None if (caller.is_none() || forward.elsewhere)
                && !request.values("authorization").any(credential::mentions_bearer) => {}
            None => permit.remove.push("authorization".into()),
        }
        permit
    }

    /// Takes out the identity headers, and leaves the credentials for REANA's server to judge.
    /// They still go nowhere else, as far as the proxy can see to that without a refusal.
    pub(super) fn shadow(request: &Request<'_>, cookie: Option<&Cookie>) -> Self {
        let elsewhere = any_reading(request, |path| !is_surely_server(path))
            .unwrap_or_else(|_| !is_surely_api(request.path().as_bytes()));
        let forward = Forward {
            tokens: !elsewhere,
            gitlab: !elsewhere,
            session: !elsewhere,
            jwt_cookie: !elsewhere,
            elsewhere,
            query_is_harmless: true,
            ..Forward::default()
        };
        Self::new("shadow", request, None, forward, cookie)
    }

    /// For a request that leaves this instance. Nothing that names a user here goes along.
    pub(super) fn abroad(
        reason: &'static str,
        request: &Request<'_>,
        forward: Forward<'_>,
    ) -> Self {
        let anonymous = forward.bearer.is_none();
        let mut permit = Self::new(reason, request, None, forward, None);
        permit.set.retain(|(name, _)| *name != "cookie");
        let names = ["cookie", "referer"].into_iter().chain(anonymous.then_some("authorization"));
        permit.remove.extend(names.map(Cow::Borrowed));
        permit
    }

    fn drop_reserved(&mut self, request: &Request<'_>, keep_gitlab: bool) {
        // The fixed names go whether or not we saw them, as a proxy may show us only some headers.
        let fixed = || headers::ALL.into_iter().chain([GITLAB_HEADER]);
        let stays = |name: &str| {
            self.set.iter().any(|(set, _)| *set == name) || keep_gitlab && name == GITLAB_HEADER
        };
        self.remove = fixed().filter(|name| !stays(name)).map(Cow::Borrowed).collect();
        for &(name, _) in &request.headers {
            if headers::is_reserved(name) && !fixed().any(|known| known.eq_ignore_ascii_case(name))
            {
                self.remove.push(name.to_owned().into());
            }
        }
    }

    fn drop_cookies(
        &mut self,
        request: &Request<'_>,
        forward: &Forward<'_>,
        cookie: Option<&Cookie>,
    ) {
        if forward.session && forward.jwt_cookie {
            return;
        }
        let configured = cookie.map_or(JWT_COOKIE, |cookie| &cookie.name);
        let withheld = || {
            let sessions = SESSION_COOKIES.into_iter().filter(|_| !forward.session);
            let jwts = [JWT_COOKIE, configured].into_iter().filter(|_| !forward.jwt_cookie);
            sessions.chain(jwts).chain(forward.elsewhere.then_some(RENEWAL_COOKIE))
        };
        let harmless = |piece: &&[u8]| cookies::is_harmless(piece, withheld());
        let added = forward.cookie_token.map(|token| format!("{configured}={token}"));
        if added.is_none() && cookies::pieces(request).all(|piece| harmless(&piece)) {
            return;
        }
        let others = cookies::pieces(request).filter(harmless);
        let others = others.filter_map(|piece| std::str::from_utf8(piece).ok().map(Cow::Borrowed));
        // Ours comes first, where no other cookie's open quote can swallow it.
        let kept = Vec::from_iter(added.map(Cow::Owned).into_iter().chain(others));
        if kept.is_empty() {
            self.remove.push("cookie".into());
        } else {
            self.set.push(("cookie", kept.join("; ")));
        }
    }

    /// A page that was opened with `?access_token=` names that address to all that it loads.
    fn clean_referer(&mut self, request: &Request<'_>) {
        let cleaned = request.values("referer").find_map(|referer| {
            let referer = String::from_utf8_lossy(referer);
            let (page, query) = referer.split_once('?')?;
            query::has_token(query).then(|| page.to_owned())
        });
        self.set.extend(cleaned.map(|page| ("referer", page)));
    }

    fn rewrite_query(&mut self, request: &Request<'_>, access_token: Option<Secret>) {
        let added = access_token
            .map(|token| format!("access_token={}", utf8_percent_encode(token.expose(), ESCAPED)));
        let query = request.query().filter(|query| !query.is_empty() || added.is_none());
        let mut pieces = query.map(query::without_tokens).unwrap_or_default();
        pieces.extend(added.as_deref());
        let mut target = Cow::Borrowed(request.path());
        if !pieces.is_empty() {
            target = format!("{target}?{}", pieces.join("&")).into();
        }
        self.target = (target != request.target).then(|| target.into_owned());
    }
}
