"""The same cases through real Envoy, Traefik and nginx, on the shipped files."""

import contextlib
import functools
import hashlib
import json
import socket
import uuid
from urllib.parse import urlsplit

import pytest
import yaml

from devkit import traefik
from devkit.echo import Echo
from devkit.issuer import Issuer, email_of
from devkit.nginx import Nginx
from devkit.process import LOOPBACK, free_port, wait_until
from devkit.service import Service
from reana_server import KEY, link, seen
from support import PROTECTED, PUBLIC, Received, Stack, trusting

FORWARD_AUTH = {
    "traefik-3.2": functools.partial(traefik.Traefik, "3.2"),
    "traefik-3.7": functools.partial(traefik.Traefik, "3.7"),
    "nginx": Nginx,
}
FIELDS = "id email issuer subject roles groups auth actor truncated"
IDENTITY = [f"x-reana-user-{field}" for field in FIELDS.split()]
FORGED = "forged-by-the-client"
UNSAFE = (400, "unsafe_request")
ANONYMOUS = (401, "missing_credentials")


class ForwardAuthStack(Stack):
    """A `Stack` with another proxy in Envoy's place."""

    def __init__(self, proxy, directory, config, **options):
        self._proxy, self._authz = FORWARD_AUTH[proxy], free_port()
        door = {"listen": f"{LOOPBACK}:{self._authz}", "proxy": proxy.split("-")[0]}
        if proxy == "nginx":
            door["rewrites_uri"] = True
        super().__init__(directory, {**config, "forward_auth": door}, **options)

    def __enter__(self):
        with contextlib.ExitStack() as parts:
            self.echo = parts.enter_context(Echo("server"))
            self.ui = parts.enter_context(Echo("ui"))
            self.service.start(ready=self._ready)
            parts.callback(self.service.stop)
            proxy = self._proxy(
                self.directory,
                authz=self._authz,
                api=self.service.api_port,
                server=self._server or self.echo.port,
                ui=self.ui.port,
                port=self._port,
            )
            self.envoy = parts.enter_context(proxy)
            self._parts = parts.pop_all()
        return self


@pytest.fixture(scope="module", params=["envoy", *FORWARD_AUTH])
def proxy(request):
    return request.param


@pytest.fixture(scope="module")
def kind(proxy):
    return proxy.split("-")[0]


@pytest.fixture(scope="module")
def behind(proxy, issuer, tmp_path_factory):
    def make(sections, **options):
        directory = tmp_path_factory.mktemp(proxy)
        config = {"issuers": [trusting(issuer)], **sections}
        if proxy == "envoy":
            return Stack(directory, config, **options)
        return ForwardAuthStack(proxy, directory, config, **options)

    return make


@pytest.fixture(scope="module")
def broken_issuer():
    """Its keys are never to be had, as nothing is served under this path."""
    with Issuer() as issuer:
        yield f"{issuer.url.rstrip('/')}/absent"


@pytest.fixture(scope="module")
def front(behind, issuer, broken_issuer):
    sections = {
        "issuers": [trusting(issuer), trusting(issuer) | {"issuer": broken_issuer}],
        "cookie": {"name": "reana_at"},
        "routes": [
            {"path": "/api/secrets/**", "access": "deny"},
            {"path": "/api/status", "access": "public"},
            {"path": "/api/info", "methods": ["DELETE"], "access": "deny"},
        ],
    }
    with behind(sections) as stack:
        yield stack


@pytest.fixture(scope="module")
def token(issuer):
    return issuer.token(sub="researcher")


def identity(received):
    return {name: value for name, value in received.headers if "reana" in name}


def assert_not_logged(stack, *secrets):
    last = uuid.uuid4().hex
    stack.get(f"/{last}", headers={"Host": last})
    wait_until(lambda: last in stack.envoy.log, "the access log")
    for secret in secrets:
        assert (
            secret not in f"{stack.envoy.log}{stack.service.log}{stack.service.audit}"
        )


def test_the_upstream_gets_the_identity_and_no_credential(front, issuer, token):
    headers = {"Cookie": "theme=dark; session=x", "X-Gitlab-Token": FORGED}
    got = front.get(f"{PROTECTED}?z=1&a=%2f", token=token, headers=headers).received

    whoami = front.get("/api/authz/whoami", token=token).json()
    assert identity(got) == {
        "x-reana-user-id": whoami["user_id"],
        "x-reana-user-email": email_of("researcher"),
        "x-reana-user-issuer": issuer.url,
        "x-reana-user-subject": "researcher",
        "x-reana-user-auth": "jwt",
    }
    assert (got.upstream, got.target) == ("server", f"{PROTECTED}?z=1&a=%2f")
    assert got.header("authorization") is got.header("x-gitlab-token") is None
    assert got.header("cookie") == "theme=dark"


