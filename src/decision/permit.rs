//! An allow, and what it changes in the request on its way upstream.

use std::borrow::Cow;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::{Caller, Request, cookies, credential, headers, query};
use crate::config::Cookie;
use crate::reana::{GITLAB_HEADER, JWT_COOKIE, SESSION_COOKIES};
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
        permit.rewrite_query(request, forward.access_token);
        match forward.bearer {
            Some(token) => permit.set.push(("authorization", format!("Bearer {token}"))),
            // Without a caller other schemes stay: a notebook's own token travels in this header.
            None if caller.is_none()
                && !request.values("authorization").any(credential::mentions_bearer) => {}
            None => permit.remove.push("authorization".into()),
        }
        permit
    }

    /// Leaves the credentials for REANA to judge, and takes out only the identity headers.
    pub(super) fn shadow(request: &Request<'_>) -> Self {
        let forward = Forward { tokens: true, session: true, gitlab: true, ..Forward::default() };
        Self::new("shadow", request, None, forward, None)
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
        let jwt_cookies = [JWT_COOKIE, cookie.map_or(JWT_COOKIE, |cookie| &cookie.name)];
        let unwanted = |piece: &&[u8]| {
            !forward.session && SESSION_COOKIES.iter().any(|name| cookies::may_hold(piece, name))
                || !forward.jwt_cookie
                    && !forward.tokens
                    && jwt_cookies.iter().any(|name| cookies::may_hold(piece, name))
        };
        if !cookies::pieces(request).any(|piece| unwanted(&piece)) {
            return;
        }
        let kept = cookies::pieces(request).filter(|piece| !unwanted(piece));
        let kept: Vec<&str> = kept.filter_map(|piece| std::str::from_utf8(piece).ok()).collect();
        if kept.is_empty() {
            self.remove.push("cookie".into());
        } else {
            self.set.push(("cookie", kept.join("; ")));
        }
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
