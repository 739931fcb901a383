"""Commands and requests, for any release."""

from typing import Any

import requests

from devkit.process import LOOPBACK
from devkit.service import Service


def command(service: Service, *arguments: str, stdin: str = "") -> str:
    """The output of a command that has to work."""
    done = service.cli(*arguments, stdin=stdin)
    if done.returncode:
        raise RuntimeError(f"{arguments} failed:\n{done.stdout}{done.stderr}")
    return done.stdout


def ask(port: int, request: str, token: str = "", **options: Any) -> requests.Response:
    """Send a request such as "GET /api/ping" to a port on loopback."""
    method, target = request.split()
    with requests.Session() as session:
        session.trust_env = False
        if token:
            session.headers["Authorization"] = f"Bearer {token}"
        url = f"http://{LOOPBACK}:{port}{target}"
        return session.request(
            method, url, allow_redirects=False, timeout=20, **options
        )


def whoami(service: Service, token: str) -> requests.Response:
    return ask(service.api_port, "GET /api/authz/whoami", token)


def link(service: Service, token: str, proof: str) -> requests.Response:
    body = {"account_token": proof}
    return ask(service.api_port, "POST /api/authz/link", token, json=body)


def exchange(service: Service, token: str, /, **changes: str) -> requests.Response:
    """Ask for a token to the peer "r2"."""
    form = {
        "grant_type": "urn:ietf:params:oauth:grant-type:token-exchange",
        "subject_token": token,
        "subject_token_type": "urn:ietf:params:oauth:token-type:access_token",
        "audience": "r2",
    }
    return ask(service.api_port, "POST /api/authz/token", data=form | changes)
