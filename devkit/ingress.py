"""What the proxies share: a shipped file, moved to loopback ports."""

from collections.abc import Mapping
from pathlib import Path
from typing import Self

from devkit.process import LOOPBACK, Process, free_port


class Proxy:
    """Runs while it is entered."""

    process: Process

    def start(self) -> None:
        raise NotImplementedError

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.process.stop()

    @property
    def log(self) -> str:
        """Both the access log and the error log."""
        return self.process.log


class Ingress(Proxy):
    """Asks the port `authz` by forward-auth, before `api`, `server` and `ui`."""

    def __init__(
        self,
        directory: Path,
        *,
        authz: int,
        api: int,
        server: int,
        ui: int,
        port: int = 0,
    ) -> None:
        self.directory = directory
        self.port = port or free_port()
        self.listener = {"0.0.0.0:8080": f"{LOOPBACK}:{self.port}"}
        self.upstreams = {
            "reana-authz:9004": f"{LOOPBACK}:{authz}",
            "reana-authz:9002": f"{LOOPBACK}:{api}",
            "reana-server:80": f"{LOOPBACK}:{server}",
            "reana-ui:80": f"{LOOPBACK}:{ui}",
        }

    def copy(self, shipped: Path, changes: Mapping[str, str]) -> Path:
        text = shipped.read_text()
        for old, new in changes.items():
            if text.count(old) != 1:
                raise ValueError(f"{shipped} must name {old} exactly once")
            text = text.replace(old, new)
        path = self.directory / shipped.name
        path.write_text(text)
        return path
