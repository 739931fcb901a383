"""Brokered trust between two whole stacks, in both directions, and a third."""

import contextlib
import hashlib
import json
import time
from types import SimpleNamespace

import jwt
import pytest

from databases import PostgresStore, accounts, mappings, report, succeed
from devkit.instance import ACCESS_TOKEN
from devkit.issuer import Issuer, email_of
from federation import (
    ADMIN,
    ALLOWED,
    INVALID,
    NOT_FOR_PEERS,
    NOT_GRANTED,
    UNKNOWN,
    Member,
    Researcher,
    claims_of,
    eventually,
    link,
)
from reana_server import KEY, SIDE_BY_SIDE
from support import PROTECTED, PUBLIC, trusting
from terminal import Terminal, offering

LEGACY = "a-token-of-reana-itself"
SHARE = {"groups": ["escape", "atlas"], "scopes": ["openid", "profile"]}
ROUTES = [
    {"path": "/api/secrets/**", "access": "user", "peers": "deny"},
    {"path": "/api/launch", "access": "deny"},
]


@pytest.fixture(scope="module")
def world(postgres, tmp_path_factory):
    """r1 and r2 are alike. r3 only receives, and provisions.

    Both let in the users of `guests`, but neither may speak for them.
    """
    directory = tmp_path_factory.mktemp("world")
    with contextlib.ExitStack() as parts:
        r1, r2, r3 = (
            Member(name, directory, parts.enter_context) for name in ("r1", "r2", "r3")
        )
        guests = parts.enter_context(Issuer(["ES256"]))
        for own, other in ((r1, r2), (r2, r1)):
            own.store = PostgresStore(postgres.database("0.9.5"))
            own.store.add_token_holders({"holder@example.org": LEGACY})
            own.store.insert_user("admin@example.org", id_=ADMIN)
            config = own.config(
                other.as_peer(share=SHARE, require={"groups": ["escape"]}),
                r3.as_peer(share={"groups": ["cms"], "claims": ["email", "name"]}),
            ) | {
                "store": {"url": own.store.url},
                "issuers": [offering(own.provider), trusting(guests)],
                "legacy": SIDE_BY_SIDE,
                "routes": ROUTES,
            }
            own.start(config, other.gateway(), r3.gateway(), env=KEY)
        receiving = {"outgoing": False, "provision": True}
        config = r3.config(
            r1.as_peer(**receiving),
            r2.as_peer(**receiving, require_incoming={"groups": ["cms"]}),
        )
        del config["federation"]["signing_keys"]
        r3.start(config)
        for own, other in ((r1, r2), (r2, r1), (r1, r3), (r2, r3)):
            own.wait_to_be_known_at(other)
        yield SimpleNamespace(r1=r1, r2=r2, r3=r3, guests=guests)


@pytest.fixture(params=["r1-to-r2", "r2-to-r1"])
def way(request, world):
    return [getattr(world, name) for name in request.param.split("-to-")]


@pytest.fixture
def home(way):
    return way[0]


@pytest.fixture
def away(way):
    return way[1]


@pytest.fixture
def unlinked(home, away):
    return Researcher(home, away)


@pytest.fixture
def user(unlinked):
    return unlinked.link()


def test_the_upstream_sees_the_peers_account_and_the_actor(home, away, user):
    for reply in (user.visit(), away.stack.get(token=user.peer_token())):
        expected = {
            "id": user.away_id,
            "email": user.away_email,
            "issuer": home.provider.url,
            "subject": user.subject,
            "auth": "peer",
            "actor": home.name,
        }
        header = reply.received.header
        assert {name: header(f"x-reana-user-{name}") for name in expected} == expected
    own = away.stack.get(token=user.away_token).received
    assert own.header("x-reana-user-actor") is None


def test_the_gateway_keeps_method_query_and_body(away, user):
    target, body = f"{PROTECTED}/a/workspace?file_name=a%2Fb", b"42" * 100_000

    reply = user.visit(target, "POST", body=body)

    assert (reply.received.method, reply.received.target) == ("POST", target)
    assert reply.received.body_sha256 == hashlib.sha256(body).hexdigest()
    assert away.stack.echo.targets[-1] == target


