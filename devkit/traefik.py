"""Real Traefik on the shipped configuration."""

from pathlib import Path

from devkit import tools
from devkit.ingress import Ingress
from devkit.process import Process, listening, local_get

CONFIG = tools.ROOT / "deploy" / "traefik"
_NO_ROUTER = "404 page not found\n"


class Traefik(Ingress):
    def __init__(self, series: str, directory: Path, **ports: int) -> None:
        super().__init__(directory, **ports)
        self._program = tools.traefik(series)

    def start(self) -> None:
        routes = self.copy(CONFIG / "reana.yaml", self.upstreams)
        changes = {**self.listener, "/etc/traefik/reana.yaml": str(routes)}
        static = self.copy(CONFIG / "traefik.yaml", changes)
        self.process = Process(
            [self._program, f"--configFile={static}"],
            self.directory / "traefik.log",
            env={},
        )
        # It listens before it has read its routes.
        self.process.wait_for(
            lambda: (
                listening(self.port) and local_get(self.port, "/").text != _NO_ROUTER
            ),
            "Traefik to have its routes",
        )
