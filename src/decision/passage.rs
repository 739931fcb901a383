//! The way of a request that is bound for REANA: its rule, its credential, and what REANA gets.

use super::permit::Forward;
use super::routes::{Rule, any_reading};
use super::{Auth, Caller, Case, Code, Effects, Permit, Refusal, Request, cookies, credential};
use crate::config::{Switch, UpstreamMode};
use crate::reana::routes::{Class, redirects, yields_credential};
use crate::secret::Secret;
use crate::telemetry::steps;
use crate::token::is_jwt;

impl Case<'_> {
    pub(super) async fn passage(&mut self, request: &Request<'_>) -> Result<Permit, Refusal> {
        let config = &self.engine.config;
        let legacy = &config.legacy;
        let rule = Rule::of(request, config)?;
        let (cookie, own) = (config.cookie.as_ref(), rule.class == Some(Class::Own));
        let base = || Forward {
            tokens: own,
            jwt_cookie: own,
            elsewhere: !rule.server,
            ..Forward::default()
        };
        let unnamed = |reason, forward| Ok(Permit::new(reason, request, None, forward, cookie));
        if rule.public {
            let reads_no_token = matches!(rule.class, Some(Class::Public | Class::Invenio));
            let forward = Forward {
                session: legacy.pass_sessions && rule.server && !own,
                jwt_cookie: own || rule.class == Some(Class::BrowserLogin),
                query_is_harmless: reads_no_token && rule.server,
                ..base()
            };
            return unnamed("public", forward);
        }

        let token = self.credential(request)?;
        let from_gitlab = rule.class == Some(Class::Webhook) && legacy.gitlab != Switch::Deny;
        let hook = if from_gitlab { credential::gitlab(request, token.as_deref())? } else { None };
        let session = token.is_none()
            && legacy.pass_sessions
            && rule.upstream_authenticates
            && cookies::has_session(request);
        let renewable = self.has_renewable_cookie(request);
        steps::note("credential", token.is_some() || hook.is_some() || session, || {
            match (hook, &token) {
                (Some(_), _) => "X-Gitlab-Token".into(),
                (None, Some(token)) if is_jwt(token) => format!("a JWT of {} bytes", token.len()),
                (None, Some(_)) => "a token that is not a JWT".into(),
                (None, None) if session => "a session cookie, for REANA to check".into(),
                (None, None) => "none".into(),
            }
        });
        let caller = match (hook, &token) {
            (Some(_), _) if legacy.gitlab == Switch::Pass => {
                self.needs_no_claims(&rule.requirements)?;
                return unnamed("gitlab", Forward { gitlab: true, ..base() });
            }
            (Some(hook), _) => {
                Box::pin(self.legacy_caller(Auth::Gitlab, hook, &rule.requirements)).await?
            }
            (None, Some(token)) => match self.caller(token, &rule.requirements).await {
                Err(refusal) if refusal.code == Code::TokenExpired && renewable => {
                    return Box::pin(self.renewal(request, &rule, token)).await;
                }
                caller => caller?,
            },
            (None, None) if session => {
                self.needs_no_claims(&rule.requirements)?;
                return unnamed("session", Forward { session: true, ..base() });
            }
            (None, None) => return Err(self.missing_credentials()),
        };

        if caller.auth == Auth::Peer && !self.admits_peer(request, &rule)? {
            return Err(Code::PeerNotAllowed.because(
                "This is not open to work that comes from another REANA. Log in here to do it.",
            ));
        }

        let mut forward = Forward { query_is_harmless: rule.server, ..base() };
        match config.upstream {
            UpstreamMode::Headers => {}
            // Tokens are for REANA's API. A path such as /x/..%2fapi may go to the UI or a notebook.
            _ if !rule.api || own => {}
            UpstreamMode::Bearer if renewable => forward.cookie_token = token.as_deref(),
            UpstreamMode::Bearer => {
                forward.bearer = token.as_deref().filter(|_| caller.bearer.is_some())
            }
            UpstreamMode::LegacyToken => {
                forward.access_token = Some(self.reana_token(&caller).await?);
                forward.gitlab = caller.auth == Auth::Gitlab;
            }
        }
        let mut permit = Permit::new("authenticated", request, Some(&caller), forward, cookie);
        if caller.bearer.is_none() {
            self.engine.directory.usage.note(caller.account.id, caller.auth);
        }
        if caller.auth == Auth::Legacy {
            permit.notice.clone_from(&legacy.notice);
        }
        Ok(permit)
    }

    fn admits_peer(&self, request: &Request<'_>, rule: &Rule<'_>) -> Result<bool, Refusal> {
        let has_tokens = self.engine.directory.store.schema().tokens;
        let bridged = self.engine.config.upstream == UpstreamMode::LegacyToken;
        let leaks = |path: &[u8]| {
            yields_credential(path, has_tokens) || bridged && redirects(path, request)
        };
        Ok(rule.admits_peers && !any_reading(request, leaks)?)
    }

    /// The caller's own REANA token, for a REANA that knows no other kind.
    async fn reana_token(&self, caller: &Caller) -> Result<Secret, Refusal> {
        let directory = &self.engine.directory;
        let cipher = self.engine.config.legacy.cipher.as_ref();
        let cipher =
            cipher.filter(|_| directory.store.schema().tokens).ok_or_else(misconfigured)?;
        let mut account = caller.account.clone();
        if let Some(bearer) = &caller.bearer
            && account.tokens.is_empty()
            && bearer.token.issuer.config.provision
        {
            if self.effects == Effects::Forbidden {
                return Ok(Secret::new("to-be-granted"));
            }
            let grant = directory.grant(&bearer.token.identity, cipher);
            account = self.ask_store(grant).await?.unwrap_or(account);
        }
        let token = account.tokens.first().filter(|_| account.id == caller.account.id);
        let token = token.ok_or_else(|| {
            Code::AccessNotGranted.because(
                "Your REANA account has not been granted access yet. Ask your REANA administrator.",
            )
        })?;
        cipher.open(&token.sealed).ok_or_else(misconfigured)
    }
}

fn misconfigured() -> Refusal {
    Code::StoreUnavailable.because(
        "Your REANA token cannot be read. Ask your REANA administrator to check REANA_SECRET_KEY \
         and `upstream.mode`.",
    )
}
