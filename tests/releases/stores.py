"""A store with one of everything in it: how it is filled, dumped and loaded."""

import contextlib
import json
import re
import sqlite3
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import parse_qs, urlsplit

from devkit import tools
from devkit.echo import Echo
from devkit.envoy import Envoy
from devkit.issuer import Issuer, email_of
from devkit.postgres import SECRET_KEY, Database
from devkit.service import Service
from devkit.signing import Json
from releases import write_json
from releases.calls import ask, command, link, whoami

#: The reana-db that has tokens of its own.
WITH_TOKENS = "0.9.5"
#: Stored identities name these, so they cannot be addresses with a random port.
ISSUERS = {"iam": "https://iam.example.org/", "sso": "https://sso.example.org/"}
LISTINGS = ["identities list", "users blocked", "legacy report"]
REVOKED_JTI = "leaked-jti"


class Site:
    """The service on a store, which is SQLite unless there is a `database`."""

    def __init__(
        self, directory: Path, database: Database | None, provider: Issuer
    ) -> None:
        self.database = database
        self.file = directory / "store.db"
        self.has_tokens = bool(database and database.version == WITH_TOKENS)
        self._provider = provider
        # The keys and the discovery document come from loopback.
        shared = {
            "audiences": ["reana"],
            "discovery_url": f"{provider.url}/.well-known/openid-configuration",
            "jwks_url": provider.jwks_url,
            "userinfo_url": provider.userinfo_url,
            "provision": True,
            "link_by_email": ["example.org"],
        }
        config: Json = {
            "store": {"url": database.url if database else f"sqlite://{self.file}"},
            "issuers": [
                {"name": name, "issuer": url, **shared} for name, url in ISSUERS.items()
            ],
        }
        if self.has_tokens:
            config["upstream"] = {"mode": "legacy-token"}
            config["legacy"] = {"tokens": "accept", "gitlab": "accept"}
        self.service = Service(directory, config, env={"REANA_SECRET_KEY": SECRET_KEY})

    def token(self, subject: str, at: str = "iam", **claims: Any) -> str:
        return self._provider.token(iss=ISSUERS[at], sub=subject, **claims)

    def run(self, line: str, stdin: str = "") -> str:
        return command(self.service, *line.split(), stdin=stdin)

    def listings(self) -> Json:
        found = {line: json.loads(self.run(f"{line} --json")) for line in LISTINGS}
        # Its summary counts the last 30 days.
        del found["legacy report"]["summary"]
        return found

    def bridged(self, token: str) -> str:
        """The REANA token that the bridge puts in this JWT's place."""
        with self.proxy() as envoy:
            target = ask(envoy.port, "GET /api/you", token).json()["target"]
        return str(parse_qs(urlsplit(target).query)["access_token"][0])

    @contextlib.contextmanager
    def proxy(self) -> Iterator[Envoy]:
        directory, replicas = self.service.directory, [self.service]
        with Echo("server") as echo:
            envoy = Envoy(directory, replicas, server=echo.port, ui=echo.port)
            with envoy:
                yield envoy

    def load(self, dump: Path) -> None:
        if self.database:
            # The dump brings these rows, under the ids that its quotas refer to.
            self.database.sql("TRUNCATE __reana.resource CASCADE")
            self.database.sql(dump.read_text())
            return
        with contextlib.closing(sqlite3.connect(self.file)) as connection:
            connection.executescript(dump.read_text())

    def dump(self) -> str:
        """All of our own, and the rows of REANA's tables."""
        if self.database:
            rows = ("--schema=__reana", "--data-only", "--exclude-table=*.alembic*")
            ours = _pg_dump(self.database, "--schema=reana_authz")
            return _pg_dump(self.database, *rows) + ours
        with contextlib.closing(sqlite3.connect(self.file)) as connection:
            return "".join(f"{line}\n" for line in connection.iterdump())


def record(site: Site, folder: Path) -> None:
    """Fill the store, and write it to `folder` with what is known of its content."""
    with site.service:
        facts = _fill(site)
        if site.database and site.has_tokens:
            facts["granted_token"] = _use_legacy_tokens(site, site.database)
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "dump.sql").write_text(site.dump())
    site.run(f"identities export --csv {site.service.directory}/export.csv")
    exported = (site.service.directory / "export.csv").read_bytes()
    (folder / "export.csv").write_bytes(exported)
    write_json(folder / "facts.json", {**facts, "listings": site.listings()})


def _fill(site: Site) -> Json:
    names = "provisioned added imported linker blocked unblocked leaked revoked removed"
    ids = {
        name: whoami(site.service, site.token(name)).json()["user_id"]
        for name in names.split()
    }
    for name in ("added", "blocked", "removed"):
        site.run(
            f"identities add --email {email_of(name)} --issuer sso --subject {name}-2"
        )
    csv = f"email,sub\n{email_of('imported')},imported-2\n"
    site.run("identities import --issuer sso --csv - --apply", csv)
    second = site.token("linker-2", "sso")
    link(site.service, second, site.token("linker")).raise_for_status()
    site.run(f"users block {email_of('blocked')} --reason misuse")
    site.run(f"users block {email_of('unblocked')}")
    site.run(f"users unblock {email_of('unblocked')}")
    site.run(f"tokens revoke --issuer iam --jti {REVOKED_JTI}")
    before = int(time.time())
    site.run(f"tokens revoke --user {email_of('revoked')}")
    site.run("identities remove --issuer iam --subject removed")
    return {"user_ids": ids, "revoked_between": [before, int(time.time()) + 1]}


def _use_legacy_tokens(site: Site, database: Database) -> str:
    database.python("""
from reana_db.database import Session
from reana_db.models import User
for name in ("veteran", "banned"):
    Session.add(User(email=f"{name}@example.org", access_token=f"legacy-{name}"))
    Session.commit()
""")
    database.sql(
        "UPDATE __reana.user_token SET status = 'revoked' WHERE user_id ="
        " (SELECT id_ FROM __reana.user_ WHERE email = 'banned@example.org')"
    )
    site.run("users block --revoked-in-reana")
    with site.proxy() as envoy:
        ask(envoy.port, "GET /api/you", "legacy-veteran").raise_for_status()
        hook = {"X-Gitlab-Token": "legacy-veteran"}
        ask(envoy.port, "POST /api/workflows", headers=hook).raise_for_status()
    return site.bridged(site.token("provisioned"))


def _pg_dump(database: Database, *options: str) -> str:
    """Statements alone, without the settings that tie them to one server version."""
    plain = ("--column-inserts", "--no-owner", "--no-privileges", database.url)
    dump = subprocess.check_output(
        [tools.postgres() / "pg_dump", *options, *plain], text=True
    )
    return re.sub(r"(?m)^(--.*|SET .*|\\.*|.*set_config.*|)\n", "", dump)
