"""`require.claims` on issuers, routes and peers."""

import contextlib
import tomllib
import uuid

import pytest

from devkit.issuer import Issuer, email_of
from devkit.process import wait_until
from devkit.service import Service
from federation import ALLOWED, NOT_GRANTED, UNKNOWN, Member, Researcher, claims_of
from support import PROTECTED, Stack, trusting
from terminal import offering
from test_explain import agree, details, explain, first_failure
from test_personal_tokens import make
from web_login import ScriptedBrowser, web_stack

MFA = "https://refeds.org/profile/mfa"
SECRETS = "/api/secrets"
RULES = {
    "text": {"claims": {"acr": [MFA, "gold"]}},
    "flag": {"claims": {"vetted": True}},
    "quoted": {"claims": {"vetted": "true"}},
    "number": {"claims": {"level": [2, 3]}},
    "dotted": {"claims": {"ext.site.tier": "one"}},
    "nested": {"claims": {"ext": {"site": {"tier": "one"}}}},
    "url": {"claims": {"https://example.org/claims.tier": "one"}},
    "case": {"claims": {"homeOrg": "lab"}},
    "two": {"claims": {"acr": MFA, "level": 2}},
    "all": {"claims": {"amr": ["pwd", "otp"]}, "match": "all"},
    "group": {"claims": {"acr": MFA}, "groups": ["escape"]},
}


def route(path, **require):
    return {"path": f"{path}/**", "require": require}


def newcomer():
    return f"user-{uuid.uuid4().hex[:12]}"


@pytest.fixture(scope="module")
def strict():
    """An issuer whose own entry requires MFA."""
    with Issuer(["ES256"]) as strict:
        yield strict


@pytest.fixture(scope="module")
def front(issuer, strict, tmp_path_factory):
    config = {
        "issuers": [
            offering(issuer),
            trusting(strict, require={"claims": {"acr": MFA}}),
        ],
        "routes": [route(f"/api/{name}", **rule) for name, rule in RULES.items()],
        "personal_tokens": {"max_lifetime": "1d"},
    }
    with Stack(tmp_path_factory.mktemp("claims"), config) as stack:
        yield stack


@pytest.mark.parametrize(
    ("rule", "claims", "passes"),
    [
        ("text", {"acr": MFA}, True),
        ("text", {"acr": "gold"}, True),
        ("text", {"acr": ["silver", "gold"]}, True),
        ("text", {}, False),
        ("text", {"acr": ""}, False),
        ("text", {"acr": []}, False),
        ("text", {"acr": "Gold"}, False),
        ("text", {"acr": "golden"}, False),
        ("text", {"acr": "silver gold"}, False),
        ("text", {"acr": [["gold"]]}, False),
        ("text", {"acr": {"gold": True}}, False),
        ("text", {"acr": True}, False),
        ("flag", {"vetted": True}, True),
        ("flag", {"vetted": "true"}, False),
        ("flag", {"vetted": 1}, False),
        ("flag", {"vetted": False}, False),
        ("quoted", {"vetted": "true"}, True),
        ("quoted", {"vetted": True}, False),
        ("number", {"level": 3}, True),
        ("number", {"level": "3"}, False),
        ("number", {"level": 4}, False),
        ("dotted", {"ext": {"site": {"tier": "one"}}}, True),
        ("dotted", {"ext.site.tier": "one"}, True),
        ("dotted", {"ext": {"site": {"tier": None}}}, False),
        ("dotted", {"ext": {"site": "one"}}, False),
        ("dotted", {"ext": [{"site": {"tier": "one"}}]}, False),
        ("dotted", {"tier": "one"}, False),
        ("nested", {"ext": {"site": {"tier": "one"}}}, True),
        ("nested", {"ext": {"site": {"tier": "two"}}}, False),
        ("url", {"https://example.org/claims": {"tier": "one"}}, True),
        ("case", {"homeOrg": "lab"}, True),
        ("case", {"homeorg": "lab"}, False),
        ("two", {"acr": MFA, "level": 2}, True),
        ("two", {"acr": MFA}, False),
        ("two", {"level": 2}, False),
        ("all", {"amr": ["otp", "hwk", "pwd"]}, True),
        ("all", {"amr": ["pwd"]}, False),
        ("all", {"amr": "pwd"}, False),
        ("group", {"acr": MFA, "groups": ["escape"]}, True),
        ("group", {"acr": MFA, "groups": ["other"]}, False),
        ("group", {"groups": ["escape"]}, False),
    ],
)
def test_a_routes_rule_compares_value_and_type(front, issuer, rule, claims, passes):
    token = issuer.token(**claims)

    # First elsewhere, so that the rule meets a cached token.
    assert front.get(token=token).refusal == ALLOWED
    reply = front.get(f"/api/{rule}", token=token)

    assert reply.refusal == (ALLOWED if passes else NOT_GRANTED)


