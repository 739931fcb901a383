"""A browser signs in, is known by its cookie, and is signed out."""

import base64
import json
import time
from urllib.parse import parse_qsl, quote, urlencode, urlsplit

import pytest

from databases import PostgresStore, SqliteStore, accounts, mappings, succeed
from devkit.issuer import Issuer, email_of
from devkit.process import free_port, wait_until
from devkit.signing import Key
from reana_server import SIDE_BY_SIDE, seen
from support import PROTECTED, PUBLIC, trusting
from web_login import (
    BUTTON,
    LOGIN_COOKIE,
    SIGN_IN_COOKIE,
    ScriptedBrowser,
    web_login,
    web_stack,
)
from web_site import WebSite

LOGIN = "/api/authz/login"
CALLBACK = "/api/authz/callback"
LOGINS = "/api/authz/logins"
OTHER_SITE = {"Origin": "https://other.example.org", "Sec-Fetch-Site": "cross-site"}
CROSS_SITE = (403, "cross_site_request")
GROUPS = [f"/collaboration/working-group-{number}" for number in range(500)]
ENTRY = {"require": {"scopes": ["openid"]}}


@pytest.fixture(scope="module")
def web(postgres, tmp_path_factory):
    store = PostgresStore(postgres.database("0.9.5"))
    with WebSite(store, tmp_path_factory.mktemp("web"), entry=ENTRY) as site:
        yield site


@pytest.fixture(scope="module")
def embedded(tmp_path_factory):
    directory = tmp_path_factory.mktemp("embedded")
    with WebSite(SqliteStore(directory / "store.db"), directory) as site:
        yield site


@pytest.fixture(params=["web", "embedded"])
def either(request):
    return request.getfixturevalue(request.param)


def query_of(url):
    return dict(parse_qsl(urlsplit(url).query))


def way_back(web, browser, subject, start=BUTTON):
    """The address that the provider sends the browser back to, not yet visited."""
    web.issuer.grants.user = {"sub": subject}
    return browser.visit(start, until=f"{CALLBACK}?").location


def assert_failed(browser, page):
    assert 400 <= page.status < 600, page.text
    assert page.headers["Content-Type"].startswith("text/html")
    assert "Sign in again" in page.links
    assert LOGIN_COOKIE not in browser.cookies


# Signing in


def test_the_button_leads_to_the_provider_and_back(either, subject):
    browser, wanted = either.browser(), "/workflows/7?tab=logs&x=%26"

    page = browser.sign_in(either.issuer, f"{BUTTON}?next={quote(wanted)}", sub=subject)

    assert (page.received.upstream, page.received.target) == ("ui", wanted)
    got = browser.get().received
    assert got.header("x-reana-user-subject") == subject
    assert got.header("x-reana-user-auth") == "jwt"
    assert len(accounts(either.store, email_of(subject))) == 1
    assert either.statuses(browser) == {200}


def test_each_sign_in_has_its_own_challenge_state_and_nonce(web):
    first, second = (query_of(web.browser().get(LOGIN).location) for _ in range(2))

    assert (first["response_type"], first["code_challenge_method"]) == ("code", "S256")
    assert first["redirect_uri"] == web.browser().origin + CALLBACK
    for name in ("state", "nonce", "code_challenge"):
        assert len(first[name]) >= 22
        assert first[name] != second[name]


def test_the_host_header_does_not_choose_where_a_browser_goes(web):
    browser = web.browser()
    forged = {"Host": "other.example.org", "X-Forwarded-Host": "other.example.org"}
    for path in (BUTTON, LOGIN):
        assert "other.example" not in browser.get(path, headers=forged).location


def test_500_groups_fit_one_small_cookie_and_no_token_is_shown(web, subject):
    browser = web.signed_in(subject, groups=GROUPS)

    assert list(browser.cookies) == [LOGIN_COOKIE]
    assert len(browser.cookie_header) < 200
    (line,) = (
        line
        for page in browser.history
        for line in page.headers.get_all("Set-Cookie", [])
        if line.startswith(f"{LOGIN_COOKIE}=")
    )
    assert {"HttpOnly", "SameSite=Lax", "Path=/"} <= set(line.split("; "))
    shown = "".join(f"{page.headers}{page.body}" for page in browser.history)
    assert "eyJ" not in shown
    assert web.issuer.grants.refresh_tokens()[-1] not in shown


