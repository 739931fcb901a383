"""A PostgreSQL cluster of our own, with databases made by the real reana-db."""

import contextlib
import itertools
import os
import pwd
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import psycopg

from devkit import tools
from devkit.process import free_port

#: The installed versions of reana-db, and the REANA series of each.
REANA_DB = {"0.9.5": "0.9", "0.95.0a13": "0.95"}
USER = "reana"
PASSWORD = "test-database-password"
SECRET_KEY = "test-secret"

Row = tuple[Any, ...]

_DATABASES = "SELECT datname FROM pg_database"


def _run(command: Sequence[str | Path], **options: Any) -> str:
    done = subprocess.run(
        command, capture_output=True, text=True, timeout=120, check=False, **options
    )
    if done.returncode:
        raise RuntimeError(f"{command[0]} failed:\n{done.stdout}{done.stderr}")
    return str(done.stdout)


class Postgres:
    """A temporary cluster on loopback. Under root, it runs as `nobody`.

    It is the system's PostgreSQL, unless `installation` names another's folder.
    """

    def __init__(self, installation: Path | None = None) -> None:
        self._installation = installation
        self._programs = tools.postgres()
        self._account = pwd.getpwnam("nobody") if os.geteuid() == 0 else None
        self._templates: dict[str, str] = {}
        self._numbers = itertools.count()
        self.port = free_port()
        self._maintenance = Database(self, "postgres", None)

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as cleanup:
            self._home = Path(tempfile.mkdtemp(prefix="reana-authz-postgres-"))
            cleanup.callback(shutil.rmtree, self._home)
            self._hand_over(self._home)
            if self._installation:
                # `nobody` may not be able to reach the folder where it is.
                copy = self._home / "installation"
                shutil.copytree(self._installation, copy, symlinks=True)
                self._programs = copy / "bin"
            self._initialise()
            self.start()
            cleanup.callback(self.stop)
            self._cleanup = cleanup.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def start(self) -> None:
        """Start the server, and wait until it takes connections."""
        self._program("pg_ctl", "start", "--wait", "-D", "data", "-l", "server.log")

    def stop(self) -> None:
        """Stop the server, cutting off its clients."""
        if self._pid_file.exists():
            self._program("pg_ctl", "stop", "--wait", "-D", "data", "-m", "fast")

    @contextlib.contextmanager
    def stopped(self) -> Iterator[None]:
        """An outage in which connections are refused."""
        self.stop()
        try:
            yield
        finally:
            self.start()

    @contextlib.contextmanager
    def frozen(self) -> Iterator[None]:
        """An outage in which connections stay open and get no answer."""
        postmaster = int(self._pid_file.read_text().split()[0])
        with contextlib.ExitStack() as thaw:
            with self._maintenance.connect() as connection:
                thaw.enter_context(_suspended(postmaster))
                backends = connection.execute(
                    "SELECT pid FROM pg_stat_activity WHERE pid <> pg_backend_pid()"
                ).fetchall()
            for (pid,) in backends:
                thaw.enter_context(_suspended(pid))
            yield

    def database(self, version: str | None) -> "Database":
        """A new database as this version of reana-db makes it; empty for None."""
        if version is None:
            return self._create("template0", None)
        if version not in self._templates:
            template = self._create("template0", version)
            template.reana_db("init")
            template.reana_db("alembic", "init")
            template.reana_db("quota", "create-default-resources")
            self._templates[version] = template.name
        return self._create(self._templates[version], version)

    def url_of(self, database: "Database") -> str:
        """The URL of a database on this server, which may be a standby."""
        return Database(self, database.name, database.version).url

    @contextlib.contextmanager
    def standby(self) -> Iterator["Postgres"]:
        """A read-only server that streams this one's changes, on a port of its own.

        It has the same databases: see `url_of`.
        """
        with _Standby(self) as standby:
            yield standby

    def snapshot(self) -> Path:
        """Stop, copy the data folder and start. The copy goes with the cluster."""
        copy = f"snapshot-{next(self._numbers)}"
        with self.stopped():
            self._as_owner("cp", "-a", "data", copy)
        return self._home / copy

    def restore(self, snapshot: Path) -> None:
        """Stop, put a `snapshot` in the data folder's place and start.

        Every database of the cluster goes back, so use a cluster of your own.
        """
        with self.stopped():
            shutil.rmtree(self._home / "data")
            self._as_owner("cp", "-a", snapshot, "data")
        kept = {name for (name,) in self._maintenance.sql(_DATABASES)}
        self._templates = {
            version: name for version, name in self._templates.items() if name in kept
        }

    @property
    def _pid_file(self) -> Path:
        return self._home / "data" / "postmaster.pid"

    def _create(self, template: str, version: str | None) -> "Database":
        name = f"reana_{next(self._numbers)}"
        self._maintenance.sql(f"CREATE DATABASE {name} TEMPLATE {template}")
        return Database(self, name, version)

    def _initialise(self) -> None:
        password = self._home / "password"
        password.write_text(PASSWORD)
        self._hand_over(password)
        self._program(
            "initdb",
            "--pgdata=data",
            f"--username={USER}",
            "--pwfile=password",
            "--auth=scram-sha-256",
            "--encoding=UTF8",
            "--locale=C",
            "--no-sync",
        )
        with (self._home / "data" / "postgresql.conf").open("a") as settings:
            settings.write(
                "listen_addresses = '127.0.0.1'\n"
                f"port = {self.port}\n"
                "unix_socket_directories = ''\n"
                "fsync = off\n"
                "max_connections = 200\n"
                # REANA stores UTC without a zone, so local time shows as a mistake.
                "timezone = 'Asia/Tokyo'\n"
            )

    def _hand_over(self, path: Path) -> None:
        if self._account:
            os.chown(path, self._account.pw_uid, self._account.pw_gid)

    def _program(self, name: str, *arguments: str) -> None:
        self._as_owner(self._programs / name, *arguments)

    def _as_owner(self, *command: str | Path) -> None:
        identity: dict[str, Any] = {}
        if account := self._account:
            identity = {
                "user": account.pw_uid,
                "group": account.pw_gid,
                "extra_groups": [],
            }
        _run(command, cwd=self._home, **identity)


