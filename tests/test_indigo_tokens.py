"""Tokens, userinfo and introspection as INDIGO IAM has them."""

import pytest

from devkit.indigo import URN_PREFIX, USUAL_SCOPE, IndigoIam
from support import trusting

ALLOWED = (200, None)
INVALID = (401, "invalid_token")
NOT_GRANTED = (403, "access_not_granted")
INTROSPECTION = {"client_id": "reana", "client_secret": "secret"}


@pytest.fixture
def site(running, start_stack):
    """Starts an IAM, where "member" is in two groups, and a stack that trusts it."""

    def start(iam_profile="iam", version="1.12", **settings):
        iam = running(IndigoIam(iam_profile, version))
        iam.register("reana", "secret")
        iam.add_user("member", ["escape", "cms"])
        entry = trusting(iam) | iam.settings | settings
        return iam, start_stack({"issuers": [entry]})

    return start


@pytest.mark.parametrize(
    ("profile", "scope", "require"),
    [
        ("iam", "", {"groups": ["cms"]}),
        ("wlcg", "wlcg.groups", {"groups": ["cms"]}),
        ("aarc", "entitlements", {"groups": [f"{URN_PREFIX}cms"]}),
        ("kc", "", {"roles": ["cms"]}),
    ],
    ids=["iam", "wlcg", "aarc", "kc"],
)
@pytest.mark.parametrize("version", ["1.12", "1.13"])
def test_every_profile_works_with_introspection_and_two_audiences(
    site, version, profile, scope, require
):
    iam, stack = site(profile, version, require=require, introspection=INTROSPECTION)
    asked = {"scope": f"{USUAL_SCOPE} {scope}", "audience": "reana rucio"}
    assert stack.get(token=iam.issue("member", **asked)).refusal == ALLOWED
    assert stack.get(token=iam.issue("stranger", **asked)).refusal == NOT_GRANTED
    elsewhere = iam.issue("member", audience="rucio fts")
    assert stack.get(token=elsewhere).refusal == INVALID
    revoked = iam.issue("member", **asked)
    del iam.issued[revoked]
    assert stack.get(token=revoked).refusal == INVALID


def test_a_scope_that_the_answer_cuts_stays_signed(site):
    iam, stack = site("kc", require={"scopes": ["run"]}, introspection=INTROSPECTION)
    token = iam.issue("member", scope=f"{USUAL_SCOPE} run")
    assert stack.get(token=token).refusal == ALLOWED
    assert stack.get(token=iam.issue("member")).refusal == NOT_GRANTED


def test_a_token_that_userinfo_has_forgotten_means_log_in_again(site):
    iam, stack = site(require={"groups": ["escape"]})
    token = iam.issue("member")
    del iam.issued[token]
    replies = [stack.get(token=token) for _ in range(2)]
    assert [reply.refusal for reply in replies] == [INVALID] * 2
    assert "log in again" in replies[0].message
    assert iam.requests["userinfo"] == 1
    assert stack.get(token=iam.issue("member")).refusal == ALLOWED


def test_a_clients_own_token_is_not_told_to_log_in(site):
    iam, stack = site(require={"groups": ["escape"]})
    assert stack.get(token=iam.issue(None, client="reana")).status == 403


@pytest.mark.parametrize("more", [{}, {"introspection": INTROSPECTION}], ids=str)
def test_the_wlcg_profile_counts_only_the_tokens_own_groups(site, more):
    iam, stack = site("wlcg", profile="wlcg", require={"groups": ["escape"]}, **more)
    asked = f"{USUAL_SCOPE} wlcg.groups"
    assert stack.get(token=iam.issue("member", scope=asked)).refusal == ALLOWED
    token = iam.issue("member")
    # Userinfo and introspection now tell of groups that the token lacks.
    iam.issued[token].scopes.append("wlcg.groups")
    assert stack.get(token=token).refusal == NOT_GRANTED
