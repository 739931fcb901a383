"""The three stores that the service runs on, behind one face."""

import contextlib
import json
import os
import sqlite3
import uuid

import pytest

from devkit import tools
from devkit.issuer import Issuer
from devkit.postgres import REANA_DB, Postgres
from support import Stack, trusting

REANA_VERSIONS = list(REANA_DB)
STORES = ["sqlite", *REANA_VERSIONS]


class SqliteStore:
    version = None
    users_table = "user_"
    identities_table = "user_identities"
    audit_table = "audit_events"

    def __init__(self, path):
        self._path = path
        self.url = f"sqlite://{path}"

    def sql(self, statement, *parameters):
        with self._connect() as connection:
            rows = connection.execute(statement.replace("%s", "?"), parameters)
            return rows.fetchall()

    @contextlib.contextmanager
    def identities_locked(self):
        """Readers go on; whoever adds an identity has to wait."""
        with self._connect() as connection:
            connection.execute("BEGIN IMMEDIATE")
            yield

    def _connect(self):
        return contextlib.closing(
            sqlite3.connect(self._path, timeout=10, isolation_level=None)
        )


class PostgresStore:
    users_table = "__reana.user_"
    identities_table = "reana_authz.user_identities"
    audit_table = "reana_authz.audit_events"

    def __init__(self, database):
        self.database = database
        self.version = database.version
        self.url = database.url
        self.sql = database.sql

    def identities_locked(self):
        return self.locked(self.identities_table)

    @contextlib.contextmanager
    def locked(self, table):
        """Readers go on; whoever writes to the table has to wait."""
        with self.database.connect() as connection, connection.transaction():
            connection.execute(f"LOCK TABLE {table} IN EXCLUSIVE MODE")
            yield

    def insert_user(self, email, **columns):
        """Add a bare account, which takes far less time than through reana-db."""
        columns = {"id_": str(uuid.uuid4()), "email": email, **columns}
        self.sql(
            f"INSERT INTO __reana.user_ (created, updated, {', '.join(columns)})"
            f" VALUES (now(), now(){', %s' * len(columns)})",
            *columns.values(),
        )
        return columns["id_"]

    def add_token_holders(self, tokens):
        """Have reana-db 0.9 make an account for each email, with that token."""
        self.database.python(f"""
from reana_db.database import Session
from reana_db.models import User
for email, token in {tokens!r}.items():
    Session.add(User(email=email, access_token=token))
    Session.commit()
""")

    def revoke_in_reana(self, email):
        """Ban a user as `reana-admin token-revoke` does."""
        self.sql(
            "UPDATE __reana.user_token"
            " SET status = 'revoked', updated = now() AT TIME ZONE 'UTC'"
            " WHERE user_id = (SELECT id_ FROM __reana.user_ WHERE email = %s)",
            email,
        )


def accounts(store, email):
    """(email, full name, username) of each user with this address, in any case."""
    return store.sql(
        f"SELECT email, full_name, username FROM {store.users_table}"
        " WHERE lower(email) = lower(%s)",
        email,
    )


def mappings(store, subject):
    """The issuer of each row for this subject in `user_identities`."""
    query = f"SELECT idp_iss FROM {store.identities_table} WHERE idp_sub = %s"
    return sorted(issuer for (issuer,) in store.sql(query, subject))


def audit(store, subject):
    """The actions recorded for this subject, oldest first."""
    query = f"SELECT action FROM {store.audit_table} WHERE idp_sub = %s ORDER BY id"
    return [action for (action,) in store.sql(query, subject)]


def succeed(service, *arguments, **options):
    """Run a command that has to work, and return its output."""
    done = service.cli(*map(str, arguments), **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def report(service, *arguments, **options):
    """What a command that has to work prints with --json."""
    return json.loads(succeed(service, *arguments, "--json", **options))


def on(store, *issuers, **sections):
    """A configuration with this store and these `[[issuers]]` entries."""
    return {"store": {"url": store.url}, "issuers": list(issuers), **sections}


class Site:
    """Two replicas on one store, and an issuer for each way of letting users in."""

    def __init__(self, store, directory, parts):
        self.store = store
        self.open, self.closed, self.gated, self.trusted = (
            parts.enter_context(Issuer(["ES256"])) for _ in range(4)
        )
        self.alias = f"{self.open.url}/"
        config = on(
            store,
            trusting(self.open, aliases=[self.alias]),
            {"issuer": self.closed.url, "audiences": ["reana"]},
            trusting(self.gated, require={"groups": ["escape"]}),
            trusting(self.trusted, trust_emails=True),
        )
        self.stack = parts.enter_context(Stack(directory, config, replicas=2))

    def identities(self, command, **options):
        """Run `identities COMMAND --option value ...`."""
        arguments = [f"--{name}={value}" for name, value in options.items()]
        return self.stack.service.cli("identities", command, *arguments)

    def add_account(self, email):
        """Make an account that has no identity."""
        if self.store.version:
            self.store.insert_user(email)
            return
        # The embedded store gets its accounts only from `identities add`. The
        # removal bars that issuer from linking by email, so it is one that tests spare.
        identity = {"issuer": self.gated.url, "subject": uuid.uuid4()}
        self.identities("add", email=email, **identity).check_returncode()
        self.identities("remove", **identity).check_returncode()


def new_store(request, directory):
    """The kind of store that a fixture's parameter names."""
    if request.param == "sqlite":
        return SqliteStore(directory / "store.db")
    return PostgresStore(request.getfixturevalue("postgres").database(request.param))


@pytest.fixture(scope="session")
def postgres():
    """The system's PostgreSQL, or 12 if $TEST_POSTGRES says so."""
    major = os.environ.get("TEST_POSTGRES")
    assert major in (None, "12"), "TEST_POSTGRES is 12 or unset"
    with Postgres(tools.postgres_12() if major else None) as postgres:
        ((running,),) = postgres.database(None).sql("SHOW server_version")
        assert not major or running.startswith(f"{major}.")
        yield postgres


@pytest.fixture(params=STORES)
def store(request, tmp_path):
    """A new store of each kind."""
    return new_store(request, tmp_path)


@pytest.fixture(params=REANA_VERSIONS)
def reana_store(request, tmp_path):
    """A new database from each version of reana-db."""
    return new_store(request, tmp_path)


@pytest.fixture(scope="module", params=STORES)
def site(request, tmp_path_factory):
    """A `Site` on each kind of store, shared by a module's tests."""
    directory = tmp_path_factory.mktemp("site")
    with contextlib.ExitStack() as parts:
        yield Site(new_store(request, directory), directory, parts)


@pytest.fixture
def subject():
    """A subject that no other test uses."""
    return f"user-{uuid.uuid4().hex[:12]}"
