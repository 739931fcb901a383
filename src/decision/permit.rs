//! An allow, and what it changes in the request on its way upstream.

use std::borrow::Cow;
use std::sync::Arc;

use super::{Request, cookies, credential, headers, query};
use crate::config::UpstreamMode;
use crate::identity::Account;
use crate::reana;
use crate::token::{Attributes, VerifiedToken};

/// Somebody whose credential was verified and who has an account.
pub struct Caller {
    pub account: Arc<Account>,
    pub token: Arc<VerifiedToken>,
    /// The token's attributes, completed from userinfo where a requirement needed that.
    pub attributes: Arc<Attributes>,
}

/// Leave to pass. Only `decision` can make one.
pub struct Permit {
    pub reason: &'static str,
    /// Headers that replace whatever the client sent under these names.
    pub set: Vec<(&'static str, String)>,
    pub remove: Vec<Cow<'static, str>>,
    /// The new path and query, if they change.
    pub target: Option<String>,
    _sealed: (),
}

impl Permit {
    pub(super) fn anonymous(request: &Request<'_>) -> Self {
        let mut permit = Self::new("public", Vec::new(), request);
        // Other schemes are not ours: a notebook's own token travels in this header.
        if request.values("authorization").any(credential::mentions_bearer) {
            permit.remove.push("authorization".into());
        }
        permit
    }

    pub(super) fn identified(
        request: &Request<'_>,
        caller: &Caller,
        token: &str,
        mode: UpstreamMode,
    ) -> Self {
        let mut permit = Self::new("authenticated", headers::describe(caller), request);
        match mode {
            UpstreamMode::Headers => permit.remove.push("authorization".into()),
            UpstreamMode::Bearer => permit.set.push(("authorization", format!("Bearer {token}"))),
        }
        permit
    }

    /// Sets `identity`, and takes out whatever else could name a user to the upstream.
    fn new(
        reason: &'static str,
        identity: Vec<(&'static str, String)>,
        request: &Request<'_>,
    ) -> Self {
        let is_set = |name: &str| identity.iter().any(|(set, _)| set.eq_ignore_ascii_case(name));
        // The fixed names go whether or not we saw them, as a proxy may show us only some headers.
        let fixed = || headers::ALL.into_iter().chain([reana::GITLAB_HEADER]);
        let mut remove: Vec<Cow<'static, str>> =
            fixed().filter(|name| !is_set(name)).map(Cow::Borrowed).collect();
        for &(name, _) in &request.headers {
            if headers::is_reserved(name) && !fixed().any(|known| known.eq_ignore_ascii_case(name))
            {
                remove.push(name.to_owned().into());
            }
        }
        let mut permit = Self { reason, set: identity, remove, target: None, _sealed: () };
        permit.drop_cookies(request, &reana::SESSION_COOKIES);
        permit.drop_query_tokens(request);
        permit
    }

    fn drop_cookies(&mut self, request: &Request<'_>, names: &[&str]) {
        let unwanted = |piece: &&[u8]| names.iter().any(|name| cookies::may_hold(piece, name));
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

    fn drop_query_tokens(&mut self, request: &Request<'_>) {
        let kept = request.query().map(query::without_tokens).unwrap_or_default();
        let mut target = Cow::Borrowed(request.path());
        if !kept.is_empty() {
            target = format!("{target}?{}", kept.join("&")).into();
        }
        self.target = (target != request.target).then(|| target.into_owned());
    }
}
