"""A login outlasts its access tokens, up to its limits.

The issuer's refresh tokens work once, and a second use ends the login there.
"""

import signal
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from databases import PostgresStore, SqliteStore, succeed
from devkit.issuer import email_of
from devkit.process import wait_until
from web_login import LOGIN_COOKIE
from web_site import WebSite

SHORT = 2
UNAVAILABLE = (503, "issuer_unavailable")


@pytest.fixture(scope="module")
def shared(postgres, tmp_path_factory):
    store = PostgresStore(postgres.database("0.9.5"))
    entry = {"require": {"scopes": ["openid"]}}
    with WebSite(store, tmp_path_factory.mktemp("renewal"), entry=entry) as site:
        yield site


@pytest.fixture
def web(shared):
    yield shared
    shared.issuer.delays.clear()
    shared.issuer.faults.clear()
    shared.issuer.rewrites.clear()


@pytest.fixture
def embedded(tmp_path):
    with WebSite(SqliteStore(tmp_path / "store.db"), tmp_path) as site:
        yield site


def due(web, subject):
    """A browser whose access token has just expired, and its login at the issuer."""
    grants, browser = web.issuer.grants, web.browser()
    grants.lifetime = SHORT
    browser.sign_in(web.issuer, sub=subject)
    grants.lifetime = 3600
    grants.calls.clear()
    assert LOGIN_COOKIE in browser.cookies
    time.sleep(SHORT)
    return browser, grants.browser_logins[-1]


def renewals(web):
    forms = web.issuer.grants.forms("token", "refresh_token")
    return [form["refresh_token"] for form in forms]


def at_once(web, browser, count=12):
    replicas = web.stack.replicas
    with ThreadPoolExecutor(count) as pool:
        asked = (replicas[number % len(replicas)] for number in range(count))
        return list(pool.map(lambda replica: web.ask(replica, browser), asked))


def recovers(web, browser):
    def passes():
        statuses = web.statuses(browser)
        assert statuses <= {200, 503}
        return statuses == {200}

    wait_until(passes, "the login to work again")


@pytest.mark.parametrize("kind", ["web", "embedded"])
def test_concurrent_requests_renew_once(request, kind, subject):
    web = request.getfixturevalue(kind)
    browser, login = due(web, subject)
    web.issuer.delays["token"] = 0.2

    assert {reply.status for reply in at_once(web, browser)} == {200}

    assert len(renewals(web)) == 1
    assert not login.ended


@pytest.mark.parametrize("rotate", [True, False])
def test_a_login_is_renewed_again_and_again(web, subject, monkeypatch, rotate):
    monkeypatch.setattr(web.issuer.grants, "rotate_refresh_tokens", rotate)
    browser, login = due(web, subject)
    web.issuer.grants.lifetime = SHORT

    def renewed_thrice():
        assert {reply.status for reply in at_once(web, browser, 4)} == {200}
        return len(renewals(web)) >= 3

    wait_until(renewed_thrice, "three renewals")
    assert not login.ended


def test_requests_are_decided_from_the_current_token(web, subject):
    browser, login = due(web, subject)
    login.user = {"sub": subject, "scope": "profile"}

    assert browser.get().refusal == (403, "access_not_granted")


def test_a_renewal_cannot_turn_a_login_into_another_users(web, subject):
    browser, login = due(web, subject)
    login.user = {"sub": f"other-{subject}"}

    assert web.statuses(browser) == {401}


def test_a_refused_renewal_ends_the_login(web, subject):
    browser, login = due(web, subject)
    login.ended, before = True, len(web.rows())

    replies = at_once(web, browser)

    assert {reply.status for reply in replies} == {401}
    assert "user not signed in" in browser.get().message.lower()
    assert (len(renewals(web)), len(web.rows())) == (1, before - 1)
    for replica in web.stack.replicas:
        assert login.refresh_token not in replica.output()


