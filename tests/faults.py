"""The deployment that faults are done to, and what must hold through all of them."""

import contextlib
import itertools
import signal
import uuid

from envoy.service.auth.v3.external_auth_pb2 import CheckRequest
from envoy.service.auth.v3.external_auth_pb2_grpc import AuthorizationStub

from databases import PostgresStore, on, succeed
from devkit.issuer import Issuer, email_of
from devkit.process import wait_until
from devkit.signing import Key
from load import ALLOWED, Caller, Traffic, carry_on, in_turn, outcomes
from support import PROTECTED, Stack, grpc_channel, trusting

GRACE = 4
#: The default `decision.timeout`.
TIMEOUT = 2
#: The source of all bad traffic. Linux has all of 127/8 on loopback.
HOSTILE = "127.0.0.2"
FAULTY = ("down", "hanging", "garbage", "huge")


def caller(issuer, subject=None, **options):
    """A new, valid token; without a subject, of somebody never seen before."""
    subject = subject or f"new-{uuid.uuid4().hex}"
    return Caller(issuer.token(sub=subject, **options), (issuer.url, subject))


def check(replica, token):
    """Ask one replica, where Envoy would choose. Says whether it allows."""
    request = CheckRequest()
    http = request.attributes.request.http
    http.method, http.host, http.path = "GET", "reana.example.org", PROTECTED
    http.headers["authorization"] = f"Bearer {token}"
    with grpc_channel(replica) as channel:
        return AuthorizationStub(channel).Check(request, timeout=10).status.code == 0


