"""The web login in Chromium: a stand-in for reana-ui, Envoy and real Keycloak."""

import contextlib
import re
import secrets

import pytest
from playwright.sync_api import expect

from browser import Tab
from databases import PostgresStore, accounts, on
from devkit.issuer import Issuer, email_of
from devkit.process import LOOPBACK, free_port, wait_until
from devkit.ui import stand_in
from keycloak import realm
from reana_server import KEY
from support import Stack, trusting

pytest_plugins = ["keycloak"]

TOKEN_SECONDS = 5
DETAILS = "/details/7?tab=logs&name=a%20b#step-2"
FIREFOX = "Mozilla/5.0 (Windows NT 10.0; rv:140.0) Gecko/20100101 Firefox/140.0"

expect.set_options(timeout=30_000)


class Visitor(Tab):
    def __init__(self, browser, site, **options):
        super().__init__(browser, base_url=site.envoy.url, **options)
        self.browsers = self.page.locator("#logins").get_by_role("listitem")
        self.sign_on = self.button("Single Sign-On")

    def button(self, name):
        return self.page.get_by_role("button", name=name, exact=name == "Sign out")

    def link(self, name):
        return self.page.get_by_role("link", name=name)

    def give_password(self, user):
        self.page.fill("#username", user.username)
        self.page.fill("#password", user.password)
        self.page.click("#kc-login")

    def sign_in(self, user, path="/"):
        self.page.goto(path)
        self.sign_on.click()
        self.give_password(user)

    def sign_up(self, user, path="/"):
        self.sign_in(user, path)
        self.button("Create my account").click()
        self.expect_signed_in(user.email)

    def give_proof(self, token):
        self.page.locator("input[type=password]").fill(token)
        self.button("Link account").click()

    def expect_signed_in(self, email):
        expect(self.page.locator("#email")).to_have_text(email)
        expect(self.page.locator("#received")).to_contain_text(email)

    def login_cookies(self):
        return [c for c in self.context.cookies() if c["name"].startswith("reana")]


@contextlib.contextmanager
def web_site(directory, port, config):
    config = {**config, "web_login": {"url": f"http://{LOOPBACK}:{port}"}}
    # A renewal at a busy Keycloak must not be what times a decision out.
    config["decision"] = {"timeout": "10s"}
    with Stack(directory, config, env=KEY, port=port, edit=_patient) as stack:
        stand_in(stack.echo, stack.ui, title="Keycloak", polling_secs=0.3)
        yield stack


def _patient(envoy):
    (listener,) = envoy["static_resources"]["listeners"]
    manager = listener["filter_chains"][0]["filters"][0]["typed_config"]
    for each in manager["http_filters"]:
        if service := each["typed_config"].get("grpc_service"):
            service["timeout"] = "15s"


@pytest.fixture(scope="module")
def store(postgres):
    return PostgresStore(postgres.database("0.9.5"))


@pytest.fixture(scope="module")
def site(keycloak, store, tmp_path_factory):
    """The shipped public client, while REANA's old tokens still work."""
    port = free_port()
    client = keycloak.add_web_client(f"http://{LOOPBACK}:{port}", TOKEN_SECONDS)
    entry = realm(keycloak, cli_client_id=client)
    config = on(store, entry, legacy={"tokens": "accept"})
    with web_site(tmp_path_factory.mktemp("ui"), port, config) as stack:
        yield stack


@pytest.fixture(scope="module")
def other():
    with Issuer() as issuer:
        yield issuer


@pytest.fixture(scope="module")
def third():
    with Issuer(["ES256"]) as issuer:
        yield issuer


@pytest.fixture(scope="module")
def providers(keycloak, other, third, tmp_path_factory):
    """A confidential client at Keycloak, public ones elsewhere, and no old tokens."""
    port, secret = free_port(), secrets.token_urlsafe()
    client = keycloak.add_web_client(
        f"http://{LOOPBACK}:{port}", TOKEN_SECONDS, publicClient=False, secret=secret
    )
    entries = [
        realm(
            keycloak,
            cli_client_id=client,
            web_client_id=client,
            web_client_secret=secret,
        ),
        trusting(other, name="other", cli_client_id="reana-cli"),
        trusting(third, name="third", cli_client_id="reana-cli"),
    ]
    with web_site(tmp_path_factory.mktemp("ui"), port, {"issuers": entries}) as stack:
        yield stack


