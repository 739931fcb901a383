"""Times `identities import --apply` into a database made by reana-db 0.9.5.

Run it as `python -m benches.import_users`. The yardstick is a bare COPY of the same
mappings into the same table, which matches nobody and leaves no audit records.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
import uuid
from dataclasses import dataclass
from pathlib import Path

from devkit import tools
from devkit.directory import Directory, scim_user
from devkit.issuer import Issuer
from devkit.postgres import Database, Postgres
from devkit.service import Service, environment

_SECRET = "benchmark-secret"


@dataclass(frozen=True)
class Person:
    user_id: uuid.UUID
    email: str
    subject: str


class Target:
    """A new database in which everybody has an account and nobody an identity."""

    def __init__(
        self, database: Database, issuer: Issuer, people: list[Person], directory: Path
    ) -> None:
        self._database = database
        self._issuer = issuer
        self._people = people
        config = {
            "store": {"url": database.url},
            "issuers": [{"issuer": issuer.url, "audiences": ["reana"]}],
        }
        self._service = Service(directory, config, name=database.name)
        self._service.cli("db", "migrate").check_returncode()
        statement = "COPY __reana.user_ (id_, email, created, updated) FROM STDIN"
        with database.connect() as connection:
            with connection.cursor().copy(statement) as copy:
                for person in people:
                    copy.write_row((person.user_id, person.email, "now", "now"))
            connection.execute("ANALYZE __reana.user_")

    def time_copy(self) -> float:
        rows = "".join(
            f"{uuid.uuid4()}\t{person.user_id}\t{self._issuer.url}\t{person.subject}\n"
            for person in self._people
        )
        statement = (
            "COPY reana_authz.user_identities (id, user_id, idp_iss, idp_sub)"
            " FROM STDIN"
        )
        began = time.perf_counter()
        with self._database.connect() as link, link.cursor().copy(statement) as copy:
            copy.write(rows)
        return time.perf_counter() - began

    def time_import(self, expected: str, *source: str) -> float:
        """The seconds of one run, in which everybody must get the expected status."""
        command = ["identities", "import", "--issuer", self._issuer.url, *source]
        config = f"--config={self._service.config_file}"
        began = time.perf_counter()
        done = subprocess.run(
            [str(tools.binary()), config, *command, "--apply", "--json"],
            env=environment({"REANA_AUTHZ_CLIENT_SECRET": _SECRET}),
            capture_output=True,
            text=True,
            timeout=600,
            check=False,
        )
        seconds = time.perf_counter() - began
        if done.returncode:
            sys.exit(done.stderr)
        counts = json.loads(done.stdout)["counts"]
        mapped = self._database.sql(
            "SELECT user_id, idp_sub FROM reana_authz.user_identities"
        )
        wanted = {(person.user_id, person.subject) for person in self._people}
        if counts[expected] != len(wanted) or set(mapped) != wanted:
            sys.exit(f"the import went wrong: {counts}")
        return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--users", type=int, default=100_000)
    people = [
        Person(uuid.uuid4(), f"researcher-{number}@example.org", str(uuid.uuid4()))
        for number in range(parser.parse_args().users)
    ]
    with (
        tempfile.TemporaryDirectory() as scratch,
        Postgres() as postgres,
        Issuer() as issuer,
        Directory(issuer) as scim,
    ):
        issuer.clients["benchmark"] = _SECRET
        scim.users = [scim_user(person.subject, person.email) for person in people]
        file = Path(scratch) / "users.csv"
        file.write_text(
            "email,sub\n" + "".join(f"{p.email},{p.subject}\n" for p in people)
        )

        def target() -> Target:
            return Target(postgres.database("0.9.5"), issuer, people, Path(scratch))

        copy = target().time_copy()

        def show(name: str, seconds: float) -> None:
            print(f"| {name} | {seconds:.1f} | {seconds / copy:.1f} |")

        print(f"\n| Import of {len(people):,} users | seconds | ratio |")
        print("|---|--:|--:|")
        show("bare COPY", copy)
        from_csv = target()
        show("CSV", from_csv.time_import("matched", f"--csv={file}"))
        show("CSV, second run", from_csv.time_import("already_mapped", f"--csv={file}"))
        source = (f"--scim={scim.scim_url}", "--client-id=benchmark")
        show("SCIM, 100 a page", target().time_import("matched", *source))


if __name__ == "__main__":
    main()