def test_a_peer_token_says_who_for_whom_and_only_what_is_shared(home, away, subject):
    token = home.token(
        subject, groups=["escape", "private"], roles=["boss"], name="A Researcher"
    )

    reply = home.exchange(away, token)

    answer = reply.json()
    minted = answer.pop("access_token")
    assert 290 <= answer.pop("expires_in") <= 300
    assert answer == {
        "issued_token_type": ACCESS_TOKEN,
        "token_type": "Bearer",
        "scope": "openid profile",
    }
    assert reply.headers["Cache-Control"] == "no-store"
    discovery = home.stack.get("/api/authz/.well-known/openid-configuration").json()
    keys = home.stack.get(discovery["jwks_uri"].removeprefix(home.url)).json()
    header = jwt.get_unverified_header(minted)
    assert header["typ"] == "reana-peer+jwt"
    key = jwt.PyJWKSet.from_dict(keys)[header["kid"]].key
    claims = jwt.decode(
        minted, key, ["ES256"], audience=away.issuer, issuer=home.issuer
    )
    original = {"format": "iss_sub", "iss": home.provider.url, "sub": subject}
    assert claims["sub_id"] == original
    assert claims["act"] == {"sub": home.issuer}
    assert claims["exp"] - claims["iat"] == 300
    assert claims["groups"] == ["escape"]
    for private in ("private", "boss", "A Researcher", email_of(subject)):
        assert private not in json.dumps(claims)


def test_a_peer_token_ends_no_later_than_the_original(home, away, subject):
    home.peer_token(away, home.token(subject))
    end = int(time.time()) + 40

    assert claims_of(home.peer_token(away, home.token(subject, exp=end)))["exp"] == end


def test_an_exchange_takes_the_rfcs_other_spellings(home, away, user):
    for changes in (
        {"audience": away.issuer},
        {"audience": [], "resource": away.issuer},
        {"subject_token_type": "urn:ietf:params:oauth:token-type:jwt"},
        {"requested_token_type": ACCESS_TOKEN},
    ):
        token = home.peer_token(away, user.token, **changes)
        assert away.stack.get(token=token).user_id == user.away_id


def test_scope_narrows_one_token_and_not_the_next(home, away, user):
    narrow = home.peer_token(away, user.token, scope="profile")

    assert claims_of(narrow)["scope"] == "profile"
    assert claims_of(user.peer_token())["scope"] == "openid profile"


def test_an_exchange_fails_with_the_rfcs_errors(home, away, subject):
    token = home.token(subject)
    kind = "urn:ietf:params:oauth:token-type:"
    for error, changes in (
        ("unsupported_grant_type", {"grant_type": "password"}),
        ("invalid_request", {"grant_type": []}),
        ("invalid_request", {"subject_token": []}),
        ("invalid_request", {"subject_token": [token, token]}),
        ("invalid_request", {"subject_token": "nonsense"}),
        ("invalid_request", {"subject_token": LEGACY}),
        ("invalid_request", {"subject_token": home.token(subject, iat=1, exp=2)}),
        ("invalid_request", {"subject_token": home.token(subject, aud="storage")}),
        ("invalid_request", {"subject_token": away.token(subject)}),
        ("invalid_request", {"subject_token_type": []}),
        ("invalid_request", {"subject_token_type": f"{kind}saml2"}),
        ("invalid_request", {"requested_token_type": f"{kind}refresh_token"}),
        ("invalid_request", {"actor_token": token, "actor_token_type": ACCESS_TOKEN}),
        ("invalid_request", {"audience": []}),
        ("invalid_target", {"audience": "nobody"}),
        ("invalid_target", {"audience": home.issuer}),
        ("invalid_target", {"subject_token": home.token(subject, groups=[])}),
        ("invalid_scope", {"scope": "email"}),
    ):
        reply = home.exchange(away, token, **changes)
        assert (reply.status, reply.json().get("error")) == (400, error), changes
        assert reply.json()["error_description"]
        assert token.encode() not in reply.body


def test_minted_tokens_are_cached_and_requests_counted(home, away, unlinked):
    def counts():
        requests = "peer_requests_total"
        return [
            home.stack.metric("peer_tokens_minted_total", peer=away.name),
            home.stack.metric(requests, peer=away.name, direction="outgoing"),
            away.stack.metric(requests, peer=home.name, direction="incoming"),
        ]

    before = counts()

    for _ in range(5):
        assert unlinked.visit().refusal == UNKNOWN

    assert [now - then for now, then in zip(counts(), before, strict=True)] == [1, 5, 5]


