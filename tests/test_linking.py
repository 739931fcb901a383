"""Researchers link a new identity to their account, by the API and by `link`."""

import json
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest

from databases import PostgresStore, accounts, audit, mappings, succeed
from devkit.issuer import Issuer, email_of
from devkit.process import wait_until
from reana_server import seen
from terminal import Terminal, offering

LINK = "/api/authz/link"
WHOAMI = "/api/authz/whoami"
YOU = "/api/you"
ADMIN = "00000000-0000-0000-0000-000000000000"
BAD_PROOF = (403, "link_proof_invalid")
NOT_ALLOWED = (403, "link_not_allowed")
TAKEN = (409, "identity_already_linked")


def post(stack, token, body):
    headers = {"Content-Type": "application/json"}
    return stack.request("POST", LINK, token=token, headers=headers, body=body)


def link(stack, token, proof):
    return post(stack, token, json.dumps({"account_token": proof}).encode())


def member(site):
    """A new account: its id, its email, and a JWT that is linked to it."""
    subject = f"member-{uuid.uuid4().hex[:12]}"
    token = site.open.token(sub=subject)
    return site.stack.get(token=token).user_id, email_of(subject), token


def refused_everywhere(site, token):
    """Envoy takes the replicas in turn."""
    return all(site.stack.get(token=token).status != 200 for _ in site.stack.replicas)


def test_a_linked_jwt_proves_the_account(site, subject):
    user_id, email, proof = member(site)
    token = site.closed.token(sub=subject)
    for _ in site.stack.replicas:
        assert site.stack.get(token=token).refusal == (403, "unknown_user")

    first, again = link(site.stack, token, proof), link(site.stack, token, proof)

    identity = {"issuer": site.closed.url, "subject": subject}
    account = {"user_id": user_id, "email": email, **identity}
    assert first.json() == {**account, "linked": True}
    assert again.json() == {**account, "linked": False}
    assert {site.stack.get(token=token).user_id for _ in range(4)} == {user_id}
    identities = site.stack.get(WHOAMI, token=proof).json()["identities"]
    assert len(identities) == 2
    assert identity in identities
    query = f"SELECT action, actor FROM {site.store.audit_table} WHERE idp_sub = %s"
    assert site.store.sql(query, subject) == [("link", "self-service")]


def test_an_identity_never_moves(site):
    (user_id, _, token), (_, _, proof) = member(site), member(site)
    assert link(site.stack, token, proof).refusal == TAKEN
    assert site.stack.get(token=token).user_id == user_id


def test_of_accounts_that_race_for_an_identity_one_gets_it(site, subject):
    proofs = [member(site)[2] for _ in range(4)]
    token = site.closed.token(sub=subject)
    with ThreadPoolExecutor(4) as pool:
        replies = list(pool.map(lambda proof: link(site.stack, token, proof), proofs))
    assert sorted(reply.refusal for reply in replies) == [(200, None), *[TAKEN] * 3]
    assert audit(site.store, subject) == ["link"]


def test_a_proof_must_be_valid_and_linked_already(site, subject):
    _, email, _ = member(site)
    owner, stranger = email.split("@")[0], f"stranger-{subject}"
    for number, proof in enumerate(
        (
            "not-a-token",
            site.open.token(sub=owner, iat=1, exp=2),
            site.open.token(sub=owner, aud="storage"),
            site.open.token(sub=owner, key=site.closed.keys[0]),
            site.open.token(sub=stranger),
            site.open.token(sub=stranger, email=email),
        )
    ):
        token = site.closed.token(sub=f"{subject}-{number}")
        assert link(site.stack, token, proof).refusal == BAD_PROOF
        assert mappings(site.store, f"{subject}-{number}") == []
    assert accounts(site.store, email_of(stranger)) == []


def test_the_new_identity_must_be_one_that_may_come_in(site, subject):
    _, _, proof = member(site)
    for token, refusal in (
        (None, (401, "missing_credentials")),
        (site.closed.token(sub=subject, iat=1, exp=2), (401, "token_expired")),
        (site.gated.token(sub=subject), (403, "access_not_granted")),
        (site.closed.token(sub=subject, client_id=subject), NOT_ALLOWED),
    ):
        assert link(site.stack, token, proof).refusal == refusal
    assert mappings(site.store, subject) == []


def test_a_blocked_account_gains_no_identity(site, subject):
    _, email, proof = member(site)
    succeed(site.stack.service, "users", "block", email)
    wait_until(lambda: refused_everywhere(site, proof), "the block")
    reply = link(site.stack, site.closed.token(sub=subject), proof)
    assert reply.refusal == (403, "user_blocked")
    assert mappings(site.store, subject) == []


def test_a_revoked_token_serves_on_neither_side(site, subject):
    _, email, proof = member(site)
    revoked_proof = site.open.token(sub=email.split("@")[0], jti=subject)
    revoked = site.closed.token(sub=subject, jti=subject)
    for issuer in (site.closed, site.open):
        revoke = ("tokens", "revoke", "--jti", subject, "--issuer", issuer.url)
        succeed(site.stack.service, *revoke)
    wait_until(lambda: refused_everywhere(site, revoked_proof), "the revocation")
    token = site.closed.token(sub=subject)
    assert link(site.stack, token, revoked_proof).refusal == BAD_PROOF
    assert link(site.stack, revoked, proof).refusal == (401, "token_revoked")
    assert mappings(site.store, subject) == []


