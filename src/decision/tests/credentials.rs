//! Which credential a request is found to carry.

use super::{NOTEBOOK, request, settings};
use crate::decision::Rule;
use crate::decision::credential::Credential;

const COOKIE: &str = "cookie = { name = 'at', trusted_origins = ['https://ui.test'] }";
const AMBIGUOUS: &str = "ambiguous_credentials";
const MISSING: &str = "missing_credentials";
const CROSS_SITE: &str = "cross_site_request";

/// Each case is what follows `start` in a request, and its credential or the code of its refusal.
#[track_caller]
fn check(toml: &str, start: &str, cases: &[(&str, &str)]) {
    let settings = settings(toml);
    for (rest, expected) in cases {
        let separator = if rest.is_empty() || rest.starts_with(['/', '?']) { "" } else { " | " };
        let text = format!("{start}{separator}{rest}");
        let request = request(&text);
        let rule = Rule::of(&request, &settings).unwrap();
        let found = match Credential::find(&request, &rule, &settings) {
            Ok(Credential::WebLogin { .. }) => "web login".into(),
            Ok(Credential::Token(raw)) => format!("token {raw}"),
            Ok(Credential::JwtCookie(raw)) => format!("cookie {raw}"),
            Ok(Credential::Gitlab(raw)) => format!("gitlab {raw}"),
            Ok(Credential::Session) => "session".into(),
            Err(refusal) => refusal.code.name().into(),
        };
        assert_eq!(found, *expected, "{text}");
    }
}

#[test]
fn one_token_is_read_from_the_header_or_the_query() {
    let cases = [
        ("authorization: Bearer a", "token a"),
        ("Authorization: bearer a", "token a"),
        ("authorization: BEARER a", "token a"),
        ("authorization: Bearer  a", "token a"),
        ("?access_token=a", "token a"),
        ("?z=1&%61ccess%5ftoken=%61", "token a"),
        ("?access_token=a%0A", "token a"),
        ("?access_token=a&access%5Ftoken=a | authorization: Bearer a", "token a"),
        ("?access_token= | authorization: Bearer a", "token a"),
        ("?access_token=a | authorization: Basic anVuaw==", "token a"),
        ("", MISSING),
        ("?access_token=&my_access_token=a", MISSING),
        ("authorization: token a", MISSING),
        ("authorization: Bearer", "malformed_credentials"),
        ("authorization: Bearer two words", "malformed_credentials"),
        ("authorization: Bearer caf\u{e9}", "malformed_credentials"),
        ("?access_token=b | authorization: Bearer a", AMBIGUOUS),
        ("?access%5Ftoken=b | authorization: Bearer a", AMBIGUOUS),
        ("?access_token=a&access_token=b", AMBIGUOUS),
        ("?x=1;access_token=a", AMBIGUOUS),
        ("authorization: Bearer a | authorization: Bearer b", AMBIGUOUS),
        ("authorization: Bearer a | authorization: Basic anVuaw==", AMBIGUOUS),
        ("authorization: Basic anVuaw==,Bearer a", AMBIGUOUS),
    ];
    check("", "GET /api/you", &cases);
}

#[test]
fn a_token_may_have_32_kib_wherever_it_is() {
    let longest = format!("ey.{}", "a".repeat(32 * 1024 - 3));
    for (place, kind) in [
        ("authorization: Bearer ", "token"),
        ("?access_token=", "token"),
        ("cookie: at=", "cookie"),
    ] {
        let (fits, over) = (format!("{place}{longest}"), format!("{place}{longest}a"));
        let found = format!("{kind} {longest}");
        check(COOKIE, "GET /api/you", &[(&fits, &found), (&over, "invalid_token")]);
    }
}

#[test]
fn only_the_configured_cookie_counts_and_a_token_wins_over_it() {
    let cases = [
        ("cookie: theme=dark; at=ey.a", "cookie ey.a"),
        ("cookie: at=\"ey.a\"", "cookie ey.a"),
        ("cookie: at=ey.a; at=ey.a", "cookie ey.a"),
        ("cookie: theme=dark | cookie: at=ey.a", "cookie ey.a"),
        ("cookie: theme=dark,at=ey.a", "cookie ey.a"),
        ("cookie: at=ey.a; at=ey.b", AMBIGUOUS),
        ("cookie: at=ey.a | cookie: at=ey.b", AMBIGUOUS),
        ("cookie: at=junk", "invalid_token"),
        ("cookie: at=", MISSING),
        ("cookie: not_at=ey.a; reana_at=ey.a", MISSING),
        ("cookie: at=ey.a | authorization: Bearer b | origin: https://other.test", "token b"),
        ("?access_token=b | cookie: at=ey.a | sec-fetch-site: cross-site", "token b"),
    ];
    check(COOKIE, "POST /api/you", &cases);
    check("", "GET /api/you", &[("cookie: reana_at=ey.a", MISSING)]);
}

