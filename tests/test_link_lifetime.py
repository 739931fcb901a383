"""A link outlasts its tokens, so it is hard to make, and ends when they are revoked."""

import json
import time
import uuid

import pytest

from databases import mappings, new_store, on, report, succeed
from devkit.issuer import Issuer, email_of
from federation import eventually, link
from support import Stack, trusting

ALLOWED = (200, None)
UNKNOWN = (403, "unknown_user")
NOT_ALLOWED = (403, "link_not_allowed")
BAD_PROOF = (403, "link_proof_invalid")


class Providers:
    """`home` provisions and names its login client. `second` and `third` only link."""

    def __init__(self, store, directory, issuers):
        self.store = store
        self.home, self.second, self.third = issuers
        config = on(
            store,
            trusting(self.home, name="home", cli_client_id="cli"),
            trusting(self.second, name="second", provision=False, web_client_id="web"),
            trusting(self.third, name="third", provision=False),
        )
        self.stack = Stack(directory, config)

    def run(self, *arguments):
        return succeed(self.stack.service, *arguments)

    def unlink(self, token, issuer, subject):
        body = json.dumps({"issuer": issuer.url, "subject": subject}).encode()
        return self.stack.request("POST", "/api/authz/unlink", token=token, body=body)

    def expect(self, answer, token):
        eventually(answer, lambda: self.stack.get(token=token))


class Theft:
    """The owner's token has leaked, and the thief has linked an identity with it."""

    def __init__(self, site):
        self.owner, self.thief = (f"{n}-{uuid.uuid4().hex}" for n in ("owner", "thief"))
        self.email = email_of(self.owner)
        self.leaked = site.home.token(sub=self.owner, client_id="cli", jti=self.owner)
        self.user_id = site.stack.get(token=self.leaked).user_id
        self.own = site.second.token(
            sub=self.thief, client_id="web", jti=self.thief[::-1]
        )
        assert link(site.stack, self.own, self.leaked).status == 200
        self.later = site.second.token(
            sub=self.thief, client_id="web", iat=int(time.time()) + 1
        )
        assert site.stack.get(token=self.later).user_id == self.user_id


@pytest.fixture(scope="module", params=["sqlite", "0.95.0a13"])
def site(request, tmp_path_factory):
    directory = tmp_path_factory.mktemp("links")
    store = new_store(request, directory)
    with Issuer(["ES256"]) as a, Issuer(["ES256"]) as b, Issuer(["ES256"]) as c:
        site = Providers(store, directory, (a, b, c))
        with site.stack:
            yield site


@pytest.fixture
def theft(site):
    return Theft(site)


@pytest.mark.parametrize("revoked", ["proof", "identity", "user"])
def test_a_link_ends_with_the_token_that_made_it(site, theft, revoked):
    accomplice = site.third.token(sub=theft.thief)
    assert link(site.stack, accomplice, theft.later).status == 200
    which = {
        "proof": ("--issuer=home", "--jti", theft.owner),
        "identity": ("--issuer=second", "--jti", theft.thief[::-1]),
        "user": ("--user", theft.email),
    }[revoked]

    assert site.run("tokens", "revoke", *which).count(theft.thief) == 2

    site.expect(UNKNOWN, theft.later)
    site.expect(UNKNOWN, accomplice)
    assert mappings(site.store, theft.owner) == [site.home.url]


def test_removing_a_link_hides_none_that_was_proved_through_it(site, theft):
    accomplice = site.third.token(sub=theft.thief)
    assert link(site.stack, accomplice, theft.later).status == 200
    assert site.unlink(theft.leaked, site.second, theft.thief).status == 200
    site.run("tokens", "revoke", "--issuer=home", "--jti", theft.owner)
    site.expect(UNKNOWN, accomplice)


def test_a_mapping_that_the_site_made_is_not_the_users_to_remove(site, theft):
    identity = ("--issuer=third", "--subject", theft.owner)
    site.run("identities", "add", "--email", theft.email, *identity)
    assert site.unlink(theft.leaked, site.third, theft.owner).refusal == NOT_ALLOWED


def test_a_revoked_link_leads_to_no_new_account(site, subject):
    old = site.third.token(sub=subject, jti=subject)
    user_id = site.stack.get(token=site.home.token(sub=subject)).user_id
    site.run(
        "identities", "add", "--email", user_id, "--issuer=third", "--subject", subject
    )
    site.run("identities", "remove", "--issuer=home", "--subject", subject)
    new = site.home.token(sub=f"{subject}-new", client_id="cli")
    site.expect(ALLOWED, old)
    assert link(site.stack, new, old).status == 200
    site.run("tokens", "revoke", "--issuer=third", "--jti", subject)
    site.expect((403, "account_link_required"), new)


