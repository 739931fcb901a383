"""A JWT reaches an unmodified REANA 0.9 as its user's own REANA token."""

import re
import uuid
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlsplit

import pytest

from databases import PostgresStore, on
from devkit.issuer import email_of
from devkit.process import wait_until
from devkit.service import Service
from reana_server import KEY, link, seen
from support import trusting

YOU = "/api/you"


@pytest.fixture(scope="module")
def bridge(reana, issuer, tmp_path_factory):
    """With every legacy credential denied, which is the default."""
    config = {**reana.config(issuer), "log": {"level": "trace"}}
    with reana.behind(tmp_path_factory.mktemp("bridge"), config) as stack:
        yield stack


@pytest.fixture(scope="module")
def user(reana):
    return reana.account()


@pytest.fixture(scope="module")
def jwt(bridge, issuer, user):
    return link(bridge, issuer, user)


@pytest.mark.parametrize(
    ("sent", "kept"),
    [
        ("", ""),
        ("?z=1&a=2&z=0", "z=1&a=2&z=0&"),
        ("?flag&&q=%2f+%C3%a9&e=", "flag&&q=%2f+%C3%a9&e=&"),
        ("?z=1&access_token={jwt}&a=2", "z=1&a=2&"),
        ("?access%5Ftoken={jwt}&my_access_token=1", "my_access_token=1&"),
    ],
)
def test_reana_gets_the_users_token_after_the_same_query(bridge, user, jwt, sent, kept):
    got = seen(bridge.get(YOU + sent.format(jwt=jwt), token=jwt))

    assert got["user"] == got["headers"]["x-reana-user-email"] == user.email
    assert got["query"] == f"{kept}access_token={user.token}"
    assert jwt not in str(got)


def test_jwt_too_big_for_uwsgi_works(bridge, issuer, user, jwt):
    big = issuer.token(sub=user.subject, groups=[f"group-{n}" for n in range(1200)])
    assert len(big) > 10240

    assert seen(bridge.get(YOU, token=big))["user"] == user.email
    assert seen(bridge.get(f"{YOU}?access_token={big}"))["user"] == user.email


def test_nothing_of_another_user_outranks_the_token(reana, bridge, user, jwt):
    other = reana.account()

    for headers in (
        {"Cookie": f"theme=dark; {other.cookie}"},
        {"X-Gitlab-Token": other.token},
        {"X_Gitlab_Token": other.token},
    ):
        reply = bridge.request("POST", "/api/workflows", token=jwt, headers=headers)
        assert seen(reply)["user"] == user.email
    for name in ("access_token", "access%5Ftoken"):
        reply = bridge.get(f"{YOU}?{name}={other.token}", token=jwt)
        assert reply.refusal == (400, "ambiguous_credentials")


@pytest.mark.parametrize("path", ["/", "/notebook/api/contents", "/api/ping"])
def test_public_route_gets_no_reana_token(bridge, user, jwt, path):
    reply = bridge.get(path, token=jwt)

    assert reply.status == 200
    assert user.token not in f"{reply.headers}{reply.body}"


def test_racing_first_requests_make_one_token_that_reana_db_reads(
    reana, bridge, issuer, subject, running, tmp_path
):
    second = running(reana.behind(tmp_path, reana.config(issuer)))
    waiting = reana.account(token=False)
    callers = {
        email_of(subject): issuer.token(sub=subject),
        waiting.email: link(bridge, issuer, waiting),
    }

    for email, jwt in callers.items():
        with ThreadPoolExecutor(8) as pool:
            asked = [pool.submit(s.get, YOU, token=jwt) for s in [bridge, second] * 4]

        ((status, token),) = reana.tokens(email)
        assert status == "active"
        assert re.fullmatch(r"[\w-]{22}", token)
        assert {seen(reply.result())["user"] for reply in asked} == {email}


def test_request_for_a_token_is_granted_where_users_are_provisioned(
    reana, bridge, issuer
):
    account = reana.account(token=False)
    reana.tokens(account.email, "request")

    reply = bridge.get(YOU, token=link(bridge, issuer, account))

    assert seen(reply)["user"] == account.email
    assert [status for status, _ in reana.tokens(account.email)] == ["active"]


def test_no_token_is_granted_where_users_are_not_provisioned(
    reana, issuer, running, tmp_path
):
    stack = running(reana.behind(tmp_path, reana.config(issuer, provision=False)))
    account = reana.account(token=False)

    reply = stack.get(YOU, token=link(stack, issuer, account))

    assert reply.refusal == (403, "access_not_granted")
    assert reana.tokens(account.email) == []


@pytest.mark.parametrize("actions", [["revoke"], ["revoke", "request"]], ids="-".join)
def test_banned_user_is_refused_and_gets_no_fresh_token(reana, bridge, issuer, actions):
    account = reana.account()
    jwt = link(bridge, issuer, account)
    for action in actions:
        rows = reana.tokens(account.email, action)

    assert bridge.get(YOU, token=jwt).refusal == (403, "user_blocked")
    assert reana.tokens(account.email) == rows