def test_the_gateway_refuses_before_anything_leaves(home, away, subject):
    left = f"cluster.peer_{away.name}.upstream_rq_total"
    token = home.token(subject)
    before = home.stack.envoy.stat(left)
    for refusal, options in (
        ((401, "missing_credentials"), {"token": None}),
        (
            (401, "missing_credentials"),
            {"token": None, "headers": {"Cookie": "session=1"}},
        ),
        ((401, "token_expired"), {"token": home.token(subject, iat=1, exp=2)}),
        (INVALID, {"token": away.token(subject)}),
        (NOT_GRANTED, {"token": home.token(subject, groups=["atlas"])}),
        (NOT_FOR_PEERS, {"token": None, "path": f"{PROTECTED}?access_token={LEGACY}"}),
        (
            home.stack.get("/api/launch", token=token).refusal,
            {"token": token, "path": "/api/launch"},
        ),
    ):
        assert home.through(away, **options).refusal == refusal, options
    assert home.stack.envoy.stat(left) == before
    assert home.stack.get(f"{PROTECTED}?access_token={LEGACY}").refusal == ALLOWED
    assert home.through(away, None, PUBLIC).user_id is None
    assert home.stack.envoy.stat(left) == before + 1


def test_a_peer_token_cannot_be_exchanged_again(world, home, away, user):
    token = user.peer_token()
    for onward in (home, world.r3):
        assert away.through(onward, token).refusal == NOT_FOR_PEERS
        assert away.exchange(onward, token).json()["error"] == "invalid_request"
    assert home.exchange(away, token).json()["error"] == "invalid_request"


def test_a_peer_token_is_worthless_at_home_and_at_a_third(world, home, away, user):
    token = user.peer_token()

    assert away.stack.get(token=token).refusal == ALLOWED
    assert home.stack.get(token=token).refusal == INVALID
    assert world.r3.stack.get(token=token).refusal == INVALID
    assert (
        away.stack.get(token=home.peer_token(world.r3, user.token)).refusal == INVALID
    )


def test_the_users_own_token_is_worthless_at_the_peer(away, user):
    assert away.stack.get(token=user.token).refusal == INVALID


def test_a_peer_speaks_only_for_the_issuers_it_vouches_for(world, home, away, subject):
    token = world.guests.token(sub=subject, groups=["escape"])

    assert away.stack.get(token=token).refusal == ALLOWED
    assert home.through(away, token).refusal == INVALID


def test_the_peers_key_signs_nothing_but_proper_peer_tokens(world, home, away, user):
    token, now = user.peer_token(), int(time.time())
    local = {"format": "iss_sub", "iss": away.provider.url, "sub": user.away_subject}
    assert away.stack.get(token=home.resign(token)).user_id == user.away_id
    for refusal, changes in (
        (INVALID, {"sub_id": local}),
        (INVALID, {"sub_id": None}),
        (INVALID, {"header": {"typ": "JWT"}}),
        (INVALID, {"aud": "reana"}),
        (INVALID, {"iss": away.provider.url}),
        ((401, "token_expired"), {"iat": now - 900, "exp": now - 600}),
        (NOT_GRANTED, {"groups": []}),
    ):
        reply = away.stack.get(token=home.resign(token, **changes))
        assert reply.refusal == refusal, changes
    assert away.stack.get(token=world.r3.resign(token)).refusal == INVALID


def test_a_peer_never_reaches_the_admin_account(home, away, subject):
    for provider in (home.provider, away.provider):
        succeed(
            away.service,
            *("identities", "add", "--email", "admin@example.org"),
            *("--issuer", provider.url, "--subject", subject),
        )

    assert away.stack.get(token=away.token(subject)).user_id == ADMIN
    assert home.through(away, home.token(subject)).refusal == NOT_FOR_PEERS


@pytest.mark.parametrize(
    ("method", "path"),
    [
        ("GET", "/api/secrets/x"),
        ("PUT", "/api/token"),
        ("GET", "/api/gitlab/projects"),
        ("POST", f"{PROTECTED}/a/open/jupyter"),
        ("GET", f"{PROTECTED}/a/interactive-session-secret"),
        ("GET", "/api/you"),
        ("GET", "/api/%79ou"),
    ],
)
def test_routes_shut_peers_out(away, user, method, path):
    assert away.stack.request(method, path, token=user.away_token).refusal == ALLOWED
    assert user.visit(path, method).refusal == NOT_FOR_PEERS


def test_a_user_links_alone_and_the_audit_log_names_the_peer(home, away, unlinked):
    token = unlinked.peer_token()
    assert unlinked.visit().refusal == UNKNOWN
    assert link(away.stack, token, "wrong").refusal == (403, "link_proof_invalid")

    assert link(away.stack, token, unlinked.away_token).json()["linked"]

    assert unlinked.visit().user_id == unlinked.away_id
    assert away.store.sql(
        f"SELECT idp_iss, actor FROM {away.store.audit_table} WHERE idp_sub = %s",
        unlinked.subject,
    ) == [(home.provider.url, f"self-service via {home.name}")]


