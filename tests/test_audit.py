"""One JSON line per decision, and never at a decision's expense."""

import contextlib
import http.client
import json
import os
from datetime import UTC, datetime

import pytest

from devkit.process import LOOPBACK, wait_until
from devkit.service import Service
from support import PROTECTED, PUBLIC, Stack, trusting


def test_denial_client_and_envoy_share_the_request_id(stack, issuer):
    denial = stack.request("DELETE", "/api/x?a=1", token=issuer.token(aud="x")).json()

    line = stack.service.audited(request_id=denial["request_id"])

    age = datetime.now(UTC) - datetime.fromisoformat(line.pop("time"))
    assert abs(age.total_seconds()) < 60
    assert line.pop("duration_us") > 0
    assert line == {
        "request_id": denial["request_id"],
        "verdict": "deny",
        "reason": "invalid_token",
        "status": 401,
        "message": denial["message"],
        "client": LOOPBACK,
        "method": "DELETE",
        "host": f"{LOOPBACK}:{stack.envoy.port}",
        "path": "/api/x",
        "auth": "jwt",
    }
    wait_until(lambda: denial["request_id"] in stack.envoy.log, "the access log")


def test_allow_names_the_user(stack, issuer, subject):
    reply = stack.get(token=issuer.token(sub=subject))

    line = stack.service.audited(request_id=reply.received.header("x-request-id"))

    assert (line["verdict"], line["user_id"]) == ("allow", reply.user_id)
    assert (line["issuer"], line["subject"]) == (issuer.url, subject)
    assert "status" not in line


@pytest.mark.parametrize(
    ("audit", "verdicts"),
    [("all", ["allow", "deny", "allow"]), ("denials", ["deny"]), ("off", [])],
)
def test_each_chosen_decision_has_one_line(start_stack, issuer, audit, verdicts):
    stack = start_stack({"issuers": [trusting(issuer)], "log": {"audit": audit}})
    stack.get(PUBLIC)
    stack.get()
    stack.get(token=issuer.token())
    stack.service.stop()

    assert [line["verdict"] for line in stack.service.audit] == verdicts


@pytest.mark.parametrize("joint", ["?", "&", ";", "%3F"])
def test_no_line_holds_a_token(stack, issuer, joint):
    token = issuer.token()
    stack.get(f"{PROTECTED}{joint}access_token={token}", token=token)

    output = stack.service.output()

    assert not any(part[:60] in output for part in token.split(".")[1:])


def test_the_word_token_hides_no_part_of_a_path(stack):
    path = "/api/workflows/tokenizer/workspace/my%20file"
    denial = stack.get(path).json()
    assert stack.service.audited(request_id=denial["request_id"])["path"] == path


def flood(stack, path, enough):
    """Send requests that are refused until `enough`, and say how many."""
    connection = http.client.HTTPConnection(LOOPBACK, stack.envoy.port, 10)
    with contextlib.closing(connection):
        for sent in range(100, 20001, 100):
            for _ in range(100):
                connection.request("GET", path, headers={"Host": "h" * 500})
                response = connection.getresponse()
                response.read()
                assert response.status == 401
            if enough():
                return sent
    pytest.fail("no line was dropped")


def stalled(path, running):
    """Put a full pipe at `path`, and return its end that nobody reads."""
    os.mkfifo(path)
    pipe = running(open(path, "r+b", buffering=0))  # noqa: SIM115
    os.set_blocking(pipe.fileno(), False)
    while pipe.write(b"\n" * 4096):
        pass
    return pipe


def test_stalled_reader_costs_lines_and_no_decisions(tmp_path, issuer, running):
    stack = Stack(tmp_path, {"issuers": [trusting(issuer)], "log": {"level": "trace"}})
    stdout = stalled(stack.service.audit_file, running)
    stalled(stack.service.log_file, running)
    running(stack)

    def dropped():
        return stack.metric("log_lines_dropped_total", log="audit")

    sent = flood(stack, "/api/" + "x" * 500, dropped)
    assert stack.get(token=issuer.token()).user_id

    read, expected = bytearray(), sent + 1 - dropped()

    def caught_up():
        while chunk := stdout.read(1 << 20):
            read.extend(chunk)
        return read.count(b"}\n") >= expected

    wait_until(caught_up, "the lines that were kept", timeout=60)
    assert len([json.loads(line) for line in read.splitlines() if line]) == expected


def test_exit_leaves_no_half_line_in_a_full_pipe(tmp_path, issuer, running):
    stack = Stack(tmp_path, {"issuers": [trusting(issuer)]})
    stdout = stalled(stack.service.audit_file, running)
    flood(running(stack), "/api/" + "x" * 500, lambda: True)
    stdout.read(8 * 4096)

    assert stack.service.stop() == 0

    lines = [json.loads(line) for line in stdout.read(1 << 20).splitlines() if line]
    assert 0 < len(lines) < 100


def test_stalled_reader_does_not_hold_up_the_exit(tmp_path, issuer, running):
    service = Service(tmp_path, {"issuers": [trusting(issuer)]})
    stalled(service.log_file, running)

    assert running(service).stop() == 0
