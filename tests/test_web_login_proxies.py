"""The web login through real Envoy, Traefik and nginx, on the shipped files."""

import socketserver
import threading
from urllib.parse import parse_qs, urlsplit

import pytest

from devkit.envoy import address
from devkit.issuer import Issuer
from devkit.nginx import Nginx
from devkit.process import LOOPBACK, free_port
from support import PROTECTED, PUBLIC, Stack, trusting
from test_credential_leaks import ELSEWHERE, PADDING, SECRET
from test_ingresses import FORWARD_AUTH, ForwardAuthStack, assert_not_logged
from web_login import (
    BUTTON,
    LOGIN_COOKIE,
    SIGN_IN_COOKIE,
    ScriptedBrowser,
    web_login,
)

CALLBACK = "/api/authz/callback"


@pytest.fixture(scope="module")
def provider():
    with Issuer() as issuer:
        yield issuer


def behind(proxy, directory, provider, **options):
    port = free_port()
    config = {
        "issuers": [trusting(provider, web_client_id="reana-cli")],
        "web_login": web_login(port),
    }
    if proxy == "envoy":
        return Stack(directory, config, port=port, **options)
    return ForwardAuthStack(proxy, directory, config, port=port, **options)


@pytest.fixture(scope="module", params=["envoy", *FORWARD_AUTH])
def front(request, provider, tmp_path_factory):
    directory = tmp_path_factory.mktemp(request.param)
    with behind(request.param, directory, provider) as stack:
        yield stack


@pytest.fixture
def browser(front, provider):
    browser = ScriptedBrowser(front.envoy.port)
    browser.sign_in(provider, sub="visitor")
    assert LOGIN_COOKIE in browser.cookies
    return browser


def test_the_button_leads_through_the_provider_and_back(front, provider):
    browser = ScriptedBrowser(front.envoy.port)
    refused = browser.get("/api/you")
    assert refused.status == 401
    assert "User not signed in" in refused.message

    page = browser.sign_in(provider, f"{BUTTON}?next=%2Fdetails%2Fw%3Fa%3D1", sub="new")

    button = browser.history[1]
    assert button.status == 302
    assert button.location.startswith(f"{browser.origin}/api/authz/login?next=")
    assert button.headers["Cache-Control"] == "no-store"
    assert (page.received.upstream, page.received.target) == ("ui", "/details/w?a=1")
    assert list(browser.cookies) == [LOGIN_COOKIE]
    got = browser.get().received
    assert got.header("x-reana-user-subject") == "new"
    assert got.header("cookie") is got.header("authorization") is None
    assert browser.get("/api/authz/whoami").json()["user_id"] == browser.get().user_id


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "https://other.example.org"},
        {"Origin": "https://other.example.org", "Sec-Fetch-Site": "cross-site"},
        {"Origin": None, "Sec-Fetch-Site": "same-site"},
    ],
)
def test_another_site_can_neither_write_nor_sign_out(browser, headers):
    for path in (PROTECTED, "/api/authz/logout"):
        reply = browser.request("POST", path, headers=headers)
        assert reply.refusal == (403, "cross_site_request")
    for own in ({}, {"Sec-Fetch-Site": "same-origin"}):
        assert browser.request("POST", PROTECTED, headers=own).user_id


def test_the_uis_sign_out_ends_the_login(browser):
    copy = {"Cookie": browser.cookie_header}

    assert browser.sign_out().status == 200

    redirect = browser.history[-2]
    assert redirect.status == 307
    assert redirect.location == f"{browser.origin}/api/authz/logout"
    assert browser.cookies == {}
    assert browser.get(headers=copy).status == 401


def test_no_log_holds_the_code_the_state_or_a_cookie(front, browser):
    (callback,) = (p.url for p in browser.history if urlsplit(p.url).path == CALLBACK)
    query = parse_qs(urlsplit(callback).query)
    assert browser.get("/", headers={"Referer": callback}).status == 200
    assert browser.get(callback).status != 500
    assert_not_logged(front, *query["code"], *query["state"], *browser.cookies.values())


@pytest.mark.parametrize("path", [PROTECTED, PUBLIC, *ELSEWHERE[:4]])
def test_no_upstream_gets_the_cookies(browser, path):
    browser.visit(BUTTON, until="/authorize")
    assert set(browser.cookies) == {LOGIN_COOKIE, SIGN_IN_COOKIE}
    assert browser.get(path).received.header("cookie") is None
    browser.cookies["theme"] = "dark"
    assert browser.get(path).received.header("cookie") == "theme=dark"


@pytest.mark.parametrize("name", [LOGIN_COOKIE, SIGN_IN_COOKIE])
@pytest.mark.parametrize("path", [PROTECTED, ELSEWHERE[2]])
def test_they_are_removed_in_every_spelling(front, provider, name, path):
    token = provider.token() if path == PROTECTED else None
    forms = ["{name}{pad}", "{pad}{name}", "{pad}{name}{pad}{pad}", "a=1{pad}{name}"]
    forms += ["a=1,{name}{pad}", "a={pad}; {name}", '"{name}"{pad}', "={name}{pad}"]
    for spelling in (f.format(name=name, pad=pad) for f in forms for pad in PADDING):
        sent = {"Cookie": f"theme=dark; {spelling}={SECRET}; lang=en"}
        kept = front.get(path, token=token, headers=sent).received.header("cookie")
        assert SECRET not in kept, spelling
        assert kept.startswith("theme=dark; ")
    apart = [("Cookie", "theme=dark"), ("cookie", f"{name}={SECRET}")]
    assert SECRET not in str(front.get(path, token=token, headers=apart).received)


class Dying(socketserver.StreamRequestHandler):
    """A replica that dies once it has a request."""

    def handle(self):
        if line := self.rfile.readline():
            self.server.targets.append(line.split()[1].decode())


@pytest.fixture
def dying():
    with socketserver.TCPServer((LOOPBACK, 0), Dying) as server:
        server.targets = []
        threading.Thread(target=server.serve_forever, args=(0.02,)).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize("proxy", ["envoy", "nginx"])
def test_a_code_is_not_sent_again_when_a_replica_dies(
    proxy, provider, dying, tmp_path, monkeypatch
):
    port = dying.server_address[1]

    def to_the_dying(config):
        clusters = config["static_resources"]["clusters"]
        (api,) = (each for each in clusters if each["name"] == "authz_api")
        (replica,) = api["load_assignment"]["endpoints"][0]["lb_endpoints"]
        replica["endpoint"]["address"] = address(port)

    class WithTwoDying(Nginx):
        def start(self):
            replica = f"{LOOPBACK}:{port} max_fails=0"
            self.upstreams["reana-authz:9002"] = f"{replica}; server {replica}"
            super().start()

    monkeypatch.setitem(FORWARD_AUTH, "nginx", WithTwoDying)
    once, repeated = f"{CALLBACK}?code=c&state=s", "/api/authz/issuers"
    with behind(proxy, tmp_path, provider, edit=to_the_dying) as stack:
        for target in (once, repeated):
            assert stack.get(target).status in (502, 503)
    assert dying.targets.count(once) == 1
    assert dying.targets.count(repeated) > 1