@pytest.fixture
def visit(browser, keycloak):
    """Opens a new browser. No page may throw, or break its policy."""
    visitors = []

    def visit(site, **options):
        visitors.append(Visitor(browser, site, **options))
        return visitors[-1]

    yield visit
    for visitor in visitors:
        visitor.close()
    assert [fault for visitor in visitors for fault in visitor.faults] == []


def old_account(store, email=None):
    """The email and the REANA token of an account that has no identity."""
    email = email or f"old-{secrets.token_hex(4)}@example.org"
    token = secrets.token_urlsafe(16)
    store.add_token_holders({email: token})
    return email, token


def expect_renewals(visitor, site, count):
    """The page polls on through that many renewals, and no poll fails."""
    goal = site.metric("web_renewals_total", result="ok") + count
    wait_until(
        lambda: site.metric("web_renewals_total", result="ok") >= goal,
        "renewals",
        timeout=60,
    )
    polls = visitor.page.locator("#polls")
    expect(polls).not_to_have_text(polls.inner_text())
    expect(visitor.page.locator("#banner")).to_be_empty()


def test_newcomer_comes_back_to_the_page_asked_for_with_one_small_cookie(
    visit, site, keycloak, store
):
    visitor, user = visit(site), keycloak.add_user()
    visitor.sign_in(user, DETAILS)
    expect(visitor.button("Create my account")).to_be_visible()
    assert accounts(store, user.email) == []

    visitor.button("Create my account").click()
    visitor.expect_signed_in(user.email)
    assert visitor.page.url == site.envoy.url + DETAILS
    (cookie,) = visitor.login_cookies()
    assert (cookie["httpOnly"], cookie["sameSite"]) == (True, "Lax")
    assert len(cookie["value"]) < 100
    assert visitor.stored() == []
    seen = visitor.page.evaluate("fetch('/api/workflows').then((r) => r.text())")
    assert user.email in seen
    assert cookie["value"] not in seen


def test_two_polls_at_once_go_on_across_expiries(visit, site, keycloak):
    visitor = visit(site)
    visitor.sign_up(keycloak.add_user(), DETAILS)
    expect_renewals(visitor, site, 2)


def test_signing_out_ends_the_login_and_signing_in_again_works(visit, site, keycloak):
    visitor, user = visit(site), keycloak.add_user()
    visitor.sign_up(user)
    (cookie,) = visitor.login_cookies()
    visitor.button("Sign out").click()
    expect(visitor.sign_on).to_be_visible()
    assert visitor.login_cookies() == []
    copied = {"Cookie": f"{cookie['name']}={cookie['value']}"}
    assert site.get(headers=copied).status == 401

    keycloak.admin("POST", f"/users/{user.id}/logout")
    visitor.sign_in(user)
    visitor.expect_signed_in(user.email)


def test_logout_at_keycloak_ends_that_browser_alone(visit, site, keycloak):
    leaving, staying, user = visit(site), visit(site), keycloak.add_user()
    leaving.sign_up(user)
    (session,) = keycloak.admin("GET", f"/users/{user.id}/sessions")
    staying.sign_in(user)
    staying.expect_signed_in(user.email)
    # While nothing polls, no refused renewal can be what ends the login.
    leaving.page.goto("about:blank")
    before = site.metric("web_logins_ended_total", reason="backchannel")

    keycloak.admin("DELETE", f"/sessions/{session['id']}")
    wait_until(
        lambda: site.metric("web_logins_ended_total", reason="backchannel") > before,
        "Keycloak's call",
    )
    leaving.page.goto("/")
    expect(leaving.sign_on).to_be_visible()
    staying.page.reload()
    staying.expect_signed_in(user.email)


def test_refused_renewal_sends_the_polling_page_to_sign_in(visit, site, keycloak):
    visitor, user = visit(site), keycloak.add_user()
    visitor.sign_up(user)
    keycloak.admin("PUT", f"/users/{user.id}", {"enabled": False})
    expect(visitor.sign_on).to_be_visible()


@pytest.mark.parametrize("same_email", [False, True])
def test_old_account_is_linked_on_the_way_in(visit, site, keycloak, store, same_email):
    visitor, user = visit(site), keycloak.add_user()
    email, token = old_account(store, user.email if same_email else None)
    visitor.sign_in(user, DETAILS)
    visitor.give_proof(secrets.token_urlsafe(16))
    expect(visitor.page.get_by_role("alert")).to_contain_text("link_proof_invalid")

    visitor.give_proof(token)
    visitor.expect_signed_in(email)
    assert visitor.page.url == site.envoy.url + DETAILS
    user_id = site.get(token=token).user_id
    expect(visitor.page.locator("#received")).to_contain_text(user_id)


