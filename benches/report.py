"""The benchmark's figures as the Markdown tables of docs/performance.md."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Self

from benches.rig import Figures

Row = tuple[str, ...]
_TARGETS = ("Target", "measured", "limit", "")


class Report:
    """Prints on leaving, so that a failed run still shows what it has."""

    def __init__(self) -> None:
        self._tables: dict[Row, list[Row]] = defaultdict(list)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for head in sorted(self._tables, key=lambda head: head == _TARGETS):
            print(f"\n| {' | '.join(head)} |\n|---|{'--:|' * (len(head) - 1)}")
            for row in self._tables[head]:
                print(f"| {' | '.join(row)} |")

    def decisions(self, where: str, kind: str, ours: Figures, floor: Figures) -> None:
        head: Row = (where, "CPU", "floor's", "ratio", "requests/s", "floor's", "ratio")
        row: Row = (
            kind,
            *_beside(ours.server_cpu, floor.server_cpu, ".1f"),
            *_beside(ours.throughput, floor.throughput, ",.0f"),
        )
        if ours.envoy_cpu:
            head, row = (*head, "Envoy's CPU"), (*row, f"{ours.envoy_cpu:.0f}")
        self._tables[head].append(row)

    def envoy(self, figures: Mapping[str, Figures]) -> None:
        """The first is the yardstick."""
        bare = next(iter(figures.values())).envoy_cpu
        self._tables["With the access log", "Envoy's CPU", "ratio", "requests/s"] += [
            (
                name,
                f"{it.envoy_cpu:.1f}",
                f"{it.envoy_cpu / bare:.2f}",
                f"{it.throughput:,.0f}",
            )
            for name, it in figures.items()
        ]

    def cores(self, figures: Mapping[str, Figures]) -> None:
        busy = ("busy cores", "load generator's")
        self._tables["One replica", "requests/s", "CPU", *busy] += [
            (
                name,
                f"{it.throughput:,.0f}",
                f"{it.server_cpu:.1f}",
                f"{it.server_cpu * it.throughput / 1e6:.2f}",
                f"{it.generator_cpu * it.throughput / 1e6:.2f}",
            )
            for name, it in figures.items()
        ]

    def memory(self, state: str, mib: float) -> None:
        self._tables["Resident memory", "MiB"].append((state, f"{mib:.0f}"))

    def at_most(self, name: str, value: float, limit: float) -> None:
        self._target(name, value, f"at most {limit}", met=value <= limit)

    def at_least(self, name: str, value: float, limit: float) -> None:
        self._target(name, value, f"at least {limit}", met=value >= limit)

    def without_limit(self, name: str, value: float) -> None:
        self._tables[_TARGETS].append((name, f"{value:.2f}", "", ""))

    def _target(self, name: str, value: float, limit: str, *, met: bool) -> None:
        row = (name, f"{value:.2f}", limit, "met" if met else "MISSED")
        self._tables[_TARGETS].append(row)


def _beside(ours: float, floor: float, form: str) -> Row:
    return format(ours, form), format(floor, form), f"{ours / floor:.2f}"