def test_a_revocation_by_the_release_before_ends_links_too(site, theft):
    schema = site.store.audit_table.removesuffix("audit_events")
    cutoff = f"INSERT INTO {schema}user_cutoffs (user_id, revoked_until) VALUES (%s, 1)"
    site.store.sql(cutoff, theft.user_id)
    event = "(actor, action, user_id) VALUES ('cli', 'revoke_user', %s)"
    site.store.sql(f"INSERT INTO {site.store.audit_table} {event}", theft.user_id)
    site.expect(UNKNOWN, theft.later)


def test_another_tokens_revocation_leaves_the_link(site, theft):
    site.run("tokens", "revoke", "--issuer=third", "--jti", theft.owner)
    assert mappings(site.store, theft.thief) == [site.second.url]


def test_links_that_stay_are_named(site, theft):
    for command in ("users block", "tokens revoke --keep-links --user"):
        printed = site.run(*command.split(), theft.email)
        assert theft.thief in printed
        assert site.home.url not in printed
    listed = report(site.stack.service, "identities", "list", "--email", theft.user_id)
    assert {m["subject"]: "self_service_at" in m for m in listed} == {
        theft.owner: False,
        theft.thief: True,
    }


def test_self_service_adds_no_second_subject_of_an_issuer(site, theft, subject):
    for issuer, client in ((site.home, "cli"), (site.second, "web")):
        token = issuer.token(sub=subject, client_id=client)
        assert link(site.stack, token, theft.leaked).refusal == NOT_ALLOWED


@pytest.mark.parametrize("client", ["storage", None])
def test_only_login_clients_make_or_remove_links(site, theft, subject, client):
    proof = site.home.token(sub=theft.owner, client_id=client, azp=None)
    assert site.stack.get(token=proof).user_id == theft.user_id
    assert link(site.stack, site.third.token(sub=subject), proof).refusal == BAD_PROOF
    token = site.second.token(sub=subject, client_id=client, azp=None)
    assert link(site.stack, token, theft.leaked).refusal == NOT_ALLOWED
    assert site.unlink(proof, site.second, theft.thief).refusal == NOT_ALLOWED


def test_the_owner_sees_a_link_and_removes_it(site, theft):
    links = site.stack.get("/api/authz/whoami", token=theft.leaked).json()["links"]
    assert {x["subject"]: (x["linked_by"], x["removable"]) for x in links} == {
        theft.owner: (None, False),
        theft.thief: ("self-service", True),
    }
    assert site.unlink(theft.leaked, site.second, theft.thief).status == 200
    site.expect(UNKNOWN, theft.later)
    assert site.unlink(theft.leaked, site.second, theft.thief).status == 404
    assert link(site.stack, theft.later, theft.leaked).status == 200


def test_nobody_removes_an_older_identity_their_own_or_a_strangers(site, theft):
    assert site.unlink(theft.later, site.home, theft.owner).refusal == NOT_ALLOWED
    assert site.unlink(theft.leaked, site.home, theft.owner).refusal == NOT_ALLOWED
    assert site.unlink(Theft(site).leaked, site.second, theft.thief).status == 404
    assert mappings(site.store, theft.thief) == [site.second.url]


def test_a_proof_past_the_size_limit_is_not_read(site, theft, subject):
    proof = site.home.token(sub=theft.owner, client_id="cli", padding="x" * 50_000)
    reply = link(site.stack, site.third.token(sub=subject), proof)
    assert reply.refusal == BAD_PROOF
    assert "32 KiB" in reply.message


def test_pruning_the_log_undoes_no_removal_and_hides_no_block(site, theft):
    site.run("identities", "remove", "--issuer=second", "--subject", theft.thief)
    site.store.sql(f"UPDATE {site.store.audit_table} SET at = '2020-01-01 00:00:00'")
    site.run("db", "prune", "--older-than=30d")
    actions = site.store.sql(f"SELECT action FROM {site.store.audit_table}")
    assert set(actions) == {("unlink",), ("prune",)}
    assert link(site.stack, theft.later, theft.leaked).refusal == NOT_ALLOWED

    site.expect(ALLOWED, theft.leaked)
    site.run("users", "block", theft.user_id)
    site.store.sql(f"DELETE FROM {site.store.audit_table}")
    site.expect((403, "user_blocked"), theft.leaked)
