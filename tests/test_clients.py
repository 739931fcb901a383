"""The released reana-client and JupyterLab extension, through Envoy to REANA."""

import json
import secrets
import subprocess
from urllib.parse import quote

import pytest
import requests

from devkit import tools
from devkit.process import LOOPBACK, Process, free_port, listening
from devkit.service import environment
from reana_server import SIDE_BY_SIDE, link

FILE = "results/résumé.txt"


@pytest.fixture(scope="module")
def front(reana, issuer, tmp_path_factory):
    config = reana.config(issuer, **SIDE_BY_SIDE)
    with reana.behind(tmp_path_factory.mktemp("front"), config) as stack:
        yield stack


@pytest.fixture
def user(reana):
    return reana.account()


@pytest.fixture(params=["jwt", "legacy"])
def token(request, front, issuer, user):
    return link(front, issuer, user) if request.param == "jwt" else user.token


@pytest.fixture
def settings(front, tmp_path):
    """The environment of a researcher who holds this token."""
    return lambda token: environment(
        {
            "HOME": str(tmp_path),
            "REANA_SERVER_URL": front.envoy.url,
            "REANA_ACCESS_TOKEN": token,
        }
    )


@pytest.fixture
def client(settings, tmp_path):
    def run(token, *arguments, status=0):
        done = subprocess.run(
            [tools.reana_client(), *arguments],
            env=settings(token),
            cwd=tmp_path,
            capture_output=True,
            text=True,
            timeout=60,
            check=False,
        )
        assert done.returncode == status, done.stdout + done.stderr
        return done.stderr if status else done.stdout

    return run


def test_reana_client_works_as_the_tokens_user(client, token, user, tmp_path):
    name = "results/mon résumé.txt"
    (tmp_path / name).parent.mkdir()
    (tmp_path / name).write_text(user.id)

    assert user.email in client(token, "ping")
    (workflow,) = json.loads(client(token, "list", "--json"))
    assert workflow["name"] == f"analysis-of-{user.subject}"
    client(token, "upload", "-w", "analysis", name)
    assert user.id in client(token, "download", "-w", "analysis", name, "-o", "-")


def test_reana_client_prints_why_it_was_refused(client, front, issuer):
    expired = issuer.token(iat=1, exp=2)

    assert front.get(token=expired).message in client(expired, "list", status=1)


def test_jupyterlab_extension_works_as_the_tokens_user(
    front, settings, token, user, running, tmp_path
):
    upload = f"/api/workflows/analysis/workspace?file_name={quote(FILE)}"
    assert front.request("POST", upload, token=token, body=b"42").status == 200
    port, password = free_port(), secrets.token_hex()
    jupyter = running(
        Process(
            [
                tools.jupyter_server(),
                *(f"--ip={LOOPBACK}", f"--port={port}", "--allow-root"),
                f"--IdentityProvider.token={password}",
            ],
            tmp_path / "jupyter.log",
            env={**settings(token), "REANA_ALLOWED_SERVER_HOSTS": LOOPBACK},
            cwd=tmp_path,
        )
    )
    jupyter.wait_for(lambda: listening(port), "Jupyter", timeout=60)
    browser = running(requests.Session())
    browser.trust_env = False
    browser.headers["Authorization"] = f"token {password}"

    def ask(method, path, **options):
        url = f"http://{LOOPBACK}:{port}/reana_jupyterlab/{path}"
        return browser.request(method, url, timeout=30, **options).json()

    for candidate, status in ((token, "success"), ("wrong", "error")):
        form = {"server": front.envoy.url, "accessToken": candidate}
        assert ask("POST", "env", json=form)["status"] == status
    (workflow,) = ask("GET", "workflows?status=all")["items"]
    assert workflow["name"] == f"analysis-of-{user.subject}"
    ask("GET", f"workflows/analysis/workspace/{quote(FILE, safe='')}")
    assert (tmp_path / "analysis" / FILE).read_bytes() == b"42"
