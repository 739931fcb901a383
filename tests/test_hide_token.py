"""`upstream.hide_token`: the shipped proxies keep the REANA token out of /api/you."""

import gzip
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from devkit.issuer import Issuer
from devkit.process import LOOPBACK, free_port
from reana_server import KEY, SIDE_BY_SIDE, link, seen
from support import Stack
from test_ingresses import ForwardAuthStack
from test_redirects import as_in_the_chart
from web_login import ScriptedBrowser, web_login

PLACEHOLDER = "$(reana-authz token)"
MARK = "x-reana-authz-hide-token"
SECRET = "a-token-that-is-not-for-the-browser"
USUAL = '{"reana_token":{"value":"SECRET"}}'
SCRIPT_RUNS = "http.reana.lua.hide_token.executions"


@pytest.fixture(scope="module")
def provider():
    with Issuer() as issuer:
        yield issuer


def hiding(proxy, directory, config, server):
    port = free_port()
    config["upstream"]["hide_token"] = True
    config["issuers"][0]["web_client_id"] = "reana-cli"
    config["web_login"] = web_login(port)
    options = {"server": server, "env": KEY, "port": port}
    if proxy == "nginx":
        return ForwardAuthStack(proxy, directory, config, **options)
    edit = as_in_the_chart if proxy == "chart" else None
    return Stack(directory, config, edit=edit, **options)


@pytest.fixture(scope="module", params=["envoy", "nginx"])
def proxy(request):
    return request.param


@pytest.fixture(scope="module")
def front(proxy, reana, provider, tmp_path_factory):
    config = reana.config(provider, **SIDE_BY_SIDE)
    with hiding(proxy, tmp_path_factory.mktemp(proxy), config, reana.port) as stack:
        yield stack


@pytest.fixture(scope="module")
def user(reana, front, provider):
    account = reana.account()
    account.jwt = link(front, provider, account)
    return account


def assert_hidden(reply, user, reana):
    """The answer is REANA's own, but for the token."""
    direct = reana.request("GET", f"/api/you?access_token={user.token}")
    assert user.token.encode() in direct.body
    assert reply.status == 200
    assert reply.body == direct.body.replace(user.token.encode(), PLACEHOLDER.encode())


@pytest.mark.parametrize(
    "path",
    [
        "/api/you",
        "/api/you?a=1",
        "/api/%79ou",
        "/api/ping/../you",
    ],
)
def test_the_token_is_hidden_by_any_spelling_of_the_path(front, reana, user, path):
    assert_hidden(front.get(path, token=user.jwt), user, reana)


@pytest.mark.parametrize(
    "path", ["/api//you", "/api%2Fyou", "/oauth/..%2Fapi/you", "/api/ping%2F..%2Fyou"]
)
def test_no_other_way_to_it_shows_the_token(front, user, path):
    assert user.token.encode() not in front.get(path, token=user.jwt).body


@pytest.mark.parametrize(
    "headers",
    [{MARK: "0"}, {MARK: ""}, {"Connection": MARK}, {"Accept-Encoding": "gzip, br"}],
)
def test_the_client_cannot_switch_it_off(front, reana, user, headers):
    reply = front.get("/api/you", token=user.jwt, headers=headers)
    assert_hidden(reply, user, reana)
    assert "accept-encoding" not in seen(reply)["headers"]


def test_it_is_hidden_from_a_web_login(front, reana, provider, user):
    browser = ScriptedBrowser(front.envoy.port)
    browser.sign_in(provider, sub=user.subject)
    assert_hidden(browser.get("/api/you"), user, reana)


def test_it_is_hidden_from_a_legacy_token_too(front, reana, user):
    assert_hidden(front.get(f"/api/you?access_token={user.token}&z=1"), user, reana)


def test_only_envoy_hides_it_from_invenios_session(front, proxy, reana, user):
    reply = front.get("/api/you", headers={"Cookie": user.cookie})
    if proxy == "nginx":
        assert reply.json()["reana_token"]["value"] == user.token
        assert reply.json()["reana_server_version"] == "0.9.4"
    else:
        assert_hidden(reply, user, reana)


def test_other_responses_are_left_alone(front, user):
    path, body = "/api/workflows/w/workspace", USUAL.replace("SECRET", user.token)
    front.request("POST", f"{path}?file_name=a", token=user.jwt, body=body.encode())
    reply = front.get(f"{path}/a", token=user.jwt)
    assert reply.body.decode() == body
    assert seen(reply)["headers"]["accept-encoding"] == "identity"


