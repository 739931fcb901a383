"""Real Traefik on the shipped configuration."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from devkit import tools
from devkit.ingress import Ingress, Proxy
from devkit.process import LOOPBACK, Process, free_port, listening, local_get

CONFIG = tools.ROOT / "deploy" / "traefik"
_NO_ROUTER = "404 page not found\n"
_WORKFLOW = re.compile(r"/[0-9a-f-]{36}")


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


class ClusterTraefik(Proxy):
    """The Traefik of REANA's chart, with the shipped middleware and chart values.

    A file stands in for Kubernetes. It has a router for each of `ingresses`, a path
    prefix and the port that it leads to. With `annotated`, the middleware is on the
    workflows' routers in place of the entry points. Neither entry point has TLS.
    """

    def __init__(
        self,
        series: str,
        directory: Path,
        *,
        authz: int,
        ingresses: Mapping[str, int],
        port: int = 0,
        annotated: bool = False,
    ) -> None:
        self._program = tools.traefik(series)
        self._directory = directory
        self._authz = authz
        self._ingresses = ingresses
        self._annotated = annotated
        self.port = port or free_port()
        self.web_port = free_port()

    def start(self) -> None:
        routes = self._directory / "ingresses.yaml"
        routes.write_text(yaml.safe_dump({"http": self._routes()}))
        values = yaml.safe_load((CONFIG / "notebooks-values.yaml").read_text())
        shipped = [] if self._annotated else values["traefik"]["additionalArguments"]
        self.process = Process(
            [
                self._program,
                "--global.checkNewVersion=false",
                "--global.sendAnonymousUsage=false",
                f"--entryPoints.web.address={LOOPBACK}:{self.web_port}",
                f"--entryPoints.websecure.address={LOOPBACK}:{self.port}",
                f"--providers.file.filename={routes}",
                *(each.replace("@kubernetescrd", "@file") for each in shipped),
            ],
            self._directory / "traefik.log",
            env={},
            cwd=self._directory,
        )
        self.process.wait_for(
            lambda: all(
                listening(port) and local_get(port, "/").text != _NO_ROUTER
                for port in (self.port, self.web_port)
            ),
            "Traefik to have its routes",
        )

    def _routes(self) -> dict[str, Any]:
        manifest = yaml.safe_load((CONFIG / "middleware.yaml").read_text())
        manifest["spec"]["forwardAuth"]["address"] = f"http://{LOOPBACK}:{self._authz}/"
        guard = f"reana-{manifest['metadata']['name']}"
        middlewares, routers, services = {guard: manifest["spec"]}, {}, {}
        for number, (prefix, port) in enumerate(self._ingresses.items()):
            name = f"ingress-{number}"
            chain = [guard] if self._annotated and _WORKFLOW.match(prefix) else []
            if prefix.endswith("/dashboard"):
                middlewares[name] = {"stripPrefix": {"prefixes": [prefix]}}
                chain.append(name)
            routers[name] = {
                "rule": f"PathPrefix(`{prefix}`)",
                "service": name,
                **({"middlewares": chain} if chain else {}),
            }
            servers = [{"url": f"http://{LOOPBACK}:{port}"}]
            services[name] = {"loadBalancer": {"servers": servers}}
        return {"middlewares": middlewares, "routers": routers, "services": services}
