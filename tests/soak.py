"""The tests of test_faults.py, round after round on one deployment.

    SOAK_SECONDS=600 python -m pytest -s tests/soak.py

One replica is never restarted or reloaded, and its memory and file descriptors must
stay flat, while users sign in and out and make and revoke personal tokens. The first
rounds fill its caches and pools, so there are at least four. The round under way when
the time is up is finished.
"""

import os
import re
import statistics
import time

import test_faults
from test_faults import deployment  # noqa: F401

SECONDS = float(os.environ.get("SOAK_SECONDS", "600"))
#: By how much the last quarter of the rounds may exceed the second.
GROWTH = {"process_resident_memory_bytes": 4 * 2**20, "process_open_fds": 8}


def scenarios():
    """Each test, with the arguments of each of its cases."""
    for name, test in vars(test_faults).items():
        if name.startswith("test_"):
            tables = [mark.args[1] for mark in getattr(test, "pytestmark", [])]
            cases = [[case] for table in tables for case in table] or [[]]
            yield from ((test, arguments) for arguments in cases)


def usage(replica):
    text = replica.admin("/metrics").text
    return {name: float(re.search(rf"(?m)^{name} (\S+)", text)[1]) for name in GROWTH}


def test_faults_without_end_leak_nothing(deployment):  # noqa: F811
    survivor, *deployment.restartable = deployment.replicas
    # Beyond the ten seconds after which a call is given up.
    deployment.hang = 15
    deployment.visitors = 40
    pid, deadline, rounds = survivor.process.pid, time.monotonic() + SECONDS, []
    while len(rounds) < 4 or time.monotonic() < deadline:
        samples, requests = [], 0
        for test, arguments in scenarios():
            test(deployment, *arguments)
            samples.append(usage(survivor))
            requests += len(deployment.traffic.answers)
        rounds.append({n: statistics.median(s[n] for s in samples) for n in GROWTH})
        memory, files = rounds[-1].values()
        print(
            f"\nround {len(rounds)}: {requests} requests,"
            f" {memory / 2**20:.1f} MiB, {files:.0f} file descriptors"
        )

    assert survivor.process.pid == pid
    quarter = len(rounds) // 4
    for name, allowed in GROWTH.items():
        values = [each[name] for each in rounds]
        settled, last = values[quarter : 2 * quarter], values[-quarter:]
        assert statistics.mean(last) <= statistics.mean(settled) + allowed, name
