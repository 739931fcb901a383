"""Keeps a valid token in the server's environment, where reana-jupyterlab reads it."""

import base64
import hashlib
import json
import logging
import os
import time

from .command import NoTokenError, get_token

SERVER = "REANA_SERVER_URL"
TOKEN = "REANA_ACCESS_TOKEN"
# In seconds. The longest is below command.MIN_VALIDITY, so no token runs out unseen.
SHORTEST_WAIT = 2.0
LONGEST_WAIT = 30.0


class Renewal:
    def __init__(self, server: str, log: logging.Logger) -> None:
        self.server = server
        self._log = log
        # Of earlier tokens too, as a form that was opened long ago may save one again.
        self._digests: set[bytes] = set()
        self._latest = ""
        self._due = 0.0
        self._retry_wait = SHORTEST_WAIT
        self._is_running = False
        self._last_report = ""

    def has_set(self, token: str) -> bool:
        return digest(token) in self._digests

    def is_for(self, server: str) -> bool:
        return server.rstrip("/") == self.server.rstrip("/")

    async def check(self) -> None:
        if self._is_running:
            return
        if not self._may_set():
            self._report(
                logging.INFO, f"leaving alone the {TOKEN} or {SERVER} that you set"
            )
            return
        # The form may have saved an earlier token of ours.
        if self._latest and os.environ.get(TOKEN) != self._latest:
            os.environ[TOKEN] = self._latest
        if time.time() < self._due:
            return
        self._is_running = True
        try:
            await self._renew()
        except Exception as error:
            # The message of an unforeseen error might hold a token.
            reason = error if isinstance(error, NoTokenError) else type(error).__name__
            self._report(
                logging.WARNING, f"cannot get a token for {self.server}: {reason}"
            )
            self._due = time.time() + self._retry_wait
            self._retry_wait = min(2 * self._retry_wait, LONGEST_WAIT)
        finally:
            self._is_running = False

    async def _renew(self) -> None:
        token = await get_token(self.server)
        self._due = time.time() + wait_after(token)
        self._retry_wait = SHORTEST_WAIT
        # The user may have saved the form meanwhile.
        if self._may_set():
            self._digests.add(digest(token))
            os.environ[TOKEN] = self._latest = token
            self._report(logging.INFO, f"keeping a valid token for {self.server}")

    def _may_set(self) -> bool:
        token = os.environ.get(TOKEN, "")
        return self.is_for(os.environ.get(SERVER, "")) and (
            not token or self.has_set(token)
        )

    def _report(self, level: int, message: str) -> None:
        if message != self._last_report:
            self._last_report = message
            self._log.log(level, "reana-authz: %s", message)


def digest(token: str) -> bytes:
    return hashlib.sha256(token.strip().encode(errors="replace")).digest()


def wait_after(token: str) -> float:
    """A third of the token's remaining time, which leaves room for a failed attempt."""
    try:
        claims = json.loads(base64.urlsafe_b64decode(token.split(".")[1] + "=="))
        left = float(claims["exp"]) - time.time()
    except (LookupError, TypeError, ValueError):
        return LONGEST_WAIT
    return max(SHORTEST_WAIT, min(left / 3, LONGEST_WAIT))