@pytest.mark.parametrize(("others", "kept"), [([], None), (["a=1"], "a=1")])
def test_a_token_in_a_cookie_goes_no_further(front, token, others, kept):
    cookies = {"Cookie": "; ".join([*others, f"reana_at={token}"])}
    got = front.get(headers=cookies).received
    assert got.header("x-reana-user-subject") == "researcher"
    assert got.header("cookie") == kept


@pytest.mark.parametrize("path", [PROTECTED, PUBLIC, "/"])
def test_forged_identity_headers_change_nothing(front, token, path):
    token = token if path == PROTECTED else None
    spellings = (str.lower, str.upper, str.title)
    forged = [(spell(name), FORGED) for name in IDENTITY for spell in spellings]
    got = front.get(path, token=token, headers=forged).received
    assert identity(got) == identity(front.get(path, token=token).received)


def test_the_connection_header_cannot_remove_the_identity(front, token):
    reply = front.get(token=token, headers={"Connection": "x-reana-user-id"})
    assert reply.user_id == front.get(token=token).user_id is not None


@pytest.mark.parametrize("path", [PROTECTED, PUBLIC])
@pytest.mark.parametrize(
    ("name", "refused_by"),
    [
        ("x_reana_user_id", {"traefik"}),
        ("X-Reana_User-Email", {"traefik"}),
        ("x.reana.user.id", {"traefik"}),
        ("X_Gitlab_Token", {"traefik"}),
        ("x-reana-user-foo", {"traefik", "nginx"}),
    ],
)
def test_another_spelling_is_removed_or_else_refused(
    front, kind, token, path, name, refused_by
):
    reply = front.get(path, token=token, headers={name: FORGED})
    if kind in refused_by:
        assert reply.refusal == UNSAFE
        assert name.lower() in reply.message
    else:
        assert FORGED not in str(reply.received)


@pytest.mark.parametrize("name", ["access_token", "access%5Ftoken"])
def test_a_query_token_names_the_user_and_only_traefik_keeps_it(
    front, kind, token, name
):
    target = f"{PROTECTED}?z=1&{name}={token}&a=2"
    got = front.get(target).received
    assert got.header("x-reana-user-subject") == "researcher"
    assert got.target == (target if kind == "traefik" else f"{PROTECTED}?z=1&a=2")


def test_an_unchecked_query_token_is_removed_or_else_refused(front, kind):
    """On a route that the operator made public, REANA would still believe it."""
    reply = front.get(f"/api/status?access_token={FORGED}")
    if kind == "traefik":
        assert reply.refusal == UNSAFE
        assert "access_token" in reply.message
    else:
        assert reply.received.target == "/api/status"


def test_a_semicolon_hides_no_second_token(front, token):
    """Traefik turns it into an ampersand."""
    reply = front.get(f"{PROTECTED}?a=1;access_token={FORGED}", token=token)
    assert reply.refusal == (400, "ambiguous_credentials")


@pytest.mark.parametrize(
    "headers",
    [
        {"X-Forwarded-Uri": PUBLIC, "X-Forwarded-Method": "GET"},
        {"X-Original-URI": PUBLIC, "X-Original-Method": "GET"},
        {"X-Original-URL": f"http://reana.example.org{PUBLIC}"},
        {"X-Forwarded-Prefix": PUBLIC, "X-Reana-Authz-Uri": PUBLIC},
        {"Connection": "X-Forwarded-Uri, X-Original-URI"},
    ],
)
def test_the_client_cannot_choose_what_is_judged(front, token, headers):
    assert front.get(headers=headers).refusal == ANONYMOUS
    assert front.get(token=token, headers=headers).received.target == PROTECTED
    deleted = front.request("DELETE", "/api/info", token=token, headers=headers)
    assert deleted.refusal == (403, "route_denied")