def test_refused_user_is_told_why_and_can_sign_in_as_another(visit, site, keycloak):
    visitor = visit(site)
    visitor.sign_in(keycloak.add_user(groups=[]))
    expect(visitor.page.get_by_role("alert")).to_contain_text("access_not_granted")
    assert "reana-login" not in [cookie["name"] for cookie in visitor.login_cookies()]

    visitor.button("Sign out").click()
    # Keycloak asks first, unless revoking the token has ended its session already.
    confirm, done = visitor.page.locator("#kc-logout"), visitor.button("Sign in with")
    expect(confirm.or_(done)).to_be_visible()
    if confirm.is_visible():
        confirm.click()
    expect(done).to_be_visible()
    visitor.sign_up(keycloak.add_user())


def test_refused_user_tries_again_once_access_is_granted(visit, site, keycloak):
    visitor, user = visit(site), keycloak.add_user(groups=[])
    visitor.sign_in(user)
    expect(visitor.page.get_by_role("alert")).to_be_visible()
    group = keycloak.admin("GET", "/group-by-path/reana-users")
    keycloak.admin("PUT", f"/users/{user.id}/groups/{group['id']}")
    visitor.link("Try again").click()
    visitor.button("Create my account").click()
    visitor.expect_signed_in(user.email)


def test_confidential_client_is_chosen_and_renews(visit, providers, keycloak):
    visitor, user = visit(providers), keycloak.add_user()
    visitor.page.goto(DETAILS)
    visitor.sign_on.click()
    expect(visitor.link("Sign in with")).to_have_count(3)
    visitor.link("Sign in with keycloak").click()
    visitor.give_password(user)
    visitor.expect_signed_in(user.email)
    assert visitor.page.url == providers.envoy.url + DETAILS
    expect_renewals(visitor, providers, 1)

    visitor.link("Your account").click()
    expect(visitor.page.get_by_text("gives this page no token")).to_be_visible()
    expect(visitor.button("Get a token")).to_be_hidden()


def test_sign_in_that_the_provider_denies_can_be_tried_again(
    visit, providers, other, subject
):
    visitor, other.grants.user = visit(providers), None
    visitor.page.goto(DETAILS)
    visitor.sign_on.click()
    visitor.link("Sign in with other").click()
    expect(visitor.page.get_by_role("alert")).to_contain_text("access_denied")

    other.grants.user = {"sub": subject}
    visitor.link("Sign in again").click()
    visitor.link("Sign in with other").click()
    visitor.expect_signed_in(email_of(subject))


def test_account_page_lists_browsers_and_ends_them(visit, site, keycloak):
    here, there = visit(site), visit(site, user_agent=FIREFOX)
    user = keycloak.add_user()
    there.sign_up(user)
    here.page.goto("/api/authz/")
    here.button("Sign in with keycloak").click()
    here.give_password(user)
    expect(here.browsers).to_have_text(
        [re.compile("^Chrome on .* this browser"), re.compile("^Firefox on Windows Si")]
    )

    here.button("End the login of Firefox on Windows").click()
    expect(here.browsers).to_have_count(1)
    expect(there.sign_on).to_be_visible()

    here.button("Sign out").click()
    expect(here.page.get_by_text("You are still signed in at")).to_be_visible()
    assert here.login_cookies() == []
    here.page.reload()
    expect(here.button("Sign in with keycloak")).to_be_visible()


def test_account_page_gives_a_token_that_links_a_second_identity(
    visit, providers, other, third, subject
):
    first, other.grants.user = visit(providers), {"sub": subject}
    first.page.goto("/api/authz/")
    first.button("Sign in with other").click()
    first.button("Get a token").click()
    first.button("Copy token").click()
    expect(first.page.get_by_text("Copied", exact=True)).to_be_visible()
    expect(first.browsers).to_contain_text(["this browser"])
    token = first.clipboard()

    second, third.grants.user = visit(providers), {"sub": f"{subject}-2"}
    second.page.goto("/api/authz/")
    second.button("Use third in this tab only").click()
    second.give_proof(token)
    expect(second.page.locator("#account")).to_contain_text(email_of(subject))
    assert second.login_cookies() == []

    first.page.reload()
    first.page.once("dialog", lambda dialog: dialog.accept())
    first.button(f"Remove {subject}-2").click()
    expect(first.page.locator("#identities").get_by_role("listitem")).to_have_count(1)
