"""REANA's own tokens, GitLab's webhooks and Invenio's sessions, beside JWTs."""

import json
import secrets
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from devkit.process import wait_until
from reana_server import SIDE_BY_SIDE, ReanaServer, link, seen

YOU = "/api/you"
HOOK = "/api/workflows"
HELP = "https://reana.example.org/how-to-log-in"
STRICT = [{"path": "/api/secrets/**", "require": {"groups": ["cms"]}}]


@pytest.fixture(scope="module")
def both(reana, issuer, tmp_path_factory):
    """Every legacy credential is taken, and tokens have a sunset far ahead."""
    dates = {"deprecated": "2026-01-01", "sunset": "2099-06-30", "help_url": HELP}
    config = reana.config(issuer, routes=STRICT, **SIDE_BY_SIDE, **dates)
    with reana.behind(tmp_path_factory.mktemp("both"), config) as stack:
        yield stack


@pytest.fixture
def start(reana, issuer, running, tmp_path):
    """Starts a stack with these `[legacy]` settings."""
    return lambda **legacy: running(
        reana.behind(tmp_path, reana.config(issuer, **legacy))
    )


@pytest.fixture
def user(reana):
    return reana.account()


def with_token(stack, token, path=YOU, **options):
    return stack.get(f"{path}?access_token={token}", **options)


def webhook(stack, secret, **options):
    return stack.request("POST", HOOK, headers={"X-Gitlab-Token": secret}, **options)


def identity(reply):
    headers = seen(reply)["headers"]
    return [headers.get(f"x-reana-user-{name}") for name in ("id", "email", "auth")]


def test_every_credential_yields_the_same_identity(both, issuer, user):
    for auth, reply in (
        ("legacy", with_token(both, user.token)),
        ("legacy", both.get(YOU, token=user.token)),
        ("gitlab", webhook(both, user.token)),
        ("jwt", both.get(YOU, token=link(both, issuer, user))),
    ):
        assert identity(reply) == [user.id, user.email, auth]
        assert seen(reply)["user"] == user.email


def test_headers_mode_passes_on_the_identity_without_the_token(
    reana, issuer, user, running, tmp_path
):
    config = {**reana.config(issuer, **SIDE_BY_SIDE), "upstream": {"mode": "headers"}}
    stack = running(reana.behind(tmp_path, config))

    reply = with_token(stack, user.token)

    assert identity(reply) == [user.id, user.email, "legacy"]
    assert user.token not in str(seen(reply))


@pytest.mark.parametrize("switch", SIDE_BY_SIDE)
def test_each_switch_opens_only_its_own_credential(start, user, switch):
    stack = start(**{switch: SIDE_BY_SIDE[switch]})

    replies = {
        "tokens": with_token(stack, user.token),
        "gitlab": webhook(stack, user.token),
        "sessions": stack.get(YOU, headers={"Cookie": user.cookie}),
    }

    opened = replies.pop(switch)
    assert seen(opened)["user"] == user.email
    assert "Sunset" not in opened.headers
    for reply in replies.values():
        assert (reply.status, reply.headers["X-Seen"]) == (401, None)


def test_wrong_and_revoked_tokens_do_not_reach_reana(reana, both, user):
    reana.tokens(user.email, "revoke")
    replaced = reana.account()
    reana.tokens(replaced.email, "revoke")
    reana.tokens(replaced.email, "grant")

    for send in (with_token, webhook):
        for token in (secrets.token_urlsafe(16), replaced.token):
            assert send(both, token).refusal == (401, "invalid_token")
        banned = send(both, user.token)
        assert banned.refusal in [(401, "invalid_token"), (403, "user_blocked")]


@pytest.mark.parametrize(
    ("method", "path"),
    [("GET", HOOK), ("GET", YOU), ("POST", f"{HOOK}/w/start"), ("POST", "/api/launch")],
)
def test_gitlab_token_counts_on_its_one_route_only(both, user, method, path):
    reply = both.request(method, path, headers={"X-Gitlab-Token": user.token})

    assert reply.refusal == (401, "missing_credentials")


def test_gitlab_token_beside_another_token_is_refused(both, issuer, user):
    reply = webhook(both, user.token, token=issuer.token())

    assert reply.refusal == (400, "ambiguous_credentials")


def test_gitlab_pass_leaves_the_check_to_reana(start, user):
    stack = start(gitlab="pass")

    reply = webhook(stack, user.token)

    assert (seen(reply)["user"], identity(reply)) == (user.email, [None] * 3)
    assert webhook(stack, "wrong").message == "Token not valid."


def test_session_is_left_to_reana_with_no_identity_claimed(both, user):
    headers = {"Cookie": user.cookie, "X-Reana-User-Id": "forged"}

    reply = both.get(YOU, headers=headers)

    assert (seen(reply)["user"], identity(reply)) == (user.email, [None] * 3)
    assert both.get(YOU, headers={"Cookie": "session=junk"}).status == 401


