"""The service on a release's `every-key.toml`, with servers of our own in it."""

import contextlib
import json
import shutil
import tomllib
from collections.abc import Iterator
from pathlib import Path
from string import Template
from typing import Any

from devkit.certificates import Authority
from devkit.echo import Echo
from devkit.issuer import Issuer
from devkit.postgres import PASSWORD, SECRET_KEY, Database
from devkit.process import LOOPBACK, free_port
from devkit.service import Service

KEY_FILE = "federation-test-key.pem"
#: Where the keys are that have a twin, `<key>_file`.
_SECRETS = {
    "store": ["url", "password"],
    "legacy": ["secret_key"],
    "introspection": ["client_secret"],
}


@contextlib.contextmanager
def running(
    release: Path, directory: Path, database: Database, *, secret_files: bool
) -> Iterator[tuple[Service, Issuer]]:
    """Gives the service, and the issuer "iam"."""
    with contextlib.ExitStack() as parts:
        names = ("iam", "sso", "r2", "r3")
        issuers = {name: parts.enter_context(Issuer(["ES256"])) for name in names}
        collector = parts.enter_context(Echo("collector"))
        service = Service(directory, {})
        _write_files(directory, issuers)
        shutil.copy(release / KEY_FILE, directory)
        text = Template((release / "every-key.toml").read_text()).substitute(
            {name: issuer.url for name, issuer in issuers.items()},
            grpc=f"{LOOPBACK}:{service.grpc_port}",
            api=f"{LOOPBACK}:{service.api_port}",
            admin=f"{LOOPBACK}:{service.admin_port}",
            forward_auth=f"{LOOPBACK}:{free_port()}",
            collector=f"http://{LOOPBACK}:{collector.port}",
            database=database.url.replace(f":{PASSWORD}", ""),
            password=PASSWORD,
            secret_key=SECRET_KEY,
        )
        config = tomllib.loads(text)
        if secret_files:
            _move_secrets("", config, directory)
        service.configure(config)
        issuers["sso"].clients["reana-authz"] = "test-client-secret"
        yield parts.enter_context(service), issuers["iam"]


def _write_files(directory: Path, issuers: dict[str, Issuer]) -> None:
    authority = Authority()
    authority.write(directory / "ca.pem")
    for name, pem in zip(("tls.crt", "tls.key"), authority.issue(), strict=True):
        (directory / name).write_bytes(pem)
    for name, issuer in issuers.items():
        (directory / f"{name}.jwks").write_text(json.dumps(issuer.jwks()))


def _move_secrets(name: str, value: Any, directory: Path) -> None:
    if isinstance(value, list):
        for entry in value:
            _move_secrets(name, entry, directory)
    elif isinstance(value, dict):
        for key in _SECRETS.get(name, []):
            (directory / key).write_text(value.pop(key))
            value[f"{key}_file"] = key
        for key, entry in value.items():
            _move_secrets(key, entry, directory)
