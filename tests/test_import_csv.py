"""`identities import --csv` reads files as spreadsheets save them."""

import re
import subprocess
from pathlib import Path

import pytest

from devkit import tools
from devkit.service import environment
from importing import Importer, statuses

PLAIN = "email,sub\na@example.org,007\nb@example.org,café\n"
QUOTED = '"email","sub"\n"a@example.org","007"\n"b@example.org","café"\n'
TABS = PLAIN.replace(",", "\t").replace("\n", "\r\n")

READABLE = {
    "plain": PLAIN.encode(),
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "Unicode text": TABS.encode("utf-16"),
    "big-endian": ("\ufeff" + PLAIN).encode("utf-16-be"),
    "semicolons": PLAIN.replace(",", ";").encode(),
    "separator line": ("sep=;\r\n" + PLAIN.replace(",", ";")).encode(),
    "old Mac line ends": PLAIN.replace("\n", "\r").encode(),
    "no last line end": PLAIN.rstrip().encode(),
    "quotes": QUOTED.encode(),
    "typed header": PLAIN.replace("email,sub", " Email , Subject ").encode(),
    "padded cells": PLAIN.replace(",", " , ").encode(),
    "code block": f"```csv\n{PLAIN}```\n".encode(),
    "title": ("Our users,\n,\n" + PLAIN).encode(),
    "empty rows and columns": (PLAIN.replace("\n", ",,\n\n") + ",,,\n").encode(),
    "other columns": (
        'note,sub,email\n"two\nlines; one, cell",007,a@example.org\n'
        ",café,b@example.org\n"
    ).encode(),
}

#: A file, and what the message about it has to name.
UNREADABLE = {
    "empty": (b"", "email"),
    "no subject column": (b"email,name\na@example.org,a\n", "sub"),
    "no header": (b"a@example.org,007\n", "email"),
    "two subject columns": (b"email,sub,subject\na@example.org,1,2\n", "sub"),
    "no subject": (b"email,sub\na@example.org,007\nb@example.org,\n", "line 3"),
    "rounded": (b"email,sub\na@example.org,007\nb@example.org,1.2E+20\n", "line 3"),
    "rounded, with a comma": (b"email;sub\na@example.org;1,2E+20\n", "line 2"),
    "open quote": (b'email,sub\na@example.org,"007\nb@example.org,8\n', "line 2"),
    "unclear state": (b"email,sub,active\na@example.org,007,perhaps\n", "line 2"),
    "code page": (PLAIN.encode("cp1252"), "--encoding"),
}


@pytest.fixture(scope="module")
def importer(postgres, tmp_path_factory, issuer):
    importer = Importer(postgres, tmp_path_factory.mktemp("csv"), issuer)
    importer.add_accounts("a@example.org", "b@example.org")
    return importer


@pytest.fixture
def file(tmp_path):
    return tmp_path / "users.csv"


@pytest.mark.parametrize("content", READABLE.values(), ids=READABLE)
def test_every_form_gives_the_same_rows(importer, file, content):
    file.write_bytes(content)
    rows = importer.report("--csv", file)["rows"]
    assert sorted((row["email"], row["subject"], row["status"]) for row in rows) == [
        ("a@example.org", "007", "matched"),
        ("b@example.org", "café", "matched"),
    ]


@pytest.mark.parametrize(("content", "named"), UNREADABLE.values(), ids=UNREADABLE)
def test_a_doubtful_file_is_refused_with_the_cause(importer, file, content, named):
    file.write_bytes(content)
    assert named in importer.failure("--csv", file).replace(str(file), "")


def test_a_code_page_is_read_when_named(importer, file):
    file.write_bytes(PLAIN.encode("cp1252"))
    result = importer.report("--csv", file, "--encoding=windows-1252")
    assert statuses(result) == {"007": "matched", "café": "matched"}


@pytest.mark.parametrize(("yes", "no"), [("TRUE", "FALSE"), ("1", "0"), ("yes", "no")])
def test_the_active_column_is_heeded(importer, yes, no):
    csv = f"email,sub,active\na@example.org,a,{yes}\nb@example.org,b,{no}\n"
    result = importer.report("--csv=-", stdin=csv)
    assert statuses(result) == {"a": "matched", "b": "inactive"}


def test_rows_of_other_issuers_are_skipped(importer):
    csv = (
        f"email,sub,issuer\na@example.org,a,{importer.issuer.url}\n"
        "b@example.org,b,https://other.example.org\n"
    )
    assert statuses(importer.report("--csv=-", stdin=csv)) == {"a": "matched"}


def test_a_missing_or_oversized_file_is_named(importer, file):
    assert str(file) in importer.failure("--csv", file)
    with file.open("wb") as oversized:
        oversized.truncate(64 * 2**20 + 1)
    assert "64 MiB" in importer.failure("--csv", file)


def peak_memory(importer, file, rows):
    """The bytes that a dry run has taken by the time its report fills the pipe."""
    lines = (f"u{row}@example.org,{row}\n" for row in range(rows))
    file.write_text("email,sub\n" + "".join(lines))
    command = ["identities", "import", "--issuer=iam", f"--csv={file}", "--json"]
    with subprocess.Popen(
        [tools.binary(), "--config", importer.service.config_file, *command],
        env=environment(importer.service.env),
        stdout=subprocess.PIPE,
    ) as child:
        child.stdout.peek()
        status = Path(f"/proc/{child.pid}/status").read_text()
        assert child.stdout.read().count(b'"status": "unmatched"') == rows
    return int(re.search(r"VmHWM:\s*(\d+) kB", status)[1]) * 1024


def test_memory_grows_modestly_with_the_rows(importer, file):
    few, many = (peak_memory(importer, file, rows) for rows in (10_000, 110_000))
    assert many - few < 400 * 100_000


def test_a_row_of_millions_of_cells_is_refused_with_the_limit(importer, file):
    file.write_text(PLAIN + "," * 5_000_000)
    assert "line 4: the row is over the limit" in importer.failure("--csv", file)