def test_changes_in_reana_reach_a_warm_cache(reana, bridge, issuer):
    banned, renewed = reana.account(), reana.account()
    banned_jwt, renewed_jwt = (link(bridge, issuer, a) for a in (banned, renewed))
    assert bridge.get(YOU, token=banned_jwt).status == 200
    assert bridge.get(YOU, token=renewed_jwt).status == 200

    reana.tokens(banned.email, "revoke")
    reana.tokens(renewed.email, "revoke")
    reana.tokens(renewed.email, "grant")

    wait_until(
        lambda: (
            bridge.get(YOU, token=banned_jwt).refusal == (403, "user_blocked")
            and bridge.get(YOU, token=renewed_jwt).status == 200
        ),
        "the ban and the new token",
        timeout=30,
    )


@pytest.mark.parametrize("command", ["serve", "check"])
def test_wrong_key_is_caught_before_any_write(postgres, issuer, tmp_path, command):
    store = PostgresStore(postgres.database("0.9.5"))
    store.database.python(
        "from reana_db.database import Session\n"
        "from reana_db.models import User\n"
        "Session.add(User(email='a@example.org', access_token='0123456789abcdef'))\n"
        "Session.commit()"
    )
    config = on(store, trusting(issuer), upstream={"mode": "legacy-token"})

    done = Service(tmp_path, config, env={"REANA_SECRET_KEY": "mistyped"}).cli(command)

    assert done.returncode == 1
    assert "REANA_SECRET_KEY" in done.stdout + done.stderr
    assert "mistyped" not in done.stdout + done.stderr
    assert store.sql("SELECT to_regnamespace('reana_authz')") == [(None,)]
    assert Service(tmp_path, config, env=KEY).cli("check").returncode == 0


def test_bridge_does_not_start_without_reanas_tokens(store, issuer, tmp_path):
    config = on(store, trusting(issuer), upstream={"mode": "legacy-token"})
    # REANA 0.9 has the table, so there it is the key that is left out.
    env, missing = (
        ({}, "REANA_SECRET_KEY") if store.version == "0.9.5" else (KEY, "token")
    )

    done = Service(tmp_path, config, env=env).cli("serve")

    assert done.returncode == 1
    assert missing in done.stdout + done.stderr


def test_token_that_reana_shows_its_owner_opens_nothing(bridge, user, jwt):
    shown = bridge.get(YOU, token=jwt).json()["reana_token"]["value"]
    assert shown == user.token

    for reply in (
        bridge.get(f"{YOU}?access_token={shown}"),
        bridge.get(f"{YOU}?access%5Ftoken={shown}"),
        bridge.get(f"/api/ping/../you?access_token={shown}"),
        bridge.get(YOU, token=shown),
        bridge.request("POST", "/api/workflows", headers={"X-Gitlab-Token": shown}),
    ):
        assert reply.status == 401
        assert "X-Seen" not in reply.headers
    assert seen(bridge.get(f"/api/ping?access_token={shown}"))["query"] == ""


@pytest.mark.parametrize(
    ("method", "path"),
    [
        ("POST", "/api/secrets"),
        ("POST", "/api/workflows/w/close"),
        ("GET", "/api/workflows/w%2F%2Fspecification"),
    ],
)
def test_redirect_has_the_clients_query_instead_of_the_token(
    reana, bridge, user, jwt, method, path
):
    direct = reana.request(method, f"{path}?access_token={user.token}")
    assert user.token in direct.headers["Location"]
    query = f"z=1&access_token={jwt}&a=%2f"

    in_header = bridge.request(method, path, token=jwt)
    in_query = bridge.request(method, f"{path}?{query}")

    for reply, expected in ((in_header, ""), (in_query, query)):
        assert (reply.status, reply.body) == (308, b"")
        assert urlsplit(reply.headers["Location"]).query == expected
    onward = urlsplit(in_query.headers["Location"])
    followed = bridge.request(method, f"{onward.path}?{onward.query}")
    assert seen(followed)["user"] == user.email


def test_no_log_or_metric_holds_the_reana_token(bridge, user, jwt):
    last = f"/api/{uuid.uuid4()}"
    for path in (YOU, "/api/secrets", last):
        assert user.token in seen(bridge.request("POST", path, token=jwt))["query"]

    wait_until(lambda: last in bridge.envoy.log, "the access log")

    metrics = bridge.service.admin("/metrics").text
    for text in (bridge.envoy.log, bridge.service.output(), metrics):
        assert user.token not in text
        assert KEY["REANA_SECRET_KEY"] not in text


@pytest.mark.parametrize("path", ["/notebook/..%2fapi/x", "/apidocs", "/API/x"])
def test_the_token_goes_to_no_other_upstream(bridge, jwt, path):
    received = bridge.get(path, token=jwt).received
    assert (received.upstream, received.target) == ("ui", path)


def test_no_token_for_a_path_that_a_proxy_could_lead_out_of_the_api(bridge, jwt):
    reply = bridge.get("/api/workflows/w/workspace/..%2F..%2F..%2F..%2Fpage", token=jwt)
    assert (reply.status, reply.message) == (401, "User not signed in")
