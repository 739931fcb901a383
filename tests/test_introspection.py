"""Issuers that are asked about each token (RFC 7662), and who sees which token."""

import secrets
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from databases import PostgresStore
from devkit.issuer import Issuer, email_of
from devkit.process import wait_until
from oidc_provider import INTROSPECTOR, Provider
from reana_server import ReanaServer, seen
from support import Stack, trusting

INVALID = (401, "invalid_token")
UNAVAILABLE = (503, "issuer_unavailable")


def asking(issuer, introspection, **settings):
    return trusting(issuer, introspection={**INTROSPECTOR, **introspection}, **settings)


def new_issuer():
    issuer = Issuer(["ES256"])
    issuer.clients[INTROSPECTOR["client_id"]] = INTROSPECTOR["client_secret"]
    return issuer


@pytest.fixture(scope="module")
def thin():
    with new_issuer() as issuer:
        yield issuer


@pytest.fixture(scope="module")
def opaque():
    with new_issuer() as issuer:
        yield issuer


@pytest.fixture(scope="module")
def front(thin, opaque, tmp_path_factory):
    entries = [
        asking(thin, {"cache": "1s"}, clients=["reana-cli"]),
        asking(opaque, {"opaque": True}, clients=["reana-cli"], leeway="0s"),
    ]
    with Stack(tmp_path_factory.mktemp("front"), {"issuers": entries}) as stack:
        yield stack


def thin_token(issuer, subject, **answer):
    """A JWT that says as little as Keycloak's lightweight ones."""
    left_out = dict.fromkeys(["sub", "aud", "email", "email_verified"])
    token = issuer.token(**left_out)
    issuer.grants.active[token] = issuer.claims(**{"sub": subject, **answer})
    return token


def opaque_token(issuer, subject, **answer):
    token = secrets.token_urlsafe(32)
    issuer.grants.active[token] = issuer.claims(**{"sub": subject, **answer})
    return token


def times_sent(issuer, token):
    return sum(token in call.form.values() for call in issuer.grants.calls)


@pytest.fixture(params=["thin", "opaque"])
def new_token(request, thin, opaque, subject):
    """Makes a token of each kind, of which its issuer will say these things."""
    if request.param == "thin":
        return lambda **answer: thin_token(thin, subject, **answer)
    return lambda **answer: opaque_token(opaque, subject, **answer)


def test_the_answer_names_the_user(front, new_token, subject):
    token = new_token(groups=["cms"])
    received = front.get(token=token).received
    assert received.header("x-reana-user-subject") == subject
    assert received.header("x-reana-user-email") == email_of(subject)
    assert received.header("x-reana-user-groups") == "cms"
    assert front.metric("issuer_requests_total", endpoint="introspection") > 0
    for secret in (token, INTROSPECTOR["client_secret"]):
        assert secret not in front.service.output()


@pytest.mark.parametrize(
    "answer",
    [
        {"active": False},
        {"aud": "storage"},
        {"aud": None},
        {"client_id": "another"},
        {"sub": None},
        {"iss": "https://other.example.org"},
        {"cnf": {"jkt": "thumbprint"}},
        {"typ": "Refresh"},
        {"token_type": "refresh_token"},
    ],
    ids=str,
)
def test_the_answer_is_checked_like_a_token(front, new_token, answer):
    assert front.get(token=new_token(**answer)).status == 401


def test_the_answers_times_count_only_where_none_are_signed(
    front, thin, opaque, subject
):
    expired = opaque_token(opaque, subject, iat=1, exp=2)
    assert front.get(token=expired).refusal == (401, "token_expired")
    prolonged = thin_token(thin, subject, exp=int(time.time()) + 86400)
    whoami = front.get("/api/authz/whoami", token=prolonged).json()
    assert whoami["expires_at"] <= time.time() + 3600


def test_only_true_means_active(front, new_token):
    assert front.get(token=new_token(active="false")).status in (401, 503)


def test_a_jwt_that_fails_here_is_not_sent(front, thin, opaque):
    for token in (thin.token(key=opaque.keys[0]), thin.token(iat=1, exp=2)):
        thin.grants.active[token] = thin.claims()
        assert front.get(token=token).status == 401
        assert times_sent(thin, token) == times_sent(opaque, token) == 0


def test_a_jwt_of_an_unknown_issuer_is_not_taken_for_opaque(front, opaque, issuer):
    token = issuer.token()
    assert front.get(token=token).refusal == INVALID
    assert times_sent(opaque, token) == 0


