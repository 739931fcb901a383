"""Real Envoy on the shipped configuration, moved to loopback ports."""

import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import yaml

from devkit import tools
from devkit.ingress import Proxy
from devkit.process import LOOPBACK, Process, free_port, listening, local_get
from devkit.service import Service

CONFIG = tools.ROOT / "envoy" / "envoy.yaml"

Edit = Callable[[dict[str, Any]], None]


class Envoy(Proxy):
    """Asks `replicas` about each request for the ports `server` and `ui`.

    Only addresses differ from the shipped file, unless `edit` changes more.
    `port` is for when others must know it beforehand.
    """

    def __init__(
        self,
        directory: Path,
        replicas: Sequence[Service],
        *,
        server: int,
        ui: int,
        edit: Edit | None = None,
        port: int = 0,
    ) -> None:
        self.port = port or free_port()
        self.admin_port = free_port()
        self.url = f"http://{LOOPBACK}:{self.port}"
        self._config_file = directory / "envoy.json"
        ports = {
            "authz": [replica.grpc_port for replica in replicas],
            "authz_api": [replica.api_port for replica in replicas],
            "reana_server": [server],
            "reana_ui": [ui],
        }
        config = yaml.safe_load(CONFIG.read_text())
        config["admin"]["address"] = address(self.admin_port)
        (listener,) = config["static_resources"]["listeners"]
        listener["address"] = address(self.port)
        for cluster in config["static_resources"]["clusters"]:
            (locality,) = cluster["load_assignment"]["endpoints"]
            locality["lb_endpoints"] = [
                {"endpoint": {"address": address(each)}}
                for each in ports[cluster["name"]]
            ]
            if cluster["name"] == "authz_api":
                for entry, replica in zip(
                    locality["lb_endpoints"], replicas, strict=True
                ):
                    check = {"port_value": replica.admin_port}
                    entry["endpoint"]["health_check_config"] = check
        if edit:
            edit(config)
        self._config_file.write_text(json.dumps(config))

    def start(self) -> None:
        self.process = launch(self._config_file)
        self.process.wait_for(self._ready, "Envoy to be ready")

    @property
    def access_log(self) -> list[dict[str, Any]]:
        lines = self.log.split("\n")[:-1]  # The last one may be half written.
        return [json.loads(line) for line in lines if line.startswith("{")]

    def stat(self, name: str) -> int:
        stats = local_get(self.admin_port, f"/stats?format=json&filter=^{name}$")
        return int(stats.json()["stats"][0]["value"])

    def _ready(self) -> bool:
        return listening(self.port) and local_get(self.admin_port, "/ready").ok


def launch(config_file: Path) -> Process:
    """Start Envoy, with its log beside the file."""
    return Process(
        [
            tools.envoy(),
            *("--config-path", config_file),
            "--disable-hot-restart",
            *("--concurrency", "1"),
            *("--log-level", "warn"),
            *("--file-flush-interval-msec", "20"),
        ],
        config_file.with_suffix(".log"),
    )


def address(port: int) -> dict[str, Any]:
    return {"socket_address": {"address": LOOPBACK, "port_value": port}}
