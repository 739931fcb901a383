"""`identities import` from SCIM, Keycloak's admin API and Invenio's tables."""

import pytest
import requests

from devkit import tools
from devkit.directory import Directory, scim_user
from devkit.issuer import Issuer, email_of
from devkit.process import LOOPBACK, Process, free_port, listening
from importing import Importer, counts, statuses

# It holds what HTTP Basic has to encode.
SECRET = "client+secret:100%"
CLIENT = "--client-id=migration"
SUBJECTS = [f"user-{number}" for number in range(250)]
EVERYONE = {subject: email_of(subject) for subject in SUBJECTS}


@pytest.fixture
def iam(running):
    issuer = running(Issuer(["ES256"]))
    issuer.clients["migration"] = SECRET
    return issuer


@pytest.fixture
def importer(postgres, tmp_path, iam):
    importer = Importer(postgres, tmp_path, iam)
    importer.service.env["REANA_AUTHZ_CLIENT_SECRET"] = SECRET
    importer.add_accounts(*EVERYONE.values())
    return importer


@pytest.fixture
def indigo(running, iam):
    directory = running(Directory(iam))
    directory.users = [scim_user(*person) for person in EVERYONE.items()]
    return directory


@pytest.fixture
def keycloak(running, iam):
    directory = running(Directory(iam))
    directory.users = [
        {"id": subject, "email": email, "emailVerified": True, "enabled": True}
        for subject, email in EVERYONE.items()
    ]
    return directory


def test_a_real_scim_server_is_read_to_its_last_page(importer, running, tmp_path):
    port = free_port()
    options = [f"--port={port}", "--tenant=scim", "--bearer-token=scim-token"]
    program = tools.scim_server()
    server = running(Process([program, *options], tmp_path / "scim.log"))
    server.wait_for(lambda: listening(port), "scim2-server to listen")
    url = f"http://{LOOPBACK}:{port}/scim/Users"
    session = running(requests.Session())
    session.trust_env = False
    session.headers["Authorization"] = "Bearer scim-token"
    session.headers["Content-Type"] = "application/scim+json"
    expected = {}
    for number, subject in enumerate(SUBJECTS[:105]):
        user = {
            "schemas": ["urn:ietf:params:scim:schemas:core:2.0:User"],
            "userName": subject,
            "emails": [{"value": email_of(subject), "primary": True}],
            "active": number > 0,
        }
        made = session.post(url, json=user, timeout=10)
        assert made.status_code == 201, made.text
        if user["active"]:
            expected[made.json()["id"]] = email_of(subject)

    importer.service.env = {"REANA_AUTHZ_TOKEN": "wrong-token"}
    assert "401" in importer.failure("--scim", url)

    importer.service.env = {}
    token = tmp_path / "token"
    token.write_text("scim-token\n")
    result = importer.report("--scim", url, "--token-file", token, "--apply")
    assert counts(result) == {"matched": 104, "inactive": 1}
    assert importer.mapped() == expected


@pytest.mark.parametrize(("ending", "page_size"), [("", 100), ("/Users/", 7)])
def test_indigo_is_read_with_client_credentials_whatever_its_page_size(
    importer, indigo, iam, ending, page_size
):
    indigo.page_size = page_size
    importer.report("--scim", indigo.scim_url + ending, CLIENT, "--apply")
    assert importer.mapped() == EVERYONE
    assert list(iam.granted.values()) == ["scim:read"]


#: Given a page's offset and its right listing, the answer of a server that bends SCIM.
BENT = {
    "total counts the page": lambda _, page: (
        200,
        {**page, "totalResults": len(page["Resources"])},
    ),
    "total counts what is left": lambda first, page: (
        200,
        {**page, "totalResults": len(SUBJECTS) - first},
    ),
    "total is zero": lambda _, page: (200, {**page, "totalResults": 0}),
    "total is text": lambda _, page: (200, {**page, "totalResults": "250"}),
    "no total": lambda _, page: (200, {"Resources": page["Resources"]}),
    "bare list": lambda _, page: (200, page["Resources"]),
    "error past the end": lambda _, page: (200 if page["Resources"] else 400, page),
}