def test_token_wins_over_another_users_session(reana, both, user):
    cookie = {"Cookie": f"{reana.account().cookie}; theme=dark"}

    got = seen(with_token(both, user.token, headers=cookie))

    assert (got["user"], got["headers"]["cookie"]) == (user.email, "theme=dark")


def test_junk_session_smuggles_no_credential_past_a_closed_switch(start, user):
    stack = start(sessions="pass")
    junk = {"Cookie": "session=junk"}

    for reply in (
        with_token(stack, user.token, headers=junk),
        stack.get(f"{YOU}?access%5Ftoken={user.token}", headers=junk),
        stack.request("POST", HOOK, headers={**junk, "X-Gitlab-Token": user.token}),
    ):
        assert reply.status == 401


def test_legacy_callers_cannot_meet_a_routes_requirement(both, user):
    for reply in (
        with_token(both, user.token, "/api/secrets"),
        both.get("/api/secrets", headers={"Cookie": user.cookie}),
    ):
        assert reply.refusal == (403, "access_not_granted")


def test_only_legacy_tokens_are_told_of_the_sunset(both, issuer, user):
    headers = with_token(both, user.token).headers

    assert headers["Deprecation"] == "@1767225600"
    assert headers["Sunset"] == "Tue, 30 Jun 2099 00:00:00 GMT"
    assert f"<{HELP}>" in headers["Link"]
    for reply in (both.get(YOU, token=issuer.token()), webhook(both, user.token)):
        assert seen(reply)["user"]
        assert (reply.headers["Deprecation"], reply.headers["Sunset"]) == (None, None)


def test_sunset_retires_a_cached_token_and_says_how_to_log_in(start, issuer, user):
    soon = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(time.time() + 5))
    stack = start(**SIDE_BY_SIDE, sunset=soon, help_url=HELP)
    assert with_token(stack, user.token).status == 200

    wait_until(lambda: with_token(stack, user.token).status != 200, "the sunset")

    reply = with_token(stack, user.token)
    assert reply.refusal == (401, "legacy_token_retired")
    assert "log in" in reply.message.lower() or "login" in reply.message
    assert HELP in reply.message
    assert webhook(stack, user.token).status == 201
    assert stack.get(YOU, token=issuer.token()).status == 200


def test_flood_of_wrong_tokens_shares_queries_and_keeps_nobody_out(
    reana, both, issuer, subject
):
    def lookups():
        return both.metric("store_operations_total", operation="legacy_lookup")

    user, before, began = reana.account(), lookups(), time.monotonic()
    wrong = [secrets.token_urlsafe(16) for _ in range(600)]

    with ThreadPoolExecutor(32) as pool:
        flood = pool.map(lambda token: with_token(both, token).refusal, wrong)
        assert with_token(both, user.token).status == 200
        assert both.get(YOU, token=issuer.token(sub=subject)).status == 200
        assert set(flood) == {(401, "invalid_token")}

    queries = lookups() - before
    assert 0 < queries <= 100 * (time.monotonic() - began) + 1
    assert queries < len(wrong) / 2


def test_report_and_metrics_show_who_has_yet_to_move(
    postgres, issuer, running, tmp_path
):
    reana = running(ReanaServer(postgres, tmp_path))
    stack = running(reana.behind(tmp_path, reana.config(issuer, **SIDE_BY_SIDE)))
    idle, moved, lagging, hooked = (reana.account() for _ in range(4))
    link(stack, issuer, lagging)
    assert stack.get(YOU, token=link(stack, issuer, moved)).status == 200
    assert webhook(stack, hooked.token).status == 201
    for _ in range(30):
        assert with_token(stack, lagging.token).status == 200
    assert stack.metric("store_operations_total", operation="usage") <= 2

    assert stack.service.stop() == 0
    stack.service.start()

    report = json.loads(stack.service.cli("legacy", "report", "--json").stdout)
    assert report["summary"] == {"users": 4, "without_identity": 2, "using_legacy": 2}
    assert {
        row["email"]: (
            row["identities"],
            row["requests"],
            bool(row["last_token_use"]),
            bool(row["last_gitlab_use"]),
        )
        for row in report["users"]
    } == {
        idle.email: (0, 0, False, False),
        lagging.email: (1, 30, True, False),
        hooked.email: (0, 1, False, True),
    }
    assert lagging.email in stack.service.cli("legacy", "report").stdout
    wait_until(lambda: stack.metric("users") == 4, "the gauges")
    assert stack.metric("users", mapped="false") == 2
    assert stack.metric("legacy_users", auth="legacy") == 1
    assert stack.metric("legacy_users", auth="gitlab") == 1
