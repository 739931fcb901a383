"""`identities export`, to CSV and into REANA 0.95's own columns."""

import csv
import io
import re

import pytest

from databases import PostgresStore, audit, on, report, succeed
from devkit.issuer import email_of
from devkit.service import Service
from importing import Importer, counts

IAM, SSO = "https://iam.example.org/", "https://sso.example.org"
EXPORT = ("identities", "export")
# No command here calls an issuer.
ISSUERS = [{"issuer": url, "audiences": ["reana"]} for url in (IAM, SSO)]


def link(service, email, issuer, subject):
    identity = (f"--issuer={issuer}", f"--subject={subject}")
    succeed(service, "identities", "add", f"--email={email}", *identity)


def rows(text):
    return list(csv.DictReader(io.StringIO(text)))


def columns(store):
    query = "SELECT email, idp_issuer, idp_subject FROM __reana.user_"
    return {email: (iss, sub) for email, iss, sub in store.sql(query) if sub}


def test_csv_holds_every_mapping_or_those_of_one_issuer(store, tmp_path):
    service = Service(tmp_path, on(store, *ISSUERS))
    succeed(service, "db", "migrate")
    if store.version:
        store.insert_user("a@example.org")
    link(service, "a@example.org", IAM, "at-iam")
    link(service, "a@example.org", SSO, "at-sso")
    user_id = report(service, "identities", "list")[0]["user_id"]
    user = {"email": "a@example.org", "user_id": user_id}

    everything = succeed(service, *EXPORT)
    assert everything.splitlines()[0] == "email,subject,issuer,user_id"
    assert sorted(rows(everything), key=lambda row: row["subject"]) == [
        {**user, "subject": "at-iam", "issuer": IAM},
        {**user, "subject": "at-sso", "issuer": SSO},
    ]
    file = tmp_path / "export.csv"
    succeed(service, *EXPORT, "--issuer", SSO, "--csv", file)
    assert [row["subject"] for row in rows(file.read_text())] == ["at-sso"]


def test_no_cell_is_a_formula_whatever_the_spreadsheet_splits_at(tmp_path):
    service = Service(tmp_path, {"issuers": ISSUERS})
    link(service, "x;=1+1;@example.org", IAM, "a,-1; +2")
    exported = succeed(service, *EXPORT)
    assert "1+1" in exported
    for cell in re.split("[,;\t\n]", exported):
        assert not cell.lstrip('" ').startswith(tuple("=+-@")), exported


def test_awkward_subjects_are_defused_and_survive_the_round_trip(
    postgres, tmp_path, issuer
):
    subjects = ["=1+1", "+1", "-1", "@sum", "'quoted", "'=both", 'a,"b";c', "café"]
    subjects += ["x;=1+1;@y", "x;'=1"]
    people = {subject: email_of(subject.encode().hex()) for subject in subjects}
    old, new = (Importer(postgres, tmp_path / name, issuer) for name in ("old", "new"))
    for importer in (old, new):
        importer.add_accounts(*people.values())
    for subject, email in people.items():
        link(old.service, email, "iam", subject)

    exported = succeed(old.service, *EXPORT)
    assert not any(row["subject"][0] in "=+-@" for row in rows(exported))
    new.report("--csv=-", "--apply", stdin=exported)
    assert new.mapped() == people


def test_reana_without_the_columns_is_told_to_upgrade(postgres, tmp_path, issuer):
    service = Importer(postgres, tmp_path, issuer).service
    refused = service.cli(*EXPORT, "--reana", "--apply")
    assert refused.returncode == 1
    assert "0.95" in refused.stderr


@pytest.fixture
def upgraded(postgres, tmp_path):
    """REANA 0.95 with empty columns, and each kind of user in our tables."""
    store = PostgresStore(postgres.database("0.95.0a13"))
    service = Service(tmp_path, on(store, *ISSUERS))
    succeed(service, "db", "migrate")
    for name in ["plain", "done", "differs", "double", "blocked"]:
        store.insert_user(email_of(name))
        link(service, email_of(name), IAM, name)
    link(service, email_of("double"), SSO, "double")
    store.insert_user(email_of("unmapped"))
    succeed(service, "users", "block", email_of("blocked"))
    store.sql(f"""
        UPDATE __reana.user_ SET idp_issuer = NULL, idp_subject = NULL;
        UPDATE __reana.user_ SET idp_issuer = '{IAM}', idp_subject = 'done'
            WHERE email = 'done@example.org';
        UPDATE __reana.user_ SET idp_issuer = '{IAM}', idp_subject = 'by-reana'
            WHERE email = 'differs@example.org'
    """)
    return store, service


def test_reanas_columns_are_filled_without_overwriting_or_guessing(upgraded):
    store, service = upgraded
    before = columns(store)
    others = {"conflicting": 2, "blocked": 1, "without_identity": 1}

    dry = report(service, *EXPORT, "--reana")
    assert dry["applied"] is False
    assert counts(dry) == {"filled": 1, "already_filled": 1, **others}
    conflicts = [row for row in dry["rows"] if row["status"] == "conflicting"]
    assert {row["email"] for row in conflicts if row["reason"]} == {
        email_of(name) for name in ["differs", "double"]
    }
    assert columns(store) == before

    assert report(service, *EXPORT, "--reana", "--apply")["counts"] == dry["counts"]
    assert columns(store) == {**before, email_of("plain"): (IAM, "plain")}
    again = report(service, *EXPORT, "--reana", "--apply")
    assert counts(again) == {"already_filled": 2, **others}
    assert audit(store, "plain") == ["link", "export"]

    report(service, *EXPORT, "--reana", "--issuer", SSO, "--apply")
    assert columns(store)[email_of("double")] == (SSO, "double")
