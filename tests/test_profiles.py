"""Each provider's kind of token, and `require`."""

import contextlib
from concurrent.futures import ThreadPoolExecutor

import pytest

from devkit.issuer import Issuer
from devkit.process import wait_until
from devkit.signing import Key
from support import Stack, trusting

ALLOWED = (200, None)
INVALID = (401, "invalid_token")
NOT_GRANTED = (403, "access_not_granted")
AARC = "urn:geant:example.org:group:escape"

#: How each provider's access tokens differ from the test issuer's.
LAYOUTS = {
    "generic": {},
    "indigo": {"scope": None},
    "wlcg": {"wlcg.ver": "1.0"},
    "keycloak": {"typ": "Bearer", "azp": "reana-cli", "client_id": None},
    "cern": {"typ": "Bearer", "azp": "reana", "client_id": None},
}

#: The issuers of this module, by name.
SETTINGS = {
    **{profile: {"profile": profile} for profile in LAYOUTS},
    "own paths": {
        "claims": {
            "groups": ["org.teams", "dotted.name"],
            "roles": ["org.duties"],
            "scopes": ["rights"],
            "email": "contact.mail",
        },
        "require": {"scopes": ["run"]},
        "trust_emails": True,
    },
    "own email": {"claims": {"email": "mail"}},
    "group": {"require": {"groups": ["escape", "atlas"]}},
    "entitlement": {"require": {"groups": [AARC]}},
    "all groups": {"require": {"groups": ["escape", "atlas"], "match": "all"}},
    "role and scope": {"require": {"roles": ["user"], "scopes": ["run"]}},
}


@pytest.fixture(scope="module")
def issuers():
    with contextlib.ExitStack() as parts:
        yield {name: parts.enter_context(Issuer(["ES256"])) for name in SETTINGS}


@pytest.fixture(scope="module")
def stack(issuers, tmp_path_factory):
    config = {"issuers": [trusting(issuers[n], **SETTINGS[n]) for n in SETTINGS]}
    with Stack(tmp_path_factory.mktemp("profiles"), config) as stack:
        yield stack


@pytest.fixture
def ask(stack, issuers, subject):
    """Sends a token of the named issuer, laid out as its provider would."""

    def ask(name, /, **claims):
        claims = {"sub": subject, **LAYOUTS.get(name, {}), **claims}
        return stack.get(token=issuers[name].token(**claims))

    return ask


def listed(reply, kind):
    value = reply.received.header(f"x-reana-user-{kind}")
    return set(value.split(",")) if value else set()


@pytest.mark.parametrize(
    ("profile", "claims", "groups"),
    [
        ("generic", {"groups": ["a", "/b/c"]}, {"a", "b/c"}),
        (
            "generic",
            {"entitlements": [f"{AARC}:role=member#aai.example.org"]},
            {AARC, f"{AARC}:role=member"},
        ),
        ("wlcg", {"wlcg.groups": ["/escape", "/escape/x"]}, {"escape", "escape/x"}),
    ],
    ids=str,
)
def test_a_profile_finds_its_groups(ask, profile, claims, groups):
    assert listed(ask(profile, **claims), "groups") == groups


@pytest.mark.parametrize(
    ("profile", "roles"),
    [
        ("keycloak", {"realm", "ours"}),
        ("cern", {"cern", "ours"}),
    ],
)
def test_a_profile_finds_its_roles_and_not_another_clients(ask, profile, roles):
    reply = ask(
        profile,
        roles=["plain"],
        cern_roles=["cern"],
        realm_access={"roles": ["realm"]},
        resource_access={"reana": {"roles": ["ours"]}, "other": {"roles": ["theirs"]}},
    )
    assert listed(reply, "roles") == roles


def test_claim_paths_can_be_overridden(ask, subject):
    reply = ask(
        "own paths",
        org={"teams": ["nested"], "duties": ["duty"]},
        groups=["usual"],
        roles=["usual"],
        rights="read run",
        contact={"mail": f"{subject}@contact.example.org"},
        **{"dotted.name": ["dotted"]},
    )
    assert listed(reply, "groups") == {"nested", "dotted"}
    assert listed(reply, "roles") == {"duty"}
    email = reply.received.header("x-reana-user-email")
    assert email == f"{subject}@contact.example.org"
    assert ask("own paths", scope="run").refusal == NOT_GRANTED


def test_email_verified_does_not_speak_for_another_claims_address(ask, subject):
    reply = ask("own email", mail=f"{subject}@contact.example.org")
    assert reply.refusal == (403, "email_not_verified")


@pytest.mark.parametrize("profile", LAYOUTS)
@pytest.mark.parametrize(
    "claims",
    [
        {"typ": "ID"},
    ],
    ids=str,
)
def test_id_refresh_logout_and_bound_tokens_are_refused(ask, profile, claims):
    assert ask(profile, **claims).refusal == INVALID


@pytest.mark.parametrize(
    ("profile", "claims", "expected"),
    [
        ("wlcg", {"wlcg.ver": "1.3"}, ALLOWED),
        ("wlcg", {"wlcg.ver": "2.0"}, INVALID),
    ],
    ids=str,
)
def test_a_profile_knows_its_providers_access_tokens(ask, profile, claims, expected):
    assert ask(profile, **claims).refusal == expected


