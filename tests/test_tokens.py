"""Which tokens are accepted, and what a repeated one costs."""

import hashlib
import hmac
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from devkit.issuer import Issuer
from devkit.process import wait_until
from devkit.signing import ALGORITHMS, Key, base64url, signing_input
from support import PROTECTED, Stack, trusting

ALLOWED = (200, None)
INVALID = (401, "invalid_token")
EXPIRED = (401, "token_expired")
WLCG_ANY = "https://wlcg.cern.ch/jwt/v1/any"


@pytest.fixture(scope="module")
def issuer():
    with Issuer(ALGORITHMS) as issuer:
        yield issuer


@pytest.fixture(scope="module")
def strict():
    """Configured with one client, one algorithm and no leeway."""
    with Issuer(["ES256", "RS256"]) as issuer:
        yield issuer


@pytest.fixture(scope="module")
def lax():
    """Configured to do without an audience, for one client."""
    with Issuer(["ES256"]) as issuer:
        yield issuer


@pytest.fixture(scope="module")
def stack(issuer, strict, lax, tmp_path_factory):
    issuers = [
        trusting(issuer, audiences=["reana", "second"], aliases=[f"{issuer.url}/old"]),
        trusting(strict, clients=["reana-cli"], algorithms=["ES256"], leeway="0s"),
        trusting(
            lax,
            clients=["reana-cli"],
            allow_missing_audience=True,
            allow_wildcard_audience=True,
        ),
    ]
    with Stack(tmp_path_factory.mktemp("tokens"), {"issuers": issuers}) as stack:
        yield stack


def test_every_place_for_a_token_gives_the_same_user(stack, issuer):
    token = issuer.token()
    replies = [
        stack.get(token=token),
        stack.get(headers={"authorization": f"bearer {token}"}),
        stack.get(headers={"Authorization": f"BEARER {token}"}),
        stack.get(f"{PROTECTED}?access_token={token}"),
    ]
    (user_id,) = {reply.user_id for reply in replies}
    assert user_id


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_signature_counts_only_from_the_published_key(stack, issuer, algorithm):
    key = issuer.keys[ALGORITHMS.index(algorithm)]
    assert stack.get(token=issuer.token(key=key)).refusal == ALLOWED
    forged = issuer.token(key=Key(algorithm, kid=key.kid))
    assert stack.get(token=forged).refusal == INVALID


@pytest.mark.parametrize("algorithm", ["none", "None", "NONE", "", "RS256"])
def test_an_unsigned_token_is_refused(stack, issuer, algorithm):
    header = {"alg": algorithm, "kid": issuer.keys[0].kid}
    token = signing_input(header, issuer.claims()) + "."
    assert stack.get(token=token).refusal == INVALID


@pytest.mark.parametrize("bits", [256, 384, 512])
def test_the_public_key_is_no_hmac_secret(stack, issuer, bits):
    key = issuer.keys[0]
    message = signing_input({"alg": f"HS{bits}", "kid": key.kid}, issuer.claims())
    mac = hmac.digest(key.pem.encode(), message.encode(), f"sha{bits}")
    assert stack.get(token=f"{message}.{base64url(mac)}").refusal == INVALID


def test_a_key_serves_only_the_algorithm_that_it_names(stack, issuer):
    assert stack.get(token=issuer.token(header={"alg": "PS256"})).refusal == INVALID


def test_algorithms_can_be_narrowed(stack, strict, subject):
    es256, rs256 = (strict.token(key=key, sub=subject) for key in strict.keys)
    assert stack.get(token=es256).refusal == ALLOWED
    assert stack.get(token=rs256).refusal == INVALID


def test_parts_of_an_accepted_token_do_not_vouch_for_another(stack, issuer):
    good = issuer.token()
    assert stack.get(token=good).refusal == ALLOWED
    message, _, signature = good.rpartition(".")
    other_message, _, other_signature = issuer.token(sub="other").rpartition(".")
    assert stack.get(token=f"{other_message}.{signature}").refusal == INVALID
    assert stack.get(token=f"{message}.{other_signature}").refusal == INVALID


@pytest.mark.parametrize(
    "token",
    [
        "opaque",
        "a.b",
        "a.b.c",
        "..",
        "a.b.c.d.e",
        "e30.e30.AAAA",
        "W10.W10.AAAA",
        f"{base64url(b'[' * 10_000)}.e30.AAAA",
    ],
    ids=lambda token: token[:16],
)
def test_what_is_no_jwt_is_refused(stack, token):
    assert stack.get(token=token).refusal == INVALID


def test_an_unknown_critical_header_is_refused(stack, issuer):
    token = issuer.token(header={"crit": ["novel"], "novel": True})
    assert stack.get(token=token).refusal == INVALID