class _Standby(Postgres):
    def __init__(self, primary: Postgres) -> None:
        super().__init__()
        self._primary = primary

    def _initialise(self) -> None:
        self._programs = self._primary._programs
        primary = self._primary._maintenance.url
        self._as_owner(
            tools.postgres() / "pg_basebackup",
            f"--dbname={primary}",
            "--pgdata=data",
            "--checkpoint=fast",
            "--no-sync",
        )
        self._as_owner("touch", "data/standby.signal")
        with (self._home / "data" / "postgresql.conf").open("a") as settings:
            settings.write(f"port = {self.port}\nprimary_conninfo = '{primary}'\n")


@contextlib.contextmanager
def _suspended(pid: int) -> Iterator[None]:
    with contextlib.suppress(ProcessLookupError):
        os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, signal.SIGCONT)


class Database:
    """One database in the cluster, and the reana-db that made it."""

    def __init__(self, server: Postgres, name: str, version: str | None) -> None:
        self.name = name
        self.version = version
        self.port = server.port
        self._address = f"{USER}:{PASSWORD}@127.0.0.1:{server.port}/{name}"
        self.url = f"postgres://{self._address}"

    def connect(self) -> psycopg.Connection[Row]:
        """A connection that commits each statement."""
        return psycopg.connect(self.url, autocommit=True, connect_timeout=10)

    def sql(self, statement: str, *parameters: object) -> list[Row]:
        """Run a statement with %s placeholders, and return its rows, if any."""
        with self.connect() as connection:
            cursor = connection.execute(statement, parameters or None)
            return cursor.fetchall() if cursor.description else []

    def python(self, code: str, env: Mapping[str, str] | None = None) -> str:
        """Run code with reana-db pointed at this database; return its output."""
        return self._reana("python", ["-c", code], env or {})

    def reana_db(self, *arguments: str) -> str:
        """Run the `reana-db` command on this database; return its output."""
        return self._reana("reana-db", arguments, {})

    def upgrade(self, version: str) -> None:
        """Run the migrations of a later reana-db, as REANA's own upgrade does."""
        self.version = version
        self.reana_db("alembic", "upgrade")

    def _reana(
        self, program: str, arguments: Sequence[str], env: Mapping[str, str]
    ) -> str:
        if self.version is None:
            raise ValueError("this database was not made by reana-db")
        environment = {
            "PATH": os.environ["PATH"],
            "REANA_SQLALCHEMY_DATABASE_URI": f"postgresql+psycopg2://{self._address}",
            "REANA_SECRET_KEY": SECRET_KEY,
            **env,
        }
        path = tools.reana(REANA_DB[self.version]) / program
        return _run([path, *arguments], env=environment)
