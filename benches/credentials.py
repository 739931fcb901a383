"""Web logins and personal tokens, got as users get them, and their requests."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, urlsplit

import requests

from benches.population import ACTIVE, user_claims
from devkit.issuer import Issuer
from devkit.process import LOOPBACK
from devkit.service import Service

HOST = "reana.example.org"
ORIGIN = f"https://{HOST}"
_LOGIN_COOKIE = "__Host-reana-login"
_SIGN_IN_COOKIE = "__Host-reana-signin"

_INGRESS = ("x-forwarded-for: 192.0.2.7", "x-forwarded-proto: https")
_CLIENT = (
    "user-agent: python-requests/2.32.3",
    "accept-encoding: gzip, deflate",
    "accept: application/json",
    "authorization: Bearer {}",
    *_INGRESS,
)
_BROWSER = (
    "user-agent: Mozilla/5.0 (X11; Linux x86_64; rv:140.0)"
    " Gecko/20100101 Firefox/140.0",
    "accept: application/json, text/plain, */*",
    "accept-language: en-US,en;q=0.5",
    "accept-encoding: gzip, deflate, br, zstd",
    f"referer: {ORIGIN}/",
    f"cookie: {_LOGIN_COOKIE}={{}}",
    "sec-fetch-dest: empty",
    "sec-fetch-mode: cors",
    "sec-fetch-site: same-origin",
    *_INGRESS,
)


@dataclass(frozen=True)
class Credentials:
    """A file with one on each line, and headers in which {} stands for it."""

    file: Path
    headers: tuple[str, ...] = _CLIENT


def web_logins(service: Service, issuer: Issuer) -> Credentials:
    cookies = (_sign_in(service, issuer, number) for number in range(ACTIVE))
    return Credentials(_write(service.directory / "logins.txt", cookies), _BROWSER)


def personal_tokens(service: Service, issuer: Issuer) -> Credentials:
    tokens = (_personal_token(service, issuer, number) for number in range(ACTIVE))
    return Credentials(_write(service.directory / "personal-tokens.txt", tokens))


def _sign_in(service: Service, issuer: Issuer, number: int) -> str:
    begun = _call(service, "GET", "login", 302)
    issuer.grants.user = user_claims(number)
    back = issuer.authorize(dict(parse_qsl(urlsplit(begun.headers["Location"]).query)))
    if not back:
        raise RuntimeError("the issuer refused a sign-in")
    cookie = f"{_SIGN_IN_COOKIE}={begun.cookies[_SIGN_IN_COOKIE]}"
    callback = f"callback?{urlsplit(back).query}"
    done = _call(service, "GET", callback, 303, headers={"Cookie": cookie})
    return done.cookies[_LOGIN_COOKIE]


def _personal_token(service: Service, issuer: Issuer, number: int) -> str:
    headers = {"Authorization": f"Bearer {issuer.token(**user_claims(number))}"}
    order = {"name": "nightly"}
    made = _call(service, "POST", "personal-tokens", 200, headers=headers, json=order)
    return str(made.json()["token"])


def _call(
    service: Service, method: str, endpoint: str, status: int, **options: Any
) -> requests.Response:
    url = f"http://{LOOPBACK}:{service.api_port}/api/authz/{endpoint}"
    with requests.Session() as session:
        session.trust_env = False
        session.headers["Host"] = HOST
        reply = session.request(
            method, url, allow_redirects=False, timeout=10, **options
        )
    if reply.status_code != status:
        raise RuntimeError(f"{endpoint} gave {reply.status_code}: {reply.text}")
    return reply


def _write(file: Path, lines: Iterable[str]) -> Path:
    file.write_text("\n".join(lines))
    return file