def test_an_issuers_rule_holds_for_each_token_and_before_provisioning(front, strict):
    subject = newcomer()

    refused = front.get(token=strict.token(sub=subject))

    assert refused.refusal == NOT_GRANTED
    assert f'the claim acr with "{MFA}"' in refused.message
    assert subject not in front.service.cli("identities", "list").stdout
    assert front.get(token=strict.token(sub=subject, acr=MFA)).refusal == ALLOWED
    assert front.get(token=strict.token(sub=subject)).refusal == NOT_GRANTED


def test_a_routes_rule_adds_to_the_issuers(front, strict):
    def answer(**claims):
        return front.get(
            "/api/number", token=strict.token(sub="both", **claims)
        ).refusal

    assert answer(acr=MFA, level=2) == ALLOWED
    assert answer(acr=MFA) == answer(level=2) == NOT_GRANTED


def test_a_service_account_is_not_spared(front, strict):
    subject = newcomer()
    front.service.cli(
        *("identities", "add", "--email", email_of(subject), "--service-account"),
        *("--issuer", strict.url, "--subject", subject),
    ).check_returncode()

    assert front.get(token=strict.token(sub=subject)).refusal == NOT_GRANTED
    assert front.get(token=strict.token(sub=subject, acr=MFA)).refusal == ALLOWED


def test_userinfo_cannot_make_up_for_a_claim(front, issuer):
    subject = newcomer()
    issuer.userinfo[subject] = {"acr": MFA, "groups": ["escape"]}

    def answer(**claims):
        return front.get(
            "/api/group", token=issuer.token(sub=subject, **claims)
        ).refusal

    assert answer(acr=MFA) == ALLOWED
    assert answer() == NOT_GRANTED


def test_explain_shows_what_was_expected_and_found(front, issuer):
    told = agree(front, issuer.token(level="2"), path="/api/number")

    assert first_failure(told) == "policy"
    expected, found = details(told, "policy").split("; found")
    assert "the claim level with 2 or 3" in expected
    assert 'level "2"' in found
    assert agree(front, issuer.token(level=2), path="/api/number")["verdict"] == "allow"


def test_a_personal_token_has_the_claims_of_its_maker(front, issuer):
    subject = newcomer()
    strong = make(front, issuer.token(sub=subject, acr=MFA), name="strong")["token"]
    weak = make(front, issuer.token(sub=subject), name="weak")["token"]

    assert agree(front, strong, path="/api/text")["verdict"] == "allow"
    assert front.get(token=weak).refusal == ALLOWED
    assert front.get("/api/text", token=weak).refusal == NOT_GRANTED


def test_a_new_rule_sees_a_cached_tokens_claim_but_no_older_personal_tokens(
    start_stack, issuer
):
    config = {"issuers": [offering(issuer)], "personal_tokens": {"max_lifetime": "1d"}}
    stack = start_stack(config)
    strong, weak = issuer.token(acr=MFA), issuer.token()
    tokens = (strong, weak, make(stack, strong)["token"])

    def answers():
        return [stack.get(SECRETS, token=token).refusal for token in tokens]

    assert answers() == [ALLOWED] * 3
    stack.service.configure(config | {"routes": [route(SECRETS, claims={"acr": MFA})]})
    assert stack.service.reload()

    assert answers() == [ALLOWED, NOT_GRANTED, NOT_GRANTED]


def test_a_web_login_has_the_claims_of_its_current_access_token(running, tmp_path):
    issuer = running(Issuer(["ES256"]))
    stack = running(web_stack(tmp_path, {"issuers": [offering(issuer)]}))
    strong, weak, lapsed = (ScriptedBrowser(stack.envoy.port) for _ in range(3))
    strong.sign_in(issuer, sub="strong", acr=MFA)
    weak.sign_in(issuer, sub="weak")
    assert strong.get(SECRETS).refusal == weak.get(SECRETS).refusal == ALLOWED

    rule = {"routes": [route(SECRETS, claims={"acr": MFA})]}
    stack.service.configure(tomllib.loads(stack.service.config_file.read_text()) | rule)
    assert stack.service.reload()

    assert strong.get(SECRETS).refusal == weak.get().refusal == ALLOWED
    assert weak.get(SECRETS).refusal == NOT_GRANTED

    issuer.grants.lifetime = 3
    lapsed.sign_in(issuer, sub="lapsed", acr=MFA)
    assert lapsed.get(SECRETS).refusal == ALLOWED
    issuer.grants.browser_logins[-1].user = {"sub": "lapsed"}
    wait_until(lambda: lapsed.get(SECRETS).refusal == NOT_GRANTED, "a renewal")


def test_a_browser_without_the_issuers_claim_is_not_let_in(running, tmp_path, strict):
    entry = offering(strict) | {"require": {"claims": {"acr": MFA}}}
    stack = running(web_stack(tmp_path, {"issuers": [entry]}))
    browser = ScriptedBrowser(stack.envoy.port)

    page = browser.sign_in(strict, sub="weak")

    assert page.status == 403
    assert "the claim acr" in page.text
    assert browser.get().status != 200
    browser.sign_in(strict, sub="weak", acr=MFA)
    assert browser.get().refusal == ALLOWED


