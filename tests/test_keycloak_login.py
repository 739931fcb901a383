"""Logging in at real Keycloak from a terminal, then using REANA through Envoy."""

import json
import re
import shutil
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from databases import succeed
from devkit import tools
from devkit.process import LOOPBACK, Process, wait_until
from devkit.service import environment
from keycloak import add_service_account, realm
from reana_server import ReanaServer, seen
from terminal import Terminal

pytest_plugins = ["keycloak"]

# Longer than the realm's tokens last, so that each call refreshes.
REFRESH = ("--min-validity", "1h")


class KeycloakTerminal(Terminal):
    """Trusts Keycloak's CA, and follows its links."""

    def __init__(self, keycloak, home):
        home.mkdir(exist_ok=True)
        super().__init__(
            home,
            REANA_SERVER_CA_CERTS=str(keycloak.ca_file),
            BROWSER="true",  # The test follows the link itself.
            PYTHONUNBUFFERED="1",
        )
        self.keycloak = keycloak

    def log_in(self, user, *command):
        """Run a login, and follow its link as the user. Returns that link."""
        link = re.compile(rf"({re.escape(self.keycloak.url)}/\S+)\s")
        env = environment(self.env)
        with Process(command, self.home / "login.log", env=env) as login:
            login.wait_for(lambda: link.search(login.log), "the link", timeout=60)
            shown = link.search(login.log)[1]
            end = self.keycloak.approve(shown, user)
            if end.startswith(f"http://{LOOPBACK}:"):
                with self.keycloak.session() as browser:
                    browser.get(end, timeout=30).raise_for_status()
            assert login.wait(60) == 0, login.log
        return shown

    def copy(self):
        """Another terminal with the credentials as they are now."""
        home = shutil.copytree(self.home, self.home.with_name("copy"))
        return KeycloakTerminal(self.keycloak, home)


@pytest.fixture(scope="module")
def front(keycloak, postgres, tmp_path_factory):
    """The bridge to REANA 0.9."""
    keycloak.admin("PUT", "", {"oauth2DevicePollingInterval": 1})
    directory = tmp_path_factory.mktemp("front")
    with ReanaServer(postgres, directory) as reana:
        config = {**reana.config(keycloak), "issuers": [realm(keycloak)]}
        with reana.behind(directory, config) as stack:
            stack.reana = reana
            yield stack


@pytest.fixture
def user(keycloak):
    return keycloak.add_user()


@pytest.fixture
def terminal(keycloak, tmp_path):
    return KeycloakTerminal(keycloak, tmp_path / "home")


@pytest.fixture
def logged_in(terminal, front, user):
    terminal.log_in(user, tools.binary(), "login", "--server", front.envoy.url)
    return terminal


@pytest.mark.parametrize(
    ("options", "page"),
    [(["--headless"], "/device?"), ([], "/auth?")],
    ids=["device", "browser"],
)
def test_reana_client_logs_in_then_pings_and_lists(
    terminal, front, user, options, page
):
    client = tools.reana_client_with_login()

    link = terminal.log_in(user, client, "login", "--server", front.envoy.url, *options)

    assert page in link
    assert user.email in terminal.program(client, "ping")
    (workflow,) = json.loads(terminal.program(client, "list", "--json"))
    assert workflow["name"] == f"analysis-of-{user.username}"


def test_token_of_a_login_serves_the_released_reana_client(logged_in, front, user):
    settings = {
        "REANA_SERVER_URL": front.envoy.url,
        "REANA_ACCESS_TOKEN": logged_in.token(),
    }

    assert user.email in logged_in.program(tools.reana_client(), "ping", **settings)
    me = logged_in.whoami()
    assert (me["email"], me["subject"]) == (user.email, user.id)


def test_concurrent_refreshes_keep_up_with_rotation(logged_in, front, user):
    stale = logged_in.copy()
    first = logged_in.token()
    # Keycloak tells an old refresh token from a new one by whole seconds.
    second = int(time.time())
    wait_until(lambda: time.time() >= second + 1, "the next second")

    with ThreadPoolExecutor(4) as pool:
        tokens = list(pool.map(lambda _: logged_in.token(*REFRESH), range(4)))
    last = logged_in.token(*REFRESH)

    assert first not in tokens
    assert last not in tokens
    for token in (*tokens, last):
        assert seen(front.get(token=token))["user"] == user.email
    assert "login" in stale.fail("token", *REFRESH)


def test_logout_revokes_the_refresh_token(logged_in):
    kept = logged_in.copy()

    logged_in.run("logout")

    assert "login" in logged_in.fail("token")
    assert "login" in kept.fail("token", *REFRESH)


def test_disabled_user_gets_no_new_token(logged_in, keycloak, user):
    logged_in.token(*REFRESH)

    keycloak.admin("PUT", f"/users/{user.id}", {"enabled": False})

    assert "login" in logged_in.fail("token", *REFRESH)


def test_service_account_works_once_it_is_mapped(keycloak, terminal, front, tmp_path):
    robot = add_service_account(keycloak, tmp_path)
    group = keycloak.admin("GET", "/group-by-path/reana-users")
    keycloak.admin("PUT", f"/users/{robot.subject}/groups/{group['id']}")
    terminal.login(front, *robot.options)
    token = terminal.token()
    assert front.get(token=token).refusal == (403, "unknown_user")
    account = front.reana.account()

    succeed(
        front.service,
        *("identities", "add", "--email", account.email),
        *("--issuer", keycloak.url, "--subject", robot.subject),
    )

    wait_until(lambda: front.get(token=token).status == 200, "the mapping to count")
    renewed = terminal.token(*REFRESH)
    assert renewed != token
    assert seen(front.get(token=renewed))["user"] == account.email


def test_a_secret_that_needs_encoding_logs_in(keycloak, terminal, front):
    secret = "c2Vj+cmV0/Ng=="
    client = keycloak.add_client(
        publicClient=False, serviceAccountsEnabled=True, secret=secret
    )
    terminal.login(front, "--client-id", client, REANA_AUTHZ_CLIENT_SECRET=secret)
    assert terminal.token() != terminal.token(*REFRESH)


def test_user_without_the_offline_role_approves_again_without_it(
    keycloak, terminal, front, user
):
    roles = f"/users/{user.id}/role-mappings/realm"
    keycloak.admin("DELETE", roles, keycloak.admin("GET", roles))
    command = [tools.binary(), "login", "--server", front.envoy.url]
    env = environment(terminal.env)

    with Process(command, terminal.home / "log", env=env) as login:
        for count in (1, 2):
            login.wait_for(
                lambda n=count: login.log.count("Code:") == n, "a code", timeout=60
            )
            keycloak.approve(re.findall(r"link: (\S+)", login.log)[-1], user)
        assert login.wait(60) == 0, login.log

    assert terminal.whoami()["subject"] == user.id