def test_head_and_a_denial_work_as_before(front, user):
    assert front.request("HEAD", "/api/you", token=user.jwt).status == 200
    assert front.get("/api/you").refusal == (401, "missing_credentials")


class Answering(BaseHTTPRequestHandler):
    """Gives its server's `answer`, with no Content-Length."""

    def do_GET(self):
        status, headers, body = self.server.answer
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    do_PUT = do_GET

    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def server():
    with ThreadingHTTPServer((LOOPBACK, 0), Answering) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,)).start()
        yield server
        server.shutdown()


@pytest.fixture(scope="module")
def chart(reana, provider, server, tmp_path_factory):
    directory, config = tmp_path_factory.mktemp("chart"), reana.config(provider)
    with hiding("chart", directory, config, server.server_port) as stack:
        yield stack


@pytest.fixture(scope="module")
def answered(chart, server, provider):
    """What the chart's Envoy makes of an answer."""
    token = provider.token(sub="reader")

    def ask(body, status=200, headers=None, request=("GET", "/api/you")):
        if isinstance(body, str):
            body = body.replace("SECRET", SECRET).encode()
        server.answer = status, headers or {}, body
        return chart.request(*request, token=token)

    return ask


@pytest.mark.parametrize(
    "body",
    [
        USUAL,
        '\n{ "reana_token"\t:\r\n {\n "value"\n : "SECRET" } }\n',
        '{"reana_token":{"a":{"value":"kept"},"b":"}\\"","value":"SECRET"},"value":"v"}',
        '{"name":"\\"reana_token\\":{\\\\","a":[{},[]],"reana_token":{"value":"SECRET"}}',
        '{"reana\\u005ftoken":{"v\\u0061lue":"SECRET"},"name":"Zoë 100%1"}',
        '{"reana_token":{"value":"SECRET"},"reana_token":{"value":"SECRET"}}',
        '{"reana_token":{"value":null,"status":"requested"},"quota":{"value":"1"}}',
        '{"reana_token":{"value":""}}',
        '{"reana_token":null,"a":{"value":"kept"}}',
        '{"email":"a@example.org"}',
    ],
)
def test_envoy_changes_the_value_and_no_other_byte(answered, body):
    json.loads(body)
    for request in (("GET", "/api/you"), ("PUT", "/api/token")):
        reply = answered(body, request=request)
        assert reply.status == 200
        assert reply.body.decode() == body.replace("SECRET", PLACEHOLDER)


@pytest.mark.parametrize(
    "body",
    [
        '{"reana_token":{"value":"SECRET',
        '{"reana_token":{"value":"SECRET"}',
        '{"reana_token":"SECRET"}',
        '{"reana_token":{"value":["SECRET"]}}',
        '{"reana_token":{"value":"SECRET"},"hint":"use SECRET"}',
        "{}" + USUAL,
        "<p>SECRET</p>",
        USUAL.replace("SECRET", SECRET).encode("utf-16-le"),
    ],
)
def test_envoy_withholds_what_it_cannot_clean(answered, body):
    reply = answered(body)
    assert reply.refusal == (502, "token_not_hidden")
    assert SECRET.encode() not in reply.body


def test_envoy_withholds_a_compressed_or_huge_answer(answered):
    body = USUAL.replace("SECRET", SECRET).encode()
    reply = answered(gzip.compress(body), headers={"Content-Encoding": "gzip"})
    assert reply.refusal == (502, "token_not_hidden")
    assert reply.headers["Content-Encoding"] is None

    reply = answered(body + b" " * (2**20 + 2**16))
    assert reply.status == 500
    assert SECRET.encode() not in reply.body


def test_an_error_keeps_its_status_and_holds_no_token(answered):
    reply = answered("<h1>Too many requests</h1>", 429)
    assert (reply.status, reply.body) == (429, b"<h1>Too many requests</h1>")
    reply = answered(USUAL, 500)
    assert (reply.status, reply.json()["reana_token"]["value"]) == (500, PLACEHOLDER)


def test_no_other_request_runs_the_script(chart, answered):
    before = chart.envoy.stat(SCRIPT_RUNS)
    assert answered("text", request=("GET", "/api/workflows")).body == b"text"
    assert chart.get("/").status == 200
    assert chart.get("/api/you").status == 401
    assert chart.envoy.stat(SCRIPT_RUNS) == before
    answered(USUAL)
    assert chart.envoy.stat(SCRIPT_RUNS) == before + 1
