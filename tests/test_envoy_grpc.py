"""The ext_authz API called directly, with messages from Envoy's own definitions."""

import json

import grpc
import pytest
from envoy.service.auth.v3.external_auth_pb2 import CheckRequest
from envoy.service.auth.v3.external_auth_pb2_grpc import AuthorizationStub

from support import PROTECTED, PUBLIC, grpc_channel, grpc_health

OK = grpc.StatusCode.OK.value[0]


@pytest.fixture(scope="module")
def check(stack):
    with grpc_channel(stack.service) as channel:
        yield lambda request: AuthorizationStub(channel).Check(request, timeout=10)


def http_request(path, headers=(), *, raw=False):
    request = CheckRequest()
    http = request.attributes.request.http
    http.method, http.host, http.path = "GET", "reana.example.org", path
    for name, value in headers:
        if raw:
            http.header_map.headers.add(key=name, raw_value=value.encode())
        else:
            http.headers[name] = value
    return request


def refusal(response):
    # Envoy goes by the status alone: code 0 lets even a denied_response through.
    assert response.status.code != OK
    denied = response.denied_response
    return denied.status.code, json.loads(denied.body)["code"]


@pytest.mark.parametrize("raw", [False, True], ids=["map", "raw"])
def test_every_identity_header_is_overwritten_or_removed(check, issuer, raw):
    headers = [("authorization", f"Bearer {issuer.token()}"), ("x_reana_user_id", "x")]

    response = check(http_request(PROTECTED, headers, raw=raw))

    assert response.HasField("status")
    assert response.status.code == OK
    options = response.ok_response.headers
    for option in options:
        assert not option.append.value
        assert option.append_action == option.OVERWRITE_IF_EXISTS_OR_ADD
    values = {option.header.key: option.header.value for option in options}
    removed = set(response.ok_response.headers_to_remove)
    assert removed.isdisjoint(values)
    assert removed >= {"authorization", "x_reana_user_id", "x-reana-user-actor"}
    assert response.dynamic_metadata["user_id"] == values["x-reana-user-id"]
    assert response.dynamic_metadata["reason"] == "authenticated"


def test_anonymous_allow_removes_identity_headers_that_it_was_not_shown(check):
    response = check(http_request(PUBLIC))

    names = ("id", "email", "issuer", "subject", "roles", "groups", "auth", "actor")
    assert response.status.code == OK
    assert set(response.ok_response.headers_to_remove) >= {
        f"x-reana-user-{name}" for name in names
    }
    assert dict(response.dynamic_metadata) == {"reason": "public"}


def test_separate_authorization_headers_are_all_read(check, issuer):
    headers = [("authorization", f"Bearer {issuer.token(sub=sub)}") for sub in "ab"]
    response = check(http_request(PROTECTED, headers, raw=True))
    assert refusal(response) == (400, "ambiguous_credentials")


@pytest.mark.parametrize(
    "attributes",
    [None, {"source": {"principal": "spiffe://cluster/tcp"}}, {"request": {}}],
    ids=["empty", "tcp", "no http"],
)
def test_check_without_an_http_request_is_denied(check, attributes):
    response = check(CheckRequest(attributes=attributes))
    assert refusal(response) == (400, "invalid_request")


@pytest.mark.parametrize(
    ("size", "compression"), [(5 << 20, None), (5000, grpc.Compression.Gzip)]
)
def test_huge_or_compressed_check_is_a_denial_and_no_error(stack, size, compression):
    request = http_request(PUBLIC)
    request.attributes.request.http.body = "x" * size
    with grpc_channel(stack.service) as channel:
        stub = AuthorizationStub(channel)
        response = stub.Check(request, timeout=10, compression=compression)
    assert refusal(response) == (400, "invalid_request")


@pytest.mark.parametrize(
    "path",
    [
        "",
        "*",
        "api/ping",
        "/api/you/../ping",
        "/api/you/%2e%2e/ping",
        "/api/you/%252e%252e/ping",
        "/api/you/..;/ping",
        "/api/you#/../ping",
        "/api/ping%00/../you",
        "/api/ping%",
        "/API/../api/you",
    ],
)
def test_path_that_envoy_would_tidy_or_reject_is_never_public(check, path):
    status, _ = refusal(check(http_request(path)))
    assert status in (400, 401)


@pytest.mark.parametrize("name", ["", "envoy.service.auth.v3.Authorization"])
def test_grpc_health_says_serving(stack, name):
    assert grpc_health(stack.service, name) == "SERVING"