@pytest.mark.parametrize(
    "hostile",
    [
        "https://other.example.org/",
        "//other.example.org",
        "///other.example.org",
        "/\\other.example.org",
        "\\\\other.example.org",
        "/\t/other.example.org",
        "/\n/other.example.org",
        " //other.example.org",
        "/.//other.example.org",
        "/a/..//other.example.org",
        "/%2e//other.example.org",
        "/x\r\nSet-Cookie: a=b",
        "@other.example.org",
        ".other.example.org",
        ":1@other.example.org",
        "http:other.example.org",
        "javascript:alert(1)",
        "/\u2028/\u00e9",
        "/" + "x" * 5000,
        "",
    ],
    ids=lambda text: ascii(text[:30]),
)
def test_next_never_leads_away_nor_spoils_the_sign_in(web, subject, hostile):
    browser = web.browser()
    start = f"{BUTTON}?{urlencode({'next': hostile})}"

    page = browser.get(way_back(web, browser, subject, start))

    assert page.status == 303
    path = page.location.removeprefix(browser.origin)
    assert path.startswith("/")
    assert path[1:2] not in ("/", "\\")
    assert path.isprintable()
    assert list(browser.cookies) == [LOGIN_COOKIE]


def test_a_token_in_the_query_does_not_come_back_in_a_redirect(web):
    browser, token = web.browser(), web.issuer.token()

    page = browser.get(f"{BUTTON}?access_token={token}&next=/a")

    assert token not in str(page.headers)


def test_a_callback_works_once_and_only_in_the_browser_that_began(web, subject):
    browser, stranger, victim = (web.browser() for _ in range(3))
    callback = way_back(web, browser, subject)
    victim.get(LOGIN)
    before, thief = web.issuer.requests["token"], web.copy(browser)

    for other in (stranger, victim):
        assert_failed(other, other.get(callback))
    assert_failed(browser, browser.get(callback.replace("state=", "state=x")))
    assert web.issuer.requests["token"] == before

    assert browser.get(callback).status == 303
    assert_failed(thief, thief.get(callback))


@pytest.mark.parametrize(
    ("setting", "changes"),
    [
        ("code_answer", {"iss": "https://other.example.org"}),
        ("code_answer", {"state": None}),
        ("code_answer", {"code": None}),
        ("code_answer", {"code": "guessed"}),
        ("code_answer", {"error": "access_denied", "code": None}),
        ("id_claims", {"nonce": "another"}),
        ("id_claims", {"nonce": None}),
        ("id_claims", {"iss": "https://other.example.org"}),
        ("id_claims", {"aud": "another-client"}),
        ("id_claims", {"azp": "another-client"}),
        ("id_claims", {"iat": 1, "exp": 2}),
    ],
    ids=str,
)
def test_a_wrong_answer_signs_nobody_in(web, subject, monkeypatch, setting, changes):
    monkeypatch.setattr(web.issuer.grants, setting, changes)
    browser = web.browser()

    assert_failed(browser, browser.sign_in(web.issuer, sub=subject))
    assert mappings(web.store, subject) == []


def test_an_answer_without_an_id_token_signs_nobody_in(web, subject, monkeypatch):
    def without(status, tokens):
        del tokens["id_token"]
        return status, json.dumps(tokens).encode()

    monkeypatch.setitem(web.issuer.rewrites, "token", without)
    browser = web.browser()

    assert_failed(browser, browser.sign_in(web.issuer, sub=subject))


def test_what_a_provider_says_is_shown_as_text(web, subject, monkeypatch):
    markup = "<img src=x onerror=alert(1)>"
    answer = {"error": markup, "error_description": markup, "code": None}
    monkeypatch.setattr(web.issuer.grants, "code_answer", answer)

    page = web.browser().sign_in(web.issuer, sub=subject)

    assert b"<img src=x" not in page.body
    assert page.headers["Cache-Control"] == "no-store"
    assert "frame-ancestors 'none'" in page.headers["Content-Security-Policy"]


