"""The parts of the benchmark: Envoy in its variants, load, and what a process uses."""

import json
import re
import statistics
import subprocess
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from benches.population import ISSUER
from devkit import envoy, tools
from devkit.process import LOOPBACK, Process, free_port, listening

TOOL = tools.TARGET / "release" / "examples" / "bench-tool"

Json = dict[str, Any]
_TYPES = "type.googleapis.com/envoy.extensions.filters"


@dataclass(frozen=True)
class Target:
    """Where load goes, and whose CPU time counts."""

    protocol: str
    port: int
    envoy: Process | None
    server: Process | None


@dataclass(frozen=True)
class Figures:
    """Requests a second, and microseconds."""

    throughput: float
    envoy_cpu: float
    server_cpu: float
    latencies: list[int]

    @property
    def p50(self) -> float:
        return statistics.median(self.latencies)

    @property
    def p99(self) -> float:
        return statistics.quantiles(self.latencies, n=100)[-1]


def cpu_seconds(process: Process | None) -> float:
    """User and system time of all threads, from the process's own clock."""
    return time.clock_gettime(~process.pid << 3 | 2) if process else 0.0


def resident_mib(process: Process) -> float:
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(re.findall(r"VmRSS:\s*(\d+)", status)[0]) / 1024


def load(
    target: Target, tokens: Path, requests: int, *options: str, expect: int = 200
) -> Figures:
    """One run, in which every answer must have the expected status."""
    address = f"{LOOPBACK}:{target.port}"
    command = [TOOL, target.protocol, address, tokens, f"--requests={requests}"]
    before = [cpu_seconds(process) for process in (target.envoy, target.server)]
    printed = subprocess.check_output([*map(str, command), *options])
    after = [cpu_seconds(process) for process in (target.envoy, target.server)]
    run = json.loads(printed)
    if run["statuses"] != {str(expect): requests}:
        raise RuntimeError(f"unexpected answers: {run['statuses']}")
    proxy, server = (
        (b - a) * 1e6 / requests for a, b in zip(before, after, strict=True)
    )
    return Figures(requests / run["seconds"], proxy, server, run["microseconds"])


def side_by_side(
    rounds: int, runs: Mapping[str, Callable[[], Figures]]
) -> dict[str, Figures]:
    """Short runs take turns, so that drift hits them alike.

    Rates and CPU times are medians. Latencies are pooled, so that a rare stall counts.
    """
    results = [{name: run() for name, run in runs.items()} for _ in range(rounds)]
    return {
        name: Figures(
            statistics.median(each[name].throughput for each in results),
            statistics.median(each[name].envoy_cpu for each in results),
            statistics.median(each[name].server_cpu for each in results),
            [latency for each in results for latency in each[name].latencies],
        )
        for name in runs
    }


def start_floor(directory: Path, *options: str, tuned: bool) -> tuple[Process, int]:
    """A tuned floor has the service's allocator, and like it stays on one thread."""
    port = free_port()
    command = [f"{TOOL}-tuned", "floor", "--one-thread"] if tuned else [TOOL, "floor"]
    floor = Process(
        [*map(str, command), f"{LOOPBACK}:{port}", *options],
        directory / f"floor-{port}.log",
    )
    floor.wait_for(lambda: listening(port), "the floor to listen")
    return floor, port


def ext_authz() -> Json:
    """The filter exactly as it is shipped."""
    (listener,) = _shipped()["listeners"]
    manager = listener["filter_chains"][0]["filters"][0]["typed_config"]
    found: Json = next(f for f in manager["http_filters"] if "ext_authz" in f["name"])
    return found


def jwt_authn(jwks: Path, *, cached: bool) -> Json:
    provider = {
        "issuer": ISSUER,
        "audiences": ["reana"],
        "local_jwks": {"filename": str(jwks)},
        "claim_to_headers": [{"header_name": "x-subject", "claim_name": "sub"}],
        **({"jwt_cache_config": {"jwt_cache_size": 10_000}} if cached else {}),
    }
    settings = {
        "@type": f"{_TYPES}.http.jwt_authn.v3.JwtAuthentication",
        "providers": {"sso": provider},
        "rules": [{"match": {"prefix": "/"}, "requires": {"provider_name": "sso"}}],
    }
    return {"name": "jwt_authn", "typed_config": settings}


def start_envoy(
    directory: Path, filters: Sequence[Json], authz_port: int = 0
) -> tuple[Process, int]:
    """Envoy with one worker, no access log, and a listener of its own as upstream."""
    port, upstream = free_port(), free_port()
    clusters = [_cluster({"name": "upstream"}, upstream)]
    if authz_port:
        shipped = next(c for c in _shipped()["clusters"] if c["name"] == "authz")
        clusters.append(_cluster(shipped, authz_port))
    listeners = [
        _listener(port, filters, {"route": {"cluster": "upstream"}}),
        _listener(upstream, [], {"direct_response": {"status": 200}}),
    ]
    config = directory / f"envoy-{port}.json"
    resources = {"listeners": listeners, "clusters": clusters}
    config.write_text(json.dumps({"static_resources": resources}))
    options = ["--disable-hot-restart", "--concurrency", "1", "--log-level", "error"]
    process = Process(
        [tools.envoy(), "--config-path", config, *options], config.with_suffix(".log")
    )
    process.wait_for(lambda: listening(port), "Envoy to listen")
    return process, port


def _shipped() -> Json:
    resources: Json = yaml.safe_load(envoy.CONFIG.read_text())["static_resources"]
    return resources


def _cluster(settings: Json, port: int) -> Json:
    endpoints = [{"lb_endpoints": [{"endpoint": {"address": envoy.address(port)}}]}]
    assignment = {"cluster_name": settings["name"], "endpoints": endpoints}
    # The floor has no health service.
    return {**settings, "load_assignment": assignment, "health_checks": []}


def _listener(port: int, filters: Sequence[Json], action: Json) -> Json:
    router = {"@type": f"{_TYPES}.http.router.v3.Router"}
    routes = [{"match": {"prefix": "/"}, **action}]
    host = {"name": "all", "domains": ["*"], "routes": routes}
    manager = {
        "@type": f"{_TYPES}.network.http_connection_manager.v3.HttpConnectionManager",
        "stat_prefix": "bench",
        "route_config": {"virtual_hosts": [host]},
        "http_filters": [*filters, {"name": "router", "typed_config": router}],
    }
    chain = {"filters": [{"name": "http", "typed_config": manager}]}
    return {"address": envoy.address(port), "filter_chains": [chain]}
