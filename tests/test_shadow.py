"""Shadow mode records what would be refused, and changes nothing."""

import pytest

from databases import REANA_VERSIONS, PostgresStore, accounts, mappings, on
from devkit.issuer import email_of
from federation import NOT_FOR_PEERS, Member, Researcher, link
from reana_server import KEY
from support import PROTECTED, Stack, trusting

SHADOW = {"decision": {"shadow": True}}


@pytest.fixture(scope="module")
def reana(postgres):
    return PostgresStore(postgres.database(REANA_VERSIONS[0]))


@pytest.fixture(scope="module")
def shadow(reana, issuer, tmp_path_factory):
    """With everything on that would write: provisioning, linking and the bridge."""
    config = on(
        reana,
        trusting(issuer, link_by_email=["example.org"]),
        upstream={"mode": "legacy-token"},
        routes=[{"path": "/api/launch", "access": "deny"}],
        **SHADOW,
    )
    with Stack(tmp_path_factory.mktemp("shadow"), config, env=KEY) as stack:
        yield stack


def passes_untouched(stack, target, token):
    """Check that it does, and return the audit line."""
    headers = {"Cookie": "session=abc", "X-Reana-User-Id": "claimed"}
    got = stack.get(target, token=token, headers=headers).received
    assert got.target == target
    assert got.header("authorization") == (token and f"Bearer {token}")
    assert got.header("cookie") == "session=abc"
    assert not [name for name, _ in got.headers if name.startswith("x-reana-user")]
    return stack.service.audited(request_id=got.header("x-request-id"))


@pytest.mark.parametrize(
    ("target", "claims", "reason"),
    [
        (PROTECTED, None, "missing_credentials"),
        (PROTECTED, {"aud": "storage"}, "invalid_token"),
        (PROTECTED, {"iat": 1, "exp": 2}, "token_expired"),
        ("/api/launch", {}, "route_denied"),
        (f"{PROTECTED}?access_token=old", {}, "ambiguous_credentials"),
    ],
)
def test_refusal_is_recorded_and_passes(shadow, issuer, target, claims, reason):
    labels = {"verdict": "would_deny", "reason": reason}
    before = shadow.metric("decisions_total", **labels)
    token = None if claims is None else issuer.token(**claims)

    line = passes_untouched(shadow, target, token)

    assert labels.items() <= line.items()
    assert shadow.metric("decisions_total", **labels) == before + 1


@pytest.mark.parametrize("has_account", [False, True])
def test_nobody_is_created_or_linked(shadow, reana, issuer, subject, has_account):
    if has_account:
        reana.insert_user(email_of(subject))
    token = issuer.token(sub=subject)

    assert passes_untouched(shadow, PROTECTED, token)["verdict"] == "allow"
    shadow.get("/api/authz/whoami", token=token)

    assert len(accounts(reana, email_of(subject))) == has_account
    assert mappings(reana, subject) == []


def test_known_user_is_granted_no_token(shadow, reana, issuer, subject):
    user_id = reana.insert_user(email_of(subject))
    identity = [f"--issuer={issuer.url}", f"--subject={subject}"]
    added = shadow.service.cli(
        "identities", "add", f"--email={email_of(subject)}", *identity
    )
    assert added.returncode == 0, added.stderr

    line = passes_untouched(shadow, PROTECTED, issuer.token(sub=subject))

    assert (line["verdict"], line["user_id"]) == ("allow", user_id)
    assert reana.sql("SELECT count(*) FROM __reana.user_token") == [(0,)]


def test_nothing_leaves_for_a_peer_and_nothing_is_linked(tmp_path, running):
    r1, r2 = (Member(name, tmp_path, running) for name in ("r1", "r2"))
    config = r1.config(r2.as_peer())
    r1.start(config, r2.gateway())
    r2.start(r2.config(r1.as_peer()))
    user = Researcher(r1, r2).link()
    assert user.visit().user_id == user.away_id

    r1.service.configure(config | SHADOW)
    assert r1.service.reload()

    assert user.visit().refusal == NOT_FOR_PEERS
    refused = [
        user.visit(),
        r1.exchange(r2, user.token),
        link(r1.stack, r1.token("second-identity"), user.token),
    ]
    assert [reply.status for reply in refused] == [403, 400, 403]
    assert all(b"shadow mode" in reply.body for reply in refused)


def test_a_reload_starts_to_enforce(start_stack, issuer):
    config, token = {"issuers": [trusting(issuer)]}, issuer.token()
    stack = start_stack({**config, **SHADOW})
    assert stack.metric("shadow_mode") == 1
    assert stack.get(token=token).user_id is None

    stack.service.configure(config)
    assert stack.service.reload()

    assert stack.metric("shadow_mode") == 0
    assert stack.get().refusal == (401, "missing_credentials")
    assert stack.get(token=token).user_id