def test_what_an_operator_removed_stays_removed(site, subject):
    _, _, proof = member(site)
    token = site.closed.token(sub=subject)
    assert link(site.stack, token, proof).status == 200
    identity = {"issuer": site.closed.url, "subject": subject}
    site.identities("remove", **identity).check_returncode()
    assert link(site.stack, token, proof).refusal == NOT_ALLOWED


@pytest.mark.parametrize(
    "body",
    [b"", b"{", b"[]", b"{}", b'{"account_token": 1}', b"\xff", b" " * 200_000],
    ids=lambda body: ascii(body[:20]),
)
def test_a_body_that_makes_no_sense_is_refused(stack, issuer, subject, body):
    reply = post(stack, issuer.token(sub=subject), body)
    assert reply.refusal == (400, "invalid_request")


@pytest.fixture(scope="module")
def iam():
    with Issuer(["ES256"]) as issuer:
        yield issuer


@pytest.fixture(scope="module")
def front(reana, iam, tmp_path_factory):
    """One replica in front of REANA 0.9, whose tokens it still takes."""
    config = {**reana.config(iam, tokens="accept"), "issuers": [offering(iam)]}
    with reana.behind(tmp_path_factory.mktemp("front"), config) as stack:
        yield stack


@pytest.fixture
def user(reana):
    return reana.account()


def test_a_legacy_token_proves_the_account(front, iam, user):
    token = iam.token(sub=user.subject)
    refused = front.get(YOU, token=token)
    assert refused.refusal == (403, "account_link_required")
    assert "reana-authz link" in refused.message
    assert "/api/authz/" in refused.message

    assert link(front, token, user.token).json()["user_id"] == user.id

    assert seen(front.get(YOU, token=token))["user"] == user.email
    old = front.get(WHOAMI, token=user.token).json()
    assert (old["auth"], old["subject"], old["expires_at"]) == ("legacy", None, None)
    assert old["identities"] == [{"issuer": iam.url, "subject": user.subject}]
    assert user.token not in front.service.output() + front.envoy.log


def test_a_legacy_token_is_no_new_identity(front, reana, user):
    assert link(front, user.token, reana.account().token).status in (400, 401)


def test_a_token_that_reana_revoked_proves_nothing(front, reana, iam, user):
    reana.tokens(user.email, "revoke")
    assert link(front, iam.token(sub=user.subject), user.token).status == 403
    assert mappings(PostgresStore(reana.database), user.subject) == []


def test_the_admin_account_is_not_linked(front, reana, iam, subject):
    PostgresStore(reana.database).insert_user("admin@example.org", id_=ADMIN)
    ((_, proof),) = reana.tokens("admin@example.org", "grant")
    assert link(front, iam.token(sub=subject), proof).refusal == NOT_ALLOWED


@pytest.mark.parametrize(
    "legacy", [{"tokens": "deny"}, {"tokens": "accept", "sunset": "2020-01-01"}]
)
def test_a_retired_token_proves_nothing(reana, iam, user, tmp_path, legacy):
    with reana.behind(tmp_path, reana.config(iam, **legacy)) as stack:
        assert link(stack, iam.token(sub=user.subject), user.token).refusal == BAD_PROOF


def test_five_failures_stop_an_identity_and_no_other(front, iam, user, subject):
    for number in range(5):
        reply = link(front, iam.token(sub=subject), f"{number:022}")
        assert reply.refusal == BAD_PROOF
    reply = link(front, iam.token(sub=subject), user.token)
    assert reply.refusal == (429, "too_many_attempts")
    assert 0 < int(reply.headers["Retry-After"]) <= 600
    assert link(front, iam.token(sub=user.subject), user.token).status == 200


def test_attempts_at_once_count_too(front, iam, subject):
    token = iam.token(sub=subject)
    with ThreadPoolExecutor(20) as pool:
        replies = pool.map(lambda n: link(front, token, f"{n:022}"), range(20))
        statuses = [reply.status for reply in replies]
    assert set(statuses) == {403, 429}
    assert statuses.count(403) <= 5


@pytest.fixture
def terminal(front, iam, subject, tmp_path):
    """Logged in as `subject`, whose email is not that of any account."""
    iam.grants.user = {"sub": subject}
    terminal = Terminal(tmp_path)
    terminal.login(front)
    return terminal


@pytest.mark.parametrize("source", ["file", "dash", "stdin", "environment"])
def test_link_joins_an_account_under_another_email(
    terminal, front, user, tmp_path, source
):
    (tmp_path / "old").write_text(f"{user.token}\n")
    arguments, options = {
        "file": (["--token-file", tmp_path / "old"], {}),
        "dash": (["--token-file", "-"], {"stdin": user.token}),
        # A JWT in the variable is the new identity's own, and so no proof.
        "stdin": ([], {"stdin": user.token, "REANA_ACCESS_TOKEN": terminal.token()}),
        "environment": ([], {"REANA_ACCESS_TOKEN": user.token}),
    }[source]

    done = terminal.run("link", *arguments, **options)

    assert user.email in done.stdout + done.stderr
    assert user.token not in done.stdout + done.stderr
    assert seen(front.get(YOU, token=terminal.token()))["user"] == user.email


def test_whoami_leaves_the_way_to_linking_open(terminal, user):
    assert terminal.whoami()["pending"]
    terminal.run("link", stdin=user.token)
    assert terminal.whoami()["user_id"] == user.id


def test_link_prints_each_refusal_up_to_the_limit(terminal, front, iam, subject):
    wrong = "0" * 22
    refusal = link(front, iam.token(sub=f"other-{subject}"), wrong)
    for _ in range(5):
        assert refusal.message in terminal.fail("link", stdin=wrong)
    assert "too many" in terminal.fail("link", stdin=wrong).lower()
