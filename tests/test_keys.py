"""Where keys come from, and how they last through rotations and outages."""

import json
import secrets
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from devkit.certificates import Authority
from devkit.issuer import Issuer
from devkit.process import wait_until
from devkit.signing import Key, base64url
from support import trusting

ALLOWED = (200, None)
INVALID = (401, "invalid_token")
UNAVAILABLE = (503, "issuer_unavailable")


@pytest.fixture
def issuer(running):
    return running(Issuer(["ES256"]))


@pytest.fixture
def trust(start_stack):
    """Starts a stack for one issuer with these settings."""
    return lambda issuer, **settings: start_stack(
        {"issuers": [trusting(issuer, **settings)]}
    )


def ask(stack, issuer, **options):
    """The answer to a new token, of a user who is this issuer's alone."""
    subject = f"user-{issuer.url.rpartition(':')[2]}"
    return stack.get(token=issuer.token(sub=subject, **options)).refusal


def unknown_kid():
    return {"kid": secrets.token_hex(8)}


def test_issuers_with_every_source_of_keys_work_side_by_side(
    start_stack, running, tmp_path
):
    discovered, elsewhere, by_url = (running(Issuer()) for _ in range(3))
    # These never listen.
    by_set, *by_pem = (Issuer([name]) for name in ("RS256", "RS256", "ES256", "EdDSA"))
    (tmp_path / "keys.json").write_text(json.dumps(by_set.jwks()))
    name = f"{elsewhere.url}/public-name"
    elsewhere.discovery = {"issuer": name}
    entries = [
        trusting(discovered),
        trusting(
            elsewhere, discovery_url=f"{elsewhere.url}/.well-known/openid-configuration"
        )
        | {"issuer": name},
        trusting(by_url, jwks_url=by_url.jwks_url),
        trusting(by_set, jwks_file=str(tmp_path / "keys.json")),
    ]
    for number, issuer in enumerate(by_pem):
        path = tmp_path / f"{number}.pem"
        path.write_text(issuer.keys[0].pem)
        entries.append(trusting(issuer, jwks_file=str(path)))
    stack = start_stack({"issuers": entries})

    assert ask(stack, elsewhere, iss=name) == ALLOWED
    for issuer in (discovered, by_url, by_set, *by_pem):
        assert ask(stack, issuer) == ALLOWED
        key = issuer.keys[0]
        assert ask(stack, issuer, key=Key(key.algorithm, kid=key.kid)) == INVALID
    assert by_url.requests["discovery"] == 0


def test_a_private_ca_is_trusted_only_for_its_own_issuer(
    start_stack, running, tmp_path
):
    ours = Authority()
    right, wrong, unnamed = (running(Issuer(authority=ours)) for _ in range(3))
    entries = [
        trusting(right, ca_file=str(ours.write(tmp_path / "ours.pem"))),
        trusting(wrong, ca_file=str(Authority().write(tmp_path / "other.pem"))),
        trusting(unnamed),
    ]
    stack = start_stack({"issuers": entries})
    assert ask(stack, right) == ALLOWED
    for issuer in (wrong, unnamed):
        assert ask(stack, issuer) == UNAVAILABLE
        assert not issuer.requests


def test_discovery_that_speaks_for_another_issuer_is_not_followed(trust, issuer):
    issuer.discovery = {"issuer": f"{issuer.url}/another"}
    assert ask(trust(issuer), issuer) == UNAVAILABLE
    assert issuer.requests["keys"] == 0


def test_odd_keys_spoil_nothing_and_verify_nothing(trust, issuer):
    unfit = [
        Key(use="enc", alg="RSA-OAEP"),
        Key(use="enc", alg=None),
        Key(use=None, alg=None, key_ops=["encrypt"]),
    ]
    issuer.odd_keys = [
        *(key.jwk for key in unfit),
        {"kty": "AKP", "alg": "ML-DSA-44", "kid": "novel", "pub": "AAAA"},
        {"kty": "oct", "kid": "shared", "k": base64url(b"s" * 32)},
        {"kty": "RSA", "kid": "broken", "n": "!", "e": 3},
        {"kty": "EC", "kid": "curve", "crv": "secp256k1", "x": "AA", "y": "AA"},
        {"kty": "OKP", "kid": "agreement", "crv": "X25519", "x": "AA"},
        {},
        "text",
        None,
    ]
    tokens = [issuer.token(key=key, iat=int(time.time()) - 60) for key in unfit]
    stack = trust(issuer)
    assert ask(stack, issuer) == ALLOWED
    assert stack.metric("issuer_keys") == 1
    assert [stack.get(token=token).refusal for token in tokens] == [INVALID] * 3


