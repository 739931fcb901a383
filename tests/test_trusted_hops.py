"""`decision.trusted_hops`: whose address is audited, and whose allowance is spent.

The tests stand where the last trusted proxy would, and send its `X-Forwarded-For`.
"""

import contextlib
import functools
import http.client
import json
import time
import tomllib
from concurrent.futures import ThreadPoolExecutor

import pytest

from devkit.issuer import Issuer
from devkit.process import LOOPBACK, wait_until
from devkit.service import Service
from devkit.signing import Key
from federation import ALLOWED, INVALID
from support import PROTECTED, Stack, trusting
from test_ingresses import ForwardAuthStack

# Addresses reserved for documentation. They are only ever a header's text.
CLIENT, BALANCER, CLAIMED = "192.0.2.1", "198.51.100.1", "203.0.113.1"
HOP = "127.0.0.2"
WHOAMI = "/api/authz/whoami"
OVERLOADED = (503, "overloaded")


@pytest.fixture(scope="module")
def slow_issuer():
    """A token without a key id has to be tried with each of its keys."""
    with Issuer(["ES384"] * 4) as issuer:
        yield issuer


@pytest.fixture(scope="module")
def behind(slow_issuer, tmp_path_factory):
    """Gives the stack of a proxy, reloaded to trust that many hops."""

    @functools.cache
    def started(proxy):
        kind = functools.partial(ForwardAuthStack, proxy) if proxy != "envoy" else Stack
        config = {"issuers": [trusting(slow_issuer)]}
        return parts.enter_context(kind(tmp_path_factory.mktemp(proxy), config))

    def trusting_hops(proxy, hops):
        service = started(proxy).service
        config = tomllib.loads(service.config_file.read_text())
        service.configure(config | {"decision": {"trusted_hops": hops}})
        assert service.reload()
        return started(proxy)

    with contextlib.ExitStack() as parts:
        yield trusting_hops


def audited_client(stack, *lines, path=PROTECTED, source=HOP):
    connection = http.client.HTTPConnection(LOOPBACK, stack.envoy.port, 20, (source, 0))
    with contextlib.closing(connection):
        connection.putrequest("GET", path)
        for line in lines:
            connection.putheader("X-Forwarded-For", line)
        connection.endheaders()
        request_id = json.load(connection.getresponse())["request_id"]
    return stack.service.audited(request_id=request_id, verdict="deny")["client"]


@pytest.mark.parametrize("proxy", ["envoy", "nginx"])
@pytest.mark.parametrize("path", [PROTECTED, WHOAMI])
@pytest.mark.parametrize(
    ("hops", "lines", "client"),
    [
        (0, [CLAIMED], HOP),
        (0, ["caf\xe9"], HOP),
        (1, [CLIENT], CLIENT),
        (1, [f"{CLAIMED}, {CLIENT}"], CLIENT),
        (1, [f"caf\xe9, {CLIENT}"], CLIENT),
        (1, [CLAIMED, CLIENT], CLIENT),
        (1, [f"{CLAIMED}, {HOP}"], HOP),
        (1, [f"{CLIENT}:50000"], CLIENT),
        (1, ["2001:db8::1"], "2001:db8::1"),
        (1, ["[2001:db8::1]:50000"], "2001:db8::1"),
        (1, [], HOP),
        (1, [f"{CLAIMED}, unknown"], HOP),
        (2, [f"{CLAIMED},{CLIENT},{BALANCER}"], CLIENT),
        (2, [BALANCER], HOP),
    ],
)
def test_the_audit_log_has_the_address_that_a_trusted_hop_saw(
    behind, proxy, path, hops, lines, client
):
    assert audited_client(behind(proxy, hops), *lines, path=path) == client


@pytest.mark.parametrize("proxy", ["envoy", "nginx"])
@pytest.mark.parametrize("path", [PROTECTED, WHOAMI])
def test_a_hop_may_run_on_the_proxys_own_host(behind, proxy, path):
    stack, forwarded = behind(proxy, 1), f"{CLAIMED}, {CLIENT}"

    assert audited_client(stack, forwarded, path=path, source=LOOPBACK) == CLIENT


@pytest.mark.parametrize("proxy", ["traefik-3.2", "traefik-3.7"])
def test_traefiks_forward_auth_names_only_its_own_peer(behind, proxy):
    assert audited_client(behind(proxy, 1), CLAIMED) == HOP


def test_nginx_tells_reana_none_of_the_earlier_entries(behind, slow_issuer):
    headers = {"X-Forwarded-For": CLAIMED}

    reply = behind("nginx", 1).get(token=slow_issuer.token(), headers=headers)

    assert reply.received.header("x-forwarded-for") == LOOPBACK


@contextlib.contextmanager
def wrong_signatures(stack, issuer):
    """One client sends them, each under another claimed address. Yields the answers."""
    token = issuer.token(key=Key("ES384"), header={"kid": None})
    answers, deadline = [], time.monotonic() + 30

    def send():
        while time.monotonic() < deadline:
            forwarded = f"203.0.113.{len(answers) % 256}, {CLIENT}"
            reply = stack.get(token=token, headers={"X-Forwarded-For": forwarded})
            answers.append(reply.refusal)

    with ThreadPoolExecutor(16) as pool:
        senders = [pool.submit(send) for _ in range(16)]
        try:
            yield answers
        finally:
            deadline = 0
    for sender in senders:
        sender.result()


def answers_to_others(stack, issuer):
    """What three other clients' new tokens get, while the one is being shed."""
    others = {f"198.51.100.{host}": set() for host in (2, 3, 4)}
    assert stack.get(token=issuer.token()).refusal == ALLOWED
    with wrong_signatures(stack, issuer) as flood:
        wait_until(lambda: OVERLOADED in flood, "wrong signatures to be shed")
        for _ in range(15):
            for address, answers in others.items():
                headers = {"X-Forwarded-For": address}
                answers.add(stack.get(token=issuer.token(), headers=headers).refusal)
    assert set(flood) == {INVALID, OVERLOADED}
    return list(others.values())


@pytest.mark.parametrize("proxy", ["envoy", "nginx"])
def test_each_client_behind_a_hop_has_its_own_allowance(behind, slow_issuer, proxy):
    answers = answers_to_others(behind(proxy, 1), slow_issuer)

    # One address in a thousand shares the allowance of the flood's.
    assert answers.count({ALLOWED}) >= 2


def test_without_the_setting_they_share_one(behind, slow_issuer):
    answers = answers_to_others(behind("envoy", 0), slow_issuer)

    assert OVERLOADED in set().union(*answers)


@pytest.mark.parametrize("hops", [-1, 17, "many", True])
def test_a_wrong_number_of_hops_is_an_error(tmp_path, issuer, hops):
    config = {"issuers": [trusting(issuer)], "decision": {"trusted_hops": hops}}

    done = Service(tmp_path, config).cli("check")

    assert done.returncode == 1
    assert "trusted_hops" in done.stdout + done.stderr
