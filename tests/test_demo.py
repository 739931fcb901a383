"""`make demo` and `make demo-federation`, run and stopped as from a terminal."""

import contextlib
import os
import re
import signal
import subprocess
from pathlib import Path

import pytest
from playwright.sync_api import expect

from browser import Tab, chromium
from devkit import tools
from devkit.process import listening, wait_until
from devkit.service import environment


class Demo:
    """Runs in a process group of its own, like a shell's foreground job."""

    def __init__(self, target, log_file):
        self._log_file = log_file
        settings = {
            "REANA_AUTHZ_BIN": str(tools.binary()),
            "REANA_AUTHZ_TOOLS": str(tools.TOOLS),
            "MAKEFLAGS": "",
        }
        with log_file.open("w") as log:
            self.make = subprocess.Popen(
                ["make", target],
                cwd=tools.ROOT,
                env=environment(settings),
                stdout=log,
                stderr=log,
                process_group=0,
            )

    @property
    def output(self):
        return self._log_file.read_text()

    def suggestions(self):
        """The output of each curl line that it suggests."""
        assignment = re.search(r"TOKEN=\S+", self.output)[0]
        return [
            subprocess.check_output(
                ["sh", "-c", f"{assignment}\n{line}"], env=environment(), text=True
            )
            for line in re.findall(r"^  (curl .*)", self.output, re.MULTILINE)
        ]

    def send(self, number):
        """Signal the whole job. False if none of it is left."""
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.make.pid, number)
            return True
        return False


@pytest.fixture
def demo(request, tmp_path):
    demo = Demo(request.param, tmp_path / "demo.log")
    try:
        wait_until(
            lambda: "Press Ctrl-C" in demo.output or demo.make.poll() is not None,
            "the demo to start",
            timeout=60,
        )
        assert demo.make.poll() is None, demo.output
        yield demo
    finally:
        demo.send(signal.SIGTERM)
        demo.make.wait(30)


@pytest.mark.parametrize("demo", ["demo"], indirect=True)
def test_demo_shows_an_allow_a_refusal_and_curl_lines_that_work(demo):
    user_id = re.search(r"x-reana-user-id: ([0-9a-f-]{36})\n", demo.output)[1]
    assert "refused: 401" in demo.output
    assert "invalid_token" in demo.output

    header, query, anonymous, forged, metrics = demo.suggestions()
    assert user_id in header
    assert user_id in query
    assert "missing_credentials" in anonymous
    assert '"target": "/api/ping"' in forged
    assert "forged" not in forged
    assert 'verdict="allow"' in metrics


@pytest.mark.parametrize("demo", ["demo"], indirect=True)
def test_demo_signs_a_browser_in(demo):
    with chromium() as browser:
        page = Tab(browser).page
        page.goto(re.search(r"(\S+) +a stand-in", demo.output)[1])
        page.get_by_role("button", name="Single Sign-On").click()
        for text in "x-reana-user-email: researcher@example.org", "Your account":
            expect(page.get_by_text(text)).to_be_visible(timeout=30_000)
        page.get_by_role("link", name="Your account").click()
        expect(page.get_by_text("this browser", exact=True)).to_be_visible(
            timeout=30_000
        )


@pytest.mark.parametrize("demo", ["demo-federation"], indirect=True)
def test_federation_demo_shows_a_link_both_directions_and_refusals(demo):
    at_r2, at_r1 = re.findall(r"x-reana-user-id: (\S+)\n", demo.output)
    assert at_r2 != at_r1
    assert re.findall(r"x-reana-user-actor: (\S+)\n", demo.output) == ["r1", "r2"]
    for code in ("unknown_user", "invalid_token", "peer_not_allowed"):
        assert code in demo.output

    gateway, straight, exchange, metrics = demo.suggestions()
    assert at_r2 in gateway
    assert "invalid_token" in straight
    assert "issued_token_type" in exchange
    assert 'direction="outgoing"' in metrics


@pytest.mark.parametrize("demo", ["demo", "demo-federation"], indirect=True)
def test_ctrl_c_leaves_no_process_port_or_file(demo):
    ports = {int(port) for port in re.findall(r"127\.0\.0\.1:(\d+)", demo.output)}
    directory = Path(re.search(r"Files +(.+) \(", demo.output)[1])
    assert ports
    assert all(map(listening, ports))
    assert directory.is_dir()

    demo.send(signal.SIGINT)
    demo.make.wait(30)

    wait_until(lambda: not demo.send(0), "the last process to end")
    assert not any(map(listening, ports))
    assert not directory.exists()
    assert "Stopped." in demo.output
    assert "Traceback" not in demo.output
