"""A researcher's folder of credentials, with words in place of what varies."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from devkit.issuer import Issuer
from devkit.process import LOOPBACK
from devkit.service import Service, run


@contextmanager
def logged_in(directory: Path) -> Iterator[tuple[Issuer, dict[str, str]]]:
    """Log in, into `directory`/home. Gives the issuer, and each word's value."""
    with Issuer(["ES256"]) as issuer:
        issuer.grants.lifetime = 600
        entry = {
            "issuer": issuer.url,
            "audiences": ["reana"],
            "provision": True,
            "cli_client_id": "reana-cli",
            "login_audience": "reana",
        }
        with Service(directory, {"issuers": [entry]}) as service:
            server = f"http://{LOOPBACK}:{service.api_port}"
            home = {"REANA_AUTHZ_HOME": str(directory / "home")}
            run("login", "--server", server, env=home).check_returncode()
            yield (
                issuer,
                {
                    "REFRESH_TOKEN": issuer.grants.refresh_tokens()[-1],
                    "ISSUER_URL": issuer.url,
                    # The files are named after the server, percent-encoded.
                    "%3ASERVER_PORT": f"%3A{service.api_port}",
                    "SERVER_URL": server,
                },
            )


def record(directory: Path, folder: Path) -> None:
    with logged_in(directory) as (_, values):
        copy(directory / "home", folder, {v: word for word, v in values.items()})


def copy(source: Path, target: Path, replacements: Mapping[str, str]) -> None:
    """Copy a folder of credentials, with replacements in names and contents."""

    def replaced(text: str) -> str:
        for old, new in replacements.items():
            text = text.replace(old, new)
        return text

    target.mkdir(mode=0o700, exist_ok=True)
    for path in source.iterdir():
        if path.suffix != ".lock":
            copied = target / replaced(path.name)
            copied.write_text(replaced(path.read_text()))
            copied.chmod(0o600)
