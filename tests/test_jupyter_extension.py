"""Our extension in a real Jupyter Server, beside the released reana-jupyterlab."""

import os
import secrets

import pytest
import requests

from devkit import tools
from devkit.issuer import Issuer
from devkit.process import LOOPBACK, Process, free_port, listening, wait_until
from devkit.service import environment
from reana_server import SIDE_BY_SIDE
from terminal import Terminal

PACKAGE = tools.ROOT / "python"
#: Makes the extension renew after a few seconds.
SHORT = 12
LEAVING = "leaving alone"


class Jupyter(Process):
    """It finds the extension in the working tree, enabled by the wheel's own file."""

    def __init__(self, terminal, path=None, **env):
        self.port, self._password = free_port(), secrets.token_hex()
        commands = terminal.home / "bin"
        commands.mkdir(exist_ok=True)
        (commands / "reana-authz").symlink_to(path or tools.binary())
        settings = {
            "PATH": str(commands),
            "PYTHONPATH": str(PACKAGE),
            "JUPYTER_CONFIG_PATH": str(PACKAGE / "wheel/data/etc/jupyter"),
            "REANA_ALLOWED_SERVER_HOSTS": LOOPBACK,
            "JUPYTERHUB_API_TOKEN": "",
        }
        super().__init__(
            [
                tools.jupyter_server(),
                *(f"--ip={LOOPBACK}", f"--port={self.port}", "--allow-root", "--debug"),
                f"--IdentityProvider.token={self._password}",
            ],
            terminal.home / "jupyter.log",
            env=environment({**terminal.env, **settings, **env}),
            cwd=terminal.home,
        )
        self.wait_for(lambda: listening(self.port), "Jupyter", timeout=120)

    def ask(self, method, path, **options):
        with requests.Session() as browser:
            browser.trust_env = False
            browser.headers["Authorization"] = f"token {self._password}"
            url = f"http://{LOOPBACK}:{self.port}/reana_jupyterlab/{path}"
            return browser.request(method, url, timeout=30, **options).json()

    def token(self):
        return self.ask("GET", "env")["accessToken"]

    def next_token(self, old=""):
        return wait_until(
            lambda: (new := self.token()) != old and new, "another token", 60
        )

    def save(self, server, token):
        return self.ask("POST", "env", json={"server": server, "accessToken": token})

    def await_log(self, text):
        self.wait_for(lambda: text in self.log, repr(text), timeout=60)


@pytest.fixture(scope="module")
def issuer():
    with Issuer(["ES256"]) as issuer:
        yield issuer


@pytest.fixture(scope="module")
def front(reana, issuer, tmp_path_factory):
    config = reana.config(issuer, **SIDE_BY_SIDE)
    config["issuers"][0]["cli_client_id"] = "reana-cli"
    with reana.behind(tmp_path_factory.mktemp("front"), config) as stack:
        yield stack


@pytest.fixture
def terminal(tmp_path, issuer, subject):
    issuer.grants.user = {"sub": subject}
    issuer.grants.lifetime = SHORT
    return Terminal(tmp_path)


@pytest.fixture
def start(terminal, front, running):
    def start(**env):
        return running(
            Jupyter(terminal, **{"REANA_SERVER_URL": front.envoy.url, **env})
        )

    return start


@pytest.fixture
def script(tmp_path):
    """Makes a shell script that runs in the place of reana-authz."""

    def write(text):
        path = tmp_path / "script"
        path.write_text(f'#!/bin/sh\nPATH={os.defpath}\necho "$*" >>calls\n{text}\n')
        path.chmod(0o755)
        return path

    return write


def test_the_panel_follows_a_login_until_the_user_enters_a_token(
    start, terminal, front, issuer, reana, running
):
    jupyter = start()
    jupyter.await_log("reana-authz login")
    assert jupyter.token() == ""

    terminal.login(front)

    first = jupyter.next_token()
    second = jupyter.next_token(first)
    assert jupyter.ask("GET", "workflows?status=all")["items"]

    # A form that was opened earlier holds a token of ours, whose renewal goes on.
    assert jupyter.save(front.envoy.url, first)["status"] == "success"
    wait_until(lambda: jupyter.token() not in (first, second), "a renewal", 60)
    assert LEAVING not in jupyter.log

    other = running(Issuer(["ES256"]))
    assert front.envoy.url in jupyter.save(other.url, first)["message"]

    entered = reana.account().token
    assert jupyter.save(front.envoy.url, entered)["status"] == "success"
    jupyter.await_log(LEAVING)
    assert jupyter.token() == entered
    for secret in (first, second, entered, *issuer.grants.refresh_tokens()):
        assert secret not in jupyter.log


def test_a_token_entered_during_a_renewal_is_kept(
    start, script, front, reana, tmp_path
):
    jupyter = start(path=script("while [ ! -e go ]; do sleep 0.1; done; echo ours"))
    jupyter.wait_for((tmp_path / "calls").exists, "the command")
    entered = reana.account().token

    # The server answers while the command hangs.
    assert jupyter.save(front.envoy.url, entered)["status"] == "success"
    (tmp_path / "go").touch()

    jupyter.await_log(LEAVING)
    assert jupyter.token() == entered


def test_under_a_hub_a_stored_login_is_the_fallback(
    start, script, front, issuer, tmp_path
):
    quoted = issuer.token()
    text = f"""
        [ -e logged-in ] && [ $# = 3 ] && echo stored && exit
        echo "the provider refused {quoted}" >&2; exit 1
    """
    jupyter = start(path=script(text), JUPYTERHUB_API_TOKEN="secret")
    jupyter.await_log("jupyterhub: the provider refused [hidden]; stored login: ")

    (tmp_path / "logged-in").touch()

    assert jupyter.next_token() == "stored"
    command = f"token --server={front.envoy.url} --min-validity=60s"
    calls = (tmp_path / "calls").read_text().splitlines()
    assert calls[:2] == [f"{command} --from=jupyterhub", command]
    assert quoted not in jupyter.log


def test_a_source_named_in_the_environment_outranks_the_hub(start, script):
    jupyter = start(
        path=script('echo "$4"'), JUPYTERHUB_API_TOKEN="secret", REANA_AUTHZ_FROM="wlcg"
    )
    assert jupyter.next_token() == "--from=wlcg"


@pytest.mark.parametrize(
    ("name", "value"), [("REANA_SERVER_URL", ""), ("REANA_ACCESS_TOKEN", "entered")]
)
def test_nothing_is_run_without_a_server_or_over_the_users_token(
    name, value, start, script, tmp_path
):
    jupyter = start(path=script("echo ours"), **{name: value})
    jupyter.await_log(
        LEAVING if value else "reana_authz | extension was successfully loaded"
    )

    assert jupyter.token() == value
    assert jupyter.stop() == 0
    assert not (tmp_path / "calls").exists()
