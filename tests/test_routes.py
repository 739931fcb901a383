"""The built-in table of REANA's routes, and the operator's rules before it."""

import pytest

from devkit.service import Service
from support import Stack, trusting

PASSES = (200, None)
NEEDS_USER = (401, "missing_credentials")
NOT_GRANTED = (403, "access_not_granted")
DENIED = (403, "route_denied")
PREFLIGHT = {"Origin": "https://ui.example.org", "Access-Control-Request-Method": "PUT"}
NOTEBOOK = "/0b9d8a54-5c5e-4a0e-9d0a-3f1f4c1c2b7e"

INVENIO = [
    ("POST", "/api/login"),
    ("POST", "/api/register"),
    ("GET", "/api/logout"),
    ("GET", "/api/me"),
    ("GET", "/api/sessions"),
    ("DELETE", "/api/sessions/1"),
    ("GET", "/api/oauth/authorized/keycloak/?code=1&state=2"),
    ("POST", "/api/confirm-email"),
    ("POST", "/api/forgot-password"),
    ("GET", "/oauth/login/keycloak/"),
]

ROUTES = [
    {"path": "/api/secrets/open", "access": "public"},
    {"path": "/api/secrets/**", "methods": ["post", "DELETE"], "access": "deny"},
    {"path": "/api/config", "access": "user"},
    {"path": "/api/workflows/*/logs", "methods": ["GET"], "access": "deny"},
    {"path": "/api/status", "host": "status.example.org", "access": "public"},
    {"path": "/api/info", "host": ["a.test", "*.example.org"], "access": "deny"},
    {"path": "/internal/**"},
    {"path": "/api/role", "require": {"roles": ["admin", "operator"]}},
    {"path": "/api/group", "require": {"groups": ["cms", "atlas"]}},
    {"path": "/api/scope", "require": {"scopes": ["read", "write"]}},
    {"path": "/api/all", "require": {"groups": ["cms", "atlas"], "match": "all"}},
]


@pytest.fixture(scope="module")
def ruled(issuer, tmp_path_factory):
    """With `ROUTES`, and with Invenio's sessions on."""
    config = {
        "issuers": [trusting(issuer)],
        "routes": ROUTES,
        "legacy": {"sessions": "pass"},
    }
    with Stack(tmp_path_factory.mktemp("ruled"), config) as stack:
        yield stack


@pytest.mark.parametrize(
    ("method", "path", "headers", "expected"),
    [
        ("GET", "/api/ping", {}, PASSES),
        ("GET", "/api/ping/", {}, PASSES),
        ("GET", "/api/config", {}, PASSES),
        ("GET", "/api/health", {}, PASSES),
        ("GET", "/", {}, PASSES),
        ("GET", "/static/js/main.js", {}, PASSES),
        ("GET", "/details/1", {}, PASSES),
        ("PUT", f"{NOTEBOOK}/api/contents/a.ipynb", {}, PASSES),
        ("OPTIONS", "/api/workflows", PREFLIGHT, PASSES),
        ("POST", "/api/quota", {"X-Quota-Management-Secret": "s"}, PASSES),
        ("DELETE", "/api/token", {"X-Token-Management-Secret": "s"}, PASSES),
        ("POST", "/api/ping", {}, NEEDS_USER),
        ("GET", "/api/ping/more", {}, NEEDS_USER),
        ("GET", "/api/pings", {}, NEEDS_USER),
        ("GET", "/api", {}, NEEDS_USER),
        ("GET", "/api/added-next-year", {}, NEEDS_USER),
        ("GET", "/api/you?next=/api/ping", {}, NEEDS_USER),
        ("OPTIONS", "/api/workflows", {}, NEEDS_USER),
        ("GET", "/api/workflows", PREFLIGHT, NEEDS_USER),
        ("POST", "/api/quota", {}, NEEDS_USER),
        ("PUT", "/api/token", {"X-Token-Management-Secret": "s"}, NEEDS_USER),
        ("GET", "/api/you", {"X-Quota-Management-Secret": "s"}, NEEDS_USER),
    ],
)
def test_built_in_table(stack, method, path, headers, expected):
    assert stack.request(method, path, headers=headers).refusal == expected


def test_notebook_keeps_its_own_token(stack):
    target = f"{NOTEBOOK}/lab?token=secret"

    received = stack.get(target, headers={"Authorization": "token secret"}).received

    assert received.target == target
    assert received.header("authorization") == "token secret"


@pytest.mark.parametrize(("method", "path"), INVENIO)
def test_invenio_is_open_only_while_sessions_pass(stack, ruled, method, path):
    cookie = {"Cookie": "session=abc"}

    received = ruled.request(method, path, headers=cookie).received

    assert (received.target, received.header("cookie")) == (path, "session=abc")
    assert stack.request(method, path).refusal == (403, "sessions_disabled")


