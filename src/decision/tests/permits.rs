//! What the upstream gets of a request that passes.

use super::{request, settings};
use crate::decision::credential::Deferred;
use crate::decision::permit::{Forward, Token, Upstream};
use crate::decision::{Permit, Rule, Settings, upstream};
use crate::model::Request;

/// Every credential that a client can send, and an identity that it claims.
const ALL: &str = "?access_token=q&a=1 | authorization: Bearer h | x-gitlab-token: g | \
    cookie: session=s; reana_at=j; reana_sid=r; b=2 | x-reana-user-id: forged";

/// The request after a proxy has obeyed the permit. Headers that were set come last.
pub fn obey(request: &Request<'_>, permit: &Permit) -> String {
    let set = permit.set.iter().map(|(name, value)| (*name, value.as_bytes()));
    let gone = || set.clone().map(|(name, _)| name).chain(permit.remove.iter().map(|name| &**name));
    let mut kept = request.headers.clone();
    kept.retain(|(name, _)| !gone().any(|gone| gone.eq_ignore_ascii_case(name)));
    let target = permit.target.as_deref().unwrap_or(request.target);
    kept.into_iter()
        .chain(set)
        .fold(format!("{} {target}", request.method), |text, (name, value)| {
            format!("{text} | {name}: {}", String::from_utf8_lossy(value))
        })
}

pub fn public(text: &str, settings: &Settings) -> String {
    let request = request(text);
    let rule = Rule::of(&request, settings).unwrap();
    obey(&request, &upstream::public(&request, &rule, settings))
}

#[test]
fn a_public_route_gets_only_the_credentials_that_it_needs() {
    let (sessions, bearer) = ("legacy.sessions = 'pass'", "upstream.mode = 'bearer'");
    let tokens = "?access_token=q&a=1 | authorization: Bearer h | \
        cookie: reana_at=j; reana_sid=r; b=2";
    let login = "?a=1 | cookie: reana_at=j; reana_sid=r; b=2";
    for (toml, path, expected) in [
        ("", "/api/ping", "?a=1 | cookie: reana_sid=r; b=2"),
        ("", "/details/w", "?a=1 | cookie: b=2"),
        ("", "/api/authz/whoami", tokens),
        (sessions, "/api/ping", "?a=1 | cookie: session=s; reana_sid=r; b=2"),
        (sessions, "/details/w", "?a=1 | cookie: b=2"),
        (sessions, "/api/authz/whoami", tokens),
        (bearer, "/api/ping", "?a=1 | cookie: reana_sid=r; b=2"),
        (bearer, "/api/login", login),
        (bearer, "/api/logout", login),
        (bearer, "/api/oauth/callback", login),
    ] {
        let got = public(&format!("GET {path}{ALL}"), &settings(toml));
        assert_eq!(got, format!("GET {path}{expected}"), "{toml}");
    }
}

#[test]
fn a_credential_that_is_left_to_reana_goes_there_alone() {
    let (text, settings) = (format!("POST /api/workflows{ALL}"), settings(""));
    let request = request(&text);
    for (credential, expected, query_may_stay) in [
        (Deferred::Session, "cookie: session=s; reana_sid=r; b=2", false),
        (Deferred::Gitlab, "x-gitlab-token: g | cookie: reana_sid=r; b=2", false),
        (Deferred::ExpiredCookie("old".into()), "cookie: reana_at=old; reana_sid=r; b=2", true),
    ] {
        let permit = upstream::deferred(&request, credential, &settings);
        assert_eq!(obey(&request, &permit), format!("POST /api/workflows?a=1 | {expected}"));
        assert_eq!(permit.target_is_optional, query_may_stay, "{expected}");
    }
}

#[test]
fn shadow_mode_leaves_the_credentials_to_reanas_server_alone() {
    let settings = settings("decision.shadow = true");
    let untouched = ALL.strip_suffix(" | x-reana-user-id: forged").unwrap();
    let cleaned = "?a=1 | cookie: b=2";
    for (path, expected) in [
        ("/api/you", untouched),
        ("/oauth/login", untouched),
        ("/api/stray%", untouched),
        ("/", cleaned),
        ("/stray%", cleaned),
        ("/api/..%2Fpage", cleaned),
    ] {
        let text = format!("GET {path}{ALL}");
        let request = request(&text);
        let permit = upstream::shadow(&request, &settings);
        assert_eq!(obey(&request, &permit), format!("GET {path}{expected}"));
    }
}