def test_a_legacy_token_proves_the_account_at_the_peer(home, away, subject):
    token = home.token(subject)

    assert link(away.stack, home.peer_token(away, token), LEGACY).status == 200

    email = home.through(away, token).received.header("x-reana-user-email")
    assert email == "holder@example.org"


def test_a_peer_token_is_no_proof_of_an_account(away, user, subject):
    reply = link(away.stack, away.token(subject), user.peer_token())

    assert reply.refusal == NOT_FOR_PEERS
    assert mappings(away.store, subject) == []


def test_link_via_joins_two_logins(world, tmp_path):
    user, terminal = Researcher(world.r1, world.r2), Terminal(tmp_path)
    for member, subject in ((world.r1, user.subject), (world.r2, user.away_subject)):
        member.provider.grants.user = {"sub": subject, "groups": ["escape"]}
        terminal.login(member.stack)

    done = terminal.run("link", "--server", world.r2.url, "--via", world.r1.url)

    assert user.away_email in done.stdout + done.stderr
    assert user.visit().user_id == user.away_id


def test_an_operator_imports_the_links(home, away, unlinked):
    counts = report(
        away.service,
        *("identities", "import", "--issuer", home.provider.url, "--csv", "-"),
        "--apply",
        stdin=f"email,sub\n{unlinked.away_email},{unlinked.subject}\n",
    )["counts"]

    assert counts["matched"] == 1
    assert unlinked.visit().user_id == unlinked.away_id


def test_an_import_maps_nobody_to_an_account_that_a_peer_created(world, subject):
    r1, r3 = world.r1, world.r3
    assert r1.through(r3, r1.token(subject)).refusal == ALLOWED

    (row,) = report(
        r3.service,
        *("identities", "import", "--issuer", r3.provider.url, "--csv", "-"),
        stdin=f"email,sub\n{email_of(subject)},{subject}\n",
    )["rows"]

    assert row["status"] == "conflicting"
    assert "peer" in row["reason"]


def test_provisioning_and_require_go_by_peer(world, subject):
    r1, r2, r3 = world.r1, world.r2, world.r3
    first, second = r1.token(subject), f"{subject}-2"

    assert r1.through(r2, first).refusal == UNKNOWN
    assert accounts(r2.store, email_of(subject)) == []
    email = r1.through(r3, first).received.header("x-reana-user-email")
    assert email == email_of(subject)
    assert r2.through(r3, r2.token(second)).refusal == NOT_GRANTED
    assert r2.through(r3, r2.token(second, groups=["cms"])).refusal == ALLOWED


def test_a_shared_email_does_not_open_an_existing_account(world, subject):
    r1, r3 = world.r1, world.r3
    assert r3.stack.get(token=r3.token(subject)).refusal == ALLOWED

    assert r1.through(r3, r1.token(subject)).refusal == (403, "account_link_required")


def test_a_block_at_home_holds_although_a_token_is_cached(home, away, user):
    assert user.visit().refusal == ALLOWED

    succeed(home.service, "users", "block", user.email)

    eventually((403, "user_blocked"), user.visit)
    assert home.exchange(away, user.token).json()["error"] == "invalid_request"
    assert away.stack.get(token=user.away_token).refusal == ALLOWED


def test_a_block_at_the_peer_holds(home, away, user):
    assert user.visit().refusal == ALLOWED

    succeed(away.service, "users", "block", user.away_email)

    eventually((403, "user_blocked"), user.visit)
    assert home.stack.get(token=user.token).refusal == ALLOWED


@pytest.mark.parametrize("side", ["home", "away"])
def test_revoking_the_original_token_holds_on_either_side(world, side):
    user = Researcher(world.r1, world.r2).link()
    assert user.visit().refusal == ALLOWED

    succeed(
        getattr(user, side).service,
        *("tokens", "revoke", "--jti", claims_of(user.token)["jti"]),
        *("--issuer", world.r1.provider.url),
    )

    eventually((401, "token_revoked"), user.visit)


def test_no_token_is_logged(home, away, user):
    assert home.through(away, None, f"{PROTECTED}?access_token={user.token}").user_id
    signatures = [each.rsplit(".", 1)[1] for each in (user.token, user.peer_token())]

    for member in (home, away):
        log = member.service.output() + member.stack.envoy.log
        assert not any(signature in log for signature in signatures)


def test_check_tries_each_peer(world):
    lines = succeed(world.r3.service, "check").splitlines()

    for name in ("r1", "r2"):
        assert any(line.startswith("ok") and f"peer {name}" in line for line in lines)
