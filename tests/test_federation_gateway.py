"""What leaves through envoy/gateway.yaml, seen by a peer that checks nothing."""

import contextlib
import json
import subprocess
from types import SimpleNamespace

import pytest
import yaml

from devkit import envoy, tools
from devkit.instance import GATEWAY, add_gateway
from federation import Member, claims_of
from support import PROTECTED, PUBLIC

OF_R1 = {
    "Cookie": "session=of-r1; other=of-r1",
    "Referer": "https://r1.example.org/?access_token=of-r1",
    "X-Reana-User-Id": "of-r1",
    "X-Reana-User-Actor": "of-r1",
    "X-Reana-User-Anything": "of-r1",
    "X_Reana_User_Email": "of-r1",
}


def inquisitive(config):
    """Makes an Envoy let everything through as it came, and set a cookie."""
    route = {"match": {"prefix": "/"}, "route": {"cluster": "reana_server"}}
    cookie = {"header": {"key": "set-cookie", "value": "session=of-r2"}}
    for listener in config["static_resources"]["listeners"]:
        manager = listener["filter_chains"][0]["filters"][0]["typed_config"]
        del manager["http_filters"][:-1]
        del manager["common_http_protocol_options"]
        (host,) = manager["route_config"]["virtual_hosts"]
        host |= {"routes": [route], "response_headers_to_add": [cookie]}


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    """r1 has a route marked for `marked`, and knows `by-host` by its host alone.

    The gateway to `unlisted` names no configured peer. That to `impostor` leads
    to a certificate of another CA than it expects.
    """
    directory = tmp_path_factory.mktemp("world")
    with contextlib.ExitStack() as parts:
        names = ("r1", "marked", "by-host", "unlisted", "impostor")
        r1, *peers = (Member(name, directory, parts.enter_context) for name in names)
        marked, by_host, unlisted, impostor = peers
        for peer in (marked, by_host, impostor):
            peer.start(peer.config(r1.as_peer()), edit=inquisitive)
        impostor.ca_file = marked.ca_file
        gateways = [peer.gateway() for peer in peers]
        del gateways[1]["virtual_hosts"][0]["typed_per_filter_config"]
        config = r1.config(
            marked.as_peer(),
            by_host.as_peer(hosts=["by-host.localhost"]),
            impostor.as_peer(),
        )
        r1.start({**config, "upstream": {"mode": "bearer"}}, *gateways)
        yield SimpleNamespace(
            r1=r1, marked=marked, by_host=by_host, unlisted=unlisted, impostor=impostor
        )


@pytest.fixture(params=["marked", "by_host"])
def peer(request, world):
    return getattr(world, request.param)


def test_shipped_gateway_is_valid_in_the_shipped_file(tmp_path):
    config = yaml.safe_load(envoy.CONFIG.read_text())
    add_gateway(config, yaml.safe_load(GATEWAY.read_text()))
    joined = tmp_path / "envoy.json"
    joined.write_text(json.dumps(config))

    command = [tools.envoy(), "--mode", "validate", "--config-path", joined]
    done = subprocess.run(command, capture_output=True, text=True, check=False)

    assert done.returncode == 0, done.stderr
    assert "deprecated" not in done.stderr.lower()


@pytest.mark.parametrize("place", ["header", "query", "both"])
def test_nothing_but_the_peer_token_arrives(world, peer, subject, place):
    token = world.r1.token(subject)
    query = "" if place == "header" else f"&access_token={token}"

    reply = world.r1.through(
        peer,
        None if place == "query" else token,
        f"{PROTECTED}?type=batch{query}",
        headers=OF_R1,
    )

    received = reply.received
    claims = claims_of(received.header("authorization").removeprefix("Bearer "))
    assert (claims["aud"], claims["sub_id"]["sub"]) == (peer.issuer, subject)
    assert not {"email", "groups", "scope"} & {k for k, v in claims.items() if v}
    assert received.target == f"{PROTECTED}?type=batch"
    assert not [name for name, _ in received.headers if "reana" in name]
    assert b"of-r1" not in reply.body
    assert token.rsplit(".", 1)[1].encode() not in reply.body


def test_a_public_request_is_stripped_too(world, peer):
    headers = {**OF_R1, "X-Gitlab-Token": "of-r1"}

    reply = world.r1.through(peer, None, PUBLIC, headers=headers)

    assert reply.received.header("authorization") is None
    assert b"of-r1" not in reply.body


@pytest.mark.parametrize("path", [PUBLIC, "/api/config", "/api/authz/whoami"])
@pytest.mark.parametrize("kind", ["valid", "expired", "legacy"])
def test_no_route_lets_a_credential_out(world, peer, path, kind):
    token = {
        "valid": world.r1.token("researcher"),
        "expired": world.r1.token("researcher", iat=1, exp=2),
        "legacy": "a-token-of-reana-itself",
    }[kind]

    reply = world.r1.through(peer, token, f"{path}?access_token={token}")

    assert reply.status == 200 or (kind != "valid" and reply.status in (401, 403))
    assert token.encode() not in reply.body


@pytest.mark.parametrize("host", ["BY-HOST.localhost", "by-host.localhost:8443"])
def test_each_spelling_of_a_host_that_envoy_routes_is_a_gateway(world, host):
    reply = world.r1.stack.get(
        token=world.r1.token("researcher"), headers={"Host": host}
    )

    token = reply.received.header("authorization").removeprefix("Bearer ")
    assert claims_of(token)["aud"] == world.by_host.issuer


def test_other_hosts_stay_local(world):
    token = world.r1.token("researcher")

    received = world.r1.stack.get(token=token).received

    assert received.header("authorization") == f"Bearer {token}"


def test_the_peer_sets_no_cookie_and_serves_no_page_under_our_name(world, peer):
    token = world.r1.token("researcher")
    assert peer.stack.get().headers["Set-Cookie"]

    reply = world.r1.through(peer, token)

    assert reply.status == 200
    assert "Set-Cookie" not in reply.headers
    assert reply.headers["Content-Security-Policy"] == "sandbox"
    assert world.r1.through(peer, token, "/signin").status == 404


def test_a_route_for_an_unknown_peer_is_refused(world):
    reply = world.r1.through(world.unlisted, world.r1.token("researcher"))

    assert reply.refusal == (403, "unknown_peer")


def test_a_peer_with_the_wrong_certificate_gets_nothing(world):
    assert world.r1.through(world.impostor, world.r1.token("researcher")).status == 503
    assert world.r1.stack.envoy.stat("cluster.peer_impostor.ssl.fail_verify_error")
    assert PROTECTED not in world.impostor.stack.echo.targets
