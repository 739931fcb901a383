"""Measures decisions beside Envoy's JWT filter and a server that does nothing.

Run it as `make bench`. It prints Markdown tables, the last of them the targets.
"""

import argparse
import contextlib
import functools
import http.server
import statistics
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path

from benches import population, rig
from benches.population import ACTIVE, SPARE, USERS
from benches.rig import Figures, Target, load, side_by_side
from devkit.postgres import Postgres
from devkit.process import LOOPBACK, Process
from devkit.service import Service

THROUGH_ENVOY = 2_500
DIRECT = 10_000
PARTS = ("repeated", "new", "scale", "memory")


class _Quiet(http.server.SimpleHTTPRequestHandler):
    def log_message(self, *_: object) -> None:
        pass


@contextlib.contextmanager
def _serving(file: Path) -> Iterator[str]:
    handler = functools.partial(_Quiet, directory=str(file.parent))
    with http.server.ThreadingHTTPServer((LOOPBACK, 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://{LOOPBACK}:{server.server_port}/{file.name}"
        server.shutdown()


class Bench:
    """Each public method is one part of the run, and adds to `targets`."""

    def __init__(self, parts: contextlib.ExitStack, rounds: int) -> None:
        self._parts = parts
        self._rounds = rounds
        self._directory = Path(parts.enter_context(tempfile.TemporaryDirectory()))
        self._tokens = population.Tokens()
        self._active = self._tokens.of(ACTIVE)
        self._token = self._active.read_text().split()[0]
        self.targets: list[tuple[str, float, str, float]] = []
        database = parts.enter_context(Postgres()).database("0.9.5")
        issuer = {
            "issuer": population.ISSUER,
            "profile": "keycloak",
            "audiences": ["reana"],
            "require": {"roles": ["reana:user"]},
            "jwks_url": parts.enter_context(_serving(self._tokens.jwks)),
        }
        self._config = {"store": {"url": database.url}, "issuers": [issuer]}
        self._service = Service(self._directory, self._config)
        self._service.cli("db", "migrate").check_returncode()
        population.fill(database)
        parts.enter_context(self._service)
        self._floor = self._start_floor(tuned=False)
        self._tuned = self._start_floor()
        self._ours = self._doors(self._service.process, self._service.grpc_port)
        for doors in (self._floor, self._tuned, self._ours):
            for target in doors.values():
                load(target, self._active, 2 * ACTIVE)

    def repeated(self) -> None:
        jwks = self._tokens.jwks
        echo = self._start_floor(
            f"--reply-of={LOOPBACK}:{self._service.grpc_port}", f"--token={self._token}"
        )
        variants = {
            "Envoy alone": self._envoy([]),
            "jwt_authn": self._envoy([rig.jwt_authn(jwks, cached=False)]),
            "jwt_authn, cached": self._envoy([rig.jwt_authn(jwks, cached=True)]),
            "floor": self._floor["http"],
            "tuned floor": self._tuned["http"],
            "tuned floor with our reply": echo["http"],
            "reana-authz": self._ours["http"],
        }
        for target in variants.values():
            load(target, self._active, 2 * ACTIVE)
        top = self._compare("Through Envoy, at the top rate", variants, THROUGH_ENVOY)
        rate = int(top["floor"].throughput / 2)
        title = f"Through Envoy, at {rate} requests a second"
        paced = self._compare(title, variants, rate, f"--rate={rate}")
        servers = {
            "floor": self._floor["grpc"],
            "tuned floor": self._tuned["grpc"],
            "reana-authz": self._ours["grpc"],
        }
        direct = self._compare("On the gRPC port, at the top rate", servers, DIRECT)
        for name, figures, figure, bound, limit in [
            ("Server CPU per repeated token", top, "server_cpu", "at most", 1.25),
            ("The same on the gRPC port", direct, "server_cpu", "at most", 1.25),
            ("Throughput through Envoy", top, "throughput", "at least", 0.9),
            ("p99 at half the floor's top rate", paced, "p99", "at most", 1.25),
        ]:
            ours, floor = (
                getattr(figures[who], figure) for who in ("reana-authz", "floor")
            )
            self.targets.append(
                (f"{name}, over the floor's", ours / floor, bound, limit)
            )

    def new(self) -> None:
        token, key = self._token, self._tokens.public_key
        checking = self._start_floor(f"--public-key={key}")
        command = [str(rig.TOOL), "signature", str(key), token]
        tokens, checks = (self._tokens.spare, ACTIVE * SPARE), []

        def floor(door: str) -> Figures:
            """The bare check is timed in each round, so that drift hits it too."""
            checks.append(float(subprocess.check_output(command)))
            return load(self._floor[door], *tokens)

        for door, where in [("http", "through Envoy"), ("grpc", "on the gRPC port")]:
            figures = side_by_side(
                self._rounds,
                {
                    "floor": functools.partial(floor, door),
                    "tuned floor with a check": functools.partial(
                        load, checking[door], *tokens
                    ),
                    "reana-authz": functools.partial(self._new_tokens, door),
                },
            )
            _table(f"New tokens of known users, {where}", figures)
            check = statistics.median(checks[-self._rounds :])
            print(f"\nA bare check of {len(token)} bytes takes {check:.1f} µs.")
            extra = figures["reana-authz"].server_cpu - figures["floor"].server_cpu
            name = f"Server CPU per new token less the floor's, in checks, {where}"
            self.targets.append((name, extra / check, "at most", 1.5))

    def scale(self) -> None:
        warm = {}
        with contextlib.ExitStack() as services:
            for users in (USERS // 10, USERS):
                service = services.enter_context(self._another(f"users-{users}"))
                doors = self._doors(service.process, service.grpc_port)
                load(doors["grpc"], self._tokens.of(users), users, "--concurrency=256")
                warm[users] = doors
            for door, requests, where in [
                ("http", THROUGH_ENVOY, "through Envoy"),
                ("grpc", DIRECT, "on the gRPC port"),
            ]:
                runs = {
                    f"{users:,} users": functools.partial(
                        load, doors[door], self._tokens.of(users), requests, "--shuffle"
                    )
                    for users, doors in warm.items()
                }
                figures = side_by_side(self._rounds, runs)
                _table(f"Warm users in random order, {where}", figures)
                few, many = (each.server_cpu for each in figures.values())
                name = f"Server CPU with 100,000 users over 10,000, {where}"
                self.targets.append((name, many / few, "at most", 1.15))
            if service.metric("cache_requests_total", result="miss") != 2 * USERS:
                raise RuntimeError("the users did not stay warm")
            name = "MiB with 100,000 live tokens"
            self.targets.append(
                (name, rig.resident_mib(service.process), "at most", 200)
            )

    def memory(self) -> None:
        service, starts = self._another("memory"), []
        for _ in range(self._rounds):
            began = time.perf_counter()
            with service:
                starts.append(time.perf_counter() - began)
        with service:
            idle = rig.resident_mib(service.process)
            target = Target("grpc", service.grpc_port, None, service.process)
            # Each run spoils the tokens of another file, so that no two are alike.
            spoiled = functools.partial(load, target, expect=401)
            spoiled(self._tokens.spare, 50_000, "--spoil")
            before = rig.resident_mib(service.process)
            spoiled(self._active, 1_000_000, "--spoil")
            growth = rig.resident_mib(service.process) - before
        self.targets += [
            ("MiB when idle", idle, "at most", 25),
            ("MiB gained under a million distinct bad tokens", growth, "at most", 5),
            ("Seconds from start to ready, 100,000 users", max(starts), "at most", 1),
        ]

    def _new_tokens(self, door: str) -> Figures:
        """A reload makes the service forget its tokens, and keep its users."""
        metric = self._service.metric
        self._service.reload()
        checks = metric("signature_checks_total")
        figures = load(self._ours[door], self._tokens.spare, ACTIVE * SPARE)
        if metric("signature_checks_total") - checks != ACTIVE * SPARE:
            raise RuntimeError("not every token was new")
        return figures

    def _compare(
        self, title: str, targets: dict[str, Target], requests: int, *options: str
    ) -> dict[str, Figures]:
        runs = {
            name: functools.partial(load, target, self._active, requests, *options)
            for name, target in targets.items()
        }
        figures = side_by_side(self._rounds, runs)
        _table(title, figures)
        return figures

    def _another(self, name: str) -> Service:
        return Service(self._directory, self._config, name=name)

    def _start_floor(self, *options: str, tuned: bool = True) -> dict[str, Target]:
        floor, port = rig.start_floor(self._directory, *options, tuned=tuned)
        return self._doors(self._parts.enter_context(floor), port)

    def _doors(self, server: Process, port: int) -> dict[str, Target]:
        through = self._envoy([rig.ext_authz()], server, port)
        return {"http": through, "grpc": Target("grpc", port, None, server)}

    def _envoy(
        self, filters: list[rig.Json], server: Process | None = None, port: int = 0
    ) -> Target:
        envoy, listener = rig.start_envoy(self._directory, filters, port)
        return Target("http", listener, self._parts.enter_context(envoy), server)


def _table(title: str, rows: dict[str, Figures]) -> None:
    print(
        f"\n| {title} | requests/s | p50 µs | p99 µs | Envoy CPU µs | server CPU µs |"
    )
    print("|---|--:|--:|--:|--:|--:|")
    for name, figures in rows.items():
        whole = (figures.throughput, figures.p50, figures.p99, figures.envoy_cpu)
        server = figures.server_cpu
        cells = [f"{value:.0f}" if value else "" for value in whole]
        cells.append(f"{server:.1f}" if server else "")
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=21)
    parser.add_argument("--only", choices=PARTS, action="append")
    arguments = parser.parse_args()
    with contextlib.ExitStack() as parts:
        bench = Bench(parts, arguments.rounds)
        for part in arguments.only or PARTS:
            getattr(bench, part)()
    print("\n| Target | Measured | Limit | |\n|---|--:|---|---|")
    for name, value, bound, limit in bench.targets:
        met = value <= limit if bound == "at most" else value >= limit
        print(
            f"| {name} | {value:.2f} | {bound} {limit} | {'met' if met else 'MISSED'} |"
        )


if __name__ == "__main__":
    main()