def test_a_key_without_alg_serves_the_allowed_algorithms_of_its_kind(trust, issuer):
    issuer.keys = [Key(alg=None, use=None)]
    stack = trust(issuer, algorithms=["RS256", "PS384", "ES256"])
    assert ask(stack, issuer, header={"alg": "RS256"}) == ALLOWED
    assert ask(stack, issuer, header={"alg": "PS384"}) == ALLOWED
    assert ask(stack, issuer, header={"alg": "RS512"}) == INVALID
    assert ask(stack, issuer, key=Key("ES256", kid=issuer.keys[0].kid)) == INVALID


def test_a_token_without_kid_is_tried_on_a_bounded_set_of_keys(trust, issuer):
    edwards = Key("EdDSA")
    issuer.keys = [*(Key("ES256") for _ in range(40)), edwards]
    stack = trust(issuer)
    for key in (issuer.keys[0], issuer.keys[1], edwards):
        assert ask(stack, issuer, key=key, header={"kid": None}) == ALLOWED
    checks = stack.metric("signature_checks_total")
    assert ask(stack, issuer, key=Key("ES256"), header={"kid": None}) == INVALID
    assert 1 <= stack.metric("signature_checks_total") - checks <= 16


def test_issuers_may_use_the_same_kid(start_stack, running):
    first, second = running(Issuer()), running(Issuer())
    first.keys, second.keys = [Key(kid="rsa1")], [Key(kid="rsa1")]
    stack = start_stack({"issuers": [trusting(first), trusting(second)]})
    assert ask(stack, first) == ask(stack, second) == ALLOWED
    assert ask(stack, first, key=second.keys[0]) == INVALID


def test_a_rotation_costs_one_shared_fetch_and_locks_nobody_out(trust, issuer):
    stack = trust(issuer)
    assert ask(stack, issuer) == ALLOWED
    old = issuer.keys[0]
    issuer.rotate()
    issuer.delays["keys"] = 0.5
    fetches = issuer.requests["keys"]
    with ThreadPoolExecutor(30) as pool:
        assert set(pool.map(lambda _: ask(stack, issuer), range(30))) == {ALLOWED}
    assert issuer.requests["keys"] == fetches + 1
    assert ask(stack, issuer, key=old) == ALLOWED


def test_a_flood_of_unknown_kids_costs_one_fetch_in_ten_seconds(
    start_stack, issuer, running
):
    bystander = running(Issuer(["ES256"]))
    stack = start_stack({"issuers": [trusting(issuer), trusting(bystander)]})
    fetches = issuer.requests["keys"]
    began = time.monotonic()
    assert ask(stack, issuer, header=unknown_kid()) == INVALID
    for _ in range(100):
        assert ask(stack, issuer, header=unknown_kid()) in (INVALID, UNAVAILABLE)
    assert ask(stack, issuer) == ALLOWED
    bystander.rotate()
    assert ask(stack, bystander) == ALLOWED

    # A rotation in the pause means "try again", never "log in again".
    issuer.rotate()
    token = issuer.token(iat=int(time.time()) + 1)

    def accepted():
        refusal = stack.get(token=token).refusal
        assert refusal in (ALLOWED, UNAVAILABLE)
        return refusal == ALLOWED

    wait_until(accepted, "the next fetch")
    assert time.monotonic() - began >= 10
    assert issuer.requests["keys"] == fetches + 2


def test_bad_signatures_do_not_refetch_fresh_keys(trust, issuer):
    stack = trust(issuer)
    forged = Key("ES256", kid=issuer.keys[0].kid)
    assert {ask(stack, issuer, key=forged) for _ in range(20)} == {INVALID}
    assert issuer.requests["keys"] == 1


