//! Who may make a personal token, and how far one reaches.

use super::credential::Credential;
use super::linking::is_of_login_client;
use super::routes::any_reading;
use super::{Code, Context, PersonalTokens, Refusal, Rule, UpstreamMode, identify};
use crate::model::{Attributes, Auth, Origin, PERSONAL_PREFIX, Request};
use crate::reana::routes::{redirects, shares_workflow, yields_credential};
use crate::store::{Issuance, PersonalToken};
use crate::util::secret::{Digest, Secret, random_text};

const LONGEST_NAME: usize = 64;
/// For the groups, roles and scopes that a token keeps, as JSON.
const ORIGIN_LIMIT: usize = 128 * 1024;

#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Order {
    name: String,
    /// In seconds.
    expires_in: Option<i64>,
    #[serde(default)]
    read_only: bool,
}

/// A personal token must obtain nothing that outlasts it.
pub(super) fn check_reach(
    cx: &Context<'_>,
    request: &Request<'_>,
    rule: &Rule<'_>,
) -> Result<(), Refusal> {
    if cx.facts.auth != Some(Auth::Personal) {
        return Ok(());
    }
    if cx.facts.is_read_only && !(request.is("GET") || request.is("OPTIONS")) {
        return Err(Code::ReadOnlyToken.because("This personal token is read-only."));
    }
    let settings = cx.settings();
    let shows_token = cx.engine.accounts.store.schema().tokens && !settings.hide_token;
    let bridged = settings.upstream == UpstreamMode::LegacyToken;
    let leaks =
        |path: &[u8]| yields_credential(path, shows_token) || bridged && redirects(path, request);
    if !rule.workflows.is_empty() || any_reading(request, leaks)? {
        return Err(Code::PersonalTokenNotAllowed.because(
            "A personal token cannot do this, as it would yield a credential that outlasts it. Use a \
             token from `reana-authz token`.",
        ));
    }
    // Whoever stole the token would go on reading the workflow after its revocation.
    if any_reading(request, shares_workflow)? {
        return Err(Code::PersonalTokenNotAllowed.because(
            "A personal token cannot share a workflow, as the share would outlast it. Use a token \
             from `reana-authz token`.",
        ));
    }
    Ok(())
}

pub fn limits(cx: &Context<'_>) -> Result<PersonalTokens, Refusal> {
    let off = Code::NotFound.because("This REANA offers no personal tokens.");
    cx.settings().personal_tokens.ok_or(off)
}

/// Returns the token, and what is stored of it. `order` is an error if the request's body is wrong.
pub async fn create(
    cx: &mut Context<'_>,
    request: &Request<'_>,
    order: Result<Order, Refusal>,
) -> Result<(Secret, PersonalToken), Refusal> {
    let limits = limits(cx)?;
    let not_allowed = || {
        Code::PersonalTokenNotAllowed.because(
            "Only a person's token from `reana-authz login` or from the page at /api/authz/ can make \
             a personal token.",
        )
    };
    let caller = match Credential::of_user(request, cx.settings())? {
        None => return Err(Refusal::missing_credentials(cx.settings())),
        Some(token @ Credential::Token(_)) if !cx.settings().shadow => {
            identify(cx, token, &[]).await?
        }
        // Any page on REANA's origin can send a cookie, a workspace's HTML file too.
        Some(_) => return Err(not_allowed()),
    };
    let (account, bearer) =
        caller.user.known().zip(caller.bearer.as_ref()).ok_or_else(not_allowed)?;
    let maker = &bearer.token;
    let is_program = maker.is_service_account || account.service_accounts.contains(&maker.identity);
    if caller.auth != Auth::Jwt || is_program || !is_of_login_client(maker) {
        return Err(not_allowed());
    }
    let order = order?;
    let lifetime = order.check(limits)?;

    // Userinfo will not answer for it later.
    let mut attributes = bearer.attributes.clone();
    if attributes.groups.is_none()
        || cx.settings().routes.iter().any(|r| r.require.check(&attributes).is_err())
    {
        attributes =
            cx.ask_issuer(cx.engine.verifier.complete_if_possible(maker, &bearer.raw)).await?;
    }
    let attributes = Attributes { email: None, username: None, ..(*attributes).clone() }.into();
    let origin = Origin { issued_at: maker.issued_at, client: maker.client.clone(), attributes };
    let origin = serde_json::to_string(&origin).ok().filter(|json| json.len() <= ORIGIN_LIMIT);
    let token = random_text().map_err(|_| Refusal::overloaded())?;
    let (token, now) = (format!("{PERSONAL_PREFIX}{token}"), cx.engine.clock.now());
    let row = PersonalToken {
        id: uuid::Uuid::new_v4().to_string(),
        user_id: account.id,
        email: account.email.clone(),
        name: order.name.trim().into(),
        read_only: order.read_only,
        created_at: now,
        expires_at: now + lifetime,
        last_used_at: None,
        hash: Digest::of(&token).base64url(),
        idp_iss: maker.identity.issuer.to_string(),
        idp_sub: maker.identity.subject.to_string(),
        jti: maker.token_id.as_deref().map(String::from),
        origin: origin
            .ok_or(Code::InvalidRequest.because("Your groups and roles take over 128 KiB."))?,
    };
    let (accounts, most) = (&cx.engine.accounts, limits.max_per_user);
    let add = accounts.store.add_personal_token(&row, account.revoked_until, most);
    match cx.ask_store(accounts.write(add)).await? {
        Issuance::Made => Ok((token.into(), row)),
        Issuance::Revoked => Err(Refusal::token_revoked()),
        Issuance::TooMany => Err(Code::InvalidRequest.because(format!(
            "You have {most} personal tokens, which is the limit. Revoke one first."
        ))),
    }
}

impl Order {
    /// Returns the lifetime, in seconds.
    fn check(&self, limits: PersonalTokens) -> Result<i64, Refusal> {
        let name = self.name.trim();
        if !(1..=LONGEST_NAME).contains(&name.chars().count()) || name.contains(char::is_control) {
            return Err(
                Code::InvalidRequest.because("The name must be one line of 1 to 64 characters.")
            );
        }
        let longest = limits.max_lifetime.as_secs() as i64;
        Some(self.expires_in.unwrap_or(longest))
            .filter(|asked| (1..=longest).contains(asked))
            .ok_or_else(|| {
                let limit = humantime::format_duration(limits.max_lifetime);
                Code::InvalidRequest.because(format!(
                    "A personal token can last from 1 to {longest} seconds ({limit})."
                ))
            })
    }
}