def test_three_tabs_each_come_back_to_their_own_page(web, subject):
    browser = web.browser()
    paths = [f"/{tab}?q={'x' * 400}" for tab in "abc"]
    tabs = [way_back(web, browser, subject, f"{LOGIN}?next={quote(x)}") for x in paths]
    assert len(browser.cookie_header) < 4096

    for tab in (1, 0, 2):
        assert browser.visit(tabs[tab]).received.target == paths[tab]
    assert web.statuses(browser) == {200}


def test_a_sign_in_never_keeps_the_cookie_that_it_found(web, subject):
    browser = web.signed_in(f"first-{subject}")
    planted = web.copy(browser)

    browser.sign_in(web.issuer, sub=subject)

    assert browser.get().received.header("x-reana-user-subject") == subject
    web.assert_ends(planted)


def test_somebody_refused_is_told_why_and_can_sign_out(web, subject):
    browser = web.browser()

    page = browser.sign_in(web.issuer, sub=subject, scope="profile")

    assert page.status == 403
    assert "openid" in page.text
    assert mappings(web.store, subject) == []
    assert browser.get().status == 401
    assert browser.submit(page, "sign-out").status == 200
    login = web.issuer.grants.browser_logins[-1]
    wait_until(lambda: login.ended, "the refresh token's revocation")


def test_the_ticket_of_somebody_refused_creates_no_account(web, subject):
    browser = web.browser()
    page = browser.sign_in(web.issuer, sub=subject, scope="profile")
    address, fields = page.form("sign-out")

    reply = browser.request(
        "POST",
        address,
        headers={"Content-Type": "application/x-www-form-urlencoded"},
        body=urlencode({**fields, "action": "create"}).encode(),
    )

    assert reply.status == 403
    assert mappings(web.store, subject) == []


def test_several_providers_give_a_choice_and_cannot_be_mixed_up(running, tmp_path):
    public, private = running(Issuer(["ES256"])), running(Issuer(["ES256"]))
    private.clients["reana-web"] = secret = "s3cret with + and %"
    issuers = [
        trusting(public, cli_client_id="reana-cli"),
        trusting(private, web_client_id="reana-web", web_client_secret=secret),
    ]
    stack = running(web_stack(tmp_path, {"issuers": issuers}))
    browser = ScriptedBrowser(stack.envoy.port)

    links = browser.visit(f"{BUTTON}?next=/a%3Fb%3D1%26c%3D2").links
    first, second = (url for text, url in links.items() if "Sign in with" in text)

    public.grants.code_answer = {"iss": private.url}
    assert_failed(browser, browser.visit(first))
    assert public.requests["token"] == private.requests["token"] == 0
    assert browser.visit(second).received.target == "/a?b=1&c=2"
    assert browser.get().received.header("x-reana-user-issuer") == private.url
    assert browser.get(f"{LOGIN}?issuer=https://other.example.org").status != 302
    assert secret not in browser.get("/api/authz/issuers").body.decode()


# The cookie


def test_no_upstream_gets_our_cookies(web):
    browser = web.signed_in()
    browser.get(LOGIN)
    browser.cookies["theme"] = "dark"
    assert SIGN_IN_COOKIE in browser.cookies

    for path in (PROTECTED, PUBLIC, "/", "/static/app.js"):
        got = browser.get(path).received
        assert (got.header("cookie"), got.header("authorization")) == (
            "theme=dark",
            None,
        )


def test_a_token_that_was_sent_on_purpose_wins(web, subject):
    browser = web.signed_in()
    good, expired = web.issuer.token(sub=subject), web.issuer.token(iat=1, exp=2)

    got = browser.get(headers={"Authorization": f"Bearer {good}"}).received

    assert (got.header("x-reana-user-subject"), got.header("cookie")) == (subject, None)
    reply = browser.get(headers={"Authorization": f"Bearer {expired}"})
    assert reply.refusal == (401, "token_expired")


