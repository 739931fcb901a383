"""Keys and claims in the other shapes that real providers give them."""

import base64
import gzip
import json
import zlib
from datetime import UTC, datetime

import jwt
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from devkit.issuer import Issuer
from devkit.process import wait_until
from devkit.service import Service
from devkit.signing import Key, base64url
from support import Stack, trusting

ALLOWED = (200, None)
INVALID = (401, "invalid_token")
NOT_GRANTED = (403, "access_not_granted")
CAPABILITY = "urn:geant:example.org:res:reana"
ZITADEL_ROLES = "urn:zitadel:iam:org:project:roles"

SETTINGS = {
    "plain": {},
    "role": {"claims": {"roles": [ZITADEL_ROLES]}, "require": {"roles": ["user"]}},
    "capability": {"require": {"groups": [CAPABILITY]}},
    "group": {"require": {"groups": ["g99999"]}},
}


class Packing(Issuer):
    """Sends its keys as `pack` makes them."""

    def __init__(self, pack):
        super().__init__(["ES256"])
        self.pack = pack

    def answer(self, path, authorization):
        status, body = super().answer(path, authorization)
        return status, self.pack(body) if path == "/jwks" else body


@pytest.fixture(scope="module")
def issuers():
    issuers = {name: Issuer(["ES256"]) for name in SETTINGS}
    for issuer in issuers.values():
        issuer.start()
    yield issuers
    for issuer in issuers.values():
        issuer.stop()


@pytest.fixture(scope="module")
def stack(issuers, tmp_path_factory):
    config = {
        "issuers": [trusting(issuers[name], **SETTINGS[name]) for name in SETTINGS],
        # A debug build on a busy machine reads a megabyte slowly.
        "decision": {"timeout": "10s"},
    }
    with Stack(tmp_path_factory.mktemp("dialects"), config) as stack:
        yield stack


@pytest.fixture
def ask(stack, issuers, subject):
    return lambda name, /, **claims: stack.get(
        token=issuers[name].token(sub=subject, **claims)
    )


@pytest.fixture(scope="module")
def ask_opted_in(issuers, tmp_path_factory):
    issuer = issuers["plain"]
    config = {"issuers": [trusting(issuer, allow_id_token_claims=True)]}
    with Stack(tmp_path_factory.mktemp("opted-in"), config) as stack:
        yield lambda **claims: stack.get(token=issuer.token(**claims))


def certificate_of(private):
    name = x509.Name.from_rfc4514_string("CN=issuer")
    expired = datetime(2020, 1, 1, tzinfo=UTC)
    builder = x509.CertificateBuilder(
        name, name, private.public_key(), 1, expired, expired
    )
    return builder.sign(private, hashes.SHA256())


def test_a_modulus_may_have_a_leading_zero(running, start_stack):
    issuer = running(Issuer())
    jwk = issuer.keys[0].jwk
    jwk["n"] = base64url(b"\0" + base64.urlsafe_b64decode(jwk["n"] + "=="))
    stack = start_stack({"issuers": [trusting(issuer)]})
    assert stack.get(token=issuer.token()).refusal == ALLOWED
    assert stack.get(token=issuer.token(key=Key(kid=jwk["kid"]))).refusal == INVALID


@pytest.mark.parametrize("place", ["x5c", "file"])
def test_a_certificate_may_carry_the_key(running, start_stack, tmp_path, place):
    issuer, private = running(Issuer([])), rsa.generate_private_key(65537, 2048)
    certificate, path = certificate_of(private), tmp_path / "issuer.pem"
    path.write_bytes(certificate.public_bytes(serialization.Encoding.PEM))
    leaf = base64.b64encode(certificate.public_bytes(serialization.Encoding.DER))
    issuer.odd_keys = [{"kty": "RSA", "kid": 7, "x5c": [leaf.decode()]}]
    settings = {"jwks_file": str(path)} if place == "file" else {}
    stack = start_stack({"issuers": [trusting(issuer, **settings)]})
    token = jwt.encode(issuer.claims(), private, "RS256", {"kid": "7"})
    assert stack.get(token=token).refusal == ALLOWED


