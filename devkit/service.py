"""The reana-authz binary with a configuration of its own."""

import json
import os
import re
import signal
import subprocess
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import requests
import tomli_w

from devkit import tools
from devkit.process import (
    LOOPBACK,
    Process,
    free_port,
    listening,
    local_get,
    wait_until,
)

_SAMPLE = re.compile(r"^reana_authz_(\w+)(?:\{(.*)\})? (\S+)$", re.MULTILINE)
_LABEL = re.compile(r'(\w+)="((?:[^"\\]|\\.)*)"')


def environment(extra: Mapping[str, str] | None = None) -> dict[str, str]:
    """Our environment without anything that would configure the service."""
    inherited = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith("REANA_") and not name.lower().endswith("_proxy")
    }
    return {**inherited, **(extra or {})}


def run(
    *arguments: str | Path,
    env: Mapping[str, str] | None = None,
    stdin: str = "",
    binary: Path | None = None,
) -> subprocess.CompletedProcess[str]:
    """Run one command to its end, whatever its exit status."""
    return subprocess.run(
        [binary or tools.binary(), *arguments],
        env=environment(env),
        input=stdin,
        capture_output=True,
        text=True,
        timeout=60,
        check=False,
    )


class Service:
    """One replica. Entering it runs `serve`; `cli` works without that.

    `config` is the TOML file as a dict, to which free ports are added. Relative
    paths, such as that of the default store, lie in `directory`.
    """

    process: Process
    #: Set it to run another release from the next start or command on.
    binary: Path | None = None

    def __init__(
        self,
        directory: Path,
        config: Mapping[str, Any],
        *,
        env: Mapping[str, str] | None = None,
        name: str = "reana-authz",
    ) -> None:
        directory.mkdir(parents=True, exist_ok=True)
        self.directory = directory
        self.config_file = directory / f"{name}.toml"
        self.env = dict(env or {})
        self.grpc_port = free_port()
        self.api_port = free_port()
        self.admin_port = free_port()
        self.log_file = directory / f"{name}.log"
        self.audit_file = directory / f"{name}.audit"
        self.configure(config)

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def configure(self, config: Mapping[str, Any]) -> None:
        """Write the configuration file anew. A running service takes it up."""
        listen = {
            "grpc": f"{LOOPBACK}:{self.grpc_port}",
            "api": f"{LOOPBACK}:{self.api_port}",
            "admin": f"{LOOPBACK}:{self.admin_port}",
            "drain": "0s",
            **config.get("listen", {}),
        }
        self.config_file.write_text(tomli_w.dumps({**config, "listen": listen}))

    def start(self, *, ready: bool = True) -> None:
        """Run `serve` and wait until it is ready, or else only until it listens."""
        self.process = Process(
            [self.binary or tools.binary(), "--config", self.config_file, "serve"],
            self.log_file,
            env=environment(self.env),
            stdout_file=self.audit_file,
        )
        self.process.wait_for(
            lambda: listening(self.grpc_port) and listening(self.admin_port),
            "reana-authz to listen",
        )
        if ready:
            self.process.wait_for(self.ready, "reana-authz to be ready")

    def stop(self) -> int:
        return self.process.stop()

    def reload(self) -> bool:
        """Send SIGHUP, and say whether the configuration was taken up."""
        before = self.metric("config_reloads_total")
        self.process.send(signal.SIGHUP)
        wait_until(lambda: self.metric("config_reloads_total") > before, "a reload")
        return self.metric("config_last_reload_successful") == 1

    def ready(self) -> bool:
        return self.admin("/readyz").ok

    def cli(self, *arguments: str, stdin: str = "") -> subprocess.CompletedProcess[str]:
        command: list[str | Path] = ["--config", self.config_file, *arguments]
        return run(*command, env=self.env, stdin=stdin, binary=self.binary)

    def admin(self, path: str) -> requests.Response:
        return local_get(self.admin_port, path)

    def metric(self, name: str, /, **labels: str) -> float:
        """The sum of the samples with these labels. `name` has no prefix."""
        return sum(
            float(value)
            for found, its_labels, value in _SAMPLE.findall(self.admin("/metrics").text)
            if found == name and labels.items() <= set(_LABEL.findall(its_labels))
        )

    @property
    def log(self) -> str:
        """Standard error so far. Lines arrive a moment after their events."""
        return self.process.log

    @property
    def audit(self) -> list[dict[str, Any]]:
        """The audit lines so far, which arrive likewise."""
        lines = self.audit_file.read_bytes().split(b"\n")[:-1]
        return [json.loads(line) for line in lines]

    def audited(self, **fields: object) -> dict[str, Any]:
        """Wait for an audit line with these fields."""
        return wait_until(
            lambda: next((x for x in self.audit if fields.items() <= x.items()), None),
            f"an audit line with {fields}",
        )

    def output(self) -> str:
        """Both logs, once every decision so far has its audit line."""
        if self.process.running:
            decisions = self.metric("decisions_total")
            wait_until(lambda: len(self.audit) >= decisions, "the audit lines")
        return self.log + self.audit_file.read_text()
