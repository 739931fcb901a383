"""`--from`: the tokens of JupyterHub, of WLCG's discovery and of real oidc-agent."""

import json
import os
import ssl
import tempfile
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

from devkit import tools
from devkit.certificates import Authority
from devkit.issuer import Issuer
from devkit.process import LOOPBACK, Process, free_port
from devkit.service import environment
from support import Stack
from terminal import Terminal, offering

HUB = ("--from", "jupyterhub")
WLCG = ("--from", "wlcg")
AGENT = ("--from", "oidc-agent:home")
FILE_NAME = f"bt_u{os.geteuid()}"
SCOPE = "admin:auth_state!user"


class Hub(ThreadingHTTPServer):
    """Gives `answer` to any request, and notes what was asked."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.server.asked.append((self.path, self.headers["Authorization"]))
            status, model = self.server.answer
            body = json.dumps(model).encode()
            self.send_response(status)
            self.send_header("Content-Length", str(len(body)))
            self.send_header("Location", "/elsewhere")
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_):
            pass

    def __init__(self, tls=None):
        super().__init__((LOOPBACK, 0), self.Handler)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
        self.asked = []
        self.answer = 200, {}
        origin = f"{'https' if tls else 'http'}://{LOOPBACK}:{self.server_port}"
        self.env = {
            "JUPYTERHUB_API_URL": f"{origin}/jupyter/hub/api",
            "JUPYTERHUB_API_TOKEN": "the-servers-own",
            "JUPYTERHUB_USER": "émile #1",
        }
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def hold(self, token):
        self.answer = 200, {"auth_state": {"access_token": token}}
        return token


@pytest.fixture(scope="module")
def issuer():
    with Issuer(["ES256"]) as issuer:
        issuer.grants.default_audience = "storage"
        yield issuer


@pytest.fixture(scope="module")
def other():
    with Issuer(["ES256"]) as other:
        yield other


@pytest.fixture(scope="module")
def stack(issuer, other, tmp_path_factory):
    entries = [
        offering(other, name="other", audiences=["elsewhere"]),
        offering(issuer, name="home", login_audience="reana"),
    ]
    with Stack(tmp_path_factory.mktemp("sources"), {"issuers": entries}) as stack:
        yield stack


@pytest.fixture
def terminal(stack, tmp_path):
    """It finds none of the tokens of whoever runs the tests."""
    return Terminal(
        tmp_path,
        REANA_SERVER_URL=stack.envoy.url,
        XDG_RUNTIME_DIR=str(tmp_path),
        BEARER_TOKEN="",
        BEARER_TOKEN_FILE="",
        JUPYTERHUB_API_URL="",
        OIDC_SOCK=str(tmp_path / "no-agent"),
        OIDC_CONFIG_DIR=str(tmp_path),
    )


@pytest.fixture
def hub(terminal):
    with Hub() as hub:
        terminal.env |= hub.env
        yield hub


@pytest.fixture
def in_tmp():
    """The place is fixed. If a real token is there, this fails and leaves it alone."""
    path = Path("/tmp") / FILE_NAME
    path.touch(0o600, exist_ok=False)
    yield path
    path.unlink()


@pytest.fixture
def agent(terminal, stack, issuer, subject, running, tmp_path):
    """Real oidc-agent, with the account `home`."""
    issuer.grants.user = {"sub": subject}
    Terminal(tmp_path / "elsewhere").login(stack, "--issuer", "home")
    issuer.grants.clients["agent"] = "secret"
    # oidc-gen cannot do without these.
    issuer.discovery |= {
        "scopes_supported": ["openid", "offline_access"],
        "grant_types_supported": ["refresh_token"],
        "response_types_supported": ["code"],
    }
    # The path of a socket must be short.
    socket = Path(running(tempfile.TemporaryDirectory())) / "agent"
    terminal.env |= {"OIDC_SOCK": str(socket), "OIDC_ENCRYPTION_PW": "password"}
    program = tools.oidc_agent()
    command = [program, "--console", "--no-webserver", "--no-scheme", "-a", socket]
    env = environment(terminal.env)
    process = running(Process(command, tmp_path / "agent.log", env=env))
    process.wait_for(socket.exists, "its socket")
    terminal.program(
        program.with_name("oidc-gen"),
        *("home", "--manual", "--prompt=none", "--pw-env", "--confirm-default"),
        *("--client-id=agent", "--client-secret=secret", "--scope=openid"),
        f"--issuer={issuer.url}",
        f"--rt={issuer.grants.refresh_tokens()[-1]}",
    )


def write(path, text):
    path.touch(0o600)
    path.write_text(text)


def test_the_hubs_token_is_printed_and_nothing_is_made(terminal, hub, issuer, subject):
    token = hub.hold(issuer.token(sub=subject))
    closed = f"http://{LOOPBACK}:{free_port()}"

    done = terminal.run("token", *HUB, http_proxy=closed, ALL_PROXY=closed)

    assert (done.stdout, done.stderr) == (f"{token}\n", "")
    path = "/jupyter/hub/api/users/%C3%A9mile%20%231"
    assert hub.asked == [(path, "Bearer the-servers-own")]
    assert terminal.whoami(*HUB)["pending"]
    assert not terminal.folder.exists()


@pytest.mark.parametrize(
    ("answer", "said"),
    [
        ((200, {"name": "émile"}), SCOPE),
        ((404, {}), SCOPE),
        ((403, {}), "Log out of the hub"),
        ((200, {"auth_state": None}), "enable_auth_state"),
        ((200, {"auth_state": {"uid": 1}}), "no access_token"),
        ((200, {"auth_state": {"access_token": "a\nb"}}), "not a bearer token"),
        ((200, "<html>"), "does not answer as JupyterHub"),
        ((302, {}), "redirects are not followed"),
    ],
)
def test_a_hub_without_a_token_gets_the_cure(terminal, hub, answer, said):
    hub.answer = answer
    assert said in terminal.fail("token", *HUB)
    assert len(hub.asked) == 1


def test_a_hub_that_is_absent_or_away_is_named(terminal, hub):
    for url, said in [
        ("", "JUPYTERHUB_API_URL is not set"),
        ("hub:8081", "not an http or https URL"),
        (f"http://{LOOPBACK}:{free_port()}/hub/api", "cannot reach the hub"),
    ]:
        assert said in terminal.fail("token", *HUB, JUPYTERHUB_API_URL=url)


def test_a_hub_with_internal_ssl_gets_our_certificate(terminal, issuer, tmp_path):
    authority = Authority()
    ca_file = authority.write(tmp_path / "ca.pem")
    (tmp_path / "own.pem").write_bytes(b"".join(authority.issue()))
    tls = authority.server_context()
    tls.verify_mode = ssl.CERT_REQUIRED
    tls.load_verify_locations(ca_file)
    with Hub(tls) as hub:
        terminal.env |= hub.env | {"JUPYTERHUB_SSL_CLIENT_CA": str(ca_file)}
        token = hub.hold(issuer.token())
        assert "cannot reach the hub" in terminal.fail("token", *HUB)
        for name in ("JUPYTERHUB_SSL_KEYFILE", "JUPYTERHUB_SSL_CERTFILE"):
            terminal.env[name] = str(tmp_path / "own.pem")
        assert terminal.token(*HUB) == token


def test_a_token_that_has_ended_fails_and_one_that_will_warns(terminal, hub, issuer):
    hub.hold(issuer.token(exp=int(time.time()) - 5))
    said = terminal.fail("token", *HUB)
    assert "expired" in said
    assert "refresh_user_hook" in said

    token = hub.hold(issuer.token(exp=int(time.time()) + 600))
    done = terminal.run("token", *HUB, "--min-validity", "30m")
    assert done.stdout == f"{token}\n"
    assert "ends in" in done.stderr
    assert "refresh_user_hook" in done.stderr


@pytest.mark.parametrize("command", ["token", "whoami", "link"])
@pytest.mark.parametrize(
    ("source", "cure"), [(HUB, "administrator"), (WLCG, "storage")]
)
def test_a_token_for_another_audience_gets_the_reason_and_the_cure(
    terminal, hub, issuer, command, source, cure
):
    token = hub.hold(issuer.token(aud="rucio"))
    said = terminal.fail(command, *source, BEARER_TOKEN=token)
    assert "(invalid_token)" in said
    assert f"{issuer.url} for the audience reana" in said
    assert cure in said
    assert token not in said


def test_a_refused_person_gets_no_token_but_can_link(
    terminal, stack, issuer, other, subject
):
    old = other.token(sub=f"old-{subject}", aud="elsewhere")
    account = stack.get(token=old).user_id
    terminal.env["BEARER_TOKEN"] = issuer.token(sub=subject, email=None)

    assert "(email_required)" in terminal.fail("token", *WLCG)
    terminal.run("link", *WLCG, stdin=old)

    assert stack.get(token=terminal.token(*WLCG)).user_id == account


def test_a_server_that_is_away_does_not_withhold_the_token(terminal, issuer):
    token, away = issuer.token(), f"http://{LOOPBACK}:{free_port()}"
    done = terminal.run("token", *WLCG, "--server", away, BEARER_TOKEN=token)
    assert done.stdout == f"{token}\n"
    assert "not checked" in done.stderr


def test_a_source_is_used_only_when_asked(terminal, hub, issuer):
    token = terminal.env["BEARER_TOKEN"] = issuer.token()
    assert "not logged in" in terminal.fail("token")
    assert "not logged in" in terminal.fail("token", REANA_AUTHZ_FROM="")
    assert terminal.token(REANA_AUTHZ_FROM="wlcg") == token
    assert terminal.token(*WLCG, REANA_AUTHZ_FROM="jupyterhub") == token
    other = ("--server", f"http://{LOOPBACK}:{free_port()}")
    assert "not logged in" in terminal.fail("token", *other, REANA_AUTHZ_FROM="wlcg")
    assert not hub.asked


@pytest.mark.parametrize("text", ["hub", "oidc-agent", "oidc-agent:", "oidc-agent:-a"])
def test_an_unknown_source_gets_the_known_ones(terminal, text):
    known = "jupyterhub, wlcg or oidc-agent:NAME"
    assert known in terminal.run("token", "--from", text, status=2).stderr
    assert known in terminal.fail("token", REANA_AUTHZ_FROM=text)


def test_discovery_goes_in_order_and_passes_empty_places(terminal, issuer, in_tmp):
    files = [terminal.home / "named", terminal.home / FILE_NAME, in_tmp]
    first, *tokens = (issuer.token(sub=f"place-{number}") for number in range(4))
    for path, token in zip(files, tokens, strict=True):
        write(path, f" {token}\n")
    terminal.env |= {"BEARER_TOKEN_FILE": str(files[0]), "BEARER_TOKEN": " \n"}

    assert terminal.token(*WLCG, BEARER_TOKEN=f"\t{first}\n") == first
    assert "not a bearer token" in terminal.fail("token", *WLCG, BEARER_TOKEN="a b")
    for path, token in zip(files, tokens, strict=True):
        assert terminal.token(*WLCG) == token
        write(path, "\n")
    files[0].unlink()
    said = terminal.fail("token", *WLCG)
    assert f"no token in BEARER_TOKEN, {', '.join(map(str, files))}." in said


def test_a_file_in_tmp_must_be_the_users_own(terminal, issuer, in_tmp):
    write(in_tmp, issuer.token())
    in_tmp.chmod(0o666)
    assert "others can write" in terminal.fail("token", *WLCG)

    in_tmp.unlink()
    os.mkfifo(in_tmp, 0o600)
    assert "not a regular file" in terminal.fail("token", *WLCG)

    in_tmp.unlink()
    if os.geteuid() == 0:
        write(in_tmp, issuer.token())
        os.chown(in_tmp, 65534, -1)
    else:
        # Only root can give a file away.
        in_tmp.symlink_to("/")
    assert "belongs to another user" in terminal.fail("token", *WLCG)


@pytest.mark.usefixtures("agent")
def test_oidc_agent_is_asked_for_the_servers_audience(terminal, stack, subject):
    token = terminal.token(*AGENT)

    assert stack.get(token=token).received.header("x-reana-user-subject") == subject
    assert terminal.whoami(*AGENT)["subject"] == subject
    assert "oidc-add absent" in terminal.fail("token", "--from", "oidc-agent:absent")


def test_oidc_agent_that_is_not_running_or_not_installed_is_named(terminal):
    assert "eval $(oidc-agent)" in terminal.fail("token", *AGENT)
    said = terminal.fail("token", *AGENT, PATH=str(terminal.home))
    assert "install oidc-agent" in said