@pytest.mark.filterwarnings("ignore:.*key is 1024 bits")
def test_a_short_key_is_unusable_and_every_message_says_why(
    running, start_stack, tmp_path
):
    issuer, private = running(Issuer([])), rsa.generate_private_key(65537, 1024)
    jwk = jwt.algorithms.RSAAlgorithm.to_jwk(private.public_key(), as_dict=True)
    issuer.odd_keys = [{**jwk, "kid": "short"}]
    config = {"issuers": [trusting(issuer)]}
    check = Service(tmp_path, config).cli("check")
    assert check.returncode == 1
    assert "1024 bits" in check.stdout + check.stderr

    issuer.keys = [Key()]
    stack = start_stack(config)
    token = jwt.encode(issuer.claims(), private, "RS256", {"kid": "short"})
    reply = stack.get(token=token)
    assert reply.refusal == INVALID
    assert "1024 bits" in reply.message
    assert stack.metric("issuer_keys") == 1


@pytest.mark.parametrize(
    "pack",
    [
        gzip.compress,
        lambda body: body.decode().encode("utf-8-sig"),
        lambda body: body.decode().encode("utf-16"),
        lambda body: json.dumps(json.loads(body)["keys"]).encode(),
        lambda body: json.dumps(json.loads(body)["keys"][0]).encode(),
    ],
    ids=["gzip", "byte order mark", "UTF-16", "bare list", "bare key"],
)
def test_keys_are_read_however_they_are_packed(running, start_stack, pack):
    issuer = running(Packing(pack))
    stack = start_stack({"issuers": [trusting(issuer)]})
    assert stack.get(token=issuer.token()).refusal == ALLOWED


def test_the_size_limit_counts_what_is_decompressed(running, tmp_path):
    issuer = running(Packing(lambda body: zlib.compress(body + b" " * 2**24, wbits=31)))
    check = Service(tmp_path, {"issuers": [trusting(issuer)]}).cli("check")
    assert check.returncode == 1
    assert "over 1 MiB" in check.stdout + check.stderr


@pytest.mark.parametrize("keys_refresh", ["1s", "1h"], ids=["refresh", "reload"])
def test_an_emptied_key_file_withdraws_every_key(start_stack, tmp_path, keys_refresh):
    issuer, path = Issuer(["ES256"]), tmp_path / "keys.json"
    path.write_text(json.dumps(issuer.jwks()))
    entry = trusting(issuer, jwks_file=str(path), keys_refresh=keys_refresh)
    stack, token = start_stack({"issuers": [entry]}), issuer.token()
    assert stack.get(token=token).refusal == ALLOWED
    path.write_text('{"keys": []}')
    if keys_refresh == "1h":
        assert stack.service.reload()
    wait_until(lambda: stack.get(token=token).status != 200, "the withdrawal")
    assert stack.metric("issuer_keys") == 0


@pytest.mark.parametrize(
    ("roles", "expected"),
    [
        ({"user": {"1": "example.org"}}, ALLOWED),
        ({"guest": {"user": "example.org"}}, NOT_GRANTED),
        ({"user": False}, NOT_GRANTED),
    ],
    ids=str,
)
def test_roles_may_be_the_keys_of_an_object(ask, roles, expected):
    assert ask("role", **{ZITADEL_ROLES: roles}).refusal == expected


@pytest.mark.parametrize("claim", ["at_hash", "auth_time"])
def test_a_mark_of_id_tokens_is_named_and_can_be_allowed(ask, ask_opted_in, claim):
    claims = {claim: 1, "scope": None, "client_id": None}
    reply = ask("plain", **claims)
    assert reply.refusal == INVALID
    assert claim in reply.message
    assert "allow_id_token_claims" in reply.message
    assert ask_opted_in(**claims).refusal == ALLOWED


def test_null_stands_for_a_claim_that_is_left_out(stack, issuers, subject):
    issuer = issuers["plain"]
    claims = issuer.claims(sub=subject) | dict.fromkeys(["nbf", "azp", "cnf", "typ"])
    assert stack.get(token=issuer.keys[0].sign(claims)).refusal == ALLOWED
    assert stack.get(token=issuer.keys[0].sign(claims | {"exp": None})).status == 401


@pytest.mark.parametrize(
    ("held", "expected"),
    [
        (f"{CAPABILITY}#aai.example.org", ALLOWED),
        ("URN:GEANT:Example.org:res:reana", ALLOWED),
        ("urn:geant:example.org:res:REANA", NOT_GRANTED),
    ],
)
def test_a_capability_is_found_in_userinfo_in_its_normal_form(
    ask, issuers, subject, held, expected
):
    issuers["capability"].userinfo[subject] = {"entitlements": [held]}
    assert ask("capability", groups=["other"]).refusal == expected


def test_userinfo_may_hold_100_000_groups(ask, issuers, subject):
    groups = [f"g{number}" for number in range(100_000)]
    issuers["group"].userinfo[subject] = {"groups": groups}
    assert ask("group").received.header("x-reana-user-groups").startswith("g0,g1,")
