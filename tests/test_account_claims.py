"""An email opens no account that somebody else may hold, and clients need no groups."""

import contextlib
import types

import pytest

from databases import PostgresStore, on, succeed
from devkit.issuer import Issuer, email_of
from devkit.service import Service
from federation import Member, eventually
from support import Stack, trusting

LINK_REQUIRED = (403, "account_link_required")
NOT_GRANTED = (403, "access_not_granted")
DOMAIN = {"link_by_email": ["example.org"]}


@pytest.fixture(scope="module")
def site(postgres, tmp_path_factory):
    store = PostgresStore(postgres.database("0.9.5"))
    settings = {
        "linking": DOMAIN,
        "plain": {},
        "gated": {"require": {"groups": ["escape"], "scopes": ["openid"]}},
    }
    with contextlib.ExitStack() as parts:
        issuers = {name: parts.enter_context(Issuer(["ES256"])) for name in settings}
        entries = (trusting(issuers[n], name=n, **settings[n]) for n in settings)
        routes = [{"path": "/api/secrets", "require": {"roles": ["secrets"]}}]
        stack = Stack(tmp_path_factory.mktemp("c"), on(store, *entries, routes=routes))
        parts.enter_context(stack)
        yield types.SimpleNamespace(
            store=store,
            stack=stack,
            run=lambda *arguments: succeed(stack.service, *arguments),
            **issuers,
        )


def test_an_account_that_another_issuer_made_is_not_linked_by_email(site, subject):
    assert site.stack.get(token=site.plain.token(sub=subject)).user_id
    assert (
        site.stack.get(token=site.linking.token(sub=subject)).refusal == LINK_REQUIRED
    )


def test_an_account_that_a_peer_made_is_not_matched_by_email(running, tmp_path):
    r1, r2 = (Member(name, tmp_path, running) for name in ("r1", "r2"))
    r1.start(r1.config(r2.as_peer(share={"claims": ["email"]})))
    config = r2.config(r1.as_peer(provision=True))
    config["issuers"][0].update(DOMAIN)
    r2.start(config)
    r1.wait_to_be_known_at(r2)
    assert r2.stack.get(token=r1.peer_token(r2, r1.token("local"))).user_id

    assert r2.stack.get(token=r2.token("local")).refusal == LINK_REQUIRED
    command = ("identities", "import", "--issuer", r2.provider.url, "--csv=-")
    plan = succeed(r2.service, *command, stdin=f"email,sub\n{email_of('local')},local")
    assert "1 conflicting" in plan


def test_after_a_removal_no_subject_is_linked_by_email(site, subject):
    first = site.linking.token(sub=subject)
    assert site.stack.get(token=first).user_id
    site.run("identities", "remove", "--issuer=linking", "--subject", subject)
    second = site.linking.token(sub=f"{subject}-2", email=email_of(subject))
    assert site.stack.get(token=second).refusal == LINK_REQUIRED


def test_a_look_alike_letter_makes_another_address(site, subject):
    other = site.store.insert_user(f"\N{KELVIN SIGN}{subject}@example.org")
    assert site.stack.get(token=site.linking.token(sub=f"k{subject}")).user_id != other


@pytest.mark.parametrize(
    ("verified", "named"), [(None, "trust_emails"), (False, "Verify it")]
)
def test_an_unverified_email_is_refused_with_its_cause(site, subject, verified, named):
    reply = site.stack.get(token=site.plain.token(sub=subject, email_verified=verified))
    assert reply.refusal == (403, "email_not_verified")
    assert named in reply.message


def test_a_service_account_is_spared_its_issuers_groups_alone(site, subject):
    def token(scope="openid"):
        return site.gated.token(sub=subject, client_id=subject, scope=scope)

    user_id = site.store.insert_user(email_of(subject))
    add = ("identities", "add", "--email", user_id, "--issuer=gated", "--subject")
    site.run(*add, subject)
    assert site.stack.get(token=token()).refusal == NOT_GRANTED

    site.run(*add, subject, "--service-account")
    eventually((200, None), lambda: site.stack.get(token=token()))
    assert site.stack.get("/api/secrets", token=token()).refusal == NOT_GRANTED
    assert site.stack.get(token=token(scope="other")).refusal == NOT_GRANTED

    site.run(*add, subject)
    eventually(NOT_GRANTED, lambda: site.stack.get(token=token()))


@pytest.mark.parametrize(
    ("sessions", "routes", "warns"),
    [
        ("pass", [], True),
        ("pass", [{"path": "/api/register", "access": "deny"}], False),
        ("deny", [], False),
    ],
)
def test_check_warns_while_sign_up_is_open(tmp_path, issuer, sessions, routes, warns):
    config = {"issuers": [trusting(issuer)], "legacy": {"sessions": sessions}}
    printed = succeed(Service(tmp_path, {**config, "routes": routes}), "check")
    assert ("/api/register" in printed) == warns
