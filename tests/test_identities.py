"""From (issuer, subject) to a REANA user, on every kind of store."""

import json
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest

from databases import PostgresStore, accounts, mappings, on
from devkit.issuer import email_of
from devkit.process import wait_until
from devkit.service import Service
from support import Stack, trusting

UNKNOWN = (403, "unknown_user")

#: Fails if alembic's autogenerate would propose anything.
AUTOGENERATE = """
import pathlib, reana_db
from alembic import command, config
command.check(config.Config(pathlib.Path(reana_db.__file__).with_name("alembic.ini")))
"""


def listing(service, *filters):
    listed = service.cli("identities", "list", "--json", *filters)
    assert listed.returncode == 0, listed.stderr
    return json.loads(listed.stdout)


def link(site, issuer, subject, email):
    added = site.identities("add", email=email, issuer=issuer.url, subject=subject)
    assert added.returncode == 0, added.stderr


@pytest.fixture
def email(site, subject):
    """The address of a new account that has no identity."""
    site.add_account(email_of(subject))
    return email_of(subject)


def test_a_stranger_is_refused_and_not_recorded(site, subject):
    assert site.stack.get(token=site.closed.token(sub=subject)).refusal == UNKNOWN
    assert accounts(site.store, email_of(subject)) == []
    assert mappings(site.store, subject) == []


def test_an_email_address_opens_no_account(site, subject, email):
    assert site.stack.get(token=site.closed.token(sub=subject)).status == 403
    assert mappings(site.store, subject) == []


def test_a_mapping_gives_the_accounts_id_and_email(site, subject, email):
    link(site, site.closed, subject, email)
    token = site.closed.token(sub=subject, email="changed@example.org")
    reply = site.stack.get(token=token)
    assert reply.received.header("x-reana-user-email") == email
    query = f"SELECT id_ FROM {site.store.users_table} WHERE email = %s"
    ((stored,),) = site.store.sql(query, email)
    stored = uuid.UUID(bytes=stored) if isinstance(stored, bytes) else stored
    assert reply.user_id == str(stored)
    (entry,) = listing(site.stack.service, "--email", email)
    assert (entry["user_id"], entry["issuer"], entry["subject"]) == (
        reply.user_id,
        site.closed.url,
        subject,
    )


def test_a_user_may_have_several_identities(site, subject, email):
    identities = [
        (site.closed, subject),
        (site.closed, f"{subject}-second"),
        (site.open, subject),
    ]
    for issuer, name in identities:
        link(site, issuer, name, email)
    replies = [site.stack.get(token=i.token(sub=name)) for i, name in identities]
    assert len({reply.user_id for reply in replies}) == 1
    assert len(listing(site.stack.service, "--email", email)) == 3


def test_issuer_and_subject_must_both_match_exactly(site, subject, email):
    link(site, site.closed, subject, email)
    ours = site.stack.get(token=site.closed.token(sub=subject)).user_id
    for near in (subject.upper(), f"{subject} ", f"{subject[:-1]}%", "' OR ''='"):
        assert site.stack.get(token=site.closed.token(sub=near)).refusal == UNKNOWN
    namesake = site.open.token(sub=subject, email=f"other-{email}")
    assert site.stack.get(token=namesake).user_id != ours


def test_a_subject_that_no_database_can_hold_is_not_an_outage(site, subject, email):
    link(site, site.closed, subject, email)
    reply = site.stack.get(token=site.closed.token(sub=f"{subject}\0"))
    assert reply.status in (401, 403)


def test_an_identity_cannot_be_given_to_a_second_user(site, subject, email):
    link(site, site.closed, subject, email)
    site.add_account(f"other-{email}")
    again = site.identities(
        "add", email=f"other-{email}", issuer=site.closed.url, subject=subject
    )
    assert again.returncode == 1
    reply = site.stack.get(token=site.closed.token(sub=subject))
    assert reply.received.header("x-reana-user-email") == email


def test_the_database_itself_keeps_the_pair_unique(site, subject, email):
    link(site, site.closed, subject, email)
    link(site, site.closed, f"{subject}-second", email)
    with pytest.raises(Exception, match=r"(?i)unique"):
        site.store.sql(
            f"UPDATE {site.store.identities_table} SET idp_sub = %s WHERE idp_sub = %s",
            subject,
            f"{subject}-second",
        )


def test_only_the_embedded_store_makes_an_account_for_a_mapping(site, subject):
    email = email_of(subject)
    added = site.identities("add", email=email, issuer=site.closed.url, subject=subject)
    outcome = added.returncode, len(accounts(site.store, email))
    assert outcome == ((1, 0) if site.store.version else (0, 1))


def test_changes_reach_every_replica_through_its_caches(site, subject, email):
    token = site.closed.token(sub=subject)

    def everywhere(status):
        return all(site.stack.get(token=token).status == status for _ in range(4))

    assert everywhere(403)
    link(site, site.closed, subject, email)
    wait_until(lambda: everywhere(200), "the new mapping", 4)
    removed = site.identities("remove", issuer=site.closed.url, subject=subject)
    assert removed.returncode == 0, removed.stderr
    wait_until(lambda: everywhere(403), "the removal", 4)
    assert len(accounts(site.store, email)) == 1


