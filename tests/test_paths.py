"""No spelling of a path is let through more easily than what uWSGI reads in it."""

import json
import random
from collections import Counter
from urllib.parse import quote, urlsplit

import pytest
from envoy.service.auth.v3.external_auth_pb2 import CheckRequest
from envoy.service.auth.v3.external_auth_pb2_grpc import AuthorizationStub

from reana_server import seen
from support import grpc_channel

ROUTES = [
    {"path": "/api/secrets/**", "access": "deny"},
    {"path": "/api/workflows/*/specification", "require": {"groups": ["cms"]}},
]
#: For each of Flask's rules, the callers who must not get there.
KEPT_OUT = {
    "/api/you": ["anonymous"],
    "/api/workflows": ["anonymous"],
    "/api/workflows/<workflow>/workspace/<path:name>": ["anonymous"],
    "/api/workflows/<workflow>/specification": ["anonymous", "user"],
    "/api/secrets": ["anonymous", "user", "member"],
}
PLAIN = [
    "/api/you",
    "/api/workflows",
    "/api/workflows/w/workspace/a/b.txt",
    "/api/workflows/w/specification",
    "/api/secrets",
]
SLASHES = ["//", "%2F", "%2f", "/./", "/%2e/", "%2F%2F", "%252F", "\\", "%5C", "/;/"]
DETOURS = ["ping", "static", "oauth", "api", "a;b", "%3F", "%23", "%00", "%ff", "", "."]
# uWSGI takes the two bytes after any % for its digits, even a slash.
DETOURS += ["a%/b", "a%2/b"]
UPS = ["..", "..", "%2e%2e", ".%2E", "%252e%252e", "..;", "..."]
ENDINGS = ["/", "/.", "/..", "%00", "%20", "%0a", ";a", "%3Fa", "#a", "#/../ping"]
ENDINGS += [
    "?/../ping",
    "?",
    "/../ping",
    "/../../..",
    "%2F..%2Fping",
    "%",
    "%2",
    "%zz",
    "%/",
]


@pytest.fixture(scope="module")
def bridge(reana, issuer, tmp_path_factory):
    config = reana.config(issuer, routes=ROUTES)
    with reana.behind(tmp_path_factory.mktemp("bridge"), config) as stack:
        yield stack


@pytest.fixture(scope="module")
def verdict(bridge, issuer):
    """The service's code for a path that no proxy has tidied; None lets it in."""
    tokens = {
        "user": issuer.token(groups=["other"]),
        "member": issuer.token(groups=["cms"]),
    }

    def ask(caller, path):
        request = CheckRequest()
        http = request.attributes.request.http
        http.method, http.host, http.path = "GET", "reana.example.org", path
        if caller != "anonymous":
            http.headers["authorization"] = f"Bearer {tokens[caller]}"
        response = AuthorizationStub(channel).Check(request, timeout=10)
        if response.status.code == 0:
            return None
        return json.loads(response.denied_response.body)["code"]

    with grpc_channel(bridge.service) as channel:
        yield ask


def disguised(path, chance):
    """The path with a few of the things that servers read differently."""

    def slash():
        return chance.choice(SLASHES) if chance.random() < 0.15 else "/"

    def letter(plain):
        forms = [f"%{ord(plain):02x}", f"%{ord(plain):02X}", f"%25{ord(plain):02x}"]
        return chance.choice(forms) if chance.random() < 0.04 else plain

    odd = ""
    for segment in path.split("/")[1:]:
        if chance.random() < 0.25:
            odd += slash() + chance.choice(DETOURS) + slash() + chance.choice(UPS)
        odd += slash() + "".join(map(letter, segment))
    if chance.random() < 0.25:
        odd += chance.choice(ENDINGS)
    return odd if odd.startswith("/") else f"/{odd}"


def rule_reached(reana, path):
    """Flask's rule for a path, after its redirect if it answers with one."""
    reply = reana.request("GET", path)
    if reply.status == 308:
        reply = reana.request("GET", urlsplit(reply.headers["Location"]).path)
    return seen(reply)["rule"]


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_no_spelling_opens_a_route_that_uwsgi_reads_as_closed(reana, verdict, seed):
    chance = random.Random(seed)
    paths = {disguised(chance.choice(PLAIN), chance) for _ in range(1000)}
    reached, let_in = Counter(), []

    for path in sorted(paths - set(PLAIN)):
        rule = rule_reached(reana, path)
        reached[rule] += 1
        for caller in KEPT_OUT.get(rule, []):
            if verdict(caller, path) is None:
                let_in.append((caller, path, rule))

    assert not let_in
    assert all(reached[rule] >= 15 for rule in KEPT_OUT), reached


@pytest.mark.parametrize(
    ("caller", "path", "code"),
    [
        ("anonymous", "/api/ping", None),
        ("anonymous", "/api/ping/../you", "missing_credentials"),
        ("user", "/api//you", None),
        ("user", "/api/workflows/w%2Fspecification", "access_not_granted"),
        ("member", "/api/workflows/w%2Fspecification", None),
        ("member", "/api/%2573ecrets", "route_denied"),
        ("member", "api/you", "invalid_request"),
    ],
)
def test_path_must_satisfy_the_rule_of_every_reading(verdict, caller, path, code):
    assert verdict(caller, path) == code


@pytest.mark.parametrize("safe", ["/", ""], ids=["slashes", "encoded-slashes"])
@pytest.mark.parametrize(
    "name",
    [
        "my results/plot 1.png",
        "données/résumé é.txt",
        "結果/図.pdf",
        "out/100% a+b&c=d.txt",
        "out/a%2Fb%20c.txt",
        "out/why? #1; a\\b ..txt ",
    ],
)
def test_workspace_file_keeps_its_name(bridge, issuer, name, safe):
    token, workspace = issuer.token(groups=[]), "/api/workflows/w/workspace"
    content = f"{name}{safe}".encode()
    upload = f"{workspace}?file_name={quote(name)}"
    download = f"{workspace}/{quote(name, safe=safe)}"

    assert bridge.request("POST", upload, token=token, body=content).status == 200

    assert bridge.get(download, token=token).body == content
    assert bridge.get(download).refusal == (401, "missing_credentials")