def test_a_withdrawn_key_takes_its_cached_tokens_along(trust, issuer):
    stack = trust(issuer, keys_refresh="1s")
    withdrawn, replaced, kept = issuer.keys[0], issuer.rotate(), issuer.rotate()
    tokens = [issuer.token(key=key) for key in (withdrawn, replaced, kept)]
    assert [stack.get(token=token).status for token in tokens] == [200] * 3
    issuer.keys = [kept, Key("ES256", kid=replaced.kid)]
    wait_until(lambda: stack.metric("issuer_keys") == 2, "a background refresh")
    refusals = [stack.get(token=token).refusal for token in tokens]
    assert refusals == [INVALID, INVALID, ALLOWED]


def test_a_key_file_is_read_again(trust, issuer, tmp_path):
    path = tmp_path / "keys.json"
    path.write_text(json.dumps(issuer.jwks()))
    stack = trust(issuer, jwks_file=str(path), keys_refresh="1s")
    old = issuer.token()
    assert stack.get(token=old).refusal == ALLOWED
    issuer.rotate(keep_old=False)
    path.write_text(json.dumps(issuer.jwks()))
    wait_until(lambda: stack.get(token=old).refusal == INVALID, "the new file")
    assert ask(stack, issuer) == ALLOWED


def test_a_slow_issuer_holds_up_only_those_who_need_a_new_key(trust, issuer):
    stack = trust(issuer, keys_refresh="1s")
    # Longer than a decision may take, so whoever waits for it is refused.
    issuer.delays["keys"] = 8
    fetches = issuer.requests["keys"]
    wait_until(lambda: issuer.requests["keys"] > fetches, "a background refresh")
    assert {ask(stack, issuer) for _ in range(10)} == {ALLOWED}
    assert ask(stack, issuer, header=unknown_kid()) == UNAVAILABLE


def test_a_bad_answer_does_not_replace_good_keys(start_stack, running):
    faults = ("error", "garbage", "huge")
    issuers = {fault: running(Issuer(["ES256"])) for fault in faults}
    entries = [trusting(issuers[name], name=name, keys_refresh="1s") for name in faults]
    stack = start_stack({"issuers": entries})
    for fault, issuer in issuers.items():
        issuer.faults["keys"] = fault

    def failed(name):
        return stack.metric("issuer_requests_total", issuer=name, result="error")

    wait_until(lambda: all(map(failed, faults)), "the refreshes to fail")
    for issuer in issuers.values():
        assert ask(stack, issuer) == ALLOWED
        unknown = {"header": unknown_kid(), "iat": int(time.time()) + 1}
        assert ask(stack, issuer, **unknown) == UNAVAILABLE


def test_a_failing_issuer_is_asked_ever_more_rarely(trust, issuer):
    issuer.faults["keys"] = "error"
    began = time.monotonic()
    stack = trust(issuer)

    def third_attempt():
        assert ask(stack, issuer, header=unknown_kid()) == UNAVAILABLE
        return issuer.requests["keys"] >= 3

    # The retries come after 1 and 2 seconds, however many tokens ask.
    wait_until(third_attempt, "the retries")
    assert time.monotonic() - began >= 3


def test_keys_outlast_an_outage_for_a_bounded_time(trust, issuer):
    stack = trust(issuer, keys_refresh="1s", keys_max_stale="4s")
    cached = issuer.token()
    assert stack.get(token=cached).refusal == ALLOWED
    issuer.stop()
    wait_until(lambda: stack.metric("issuer_up") == 0, "a refresh to fail")
    assert ask(stack, issuer) == ALLOWED

    wait_until(lambda: stack.get(token=cached).status != 200, "the keys to go stale")
    reply = stack.get(token=cached)
    assert reply.refusal == ask(stack, issuer) == UNAVAILABLE
    assert reply.headers["Retry-After"]

    issuer.start()
    wait_until(lambda: stack.get(token=cached).status == 200, "the issuer's return")


def test_issuers_that_are_away_at_start_up_stop_nothing(start_stack, issuer, running):
    down, hanging = running(Issuer(["ES256"])), running(Issuer(["ES256"]))
    down.stop()
    hanging.delays["discovery"] = 60
    stack = start_stack({"issuers": [trusting(i) for i in (down, hanging, issuer)]})
    assert ask(stack, issuer) == ALLOWED
    assert ask(stack, down) == UNAVAILABLE
    down.start()
    assert ask(stack, hanging) == UNAVAILABLE
    wait_until(lambda: ask(stack, down) == ALLOWED, "the late issuer")
