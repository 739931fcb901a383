"""The account page in Chromium, through Envoy, against real Keycloak."""

import contextlib
import copy
import datetime
import re
import secrets
from urllib.parse import parse_qsl, urlencode, urlsplit

import jwt
import pytest
from playwright.sync_api import expect

from browser import Tab
from databases import PostgresStore, accounts, on
from devkit.issuer import Issuer
from devkit.process import LOOPBACK
from keycloak import realm
from reana_server import KEY
from support import Stack, trusting

pytest_plugins = ["keycloak"]

MARKUP = "<img src=x onerror=alert(1)><b>bold</b>"

expect.set_options(timeout=30_000)


class AccountPage(Tab):
    def __init__(self, browser, origin):
        super().__init__(browser)
        self.url = f"{origin}/api/authz/"
        self.problem = self.page.get_by_role("alert")
        self.account = self.page.locator("#account")

    def button(self, name):
        return self.page.get_by_role("button", name=name)

    def leave_for_keycloak(self):
        """Returns the parameters of the authorization request."""
        self.page.goto(self.url)
        self.button("Sign in with keycloak").click()
        expect(self.page.locator("#username")).to_be_visible()
        return dict(parse_qsl(urlsplit(self.page.url).query))

    def sign_in(self, user):
        request = self.leave_for_keycloak()
        self.page.fill("#username", user.username)
        self.page.fill("#password", user.password)
        self.page.click("#kc-login")
        expect(self.button("Sign out")).to_be_visible()
        return request

    def sign_up(self, user):
        self.sign_in(user)
        self.button("Create my account").click()
        expect(self.account).to_contain_text(user.email)

    def link(self, proof):
        field = self.page.get_by_label("Your old REANA token")
        field.fill(proof)
        field.press("Enter")

    def copy_token(self):
        self.button("Copy token").click()
        expect(self.page.get_by_text("Copied", exact=True)).to_be_visible()
        return self.clipboard()


@pytest.fixture(scope="module")
def store(postgres):
    return PostgresStore(postgres.database("0.9.5"))


@pytest.fixture(scope="module")
def other():
    with Issuer() as issuer:
        issuer.discovery = {"authorization_endpoint": f"{issuer.url}/authorize"}
        yield issuer


@pytest.fixture(scope="module")
def stack(keycloak, other, store, tmp_path_factory):
    second = trusting(other, name="other", web_client_id="web", login_audience="reana")
    config = on(store, realm(keycloak), second, legacy={"tokens": "accept"})
    with Stack(tmp_path_factory.mktemp("page"), config, env=KEY) as stack:
        keycloak.allow_page(origin(stack))
        yield stack


@pytest.fixture
def tab(browser, stack, keycloak, other):
    """Whatever a test does, the page keeps to its policy and to these origins."""
    with contextlib.closing(AccountPage(browser, origin(stack))) as tab:
        yield tab
        assert tab.faults == []
        assert tab.origins <= {origin(stack), keycloak.origin, other.url}


@pytest.fixture
def any_name_allowed(keycloak):
    """Keycloak itself refuses markup in names, which other providers do not."""
    usual = keycloak.admin("GET", "/users/profile")
    lax = copy.deepcopy(usual)
    for attribute in lax["attributes"]:
        attribute["validations"].pop("person-name-prohibited-characters", None)
    keycloak.admin("PUT", "/users/profile", lax)
    yield
    keycloak.admin("PUT", "/users/profile", usual)


def origin(stack):
    return f"http://{LOOPBACK}:{stack.envoy.port}"


def old_account(store):
    """The email and the REANA token of an account that has no identity."""
    email, token = f"old-{secrets.token_hex(4)}@example.org", secrets.token_urlsafe(16)
    store.add_token_holders({email: token})
    return email, token


def test_newcomer_gets_an_account_by_choice_and_a_token_that_is_stored_nowhere(
    tab, keycloak, stack, store
):
    user = keycloak.add_user()
    request = tab.sign_in(user)
    assert request["code_challenge_method"] == "S256"
    assert "offline_access" not in request["scope"]
    expect(tab.button("Create my account")).to_be_visible()
    assert tab.page.url == tab.url
    assert accounts(store, user.email) == []

    tab.button("Create my account").click()
    token = tab.copy_token()
    received = stack.get(token=token).received
    assert received.header("x-reana-user-email") == user.email
    for fact in user.email, user.id, received.header("x-reana-user-id"), "reana:user":
        expect(tab.account).to_contain_text(fact)
    shown = tab.page.locator("time").get_attribute("datetime")
    expiry = jwt.decode(token, options={"verify_signature": False})["exp"]
    assert abs(datetime.datetime.fromisoformat(shown).timestamp() - expiry) < 30

    assert tab.stored() == []
    assert token not in tab.page.content()
    assert not any(token in url for url in tab.requests)
    tab.page.reload()
    expect(tab.button("Sign in with keycloak")).to_be_visible()