@pytest.mark.parametrize("active", [True, False])
def test_an_opaque_token_goes_once_to_its_one_issuer(
    front, thin, opaque, subject, active
):
    token = opaque_token(opaque, subject, active=active)
    with ThreadPoolExecutor(8) as pool:
        statuses = set(pool.map(lambda _: front.get(token=token).status, range(24)))
    assert statuses == {200 if active else 401}
    assert (times_sent(opaque, token), times_sent(thin, token)) == (1, 0)


def test_an_opaque_token_goes_nowhere_unless_an_issuer_is_named(start_stack, thin):
    stack = start_stack({"issuers": [asking(thin, {})]})
    token = opaque_token(thin, "researcher")
    assert stack.get(token=token).refusal == INVALID
    assert times_sent(thin, token) == 0


def test_a_revoked_token_ends_with_the_cache(front, thin, subject):
    token = thin_token(thin, subject)
    assert front.get(token=token).status == 200
    del thin.grants.active[token]
    wait_until(lambda: front.get(token=token).refusal == INVALID, "the refusal", 5)


def test_the_cache_does_not_outlive_the_token(front, opaque, subject):
    token = opaque_token(opaque, subject, exp=int(time.time()) + 2)
    assert front.get(token=token).status == 200
    wait_until(lambda: front.get(token=token).status == 401, "the token's end", 6)


@pytest.mark.parametrize("fault", ["error", "garbage", "huge"])
def test_an_outage_is_503_and_is_not_remembered(
    front, thin, opaque, new_token, monkeypatch, fault
):
    token = new_token()
    for issuer in (thin, opaque):
        monkeypatch.setitem(issuer.faults, "introspection", fault)
    assert front.get(token=token).refusal == UNAVAILABLE
    monkeypatch.undo()
    wait_until(lambda: front.get(token=token).status == 200, "recovery", 10)


def test_an_outage_does_not_prolong_an_answer(front, thin, subject, monkeypatch):
    token = thin_token(thin, subject)
    assert front.get(token=token).status == 200
    monkeypatch.setitem(thin.faults, "introspection", "error")
    wait_until(lambda: front.get(token=token).refusal == UNAVAILABLE, "a 503", 5)


def test_our_own_wrong_secret_is_not_the_users_fault(front, thin, subject, monkeypatch):
    monkeypatch.setitem(thin.clients, INTROSPECTOR["client_id"], "rotated")
    assert front.get(token=thin_token(thin, subject)).refusal == UNAVAILABLE


def test_made_up_tokens_reach_the_issuer_at_a_capped_rate(running, start_stack):
    issuer = running(new_issuer())
    stack = start_stack({"issuers": [asking(issuer, {"opaque": True})]})
    began = time.monotonic()
    with ThreadPoolExecutor(16) as pool:
        replies = pool.map(lambda _: stack.get(token=secrets.token_hex()), range(200))
        assert {reply.status for reply in replies} <= {401, 503}
    assert issuer.requests["introspection"] <= 50 * (time.monotonic() - began + 1)
    assert stack.get(token=thin_token(issuer, "researcher")).status == 200


def test_a_legacy_token_reaches_no_issuer(postgres, running, opaque, tmp_path):
    reana = running(ReanaServer(postgres, tmp_path))
    user, chosen = reana.account(), "a-token-that-an-operator-chose"
    PostgresStore(reana.database).add_token_holders({"chosen@example.org": chosen})
    entries = [asking(opaque, {"opaque": True})]
    unknown = secrets.token_urlsafe(16)
    for mode, status in (("accept", 200), ("deny", 401)):
        config = {**reana.config(opaque, tokens=mode), "issuers": entries}
        with reana.behind(tmp_path, config) as stack:
            for token, expected in (
                (user.token, status),
                (chosen, status),
                (unknown, 401),
            ):
                assert stack.get("/api/you", token=token).status == expected
                assert times_sent(opaque, token) == 0, (mode, token)
            reply = stack.get("/api/you", token=opaque_token(opaque, "newcomer"))
            assert seen(reply)["user"] == email_of("newcomer")


def test_a_certified_providers_opaque_tokens(running, start_stack, subject, tmp_path):
    provider = running(Provider(tmp_path))
    stack = start_stack(
        {"issuers": [asking(provider, {"opaque": True, "cache": "1s"})]}
    )
    tokens = provider.log_in(subject, algorithm="opaque")
    token = tokens["access_token"]
    assert "." not in token
    assert stack.get(token=token).received.header("x-reana-user-subject") == subject
    elsewhere = provider.log_in(subject, audience="storage", algorithm="opaque")
    for other in (tokens["refresh_token"], elsewhere["access_token"]):
        assert stack.get(token=other).refusal == INVALID

    provider.revoke(token)

    wait_until(lambda: stack.get(token=token).refusal == INVALID, "the refusal", 5)
