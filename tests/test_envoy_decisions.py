"""What clients and upstreams see of the service's decisions, through real Envoy."""

import uuid
from urllib.parse import unquote

import pytest

from support import PROTECTED, PUBLIC, Stack, trusting

IDENTITY = ("id", "email", "issuer", "subject", "roles", "groups", "auth", "actor")
FORGED = [
    *(f"x-reana-user-{name}" for name in IDENTITY),
    "x-reana-user-id",
    "X-REANA-USER-ID",
    "x_reana_user_id",
    "X_Reana-User_Id",
    "x.reana.user.id",
    "x-reana-user_groups",
    "x-reana-user-truncated",
    "x-reana-user-yet-to-be-defined",
    "x-reana-user",
]


def lenient(config):
    """Turn Envoy's own protections off, and have it send headers in their raw form."""
    (listener,) = config["static_resources"]["listeners"]
    manager = listener["filter_chains"][0]["filters"][0]["typed_config"]
    del manager["normalize_path"], manager["merge_slashes"]
    del manager["common_http_protocol_options"]["headers_with_underscores_action"]
    (authz,) = (f for f in manager["http_filters"] if f["name"].endswith("ext_authz"))
    authz["typed_config"]["encode_raw_headers"] = True


@pytest.fixture(scope="module", params=["shipped", "lenient-raw"])
def proxy(request, issuer, tmp_path_factory):
    """The shipped configuration, then one that leaves everything to the service."""
    if request.param == "shipped":
        yield request.getfixturevalue("stack")
        return
    config = {"issuers": [trusting(issuer)]}
    with Stack(tmp_path_factory.mktemp("lenient"), config, edit=lenient) as stack:
        yield stack


@pytest.fixture(scope="module")
def bearer_stack(issuer, tmp_path_factory):
    config = {"issuers": [trusting(issuer)], "upstream": {"mode": "bearer"}}
    with Stack(tmp_path_factory.mktemp("bearer"), config) as stack:
        yield stack


def identity(received):
    return [(name, value) for name, value in received.headers if "user" in name]


def test_upstream_learns_who_the_user_is(proxy, issuer):
    token = issuer.token(sub="analyst", groups=["atlas", "cms"], roles=["reader"])

    found = dict(identity(proxy.get(token=token).received))

    user_id = found.pop("x-reana-user-id")
    assert str(uuid.UUID(user_id)) == user_id
    assert found == {
        "x-reana-user-email": "analyst@example.org",
        "x-reana-user-issuer": issuer.url,
        "x-reana-user-subject": "analyst",
        "x-reana-user-groups": "atlas,cms",
        "x-reana-user-roles": "reader",
        "x-reana-user-auth": "jwt",
    }


@pytest.mark.parametrize("path", [PROTECTED, PUBLIC])
def test_forged_identity_headers_change_nothing_for_a_user(proxy, issuer, path):
    token = issuer.token()
    honest = proxy.get(path, token=token).received

    forged = proxy.get(path, token=token, headers=[(name, "x") for name in FORGED])

    assert sorted(identity(forged.received)) == sorted(identity(honest))


@pytest.mark.parametrize("path", ["/api/ping", "/api/config", "/api/ping?a=b"])
def test_public_route_passes_without_any_identity(proxy, path):
    received = proxy.get(path, headers=[(name, "x") for name in FORGED]).received
    assert received.target == path
    assert identity(received) == []


def test_client_cannot_have_the_identity_dropped_as_hop_by_hop(proxy, issuer):
    headers = {"Connection": "x-reana-user-id"}
    assert proxy.get(token=issuer.token(), headers=headers).user_id


def test_other_headers_pass_even_when_they_are_not_utf8(proxy, issuer):
    headers = {"x-reana-csrf": "kept", "x-note": "caf\xe9"}
    received = proxy.get(token=issuer.token(), headers=headers).received
    assert {name: received.header(name) for name in headers} == headers


