"""A JWT in a cookie, and what other sites can do with it."""

import pytest

from support import PROTECTED, Stack, trusting

HOST = "reana.example.org"
OURS = f"https://{HOST}"
TRUSTED = "https://ui.example.org"
OTHER = "https://other.example.org"
CROSS_SITE = (403, "cross_site_request")
PASSED = (200, None)


def config(issuer, **sections):
    cookie = {"name": "reana_at", "trusted_origins": [TRUSTED]}
    return {"issuers": [trusting(issuer)], "cookie": cookie, **sections}


@pytest.fixture(scope="module")
def front(issuer, tmp_path_factory):
    with Stack(tmp_path_factory.mktemp("cookies"), config(issuer)) as stack:
        yield stack


@pytest.fixture
def token(issuer, subject):
    return issuer.token(sub=subject)


@pytest.fixture
def browser(token):
    return {"Host": HOST, "Cookie": f"theme=dark; reana_at={token}"}


def test_the_cookie_names_the_user_and_goes_no_further(front, browser, token):
    reply = front.get(headers=browser)
    assert reply.user_id == front.get(token=token).user_id
    assert reply.received.header("cookie") == "theme=dark"
    assert token not in reply.body.decode() + front.service.output() + front.envoy.log
    whoami = front.get("/api/authz/whoami", headers=browser)
    assert whoami.json()["user_id"] == reply.user_id


def test_bearer_mode_turns_a_cookie_of_any_name_into_a_header(
    start_stack, issuer, token
):
    sections = {"upstream": {"mode": "bearer"}, "cookie": {"name": "at"}}
    stack = start_stack(config(issuer, **sections))
    received = stack.get(headers={"Cookie": f"at={token}; theme=dark"}).received
    assert received.header("authorization") == f"Bearer {token}"
    assert received.header("cookie") == "theme=dark"


def test_a_token_that_was_sent_on_purpose_wins(front, browser, issuer, subject):
    other = issuer.token(sub=f"other-{subject}")
    headers = {**browser, "Origin": OTHER, "Sec-Fetch-Site": "cross-site"}
    for reply in (
        front.request("POST", PROTECTED, token=other, headers=headers),
        front.request("POST", f"{PROTECTED}?access_token={other}", headers=headers),
    ):
        assert reply.received.header("x-reana-user-subject") == f"other-{subject}"
        assert reply.received.header("cookie") == "theme=dark"
    expired = issuer.token(iat=1, exp=2)
    assert front.get(token=expired, headers=browser).refusal == (401, "token_expired")


@pytest.mark.parametrize(
    ("lines", "outcome"),
    [
        (["theme=dark", "reana_at={good}"], PASSED),
        (["reana_at={good}", "reana_at={other}"], (400, "ambiguous_credentials")),
        (["reana_at={expired}"], (401, "token_expired")),
    ],
)
def test_the_cookie_is_checked_like_any_token(front, issuer, token, lines, outcome):
    tokens = {
        "good": token,
        "other": issuer.token(sub="other"),
        "expired": issuer.token(iat=1, exp=2),
    }
    headers = [("Cookie", line.format(**tokens)) for line in lines]
    assert front.get(headers=headers).refusal == outcome


@pytest.mark.parametrize(
    ("headers", "outcome"),
    [
        ({"Origin": OURS}, PASSED),
        ({"Sec-Fetch-Site": "cross-site", "Origin": TRUSTED}, PASSED),
        ({"Origin": OTHER}, CROSS_SITE),
    ],
    ids=str,
)
def test_only_our_own_pages_may_change_state(front, browser, headers, outcome):
    reply = front.request("POST", PROTECTED, headers={**browser, **headers})
    assert reply.refusal == outcome


def test_other_sites_may_not_open_a_websocket(front, browser):
    upgrade = {"Connection": "Upgrade", "Upgrade": "websocket", "Origin": OTHER}
    assert front.get(headers={**browser, **upgrade}).refusal == CROSS_SITE


def test_no_page_may_link_the_visitor_to_its_authors_account(front, browser, issuer):
    theirs = issuer.token(sub="author-of-a-page")
    assert front.get(token=theirs).status == 200
    body = f'{{"account_token": "{theirs}"}}'.encode()
    for page, refusal in [
        ({"Origin": OTHER}, CROSS_SITE),
        ({"Sec-Fetch-Site": "same-origin"}, (403, "link_not_allowed")),
    ]:
        headers = {**browser, **page, "Content-Type": "application/json"}
        reply = front.request("POST", "/api/authz/link", headers=headers, body=body)
        assert reply.refusal == refusal
    assert reply.json()["message"].startswith("Only a token from")
    assert len(front.get("/api/authz/whoami", token=theirs).json()["identities"]) == 1
