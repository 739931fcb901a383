"""The released reana-client, through r1's gateway to a REANA 0.9 at r2."""

import contextlib
import json
from types import SimpleNamespace

import pytest

from devkit import tools
from federation import NOT_FOR_PEERS, Member, link
from reana_server import KEY, ReanaServer, seen
from terminal import Terminal


@pytest.fixture(scope="module")
def world(postgres, tmp_path_factory):
    directory = tmp_path_factory.mktemp("world")
    with contextlib.ExitStack() as parts:
        reana = parts.enter_context(ReanaServer(postgres, directory))
        r1, r2 = (Member(name, directory, parts.enter_context) for name in ("r1", "r2"))
        r1.start(r1.config(r2.as_peer()), r2.gateway())
        config = r2.config(r1.as_peer()) | reana.config(r2.provider, tokens="accept")
        r2.start(config, env=KEY, server=reana.port)
        r1.wait_to_be_known_at(r2)
        yield SimpleNamespace(r1=r1, r2=r2, reana=reana)


@pytest.fixture
def account(world):
    return world.reana.account()


@pytest.fixture
def token(world, account, subject):
    """From r1's provider, and linked to the account at r2."""
    token = world.r1.token(subject)
    peer_token = world.r1.peer_token(world.r2, token)
    assert link(world.r2.stack, peer_token, account.token).status == 200
    return token


def test_reana_client_lists_uploads_and_downloads(world, account, token, tmp_path):
    terminal = Terminal(
        tmp_path, REANA_SERVER_URL=world.r1.gateway_url, REANA_ACCESS_TOKEN=token
    )
    client, name = tools.reana_client(), "results/mon résumé.txt"
    (tmp_path / name).parent.mkdir()
    (tmp_path / name).write_text(account.id)

    (workflow,) = json.loads(terminal.program(client, "list", "--json"))
    terminal.program(client, "upload", "-w", "analysis", name)
    content = terminal.program(client, "download", "-w", "analysis", name, "-o", "-")

    assert workflow["name"] == f"analysis-of-{account.subject}"
    assert account.id in content
    assert world.r1.stack.echo.targets == []


def test_reana_sees_the_account_and_the_actor(world, account, token):
    arrived = seen(world.r1.through(world.r2, token))

    assert arrived["user"] == account.email
    assert arrived["headers"]["x-reana-user-actor"] == "r1"
    assert token not in json.dumps(arrived)


@pytest.mark.parametrize(
    ("method", "path"),
    [
        ("GET", "/api/you"),
        ("HEAD", "/api/you"),
        ("GET", "/api/you/"),
        ("GET", "/api//you"),
        ("GET", "/api/%79ou"),
        ("GET", "/api%2Fyou"),
        ("GET", "/api/%2Fyou"),
        ("GET", "/api/ping/../you"),
        ("GET", "/api/%2Fworkflows"),
        ("GET", "/api/workflows/a/%2Fspecification"),
        ("PUT", "/api/token"),
        ("POST", "/api/secrets"),
        ("POST", "/api/%73ecrets"),
        ("POST", "/api/workflows/a/close"),
        ("GET", "/api/authz/whoami"),
    ],
)
def test_a_peer_never_sees_the_reana_token(world, account, token, method, path):
    """Not in an answer, nor in a redirect. Only the stand-in has `X-Seen`."""
    peer_token = world.r1.peer_token(world.r2, token)

    reply = world.r2.stack.request(method, path, token=peer_token)

    del reply.headers["X-Seen"]
    assert account.token not in f"{reply.headers}{reply.body}"
    assert reply.status in (403, 404) or path == "/api/authz/whoami"


def test_the_owner_sees_at_r2_what_the_peer_may_not(world, account, token):
    own = world.r2.stack.get(f"/api/you?access_token={account.token}")

    assert own.json()["reana_token"]["value"] == account.token
    assert world.r1.through(world.r2, token, "/api/you").refusal == NOT_FOR_PEERS
