"""What a client can hold at a listener, and for how long."""

import contextlib
import http.client
import select
import socket

import pytest

from devkit import tools
from devkit.process import LOOPBACK, Process, free_port, listening, wait_until
from devkit.service import Service, environment
from support import grpc_health, trusting

HEAD = b"GET /healthz HTTP/1.1\r\nHost: a\r\n"
BODY = (
    b"POST /api/authz/link HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer TOKEN\r\n"
    b"Content-Type: application/json\r\nContent-Length: 9\r\n\r\n{"
)
PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + b"\0\0\0\x04\0\0\0\0\0"
LISTENERS = ["api", "admin", "forward_auth", "grpc"]


@pytest.fixture
def service(tmp_path, issuer):
    port = free_port()
    forward_auth = {"listen": f"{LOOPBACK}:{port}", "proxy": "traefik"}
    config = {"issuers": [trusting(issuer)], "forward_auth": forward_auth}
    service = Service(tmp_path, config)
    service.forward_auth_port = port
    return service


@pytest.fixture
def send(running, service):
    """Opens a connection to a listener, and sends these bytes."""

    def send(listener, data):
        address = (LOOPBACK, getattr(service, f"{listener}_port"))
        client = running(socket.create_connection(address, timeout=10))
        client.sendall(data)
        return client

    return send


def is_closed(client):
    """Whether the service has hung up. What it sent before is thrown away."""
    waiting = select.poll()
    waiting.register(client, select.POLLIN)
    with contextlib.suppress(ConnectionError):
        while waiting.poll(0):
            if not client.recv(65536):
                return True
        return False
    return True


def status(client):
    client.sendall(HEAD + b"\r\n")
    response = http.client.HTTPResponse(client)
    response.begin()
    response.read()
    return response.status


def test_unfinished_requests_are_dropped_and_kept_connections_stay(
    running, service, send, issuer
):
    running(service)
    kept = send("admin", b"")
    assert status(kept) == 200
    stalled = {
        "body": send("api", BODY.replace(b"TOKEN", issuer.token().encode())),
        "half a preface": send("grpc", PREFACE[:10]),
        "half a frame": send("grpc", PREFACE + b"\0\0\x40\x01\x04\0\0\0\x01"),
    }
    for listener in LISTENERS:
        stalled[listener, "silent"] = send(listener, b"")
    trickling = []
    for listener in LISTENERS[:3]:
        stalled[listener, "pipelined"] = send(listener, HEAD + b"\r\n" + HEAD)
        second = stalled[listener, "second request"] = send(listener, b"")
        status(second)
        second.sendall(HEAD)
        trickling.append(send(listener, HEAD + b"X-Slow: "))
        stalled[listener, "trickling"] = trickling[-1]

    def all_are_closed():
        for client in trickling:
            with contextlib.suppress(ConnectionError):
                client.sendall(b"a")
        return all(map(is_closed, stalled.values()))

    wait_until(all_are_closed, "the stalled connections to be closed", timeout=60)
    assert status(kept) == 200


@pytest.mark.parametrize("listener", LISTENERS)
def test_a_full_listener_makes_room_for_a_new_client(running, service, send, listener):
    # With 200 file descriptors, each listener has 40 places.
    command = [tools.binary(), "--config", service.config_file, "serve"]
    limited = ["sh", "-c", 'ulimit -n 200 && exec "$@"', "sh", *command]
    process = running(Process(limited, service.log_file, env=environment()))
    process.wait_for(lambda: listening(service.grpc_port) and service.ready(), "ready")
    kept = send("admin", b"")
    assert status(kept) == 200

    unfinished = PREFACE if listener == "grpc" else HEAD
    stalled = [send(listener, unfinished) for _ in range(100)]

    assert grpc_health(service) == "SERVING"
    assert [status(send(name, b"")) for name in ("admin", "api")] == [200, 404]
    assert status(send("forward_auth", b"")) >= 400
    assert status(kept) == 200
    wait_until(lambda: sum(map(is_closed, stalled)) >= 60, "room to be made")


def test_a_head_over_the_limit_is_refused(running, service, send):
    running(service)
    client = send("admin", HEAD + b"X-Long: " + b"a" * (128 * 1024 - len(HEAD) - 8))
    assert client.recv(12) == b"HTTP/1.1 431"