def test_newcomer_links_an_old_account_under_another_email(tab, keycloak, stack, store):
    email, old_token = old_account(store)
    user = keycloak.add_user()
    tab.sign_in(user)
    tab.link(secrets.token_urlsafe(16))
    expect(tab.problem).to_contain_text("link_proof_invalid")

    tab.link(old_token)
    expect(tab.account).to_contain_text(email)
    expect(tab.problem).to_be_hidden()
    assert (
        stack.get(token=tab.copy_token()).user_id == stack.get(token=old_token).user_id
    )
    assert accounts(store, user.email) == []


def test_taken_email_is_linked_with_the_token_of_a_linked_identity(
    tab, keycloak, stack, other, subject
):
    user = keycloak.add_user()
    linked = other.token(sub=subject, email=user.email, client_id="web")
    user_id = stack.get(token=linked).user_id
    tab.sign_in(user)
    expect(tab.problem).to_contain_text("account_link_required")

    tab.link(linked)
    expect(tab.account).to_contain_text(user_id)
    identities = tab.account.get_by_role("listitem")
    expect(identities).to_have_count(2)
    expect(identities.filter(has_text="signed in")).to_contain_text(user.id)
    expect(identities.filter(has_text="other")).to_contain_text(subject)


def test_refusal_is_explained_and_signing_out_ends_the_session(tab, keycloak):
    with tab.page.expect_response(re.compile("/whoami")) as answer:
        tab.sign_in(keycloak.add_user(groups=[]))
    refusal = answer.value.json()
    for part in "access_not_granted", refusal["message"], refusal["request_id"]:
        expect(tab.problem).to_contain_text(part)
    expect(tab.button("Copy token")).to_be_hidden()

    with tab.page.expect_navigation(url=tab.url):
        tab.button("Sign out").click()
    # With a session left at Keycloak, it would not ask for the password.
    tab.leave_for_keycloak()


@pytest.mark.usefixtures("any_name_allowed")
def test_markup_in_a_name_is_shown_as_text(tab, keycloak):
    tab.sign_up(keycloak.add_user(firstName=MARKUP))
    expect(tab.account.get_by_role("heading", level=2)).to_contain_text(MARKUP)
    expect(tab.page.locator("main img, main b")).to_have_count(0)


def test_token_can_be_copied_by_hand_and_is_forgotten_when_it_ends(
    tab, keycloak, stack
):
    tab.page.clock.install()
    tab.sign_up(keycloak.add_user())
    tab.page.evaluate("delete Navigator.prototype.clipboard")
    tab.button("Copy token").click()
    field = tab.page.get_by_label("Copy it from here")
    expect(field).to_be_visible()
    assert stack.get(token=field.input_value()).status == 200

    tab.page.clock.fast_forward("24:00:00")
    expect(tab.page.get_by_text("Your token has ended")).to_be_visible()
    expect(tab.button("Sign in with keycloak")).to_be_visible()
    expect(field).to_have_value("")


@pytest.mark.parametrize(
    ("changes", "explanation"),
    [
        ({"state": "another"}, "not started in this tab"),
        ({"iss": "https://other.example.org"}, "another identity provider"),
        ({"error": "access_denied"}, "did not sign you in: access_denied"),
    ],
)
def test_code_of_a_wrong_answer_is_not_redeemed(tab, keycloak, changes, explanation):
    state = tab.leave_for_keycloak()["state"]
    answer = {"code": "some-code", "state": state, "iss": keycloak.url, **changes}
    tab.page.goto(f"{tab.url}?{urlencode(answer)}")
    expect(tab.problem).to_contain_text(explanation)
    expect(tab.button("Sign in with keycloak")).to_be_visible()
    assert keycloak.endpoint("token") not in tab.requests
    assert (tab.page.url, tab.stored()) == (tab.url, [])


def test_chosen_issuer_is_asked_with_its_own_client_and_audience(tab, other):
    tab.page.goto(tab.url)
    with tab.page.expect_request(re.compile("/authorize")) as request:
        tab.button("Sign in with other").click()
    address, _, query = request.value.url.partition("?")
    assert address == f"{other.url}/authorize"
    assert {("client_id", "web"), ("audience", "reana")} <= set(parse_qsl(query))


def test_policy_keeps_an_inline_script_from_running(tab):
    tab.page.goto(tab.url)
    tab.page.evaluate("""new Promise((resolve) => {
        addEventListener("securitypolicyviolation", resolve);
        const script = document.createElement("script");
        script.textContent = "window.ran = true";
        document.body.append(script);
        if (window.ran) resolve();
    })""")
    assert tab.page.evaluate("window.ran") is None
    assert tab.faults.pop().startswith("script-src")