@pytest.mark.parametrize(
    "path",
    [
        "/api/ping/../secrets",
        "/api/ping/%2e%2e/secrets",
        "/api/ping%2f..%2fsecrets",
        "/api/authz/../secrets",
        "/static/../api/secrets",
        "//api//secrets",
        "/%61pi/secrets",
        "/api/secrets?/../ping",
    ],
)
def test_an_odd_path_gets_the_rule_of_what_it_leads_to(front, token, path):
    assert front.get(path, token=token).refusal == (403, "route_denied")


@pytest.mark.parametrize(
    ("path", "upstream"),
    [(PUBLIC, "server"), ("/", "ui"), ("/details/w?a=1", "ui"), ("/static/a.js", "ui")],
)
def test_a_public_route_needs_no_token(front, path, upstream):
    got = front.get(path).received
    assert (got.upstream, got.target, identity(got)) == (upstream, path, {})


@pytest.mark.parametrize(
    ("path", "claims", "status", "code"),
    [
        (f"{PROTECTED}?access_token=other", {}, 400, "ambiguous_credentials"),
        (f"{PROTECTED}/a.html", None, 401, "missing_credentials"),
        (PROTECTED, {"aud": "other"}, 401, "invalid_token"),
        (PROTECTED, {"exp": 1}, 401, "token_expired"),
        ("/api/secrets", {}, 403, "route_denied"),
        (PROTECTED, {"iss": None}, 503, "issuer_unavailable"),
    ],
)
def test_a_denial_keeps_its_status_headers_and_json(
    front, issuer, broken_issuer, path, claims, status, code
):
    if status == 503:
        claims = {"iss": broken_issuer}
    token = None if claims is None else issuer.token(**claims)
    reached = len(front.echo.targets)

    reply = front.request("POST", path, token=token, body=b"{}")

    assert reply.refusal == (status, code)
    assert reply.message
    assert reply.headers["Content-Type"] == "application/json"
    assert reply.headers["Cache-Control"] == "no-store"
    challenges = reply.headers.get_all("WWW-Authenticate", [])
    assert len(challenges) == (status in (400, 401))
    assert reply.headers["Retry-After"] == ("5" if status == 503 else None)
    assert len(front.echo.targets) == reached
    wait_until(
        lambda: reply.json()["request_id"] in str(front.service.audit), "its audit"
    )


def test_the_client_cannot_choose_its_address(front):
    denial = front.get(headers={"X-Forwarded-For": "127.0.0.9"}).json()
    line = front.service.audited(request_id=denial["request_id"])
    assert line["client"] == "127.0.0.1"


def test_the_biggest_tokens_pass(front, issuer):
    big = issuer.token(sub="big", groups=[f"group-{n}" for n in range(1750)])
    assert 28_000 < len(big) < 32_768
    for path in (PROTECTED, f"{PROTECTED}?access_token={big}"):
        got = front.get(path, token=big).received
        assert got.header("x-reana-user-truncated") == "groups"


def test_an_upload_arrives_whole_under_its_name(front, token):
    path, body = f"{PROTECTED}/w/workspace/a%2Fb%20c.txt", b"data" * 2**20
    got = front.request("POST", path, token=token, body=body).received
    assert (got.method, got.target) == ("POST", path)
    assert got.body_sha256 == hashlib.sha256(body).hexdigest()


def test_a_websocket_is_checked_and_then_carries_data(front, token):
    upgrade = {"Connection": "Upgrade", "Upgrade": "websocket"}
    assert front.get(headers=upgrade).refusal == ANONYMOUS

    headers = {**upgrade, "Host": "reana", "Authorization": f"Bearer {token}"}
    lines = [f"GET {PROTECTED} HTTP/1.1", *map(": ".join, headers.items()), "", ""]
    with (
        socket.create_connection((LOOPBACK, front.envoy.port), 10) as connection,
        connection.makefile("rb") as stream,
    ):
        connection.sendall("\r\n".join(lines).encode())
        assert stream.readline().startswith(b"HTTP/1.1 101")
        while stream.readline().strip():
            pass
        got = Received(**json.loads(stream.readline()))
        connection.sendall(b"hello\n")
        assert stream.readline() == b"hello\n"
    assert got.header("x-reana-user-subject") == "researcher"


