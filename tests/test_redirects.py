"""Under the bridge, no redirect holds the REANA token, behind Envoy or nginx."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import quote, urlsplit

import pytest

from chart import render
from devkit.process import LOOPBACK
from reana_server import KEY, link
from support import Stack
from test_ingresses import ForwardAuthStack

HTTPS = {"Host": "reana.example.org", "X-Forwarded-Proto": "https"}
PLAIN = {**HTTPS, "X-Forwarded-Proto": "http"}
PATHS = ["/api/you", "/api/workflows", "/api/workflows/w/workspace/a%20b", "/api/new"]


class Redirecting(BaseHTTPRequestHandler):
    """Forces HTTPS as REANA does. `X-Answer` asks for other redirects."""

    def do_GET(self):
        url = f"https://reana.example.org{self.path}"
        plain = self.headers["X-Forwarded-Proto"] != "https"
        default = f"{302 if plain else 200} text/html 0"
        status, kind, depth = self.headers.get("X-Answer", default).split()
        for _ in range(int(depth)):
            url = f"/login?next={quote(url, safe='')}&lang=en"
        body = f'<a href="{url}">{url}</a>'.encode()
        body += self.headers.get("X-Location", "").encode()
        self.send_response(int(status))
        if status != "200":
            self.send_header("Location", self.headers.get("X-Location", url))
        self.send_header("Set-Cookie", "kept=1")
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    do_HEAD = do_POST = do_GET

    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def server():
    with ThreadingHTTPServer((LOOPBACK, 0), Redirecting) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,)).start()
        yield server.server_port
        server.shutdown()


def as_in_the_chart(config):
    objects = render(envoy={"enabled": True})
    hop = json.loads(objects["ConfigMap", "reana-authz-envoy"]["data"]["envoy.json"])
    ours, theirs = (each["static_resources"]["listeners"][0] for each in (config, hop))
    ours["filter_chains"] = theirs["filter_chains"]


@pytest.fixture(scope="module", params=["envoy", "chart", "nginx"])
def bridge(request, reana, issuer, server, tmp_path_factory):
    arguments = tmp_path_factory.mktemp(request.param), reana.config(issuer)
    if request.param == "nginx":
        stack = ForwardAuthStack("nginx", *arguments, server=server, env=KEY)
    else:
        edit = as_in_the_chart if request.param == "chart" else None
        stack = Stack(*arguments, server=server, env=KEY, edit=edit)
    with stack:
        yield stack


@pytest.fixture(scope="module")
def user(reana, bridge, issuer):
    account = reana.account()
    account.jwt = link(bridge, issuer, account)
    return account


@pytest.mark.parametrize(
    ("method", "path"),
    [*(("GET", path) for path in PATHS), ("HEAD", PATHS[0]), ("POST", PATHS[1])],
)
def test_the_redirect_to_https_has_the_clients_own_query(bridge, user, method, path):
    for query in ("", "?z=1&a=%2f", f"?z=1&access_token={user.jwt}&a=2"):
        reply = bridge.request(method, path + query, token=user.jwt, headers=PLAIN)

        assert reply.status == 302
        assert reply.headers["Location"] == f"https://reana.example.org{path}{query}"
        assert reply.headers["Set-Cookie"] == "kept=1"
        assert user.token not in f"{reply.headers}{reply.body}"


def test_a_client_that_follows_it_through_a_tls_ingress_arrives(bridge, user):
    first = bridge.get(f"/api/you?access_token={user.jwt}", headers=PLAIN)
    onward = urlsplit(first.headers["Location"])

    reply = bridge.get(f"{onward.path}?{onward.query}", headers=HTTPS)

    assert reply.status == 200
    assert f"/api/you?access_token={user.token}" in reply.body.decode()


@pytest.mark.parametrize(
    ("status", "kind", "depth"),
    [
        (301, "text/html", 0),
        (302, "text/html", 1),
        (303, "text/html", 2),
        (307, "application/json", 0),
        (308, "application/json", 1),
        (302, "application/json", 2),
    ],
)
def test_no_other_redirect_holds_the_token(bridge, user, status, kind, depth):
    headers = {**HTTPS, "X-Answer": f"{status} {kind} {depth}"}

    reply = bridge.get("/api/you?a=1", token=user.jwt, headers=headers)

    assert reply.status == status
    assert reply.headers["Location"].endswith("&lang=en" if depth else "?a=1")
    assert user.token not in f"{reply.headers}{reply.body}"


@pytest.mark.parametrize(
    ("address", "is_ours"),
    [
        ("/api/you/", True),
        ("https://reana.example.org/api/you/", True),
        ("https://other.example.org/cb", False),
        ("//other.example.org/cb", False),
        ("/\\other.example.org/cb", False),
        ("https://reana.example.org.example.net/cb", False),
        ("https://reana.example.org@other.example.org/cb", False),
        ("https://reana.example.org:8443/cb", False),
        ("http://reana.example.org/cb", False),
    ],
)
def test_the_clients_token_goes_to_no_other_origin(bridge, user, address, is_ours):
    location = f"{address}?access_token={user.token}"
    headers = {**HTTPS, "X-Answer": "302 text/html 0", "X-Location": location}

    reply = bridge.get(f"/api/you?access_token={user.jwt}", headers=headers)

    query = f"access_token={user.jwt}" if is_ours else ""
    assert reply.headers["Location"] == f"{address}?{query}"
    assert user.token.encode() not in reply.body


@pytest.mark.parametrize("status", [201, 302])
@pytest.mark.parametrize(
    "query",
    [
        "next=%2Fapi%2Fyou%3Faccess_token={0}",
        "next=%3Faccess_token%3D{0}&b=%3Faccess_token%3D{0}",
        "a=%3Faccess_token={0}&b=%3Faccess_token%3D{0}&c=%253Faccess_token%253D{0}",
    ],
)
def test_no_copy_of_the_token_survives(bridge, user, status, query):
    location = f"/login?{query.format(user.token)}"
    headers = {**HTTPS, "X-Answer": f"{status} text/html 0", "X-Location": location}

    reply = bridge.get("/api/you", token=user.jwt, headers=headers)

    assert reply.status == status
    assert reply.headers["Location"].startswith("/login?")
    assert user.token not in f"{reply.headers}{reply.body}"
    assert status == 302 or b"</a>/login?" in reply.body


def test_a_redirect_without_a_token_is_left_alone(bridge, user):
    location = "https://gitlab.example.org/oauth/authorize?state=s"
    headers = {**PLAIN, "X-Location": location}

    reply = bridge.get("/api/ping?a=1", token=user.jwt, headers=headers)

    assert reply.headers["Location"] == location
    assert b"/api/ping?a=1" in reply.body
