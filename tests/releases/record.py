"""Record the release whose binary $REANA_AUTHZ_BIN names.

Make the folder tests/releases/COMMIT, give it the last release's `every-key.toml`
with the new keys added, and run `make record-release RELEASE_COMMIT=COMMIT`.
All keys, tokens and passwords in the folder are made for these tests alone.
"""

import argparse
import tempfile
from pathlib import Path

from devkit.issuer import Issuer
from devkit.postgres import REANA_DB, Postgres
from devkit.service import run
from releases import configuration, interface, login, stores, write_json
from releases.calls import ask


def record(release: Path, scratch: Path, postgres: Postgres) -> None:
    for version in (None, *REANA_DB):
        name = version or "sqlite"
        database = postgres.database(version) if version else None
        with Issuer(["ES256"]) as provider:
            site = stores.Site(scratch / name, database, provider)
            stores.record(site, release / "stores" / name)

    login.record(scratch / "login", release / "login")

    key = release / configuration.KEY_FILE
    key.unlink(missing_ok=True)
    run("keys", "generate", key).check_returncode()
    database = postgres.database(stores.WITH_TOKENS)
    with configuration.running(
        release, scratch / "every-key", database, secret_files=False
    ) as (service, _):
        published = ask(service.api_port, "GET /api/authz/jwks").json()
    write_json(key.with_suffix(".jwks"), published)

    names = interface.observe(scratch, *map(postgres.database, REANA_DB))
    write_json(release / "interface.json", names)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    release = parser.parse_args().folder
    if not (release / "every-key.toml").exists():
        parser.error(f"write {release}/every-key.toml first")
    with tempfile.TemporaryDirectory() as scratch, Postgres() as postgres:
        record(release, Path(scratch), postgres)


if __name__ == "__main__":
    main()