#[test]
fn only_our_own_and_trusted_pages_may_change_state_with_the_cookie() {
    let passes = "cookie ey.a";
    let cases = [
        ("", passes),
        ("sec-fetch-site: same-origin | origin: https://reana.test", passes),
        ("sec-fetch-site: none", passes),
        ("sec-fetch-site: same-site | origin: https://ui.test", passes),
        ("sec-fetch-site: cross-site | origin: https://ui.test", passes),
        ("origin: https://reana.test", passes),
        ("referer: https://reana.test/details/1", passes),
        ("sec-fetch-site: same-site | origin: https://other.test", CROSS_SITE),
        ("sec-fetch-site: cross-site", CROSS_SITE),
        ("sec-fetch-site: cross-site | origin: http://reana.test", CROSS_SITE),
        ("origin: https://other.test", CROSS_SITE),
        ("origin: null", CROSS_SITE),
        ("origin: https://reana.test:8443", CROSS_SITE),
        ("origin: https://reana.test.example.net", CROSS_SITE),
        ("origin: https://ui.test.example.net", CROSS_SITE),
        ("origin: https://other.test | referer: https://reana.test/", CROSS_SITE),
        ("referer: https://other.test/reana.test", CROSS_SITE),
        ("referer: https://reana.test.example.net/", CROSS_SITE),
    ];
    check(COOKIE, "POST /api/you | cookie: at=ey.a", &cases);
}

#[test]
fn other_sites_may_only_read_with_the_cookie() {
    for method in ["GET", "HEAD", "PUT", "PATCH", "DELETE"] {
        let start = format!(
            "{method} /api/you | cookie: at=ey.a | origin: https://other.test | \
             sec-fetch-site: cross-site"
        );
        let plain = if matches!(method, "GET" | "HEAD") { "cookie ey.a" } else { CROSS_SITE };
        check(COOKIE, &start, &[("", plain), ("upgrade: websocket", CROSS_SITE)]);
    }
}

#[test]
fn gitlabs_token_counts_only_on_the_webhook_and_if_turned_on() {
    let cases = [
        ("x-gitlab-token: a", "gitlab a"),
        ("?access_token=a | x-gitlab-token: a", "gitlab a"),
        ("?access_token=b | x-gitlab-token: ", "token b"),
        ("?access_token=b | x-gitlab-token: a", AMBIGUOUS),
        ("x-gitlab-token: a | x-gitlab-token: b", AMBIGUOUS),
        ("x-gitlab-token: a,b", AMBIGUOUS),
        ("/w/start | x-gitlab-token: a", MISSING),
        ("/../you | x-gitlab-token: a", MISSING),
    ];
    check("legacy.gitlab = 'pass'", "POST /api/workflows", &cases);
    check("legacy.gitlab = 'pass'", "GET /api/workflows", &[("x-gitlab-token: a", MISSING)]);
    check("", "POST /api/workflows", &[("x-gitlab-token: a", MISSING)]);
}

#[test]
fn a_session_counts_only_where_reana_checks_it() {
    let toml = "legacy.sessions = 'pass'\nroutes = [{ path = '/**', access = 'user' }]";
    for (path, expected) in [
        ("/api/workflows", "session"),
        ("/api/me", "session"),
        ("/api/you?access_token=a", "token a"),
        ("/", MISSING),
        ("/details/w", MISSING),
        (&format!("{NOTEBOOK}/lab"), MISSING),
        (&format!("{NOTEBOOK}/dashboard/status"), MISSING),
        (&format!("{NOTEBOOK}/..%2Fapi/you"), MISSING),
        ("/apiary", MISSING),
        ("/API/you", MISSING),
        ("/api/ping", MISSING),
        ("/api/register", MISSING),
        ("/api/forgot-password", MISSING),
        ("/oauth/x", MISSING),
    ] {
        let cases = [("cookie: session=s", expected), ("cookie: remember_token=s", expected)];
        check(toml, &format!("GET {path}"), &cases);
    }
    check("", "GET /api/workflows", &[("cookie: session=s", MISSING)]);
}
