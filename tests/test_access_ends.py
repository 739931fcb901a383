"""Cut-offs hold through restores, standbys, clock skew and newer releases."""

import signal
import time

import pytest

from databases import PostgresStore, SqliteStore, on, succeed
from devkit.issuer import email_of
from devkit.postgres import Postgres
from devkit.process import wait_until
from devkit.service import Service
from federation import eventually, link
from support import PROTECTED, trusting

ALLOWED = (200, None)
BLOCKED = (403, "user_blocked")
REVOKED = (401, "token_revoked")
UNAVAILABLE = (503, "store_unavailable")
YEAR = 366 * 86_400


def ours(store, table):
    return f"reana_authz.{table}" if store.version else table


def test_a_restore_hides_no_block_however_the_ids_line_up(running, start_stack, issuer):
    postgres = running(Postgres())
    store = PostgresStore(postgres.database("0.9.5"))
    stack = start_stack(on(store, trusting(issuer)))
    blocked, revoked = issuer.token(sub="a"), issuer.token(sub="b", jti="leaked")
    assert stack.get(token=blocked).status == stack.get(token=revoked).status == 200
    snapshot = postgres.snapshot()
    for lost in ("one", "two"):
        succeed(stack.service, "tokens", "revoke", "--jti", lost)
    eventually(REVOKED, lambda: stack.get(token=issuer.token(sub="b", jti="two")))
    assert stack.get(token=blocked).status == stack.get(token=revoked).status == 200

    stack.service.process.send(signal.SIGSTOP)
    try:
        postgres.restore(snapshot)
        succeed(stack.service, "users", "block", email_of("a"))
        succeed(stack.service, "tokens", "revoke", "--jti", "leaked")
    finally:
        stack.service.process.send(signal.SIGCONT)

    eventually(BLOCKED, lambda: stack.get(token=blocked))
    assert stack.get(token=revoked).refusal == REVOKED


def test_a_standby_is_named_by_check_and_never_ready(running, start_stack, issuer):
    postgres = running(Postgres())
    store = PostgresStore(postgres.database("0.9.5"))
    start_stack(on(store, trusting(issuer))).get(token=issuer.token())
    store.url = running(postgres.standby()).url_of(store.database)
    stack = start_stack(on(store, trusting(issuer)), ready=False)
    done = stack.service.cli("check")
    assert (done.returncode, "is a standby" in done.stdout) == (1, True)
    wait_until(lambda: "is a standby" in stack.service.log, "the cause in the log")
    assert stack.service.admin("/readyz").json()["waiting_for"] == ["store"]
    assert stack.get(token=issuer.token()).refusal == UNAVAILABLE
    assert issuer.url in succeed(stack.service, "identities", "list")


def test_a_revocation_covers_the_leeway(stack, issuer, subject):
    ahead = issuer.token(sub=subject, iat=int(time.time()) + 15)
    assert stack.get(token=ahead).status == 200
    succeed(stack.service, "tokens", "revoke", "--user", email_of(subject))
    eventually(REVOKED, lambda: stack.get(token=ahead))


@pytest.mark.parametrize("before", ["request", None])
def test_a_reana_token_granted_after_a_revocation_works(
    reana, issuer, tmp_path, before
):
    user = reana.account(token=False)
    if before:
        reana.tokens(user.email, before)
    config = reana.config(issuer, tokens="accept", gitlab="accept")
    with reana.behind(tmp_path, config) as stack:
        succeed(stack.service, "tokens", "revoke", "--user", user.email)
        ((_, token),) = reana.tokens(user.email, "grant")
        assert stack.get(token=token).status == 200
        succeed(stack.service, "tokens", "revoke", "--user", user.email)
        eventually(REVOKED, lambda: stack.get(token=token))

        hook = stack.request("POST", PROTECTED, headers={"X-Gitlab-Token": "wrong"})
        assert hook.refusal == (401, "invalid_token")
        assert "GitLab" in hook.message
        assert "Log in" not in hook.message


