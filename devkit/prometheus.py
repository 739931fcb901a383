"""Real Prometheus, scraping replicas of the service, and its promtool."""

import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self
from urllib.parse import urlencode

import yaml

from devkit import tools
from devkit.process import LOOPBACK, Process, free_port, listening, local_get
from devkit.service import Service, environment

DASHBOARDS = tools.ROOT / "dashboards"
ALERTS = DASHBOARDS / "alerts.yml"
JOB = "reana-authz"


def promtool(
    *arguments: str | Path, stdin: str = ""
) -> subprocess.CompletedProcess[str]:
    """Run one command to its end, whatever its exit status."""
    return subprocess.run(
        [tools.promtool(), *arguments],
        input=stdin,
        capture_output=True,
        text=True,
        timeout=60,
        check=False,
    )


class Prometheus:
    """Scrapes four times a second, and evaluates the shipped alerts.

    `namespaces` has that label for each replica, as Kubernetes would set it.
    """

    def __init__(
        self,
        directory: Path,
        replicas: Sequence[Service],
        namespaces: Sequence[str] = (),
    ) -> None:
        self.port = free_port()
        self._directory = directory
        self._targets = [
            {
                "targets": [f"{LOOPBACK}:{replica.admin_port}"],
                "labels": {"namespace": namespaces[number]} if namespaces else {},
            }
            for number, replica in enumerate(replicas)
        ]

    def __enter__(self) -> Self:
        job = {"job_name": JOB, "static_configs": self._targets}
        config = {
            "global": {"scrape_interval": "250ms", "evaluation_interval": "1s"},
            "rule_files": [str(ALERTS)],
            "scrape_configs": [job],
        }
        config_file = self._directory / "prometheus.yml"
        config_file.write_text(yaml.safe_dump(config))
        self._process = Process(
            [
                tools.prometheus(),
                f"--config.file={config_file}",
                f"--storage.tsdb.path={self._directory / 'prometheus'}",
                f"--web.listen-address={LOOPBACK}:{self.port}",
            ],
            self._directory / "prometheus.log",
            env=environment(),
        )
        self._process.wait_for(self._has_scraped, "Prometheus to scrape")
        return self

    def __exit__(self, *_: object) -> None:
        self._process.stop()

    def api(self, endpoint: str, **parameters: object) -> Any:
        """The `data` of an answer. An error or a warning raises."""
        path = f"/api/v1/{endpoint}?{urlencode(parameters)}"
        answer = local_get(self.port, path).json()
        if answer["status"] != "success" or answer.get("warnings"):
            raise RuntimeError(f"{endpoint} {parameters}: {answer}")
        return answer["data"]

    def values(self, query: str, **parameters: object) -> list[float]:
        """The value of each series that an instant query finds."""
        found = self.api("query", query=query, **parameters)["result"]
        return [float(series["value"][1]) for series in found]

    def _has_scraped(self) -> bool:
        return (
            listening(self.port)
            and local_get(self.port, "/-/ready").ok
            and self.values("sum(up)") == [len(self._targets)]
        )
