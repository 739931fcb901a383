"""Gets a token from `reana-authz token`."""

from __future__ import annotations

import asyncio
import contextlib
import os
import re
import shutil
import sys
from subprocess import DEVNULL, PIPE

FROM = "REANA_AUTHZ_FROM"
MIN_VALIDITY = "60s"
TIMEOUT_SECONDS = 45
# The reason is logged, and could quote a provider's answer.
TOKEN_LIKE = re.compile(r"eyJ[\w.-]+|[\w-]{32,}")


class NoTokenError(Exception):
    """Its message is fit for a log."""


async def get_token(server: str) -> str:
    """Asks the configured source or the hub, and then the stored login."""
    hub = "jupyterhub" if os.environ.get("JUPYTERHUB_API_TOKEN") else None
    source = os.environ.get(FROM) or hub
    reasons = []
    for attempt in [source, None] if source else [None]:
        try:
            return await run(server, attempt)
        except NoTokenError as error:
            reasons.append(f"{attempt or 'stored login'}: {error}")
    raise NoTokenError("; ".join(reasons))


async def run(server: str, source: str | None) -> str:
    arguments = ["token", f"--server={server}", f"--min-validity={MIN_VALIDITY}"]
    if source:
        arguments.append(f"--from={source}")
    environment = {name: value for name, value in os.environ.items() if name != FROM}
    try:
        process = await asyncio.create_subprocess_exec(
            find_binary(),
            *arguments,
            env=environment,
            stdin=DEVNULL,
            stdout=PIPE,
            stderr=PIPE,
        )
    except OSError as error:
        raise NoTokenError(f"cannot run reana-authz: {error}") from None
    try:
        output, errors = await asyncio.wait_for(process.communicate(), TIMEOUT_SECONDS)
    except asyncio.TimeoutError:
        raise NoTokenError(
            f"reana-authz took more than {TIMEOUT_SECONDS} seconds"
        ) from None
    finally:
        with contextlib.suppress(ProcessLookupError):
            process.kill()
    if process.returncode != 0:
        reason = TOKEN_LIKE.sub(
            "[hidden]", " ".join(errors.decode(errors="replace").split())
        )
        raise NoTokenError(
            reason or f"reana-authz ended with status {process.returncode}"
        )
    if not re.fullmatch(rb"[!-~]+", output.strip()):
        raise NoTokenError("reana-authz printed no token")
    return output.strip().decode()


def find_binary() -> str:
    # A hub often starts the server with a PATH that lacks its virtual environment.
    beside = shutil.which("reana-authz", path=os.path.dirname(sys.executable))
    found = beside or shutil.which("reana-authz")
    if not found:
        raise NoTokenError(
            f"reana-authz is neither beside {sys.executable} nor on PATH"
        )
    return found