def test_a_link_ends_when_reana_replaces_the_token_that_proved_it(
    reana, issuer, tmp_path, subject
):
    owner, thief = reana.account(), issuer.token(sub=subject)
    config = reana.config(issuer, tokens="accept")
    config["issuers"][0]["provision"] = False
    with reana.behind(tmp_path, config) as stack:
        assert link(stack, thief, owner.token).status == 200
        assert stack.get(token=thief).status == 200
        reana.tokens(owner.email, "revoke")
        reana.tokens(owner.email, "grant")
        wait_until(
            lambda: stack.get(token=thief).refusal == (403, "unknown_user"),
            "the link to end",
            30,
        )


def test_an_identity_that_reana_gives_to_a_second_user_stops(
    postgres, start_stack, issuer
):
    store = PostgresStore(postgres.database("0.95.0a13"))
    first, second = (store.insert_user(email_of(name)) for name in ("first", "second"))
    stack = start_stack(on(store, trusting(issuer)))
    identity = ("--issuer", issuer.url, "--subject=s")
    succeed(stack.service, "identities", "add", "--email", first, *identity)
    token = issuer.token(sub="s")
    assert stack.get(token=token).user_id == first
    update = (
        "UPDATE __reana.user_ SET idp_issuer = %s, idp_subject = 's' WHERE id_ = %s"
    )
    store.sql(update, issuer.url, second)
    wait_until(
        lambda: stack.get(token=token).refusal == (403, "identity_conflict"),
        "the conflict",
        30,
    )


def test_old_revoked_ids_are_forgotten_and_their_tokens_stay_out(
    store, start_stack, issuer
):
    stack = start_stack(on(store, trusting(issuer)))
    table, then = ours(store, "revoked_tokens"), int(time.time()) - YEAR
    old = issuer.token(jti="old-0", iat=then - 100)
    assert stack.get(token=old).status == 200
    for n in range(5):
        insert = f"INSERT INTO {table} VALUES (%s, %s, %s)"
        store.sql(insert, issuer.url, f"old-{n}", then + n)
    succeed(stack.service, "tokens", "revoke", "--jti", "new")
    assert sorted(store.sql(f"SELECT jti FROM {table}")) == [("new",), ("old-4",)]
    eventually(REVOKED, lambda: stack.get(token=old))
    assert stack.get(token=issuer.token()).status == 200


def test_a_replica_notices_that_it_has_become_too_old(store, start_stack, issuer):
    stack, token = start_stack(on(store, trusting(issuer))), issuer.token()
    record = "INSERT INTO {} (version) VALUES (99)"
    store.sql(record.format(ours(store, "compatible_migrations")))
    succeed(stack.service, "users", "blocked")
    assert stack.get(token=token).status == 200

    store.sql(record.format(ours(store, "migrations")))
    eventually(UNAVAILABLE, lambda: stack.get(token=token))
    assert not stack.service.ready()
    wait_until(lambda: "newer reana-authz" in stack.service.log, "the cause")
    assert "newer reana-authz" in stack.service.cli("users", "blocked").stderr


def test_a_command_that_only_reads_writes_nothing(store, tmp_path, issuer):
    service = Service(tmp_path, on(store, trusting(issuer)))
    if store.version:
        store.insert_user("a@example.org")
    importing = ("identities", "import", "--issuer", issuer.url, "--csv=-")
    plan = succeed(service, *importing, stdin="email,sub\na@example.org,a\n")
    assert ("1 matched" if store.version else "1 unmatched") in plan
    for command in ("identities list", "identities export", "users blocked"):
        succeed(service, *command.split())
    assert ("a@example.org" in succeed(service, "legacy", "report")) == bool(
        store.version
    )
    if isinstance(store, SqliteStore):
        assert not list(tmp_path.glob("*.db*"))
    else:
        assert store.sql("SELECT to_regnamespace('reana_authz')") == [(None,)]


def test_a_slow_migration_finishes(postgres, start_stack, issuer):
    store = PostgresStore(postgres.database("0.9.5"))
    store.sql("""
        CREATE FUNCTION slow() RETURNS event_trigger LANGUAGE plpgsql
            AS 'BEGIN PERFORM pg_sleep(5.5); END';
        CREATE EVENT TRIGGER slow ON ddl_command_start WHEN TAG IN ('CREATE SCHEMA')
            EXECUTE FUNCTION slow()""")
    stack = start_stack(on(store, trusting(issuer)))
    assert stack.get(token=issuer.token()).refusal == ALLOWED