@pytest.mark.parametrize("path", [PROTECTED, PUBLIC])
def test_no_credential_reaches_the_upstream(proxy, issuer, path):
    token = issuer.token()
    headers = [
        ("X-Gitlab-Token", "secret"),
        ("X_Gitlab_Token", "secret"),
        ("Cookie", "theme=dark; session=secret; remember_token=x; reana_at=x; lang=en"),
    ]

    reply = proxy.get(f"{path}?access_token={token}", token=token, headers=headers)

    assert reply.received.header("cookie") == "theme=dark; lang=en"
    assert reply.received.header("authorization") is None
    assert b"secret" not in reply.body
    assert token.encode() not in reply.body


@pytest.mark.parametrize(
    "cookies",
    [["session=secret"], ["a=1", "session=secret"], ["a=caf\xe9; session=secret"]],
    ids=str,
)
def test_session_cookie_is_removed_wherever_it_stands(proxy, issuer, cookies):
    headers = [("Cookie", cookie) for cookie in cookies]
    reply = proxy.get(token=issuer.token(), headers=headers)
    assert reply.user_id
    assert b"secret" not in reply.body


@pytest.mark.parametrize(
    ("sent", "kept"),
    [
        ("?access_token={}", ""),
        (
            "?access%5Ftoken={}&flag&&e=;&q=a%20b+c%2f&q=%zz",
            "?flag&&e=;&q=a%20b+c%2f&q=%zz",
        ),
    ],
)
def test_query_loses_the_token_and_nothing_else(proxy, issuer, sent, kept):
    path = "/api/workflows/w/workspace/a%2Fb%20c.txt"
    reply = proxy.get(path + sent.format(issuer.token()))
    assert reply.user_id
    assert reply.received.target == path + kept


@pytest.mark.parametrize(
    ("query", "authorizations"),
    [
        ("?access_token={b}", ["Bearer {a}"]),
        ("", ["Bearer {a}", "Bearer {b}"]),
        ("", ["Bearer {a}", "Basic anVuaw=="]),
    ],
    ids=str,
)
def test_two_credentials_are_refused(proxy, issuer, query, authorizations):
    tokens = {"a": issuer.token(), "b": issuer.token(sub="colleague")}
    headers = [("Authorization", value.format(**tokens)) for value in authorizations]

    reply = proxy.get(PROTECTED + query.format(**tokens), headers=headers)

    assert reply.refusal == (400, "ambiguous_credentials")


def test_malformed_authorization_is_a_bad_request(stack):
    reply = stack.get(headers={"Authorization": "Bearer"})
    assert reply.refusal == (400, "malformed_credentials")


@pytest.mark.parametrize(
    ("claims", "code", "challenge_error"),
    [
        (None, "missing_credentials", False),
        ({"aud": "another-service"}, "invalid_token", True),
        ({"iss": 'a"b\r\nx-injected: \N{SNOWMAN}'}, "invalid_token", True),
        ({"iat": 1, "exp": 2}, "token_expired", True),
    ],
)
def test_denial_is_json_with_a_challenge(stack, issuer, claims, code, challenge_error):
    path = f"/api/{uuid.uuid4()}"

    reply = stack.get(path, token=claims and issuer.token(**claims))

    assert reply.refusal == (401, code)
    assert reply.headers["content-type"].startswith("application/json")
    assert reply.json().keys() == {"code", "message", "request_id"}
    assert reply.message
    challenge = reply.headers["www-authenticate"]
    assert challenge.split()[0] == "Bearer"
    # RFC 6750, section 3.1: a request without credentials gets no error code.
    assert ('error="invalid_token"' in challenge) == challenge_error
    assert "x-injected" not in reply.headers
    assert path not in stack.echo.targets


