"""The account page in Chromium at INDIGO IAM: linked identities, and signing out."""

import contextlib
import json
import re
from urllib.parse import urlencode

import pytest
from playwright.sync_api import expect

from browser import Tab
from devkit.indigo import IndigoIam
from devkit.issuer import Issuer, email_of
from devkit.process import LOOPBACK
from support import Stack
from terminal import Terminal, offering

expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def iam():
    with IndigoIam() as iam:
        iam.grants.device_answer = {}  # For a poll each second.
        yield iam


@pytest.fixture(scope="module")
def other():
    with Issuer(["ES256"]) as issuer:
        yield issuer


@pytest.fixture(scope="module")
def stack(iam, other, tmp_path_factory):
    entries = [
        offering(iam, name="iam") | iam.settings,
        offering(other, name="other"),
    ]
    with Stack(tmp_path_factory.mktemp("page"), {"issuers": entries}) as stack:
        stack.page = f"http://{LOOPBACK}:{stack.envoy.port}/api/authz/"
        iam.registered["reana-cli"].redirect_uris = [stack.page]
        yield stack


@pytest.fixture
def owner(stack, iam, subject):
    """The token of an account's first identity, which IAM signs in without asking."""
    iam.rewrites.clear()
    iam.grants.user = {"sub": subject}
    token = iam.issue(subject)
    assert stack.get(token=token).status == 200
    return token


@pytest.fixture
def second(stack, other, owner, subject):
    """The token of an identity that was linked with the owner's."""
    token = other.token(sub=f"<b>{subject}</b>")
    assert post(stack, "link", token, account_token=owner).status == 200
    return token


@pytest.fixture
def page(browser):
    with contextlib.closing(Tab(browser)) as tab:
        yield tab.page
        assert tab.faults == []


def post(stack, name, token, **members):
    return stack.request(
        "POST",
        f"/api/authz/{name}",
        token=token,
        headers={"Content-Type": "application/json"},
        body=json.dumps(members).encode(),
    )


def sign_in(page, stack):
    page.goto(stack.page)
    page.get_by_role("button", name="Sign in with iam").click()
    expect(page.locator("#account")).to_be_visible()


def identities(stack, token):
    return stack.get("/api/authz/whoami", token=token).json()["identities"]


def test_signing_out_says_that_the_provider_keeps_its_session(page, stack, owner):
    sign_in(page, stack)
    warning = page.get_by_role("heading", name="You are still signed in at iam")
    expect(warning).to_be_hidden()
    page.get_by_role("button", name="Sign out").click()
    expect(warning).to_be_visible()
    expect(page.locator("#account")).to_be_hidden()
    expect(page.get_by_role("button", name="Sign in with iam")).to_be_visible()


@pytest.mark.parametrize(
    "encode",
    [urlencode, lambda answer: json.dumps({**answer, "expires_in": "0"})],
    ids=["a form", "no lifetime"],
)
def test_a_bent_token_answer_signs_in(page, stack, iam, owner, subject, encode):
    iam.rewrites["token"] = lambda status, answer: (status, encode(answer).encode())
    sign_in(page, stack)
    expect(page.locator("#account")).to_contain_text(email_of(subject))
    expect(page.locator("#remaining")).to_have_text(re.compile("in (59|60) min"))


def test_the_owner_sees_a_self_service_link_and_removes_it(
    page, stack, owner, second, subject
):
    user_id = stack.get(token=second).user_id
    sign_in(page, stack)
    rows = page.locator("#identities").get_by_role("listitem")
    in_use, linked = rows.filter(has_text="signed in"), rows.filter(has_text="other")
    expect(in_use).not_to_contain_text("Self-service")
    expect(in_use.get_by_role("button")).to_have_count(0)
    expect(linked).to_contain_text(f"<b>{subject}</b>")
    expect(linked).to_contain_text(re.compile(r"Self-service link.* \d{4}"))

    page.once("dialog", lambda dialog: dialog.dismiss())
    linked.get_by_role("button", name="Remove").click()
    assert len(identities(stack, owner)) == 2

    page.once("dialog", lambda dialog: dialog.accept())
    linked.get_by_role("button", name="Remove").click()
    expect(page.locator("#notice")).to_contain_text("Removed")
    expect(rows).to_have_count(1)
    after = stack.get("/api/authz/whoami?provision=false", token=second)
    assert after.json().get("user_id") != user_id


def test_an_identity_that_is_gone_already_leaves_the_list(
    page, stack, other, owner, second, subject
):
    sign_in(page, stack)
    identity = {"issuer": other.url, "subject": f"<b>{subject}</b>"}
    assert post(stack, "unlink", owner, **identity).status == 200
    page.once("dialog", lambda dialog: dialog.accept())
    page.get_by_role("button", name="Remove").click()
    expect(page.locator("#identities").get_by_role("listitem")).to_have_count(1)
    expect(page.get_by_role("alert")).to_be_hidden()


def test_whoami_marks_self_service_links(stack, iam, other, second, tmp_path):
    terminal = Terminal(tmp_path)
    terminal.login(stack, "--issuer", "iam")
    lines = terminal.run("whoami").stdout.splitlines()
    (marked,) = (line for line in lines if "self-service" in line)
    assert re.search(rf"at {other.url}/? \(self-service link, \d{{4}}-", marked)
