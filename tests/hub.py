"""One login at JupyterHub, and REANA's panel is connected. Run by `make test-hub`.

The tests follow one researcher, in order, as a hub is slow to start.
"""

import re
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import jwt
import pytest
from playwright.sync_api import expect

from browser import Tab, chromium
from devkit import tools
from devkit.hub import Hub
from devkit.process import wait_until
from devkit.service import environment
from keycloak import realm

pytest_plugins = ["keycloak"]

LIFETIME = 40

expect.set_options(timeout=60_000)


def expiry(token):
    return jwt.decode(token, options={"verify_signature": False})["exp"]


class Lab(Tab):
    """JupyterLab, after the one login."""

    def __init__(self, browser, hub, user):
        super().__init__(browser)
        self.url = f"{hub.url}/user/{user.username}"
        self._home = hub.home(user.username)
        self.page.set_default_timeout(90_000)
        self.page.goto(hub.url)
        self.page.fill("#username", user.username)
        self.page.fill("#password", user.password)
        self.page.click("#kc-login")
        self.panel = self.page.locator(".jp-ReanaExtensionPanel")
        self.page.locator(".jp-LauncherCard").first.wait_for()
        self.page.locator("#jupyterlab-splash").wait_for(state="detached")
        if not self.panel.is_visible():
            self.page.get_by_title("Reana extension for JupyterLab").first.click()
        self.first_token = wait_until(self.token, "the extension to get a token")

    def token(self):
        """What the panel's form would show."""
        return self.page.evaluate(
            "async (url) => (await (await fetch(url, {headers: {'X-XSRFToken':"
            " document.cookie.match(/_xsrf=([^;]*)/)[1]}})).json()).accessToken",
            f"{self.url}/reana_jupyterlab/env",
        )

    def list_workflows(self):
        """Have the panel fetch the list anew, and return what it got."""
        self.panel.locator("li", has_text="Connect").click()
        with self.page.expect_response(re.compile("jupyterlab/workflows")) as fetched:
            self.panel.locator("li", has_text="Workflows").click()
        return fetched.value.json()

    def open_terminal(self):
        self.page.locator(".jp-LauncherCard", has_text="Terminal").click()
        expect(self.page.locator(".jp-Terminal .xterm-screen")).to_be_visible()

    def run(self, command):
        """Type a command into the terminal, and return its output."""
        output = self._home / "output"
        output.unlink(missing_ok=True)
        self.page.locator(".jp-Terminal").click()
        self.page.keyboard.insert_text(f"({command}) >partial 2>&1; mv partial output")
        self.page.keyboard.press("Enter")
        wait_until(output.exists, command, timeout=90)
        return output.read_text()


@pytest.fixture(scope="module")
def front(reana, keycloak, tmp_path_factory):
    config = {**reana.config(keycloak), "issuers": [realm(keycloak, provision=True)]}
    with reana.behind(tmp_path_factory.mktemp("front"), config) as stack:
        yield stack


@pytest.fixture(scope="module")
def hub(front, keycloak, tmp_path_factory):
    with Hub(
        tmp_path_factory.mktemp("hub"), keycloak, front.envoy.url, LIFETIME
    ) as hub:
        yield hub


@pytest.fixture(scope="module")
def user(keycloak):
    return keycloak.add_user()


@pytest.fixture(scope="module")
def workflow(user):
    """The stand-in names it after the account that it was asked as."""
    return f"analysis-of-{user.username}"


@pytest.fixture(scope="module")
def lab(hub, user):
    with chromium() as browser:
        yield Lab(browser, hub, user)


def test_hook_with_a_provider_that_fails():
    subprocess.run(
        [tools.hub() / "python", "-m", "unittest", "hub_renewal"],
        cwd=tools.ROOT / "tests",
        env=environment(),
        timeout=120,
        check=True,
    )


def test_newcomer_gets_an_account_and_the_panel_lists_workflows(
    lab, reana, user, workflow
):
    assert "items" in lab.list_workflows()

    expect(lab.panel).to_contain_text(workflow)
    assert [status for status, _ in reana.tokens(user.email)] == ["active"]


def test_reana_client_works_in_a_terminal(lab, workflow):
    lab.open_terminal()

    assert workflow in lab.run("reana-client list")


def test_panel_still_lists_workflows_after_the_first_token_has_expired(
    lab, front, workflow
):
    def refused():
        lab.page.wait_for_timeout(1000)
        return front.get(token=lab.first_token).status == 401

    wait_until(refused, "the first token to expire", timeout=LIFETIME + 90)
    assert front.get(token=lab.first_token).refusal == (401, "token_expired")

    assert [item["name"] for item in lab.list_workflows()["items"]] == [workflow]
    expect(lab.panel).to_contain_text(workflow)
    assert sum("/login-actions/authenticate" in url for url in lab.requests) == 1


def test_old_terminal_gets_a_new_token_from_the_hub(lab, user, workflow):
    assert workflow in lab.run(
        "REANA_ACCESS_TOKEN=$(reana-authz token --min-validity 10s) reana-client list"
    )
    assert user.email in lab.run("reana-authz whoami")


def test_racing_requests_get_valid_tokens_and_keep_the_login(lab, hub, user):
    """The realm's refresh tokens work once, so two renewals at once would end it."""
    server_token = lab.run("echo $JUPYTERHUB_API_TOKEN").strip()
    tokens = set()

    def ask(_):
        answer = hub.get(f"/hub/api/users/{user.username}", server_token)
        token = answer.json()["auth_state"]["access_token"]
        assert expiry(token) > time.time()
        return token

    def renewed_twice():
        lab.page.wait_for_timeout(500)
        with ThreadPoolExecutor(6) as pool:
            tokens.update(pool.map(ask, range(6)))
        return len(tokens) > 2

    wait_until(renewed_twice, "two renewals", timeout=3 * LIFETIME)
    assert "Cannot renew" not in hub.process.log


def test_no_token_is_logged(lab, hub, user):
    state = hub.auth_state(user.username)

    for token in (lab.first_token, state["access_token"], state["refresh_token"]):
        assert token.rpartition(".")[2] not in hub.process.log


def test_disabled_user_is_sent_back_to_the_provider(lab, hub, keycloak, user):
    keycloak.admin("PUT", f"/users/{user.id}", {"enabled": False})

    def must_log_in():
        lab.page.wait_for_timeout(1000)
        home = lab.context.request.get(f"{hub.url}/hub/home", max_redirects=0)
        return "/hub/login" in home.headers.get("location", "")

    wait_until(must_log_in, "the hub to ask for a login", timeout=2 * LIFETIME)
