"""Cutting someone off takes hold on every replica, whatever they have cached."""

import contextlib
import functools
import time

import pytest

from databases import PostgresStore, SqliteStore, on, report, succeed
from devkit.issuer import Issuer, email_of
from devkit.pgbouncer import pgbouncer
from devkit.postgres import SECRET_KEY
from devkit.process import wait_until
from support import PROTECTED, Stack, trusting

ALLOWED = (200, None)
BLOCKED = (403, "user_blocked")
REVOKED = (401, "token_revoked")
#: The seconds within which our commands, and REANA's own changes, must take hold.
OURS, REANAS = 2, 30
HOLDERS = ["blocked", "revoked", "banned", "rotated"]


class Pair:
    """Two replicas on one store. On reana-db 0.9.5 they accept legacy tokens too."""

    def __init__(self, kind, postgres, directory, parts):
        self.iam, self.sso = (parts.enter_context(Issuer(["ES256"])) for _ in "12")
        legacy = {}
        if kind == "sqlite":
            self.store = SqliteStore(directory / "store.db")
        elif kind == "0.95.0a13":
            self.store = PostgresStore(postgres.database(kind))
        else:
            self.store = PostgresStore(postgres.database("0.9.5"))
            self.store.add_token_holders({email_of(n): f"legacy-{n}" for n in HOLDERS})
            legacy = {"legacy": {"tokens": "accept", "gitlab": "accept"}}
        if kind == "pgbouncer":
            self.store.url = parts.enter_context(pgbouncer(self.store.database))
        issuers = [
            trusting(self.iam, name="iam", leeway="2s"),
            trusting(self.sso, name="sso"),
        ]
        config = on(self.store, *issuers, **legacy)
        env = {"REANA_SECRET_KEY": SECRET_KEY}
        self.stack = parts.enter_context(Stack(directory, config, replicas=2, env=env))

    def run(self, *arguments):
        return succeed(self.stack.service, *arguments)

    def answers(self, token):
        """The distinct answers of both replicas."""

        def decisions():
            return [each.metric("decisions_total") for each in self.stack.replicas]

        before, answers = decisions(), set()
        for _ in range(20):
            for _ in self.stack.replicas:
                answers.add(self.stack.get(f"{PROTECTED}?access_token={token}").refusal)
            if all(now > then for now, then in zip(decisions(), before, strict=True)):
                return answers
        raise AssertionError("a replica got no request")

    def expect(self, answer, *tokens, within=OURS):
        wait_until(
            lambda: all(self.answers(token) == {answer} for token in tokens),
            f"both replicas to answer {answer}",
            within,
        )

    def warm(self, *tokens):
        self.expect(ALLOWED, *tokens)

    def events(self, subject):
        """(action, actor, detail) of each audit record of this subject's account."""
        return self.store.sql(
            f"SELECT action, actor, detail FROM {self.store.audit_table} WHERE user_id"
            f" = (SELECT id_ FROM {self.store.users_table} WHERE email = %s)"
            " ORDER BY id",
            email_of(subject),
        )


@pytest.fixture(scope="module")
def pairs(postgres, tmp_path_factory):
    """Starts each kind of `Pair` when it is first asked for."""
    started = {}
    with contextlib.ExitStack() as parts:

        def get(kind):
            if kind not in started:
                directory = tmp_path_factory.mktemp("cutoff")
                started[kind] = Pair(kind, postgres, directory, parts)
            return started[kind]

        yield get


@pytest.fixture(params=["sqlite", "0.95.0a13", "pgbouncer"])
def pair(request, pairs):
    return pairs(request.param)


@pytest.fixture
def pooled(pairs):
    """The pair on reana-db 0.9.5, behind PgBouncer."""
    return pairs("pgbouncer")


def test_a_block_holds_for_every_identity_until_it_is_lifted(pair, subject):
    email = email_of(subject)
    token, bystander = pair.iam.token(sub=subject), pair.iam.token(sub="bystander")
    pair.warm(token, bystander)
    pair.run(
        "identities", "add", "--email", email, "--issuer=sso", "--subject", subject
    )
    elsewhere = pair.sso.token(sub=subject)
    pair.warm(elsewhere)

    pair.run("users", "block", email.upper(), "--reason", "left the project")
    pair.expect(BLOCKED, token, elsewhere, pair.iam.token(sub=subject))
    assert pair.answers(bystander) == {ALLOWED}
    listed = report(pair.stack.service, "users", "blocked")
    assert {e["email"]: e["reason"] for e in listed}[email] == "left the project"

    pair.run("users", "unblock", email)
    pair.expect(ALLOWED, token, elsewhere)
    assert email not in pair.run("users", "blocked")

    events = pair.events(subject)
    actions = [action for action, _, _ in events]
    assert actions[0] == "create"
    assert actions[-3:] == ["link", "block", "unblock"]
    assert all(actor for _, actor, _ in events)
    assert events[-2][2] == "left the project"


def test_revoking_a_jti_stops_that_token_alone(pair, subject):
    token = pair.iam.token(sub=subject, jti=subject)
    sibling = pair.iam.token(sub=subject)
    namesake = pair.sso.token(sub=f"{subject}-2", jti=subject)
    pair.warm(token, sibling, namesake)
    for _ in range(2):
        pair.run("tokens", "revoke", "--jti", subject, "--issuer=iam")
    pair.expect(REVOKED, token)
    assert pair.answers(sibling) == pair.answers(namesake) == {ALLOWED}
    query = f"SELECT action FROM {pair.store.audit_table} WHERE detail LIKE %s"
    assert ("revoke_token",) in pair.store.sql(query, f"%{subject}%")