def test_bearer_mode_keeps_the_login_of_reana_0_95(start_stack, issuer):
    stack = start_stack({"issuers": [trusting(issuer)], "upstream": {"mode": "bearer"}})

    for path in ("/api/login", "/api/oauth/callback", "/api/logout"):
        received = stack.get(path, headers={"Cookie": "reana_at=old"}).received
        assert received.header("cookie") == "reana_at=old"
    assert stack.get("/api/register").refusal == (403, "sessions_disabled")


@pytest.mark.parametrize(
    ("method", "host", "path", "expected"),
    [
        ("POST", "r.test", "/api/secrets/open", PASSES),
        ("POST", "r.test", "/api/secrets", DENIED),
        ("POST", "r.test", "/api/secrets/", DENIED),
        ("DELETE", "r.test", "/api/secrets/a/b", DENIED),
        ("GET", "r.test", "/api/secrets", NEEDS_USER),
        ("POST", "r.test", "/api/secrets-of-others", NEEDS_USER),
        ("GET", "r.test", "/api/config", NEEDS_USER),
        ("GET", "r.test", "/api/workflows/w/logs", DENIED),
        ("GET", "r.test", "/api/workflows/w/x/logs", NEEDS_USER),
        ("GET", "r.test", "/internal/page", NEEDS_USER),
        ("GET", "status.example.org", "/api/status", PASSES),
        ("GET", "STATUS.example.org.:8443", "/api/status", PASSES),
        ("GET", "status.example.org.r.test", "/api/status", NEEDS_USER),
        ("GET", "a.test", "/api/info", DENIED),
        ("GET", "b.example.org", "/api/info", DENIED),
        ("GET", "notexample.org", "/api/info", NEEDS_USER),
    ],
)
def test_first_rule_that_fits_decides(ruled, method, host, path, expected):
    assert ruled.request(method, path, headers={"Host": host}).refusal == expected


def test_denied_route_is_closed_to_users_and_to_head(ruled, issuer):
    path, token = "/api/workflows/w/logs", issuer.token()

    assert ruled.get(path, token=token).refusal == DENIED
    assert ruled.request("HEAD", path, token=token).status == 403


def test_rule_for_users_leaves_preflights_alone(ruled):
    assert ruled.request("OPTIONS", "/api/role", headers=PREFLIGHT).refusal == PASSES


@pytest.mark.parametrize(
    ("path", "claims", "expected"),
    [
        ("/api/role", {"roles": ["operator"]}, PASSES),
        ("/api/role", {"roles": ["user"], "groups": ["admin"]}, NOT_GRANTED),
        ("/api/group", {"groups": ["atlas"]}, PASSES),
        ("/api/group", {"groups": ["cms-visitors"]}, NOT_GRANTED),
        ("/api/scope", {"scope": "openid write"}, PASSES),
        ("/api/scope", {"scope": "openid"}, NOT_GRANTED),
        ("/api/all", {"groups": ["atlas", "cms"]}, PASSES),
        ("/api/all", {"groups": ["cms"]}, NOT_GRANTED),
    ],
)
def test_requirements(ruled, issuer, path, claims, expected):
    assert ruled.get(path, token=issuer.token(**claims)).refusal == expected


def test_cached_token_is_judged_anew_on_each_route(ruled, issuer):
    token = issuer.token(groups=["cms"])
    paths = ["/api/you", "/api/group", "/api/all", "/api/role"]

    for _ in range(2):
        verdicts = [ruled.get(path, token=token).refusal for path in paths]
        assert verdicts == [PASSES, PASSES, NOT_GRANTED, NOT_GRANTED]


def test_route_requirement_sees_groups_from_userinfo(ruled, issuer, subject):
    issuer.userinfo[subject] = {"groups": ["cms"]}
    token = issuer.token(sub=subject)

    assert ruled.get("/api/you", token=token).refusal == PASSES
    assert ruled.get("/api/group", token=token).refusal == PASSES


@pytest.mark.parametrize(
    "rule",
    [
        {"path": "api/secrets"},
        {"path": "/api/**/logs"},
        {"path": "/api/you", "access": "nobody"},
        {"path": "/api/you", "access": "public", "require": {"roles": ["admin"]}},
        {"access": "deny"},
    ],
    ids=str,
)
def test_rule_that_cannot_work_is_a_configuration_error(issuer, tmp_path, rule):
    service = Service(tmp_path, {"issuers": [trusting(issuer)], "routes": [rule]})

    done = service.cli("check")

    assert done.returncode == 1
    assert "routes" in done.stdout + done.stderr


def test_a_broad_rule_neither_shuts_the_login_nor_reopens_invenio(start_stack, issuer):
    stack = start_stack(
        {"issuers": [trusting(issuer)], "routes": [{"path": "/api/**"}]}
    )

    assert stack.get("/api/ping").refusal == NEEDS_USER
    assert stack.get("/api/authz/issuers").status == 200
    refused = stack.request("POST", "/api/register", token=issuer.token())
    assert refused.refusal == (403, "sessions_disabled")