def test_bearer_mode_passes_the_token_and_an_outage_passes_nothing(behind, kind, token):
    with behind({"upstream": {"mode": "bearer"}}) as stack:
        target = f"{PROTECTED}?access_token={token}"
        for reply in (stack.get(token=token), stack.get(target)):
            assert reply.received.header("authorization") == f"Bearer {token}"
            assert reply.user_id
        referer = {"Referer": f"http://reana.example.org{target}"}
        assert stack.get(f"{target}x", headers=referer).status == 401

        stack.service.stop()
        reached = len(stack.echo.targets)
        for reply in (stack.get(target), stack.get(PUBLIC)):
            if kind == "traefik":
                assert (reply.status, reply.body) == (500, b"")
            else:
                assert reply.refusal == (503, "authz_unavailable")
                assert reply.headers["Retry-After"] == "5"
        assert len(stack.echo.targets) == reached
        assert_not_logged(stack, token)


def test_shadow_mode_passes_no_identity_and_credentials_to_reana_alone(behind, token):
    target = "/api/secrets?access_token=legacy"
    sent = {"cookie": "session=x", "x-gitlab-token": "secret"}
    with behind({"decision": {"shadow": True}, "cookie": {"name": "jwt"}}) as stack:
        for path, bearer in ((PROTECTED, token), (target, "not-valid")):
            headers = sent | dict.fromkeys(IDENTITY, FORGED)
            got = stack.get(path, token=bearer, headers=headers).received
            assert (got.target, identity(got)) == (path, {})
            assert got.header("authorization") == f"Bearer {bearer}"
            assert {name: got.header(name) for name in sent} == sent
        assert stack.metric("decisions_total", verdict="would_deny") >= 1

        sent["cookie"] = f"jwt={token}; session=x; reana_sid=x; _xsrf=1"
        for path in ("/", f"/{uuid.UUID(int=1)}/lab"):
            got = stack.get(path, token=token, headers=sent).received
            assert got.header("cookie") == "_xsrf=1"
            assert got.header("authorization") is got.header("x-gitlab-token") is None


def test_the_middleware_manifest_is_the_middleware_that_is_tested():
    manifest = yaml.safe_load((traefik.CONFIG / "middleware.yaml").read_text())
    routes = yaml.safe_load((traefik.CONFIG / "reana.yaml").read_text())
    both = [manifest["spec"], routes["http"]["middlewares"]["reana-authz"]]
    assert {urlsplit(each["forwardAuth"].pop("address")).port for each in both} == {
        9004
    }
    assert both[0] == both[1]


@pytest.mark.parametrize("proxy_name", ["traefik", "nginx"])
def test_the_bridge_is_refused_where_the_query_cannot_change(
    reana, issuer, tmp_path, proxy_name
):
    config = {**reana.config(issuer), "forward_auth": {"proxy": proxy_name}}
    done = Service(tmp_path, config, env=KEY).cli("check")
    assert done.returncode == 1
    assert "Envoy" in done.stdout + done.stderr


def test_nginx_bridges_and_shows_the_reana_token_to_nobody(reana, issuer, tmp_path):
    user = reana.account()
    with ForwardAuthStack(
        "nginx", tmp_path, reana.config(issuer), server=reana.port, env=KEY
    ) as stack:
        jwt = link(stack, issuer, user)
        got = seen(stack.get(f"/api/you?z=1&access_token={jwt}&a=%2f"))
        assert got["user"] == user.email
        assert got["query"] == f"z=1&a=%2f&access_token={user.token}"

        direct = reana.request("POST", f"/api/secrets?access_token={user.token}")
        assert user.token in direct.headers["Location"]
        assert user.token in direct.body.decode()
        for query in ("", "?z=1&a=%2f"):
            reply = stack.request("POST", f"/api/secrets{query}", token=jwt)
            assert reply.status == 308
            assert reply.headers["Location"].endswith(f"/api/secrets/{query}")
            assert b"/api/secrets/" in reply.body
            assert user.token not in f"{reply.headers['Location']}{reply.body}"

        for path in ("/api/you/../../page", "/api/you%2F..%2F..%2Fpage"):
            assert stack.get(path, token=jwt).refusal == UNSAFE
        assert stack.ui.targets == []
        assert_not_logged(stack, jwt, user.token)


def test_nginx_passes_on_the_notice_about_legacy_tokens(reana, issuer, tmp_path):
    user = reana.account()
    config = reana.config(issuer, tokens="accept", sunset="2099-01-01")
    with ForwardAuthStack(
        "nginx", tmp_path, config, server=reana.port, env=KEY
    ) as stack:
        reply = stack.get(f"/api/you?access_token={user.token}")
    assert seen(reply)["user"] == user.email
    assert reply.headers["Deprecation"]
    assert "2099" in reply.headers["Sunset"]
