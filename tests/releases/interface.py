"""What a binary shows of its public names when it is asked and provoked."""

import contextlib
import re
import socket
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from requests import Response

from devkit import tools
from devkit.echo import Echo
from devkit.envoy import Envoy
from devkit.issuer import Issuer, email_of
from devkit.postgres import SECRET_KEY, Database
from devkit.process import LOOPBACK, free_port, wait_until
from devkit.service import Service, run
from devkit.signing import Json
from releases.calls import ask, command, exchange, link, whoami

#: These take a flood, which test_faults.py and test_audit.py make. Here they are only
#: looked for in the binary.
_UNDER_LOAD = ["overloaded", "log_lines_dropped_total"]
_PAGES = [
    "/api/.well-known/openid-configuration",
    "/api/authz",
    "/api/authz/",
    "/api/authz/.well-known/openid-configuration",
    "/api/authz/app.js",
    "/api/authz/icon.svg",
    "/api/authz/issuers",
    "/api/authz/jwks",
    "/api/authz/style.css",
]
_REPLY_HEADERS = {"deprecation", "link", "retry-after", "sunset", "www-authenticate"}
_YOU = "GET /api/you"


def observe(directory: Path, reana_09: Database, reana_095: Database) -> Json:
    """Takes a new database of each REANA series."""
    with contextlib.ExitStack() as parts:
        site = _Site(directory, reana_09, parts)
        routes = {name: _shape(reply) for name, reply in site.routes()}
        headers = {name: _headers(reply) for name, reply in site.allowed()}
        refusals = [*site.refusals(), *site.store_refusals(reana_095)]
        metrics = site.metrics()
    program = tools.binary().read_bytes()
    return {
        "commands": dict(_commands()),
        "routes": routes,
        "headers": headers,
        "errors": {name: _error(reply) for name, reply in refusals},
        "metrics": metrics,
        "under_load": [name for name in _UNDER_LOAD if name.encode() in program],
    }


def _commands(*path: str) -> Iterator[tuple[str, list[str]]]:
    """Each command, with its flags and the variables that stand in for them."""
    text = run(*path, "--help").stdout
    flags = re.findall(r"(?m)^ {2,6}(?:(-\w), )?(--[\w-]+)", text)
    names = {name for pair in flags for name in pair if name}
    names.update(re.findall(r"\[env: (\w+)", text))
    yield " ".join(["reana-authz", *path]), sorted(names)
    listed = text.partition("Commands:\n")[2].partition("\n\n")[0]
    for name in re.findall(r"(?m)^  (\S+)", listed):
        if name != "help":
            yield from _commands(*path, name)


def _shape(reply: Response) -> Json:
    kind = reply.headers.get("Content-Type", "").partition(";")[0]
    members = sorted(reply.json()) if kind == "application/json" else []
    return {"status": reply.status_code, "type": kind, "members": members}


def _reply_headers(reply: Response) -> list[str]:
    return sorted(_REPLY_HEADERS.intersection(map(str.lower, reply.headers)))


def _headers(reply: Response) -> Json:
    if not reply.ok:
        raise RuntimeError(f"refused: {reply.text}")
    got = dict(reply.json()["headers"])
    return {
        "auth": got["x-reana-user-auth"],
        "to_upstream": sorted(name for name in got if name.startswith("x-reana-")),
        "to_client": _reply_headers(reply),
    }


def _error(reply: Response) -> Json:
    code = reply.json()["code"]
    return {**_shape(reply), "code": code, "headers": _reply_headers(reply)}


