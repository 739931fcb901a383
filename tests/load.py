"""Load through Envoy on keep-alive connections, with a record of every answer."""

import contextlib
import http.client
import itertools
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from devkit.process import LOOPBACK, wait_until
from support import PROTECTED, Reply
from web_login import LOGIN_COOKIE

ALLOWED = (200, None)
#: Every request claims to be the administrator's.
SPOOFED = {"x-reana-user-id": "00000000-0000-0000-0000-000000000000"}
SHOWN = ("issuer", "subject", "id", "email", "auth")
JWT, LOGIN, PERSONAL = "jwt", "web login", "personal token"


class Caller(NamedTuple):
    """A token or a login's cookie, and the (issuer, subject) that it proves, if any."""

    token: str
    identity: tuple | None = None
    kind: str = JWT

    @property
    def headers(self):
        if self.kind == LOGIN:
            return {"cookie": f"{LOGIN_COOKIE}={self.token}"}
        return {"authorization": f"Bearer {self.token}"}


class Answer(NamedTuple):
    caller: Caller
    #: The status and the code, or (0, the error) for a request that was lost.
    outcome: tuple
    #: The identity headers in `SHOWN`, as the upstream got them.
    shown: tuple | None
    sent: float
    answered: float

    @property
    def seconds(self):
        return self.answered - self.sent


def outcomes(answers):
    return {answer.outcome for answer in answers}


def statuses(answers):
    return {status for status, _ in outcomes(answers)}


def kinds_allowed(answers):
    return {answer.caller.kind for answer in answers if answer.outcome == ALLOWED}


class Traffic:
    """Sends requests to a port, and keeps all their answers."""

    def __init__(self, port):
        self._port = port
        self.answers = []

    def send(self, callers, *, connections=1, source=LOOPBACK):
        """One request for each caller, as fast as the connections allow."""
        answers, remaining = [], iter(list(callers))
        with ThreadPoolExecutor(connections) as pool:
            workers = [
                pool.submit(self._work, remaining, answers, source)
                for _ in range(connections)
            ]
        for worker in workers:
            worker.result()
        return answers

    @contextlib.contextmanager
    def steady(self, callers, *, connections=1, source=LOOPBACK, pause=0.01):
        """Keep asking as whoever `callers()` gives. Yields the growing answers."""
        answers, done = [], threading.Event()

        def paced():
            while not done.wait(pause):
                yield callers()

        with ThreadPoolExecutor(connections) as pool:
            workers = [
                pool.submit(self._work, paced(), answers, source)
                for _ in range(connections)
            ]
            try:
                yield answers
            finally:
                done.set()
        for worker in workers:
            worker.result()

    def _work(self, callers, answers, source):
        connection = http.client.HTTPConnection(LOOPBACK, self._port, 20, (source, 0))
        with contextlib.closing(connection):
            for caller in callers:
                answer = _ask(connection, caller)
                answers.append(answer)
                self.answers.append(answer)


def in_turn(callers):
    return itertools.cycle(list(callers)).__next__


def carry_on(answers, count=100):
    """Wait until a steady load has had this many more answers."""
    goal = len(answers) + count
    wait_until(lambda: len(answers) >= goal, f"{count} more answers", 60)


def _ask(connection, caller):
    headers = {**caller.headers, **SPOOFED}
    sent, shown = time.monotonic(), None
    try:
        connection.request("GET", PROTECTED, headers=headers)
        response = connection.getresponse()
        reply = Reply(response.status, response.headers, response.read())
        outcome = reply.refusal
    except (OSError, ValueError, http.client.HTTPException) as error:
        connection.close()
        outcome = (0, repr(error))
    if outcome == ALLOWED:
        received = reply.received
        shown = tuple(received.header(f"x-reana-user-{name}") for name in SHOWN)
    return Answer(caller, outcome, shown, sent, time.monotonic())
