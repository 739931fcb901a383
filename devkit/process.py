"""Child processes, ports for them, and waiting for what they do."""

import fcntl
import functools
import itertools
import os
import random
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Self, TypeVar

import requests

T = TypeVar("T")

LOOPBACK = "127.0.0.1"

# Below the range that the kernel gives to outgoing connections, so that none of
# those takes a port between our choosing it and a child's binding it.
_PORTS = itertools.cycle(random.sample(range(15000, 32000), 17000))


def free_port() -> int:
    """A port that nothing listens on, and that no other test process will choose."""
    reservations = _reservations()
    while True:
        port = next(_PORTS)
        with socket.socket() as probe:
            try:
                # First, or the probe could take the port from the one who reserved it.
                fcntl.lockf(reservations, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, port)
                probe.bind((LOOPBACK, port))
            except OSError:
                continue
        return port


@functools.cache
def _reservations() -> int:
    """An empty file, in which a lock on byte N reserves port N until its holder exits.

    A port stays unbound until its child starts, and during a staged outage.
    """
    path = Path(tempfile.gettempdir()) / f"reana-authz-ports-{os.getuid()}.lock"
    return os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)


def listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((LOOPBACK, port)) == 0


def wait_until(condition: Callable[[], T | None], what: str, timeout: float = 20) -> T:
    """Poll until `condition` gives something true, and return that."""
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {timeout} s for {what}")
        time.sleep(0.02)
    return result


def local_get(port: int, path: str) -> requests.Response:
    """GET from a child, whatever proxy the environment names."""
    with requests.Session() as session:
        session.trust_env = False
        return session.get(f"http://{LOOPBACK}:{port}{path}", timeout=10)


class Process:
    """A running child whose output is added to `log_file`.

    With `stdout_file`, its standard output goes there instead.
    """

    def __init__(
        self,
        command: Sequence[str | Path],
        log_file: Path,
        *,
        env: Mapping[str, str] | None = None,
        cwd: Path | None = None,
        stdout_file: Path | None = None,
    ) -> None:
        self.name = Path(command[0]).name
        self._log_file = log_file
        with log_file.open("ab") as log, (stdout_file or log_file).open("ab") as out:
            self._child = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=log,
                env=env,
                cwd=cwd,
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    @property
    def pid(self) -> int:
        return self._child.pid

    @property
    def running(self) -> bool:
        return self._child.poll() is None

    @property
    def log(self) -> str:
        return self._log_file.read_text(errors="replace")

    def wait_for(
        self, condition: Callable[[], object], what: str, timeout: float = 30
    ) -> None:
        """Wait for the child to get somewhere. If it does not, stop it and say why."""
        try:
            wait_until(lambda: not self.running or condition(), what, timeout)
            if not self.running:
                raise RuntimeError(f"{self.name} exited with {self.wait()}")
        except BaseException as error:
            self.stop()
            error.add_note(self.log[-4000:])
            raise

    def send(self, number: signal.Signals) -> None:
        self._child.send_signal(number)

    def wait(self, timeout: float = 20) -> int:
        return self._child.wait(timeout)

    def stop(self, number: signal.Signals = signal.SIGTERM) -> int:
        """End the child, by force if it lingers, and return its exit status."""
        self.send(number)
        try:
            return self.wait()
        except subprocess.TimeoutExpired:
            self._child.kill()
            return self.wait()