def test_everyone_is_read_from_a_server_that_bends_scim(importer, indigo):
    for name, bend in BENT.items():
        indigo.spoil = lambda first, right, bend=bend: bend(first, right[1])
        result = importer.report("--scim", indigo.scim_url, CLIENT)
        assert counts(result) == {"matched": len(SUBJECTS)}, name


def test_a_server_that_cannot_page_is_believed_only_if_it_sends_all(importer, indigo):
    def always(users):
        return lambda *_: (200, {"totalResults": len(users), "Resources": users})

    indigo.spoil = always(indigo.users[:100])
    assert "no telling" in importer.failure("--scim", indigo.scim_url, CLIENT)
    indigo.spoil = always(indigo.users)
    result = importer.report("--scim", indigo.scim_url, CLIENT)
    assert counts(result) == {"matched": len(SUBJECTS)}


@pytest.mark.parametrize("status", [401, 403, 429, 500, 503])
def test_a_failure_is_not_the_end_of_a_list_with_a_capped_total(
    importer, indigo, status
):
    indigo.spoil = lambda first, right: (
        (status, {}) if first else (200, {**right[1], "totalResults": 100})
    )
    assert str(status) in importer.failure("--scim", indigo.scim_url, CLIENT)


@pytest.mark.parametrize("base", [0, 1])
def test_everyone_is_read_wherever_the_index_starts(importer, indigo, base):
    def answer(_path, query, _token):
        first = int(query["startIndex"]) - base
        users = indigo.users[first : first + min(int(query["count"]), 100)]
        page = {"totalResults": len(users), "Resources": users}
        return (400, {}) if first < 0 else (200, page)

    indigo.answer = answer
    result = importer.report("--scim", indigo.scim_url, CLIENT)
    assert counts(result) == {"matched": len(SUBJECTS)}


def test_a_scim_cursor_is_followed(importer, indigo):
    def answer(_path, query, _token):
        first = int(query.get("cursor", "+0"))
        page = {"Resources": indigo.users[first : first + 100]}
        if first + 100 < len(SUBJECTS):
            page["nextCursor"] = f"+{first + 100}"
        return 200, page

    indigo.answer = answer
    result = importer.report("--scim", indigo.scim_url, CLIENT)
    assert counts(result) == {"matched": len(SUBJECTS)}


def test_scim_users_are_judged_by_their_state_and_all_their_emails(importer, indigo):
    indigo.users = [
        scim_user("suspended", email_of("user-0"), active=False),
        scim_user("second-email", "elsewhere@example.org", email_of("user-1")),
        scim_user("two-accounts", email_of("user-2"), email_of("user-3")),
        {"id": "no-email", "active": True},
        {"id": "no-state", "emails": [{"value": email_of("user-4")}]},
    ]
    assert statuses(importer.report("--scim", indigo.scim_url, CLIENT)) == {
        "suspended": "inactive",
        "second-email": "matched",
        "two-accounts": "conflicting",
        "no-email": "unmatched",
        "no-state": "matched",
    }


def test_a_listing_that_goes_wrong_halfway_imports_nobody(importer, indigo):
    def page(users):
        return 200, {"totalResults": len(SUBJECTS), "Resources": users}

    faults = {
        "server error": (500, {"detail": "broken"}),
        "forbidden": (403, {"detail": "no"}),
        "not JSON": (200, b"<html>Down for maintenance</html>"),
        "not a listing": (200, {"status": "fine"}),
        "ends early": page([]),
        "ignores startIndex": page(indigo.users[:100]),
        "order changes": page(indigo.users[50:150]),
        "user without id": page([{"userName": "nobody"}, *indigo.users[101:200]]),
    }
    for name, fault in faults.items():
        indigo.requests = 0
        indigo.spoil = lambda first, right, fault=fault: fault if first else right
        assert importer.failure("--scim", indigo.scim_url, CLIENT), name
        assert 2 <= indigo.requests < 20, name


def test_a_token_that_runs_out_halfway_is_replaced(importer, indigo, iam):
    def expire(_, answer):
        iam.granted.clear()
        return answer

    indigo.spoil = expire
    importer.report("--scim", indigo.scim_url, CLIENT, "--apply")
    assert importer.mapped() == EVERYONE


