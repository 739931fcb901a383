"""Personal tokens on the account page, in Chromium."""

import contextlib
import re

import pytest
from playwright.sync_api import expect

from browser import Tab
from devkit.issuer import Issuer
from devkit.process import wait_until
from support import PROTECTED, trusting
from terminal import offering
from web_login import origin, web_stack

expect.set_options(timeout=30_000)

TOKENS = "/api/authz/personal-tokens"
LIMITS = {"max_lifetime": "36h", "max_per_user": 2}


@pytest.fixture(scope="module")
def issuer():
    with Issuer(["ES256"]) as issuer:
        yield issuer


@pytest.fixture(scope="module")
def closed():
    """A provider at which the site has only a confidential client."""
    with Issuer(["ES256"]) as issuer:
        yield issuer


@pytest.fixture(scope="module")
def stack(issuer, closed, tmp_path_factory):
    closed.grants.clients["reana-web"] = secret = "a-secret-of-the-tests"
    confidential = trusting(
        closed, name="closed", web_client_id="reana-web", web_client_secret=secret
    )
    config = {
        "issuers": [offering(issuer, name="open"), confidential],
        "personal_tokens": LIMITS,
    }
    with web_stack(tmp_path_factory.mktemp("page"), config) as stack:
        yield stack


@pytest.fixture
def tab(browser, stack, issuer, closed, subject):
    issuer.grants.user = closed.grants.user = {"sub": subject}
    with contextlib.closing(Tab(browser)) as tab:
        tab.page.goto(f"{origin(stack.envoy.port)}/api/authz/")
        yield tab
        assert tab.faults == []


@pytest.fixture
def page(tab):
    """At the form, where a user of the web login gets by way of their provider."""
    page = tab.page
    press(page, "Sign in with open")
    expect(page.locator("#personal")).to_be_visible()
    expect(page.locator("#personal-form")).to_be_hidden()
    press(page, "Make a personal token")
    expect(page.get_by_label("Name", exact=True)).to_be_focused()
    return page


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def rows(page):
    return page.locator("#personal-list").get_by_role("listitem")


def make(page, name):
    page.get_by_label("Name", exact=True).fill(name)
    press(page, "Make token")
    expect(rows(page).filter(has_text=name)).to_be_visible()
    return page.locator("#personal-text").input_value()


def test_a_token_is_shown_once_and_revoked_with_the_cookie(
    tab, page, stack, issuer, subject
):
    lifetime = page.get_by_label("Lifetime")
    expect(lifetime.get_by_role("option")).to_have_text(["1 hour", "1 day", "36 hours"])
    lifetime.select_option(label="1 day")
    page.get_by_label("Read-only").check()
    token = make(page, "<b>nightly</b>")
    assert re.fullmatch(r"reana_pat_[A-Za-z0-9_-]{43}", token)
    expect(rows(page)).to_contain_text(re.compile("read-only.*Never used"))
    press(page, "Copy personal token")
    expect(page.locator("#personal-copied")).to_have_text("Copied")
    assert tab.clipboard() == token
    assert tab.stored() == []
    press(page, "Done")
    expect(page.locator("#personal-text")).to_have_value("")

    assert stack.get(token=token).status == 200
    refusal = stack.request("POST", PROTECTED, token=token)
    assert refusal.json()["code"] == "read_only_token"

    def listed():
        return stack.get(TOKENS, token=issuer.token(sub=subject)).json()["tokens"][0]

    assert listed()["expires_at"] - listed()["created_at"] == 86_400
    wait_until(lambda: listed()["last_used_at"], "the use is recorded")

    page.reload()
    expect(rows(page)).to_contain_text("Last used")
    expect(page.locator("#personal-new")).to_be_hidden()
    page.once("dialog", lambda dialog: dialog.dismiss())
    press(page, "Revoke <b>nightly</b>")
    assert stack.get(token=token).status == 200
    page.once("dialog", lambda dialog: dialog.accept())
    press(page, "Revoke <b>nightly</b>")
    expect(rows(page)).to_have_count(0)
    assert stack.get(token=token).status == 401


def test_a_token_past_the_limit_is_explained(page):
    for name in ("first", "second"):
        make(page, name)
        press(page, "Done")
    page.get_by_label("Name", exact=True).fill("third")
    press(page, "Make token")
    expect(page.get_by_role("alert")).to_contain_text("Revoke one first")
    expect(rows(page)).to_have_count(2)


def test_signing_out_forgets_the_token_but_does_not_end_it(page, stack):
    token = make(page, "pipeline")
    press(page, "Sign out")
    expect(page.locator("#sign-in")).to_be_visible()
    expect(page.locator("#personal-text")).to_have_value("")
    assert stack.get(token=token).status == 200


def test_without_a_public_client_the_page_says_what_to_do(tab):
    press(tab.page, "Sign in with closed")
    section = tab.page.locator("#personal")
    expect(section.get_by_text("Ask its operator to register one")).to_be_visible()
    expect(section.get_by_role("button")).to_have_count(0)