def test_keys_and_urls_in_a_token_are_never_used(stack, issuer, running):
    stranger = running(Issuer())
    header = {
        "kid": issuer.keys[0].kid,
        "jku": stranger.jwks_url,
        "x5u": stranger.jwks_url,
        "jwk": stranger.keys[0].jwk,
    }
    for token in (stranger.token(), stranger.token(iss=issuer.url, header=header)):
        assert stack.get(token=token).refusal == INVALID
    assert not stranger.requests


def test_one_issuer_cannot_sign_for_another(stack, strict, lax):
    token = lax.token(iss=strict.url, header={"kid": strict.keys[0].kid})
    assert stack.get(token=token).refusal == INVALID


def test_a_near_miss_of_the_issuer_is_refused_and_shows_both(stack, issuer):
    reply = stack.get(token=issuer.token(iss=f"{issuer.url}/"))
    assert reply.refusal == INVALID
    assert f"{issuer.url}/" in reply.message
    assert issuer.url in reply.message.replace(f"{issuer.url}/", "")


def test_an_alias_stands_for_the_issuer(stack, issuer):
    reply = stack.get(token=issuer.token(iss=f"{issuer.url}/old"))
    assert reply.user_id == stack.get(token=issuer.token()).user_id
    assert reply.received.header("x-reana-user-issuer") == issuer.url


@pytest.mark.parametrize(
    ("claims", "expected"),
    [
        ({"aud": ["other", "reana"]}, ALLOWED),
        ({"aud": "other"}, INVALID),
        ({"sub": None}, INVALID),
        ({"exp": 1}, EXPIRED),
        ({"nbf": 99999999999}, INVALID),
    ],
    ids=str,
)
def test_registered_claims_are_checked(stack, issuer, claims, expected):
    assert stack.get(token=issuer.token(**claims)).refusal == expected


@pytest.mark.parametrize(
    ("claims", "accepted"),
    [
        ({"client_id": "reana-cli"}, True),
        ({"client_id": "other"}, False),
    ],
    ids=str,
)
def test_only_listed_clients_are_accepted(stack, strict, subject, claims, accepted):
    reply = stack.get(token=strict.token(sub=subject, **claims))
    assert reply.refusal == (ALLOWED if accepted else INVALID)


@pytest.mark.parametrize(
    ("claims", "expected"),
    [
        ({"aud": None}, ALLOWED),
        ({"aud": WLCG_ANY}, ALLOWED),
        ({"aud": WLCG_ANY, "client_id": "other"}, INVALID),
    ],
    ids=str,
)
def test_a_missing_or_wildcard_audience_can_be_allowed_for_listed_clients(
    stack, lax, subject, claims, expected
):
    assert stack.get(token=lax.token(sub=subject, **claims)).refusal == expected


def test_a_9_kb_token_works_and_stays_away_from_the_upstream(stack, issuer):
    token = issuer.token(padding="x" * 6500)
    assert len(token) > 9000
    assert stack.get(token=token).received.header("authorization") is None


def test_a_token_over_32_kib_is_refused_unread(stack, issuer):
    under, over = (issuer.token(padding="x" * size) for size in (23_900, 24_300))
    assert len(under) < 32 * 1024 < len(over)
    assert stack.get(token=under).refusal == ALLOWED
    checks = stack.metric("signature_checks_total")
    assert stack.get(token=over).refusal == INVALID
    assert stack.get(f"{PROTECTED}?access_token={over}").refusal == INVALID
    assert stack.metric("signature_checks_total") == checks


def test_a_token_is_verified_once_however_many_ask(stack, issuer):
    token = issuer.token()
    checks = stack.metric("signature_checks_total")
    with ThreadPoolExecutor(20) as pool:
        replies = list(pool.map(lambda _: stack.get(token=token), range(60)))
    assert {reply.refusal for reply in replies} == {ALLOWED}
    assert stack.metric("signature_checks_total") == checks + 1


def test_steady_use_does_not_keep_a_token_alive(stack, strict, subject):
    expiry = int(time.time()) + 3
    token = strict.token(sub=subject, exp=expiry)
    assert stack.get(token=token).refusal == ALLOWED
    wait_until(
        lambda: time.time() > expiry + 1 or stack.get(token=token).status != 200,
        "the token to expire",
    )
    assert stack.get(token=token).refusal == EXPIRED


def test_the_token_cache_stays_within_its_bytes(start_stack, issuer):
    limit = 64 * 1024
    stack = start_stack({"issuers": [trusting(issuer)], "cache": {"tokens": "64KiB"}})
    for number in range(100):
        group = hashlib.sha512(bytes(number)).hexdigest() * 16
        assert stack.get(token=issuer.token(groups=[group])).refusal == ALLOWED
    wait_until(
        lambda: 0 < stack.metric("cache_bytes", cache="tokens") <= limit,
        "the cache to shrink to its limit",
        5,
    )
    assert stack.metric("cache_entries", cache="tokens") <= limit / 2048
