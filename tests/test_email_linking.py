"""Linking an account by its verified email at first login, where an issuer opts in."""

import contextlib
import types
from concurrent.futures import ThreadPoolExecutor

import pytest

from databases import PostgresStore, accounts, audit, mappings, on, succeed
from devkit.issuer import Issuer, email_of
from devkit.process import wait_until
from support import Stack, trusting

LINK_REQUIRED = (403, "account_link_required")
ADMIN = "00000000-0000-0000-0000-000000000000"


@pytest.fixture(scope="module")
def linking(postgres, tmp_path_factory):
    """Two replicas, and issuers that differ in what they opt in to."""
    store = PostgresStore(postgres.database("0.9.5"))
    domains = {"link_by_email": ["example.org"]}
    settings = {
        "opted_in": domains,
        "closed": {**domains, "provision": False},
        "trusted": {**domains, "trust_emails": True},
        "gated": {**domains, "require": {"groups": ["escape"]}},
        "default": {},
    }
    with contextlib.ExitStack() as parts:
        issuers = {name: parts.enter_context(Issuer(["ES256"])) for name in settings}
        config = on(store, *(trusting(issuers[n], **settings[n]) for n in settings))
        stack = Stack(tmp_path_factory.mktemp("linking"), config, replicas=2)
        parts.enter_context(stack)
        yield types.SimpleNamespace(store=store, stack=stack, **issuers)


def log_in(linking, subject, issuer="opted_in", **claims):
    token = getattr(linking, issuer).token(sub=subject, **claims)
    return linking.stack.get(token=token)


@pytest.mark.parametrize(
    ("issuer", "claims"),
    [("opted_in", {}), ("closed", {}), ("trusted", {"email_verified": None})],
)
def test_the_first_login_takes_over_the_account(linking, subject, issuer, claims):
    user_id = linking.store.insert_user(email_of(subject).upper())
    assert log_in(linking, subject, issuer, **claims).user_id == user_id
    assert len(accounts(linking.store, email_of(subject))) == 1
    assert audit(linking.store, subject) == ["link"]


@pytest.mark.parametrize(
    ("issuer", "domain", "claims"),
    [
        pytest.param("default", "example.org", {}, id="no opt-in"),
        pytest.param("opted_in", "example.com", {}, id="other domain"),
        pytest.param("opted_in", "lab.example.org", {}, id="subdomain"),
        pytest.param("opted_in", "notexample.org", {}, id="same ending"),
        pytest.param("opted_in", "example.org", {"email_verified": False}, id="false"),
        pytest.param("opted_in", "example.org", {"email_verified": None}, id="unsaid"),
        pytest.param("gated", "example.org", {"groups": ["other"]}, id="not admitted"),
    ],
)
def test_no_other_login_is_linked(linking, subject, issuer, domain, claims):
    email = f"{subject}@{domain}"
    linking.store.insert_user(email)
    assert log_in(linking, subject, issuer, email=email, **claims).status == 403
    assert mappings(linking.store, subject) == []


def test_the_admin_is_never_linked(linking, subject):
    linking.store.insert_user(email_of(subject), id_=ADMIN)
    assert log_in(linking, subject).refusal == LINK_REQUIRED


def test_two_accounts_with_the_email_are_not_chosen_between(linking, subject):
    linking.store.insert_user(email_of(subject))
    linking.store.insert_user(email_of(subject).upper())
    assert log_in(linking, subject).refusal == LINK_REQUIRED


def test_a_blocked_account_is_not_linked(linking, subject):
    linking.store.insert_user(email_of(subject))
    succeed(linking.stack.service, "users", "block", email_of(subject))
    assert log_in(linking, subject).status == 403
    assert mappings(linking.store, subject) == []


def test_an_account_is_linked_once_for_each_issuer_even_in_a_race(linking, subject):
    email = email_of(subject)
    user_id = linking.store.insert_user(email)
    with ThreadPoolExecutor(6) as pool:
        replies = pool.map(
            lambda number: log_in(linking, f"{subject}-{number}", email=email), range(6)
        )
        refusals = sorted(reply.refusal for reply in replies)
    assert refusals == [(200, None)] + [LINK_REQUIRED] * 5
    assert log_in(linking, subject, "closed").user_id == user_id


def test_a_removed_mapping_does_not_come_back(linking, subject):
    linking.store.insert_user(email_of(subject))
    assert log_in(linking, subject).user_id
    identity = ("--issuer", linking.opted_in.url, "--subject", subject)
    succeed(linking.stack.service, "identities", "remove", *identity)
    wait_until(
        lambda: all(log_in(linking, subject).refusal == LINK_REQUIRED for _ in "1234"),
        "both replicas to refuse",
        timeout=4,
    )
    assert mappings(linking.store, subject) == []


def test_without_an_account_only_provisioning_makes_one(linking, subject):
    assert log_in(linking, subject, "closed").refusal == (403, "unknown_user")
    assert accounts(linking.store, email_of(subject)) == []
    assert log_in(linking, subject).user_id
