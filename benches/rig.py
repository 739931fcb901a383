"""Load, and what the processes use under it."""

import contextlib
import dataclasses
import json
import os
import re
import resource
import statistics
import subprocess
import time
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from benches import proxies
from benches.credentials import Credentials
from devkit import tools
from devkit.process import LOOPBACK, Process, free_port, listening

TOOL = tools.TARGET / "release" / "examples" / "bench-tool"
#: Logs are written after the answers. This lets that work count too.
_SETTLE_SECONDS = 0.05
_RAW_HEADERS = ["--raw-headers"] if proxies.sends_raw_headers() else []


@dataclass(frozen=True)
class Target:
    """Where load goes: to `envoy` if there is one, or else to a gRPC port."""

    port: int
    server: Process
    envoy: Process | None = None
    #: Emptied after each run, or it would grow to gigabytes.
    audit_file: Path | None = None


@dataclass(frozen=True)
class Figures:
    """Requests a second, and microseconds per request."""

    throughput: float
    server_cpu: float
    envoy_cpu: float
    generator_cpu: float


def load(
    target: Target,
    credentials: Credentials,
    requests: int,
    *,
    under_way: int = 32,
    grpc_connections: int = 1,
) -> Figures:
    """One run, in which every request must be allowed."""
    if target.envoy:
        shape = ["http", f"--connections={under_way}"]
    else:
        streams = f"--streams={under_way // grpc_connections}"
        shape = ["grpc", f"--connections={grpc_connections}", streams, *_RAW_HEADERS]
    command = [str(TOOL), *shape, f"{LOOPBACK}:{target.port}", str(credentials.file)]
    command += [f"--header={header}" for header in credentials.headers]
    before = _cpu_seconds(target)
    run = json.loads(subprocess.check_output([*command, f"--requests={requests}"]))
    time.sleep(_SETTLE_SECONDS)
    spent = [b - a for a, b in zip(before, _cpu_seconds(target), strict=True)]
    if run["statuses"] != {"200": requests}:
        raise RuntimeError(f"unexpected answers: {run['statuses']}")
    if target.audit_file:
        os.truncate(target.audit_file, 0)
    return Figures(
        requests / run["seconds"],
        *(seconds * 1e6 / requests for seconds in spent),
    )


def side_by_side(
    rounds: int, runs: Mapping[str, Callable[[], Figures]]
) -> dict[str, Figures]:
    """Short runs take turns, so that drift hits them alike. Gives their medians."""
    results: dict[str, list[tuple[float, ...]]] = {name: [] for name in runs}
    for number in range(rounds):
        for name in reversed(results) if number % 2 else results:
            results[name].append(dataclasses.astuple(runs[name]()))
    return {
        name: Figures(*map(statistics.median, zip(*rows, strict=True)))
        for name, rows in results.items()
    }


@contextlib.contextmanager
def pinned(cores: Collection[int]) -> Iterator[None]:
    """Children that start meanwhile stay on these cores."""
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, cores)
    try:
        yield
    finally:
        os.sched_setaffinity(0, before)


def start_floor(directory: Path) -> Target:
    port = free_port()
    floor = Process([TOOL, "floor", f"{LOOPBACK}:{port}"], directory / "floor.log")
    floor.wait_for(lambda: listening(port), "the floor to listen")
    return Target(port, floor)


def signature_microseconds(public_key: Path, token: str) -> float:
    return float(subprocess.check_output([TOOL, "signature", public_key, token]))


def resident_mib(process: Process) -> float:
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(re.findall(r"VmRSS:\s*(\d+)", status)[0]) / 1024


def _cpu_seconds(target: Target) -> tuple[float, float, float]:
    """User and system time of the server, of Envoy, and of the children that ended."""
    server, envoy = (
        time.clock_gettime(~process.pid << 3 | 2) if process else 0.0
        for process in (target.server, target.envoy)
    )
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return server, envoy, children.ru_utime + children.ru_stime