def test_a_crowd_shares_one_lookup_and_a_repeat_costs_nothing(
    store, start_stack, issuer, tmp_path
):
    config = on(store, trusting(issuer))
    with Stack(tmp_path, config) as earlier:
        user_id = earlier.get(token=issuer.token()).user_id
    stack = start_stack(config)

    def costs():
        return (
            stack.metric("signature_checks_total"),
            stack.metric("store_operations_total", operation="lookup"),
        )

    token = issuer.token()
    with ThreadPoolExecutor(20) as pool:
        replies = list(pool.map(lambda _: stack.get(token=token), range(60)))
    assert {reply.user_id for reply in replies} == {user_id}
    assert costs() == (1, 1)
    assert stack.get(token=issuer.token()).user_id == user_id
    assert costs() == (2, 1)


def test_reanas_own_identity_columns_count_as_a_mapping(postgres, start_stack, issuer):
    store = PostgresStore(postgres.database("0.95.0a13"))
    user_id = store.database.python(f"""
from reana_db.database import Session
from reana_db.models import User
user = User(email="own@example.org", idp_issuer={issuer.url!r}, idp_subject="own")
Session.add(user)
Session.commit()
print(user.id_)
""").strip()
    store.insert_user("other@example.org", idp_issuer="https://x", idp_subject="other")
    stack = start_stack(on(store, trusting(issuer)))

    assert stack.get(token=issuer.token(sub="own")).user_id == user_id
    other = stack.get(token=issuer.token(sub="other"))
    assert other.refusal == (403, "account_link_required")
    (entry,) = listing(stack.service, "--issuer", issuer.url)
    assert (entry["user_id"], entry["subject"]) == (user_id, "own")
    identity = ("--issuer", issuer.url, "--subject", "own")
    taken = stack.service.cli(
        "identities", "add", "--email", "other@example.org", *identity
    )
    assert taken.returncode == 1


def test_two_mappings_that_disagree_let_nobody_in(
    postgres, start_stack, issuer, tmp_path
):
    store = PostgresStore(postgres.database("0.95.0a13"))
    config = on(store, trusting(issuer))
    with Stack(tmp_path, config) as earlier:
        assert earlier.get(token=issuer.token(sub="torn")).user_id
    store.sql("UPDATE __reana.user_ SET idp_issuer = NULL, idp_subject = NULL")
    store.insert_user("other@example.org", idp_issuer=issuer.url, idp_subject="torn")
    reply = start_stack(config).get(token=issuer.token(sub="torn"))
    assert reply.refusal == (403, "identity_conflict")


def test_migrating_leaves_reanas_schema_alone(reana_store, tmp_path, issuer):
    def definitions():
        return reana_store.sql(
            "SELECT table_schema, table_name, column_name, data_type, is_nullable"
            " FROM information_schema.columns"
            " WHERE table_schema IN ('__reana', 'public') ORDER BY 1, 2, 3"
        )

    before = definitions()
    service = Service(tmp_path, on(reana_store, trusting(issuer)))
    with ThreadPoolExecutor(3) as pool:
        runs = list(pool.map(lambda _: service.cli("db", "migrate"), range(3)))
    assert [run.returncode for run in runs] == [0] * 3, runs
    assert reana_store.sql("SELECT count(*) FROM reana_authz.user_identities") == [(0,)]
    assert definitions() == before
    assert "No new upgrade operations" in reana_store.database.python(AUTOGENERATE)


def test_reana_can_be_upgraded_under_a_running_service(postgres, start_stack, issuer):
    store = PostgresStore(postgres.database("0.9.5"))
    stack = start_stack(on(store, trusting(issuer)))
    user_id = stack.get(token=issuer.token(sub="early")).user_id

    store.database.version = "0.95.0a13"
    store.database.reana_db("alembic", "upgrade")

    assert stack.get(token=issuer.token(sub="early")).user_id == user_id
    assert stack.get(token=issuer.token(sub="late")).user_id
    own = store.insert_user("own@example.org", idp_issuer=issuer.url, idp_subject="own")
    token = issuer.token(sub="own")
    wait_until(lambda: stack.get(token=token).status == 200, "the new columns", 10)
    assert stack.get(token=token).user_id == own


def test_a_mapping_deleted_by_hand_stops_working(site, subject, email):
    link(site, site.closed, subject, email)
    token = site.closed.token(sub=subject)
    assert site.stack.get(token=token).user_id
    table = site.store.identities_table
    site.store.sql(f"DELETE FROM {table} WHERE idp_sub = %s", subject)
    wait_until(
        lambda: all(site.stack.get(token=token).refusal == UNKNOWN for _ in range(4)),
        "both replicas to notice",
        timeout=30,
    )