def test_the_cookie_is_no_bearer_token_and_two_are_ambiguous(web):
    one, other = web.signed_in(), web.signed_in()

    assert web.stack.get(token=one.cookies[LOGIN_COOKIE]).status == 401
    both = {"Cookie": f"{one.cookie_header}; {other.cookie_header}"}
    assert web.stack.get(headers=both).refusal == (400, "ambiguous_credentials")


def test_another_site_can_change_nothing(web):
    browser = web.signed_in()
    (login,) = browser.get(LOGINS).json()["logins"]

    for method, path in (
        ("POST", PROTECTED),
        ("POST", "/api/authz/logout"),
        ("DELETE", f"{LOGINS}/{login['id']}"),
    ):
        assert browser.request(method, path, headers=OTHER_SITE).refusal == CROSS_SITE
    assert browser.request("POST", PROTECTED).status == 200
    assert browser.get("/api/authz/logout").status == 405
    assert web.statuses(browser) == {200}


@pytest.mark.parametrize("cookie", [None, "junk", "A" * 43, "%00\xff", ""])
def test_a_401_sends_the_ui_to_its_sign_in_page(web, cookie):
    headers = {} if cookie is None else {"Cookie": f"{LOGIN_COOKIE}={cookie}"}

    reply = web.stack.get("/api/you", headers=headers)

    assert reply.status == 401
    assert "user not signed in" in reply.message.lower()
    assert web.stack.get(PUBLIC, headers=headers).status == 200


def test_the_cookie_alone_makes_no_link(web, subject):
    browser = web.signed_in(subject)
    proof = web.issuer.token(sub=f"other-{subject}")
    assert web.stack.get(token=proof).status == 200

    reply = browser.request(
        "POST",
        "/api/authz/link",
        headers={"Content-Type": "application/json"},
        body=json.dumps({"account_token": proof}).encode(),
    )

    assert reply.refusal == (403, "link_not_allowed")


def test_a_warm_request_costs_no_query(web):
    browser = web.signed_in()

    with web.store.database.connect() as connection, connection.transaction():
        connection.execute(f"LOCK TABLE {web.table} IN ACCESS EXCLUSIVE MODE")
        assert {browser.get().status for _ in range(20)} == {200}


def test_starting_and_junk_write_nothing_and_ask_no_provider(web):
    def written():
        events = web.store.sql(f"SELECT count(*) FROM {web.store.audit_table}")
        return len(web.rows()), events, len(web.issuer.grants.calls)

    before = written()
    with web.store.locked(web.table):
        for number in range(10):
            browser = web.browser()
            assert browser.get(LOGIN).status == 302
            browser.cookies[LOGIN_COOKIE] = str(number).ljust(100, "A")
            assert browser.get().status == 401
            assert browser.get(f"{CALLBACK}?code=x&state=y").status == 400
            assert browser.sign_out().status == 200

    assert written() == before


def test_nothing_secret_is_readable_in_the_table_or_the_logs(either, subject):
    browser = either.signed_in(subject)
    cookie = browser.cookies[LOGIN_COOKIE]
    exchange = either.issuer.grants.forms("token", "authorization_code")[-1]

    stored = b"".join(
        bytes(value) if isinstance(value, bytes) else str(value).encode()
        for row in either.rows()
        for value in row
    )
    logs = "".join(replica.output() for replica in either.stack.replicas)

    refresh_token = either.issuer.grants.refresh_tokens()[-1]
    codes = exchange["code"], exchange["code_verifier"]
    for secret in (cookie, refresh_token, *codes, "eyJhbGci"):
        assert secret.encode() not in stored
        assert secret not in logs + either.stack.envoy.log
    assert base64.urlsafe_b64decode(f"{cookie}==") not in stored


# Ending


def test_signing_out_ends_this_login_alone_and_tells_the_provider(either, subject):
    other, browser = either.signed_in(subject), either.signed_in(subject)
    stolen, login = either.copy(browser), either.issuer.grants.browser_logins[-1]

    assert browser.sign_out().status == 200

    assert browser.cookies == {}
    either.assert_ends(stolen)
    assert either.statuses(other) == {200}
    wait_until(lambda: login.ended, "the refresh token's revocation")
    assert browser.sign_out().status == 200


