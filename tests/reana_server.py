"""The stand-in REANA server under real uWSGI, and a stack in front of it."""

import contextlib
import http.client
import json
import uuid
from dataclasses import dataclass
from pathlib import Path

from devkit import tools
from devkit.issuer import email_of
from devkit.postgres import REANA_DB, SECRET_KEY
from devkit.process import LOOPBACK, Process, free_port, listening
from support import Reply, Stack, trusting

STAND_IN = Path(__file__).parent / "stand_in"
KEY = {"REANA_SECRET_KEY": SECRET_KEY}
SIDE_BY_SIDE = {"tokens": "accept", "gitlab": "accept", "sessions": "pass"}


@dataclass
class Account:
    subject: str
    email: str
    id: str
    cookie: str
    token: str | None


def seen(reply):
    """What REANA got, and whom it took it for. Fails if it got nothing."""
    assert "X-Seen" in reply.headers, f"refused with {reply.status}: {reply.body!r}"
    return json.loads(reply.headers["X-Seen"])


class ReanaServer:
    """On a new database of reana-db 0.9.5, with the buffer of REANA's chart.

    Started after `database.upgrade`, it is REANA 0.95, and needs that server's
    `REANA_AUTH_*` settings.
    """

    def __init__(self, postgres, directory):
        self.database = postgres.database("0.9.5")
        self.port = free_port()
        self._log_file = directory / "uwsgi.log"

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()

    def start(self, **settings):
        series = REANA_DB[self.database.version]
        uri = self.database.url.replace("postgres:", "postgresql+psycopg2:", 1)
        self._process = Process(
            [
                tools.reana(series) / "pyuwsgi",
                *("--http", f"{LOOPBACK}:{self.port}"),
                *("--pythonpath", STAND_IN),
                *("--wsgi-file", STAND_IN / f"server_{series.replace('.', '_')}.py"),
                *("--callable", "app"),
                *("--buffer-size", "10240"),
                *("--add-header", "Connection: close"),
                *("--master", "--die-on-term", "--need-app", "--disable-logging"),
            ],
            self._log_file,
            env={"REANA_SQLALCHEMY_DATABASE_URI": uri, **KEY, **settings},
        )
        self._process.wait_for(
            lambda: listening(self.port) and self.request("GET", "/api/ping"), "uWSGI"
        )

    def stop(self):
        self._process.stop()

    def request(self, method, target, *, scheme="https"):
        """Ask REANA itself, as a proxy would that was reached by `scheme`."""
        connection = http.client.HTTPConnection(LOOPBACK, self.port, 30)
        with contextlib.closing(connection):
            connection.request(method, target, headers={"X-Forwarded-Proto": scheme})
            response = connection.getresponse()
            return Reply(response.status, response.headers, response.read())

    def tokens(self, email, action="tokens"):
        """[status, token] of each row, after "grant", "request" or "revoke"."""
        return self.request("POST", f"/control/{action}/{email}").json()

    def account(self, *, token=True):
        """A new user, signed in to Invenio, who has no identity yet."""
        subject = f"user-{uuid.uuid4().hex[:12]}"
        email = email_of(subject)
        created = self.request("POST", f"/control/create/{email}").json()
        granted = self.tokens(email, "grant")[0][1] if token else None
        return Account(subject, email, token=granted, **created)

    def log_in(self, email):
        """The cookie of a new Invenio session."""
        return self.request("POST", f"/control/login/{email}").json()["cookie"]

    def config(self, issuer, *, provision=True, routes=(), **legacy):
        """The bridge to this server, with these `[legacy]` settings."""
        return {
            "store": {"url": self.database.url},
            "issuers": [trusting(issuer, provision=provision)],
            "upstream": {"mode": "legacy-token"},
            "legacy": legacy,
            **({"routes": routes} if routes else {}),
        }

    def behind(self, directory, config, **options):
        return Stack(directory, config, env=KEY, server=self.port, **options)


def link(stack, issuer, account):
    """Give the account an identity, and return a JWT for it."""
    stack.service.cli(
        *("identities", "add", "--email", account.email),
        *("--issuer", issuer.url, "--subject", account.subject),
    ).check_returncode()
    return issuer.token(sub=account.subject)
