"""`login` with a browser and a loopback port, at the test issuer and real Keycloak."""

import re
import socket
from urllib.parse import parse_qsl, urlsplit

import pytest

from devkit import tools
from devkit.grants import Grants
from devkit.issuer import Issuer
from devkit.process import LOOPBACK, Process, free_port, local_get
from devkit.service import environment
from keycloak import realm
from support import Stack
from terminal import Terminal, offering

pytest_plugins = ["keycloak"]

REFRESH = ("--min-validity", "2h")


class Login(Process):
    """A login that waits for a browser."""

    def __init__(self, terminal, stack, *options, **env):
        command = [tools.binary(), "login", "--server", stack.envoy.url, *options]
        env = environment({**terminal.env, "BROWSER": "", **env})
        super().__init__(command, terminal.home / "login.log", env=env)

    def link(self, number=0):
        def links():
            return re.findall(r"Open this link: (\S+)\n", self.log)[number:]

        self.wait_for(links, "the link")
        return links()[0]

    def query(self, number=0):
        return dict(parse_qsl(urlsplit(self.link(number)).query))

    def follow(self, issuer, number=0):
        assert come_back(issuer.grants.authorize(self.query(number))) == 200


def come_back(address):
    url = urlsplit(address)
    assert url.hostname == LOOPBACK
    return local_get(url.port, f"{url.path}?{url.query}").status_code


@pytest.fixture(scope="module")
def issuer():
    with Issuer(["ES256"]) as issuer:
        yield issuer


@pytest.fixture(autouse=True)
def _fresh_grants(issuer, subject):
    issuer.discovery = {"authorization_response_iss_parameter_supported": True}
    issuer.grants = Grants(issuer.url, issuer.token)
    issuer.grants.user = {"sub": subject}
    issuer.grants.default_audience = None


@pytest.fixture(scope="module")
def stack(issuer, tmp_path_factory):
    config = {"issuers": [offering(issuer, login_audience="reana")]}
    with Stack(tmp_path_factory.mktemp("browser"), config) as stack:
        yield stack


@pytest.fixture
def terminal(tmp_path):
    return Terminal(tmp_path)


def test_a_provider_without_the_device_flow_gets_a_browser(
    terminal, stack, issuer, subject
):
    issuer.discovery["device_authorization_endpoint"] = None
    browser, opened = terminal.home / "browser", terminal.home / "opened"
    browser.write_text(f'#!/bin/sh\nprintf %s "$1" >{opened}\n')
    browser.chmod(0o700)
    opened.touch()

    with Login(terminal, stack, BROWSER=str(browser)) as login:
        login.wait_for(lambda: opened.read_text() == login.link(), "the browser")
        assert login.query()["audience"] == "reana"
        login.follow(issuer)
        assert login.wait() == 0, login.log

    assert terminal.whoami()["subject"] == subject
    assert stack.get(token=terminal.token(*REFRESH)).status == 200
    assert issuer.grants.forms("token", "refresh_token")


def test_other_requests_do_not_end_the_login(terminal, stack, issuer):
    with Login(terminal, stack, "--browser") as login:
        callback = login.query()["redirect_uri"]
        with socket.create_connection((LOOPBACK, urlsplit(callback).port)):
            for query in ("", "code=a", "code=a&state=b", "error=access_denied"):
                assert come_back(f"{callback}?{query}") == 400
            assert come_back(callback.replace("callback", "favicon.ico")) == 404
            login.follow(issuer)
            assert login.wait() == 0, login.log
    assert len(issuer.grants.forms("token")) == 1
    assert not issuer.grants.forms("device")


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"iss": "https://other.example.org"}, "another issuer"),
        ({"iss": None}, "does not name its issuer"),
        ({"code": None}, "has no code"),
        ({"error": "access_denied"}, "denied at the provider"),
        ({"error": "no", "error_description": "why\x1b"}, r"no why\u{1b}"),
    ],
)
def test_a_bad_answer_is_not_redeemed(terminal, stack, issuer, changes, said):
    issuer.grants.code_answer = changes
    with Login(terminal, stack, "--browser") as login:
        login.follow(issuer)
        assert login.wait() == 1
    assert said in login.log
    assert not issuer.grants.forms("token")
    assert not terminal.credential_files()


def test_a_provider_that_promises_no_iss_need_not_send_it(terminal, stack, issuer):
    issuer.discovery.clear()
    issuer.grants.code_answer = {"iss": None}
    with Login(terminal, stack, "--browser") as login:
        login.follow(issuer)
        assert login.wait() == 0, login.log


def test_the_servers_port_is_used_also_for_a_second_try(terminal, start_stack, issuer):
    port = free_port()
    entry = offering(issuer, login_audience="reana", login_loopback_port=port)
    stack = start_stack({"issuers": [entry]})
    issuer.grants.refused_scopes = {"offline_access"}

    with Login(terminal, stack, "--browser") as login:
        assert login.query()["redirect_uri"] == f"http://{LOOPBACK}:{port}/callback"
        said = terminal.fail("login", "--server", stack.envoy.url, "--browser")
        assert f"cannot listen on {LOOPBACK}:{port}" in said
        login.follow(issuer)
        login.follow(issuer, 1)
        assert login.wait() == 0, login.log
    assert "refused offline_access" in login.log


def test_a_browser_logs_in_at_keycloak(terminal, start_stack, keycloak):
    stack, user = start_stack({"issuers": [realm(keycloak)]}), keycloak.add_user()

    with Login(terminal, stack, "--browser", "--ca-file", keycloak.ca_file) as login:
        assert come_back(keycloak.approve(login.link(), user)) == 200
        assert login.wait(60) == 0, login.log

    first, second = terminal.token(), terminal.token(*REFRESH)
    assert first != second
    assert stack.get(token=second).received.header("x-reana-user-email") == user.email
    terminal.run("logout")
