"""`cookie.upstream_renews`: REANA gets its cookie back, also once it has expired."""

import time

import pytest

from devkit.issuer import Key, email_of
from devkit.process import wait_until
from devkit.service import Service
from support import PROTECTED, PUBLIC, Stack, trusting

EXPIRED = (401, "token_expired")
INVALID = (401, "invalid_token")
NOTEBOOK = "/0b7d2c1e-6f0a-4d53-9a57-3c1f6f6d2a10/lab"


def config(issuer, mode="bearer", renews=True):
    return {
        "issuers": [trusting(issuer, require={"groups": ["escape"]})],
        "upstream": {"mode": mode},
        "cookie": {"name": "reana_at", "upstream_renews": renews},
        "routes": [
            {"path": "/api/launch", "access": "deny"},
            {"path": "/api/secrets/**", "require": {"groups": ["cms"]}},
            {"path": "/**"},
        ],
    }


@pytest.fixture(scope="module")
def front(issuer, tmp_path_factory):
    with Stack(tmp_path_factory.mktemp("renewal"), config(issuer)) as stack:
        yield stack


@pytest.fixture
def live(front, issuer, subject):
    """A token of a user whom the service knows."""
    token = issuer.token(sub=subject, groups=["escape"])
    assert front.get(token=token).user_id
    return token


@pytest.fixture
def expired(issuer, subject, live):
    def make(**claims):
        now = int(time.time())
        past = {"iat": now - 7200, "nbf": now - 7200, "exp": now - 3600}
        return issuer.token(**{"sub": subject, "groups": ["escape"], **past, **claims})

    return make


def browser(token, **headers):
    return {"Cookie": f"reana_at={token}; reana_sid=s; reana_csrf=c", **headers}


def test_a_live_cookie_names_the_user_and_stays_a_cookie(front, live, subject):
    got = front.get(headers=browser(live)).received

    assert got.header("x-reana-user-subject") == subject
    assert got.header("cookie") == browser(live)["Cookie"]
    assert got.header("authorization") is None


def test_an_expired_cookie_passes_with_no_identity(front, expired, subject):
    sent = browser(expired())
    forged = {"X-Reana-User-Id": "forged", "X-Gitlab-Token": "forged"}

    got = front.get(headers=sent | forged).received

    assert got.header("cookie") == sent["Cookie"]
    assert got.header("authorization") is got.header("x-gitlab-token") is None
    assert not [name for name, _ in got.headers if name.startswith("x-reana-user")]
    line = front.service.audited(request_id=got.header("x-request-id"))
    assert (line["reason"], line["subject"]) == ("renewal", subject)


def test_only_the_cookie_that_was_checked_goes_on(front, live, expired):
    for token in (live, expired()):
        cookies = f"reana_at\xa0=other; session=other; reana_at={token}"
        got = front.get(headers={"Cookie": cookies}).received
        assert got.header("cookie") == f"reana_at={token}"


def test_a_bearer_token_stays_one_and_displaces_the_cookie(front, live, expired):
    got = front.get(token=live, headers=browser(expired())).received

    assert got.header("authorization") == f"Bearer {live}"
    assert "reana_at" not in got.header("cookie")


def test_an_expired_token_passes_nowhere_but_in_the_cookie(front, expired):
    token = expired()
    for headers in ({}, browser(token)):
        assert front.get(token=token, headers=headers).refusal == EXPIRED
        target = f"{PROTECTED}?access_token={token}"
        assert front.get(target, headers=headers).refusal == EXPIRED


@pytest.mark.parametrize(
    ("claims", "outcome"),
    [
        ({"aud": "other"}, INVALID),
        ({"iss": "https://other.example.org"}, INVALID),
        ({"at_hash": "x"}, INVALID),
        ({"groups": ["other"]}, EXPIRED),
        ({"sub": "never-seen"}, EXPIRED),
    ],
    ids=str,
)
def test_an_expired_cookie_must_be_otherwise_good(front, expired, claims, outcome):
    assert front.get(headers=browser(expired(**claims))).refusal == outcome


def test_an_expired_cookie_needs_its_issuers_signature(front, expired):
    content, other = expired(), expired(groups=["escape", "cms"])
    spliced = f"{content.rpartition('.')[0]}.{other.rpartition('.')[2]}"
    for token in (spliced, expired(key=Key("RS256"))):
        assert front.get(headers=browser(token)).refusal == INVALID


@pytest.mark.parametrize(
    ("path", "outcome"),
    [
        ("/api/launch", (403, "route_denied")),
        ("/api/secrets", EXPIRED),
        ("/api/authz/whoami", EXPIRED),
        # REANA would not look at the cookie.
        (PUBLIC, EXPIRED),
        (NOTEBOOK, EXPIRED),
        (f"{NOTEBOOK}%2F..%2F..%2Fapi/you", EXPIRED),
    ],
)
def test_route_rules_hold_for_an_expired_cookie(front, expired, path, outcome):
    assert front.get(path, headers=browser(expired())).refusal == outcome


def test_another_site_cannot_write_with_an_expired_cookie(front, expired):
    headers = browser(expired(), **{"Sec-Fetch-Site": "cross-site"})
    reply = front.request("POST", PROTECTED, headers=headers)
    assert reply.refusal == (403, "cross_site_request")


def test_a_notebook_gets_neither_of_reanas_cookies(front, live):
    got = front.get(NOTEBOOK, headers=browser(live)).received
    assert (got.header("cookie"), got.header("authorization")) == ("reana_csrf=c", None)


@pytest.mark.parametrize(
    ("command", "outcome"),
    [
        ("users block {email}", (403, "user_blocked")),
        ("tokens revoke --user {email}", (401, "token_revoked")),
        ("tokens revoke --jti {subject} --issuer {issuer}", (401, "token_revoked")),
        ("identities remove --subject {subject} --issuer {issuer}", EXPIRED),
    ],
)
def test_a_cut_off_ends_renewal(front, issuer, expired, subject, command, outcome):
    headers = browser(expired(jti=subject))
    assert front.get(headers=headers).status == 200

    words = command.format(email=email_of(subject), subject=subject, issuer=issuer.url)
    front.service.cli(*words.split()).check_returncode()

    wait_until(lambda: front.get(headers=headers).refusal == outcome, "the cut-off")


def test_renewal_is_off_unless_configured(start_stack, issuer, subject):
    stack = start_stack(config(issuer, renews=False))
    claims = {"sub": subject, "groups": ["escape"]}
    assert stack.get(token=issuer.token(**claims)).user_id

    reply = stack.get(headers=browser(issuer.token(iat=1, exp=2, **claims)))

    assert reply.refusal == EXPIRED


def test_renewal_needs_bearer_mode(issuer, tmp_path):
    done = Service(tmp_path, config(issuer, mode="headers")).cli("check")
    assert done.returncode == 1
    assert 'upstream.mode = "bearer"' in done.stdout + done.stderr