class Deployment:
    """Envoy, two replicas, REANA's database, and issuers with some users each.

    `home` provisions. `closed` does not, and is asked for keys only when a token
    calls for it. Those in `faulty` are there to fail, each in its own way.
    """

    def __init__(self, postgres, directory, parts):
        self.postgres = postgres
        self.store = PostgresStore(postgres.database("0.9.5"))
        self.home = parts.enter_context(Issuer())
        self.closed = parts.enter_context(Issuer(["ES256", *["ES384"] * 8]))
        self.faulty = {name: parts.enter_context(Issuer(["ES256"])) for name in FAULTY}
        self.config = on(
            self.store,
            trusting(self.home, name="home"),
            trusting(self.closed, name="closed", provision=False, keys_refresh="1h"),
            *(
                trusting(issuer, name=name, keys_refresh="1s")
                for name, issuer in self.faulty.items()
            ),
            # Just above the two seconds in which Envoy takes a replica out.
            listen={"drain": "3s"},
            # Small enough to fill up early in a soak.
            cache={"tokens": "2MiB", "identities": "1MiB"},
        )
        self.config["store"]["grace"] = f"{GRACE}s"
        self.stack = Stack(directory, self.config, replicas=2)
        self.replicas = self.stack.replicas
        #: The replicas that a scenario may stop, start and reload.
        self.restartable = self.replicas
        #: For how many seconds an issuer hangs.
        self.hang = TIMEOUT + 1
        succeed(self.stack.service, "db", "migrate")
        issuers = {"home": self.home, "closed": self.closed, **self.faulty}
        self.users = [
            (issuer, f"{name}-{number}")
            for number in range(3)
            for name, issuer in issuers.items()
        ]
        for issuer, subject in self.users:
            self._add_user(issuer, subject)
        parts.enter_context(self.stack)
        parts.callback(self._stop_without_draining)
        self.traffic = Traffic(self.stack.envoy.port)

    @contextlib.contextmanager
    def under_load(self, *, new_tokens=True):
        """Warm users and intruders keep asking. Yields the answers to the users.

        Unless `new_tokens` is off, every fourth request brings a new token.
        At the end, all must be well again and every answer of `traffic` right.
        """
        self.traffic.answers.clear()
        self.wait_until_well()
        warm = [caller(*user) for user in self.users]
        for replica, each in itertools.product(self.replicas, warm):
            assert check(replica, each.token)
        cached, user, turn = in_turn(warm), in_turn(self.users), itertools.count()

        def users():
            is_new = new_tokens and next(turn) % 4 == 0
            return caller(*user()) if is_new else cached()

        with (
            self.traffic.steady(users, connections=4) as answers,
            self.traffic.steady(in_turn(self._intruders()), source=HOSTILE),
        ):
            carry_on(answers, 40)
            yield answers
            self.wait_until_well()
            carry_on(answers, 40)
        again = [*warm, *(caller(*user) for user in self.users), caller(self.home)]
        assert outcomes(self.traffic.send(again)) == {ALLOWED}
        self._assert_right_users()
        self.assert_nothing_half_written()

    def wait_until_well(self):
        def well():
            return self.stack.envoy.stat("cluster.authz.membership_healthy") == 2 and (
                all(each.ready() and each.metric("store_up") for each in self.replicas)
            )

        wait_until(well, "both replicas to be in service")

    def on_both(self, metric, **labels):
        return [replica.metric(metric, **labels) for replica in self.replicas]

    def accounts(self):
        """The id and email of each (issuer, subject), as the database has them."""
        rows = self.store.sql(
            "SELECT idp_iss, idp_sub, id_::text, email"
            " FROM reana_authz.user_identities JOIN __reana.user_ ON id_ = user_id"
        )
        return {row[:2]: row[2:] for row in rows}

    def assert_nothing_half_written(self):
        """A provisioned user has one identity, all quotas and both audit events."""
        assert not self.store.sql("""
            SELECT email FROM __reana.user_ u
            LEFT JOIN (SELECT user_id, count(*) AS identities
                FROM reana_authz.user_identities GROUP BY 1) i ON i.user_id = id_
            LEFT JOIN (SELECT user_id, count(*) AS quotas
                FROM __reana.user_resource GROUP BY 1) q ON q.user_id = id_
            LEFT JOIN (SELECT user_id, array_agg(action::text ORDER BY id) AS actions
                FROM reana_authz.audit_events GROUP BY 1) a ON a.user_id = id_
            WHERE email LIKE 'new-%' AND (identities, quotas, actions) IS DISTINCT FROM
                (1, (SELECT count(*) FROM __reana.resource), ARRAY['create', 'link'])
        """)

    def wait_for_blocked_insert(self, table):
        """Wait until a transaction that has written something waits for `table`."""
        query = (
            "SELECT 1 FROM pg_locks JOIN pg_stat_activity USING (pid)"
            " WHERE relation = %s::regclass AND NOT granted AND backend_xid IS NOT NULL"
        )
        wait_until(lambda: self.store.sql(query, table), f"a write to {table}")

    def _stop_without_draining(self):
        for replica in self.replicas:
            replica.process.stop(signal.SIGINT)

    def _assert_right_users(self):
        accounts = self.accounts()
        for answer in self.traffic.answers:
            if answer.outcome == ALLOWED:
                identity = answer.caller.identity
                assert identity in accounts, f"a wrong allow: {answer}"
                user_id, email = accounts[identity]
                assert email == email_of(identity[1])
                assert answer.shown == (*identity, user_id, email)
            else:
                assert answer.outcome[0] in (401, 403, 503), answer

    def _intruders(self):
        """Tokens in the names of warm users that nothing may let in."""
        for issuer, subject in self.users[:6]:
            key = issuer.keys[0]
            yield Caller(issuer.token(sub=subject, exp=1))
            yield Caller(issuer.token(sub=subject, aud="another"))
            yield Caller(issuer.token(sub=subject, key=Key(key.algorithm, key.kid)))

    def _add_user(self, issuer, subject):
        self.store.sql(
            "INSERT INTO reana_authz.user_identities (id, user_id, idp_iss, idp_sub)"
            " VALUES (gen_random_uuid(), %s, %s, %s)",
            self.store.insert_user(email_of(subject)),
            issuer.url,
            subject,
        )
