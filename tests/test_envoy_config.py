"""What envoy/envoy.yaml itself promises: routes, streams, logs and failing closed."""

import hashlib
import json
import os
import signal
import socket
import subprocess
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest

from devkit import envoy, tools
from devkit.issuer import Issuer
from devkit.process import LOOPBACK, wait_until
from support import PROTECTED, PUBLIC, Stack, trusting


def logged(stack, path):
    """The access log's entry for the one request to `path`."""
    (entry,) = wait_until(
        lambda: [entry for entry in stack.envoy.access_log if entry["path"] == path],
        f"the access log to have {path}",
    )
    return entry


def test_shipped_file_is_valid_as_it_stands():
    command = [tools.envoy(), "--mode", "validate", "--config-path", envoy.CONFIG]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert "deprecated" not in done.stderr.lower()


@pytest.mark.parametrize(
    ("path", "cluster"),
    [
        ("/api", "reana_server"),
        ("/api/you", "reana_server"),
        ("/api/authzed", "reana_server"),
        ("/api/authz/", "authz_api"),
        ("/api/authz/whoami", "authz_api"),
        ("/api/.well-known/openid-configuration", "authz_api"),
        ("/apiary", "reana_ui"),
        ("/details/1", "reana_ui"),
    ],
)
def test_path_goes_to_its_upstream(stack, issuer, path, cluster):
    counter = f"cluster.{cluster}.upstream_rq_total"
    before = stack.envoy.stat(counter)
    assert stack.get(path, token=issuer.token()).status < 500
    assert stack.envoy.stat(counter) == before + 1


def test_invenio_is_routed_to_the_server(tmp_path, issuer):
    config = {"issuers": [trusting(issuer)], "legacy": {"sessions": "pass"}}
    with Stack(tmp_path, config) as stack:
        assert stack.get("/oauth/authorize").received.upstream == "server"


def test_large_upload_arrives_whole(stack, issuer):
    body = os.urandom(32 * 1024 * 1024)
    path = "/api/workflows/w/workspace?file_name=data%2Fevents.root"

    received = stack.request("POST", path, token=issuer.token(), body=body).received

    assert received.target == path
    assert received.body_sha256 == hashlib.sha256(body).hexdigest()


def test_websocket_is_checked_at_its_handshake(stack, issuer):
    upgrade = {"Connection": "Upgrade", "Upgrade": "websocket"}
    assert stack.get(headers=upgrade).refusal == (401, "missing_credentials")

    handshake = (
        f"GET {PROTECTED}?access_token={issuer.token()} HTTP/1.1\r\n"
        "Host: reana\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n"
    )
    with (
        socket.create_connection((LOOPBACK, stack.envoy.port), 10) as connection,
        connection.makefile("rb") as stream,
    ):
        connection.sendall(handshake.encode())
        assert b" 101 " in stream.readline()
        while stream.readline().strip():
            pass
        assert "x-reana-user-id" in dict(json.loads(stream.readline())["headers"])
        connection.sendall(b"still open\n")
        assert stream.readline() == b"still open\n"


def test_access_log_has_the_user_and_the_reason(stack, issuer):
    allowed, denied = (f"/api/{uuid.uuid4()}" for _ in range(2))
    user_id = stack.get(allowed, token=issuer.token()).user_id
    denial = stack.get(denied).json()

    entry = logged(stack, allowed)
    assert (entry["user_id"], entry["reason"]) == (user_id, "authenticated")
    entry = logged(stack, denied)
    assert (entry["user_id"], entry["reason"]) == (None, "missing_credentials")
    assert entry["request_id"] == denial["request_id"]


