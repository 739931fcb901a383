"""Discovery, the list of issuers and whoami, through Envoy."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from databases import accounts, audit
from devkit.issuer import Issuer, email_of
from devkit.process import wait_until
from devkit.signing import Key
from support import Stack, trusting
from terminal import offering

DISCOVERY = "/api/.well-known/openid-configuration"
ISSUERS = "/api/authz/issuers"
WHOAMI = "/api/authz/whoami"


@pytest.fixture(scope="module")
def issuers():
    with Issuer(["ES256"]) as a, Issuer(["ES256"]) as b, Issuer(["ES256"]) as c:
        yield {"unlisted": a, "home": b, "indigo": c}


@pytest.fixture(scope="module")
def offered(issuers, tmp_path_factory):
    entries = [
        trusting(issuers["unlisted"], name="unlisted"),
        offering(issuers["home"], name="home", web_client_id="reana-page"),
        offering(
            issuers["indigo"], name="indigo", profile="indigo", login_scopes=["openid"]
        ),
    ]
    with Stack(tmp_path_factory.mktemp("offered"), {"issuers": entries}) as stack:
        yield stack


@pytest.mark.parametrize(
    ("query", "name"), [("", "home"), ("?issuer=indigo", "indigo")]
)
def test_discovery_has_what_reana_client_needs(offered, issuers, query, name):
    url = issuers[name].url
    expected = {
        "issuer": url,
        "authorization_endpoint": f"{url}/authorize",
        "token_endpoint": f"{url}/token",
        "device_authorization_endpoint": f"{url}/devicecode",
        "revocation_endpoint": f"{url}/revoke",
        "reana_cli_client_id": "reana-cli",
    }
    document = offered.get(DISCOVERY + query).json()
    assert {key: document.get(key) for key in expected} == expected


def test_discovery_offers_only_issuers_with_a_client(offered, stack):
    for reply in (
        stack.get(DISCOVERY),
        offered.get(f"{DISCOVERY}?issuer=unlisted"),
        offered.get(f"{DISCOVERY}?issuer=elsewhere"),
    ):
        assert reply.refusal == (404, "login_not_configured")
    assert stack.get(ISSUERS).json()["issuers"] == []


def test_the_list_says_how_to_log_in_to_each_issuer(offered, issuers):
    def entry(name, **members):
        url = issuers[name].url
        return {
            "name": name,
            "issuer": url,
            "cli_client_id": "reana-cli",
            "audience": "reana",
            "authorization_endpoint": f"{url}/authorize",
            "token_endpoint": f"{url}/token",
            "end_session_endpoint": None,
            **members,
        }

    usual = ["openid", "profile", "email", "offline_access"]
    assert offered.get(ISSUERS).json()["issuers"] == [
        entry("home", web_client_id="reana-page", scopes=usual, parameters={}),
        entry(
            "indigo",
            web_client_id="reana-cli",
            scopes=["openid"],
            parameters={"audience": "reana"},
        ),
    ]


@pytest.mark.parametrize("path", [DISCOVERY, ISSUERS])
def test_a_stale_token_does_not_keep_anyone_from_logging_in(offered, issuers, path):
    assert offered.get(path, token=issuers["home"].token(iat=1, exp=2)).status == 200


@pytest.mark.parametrize("failing", [False, True])
def test_anonymous_callers_cause_next_to_no_traffic(running, start_stack, failing):
    issuer = running(Issuer(["ES256"]))
    if failing:
        issuer.faults["discovery"] = "error"
    stack = start_stack({"issuers": [offering(issuer)]}, ready=not failing)

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(stack.get, [DISCOVERY, ISSUERS, "/api/authz/", WHOAMI] * 40))

    assert issuer.requests.total() <= 10
    if failing:
        reply = stack.get(DISCOVERY)
        assert reply.refusal == (503, "issuer_unavailable")
        assert reply.headers["Retry-After"]
        (entry,) = stack.get(ISSUERS).json()["issuers"]
        assert (entry["issuer"], entry["token_endpoint"]) == (issuer.url, None)
        issuer.faults.clear()
    wait_until(lambda: stack.get(DISCOVERY).status == 200, "discovery")


def test_whoami_describes_the_caller(stack, issuer, subject):
    end = int(time.time()) + 600
    token = issuer.token(sub=subject, exp=end, name="Ré", groups=["cms"], roles=["x"])
    reply = stack.get(WHOAMI, token=token)
    document = reply.json()
    assert sorted(document.pop("scopes")) == ["email", "openid", "profile"]
    assert [link["subject"] for link in document.pop("links")] == [subject]
    assert document == {
        "user_id": stack.get(token=token).user_id,
        "email": email_of(subject),
        "actor": None,
        "auth": "jwt",
        "issuer": issuer.url,
        "subject": subject,
        "name": "Ré",
        "groups": ["cms"],
        "roles": ["x"],
        "expires_at": end,
        "identities": [{"issuer": issuer.url, "subject": subject}],
        "pending": False,
    }
    assert "no-store" in reply.headers["Cache-Control"]
    assert stack.get(f"{WHOAMI}?access_token={token}").json() == reply.json()


def test_whoami_can_look_without_creating(site, subject):
    token = site.open.token(sub=subject)
    look = site.stack.get(f"{WHOAMI}?provision=false", token=token).json()
    assert (look["pending"], look["user_id"], look["subject"]) == (True, None, subject)
    assert accounts(site.store, email_of(subject)) == audit(site.store, subject) == []

    user_id = site.stack.get(WHOAMI, token=token).json()["user_id"]

    assert user_id == site.stack.get(token=token).user_id

    def looks_created():
        look = site.stack.get(f"{WHOAMI}?provision=false", token=token).json()
        return (look["pending"], look["user_id"]) == (False, user_id)

    wait_until(looks_created, "the other replica to notice", timeout=2)


@pytest.mark.parametrize("path", [WHOAMI, f"{WHOAMI}?provision=false"])
def test_whoami_refuses_as_any_route_does(site, subject, path):
    taken = f"taken-{subject}@example.org"
    site.add_account(taken)
    forged = Key("ES256", site.open.keys[0].kid)
    for token, refusal in (
        (None, (401, "missing_credentials")),
        (site.open.token(iat=1, exp=2), (401, "token_expired")),
        (site.open.token(key=forged), (401, "invalid_token")),
        (site.closed.token(sub=subject), (403, "unknown_user")),
        (site.gated.token(sub=subject), (403, "access_not_granted")),
        (site.open.token(sub=subject, email=taken), (403, "account_link_required")),
    ):
        reply = site.stack.get(path, token=token)
        assert reply.refusal == refusal
        assert reply.json()["request_id"]
        assert refusal[0] != 401 or "Bearer" in reply.headers["WWW-Authenticate"]


def test_whoami_believes_no_identity_header(stack, issuer, subject):
    user_id = stack.get(token=issuer.token(sub=subject)).user_id
    reply = stack.get(WHOAMI, headers={"x-reana-user-id": user_id})
    assert reply.refusal == (401, "missing_credentials")


@pytest.mark.parametrize(
    ("method", "path", "status"),
    [
        ("GET", "/api/authz/nothing", 404),
        ("GET", "/api/authz/link", 405),
        ("POST", WHOAMI, 405),
    ],
)
def test_every_error_is_json(stack, method, path, status):
    reply = stack.request(method, path)
    assert reply.status == status
    assert reply.json().keys() == {"code", "message", "request_id"}