def test_refused_credentials_are_explained_and_not_shown(importer, indigo, iam):
    source = ("--scim", indigo.scim_url, CLIENT)
    message = importer.failure(*source, "--scope=openid")
    assert "403" in message
    assert not any(token in message for token in iam.granted)

    iam.clients["migration"] = "rotated"
    message = importer.failure(*source)
    assert "401" in message or "invalid_client" in message
    assert SECRET not in message


def test_the_secret_and_the_token_endpoint_can_be_named(
    importer, indigo, iam, tmp_path
):
    iam.discovery["token_endpoint"] = None
    importer.service.env = {}
    secret = tmp_path / "secret"
    secret.write_text(f"{SECRET}\n")
    source = ("--scim", indigo.scim_url, CLIENT, "--client-secret-file", secret)
    assert "--token-url" in importer.failure(*source)
    result = importer.report(*source, "--token-url", iam.token_url)
    assert counts(result) == {"matched": len(SUBJECTS)}


@pytest.mark.parametrize("path", ["/admin/realms/science", "/realms/science"])
def test_keycloak_is_read_to_its_last_page(importer, keycloak, path):
    keycloak.users[0]["enabled"] = False
    keycloak.users[1]["emailVerified"] = False
    del keycloak.users[2]["email"]
    result = importer.report("--keycloak", keycloak.url + path, CLIENT, "--apply")
    assert [statuses(result)[subject] for subject in SUBJECTS[:3]] == [
        "inactive",
        "conflicting",
        "unmatched",
    ]
    assert importer.mapped() == {sub: email_of(sub) for sub in SUBJECTS[3:]}


def test_unverified_keycloak_emails_count_if_trusted(postgres, tmp_path, iam, keycloak):
    importer = Importer(postgres, tmp_path, iam, trust_emails=True)
    importer.service.env["REANA_AUTHZ_CLIENT_SECRET"] = SECRET
    importer.add_accounts(email_of("user-0"))
    keycloak.users[0]["emailVerified"] = False
    importer.report("--keycloak", keycloak.keycloak_url, CLIENT, "--apply")
    assert importer.mapped() == {"user-0": email_of("user-0")}


def test_a_keycloak_listing_that_goes_wrong_imports_nobody(importer, keycloak):
    faults = {
        "server error": (500, {}),
        "not a listing": (200, {"error": "unknown"}),
        "ignores first": (200, keycloak.users[:100]),
    }
    for name, fault in faults.items():
        keycloak.requests = 0
        keycloak.spoil = lambda first, right, fault=fault: fault if first else right
        assert importer.failure("--keycloak", keycloak.keycloak_url, CLIENT), name
        assert 2 <= keycloak.requests < 20, name


@pytest.mark.parametrize("table", ["oauthclient_useridentity", "accounts_useridentity"])
def test_invenios_identities_are_read_in_both_layouts(importer, table):
    assert table in importer.failure("--invenio")
    importer.store.sql(f"""
        CREATE TABLE accounts_user (
            id integer PRIMARY KEY, email varchar(255) UNIQUE, active boolean,
            confirmed_at timestamp DEFAULT now());
        CREATE TABLE {table} (
            id varchar(255), method varchar(255), PRIMARY KEY (id, method),
            id_user integer NOT NULL REFERENCES accounts_user);
        INSERT INTO accounts_user VALUES
            (1, 'user-1@example.org', true), (2, 'user-2@example.org', false),
            (3, 'gone@example.org', true), (4, 'user-4@example.org', true);
        INSERT INTO {table} VALUES
            ('one', 'keycloak', 1), ('two', 'keycloak', 2), ('three', 'keycloak', 3)
    """)
    expected = {"one": "matched", "two": "inactive", "three": "unmatched"}
    assert statuses(importer.report("--invenio")) == expected

    # Invenio records no issuer, so with two methods the operator has to choose.
    importer.store.sql(f"INSERT INTO {table} VALUES ('four', 'cern_openid', 4)")
    message = importer.failure("--invenio")
    assert all(word in message for word in ["--method", "keycloak", "cern_openid"])
    result = importer.report("--invenio", "--method=keycloak", "--apply")
    assert statuses(result) == expected
    assert importer.mapped() == {"one": "user-1@example.org"}