def test_no_log_or_metric_holds_a_token_even_at_trace_level(start_stack, issuer):
    stack = start_stack({"issuers": [trusting(issuer)], "log": {"level": "trace"}})
    tokens = [
        issuer.token(),
        issuer.token(sub="needs-userinfo", email=None),
        issuer.token(aud="another-service"),
        issuer.token(iat=1, exp=2),
        issuer.token(header={"kid": "unknown"}),
        issuer.token()[:-8] + "AAAAAAAA",
        "an-opaque-legacy-token",
    ]
    denials = b""
    for token in tokens:
        query = f"?access_token={token}"
        for path, headers in [
            (PROTECTED, {"Authorization": f"Bearer {token}"}),
            (PROTECTED, {"Authorization": token}),
            (PROTECTED, {"Cookie": f"session={token}", "X-Gitlab-Token": token}),
            (PROTECTED + query, {"Referer": f"https://reana.example.org/{query}"}),
            (PROTECTED + query, {"Authorization": "Bearer another"}),
            (PUBLIC + query, {}),
        ]:
            reply = stack.get(path, headers=headers)
            denials += reply.body if reply.status != 200 else b""
    metrics = stack.service.admin("/metrics").text
    stack.service.stop()
    stack.get(f"/api/last?access_token={tokens[0]}")
    logged(stack, "/api/last")

    assert stack.service.log
    for text in (stack.service.output(), stack.envoy.log, metrics, denials.decode()):
        for token in tokens:
            assert not any(part in text for part in token.split(".")[-2:])


def test_everything_is_refused_while_the_service_is_away(start_stack, issuer):
    stack = start_stack({"issuers": [trusting(issuer)]})
    token = issuer.token()
    stack.service.stop()

    for path in (PROTECTED, PUBLIC):
        reply = stack.get(path, token=token, headers={"x-reana-user-id": "forged"})
        assert reply.refusal == (503, "authz_unavailable")
        assert reply.headers["content-type"] == "application/json"
        assert int(reply.headers["retry-after"]) > 0
        assert reply.message
        assert uuid.UUID(reply.json()["request_id"])
    assert stack.echo.targets == []

    stack.service.start()
    wait_until(lambda: stack.get(token=token).status == 200, "requests to pass again")


def test_frozen_service_is_a_refusal_too(start_stack, issuer):
    stack = start_stack({"issuers": [trusting(issuer)]})
    stack.service.process.send(signal.SIGSTOP)
    try:
        assert stack.get(token=issuer.token()).refusal == (503, "authz_unavailable")
    finally:
        stack.service.process.send(signal.SIGCONT)


def test_slow_decision_gets_the_services_own_503_not_envoys(start_stack, running):
    issuer = running(Issuer())
    issuer.delays["userinfo"] = 4
    stack = start_stack({"issuers": [trusting(issuer)]})

    reply = stack.get(token=issuer.token(email=None))

    assert reply.status == 503
    assert reply.json()["code"] != "authz_unavailable"
    assert int(reply.headers["retry-after"]) > 0
    assert stack.echo.targets == []


def test_no_request_is_lost_when_one_of_two_replicas_dies(start_stack, issuer):
    stack = start_stack({"issuers": [trusting(issuer)]}, replicas=2)
    token = issuer.token()
    (user_id,) = {stack.get(token=token).user_id for _ in range(6)}
    assert all(replica.metric("decisions_total") for replica in stack.replicas)

    stack.replicas[0].process.stop(signal.SIGKILL)

    assert {stack.get(token=token).user_id for _ in range(20)} == {user_id}
    wait_until(
        lambda: stack.envoy.stat("cluster.authz.membership_healthy") == 1,
        "the health check to take the dead replica out",
    )


def without_health_checks(config):
    for cluster in config["static_resources"]["clusters"]:
        cluster.pop("health_checks", None)


def test_checks_under_way_at_a_dying_replica_go_to_the_other(start_stack, issuer):
    config = {"issuers": [trusting(issuer)]}
    stack = start_stack(config, replicas=2, edit=without_health_checks)
    token, dying = issuer.token(), stack.replicas[0].process
    (user_id,) = {stack.get(token=token).user_id for _ in range(6)}

    dying.send(signal.SIGSTOP)
    with ThreadPoolExecutor(16) as clients:
        # Many at once, so that round robin alone would lead some retries back to it.
        replies = clients.map(lambda _: stack.get(token=token), range(200))
        try:
            wait_until(
                lambda: stack.envoy.stat("cluster.authz.upstream_rq_active") == 16,
                "checks to wait for the frozen replica",
            )
        finally:
            dying.stop(signal.SIGKILL)

    assert {reply.user_id for reply in replies} == {user_id}
    assert stack.envoy.stat("cluster.authz.upstream_rq_retry_success") >= 8
