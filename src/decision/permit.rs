//! An allow, and what it changes in the request on its way upstream.

use std::borrow::Cow;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::{Caller, Settings, cookies, credential, headers, query};
use crate::model::Request;
use crate::reana::{GITLAB_HEADER, JWT_COOKIE, RENEWAL_COOKIE, SESSION_COOKIES};
use crate::web_login;

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');

/// An allow. Only `decision` can make one.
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
#[derive(Clone, Copy)]
pub enum Forward<'a> {
    Nothing,
    /// All that the client sent for REANA.
    Everything,
    /// All that the client sent: the next hop asks us again.
    Undecided,
    /// The client's tokens, where they are: the request comes back to our own endpoints.
    Tokens,
    /// Invenio's cookies.
    Session,
    /// The JWT cookie as the client sent it.
    JwtCookie {
        and_session: bool,
    },
    GitlabToken,
    Bearer(Token<'a>),
    /// This JWT in the configured cookie, in place of whatever the client sent there.
    Cookie(&'a str),
    /// As `access_token` in the query.
    ReanaToken {
        token: Token<'a>,
        and_gitlab: bool,
    },
}

#[derive(Clone, Copy)]
pub enum Token<'a> {
    Value(&'a str),
    /// A dry run signs and grants nothing. Its permit is only ever shown.
    NotMadeYet,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Upstream {
    /// REANA's server, or our own endpoints.
    Server,
    /// Perhaps the UI or a notebook, which get a notebook's password and no more.
    Other,
    /// Another instance. Nothing that names a user here goes along.
    Peer,
}

impl Forward<'_> {
    fn has_session(self) -> bool {
        matches!(
            self,
            Self::Everything
                | Self::Undecided
                | Self::Session
                | Self::JwtCookie { and_session: true }
        )
    }

    fn has_jwt_cookie(self) -> bool {
        matches!(self, Self::Everything | Self::Undecided | Self::Tokens | Self::JwtCookie { .. })
    }

    fn has_gitlab_token(self) -> bool {
        use Forward::{Everything, GitlabToken, ReanaToken, Undecided};
        matches!(self, Everything | Undecided | GitlabToken | ReanaToken { and_gitlab: true, .. })
    }
}

impl<'a> Token<'a> {
    fn text(self) -> &'a str {
        if let Self::Value(text) = self { text } else { "" }
    }
}

impl Permit {
    pub(super) fn new(
        reason: &'static str,
        request: &Request<'_>,
        caller: Option<&Caller<'_>>,
        forward: Forward<'_>,
        upstream: Upstream,
        settings: &Settings,
    ) -> Self {
        let mut permit = Self {
            reason,
            set: caller.map(headers::describe).unwrap_or_default(),
            remove: Vec::new(),
            target: None,
            target_is_optional: false,
            notice: Vec::new(),
            _sealed: (),
        };
        permit.drop_reserved(request, forward.has_gitlab_token());
        match upstream {
            Upstream::Server => permit.drop_cookies(request, forward, upstream, settings),
            Upstream::Other => {
                permit.drop_cookies(request, forward, upstream, settings);
                permit.clean_referer(request);
            }
            Upstream::Peer => permit.remove.extend(["cookie", "referer"].map(Cow::Borrowed)),
        }
        if matches!(forward, Forward::Everything | Forward::Undecided | Forward::Tokens) {
            return permit;
        }
        permit.rewrite_query(request, forward);
        // Other schemes may stay: a notebook's own token travels in this header.
        let may_stay =
            upstream == Upstream::Other || upstream == Upstream::Server && caller.is_none();
        if let Forward::Bearer(token) = forward {
            permit.set.push(("authorization", format!("Bearer {}", token.text())));
        } else if !may_stay || request.values("authorization").any(credential::mentions_bearer) {
            permit.remove.push("authorization".into());
        }
        permit
    }

    /// Says that any token in the query is the one that named the user, or that REANA reads none.
    pub(super) fn query_may_stay(self, target_is_optional: bool) -> Self {
        Self { target_is_optional, ..self }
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
        forward: Forward<'_>,
        upstream: Upstream,
        settings: &Settings,
    ) {
        let ours = if matches!(forward, Forward::Tokens) { &[][..] } else { &web_login::COOKIES };
        let has_ours =
            || cookies::pieces(request).any(|piece| cookies::may_hold(piece, ours.iter().copied()));
        let all_stay = forward.has_session() && forward.has_jwt_cookie() && !has_ours();
        if all_stay || matches!(forward, Forward::Undecided) {
            return;
        }
        let configured = settings.cookie.as_ref().map_or(JWT_COOKIE, |cookie| &cookie.name);
        let withheld = || {
            let sessions = SESSION_COOKIES.into_iter().filter(|_| !forward.has_session());
            let jwts = [JWT_COOKIE, configured].into_iter().filter(|_| !forward.has_jwt_cookie());
            sessions
                .chain(jwts)
                .chain(ours.iter().copied())
                .chain((upstream == Upstream::Other).then_some(RENEWAL_COOKIE))
        };
        let harmless = |piece: &&[u8]| cookies::is_harmless(piece, withheld());
        let added = match forward {
            Forward::Cookie(token) => Some(format!("{configured}={token}")),
            _ => None,
        };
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

    fn rewrite_query(&mut self, request: &Request<'_>, forward: Forward<'_>) {
        let added = match forward {
            Forward::ReanaToken { token, .. } => {
                Some(format!("access_token={}", utf8_percent_encode(token.text(), ESCAPED)))
            }
            _ => None,
        };
        let query = request.query().filter(|query| !query.is_empty() || added.is_none());
        if added.is_none()
            && !request.target.contains('#')
            && query.is_none_or(query::is_free_of_tokens)
        {
            return;
        }
        let mut pieces = query.map(query::without_tokens).unwrap_or_default();
        pieces.extend(added.as_deref());
        let mut target = Cow::Borrowed(request.path());
        if !pieces.is_empty() {
            target = format!("{target}?{}", pieces.join("&")).into();
        }
        self.target = (target != request.target).then(|| target.into_owned());
    }
}
