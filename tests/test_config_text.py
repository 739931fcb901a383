"""A configuration that was copied from a page or a chat, or written for libpq."""

import socket

import pytest

from devkit.process import LOOPBACK
from devkit.service import run

PLAIN = '[[issuers]]\nissuer = "https://iam.example.org/"\naudiences = ["reana"]\n'
NO_BREAK = "\N{NO-BREAK SPACE}"
LEFT, RIGHT = "\N{LEFT DOUBLE QUOTATION MARK}", "\N{RIGHT DOUBLE QUOTATION MARK}"
COPIED = {
    "no-break spaces": PLAIN.replace(" ", NO_BREAK),
    "indented": PLAIN.replace("\n", f"\n{NO_BREAK}"),
    "zero-width spaces": PLAIN.replace("\n", "\N{ZERO WIDTH SPACE}\n"),
    "curly quotes": PLAIN.replace('"reana"', f"{LEFT}reana{RIGHT}"),
}


def migrate(tmp_path, text):
    file = tmp_path / "config.toml"
    file.write_text(text)
    return run("--config", file, "db", "migrate")


@pytest.mark.parametrize("text", COPIED.values(), ids=COPIED)
def test_typography_outside_strings_is_read_as_plain(tmp_path, text):
    done = migrate(tmp_path, text)
    assert done.returncode == 0, done.stderr


def test_two_database_hosts_are_named_as_the_cause(tmp_path, running):
    servers = [running(socket.create_server((LOOPBACK, 0))) for _ in range(2)]
    hosts = ",".join(f"{LOOPBACK}:{server.getsockname()[1]}" for server in servers)
    done = migrate(tmp_path, f'{PLAIN}[store]\nurl = "postgres://u:p@{hosts}/reana"\n')
    assert done.returncode == 1
    assert "several hosts" in done.stderr
    assert "password" not in done.stderr