def test_a_block_ends_logins_for_good(either, subject):
    browser = either.signed_in(subject)

    succeed(either.stack.service, "users", "block", email_of(subject))

    either.assert_ends(browser, {401, 403})
    assert either.browser().sign_in(either.issuer, sub=subject).status == 403
    succeed(either.stack.service, "users", "unblock", email_of(subject))
    either.assert_ends(browser)


def test_revoking_a_users_tokens_ends_their_logins(either, subject):
    # This token looks newer than the revocation, as a renewed one would be.
    browser = either.signed_in(subject, iat=int(time.time()) + 20)
    bystander = either.signed_in()

    succeed(either.stack.service, "tokens", "revoke", "--user", email_of(subject))

    either.assert_ends(browser)
    assert either.statuses(bystander) == {200}


def test_removing_the_identity_ends_its_logins(either, subject):
    browser = either.signed_in(subject)
    identity = ("--issuer", either.issuer.url, "--subject", subject)

    succeed(either.stack.service, "identities", "remove", *identity)

    either.assert_ends(browser, {401, 403})
    assert mappings(either.store, subject) == []


def test_the_provider_ends_one_session_or_all_of_a_user(either, subject):
    first, second, third = (either.signed_in(subject) for _ in range(3))
    sid = either.issuer.grants.browser_logins[-1].sid
    bystander = either.signed_in()

    reply = either.log_out(either.issuer.logout_token(sid=sid, sub=subject))

    assert (reply.status, reply.headers["Cache-Control"]) == (200, "no-store")
    either.assert_ends(third)
    assert either.statuses(first) == {200}
    assert either.log_out(either.issuer.logout_token(sub=subject)).status == 200
    either.assert_ends(first)
    either.assert_ends(second)
    assert either.statuses(bystander) == {200}


def test_a_replayed_logout_token_spares_a_later_login(web, subject):
    earlier = web.issuer.logout_token(sub=subject, iat=int(time.time()) - 90)
    browser = web.signed_in(subject)

    web.log_out(earlier)

    assert len(browser.get(LOGINS).json()["logins"]) == 1


def test_a_forged_logout_token_ends_nothing(web, subject):
    browser, issuer = web.signed_in(subject), web.issuer
    _, claims, _ = issuer.logout_token(sub=subject).split(".")
    events = {"http://schemas.openid.net/event/backchannel-logout": {}}
    stranger = Key("ES256")
    forgeries = {
        "empty": "",
        "unsigned": f"eyJhbGciOiJub25lIn0.{claims}.",
        "wrong key": issuer.token(
            sub=subject,
            aud="reana-cli",
            events=events,
            key=stranger,
            header={"kid": issuer.keys[0].jwk["kid"]},
        ),
        "access token": issuer.token(sub=subject, aud=["reana", "reana-cli"]),
        "nonce": issuer.logout_token(sub=subject, nonce="n"),
        "other event": issuer.logout_token(sub=subject, events={"other": {}}),
        "other client": issuer.logout_token(sub=subject, aud="another-client"),
        "other issuer": issuer.logout_token(sub=subject, iss="https://b.example.org"),
        "expired": issuer.logout_token(sub=subject, iat=1, exp=2),
        "nobody": issuer.logout_token(),
    }

    statuses = {name: web.log_out(token).status for name, token in forgeries.items()}

    assert statuses == dict.fromkeys(forgeries, 400)
    assert len(browser.get(LOGINS).json()["logins"]) == 1


def test_a_logout_token_is_no_access_token(web, subject):
    token = web.issuer.logout_token(sub=subject, aud="reana", scope="openid")

    assert web.stack.get(token=token).refusal == (401, "invalid_token")


def test_users_list_and_end_their_own_browsers_only(either, subject):
    laptop = either.signed_in(subject, user_agent="Laptop")
    phone = either.signed_in(subject, user_agent="Phone")

    logins = {each["user_agent"]: each for each in laptop.get(LOGINS).json()["logins"]}

    current = {name: each["current"] for name, each in logins.items()}
    assert current == {"Laptop": True, "Phone": False}
    address = f"{LOGINS}/{logins['Phone']['id']}"
    assert either.signed_in().request("DELETE", address).status == 404
    assert either.browser().request("DELETE", address).status == 401
    assert either.statuses(phone) == {200}
    assert laptop.request("DELETE", address).status in (200, 204)
    either.assert_ends(phone)
    assert either.statuses(laptop) == {200}


