//! Which rule governs a request.

use super::{NOTEBOOK, parse, request, settings};
use crate::decision::{Rule, Settings};

const PREFLIGHT: &str = "origin: https://ui.test | access-control-request-method: PUT";
const ROUTES: &str = r#"routes = [
    { path = "/api/secrets/open", access = "public" },
    { path = "/api/secrets/**", methods = ["post", "DELETE"], access = "deny" },
    { path = "/api/config", access = "user" },
    { path = "/api/workflows/*/logs", methods = ["GET"], access = "deny" },
    { path = "/api/status", host = "status.example.org", access = "public" },
    { path = "/api/info", host = ["a.test", "*.example.org"], access = "deny" },
    { path = "/internal/**" },
    { path = "/api/workflows/*/specification", require = { groups = ["cms"] } },
]"#;

/// `public`, `user`, `requirement`, or the code of the refusal.
fn access(text: &str, settings: &Settings) -> &'static str {
    match Rule::of(&request(text), settings) {
        Ok(rule) if rule.public => "public",
        Ok(rule) if rule.requirements.is_empty() => "user",
        Ok(_) => "requirement",
        Err(refusal) => refusal.code.name(),
    }
}

#[track_caller]
fn check(toml: &str, cases: &[(&str, &str)]) {
    let settings = settings(toml);
    for (text, expected) in cases {
        assert_eq!(access(text, &settings), *expected, "{text}");
    }
}

#[test]
fn the_api_needs_a_user_but_for_a_few_routes() {
    let cases = [
        ("GET /api/ping", "public"),
        ("HEAD /api/ping", "public"),
        ("GET /api/ping/", "public"),
        ("GET /api/config", "public"),
        ("GET /api/health", "public"),
        ("GET /", "public"),
        ("GET /static/js/main.js", "public"),
        ("GET /details/1", "public"),
        (&format!("PUT {NOTEBOOK}/api/contents/a.ipynb"), "public"),
        (&format!("OPTIONS /api/workflows | {PREFLIGHT}"), "public"),
        ("POST /api/quota | X-Quota-Management-Secret: s", "public"),
        ("DELETE /api/token | X-Token-Management-Secret: s", "public"),
        ("POST /api/ping", "user"),
        ("GET /api/ping/more", "user"),
        ("GET /api/pings", "user"),
        ("GET /api", "user"),
        ("GET /api/added-next-year", "user"),
        ("OPTIONS /api/workflows", "user"),
        (&format!("GET /api/workflows | {PREFLIGHT}"), "user"),
        ("POST /api/quota", "user"),
        ("PUT /api/token | X-Token-Management-Secret: s", "user"),
        ("GET /api/you | X-Quota-Management-Secret: s", "user"),
    ];
    check("", &cases);
}

#[test]
fn invenio_is_open_only_while_sessions_pass() {
    let (closed, open) = (settings(""), settings("legacy.sessions = 'pass'"));
    for text in [
        "POST /api/login",
        "POST /api/register",
        "GET /api/logout",
        "GET /api/me",
        "GET /api/sessions",
        "DELETE /api/sessions/1",
        "GET /api/oauth/authorized/keycloak/?code=1&state=2",
        "POST /api/confirm-email",
        "POST /api/forgot-password",
        "GET /oauth/login/keycloak/",
    ] {
        assert_eq!(access(text, &closed), "sessions_disabled", "{text}");
        assert_eq!(access(text, &open), "public", "{text}");
        let text = format!("{text} | cookie: session=abc");
        assert_eq!(super::permits::public(&text, &open), text);
    }
}

#[test]
fn bearer_mode_opens_the_login_of_reana_0_95_alone() {
    let cases = [
        ("GET /api/login", "public"),
        ("GET /api/oauth/callback", "public"),
        ("GET /api/logout", "public"),
        ("GET /api/register", "sessions_disabled"),
    ];
    check("upstream.mode = 'bearer'", &cases);
}

#[test]
fn the_first_route_that_fits_decides() {
    let cases = [
        ("POST /api/secrets/open", "public"),
        ("POST /api/secrets", "route_denied"),
        ("POST /api/secrets/", "route_denied"),
        ("DELETE /api/secrets/a/b", "route_denied"),
        ("GET /api/secrets", "user"),
        ("POST /api/secrets-of-others", "user"),
        ("GET /api/config", "user"),
        ("GET /api/workflows/w/logs", "route_denied"),
        ("HEAD /api/workflows/w/logs", "route_denied"),
        ("GET /api/workflows/w/x/logs", "user"),
        ("GET /internal/page", "user"),
        ("GET /api/status | host: status.example.org", "public"),
        ("GET /api/status | host: STATUS.example.org.:8443", "public"),
        ("GET /api/status | host: status.example.org.r.test", "user"),
        ("GET /api/info | host: a.test", "route_denied"),
        ("GET /api/info | host: b.example.org", "route_denied"),
        ("GET /api/info | host: notexample.org", "user"),
        ("GET /api/workflows/w/specification", "requirement"),
        (&format!("OPTIONS /api/workflows/w/specification | {PREFLIGHT}"), "public"),
    ];
    check(ROUTES, &cases);
}

#[test]
fn a_broad_route_neither_shuts_the_login_nor_reopens_invenio() {
    let cases = [
        ("GET /api/ping", "user"),
        ("GET /api/authz/issuers", "public"),
        ("POST /api/register", "sessions_disabled"),
    ];
    check("routes = [{ path = '/api/**' }]", &cases);
}

#[test]
fn a_path_gets_the_strictest_rule_of_its_readings() {
    let cases = [
        ("GET /api/ping?x=/../you", "public"),
        ("GET /api/you?next=/api/ping", "user"),
        ("GET /api/you?/../ping", "user"),
        ("GET /api/%70ing", "user"),
        ("GET /api/ping/../you", "user"),
        ("GET /api/you/../ping", "user"),
        ("GET /api%2Fyou", "user"),
        ("GET /static/%2e%2e/api/you", "user"),
        ("GET //api/you", "user"),
        ("GET /api//you", "user"),
        ("GET /api/workflows/w%2Fspecification", "requirement"),
        ("POST /api/%2573ecrets", "route_denied"),
        ("POST /api\\secrets", "route_denied"),
        ("POST /api/secrets;a=1", "route_denied"),
        ("POST /api/secrets%00.png", "route_denied"),
        ("GET api/you", "invalid_request"),
        ("GET /api/a%/b", "invalid_request"),
        (&format!("GET /api/{}", "a".repeat(8192)), "invalid_request"),
        ("GET /#", "invalid_request"),
        ("GET /api/ping#a", "invalid_request"),
        ("GET /api/workflows?x=1#&access_token=b", "invalid_request"),
        ("GET /api/workflows?#access_token=b", "invalid_request"),
        ("GET /api/workflows?x=#;access_token=b", "invalid_request"),
        ("GET /api/ping?a#&access_token=b", "invalid_request"),
    ];
    check(ROUTES, &cases);
}

#[test]
fn a_route_that_cannot_work_is_a_configuration_error() {
    for route in [
        "path = 'api/secrets'",
        "path = '/api/**/logs'",
        "path = '/api/you', access = 'nobody'",
        "path = '/api/you', access = 'public', require = { roles = ['admin'] }",
        "access = 'deny'",
    ] {
        let problems = parse(&format!("routes = [{{ {route} }}]")).unwrap_err();
        assert!(problems.concat().contains("routes"), "{route}: {problems:?}");
    }
}