@pytest.mark.parametrize(
    ("path", "headers"),
    [
        (PROTECTED, {"x-reana-user-id": str(uuid.UUID(int=0))}),
        (PROTECTED, {"X-Forwarded-Uri": PUBLIC, "X-Original-URI": PUBLIC}),
        (PROTECTED, {"X-Envoy-Original-Path": PUBLIC, "X-Original-URL": PUBLIC}),
        (PROTECTED, {"User-Agent": "kube-probe/1.31"}),
        (PROTECTED, {"User-Agent": "Envoy/HC"}),
        (PROTECTED, {"Host": "REANA.EXAMPLE.ORG"}),
        (PROTECTED, {"Cookie": "session=secret"}),
        ("/api/you?/../ping", {}),
        ("/api/ping/../you", {}),
        ("/api/ping/%2e%2e/you", {}),
        ("/api/ping%2f..%2fyou", {}),
        ("/api/ping%2F..%2Fyou", {}),
        ("/api/ping/..;/you", {}),
        ("/api/ping\\..\\you", {}),
        ("/api/you%2f..%2fping", {}),
        ("/api/ping%3Fa", {}),
        ("//api//you", {}),
        ("/%61pi/you", {}),
    ],
    ids=str,
)
def test_nothing_makes_a_protected_route_public(proxy, path, headers):
    assert proxy.get(path, headers=headers).refusal == (401, "missing_credentials")


def test_claims_are_encoded_on_their_way_into_headers(proxy, issuer):
    subject = "CN=J\N{LATIN SMALL LETTER O WITH STROKE}, O=50%"
    groups = [
        "a,b",
        "100%",
        "a\r\nx-injected: 1",
        "Z\N{LATIN SMALL LETTER U WITH DIAERESIS}rich",
    ]

    received = proxy.get(token=issuer.token(sub=subject, groups=groups)).received

    assert received.header("x-injected") is None
    assert unquote(received.header("x-reana-user-subject")) == subject
    sent = received.header("x-reana-user-groups")
    assert sent.isascii()
    assert sorted(map(unquote, sent.split(","))) == sorted(groups)


@pytest.mark.parametrize(
    "claims", [["groups"], ["roles"], ["groups", "roles"]], ids=str
)
def test_long_lists_are_cut_to_the_header_budget_and_say_so(stack, issuer, claims):
    names = [f"experiment/working-group-{number}" for number in range(300)]

    received = stack.get(token=issuer.token(**dict.fromkeys(claims, names))).received

    lines = [f"{name}: {value}\r\n" for name, value in identity(received)]
    assert sum(map(len, lines)) < 4096
    assert sorted(received.header("x-reana-user-truncated").split(",")) == claims
    # One list may leave no room for the other, but no name is cut in two.
    lists = [received.header(f"x-reana-user-{claim}") for claim in claims]
    assert set(",".join(filter(None, lists)).split(",")) < set(names)


@pytest.mark.parametrize("padding", [6_500, 23_500], ids=["9 kB", "just under 32 KiB"])
def test_large_token_works_in_header_and_query_at_once(proxy, issuer, padding):
    token = issuer.token(padding="x" * padding)
    assert proxy.get(f"{PROTECTED}?access_token={token}", token=token).user_id


def test_token_over_32_kib_is_refused_by_the_service_not_by_envoy(stack, issuer):
    token = issuer.token(padding="x" * 24_600)
    assert stack.get(token=token).refusal == (401, "invalid_token")


@pytest.mark.parametrize("place", ["header", "query"])
def test_bearer_mode_also_hands_the_token_on(bearer_stack, issuer, place):
    token = issuer.token()
    reply = bearer_stack.get(
        f"{PROTECTED}?a=1" + (f"&access_token={token}" if place == "query" else ""),
        token=token if place == "header" else None,
        headers={"Cookie": "session=secret"},
    )
    assert reply.user_id
    assert reply.received.header("authorization") == f"Bearer {token}"
    assert reply.received.header("cookie") is None
    assert reply.received.target == f"{PROTECTED}?a=1"