def test_a_user_has_at_most_fifty_logins(web, subject):
    oldest = web.signed_in(subject)
    time.sleep(1)  # Logins are dated in whole seconds.

    for _ in range(50):
        newest = web.browser()
        newest.get(way_back(web, newest, subject, LOGIN))

    assert len(newest.get(LOGINS).json()["logins"]) == 50
    web.assert_ends(oldest)


# During the move


@pytest.fixture(scope="module")
def moving(reana, tmp_path_factory):
    """The bridge to REANA 0.9, with Invenio and REANA's tokens still in use."""
    with Issuer(["ES256"]) as issuer:
        port, config = free_port(), reana.config(issuer, **SIDE_BY_SIDE)
        config["issuers"][0]["cli_client_id"] = "reana-cli"
        config["web_login"] = {"url": web_login(port)["url"]}
        with reana.behind(tmp_path_factory.mktemp("move"), config, port=port) as stack:
            yield stack, issuer


def you(browser):
    return seen(browser.get("/api/you"))["user"]


def test_a_newcomer_chooses_to_have_a_new_account(moving, reana, subject):
    stack, issuer = moving
    browser = ScriptedBrowser(stack.envoy.port)

    page = browser.sign_in(
        issuer, f"{BUTTON}?next=/profile", sub=subject, groups=GROUPS
    )

    assert (page.status, browser.get("/api/you").status) == (200, 401)
    assert mappings(PostgresStore(reana.database), subject) == []
    assert browser.submit(page, "create").received.target == "/profile"
    assert you(browser) == email_of(subject)


def test_a_newcomer_links_their_old_account(moving, reana, subject):
    (stack, issuer), old = moving, reana.account()
    browser = ScriptedBrowser(stack.envoy.port)
    page = browser.sign_in(issuer, sub=subject)

    page = browser.submit(page, "link", account_token="mistyped")
    assert page.status == 403
    browser.submit(page, "link", account_token=old.token)

    assert you(browser) == old.email


def test_a_ticket_is_of_no_use_in_another_browser(moving, reana, subject):
    (stack, issuer), old = moving, reana.account()
    page = ScriptedBrowser(stack.envoy.port).sign_in(issuer, sub=subject)
    victim = ScriptedBrowser(stack.envoy.port)

    for headers in (OTHER_SITE, None):
        victim.submit(page, "link", account_token=old.token, headers=headers)
        victim.submit(page, "create", headers=headers)

    assert LOGIN_COOKIE not in victim.cookies
    assert mappings(PostgresStore(reana.database), subject) == []


@pytest.mark.parametrize("first", ["create", "sign-out"])
def test_the_back_button_does_not_undo_signing_out(moving, subject, first):
    stack, issuer = moving
    browser = ScriptedBrowser(stack.envoy.port)
    page = browser.sign_in(issuer, sub=subject)
    browser.submit(page, first)
    browser.sign_out()

    assert_failed(browser, browser.submit(page, "create"))


def test_the_login_works_beside_invenios(moving, reana, subject):
    (stack, issuer), old = moving, reana.account()
    browser = ScriptedBrowser(stack.envoy.port)
    name, session = old.cookie.split("=", 1)
    browser.cookies[name] = session
    assert you(browser) == old.email
    for path in ("/api/login", "/api/logout"):
        assert "X-Seen" in browser.request("POST", path).headers

    browser.cookies[name] = session
    browser.submit(browser.sign_in(issuer, sub=subject), "create")
    assert you(browser) == email_of(subject)
    dead = browser.cookies[LOGIN_COOKIE]
    browser.sign_out()
    assert browser.cookies == {}

    browser.cookies = {name: session, LOGIN_COOKIE: dead}
    got = seen(browser.get("/api/you"))
    assert got["user"] == old.email
    assert dead not in str(got)