def test_an_issuers_new_rule_ends_a_personal_token(start_stack, issuer):
    config = {"issuers": [offering(issuer)], "personal_tokens": {"max_lifetime": "1d"}}
    stack = start_stack(config)
    personal = make(stack, issuer.token())["token"]
    assert stack.get(token=personal).refusal == ALLOWED

    entry = offering(issuer) | {"require": {"claims": {"acr": MFA}}}
    stack.service.configure(config | {"issuers": [entry]})
    assert stack.service.reload()

    assert stack.get(token=personal).refusal == NOT_GRANTED


@pytest.mark.parametrize(
    ("written", "given", "passes", "fails"),
    [
        (["1"], "4711", "4711", 4711),
        (["silver"], "gold", "gold", "silver"),
        ([1, 2], "3", 3, "3"),
        (False, "true", True, "true"),
    ],
)
def test_a_variable_keeps_the_type_of_the_value_that_it_replaces(
    tmp_path, issuer, written, given, passes, fails
):
    config = {"issuers": [trusting(issuer, require={"claims": {"myClaim": written}})]}
    env = {"REANA_AUTHZ_ISSUERS__0__REQUIRE__CLAIMS__MYCLAIM": given}

    with Service(tmp_path, config, env=env) as service:
        good, bad = (explain(service, issuer.token(myClaim=v)) for v in (passes, fails))

    assert (first_failure(good), first_failure(bad)) == (None, "policy")


@pytest.mark.parametrize(
    ("claims", "complaint"),
    [
        ("acr", "expected a table"),
        (["acr"], "expected a table"),
        ({}, "is empty"),
        ({"acr": []}, "acr is empty"),
        ({"acr": ""}, "acr is empty"),
        ({"ext": {"site": {}}}, "ext.site is empty"),
        ({"acr": [["gold"]]}, "acr takes"),
        ({"acr": [{"gold": True}]}, "acr takes"),
    ],
)
def test_a_rule_that_says_nothing_is_an_error(tmp_path, issuer, claims, complaint):
    config = {"issuers": [trusting(issuer, require={"claims": claims})]}

    done = Service(tmp_path, config).cli("check")

    assert done.returncode != 0
    assert complaint in done.stdout + done.stderr


@pytest.fixture(scope="module")
def peers(tmp_path_factory):
    """Home sends only the vetted, and shares three claims. Away wants MFA."""
    directory = tmp_path_factory.mktemp("peers")
    with contextlib.ExitStack() as parts:
        home, away = (Member(n, directory, parts.enter_context) for n in ("r1", "r2"))
        to_away = away.as_peer(
            require_outgoing={"claims": {"vetted": True}},
            share={"other_claims": ["acr", "ext.tier", "preferred_username"]},
        )
        from_home = home.as_peer(require_incoming={"claims": {"acr": MFA}})
        routes = [
            route("/api/tier", claims={"ext.tier": 1}),
            route("/api/unshared", claims={"vetted": True}),
            route("/api/username", claims={"preferred_username": "ada"}),
            route("/api/issuer", claims={"iss": home.issuer}),
        ]
        away.start(away.config(from_home) | {"routes": routes})
        home.start(home.config(to_away), away.gateway())
        researcher = Researcher(home, away)
        researcher.token = home.token(researcher.subject, vetted=True, acr=MFA)
        wait_until(
            lambda: researcher.visit().refusal == UNKNOWN, "r2 to have the keys of r1"
        )
        yield researcher.link()


@pytest.mark.parametrize(
    ("path", "claims", "answer"),
    [
        (PROTECTED, {}, ALLOWED),
        (PROTECTED, {"vetted": None}, NOT_GRANTED),
        (PROTECTED, {"acr": None}, NOT_GRANTED),
        (PROTECTED, {"acr": "silver"}, NOT_GRANTED),
        (PROTECTED, {"acr": None, "claims": {"acr": MFA}}, NOT_GRANTED),
        ("/api/tier", {"ext": {"tier": 1}}, ALLOWED),
        ("/api/tier", {"ext": {"tier": "1"}}, NOT_GRANTED),
        ("/api/unshared", {}, NOT_GRANTED),
        ("/api/username", {"preferred_username": "ada"}, ALLOWED),
        ("/api/username", {"preferred_username": "bob"}, NOT_GRANTED),
        ("/api/issuer", {}, NOT_GRANTED),
    ],
)
def test_a_peers_user_has_only_what_was_shared(peers, path, claims, answer):
    token = peers.home.token(peers.subject, **{"vetted": True, "acr": MFA, **claims})

    assert peers.home.through(peers.away, token, path).refusal == answer


def test_a_peer_is_told_no_claim_beyond_the_shared_ones(peers):
    home, ext = peers.home, {"tier": 1, "room": "private"}
    token = home.token(peers.subject, vetted=True, acr=MFA, ext=ext)

    told = claims_of(home.peer_token(peers.away, token))

    assert told["claims"] == {"acr": MFA, "ext.tier": 1}
    assert not {"vetted", "ext"} & told.keys()


def test_no_token_is_exchanged_without_the_outgoing_claim(peers):
    reply = peers.home.exchange(peers.away, peers.home.token(peers.subject, acr=MFA))

    assert (reply.status, reply.json()["error"]) == (400, "invalid_target")
