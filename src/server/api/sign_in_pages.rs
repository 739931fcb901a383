//! The pages that a person may see while signing in. They have no script.

use axum::http::StatusCode;
use axum::response::{Html, IntoResponse, Response};
use url::form_urlencoded::byte_serialize;

use crate::decision::{Code, Refusal};
use crate::model::Request;
use crate::web_login::Logins;

/// It has no `form-action`, which would forbid the redirect to the provider's sign-out.
const POLICY: &str =
    "default-src 'none'; style-src 'self'; img-src 'self'; base-uri 'none'; frame-ancestors 'none'";

/// The refusals that linking an account can cure.
const LINKABLE: [Code; 4] =
    [Code::AccountLinkRequired, Code::UnknownUser, Code::EmailRequired, Code::EmailNotVerified];

pub fn choice(logins: &Logins, next: &str) -> Response {
    let links = String::from_iter(logins.issuers.iter().map(|issuer| {
        let name = &issuer.config.name;
        let issuer = String::from_iter(byte_serialize(name.as_bytes()));
        let url = format!("{}&issuer={issuer}", logins.settings.sign_in_url(next));
        button_link(&url, &format!("Sign in with {name}"))
    }));
    let body = format!(
        r#"<section><h2>Where do you have your account?</h2><div id="issuers">{links}</div>
<p class="hint">Choose the one that you used here before. To add another to that account, link it on
<a href="/api/authz/">the account page</a> first, or it may get an account of its own.</p></section>"#
    );
    page(200, &body)
}

pub fn newcomer(email: &str, ticket: &str) -> Response {
    let body = format!(
        r#"<section><h2>Welcome</h2><p><strong>{}</strong> has no REANA account yet. If you have used this
REANA before, link your old account below to keep your workflows. Two accounts cannot be merged later.</p>{}</section>{}{}"#,
        escape(email),
        create_form(ticket),
        link_section(ticket, true),
        leave_section(ticket, ""),
    );
    page(200, &body)
}

/// `tried_link` says that linking is what failed, and `is_newcomer` that [`newcomer`] offered it.
pub fn refused(
    refusal: &Refusal,
    request: &Request<'_>,
    ticket: &str,
    sign_in_url: &str,
    tried_link: bool,
    is_newcomer: bool,
) -> Response {
    let title = if tried_link {
        "The account was not linked"
    } else {
        "You signed in, but REANA did not let you in"
    };
    let mut body = problem(title, refusal, request);
    if tried_link || LINKABLE.contains(&refusal.code) {
        body += &link_section(ticket, is_newcomer);
    }
    if is_newcomer {
        body += &format!("<section><h2>No old account?</h2>{}</section>", create_form(ticket));
    }
    let again = format!(r#"<a class="button" href="{}">Try again</a>"#, escape(sign_in_url));
    page(refusal.code.status(), &(body + &leave_section(ticket, &again)))
}

pub fn failure(refusal: &Refusal, request: &Request<'_>, logins: &Logins, next: &str) -> Response {
    let again = button_link(&logins.settings.sign_in_url(next), "Sign in again");
    let status = if refusal.code.status() == 401 { 400 } else { refusal.code.status() };
    page(status, &(problem("Signing in failed", refusal, request) + &again))
}

/// `provider` is one that has no way to sign out from here.
pub fn signed_out(provider: Option<&str>) -> Response {
    let provider = escape(provider.unwrap_or("your identity provider"));
    let body = format!(
        "<section><h2>You are signed out of REANA</h2><p>You are still signed in at {provider}. To come \
         as somebody else, or on a shared computer, sign out on its own site too.</p>{}</section>",
        button_link("/", "Back to REANA")
    );
    page(200, &body)
}

fn problem(title: &str, refusal: &Refusal, request: &Request<'_>) -> String {
    let (message, code, id) = (escape(&refusal.message), refusal.code.name(), escape(request.id()));
    format!(
        r#"<section id="problem" role="alert"><h2>{title}</h2><p id="problem-message">{message}</p>
<p class="hint">If you ask for help, quote {code} and request {id}.</p></section>"#
    )
}

fn link_section(ticket: &str, is_newcomer: bool) -> String {
    let newcomer =
        if is_newcomer { r#"<input type="hidden" name="newcomer" value="1">"# } else { "" };
    let fields = format!(
        r#"{newcomer}<label for="proof">Your old REANA token, or a token of an identity that is already linked</label>
<div class="row"><input id="proof" name="account_token" type="password" required autocomplete="off">
<button>Link account</button></div>"#
    );
    format!("<section><h2>Link your old account</h2>{}</section>", form(ticket, "link", &fields))
}

fn create_form(ticket: &str) -> String {
    form(ticket, "create", r#"<button class="primary">Create my account</button>"#)
}

fn leave_section(ticket: &str, other_button: &str) -> String {
    format!(
        r#"<div class="row">{other_button}{}</div>
<p class="hint">Your identity provider remembers you. Sign out to come as somebody else, or if this computer is shared.</p>"#,
        form(ticket, "sign-out", "<button>Sign out</button>")
    )
}

fn form(ticket: &str, action: &str, fields: &str) -> String {
    format!(
        r#"<form method="post" action="/api/authz/callback"><input type="hidden" name="ticket" value="{ticket}">
<input type="hidden" name="action" value="{action}">{fields}</form>"#
    )
}

fn button_link(url: &str, label: &str) -> String {
    format!(r#"<a class="button primary" href="{}">{}</a>"#, escape(url), escape(label))
}

fn page(status: u16, body: &str) -> Response {
    let status = StatusCode::from_u16(status).unwrap_or(StatusCode::FORBIDDEN);
    let html = include_str!("../page/sign-in.html")
        .replace("<main></main>", &format!("<main>{body}</main>"));
    (status, [("content-security-policy", POLICY)], Html(html)).into_response()
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}