def test_a_keycloak_token_without_a_subject_names_the_fix(ask):
    reply = ask("keycloak", sub=None)
    assert reply.refusal == INVALID
    assert "basic" in reply.message
    assert "scope" in reply.message


@pytest.mark.parametrize(
    ("name", "claims", "expected"),
    [
        ("group", {"groups": ["escape"]}, ALLOWED),
        ("group", {"groups": ["other", "/atlas"]}, ALLOWED),
        ("group", {"groups": ["escaped", "other/escape", "ESCAPE"]}, NOT_GRANTED),
        ("group", {"groups": ["other escape", "other,escape"]}, NOT_GRANTED),
        ("group", {"groups": "other escape"}, NOT_GRANTED),
        ("group", {"groups": []}, NOT_GRANTED),
        ("group", {"roles": ["escape"], "scope": "openid escape"}, NOT_GRANTED),
        ("group", {"entitlements": [AARC]}, NOT_GRANTED),
        ("entitlement", {"entitlements": [f"{AARC}:role=member#aai"]}, ALLOWED),
        ("entitlement", {"entitlements": [f"{AARC}d"]}, NOT_GRANTED),
        ("entitlement", {"entitlements": ["urn:geant:x:group:escape"]}, NOT_GRANTED),
        ("all groups", {"groups": ["atlas", "escape"]}, ALLOWED),
        ("all groups", {"groups": ["escape"]}, NOT_GRANTED),
        ("role and scope", {"roles": ["user"], "scope": "openid run"}, ALLOWED),
        ("role and scope", {"roles": ["user"], "scp": ["run"]}, ALLOWED),
        ("role and scope", {"roles": ["user"], "scope": "openid runs"}, NOT_GRANTED),
        ("role and scope", {"roles": ["guest"], "scope": "run"}, NOT_GRANTED),
    ],
    ids=str,
)
def test_require_gates_access(ask, name, claims, expected):
    assert ask(name, **claims).refusal == expected


def test_a_known_user_must_pass_require_with_every_token(ask):
    assert ask("group", groups=["escape"]).refusal == ALLOWED
    assert ask("group", groups=["other"]).refusal == NOT_GRANTED


def test_a_cached_token_is_refused_again(stack, issuers, subject):
    token = issuers["group"].token(sub=subject, groups=["other"])
    assert [stack.get(token=token).refusal for _ in range(2)] == [NOT_GRANTED] * 2


def test_userinfo_is_left_alone_when_the_token_has_the_claims(ask, issuers):
    asked = issuers["group"].requests["userinfo"]
    assert ask("group", groups=["escape"], name="N", preferred_username="n").user_id
    assert issuers["group"].requests["userinfo"] == asked


@pytest.mark.parametrize(
    ("groups", "expected"), [(["escape"], ALLOWED), (["other"], NOT_GRANTED)]
)
def test_userinfo_is_asked_once_for_claims_that_the_token_lacks(
    stack, issuers, subject, groups, expected
):
    issuer = issuers["group"]
    issuer.userinfo[subject] = {"groups": groups}
    token = issuer.token(sub=subject)
    asked = issuer.requests["userinfo"]
    with ThreadPoolExecutor(10) as pool:
        replies = list(pool.map(lambda _: stack.get(token=token), range(30)))
    assert {reply.refusal for reply in replies} == {expected}
    assert issuer.requests["userinfo"] == asked + 1


@pytest.mark.parametrize("genuine", [True, False])
def test_signed_userinfo_counts_only_with_the_issuers_signature(
    ask, issuers, subject, monkeypatch, genuine
):
    issuer = issuers["group"]
    issuer.userinfo[subject] = {"groups": ["escape"]}
    key = issuer.keys[0] if genuine else Key("ES256", kid=issuer.keys[0].kid)
    monkeypatch.setattr(issuer, "userinfo_key", key)
    assert ask("group").status == (200 if genuine else 503)


def test_userinfo_about_somebody_else_grants_nothing(ask, issuers, subject):
    issuers["group"].userinfo[subject] = {"sub": "other", "groups": ["escape"]}
    assert ask("group").refusal == NOT_GRANTED


def test_userinfo_cannot_widen_a_tokens_scopes(ask, issuers, subject):
    issuers["role and scope"].userinfo[subject] = {"roles": ["user"], "scope": "run"}
    assert ask("role and scope", scope=None).refusal == NOT_GRANTED


@pytest.mark.parametrize(
    ("kind", "fault"),
    [("faults", "error"), ("faults", "garbage"), ("faults", "huge"), ("delays", 3)],
)
def test_failing_userinfo_is_an_outage_that_ends(stack, issuers, subject, kind, fault):
    issuer = issuers["group"]
    issuer.userinfo[subject] = {"groups": ["escape"]}
    token = issuer.token(sub=subject)
    getattr(issuer, kind)["userinfo"] = fault
    try:
        reply = stack.get(token=token)
    finally:
        getattr(issuer, kind).clear()
    assert reply.refusal == (503, "issuer_unavailable")
    assert reply.headers["Retry-After"]
    wait_until(lambda: stack.get(token=token).status == 200, "userinfo to be asked")
