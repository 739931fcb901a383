"""The service does all its work with the grants of deploy/postgres/privileges.sql."""

import json
from types import SimpleNamespace
from urllib.parse import parse_qs, urlsplit

import psycopg
import pytest

from databases import REANA_VERSIONS, PostgresStore, mappings, report, succeed
from devkit import tools
from devkit.issuer import Issuer, email_of
from devkit.postgres import PASSWORD, SECRET_KEY, USER
from devkit.process import wait_until
from support import Stack, trusting

GRANTS = tools.ROOT / "deploy" / "postgres" / "privileges.sql"
WITH_TOKENS = "0.9.5"
INVENIO = """
    CREATE TABLE accounts_user (id integer, email text, active boolean, password text);
    CREATE TABLE accounts_useridentity (id text, method text, id_user integer)
"""


@pytest.fixture(scope="module")
def role(postgres):
    postgres.database(None).sql(f"CREATE ROLE reana_authz LOGIN PASSWORD '{PASSWORD}'")
    return "reana_authz"


@pytest.fixture(scope="module")
def other():
    with Issuer(["ES256"]) as other:
        yield other


@pytest.fixture(scope="module", params=REANA_VERSIONS)
def least(request, postgres, role, issuer, other, tmp_path_factory):
    """A stack that runs as the role. `store` is the database's owner."""
    store = PostgresStore(postgres.database(request.param))
    store.sql(INVENIO)
    for _ in range(2):  # It promises to be safe to repeat.
        store.sql(GRANTS.read_text())
    url = store.url.replace(f"//{USER}:", f"//{role}:")
    config = {
        "store": {"url": url},
        "issuers": [trusting(issuer), trusting(other, provision=False)],
        "quota": {"cpu_limit": 1000, "cpu_period_months": 3},
    }
    if store.version == WITH_TOKENS:
        config["upstream"] = {"mode": "legacy-token"}
        config["legacy"] = {"tokens": "accept", "secret_key": SECRET_KEY}
    with Stack(tmp_path_factory.mktemp("least"), config) as stack:
        yield SimpleNamespace(
            store=store, url=url, stack=stack, service=stack.service, other=other
        )
        assert "permission denied" not in stack.service.log


def test_a_new_user_gets_quotas(least, issuer, subject):
    user = least.stack.get(token=issuer.token(sub=subject)).user_id
    quotas = "SELECT quota_limit FROM __reana.user_resource WHERE user_id = %s"
    assert sorted(least.store.sql(quotas, user)) == [(0,), (1000,)]


@pytest.mark.parametrize("least", [WITH_TOKENS], indirect=True)
def test_the_bridge_grants_a_token_and_sees_it_revoked(least, issuer, subject):
    jwt = issuer.token(sub=subject)
    reply = least.stack.get(token=jwt)
    (token,) = parse_qs(urlsplit(reply.received.target).query)["access_token"]
    legacy = least.stack.get(f"/api/workflows?access_token={token}")
    assert legacy.user_id == reply.user_id
    least.store.revoke_in_reana(email_of(subject))
    wait_until(lambda: least.stack.get(token=jwt).status == 403, "the ban")


def test_an_identity_is_linked_and_unlinked(least, issuer, subject):
    proof = issuer.token(sub=subject)
    user = least.stack.get(token=proof).user_id
    jwt = least.other.token(sub=subject)
    linked = least.stack.request(
        "POST",
        "/api/authz/link",
        token=jwt,
        headers={"Content-Type": "application/json"},
        body=json.dumps({"account_token": proof}).encode(),
    )
    assert linked.status in (200, 201), linked.body
    assert least.stack.get(token=jwt).user_id == user

    identity = ("--issuer", issuer.url, "--subject", subject)
    succeed(least.service, "identities", "remove", *identity)
    assert mappings(least.store, subject) == [least.other.url]


@pytest.mark.parametrize(
    ("command", "refusal"),
    [
        ("users block", (403, "user_blocked")),
        ("tokens revoke --user", (401, "token_revoked")),
    ],
)
def test_a_cached_user_is_cut_off(least, issuer, subject, command, refusal):
    jwt = issuer.token(sub=subject)
    assert least.stack.get(token=jwt).status == 200
    succeed(least.service, *command.split(), email_of(subject))
    wait_until(lambda: least.stack.get(token=jwt).refusal == refusal, "the refusal")


def test_invenios_identities_are_imported(least, issuer, subject):
    email = email_of(subject)
    user = least.store.insert_user(email)
    least.store.sql("INSERT INTO accounts_user VALUES (1, %s, true)", email)
    least.store.sql("INSERT INTO accounts_useridentity VALUES (%s, 'iam', 1)", subject)
    arguments = ("--issuer", issuer.url, "--invenio", "--apply")
    succeed(least.service, "identities", "import", *arguments)
    assert least.stack.get(token=issuer.token(sub=subject)).user_id == user


def test_the_operators_reports_work(least):
    succeed(least.service, "check")
    assert report(least.service, "legacy", "report")


@pytest.mark.parametrize(
    "statement",
    [
        "SELECT * FROM __reana.workflow",
        "SELECT password FROM accounts_user",
        "DELETE FROM __reana.user_",
        "UPDATE __reana.user_ SET email = ''",
        "UPDATE __reana.user_resource SET quota_limit = 0",
        "CREATE TABLE __reana.more ()",
    ],
)
def test_the_role_can_do_no_more(least, statement):
    with (
        psycopg.connect(least.url) as connection,
        pytest.raises(psycopg.errors.InsufficientPrivilege),
    ):
        connection.execute(statement)