#[test]
fn the_forwarded_token_replaces_all_that_the_client_sent() {
    let (text, settings) = (format!("GET /api/you{ALL} | referer: /r"), settings(""));
    let (request, token) = (request(&text), Token::Value("t&/"));
    let rest = "referer: /r | cookie: reana_sid=r; b=2";
    for (forward, upstream, expected) in [
        (
            Forward::Bearer(token),
            Upstream::Server,
            format!(" | {rest} | authorization: Bearer t&/"),
        ),
        (Forward::Bearer(token), Upstream::Peer, " | authorization: Bearer t&/".into()),
        (Forward::Nothing, Upstream::Peer, String::new()),
        (
            Forward::ReanaToken { token, and_gitlab: false },
            Upstream::Server,
            format!("&access_token=t%26%2F | {rest}"),
        ),
        (
            Forward::ReanaToken { token, and_gitlab: true },
            Upstream::Server,
            format!("&access_token=t%26%2F | x-gitlab-token: g | {rest}"),
        ),
    ] {
        let permit = Permit::new("test", &request, None, forward, upstream, &settings);
        assert_eq!(obey(&request, &permit), format!("GET /api/you?a=1{expected}"));
    }
}

#[test]
fn the_query_loses_its_tokens_and_nothing_else() {
    let (start, settings) = ("GET /w/a%2Fb%20c.txt", settings(""));
    for (sent, kept) in [
        ("?access_token=t", ""),
        ("?z=1&access_token=t&a=2", "?z=1&a=2"),
        ("?access_token=t&flag&e=&q=a%20b+c%2f&q=%zz", "?flag&e=&q=a%20b+c%2f&q=%zz"),
        ("?b=1&&a=2;c=3&access_token=t", "?b=1&&a=2;c=3"),
        ("?access%5Ftoken=t&a=1", "?a=1"),
        ("?%61ccess%5ftoken=t&a=1", "?a=1"),
        ("?access_token=t&a=1&access%5Ftoken=t", "?a=1"),
        ("?my_access_token=1&access_token=t", "?my_access_token=1"),
        ("?z&&b=%2f&a=1&", "?z&&b=%2f&a=1&"),
        ("?", "?"),
    ] {
        assert_eq!(public(&format!("{start}{sent}"), &settings), format!("{start}{kept}"));
    }
}

#[test]
fn a_page_keeps_its_own_headers_and_loses_ours() {
    let settings = settings("");
    let ordinary = r#"cookie: username-host-443="2|1:0|YQ==|f0"; my_session=1; _pk_id.1=a.b; e="#;
    for (sent, kept) in [
        ("authorization: token own", "authorization: token own"),
        ("authorization: token own | authorization: Bearer t | a: 1", "a: 1"),
        ("x_reana_user_id: x | X.Reana.User.Id: x | x-reana-csrf: 1", "x-reana-csrf: 1"),
        ("X-REANA-USER-ID: x | x-reana-user: x | x-reana-user-new: x | a: 1", "a: 1"),
        ("X-Gitlab-Token: x | X_Gitlab_Token: x | a: 1", "a: 1"),
        ("referer: /a?b=1", "referer: /a?b=1"),
        ("referer: /a?b=1&access_token=t", "referer: /a"),
        ("referer: /a?next=%2Fa%3Faccess_token%3Dt", "referer: /a"),
        ("cookie: session=s | a: 1", "a: 1"),
        ("cookie: a=1 | cookie: session=s", "cookie: a=1"),
        ("cookie: session=s | cookie: a=1", "cookie: a=1"),
        ("cookie: a=1;session=s;session=s", "cookie: a=1"),
        ("cookie: a=1;  session =s", "cookie: a=1"),
        (&format!("{ordinary}; session=s"), ordinary),
    ] {
        assert_eq!(public(&format!("GET / | {sent}"), &settings), format!("GET / | {kept}"));
    }
}

#[test]
fn a_credential_cookie_is_removed_in_every_spelling() {
    let settings = settings("cookie.name = 'jwt'");
    // Envoy shows `!` for a byte that is not UTF-8.
    let lone = b"\xa0\x85\xc2\xff\t !".chunks(1);
    let pads = Vec::from_iter(lone.chain(["\u{a0}", "\u{85}", "\u{2003}"].map(str::as_bytes)));
    for name in ["session", "remember_token", "reana_at", "jwt"] {
        for form in ["N_", "_N", "_N__", "a=1_N", "a=1,N_", "a=_; N", "\"N\"_", "=N_"] {
            for pad in &pads {
                let parts = form.split('_').map(|part| part.replace('N', name).into_bytes());
                let spelling = Vec::from_iter(parts).join(*pad);
                let line = [b"theme=dark; ", &spelling[..], b"=secret; lang=en"].concat();
                let sent = Request { headers: vec![("cookie", &line)], ..request("GET /api/ping") };
                let rule = Rule::of(&sent, &settings).unwrap();
                let got = obey(&sent, &upstream::public(&sent, &rule, &settings));
                assert!(!got.contains("secret"), "{got}");
                assert!(
                    got.contains("cookie: theme=dark; ") && got.ends_with("; lang=en"),
                    "{got}"
                );
            }
        }
    }
}
