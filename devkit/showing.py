"""What the demos share: showing a request, and running until Ctrl-C."""

import contextlib
import signal
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import requests

from devkit.process import Process

TOKEN_SECONDS = 24 * 3600

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


@contextlib.contextmanager
def until_interrupted() -> Iterator[tuple[contextlib.ExitStack, Path]]:
    """A stack for the demo's parts and a directory, both cleared at the end."""
    for number in _STOP_SIGNALS:
        signal.signal(number, _interrupt)
    with contextlib.suppress(KeyboardInterrupt), contextlib.ExitStack() as parts:
        directory = tempfile.TemporaryDirectory(prefix="reana-authz-")
        yield parts, Path(parts.enter_context(directory))
    print("\nStopped.")


def ask(url: str, token: str = "", **body: Any) -> requests.Response:
    """GET, or POST if there is `data` or `json`."""
    with requests.Session() as session:
        session.trust_env = False
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        method = "POST" if body else "GET"
        return session.request(method, url, headers=headers, timeout=10, **body)


def show(title: str, url: str, token: str, expected: int, **body: Any) -> None:
    """Print the identity that the upstream got, or else the answer."""
    reply = ask(url, token, **body)
    if reply.status_code != expected:
        sys.exit(f"Expected {expected} but got {reply.status_code}: {reply.text}")
    print(f"\n{title}: {reply.status_code} {reply.reason}")
    if "headers" not in reply.json():
        print(f"  {reply.text.strip()}")
        return
    for name, value in reply.json()["headers"]:
        if name.startswith("x-reana-user"):
            print(f"  {name}: {value}")


def watch(*processes: Process) -> None:
    """Wait for ever, unless one of them exits."""
    while True:
        for process in processes:
            if not process.running:
                sys.exit(f"{process.name} has exited:\n{process.log[-2000:]}")
        time.sleep(0.5)


def _interrupt(*_: object) -> None:
    # A second Ctrl-C must not cut the cleaning up short.
    for number in _STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    raise KeyboardInterrupt
