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

ROUTES = [
    {"path": "/api/secrets/**", "methods": ["post", "DELETE"], "access": "deny"},
    {"path": "/api/workflows/*/logs", "methods": ["GET"], "access": "deny"},
    {"path": "/api/status", "host": "status.example.org", "access": "public"},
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
        ("OPTIONS", "/api/workflows", PREFLIGHT, PASSES),
        ("POST", "/api/quota", {"X-Quota-Management-Secret": "s"}, PASSES),
        ("POST", "/api/ping", {}, NEEDS_USER),
    ],
)
def test_built_in_table(stack, method, path, headers, expected):
    assert stack.request(method, path, headers=headers).refusal == expected


def test_notebook_keeps_its_own_token(stack):
    target = f"{NOTEBOOK}/lab?token=secret"

    received = stack.get(target, headers={"Authorization": "token secret"}).received

    assert received.target == target
    assert received.header("authorization") == "token secret"


def test_invenio_is_open_only_while_sessions_pass(stack, ruled):
    method, path = "POST", "/api/login"
    cookie = {"Cookie": "session=abc"}

    received = ruled.request(method, path, headers=cookie).received

    assert (received.target, received.header("cookie")) == (path, "session=abc")
    assert stack.request(method, path).refusal == (403, "sessions_disabled")


@pytest.mark.parametrize(
    ("method", "host", "path", "expected"),
    [
        ("POST", "r.test", "/api/secrets", DENIED),
        ("GET", "STATUS.example.org.:8443", "/api/status", PASSES),
        ("GET", "r.test", "/api/status", NEEDS_USER),
    ],
)
def test_first_rule_that_fits_decides(ruled, method, host, path, expected):
    assert ruled.request(method, path, headers={"Host": host}).refusal == expected


def test_denied_route_is_closed_to_users_and_to_head(ruled, issuer):
    path, token = "/api/workflows/w/logs", issuer.token()

    assert ruled.get(path, token=token).refusal == DENIED
    assert ruled.request("HEAD", path, token=token).status == 403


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


def test_rule_that_cannot_work_is_a_configuration_error(issuer, tmp_path):
    rule = {"path": "api/secrets"}
    service = Service(tmp_path, {"issuers": [trusting(issuer)], "routes": [rule]})

    done = service.cli("check")

    assert done.returncode == 1
    assert "routes" in done.stdout + done.stderr