def test_a_renewal_outlives_the_requests_that_wait_for_it(web, subject):
    browser, login = due(web, subject)
    web.issuer.delays["token"] = 4

    assert browser.get().status == 503

    recovers(web, browser)
    assert len(renewals(web)) == 1
    assert not login.ended


@pytest.mark.parametrize("fault", ["down", "error", "garbage"])
def test_an_outage_gives_503_and_keeps_the_login(web, subject, fault):
    browser, _ = due(web, subject)
    if fault == "down":
        web.issuer.stop()
    else:
        web.issuer.faults["token"] = fault

    began = time.monotonic()
    try:
        replies = [browser.get() for _ in range(20)]
    finally:
        web.issuer.faults.clear()
        if fault == "down":
            web.issuer.start()

    assert {reply.refusal for reply in replies} == {UNAVAILABLE}
    assert len(renewals(web)) <= 2 + time.monotonic() - began
    recovers(web, browser)


@pytest.mark.parametrize("error", ["invalid_client", "unauthorized_client"])
def test_our_own_wrong_client_secret_signs_nobody_out(web, subject, monkeypatch, error):
    browser, _ = due(web, subject)

    with monkeypatch.context() as patch:
        patch.setattr(web.issuer.grants, "answer", lambda *_: (401, {"error": error}))
        assert browser.get().refusal == UNAVAILABLE

    recovers(web, browser)


def test_a_renewal_does_not_revive_a_login_that_ended_meanwhile(web, subject):
    browser, _ = due(web, subject)
    web.issuer.delays["token"] = 1.5
    before = len(web.rows())

    with ThreadPoolExecutor(1) as pool:
        pool.submit(browser.get)
        wait_until(lambda: renewals(web), "the renewal to begin")
        succeed(web.stack.service, "tokens", "revoke", "--user", email_of(subject))

    web.assert_ends(browser)
    assert len(web.rows()) == before - 1


def test_after_kill_9_halfway_the_user_signs_in_anew(web, subject):
    browser, _ = due(web, subject)
    doomed, survivor = web.stack.replicas
    web.issuer.delays["token"] = 2

    with ThreadPoolExecutor(1) as pool:
        pool.submit(web.ask, doomed, browser)
        wait_until(lambda: renewals(web), "the renewal to begin")
        doomed.process.stop(signal.SIGKILL)
    doomed.start()

    def ended():
        status = web.ask(survivor, browser).status
        assert status in (401, 503)
        return status == 401

    wait_until(ended, "the lease to run out", timeout=40)
    assert len(renewals(web)) == 1
    web.issuer.delays.clear()
    browser.sign_in(web.issuer, sub=subject)
    recovers(web, browser)


def test_a_database_outage_gives_503_and_keeps_the_login(web, postgres, subject):
    browser, _ = due(web, subject)

    with postgres.stopped():
        assert web.statuses(browser) == {503}
        assert renewals(web) == []

    recovers(web, browser)


def test_logins_end_when_idle_or_old_and_are_pruned(postgres, running, tmp_path):
    idle, lifetime = 4, 9
    limits = {"idle": f"{idle}s", "lifetime": f"{lifetime}s"}
    store = PostgresStore(postgres.database("0.9.5"))
    web = running(WebSite(store, tmp_path, web_login=limits))
    forgotten = web.signed_in()
    began = time.monotonic()
    busy = web.signed_in()
    signed_in = time.monotonic()
    one, other = web.stack.replicas

    # Use on one replica has to count on the other.
    while time.monotonic() < signed_in + idle + 1:
        assert web.ask(one, busy).status == 200
        time.sleep(0.2)
    assert web.ask(other, busy).status == 200
    assert web.statuses(forgotten) == {401}

    wait_until(lambda: web.ask(one, busy).status == 401, "the absolute limit")
    assert time.monotonic() >= began + lifetime - 1
    web.assert_ends(busy)
    wait_until(lambda: web.rows() == [], "pruning")