def test_revoking_a_users_tokens_spares_later_ones(pair, subject):
    dated, undated = pair.iam.token(sub=subject), pair.iam.token(sub=subject, iat=None)
    unseen = pair.iam.token(sub=subject)
    pair.warm(dated, undated)
    pair.run("tokens", "revoke", "--user", email_of(subject))
    revoked_at = int(time.time())
    pair.expect(REVOKED, dated, undated, unseen)
    wait_until(lambda: time.time() > revoked_at + 1, "the next second")
    later = pair.iam.token(sub=subject, iat=int(time.time()) + 2)
    assert pair.answers(later) == {ALLOWED}
    assert pair.events(subject)[-1][0] == "revoke_user"


def test_a_removed_identity_stops_working(pair, subject):
    token = pair.iam.token(sub=subject)
    pair.warm(token)
    pair.run("identities", "remove", "--issuer=iam", "--subject", subject)
    pair.expect((403, "account_link_required"), token)
    assert pair.events(subject)[-1][0] == "unlink"


def test_a_restart_forgets_no_block_or_revocation(pooled, subject):
    blocked = pooled.iam.token(sub=subject)
    revoked = pooled.iam.token(sub="bystander", jti=subject)
    pooled.warm(blocked, revoked)
    pooled.run("users", "block", email_of(subject))
    pooled.run("tokens", "revoke", "--jti", subject, "--issuer=iam")
    with Stack(
        pooled.stack.directory / "later", on(pooled.store, trusting(pooled.iam))
    ) as later:
        assert later.get(token=blocked).refusal == BLOCKED
        assert later.get(token=revoked).refusal == REVOKED


def test_legacy_tokens_are_cut_off_too(pooled):
    def webhook(token):
        headers = {"X-Gitlab-Token": token}
        return pooled.stack.request("POST", PROTECTED, headers=headers).refusal

    pooled.warm("legacy-blocked", "legacy-revoked")
    assert webhook("legacy-blocked") == webhook("legacy-revoked") == ALLOWED
    pooled.run("users", "block", email_of("blocked"))
    pooled.expect(BLOCKED, "legacy-blocked")
    pooled.run("tokens", "revoke", "--user", email_of("revoked"))
    pooled.expect(REVOKED, "legacy-revoked")
    assert (webhook("legacy-blocked"), webhook("legacy-revoked")) == (BLOCKED, REVOKED)


@pytest.mark.parametrize(
    ("command", "named"),
    [
        ("users block nobody@example.org", "nobody@example.org"),
        ("users unblock nobody@example.org", "nobody@example.org"),
        ("tokens revoke --user nobody@example.org", "nobody@example.org"),
        ("tokens revoke --jti some-jti", "--issuer"),
    ],
)
def test_a_command_that_cuts_nobody_off_fails(pooled, command, named):
    done = pooled.stack.service.cli(*command.split())
    assert done.returncode != 0
    assert named in done.stderr


def test_reanas_own_changes_take_hold_at_a_cost_that_ignores_the_crowd(pooled):
    def lookups():
        """Transactions that could grow with the crowd."""
        count = functools.partial(pooled.stack.metric, "store_operations_total")
        # A refused legacy token is looked up each time that this test presents it.
        others = ["poll", "poll_reana", "legacy_lookup"]
        return count() - sum(count(operation=operation) for operation in others)

    def polls():
        return pooled.stack.metric("store_operations_total", operation="poll_reana")

    def visit(tokens):
        for token in tokens:
            for _ in pooled.stack.replicas:
                assert pooled.stack.get(token=token).status == 200

    store, names = pooled.store, [f"crowd-{number}" for number in range(150)]
    store.sql(
        "INSERT INTO __reana.user_ (id_, email, created, updated) SELECT"
        " md5(random()::text)::uuid, unnest(%s::text[]), '2020-01-01', '2020-01-01'",
        [email_of(name) for name in names],
    )
    csv = "email,sub\n" + "".join(f"{email_of(n)},{n}\n" for n in [*names, "banned"])
    command = ("identities", "import", "--issuer=iam", "--csv=-", "--apply")
    succeed(pooled.stack.service, *command, stdin=csv)
    crowd = [pooled.iam.token(sub=name) for name in names]
    banned = pooled.iam.token(sub="banned")

    def every_replica_polls():
        def seen(replica):
            return replica.metric("store_operations_total", operation="poll_reana")

        for replica, before in [(each, seen(each)) for each in pooled.stack.replicas]:
            wait_until(lambda r=replica, b=before: seen(r) > b, "a poll", REANAS)

    # The new accounts are changes too: let them pass before counting.
    every_replica_polls()
    pooled.warm(banned, "legacy-banned", "legacy-rotated")
    visit(crowd)
    visit(crowd)

    began, lookups_before, polls_before = time.monotonic(), lookups(), polls()
    store.revoke_in_reana(email_of("banned"))
    store.database.python("""
from reana_db.database import Session
from reana_db.models import User
user = Session.query(User).filter_by(email="rotated@example.org").one()
user.active_token.token = "another"
Session.commit()
""")
    pooled.expect(BLOCKED, banned, within=REANAS)
    pooled.expect((401, "invalid_token"), "legacy-rotated", within=REANAS)
    assert time.monotonic() - began < REANAS
    assert ALLOWED not in pooled.answers("legacy-banned")
    visit(crowd)

    assert lookups() - lookups_before < len(crowd) / 5
    assert polls() - polls_before <= 2 * (1 + (time.monotonic() - began) / 10)
