"""How `identities import` matches people to accounts, and what it writes."""

import contextlib
import os
import pty
import subprocess
import termios
from concurrent.futures import ThreadPoolExecutor

import pytest

from databases import audit, mappings, report, succeed
from devkit import tools
from devkit.issuer import email_of
from devkit.process import wait_until
from devkit.service import environment
from importing import Importer, counts, statuses

ADMIN = "00000000-0000-0000-0000-000000000000"

#: The subject and email in the file, and the status that they get.
PEOPLE = [
    ("plain", "plain@example.org", "matched"),
    ("shouted", "SHOUTED@Example.org", "matched"),
    ("known", "known@example.org", "already_mapped"),
    ("stranger", "stranger@example.org", "unmatched"),
    ("no-email", "", "unmatched"),
    ("suspended", "suspended@example.org", "inactive"),
    ("moved", "moved-to@example.org", "conflicting"),
    ("twin", "twin@example.org", "conflicting"),
    ("rival-1", "prize@example.org", "conflicting"),
    ("rival-2", "prize@example.org", "conflicting"),
    ("torn", "torn-1@example.org", "conflicting"),
    ("torn", "torn-2@example.org", "conflicting"),
    ("second", "taken@example.org", "conflicting"),
    ("boss", "admin@example.org", "conflicting"),
    ("removed", "removed@example.org", "conflicting"),
]
EARLIER = {
    "known": "known@example.org",
    "moved": "moved-from@example.org",
    "first": "taken@example.org",
}
CSV = "email,sub,active\n" + "".join(
    f"{email},{subject},{status != 'inactive'}\n" for subject, email, status in PEOPLE
)


@pytest.fixture
def importer(postgres, tmp_path, issuer):
    return Importer(postgres, tmp_path, issuer)


@pytest.fixture
def crowded(importer):
    """An importer whose database makes each case of `PEOPLE`."""
    names = "plain shouted known suspended moved-from moved-to twin Twin prize"
    names += " torn-1 torn-2 taken removed"
    importer.add_accounts(*(f"{name}@example.org" for name in names.split()))
    importer.store.insert_user("admin@example.org", id_=ADMIN)
    for subject, email in {**EARLIER, "removed": "removed@example.org"}.items():
        identity = ("--issuer=iam", f"--subject={subject}")
        succeed(importer.service, "identities", "add", f"--email={email}", *identity)
    succeed(importer.service, "identities", "remove", *identity)
    return importer


def many(importer, number):
    """Make accounts, and return the CSV that matches them."""
    subjects = [f"user-{index}" for index in range(number)]
    importer.add_accounts(*map(email_of, subjects))
    return "email,sub\n" + "".join(f"{email_of(sub)},{sub}\n" for sub in subjects)


def test_a_dry_run_sorts_everyone_with_reasons_and_writes_nothing(crowded):
    events = crowded.store.sql("SELECT * FROM reana_authz.audit_events")
    result = crowded.report("--csv=-", stdin=CSV)

    assert result["applied"] is False
    assert statuses(result) == {subject: status for subject, _, status in PEOPLE}
    for status, count in result["counts"].items():
        assert count == sum(row["status"] == status for row in result["rows"])
    reasons = {row["subject"]: row["reason"] for row in result["rows"]}
    kinds = ["stranger", "suspended", "moved", "twin", "rival-1", "second", "boss"]
    told = {reasons[subject] for subject in [*kinds, "removed"]}
    assert all(told)
    assert len(told) == len(kinds) + 1
    assert crowded.mapped() == EARLIER
    assert crowded.store.sql("SELECT * FROM reana_authz.audit_events") == events

    command = ("identities", "import", "--issuer=iam", "--csv=-")
    text = succeed(crowded.service, *command, stdin=CSV)
    assert "--apply" in text
    assert reasons["boss"] in text


def test_apply_maps_only_the_matched_and_can_be_repeated(crowded):
    expected = {**EARLIER, "plain": email_of("plain"), "shouted": email_of("shouted")}
    first = crowded.report("--csv=-", "--apply", stdin=CSV)
    assert (first["applied"], first["counts"]["matched"]) == (True, 2)
    assert crowded.mapped() == expected

    again = crowded.report("--csv=-", "--apply", stdin=CSV)
    assert (again["counts"]["matched"], again["counts"]["already_mapped"]) == (0, 3)
    assert again["counts"]["conflicting"] == first["counts"]["conflicting"]
    assert crowded.mapped() == expected
    assert audit(crowded.store, "plain") == ["link"]


@pytest.mark.parametrize("table", ["user_identities", "audit_events"])
def test_a_failure_at_the_last_row_leaves_nothing_behind(importer, table):
    csv = many(importer, 12_000)
    importer.store.sql(
        f"ALTER TABLE reana_authz.{table}"
        " ADD CONSTRAINT sabotage CHECK (idp_sub <> 'user-11999')"
    )
    assert "sabotage" in importer.failure("--csv=-", stdin=csv)
    assert importer.store.sql("SELECT * FROM reana_authz.audit_events") == []


def test_imports_that_race_give_an_account_one_subject(importer):
    csv = many(importer, 500)
    files = [csv, csv.replace(",user-", ",other-"), csv]
    with ThreadPoolExecutor(3) as pool:
        runs = pool.map(lambda f: importer.report("--csv=-", "--apply", stdin=f), files)
        assert sorted(run["counts"]["matched"] for run in runs) == [0, 0, 500]
    assert len(importer.mapped()) == 500


def test_an_imported_user_gets_in_on_every_kind_of_store(site, subject):
    site.add_account(email_of(subject))
    token = site.closed.token(sub=subject)
    assert site.stack.get(token=token).refusal == (403, "unknown_user")

    command = ("identities", "import", "--issuer", site.closed.url, "--csv=-")
    csv = f"email,subject\n{email_of(subject)},{subject}\n"
    result = report(site.stack.service, *command, "--apply", stdin=csv)

    assert counts(result) == {"matched": 1}
    assert mappings(site.store, subject) == [site.closed.url]
    wait_until(
        lambda: all(site.stack.get(token=token).status == 200 for _ in range(4)),
        "both replicas to let the user in",
        timeout=4,
    )
    assert site.stack.get(token=token).user_id == result["rows"][0]["user_id"]


def test_progress_is_shown_on_a_terminal_only(importer, tmp_path):
    file = tmp_path / "users.csv"
    file.write_text(many(importer, 3000))
    command = ["identities", "import", "--issuer=iam", f"--csv={file}", "--json"]
    assert importer.service.cli(*command).stderr == ""

    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 100))
    with subprocess.Popen(
        [tools.binary(), "--config", importer.service.config_file, *command, "--apply"],
        env=environment({"TERM": "xterm"}),
        stdout=subprocess.DEVNULL,
        stderr=terminal,
    ) as child:
        os.close(terminal)
        shown = b""
        # Linux reports the other end's closing as an error.
        with contextlib.suppress(OSError), open(screen, "rb", buffering=0) as output:
            while chunk := output.read(4096):
                shown += chunk
    assert child.returncode == 0, shown
    assert b"\r" in shown
    assert b"3000" in shown.replace(b",", b"")
    assert len(importer.mapped()) == 3000


@pytest.mark.parametrize(
    "arguments",
    [["--issuer=iam"], ["--csv=-"], ["--issuer=iam", "--csv=-", "--invenio"]],
    ids=["no source", "no issuer", "two sources"],
)
def test_one_issuer_and_one_source_are_needed(stack, arguments):
    assert stack.service.cli("identities", "import", *arguments).returncode == 2
