"""Measures decisions beside the floor, a server that decides nothing.

Run it as `make bench`. It prints Markdown tables, the last of them the targets.
"""

import argparse
import contextlib
import dataclasses
import os
import statistics
import sys
import tempfile
from collections.abc import Iterator
from functools import cached_property, partial
from pathlib import Path

from benches import credentials, population, proxies, rig
from benches.credentials import Credentials
from benches.population import ACTIVE, SPARE, USERS
from benches.report import Report
from benches.rig import Figures, Target, load, side_by_side
from devkit.envoy import Edit, Envoy
from devkit.issuer import Issuer
from devkit.postgres import Postgres
from devkit.service import Service

PARTS = ("jwt", "login", "personal", "new", "memory", "envoy", "cores")
HTTP, GRPC = "Through Envoy", "On the gRPC port"
#: The requests of one round, which then takes about half a second.
REQUESTS = {HTTP: 4_000, GRPC: 30_000}
FLOOR, OURS = "floor", "reana-authz"


class Bench:
    """Each public method is one part of the run, and adds to the report."""

    def __init__(
        self, stack: contextlib.ExitStack, report: Report, rounds: int
    ) -> None:
        self._report = report
        self._stack = stack
        self._rounds = rounds
        self._directory = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        self._tokens = population.Tokens()
        self._jwts = Credentials(self._tokens.of(ACTIVE))
        self._issuer = stack.enter_context(Issuer())
        database = stack.enter_context(Postgres()).database("0.9.5")
        rules = {
            "profile": "keycloak",
            "audiences": ["reana"],
            "require": {"roles": ["reana:user"]},
        }
        keys = str(self._tokens.jwks)
        self._config = {
            "store": {"url": database.url},
            "issuers": [
                {**rules, "issuer": population.ISSUER, "jwks_file": keys},
                {**rules, "issuer": self._issuer.url, "cli_client_id": "reana-cli"},
            ],
            "web_login": {"url": credentials.ORIGIN, "key": os.urandom(32).hex()},
            "personal_tokens": {"max_lifetime": "30d"},
        }
        Service(self._directory, self._config).cli("db", "migrate").check_returncode()
        population.fill(database, self._issuer.url)
        self._service = stack.enter_context(self._replica("main"))

    def jwt(self) -> None:
        self._repeated("JWT", self._jwts)
        runs = {
            name: partial(load, target, self._jwts, ACTIVE, under_way=1)
            for name, target in self._servers[HTTP].items()
        }
        figures = side_by_side(self._rounds, runs)
        self._report.decisions(
            HTTP, "JWT, one at a time", figures[OURS], figures[FLOOR]
        )

    def login(self) -> None:
        self._repeated("Web login", credentials.web_logins(self._service, self._issuer))

    def personal(self) -> None:
        tokens = credentials.personal_tokens(self._service, self._issuer)
        self._repeated("Personal token", tokens)

    def new(self) -> None:
        for where in (HTTP, GRPC):
            self._new_tokens(where)

    def memory(self) -> None:
        everybody = Credentials(self._tokens.of(USERS))
        with self._replica("memory") as service:
            idle = rig.resident_mib(service.process)
            load(_direct(service), everybody, USERS, under_way=256)
            with _expecting(service, signature_checks=0):
                load(_direct(service), everybody, USERS, under_way=256)
            full = rig.resident_mib(service.process)
        self._report.memory("idle", idle)
        self._report.memory(f"{USERS:,} live tokens of as many users", full)
        self._report.at_most(f"MiB with {USERS:,} live tokens", full, 110)

    def envoy(self) -> None:
        edits = {"bare ext_authz filter": proxies.bare, "`envoy/envoy.yaml`": None}
        with contextlib.ExitStack() as stack:
            targets = {
                name: self._behind_envoy(stack, _direct(self._service), edit)
                for name, edit in edits.items()
            }
            figures = self._compare(targets, self._jwts, REQUESTS[HTTP])
        self._report.envoy(figures)
        bare, shipped = (each.envoy_cpu for each in figures.values())
        name = "Envoy's CPU with the shipped file, over a bare filter's"
        self._report.at_most(name, shipped / bare, 1.15)

    def cores(self) -> None:
        cores = sorted(os.sched_getaffinity(0))
        if len(cores) < 2:
            raise SystemExit("the part `cores` needs two cores")

        def run(service: Service, count: int) -> Figures:
            target, requests = _direct(service), 2 * REQUESTS[GRPC]
            with rig.pinned(cores[count:] or cores):
                return load(
                    target, self._jwts, requests, under_way=128, grpc_connections=4
                )

        with contextlib.ExitStack() as stack:
            runs = {}
            for count, name in [(1, "one core"), (2, "two cores")]:
                with rig.pinned(cores[:count]):
                    service = stack.enter_context(self._replica(f"cores-{count}"))
                load(_direct(service), self._jwts, ACTIVE)
                runs[name] = partial(run, service, count)
            figures = side_by_side(self._rounds, runs)
        self._report.cores(figures)
        one, two = (each.throughput for each in figures.values())
        name = "Throughput on two cores, over that on one"
        self._report.without_limit(name, two / one)

    def _repeated(self, kind: str, sent: Credentials) -> None:
        for where, targets in self._servers.items():
            figures = self._compare(targets, sent, REQUESTS[where])
            floor, ours = figures[FLOOR], figures[OURS]
            self._report.decisions(where, kind, ours, floor)
            name = f"{where}, {kind}: server CPU over the floor's"
            self._report.at_most(name, ours.server_cpu / floor.server_cpu, 1.25)
            if where == HTTP:
                name = f"{where}, {kind}: throughput over the floor's"
                self._report.at_least(name, ours.throughput / floor.throughput, 0.9)

    def _compare(
        self, targets: dict[str, Target], sent: Credentials, requests: int
    ) -> dict[str, Figures]:
        for target in targets.values():
            load(target, sent, 2 * ACTIVE)
        runs = {name: partial(load, it, sent, requests) for name, it in targets.items()}
        with _expecting(self._service, signature_checks=0):
            return side_by_side(self._rounds, runs)

    def _new_tokens(self, where: str) -> None:
        targets, spare = self._servers[where], Credentials(self._tokens.spare)
        token, checks = spare.file.read_text().split()[0], []

        def floor() -> Figures:
            # The bare check is timed in each round, so that drift hits it too.
            checks.append(rig.signature_microseconds(self._tokens.public_key, token))
            return load(targets[FLOOR], spare, ACTIVE * SPARE)

        def ours() -> Figures:
            # A reload makes the service forget its tokens, and keep its users.
            self._service.reload()
            with _expecting(self._service, signature_checks=ACTIVE * SPARE):
                return load(targets[OURS], spare, ACTIVE * SPARE)

        for target in targets.values():
            load(target, self._jwts, 2 * ACTIVE)
        figures = side_by_side(self._rounds, {FLOOR: floor, OURS: ours})
        self._report.decisions(where, "New JWT", figures[OURS], figures[FLOOR])
        check = statistics.median(checks)
        self._report.without_limit(f"{where}: µs per bare signature check", check)
        extra = figures[OURS].server_cpu - figures[FLOOR].server_cpu
        name = f"{where}, new JWT: server CPU less the floor's, in signature checks"
        self._report.at_most(name, extra / check, 1.5)

    @cached_property
    def _servers(self) -> dict[str, dict[str, Target]]:
        floor = rig.start_floor(self._directory)
        self._stack.enter_context(floor.server)
        direct = {FLOOR: floor, OURS: _direct(self._service)}
        proxied = {
            name: self._behind_envoy(
                self._stack, it, partial(proxies.filter_only, authz_port=it.port)
            )
            for name, it in direct.items()
        }
        return {HTTP: proxied, GRPC: direct}

    @cached_property
    def _upstream_port(self) -> int:
        upstream, port = proxies.start_upstream(self._directory)
        self._stack.enter_context(upstream)
        return port

    def _behind_envoy(
        self, stack: contextlib.ExitStack, target: Target, edit: Edit | None
    ) -> Target:
        directory = Path(tempfile.mkdtemp(dir=self._directory))
        port = self._upstream_port
        envoy = Envoy(directory, [self._service], server=port, ui=port, edit=edit)
        stack.enter_context(envoy)
        return dataclasses.replace(target, port=envoy.port, envoy=envoy.process)

    @contextlib.contextmanager
    def _replica(self, name: str) -> Iterator[Service]:
        with Service(self._directory, self._config, name=name) as service:
            yield service
            if dropped := service.metric("log_lines_dropped_total"):
                print(f"\nNot comparable: replica {name} dropped {dropped:,.0f} lines.")


def _direct(service: Service) -> Target:
    return Target(service.grpc_port, service.process, audit_file=service.audit_file)


@contextlib.contextmanager
def _expecting(service: Service, *, signature_checks: int) -> Iterator[None]:
    """Fails unless the service checks this many signatures, and looks up no user."""

    def counts() -> tuple[float, float]:
        misses = service.metric(
            "cache_requests_total", cache="identities", result="miss"
        )
        return service.metric("signature_checks_total"), misses

    before = counts()
    yield
    checks, misses = (b - a for a, b in zip(before, counts(), strict=True))
    if checks != signature_checks or misses:
        raise RuntimeError(
            f"{checks:.0f} signature checks and {misses:.0f} uncached users,"
            f" in place of {signature_checks} and 0"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=21)
    parser.add_argument("--only", choices=PARTS, action="append")
    arguments = parser.parse_args()
    if arguments.rounds < 1:
        parser.error("--rounds must be at least 1")
    with Report() as report, contextlib.ExitStack() as stack:
        bench = Bench(stack, report, arguments.rounds)
        for part in arguments.only or PARTS:
            print(f"Measuring: {part}", file=sys.stderr)
            getattr(bench, part)()


if __name__ == "__main__":
    main()