class _Site:
    """The instance "r2" behind Envoy, and its peer "r1"."""

    def __init__(
        self, directory: Path, database: Database, parts: contextlib.ExitStack
    ) -> None:
        self.directory, self.parts = directory, parts
        self.iam, self.closed, self.down = (
            parts.enter_context(Issuer(["ES256"])) for _ in range(3)
        )
        self.down.faults["discovery"] = "error"
        self.token = self.iam.token(groups=["escape"], roles=["user"])
        self.trusted: Json = {
            "issuer": self.iam.url,
            "audiences": ["reana"],
            "provision": True,
            "cli_client_id": "reana-cli",
        }
        self.r1 = Service(directory / "r1", {})
        self.r2 = Service(directory / "r2", {}, env={"REANA_SECRET_KEY": SECRET_KEY})
        self.forward_auth = free_port()
        self.config = self._config(database)
        federation = self._federation(self.r1, "r2", self.r2)
        self.r1.configure({"issuers": [self.trusted], "federation": federation})
        self.r2.configure(self.config)
        parts.enter_context(self.r1)
        parts.enter_context(self.r2)
        echo = parts.enter_context(Echo("server")).port
        envoy = Envoy(directory, [self.r2], server=echo, ui=echo)
        self.port = parts.enter_context(envoy).port
        for name in ("researcher", "veteran", "blocked", "other"):
            whoami(self.r2, self.iam.token(sub=name)).raise_for_status()
        command(self.r2, "users", "block", email_of("blocked"))
        command(self.r2, "tokens", "revoke", "--jti=gone", f"--issuer={self.iam.url}")
        database.python("""
from reana_db.database import Session
from reana_db.models import User
Session.add(User(email="holder@example.org", access_token="legacy-holder"))
Session.commit()
""")
        self.peer_token = exchange(self.r1, self.token).json()["access_token"]

    def routes(self) -> Iterator[tuple[str, Response]]:
        for path in _PAGES:
            yield f"GET {path}", ask(self.r2.api_port, f"GET {path}")
        for path in ("/healthz", "/metrics", "/readyz"):
            yield f"GET {path}", self.r2.admin(path)
        second = self.closed.token(sub="second")
        yield "GET /api/authz/whoami", whoami(self.r2, self.token)
        yield "POST /api/authz/link", link(self.r2, second, self.token)
        yield "POST /api/authz/token", exchange(self.r2, self.token, audience="r1")

    def allowed(self) -> Iterator[tuple[str, Response]]:
        many = self.iam.token(groups=[f"group-{number}" for number in range(600)])
        hook = {"X-Gitlab-Token": "legacy-holder"}
        yield "a JWT", self._ask(_YOU, self.token)
        yield "too many groups", self._ask(_YOU, many)
        yield "a peer's token", self._ask("GET /api/workflows", self.peer_token)
        yield "a REANA token", self._ask(_YOU, "legacy-holder")
        yield "a webhook", self._ask("POST /api/workflows", headers=hook)

    def refusals(self) -> Iterator[tuple[str, Response]]:
        mint, token = self.iam.token, self.token
        for name, refused in {
            "no token": "",
            "two words as a token": "two words",
            "another audience": mint(aud="other"),
            "an expired token": mint(exp=1),
            "a revoked token": mint(jti="gone"),
            "a blocked user": mint(sub="blocked"),
            "an unmapped user": self.closed.token(sub="stranger"),
            "a taken email": mint(sub="namesake", email=email_of("veteran")),
            "no email": mint(sub="nameless", email=None),
            "an unverified email": mint(sub="unsure", email_verified=False),
            "an issuer that is down": self.down.token(),
        }.items():
            yield name, self._ask(_YOU, refused)
        yield "two tokens", self._ask(f"{_YOU}?access_token=other", token)
        yield "a denied route", self._ask("GET /api/denied", token)
        yield "a missing group", self._ask("GET /api/cms", token)
        yield "a route closed to peers", self._ask("GET /api/home", self.peer_token)
        yield "a session's route", self._ask("POST /api/login")
        foreign = {"Cookie": f"reana_at={token}", "Sec-Fetch-Site": "cross-site"}
        yield "another site's request", self._ask("POST /api/you", headers=foreign)
        forwarded = {
            "X-Forwarded-Method": "GET",
            "X-Forwarded-Host": "localhost",
            "X-Forwarded-Uri": f"/api/you?access_token={token}",
            "X-Reana-User.Id": "0",
        }
        reply = ask(self.forward_auth, "GET /", headers=forwarded)
        yield "what Traefik cannot remove", reply
        yield from self._endpoint_refusals()
        self.config["legacy"]["sunset"] = "2020-01-01"
        self.r2.configure(self.config)
        self.r2.reload()
        yield "a REANA token after the sunset", self._ask(_YOU, "legacy-holder")

    def store_refusals(self, database: Database) -> Iterator[tuple[str, Response]]:
        config = {"issuers": [self.trusted], "store": {"url": database.url}}
        service = Service(self.directory / "conflict", config)
        with service:
            for name in ("torn", "other"):
                whoami(service, self.iam.token(sub=name)).raise_for_status()
        database.sql("UPDATE __reana.user_ SET idp_issuer = NULL, idp_subject = NULL")
        database.sql(
            "UPDATE __reana.user_ SET idp_issuer = %s, idp_subject = 'torn'"
            " WHERE email = 'other@example.org'",
            self.iam.url,
        )
        with service:
            yield "mappings that disagree", whoami(service, self.iam.token(sub="torn"))
        # Bound and not listening, so the port is ours and refuses connections.
        with socket.socket() as closed:
            closed.bind((LOOPBACK, 0))
            url = f"postgres://reana@{LOOPBACK}:{closed.getsockname()[1]}/reana"
            service.configure({**config, "store": {"url": url}})
            service.start(ready=False)
            with service.process:
                yield "a database that is down", whoami(service, self.token)

    def metrics(self) -> Json:
        """Each metric's type and label names."""
        wait_until(lambda: "_users{" in self.r2.admin("/metrics").text, "a census")
        text = self.r2.admin("/metrics").text
        found = {}
        for name, kind in re.findall(r"(?m)^# TYPE (\w+) (\w+)", text):
            samples = " ".join(re.findall(rf"(?m)^{name}(?:_count)?\{{(.*)\}}", text))
            labels = sorted(set(re.findall(r'(\w+)="[^"]*"', samples)))
            found[name] = {"type": kind, "labels": labels}
        return found

    def _endpoint_refusals(self) -> Iterator[tuple[str, Response]]:
        r2, token = self.r2, self.token
        for name, request in {
            "no such endpoint": "GET /api/authz/nothing",
            "a wrong method": "PUT /api/authz/whoami",
            "no login": "GET /api/.well-known/openid-configuration?issuer=none",
            "a link without a body": "POST /api/authz/link",
        }.items():
            yield name, ask(r2.api_port, request, token)
        yield "another grant", exchange(r2, token, grant_type="password")
        yield "no such peer", exchange(r2, token, audience="r9")
        yield "an unshared scope", exchange(r2, token, audience="r1", scope="admin")
        yield "a linked identity", link(r2, self.iam.token(sub="other"), token)
        second = (f"--issuer={self.closed.url}", "--subject=second")
        command(r2, "identities", "remove", *second)
        removed = self.closed.token(sub="second")
        wait_until(lambda: not whoami(r2, removed).ok, "the removal")
        yield "a removed link", link(r2, removed, token)
        guesses = [link(r2, self.closed.token(sub="guess"), "no") for _ in range(6)]
        yield "a wrong proof", guesses[0]
        yield "many wrong proofs", guesses[-1]

    def _ask(self, request: str, token: str = "", **options: Any) -> Response:
        return ask(self.port, request, token, **options)

    def _config(self, database: Database) -> Json:
        others = [self.closed.url, self.down.url]
        return {
            "store": {"url": database.url},
            "decision": {"timeout": "20s"},
            "issuers": [
                self.trusted,
                *({"issuer": url, "audiences": ["reana"]} for url in others),
            ],
            "cookie": {"name": "reana_at"},
            "forward_auth": {
                "proxy": "traefik",
                "listen": f"{LOOPBACK}:{self.forward_auth}",
            },
            "legacy": {
                "tokens": "accept",
                "gitlab": "accept",
                "sunset": "2099-06-30",
                "help_url": f"{self.iam.url}/help",
            },
            "routes": [
                {"path": "/api/denied", "access": "deny"},
                {"path": "/api/cms", "require": {"groups": ["cms"]}},
                {"path": "/api/home", "peers": "deny"},
            ],
            "federation": self._federation(self.r2, "r1", self.r1),
        }

    def _federation(self, own: Service, name: str, peer: Service) -> Json:
        key = own.directory / "key.pem"
        run("keys", "generate", key).check_returncode()
        ours, theirs = (
            f"http://{LOOPBACK}:{each.api_port}/api/authz" for each in (own, peer)
        )
        entry = {"name": name, "issuer": theirs, "vouches_for": [self.iam.url]}
        return {"issuer": ours, "signing_keys": [str(key)], "peers": [entry]}
