"""The deployment that faults are done to, and what must hold through all of them."""

import contextlib
import itertools
import signal
import uuid

from envoy.service.auth.v3.external_auth_pb2 import CheckRequest
from envoy.service.auth.v3.external_auth_pb2_grpc import AuthorizationStub

from databases import PostgresStore, on, succeed
from devkit.issuer import Issuer, email_of
from devkit.process import free_port, wait_until
from devkit.signing import Key
from load import ALLOWED, PERSONAL, Caller, Traffic, carry_on, in_turn, outcomes
from own_credentials import (
    altered,
    make_token,
    revoke_tokens,
    sign_in,
    sign_out,
    wrong_token,
)
from support import PROTECTED, Stack, grpc_channel, trusting
from web_login import web_login

GRACE = 4
#: The default `decision.timeout`.
TIMEOUT = 2
#: The source of all bad traffic. Linux has all of 127/8 on loopback.
HOSTILE = "127.0.0.2"
FAULTY = ("down", "hanging", "garbage", "huge")
WEEK = 7 * 86400


def caller(issuer, subject=None, **options):
    """A new, valid token; without a subject, of somebody never seen before."""
    subject = subject or f"new-{uuid.uuid4().hex}"
    return Caller(issuer.token(sub=subject, **options), (issuer.url, subject))


def check(replica, who):
    """Ask one replica, where Envoy would choose. Says whether it allows."""
    request = CheckRequest()
    http = request.attributes.request.http
    http.method, http.host, http.path = "GET", "reana.example.org", PROTECTED
    http.headers.update(who.headers)
    with grpc_channel(replica) as channel:
        return AuthorizationStub(channel).Check(request, timeout=10).status.code == 0


class Deployment:
    """Envoy, two replicas, REANA's database, and issuers with some users each.

    `home` provisions. `closed` does not, and is asked for keys only when a token
    calls for it. Those in `faulty` are there to fail, each in its own way.
    `only_jwts` is for a release that has no web login and no personal tokens.
    """

    def __init__(self, postgres, directory, parts, *, only_jwts=False):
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
        port = free_port()
        if not only_jwts:
            self.config |= {"web_login": web_login(port), "personal_tokens": {}}
            for entry in self.config["issuers"]:
                entry["cli_client_id"] = "reana-cli"
        self.stack = Stack(directory, self.config, replicas=2, port=port)
        self.replicas = self.stack.replicas
        #: The replicas that a scenario may stop, start and reload.
        self.restartable = self.replicas
        #: For how many seconds an issuer hangs.
        self.hang = TIMEOUT + 1
        #: How many users come and go at a time.
        self.visitors = 8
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
        #: Personal tokens, and logins whose access tokens outlast any run.
        self.lasting = []
        self._renewing = {}
        self._void = []
        if not only_jwts:
            self._make_own_credentials()

    @contextlib.contextmanager
    def under_load(self, *, new_tokens=True):
        """Warm users and intruders keep asking. Yields the answers to the users.

        They bring JWTs and all that is in `lasting`. Unless `new_tokens` is off,
        every fourth request brings a new JWT.
        At the end, all must be well again and every answer of `traffic` right.
        """
        self.traffic.answers.clear()
        self.wait_until_well()
        warm = [*(caller(*user) for user in self.users), *self.lasting]
        for replica, each in itertools.product(self.replicas, warm):
            assert check(replica, each)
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

    @contextlib.contextmanager
    def renewals(self, *also):
        """A login that is due every second keeps asking, at `home` and at `also`.

        Yields the answers. At the end, each must be renewed once more and let in.
        """
        logins = [self._renewing[issuer] for issuer in (self.home, *also)]
        with self.traffic.steady(
            in_turn(logins), connections=len(logins) + 1, pause=0.1
        ) as answers:
            yield answers
            self.wait_for_renewals(*also)
        assert outcomes(self.traffic.send(logins * 2)) == {ALLOWED}

    def wait_for_renewals(self, *also):
        """Wait until each login of `renewals` has stored new tokens."""
        subjects = [self._renewing[each].identity[1] for each in (self.home, *also)]
        query = "SELECT tokens FROM reana_authz.web_logins WHERE idp_sub = ANY(%s)"

        def stored():
            rows = self.store.sql(query, subjects)
            assert len(rows) == len(subjects), "a login has ended"
            return set(rows)

        before = stored()
        wait_until(lambda: not before & stored(), "every login to be renewed", 40)

    def visitor(self, issuer):
        """A known user, as (issuer, subject), whom no replica has seen."""
        user = issuer, f"visitor-{uuid.uuid4().hex}"
        self._add_user(*user)
        return user

    def own_credentials(self, user):
        """A new login and a new personal token."""
        return [sign_in(self.stack, *user), make_token(self.stack, *user)]

    def wait_until_well(self):
        def well():
            return self.stack.envoy.stat("cluster.authz.membership_healthy") == 2 and (
                all(each.ready() and each.metric("store_up") for each in self.replicas)
            )

        wait_until(well, "both replicas to be in service")

    def wait_for_poll_of_reana(self):
        labels = {"operation": "poll_reana", "result": "ok"}
        before = self.on_both("store_operations_total", **labels)

        def polled():
            now = self.on_both("store_operations_total", **labels)
            return all(new > old for new, old in zip(now, before, strict=True))

        wait_until(polled, "both replicas to poll REANA's tables", 30)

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

    def _make_own_credentials(self):
        for user in self.users[:6]:
            user[0].grants.lifetime = WEEK
            login, token = self.own_credentials(user)
            # The keys of `home` are rotated, which no access token outlasts.
            self.lasting += [token] if user[0] is self.home else [login, token]

        gone = self.visitor(self.closed)
        login, _ = ended = self.own_credentials(gone)
        sign_out(self.stack, login)
        revoke_tokens(self.stack, *gone)
        self._void = [each._replace(identity=None) for each in ended]

        # It would replace a refresh token in a call that was given up long before.
        self.faulty["hanging"].grants.rotate_refresh_tokens = False
        for issuer, subject in self.users[-6:]:
            if issuer is not self.closed:
                issuer.grants.lifetime = 1
                self._renewing[issuer] = sign_in(self.stack, issuer, subject)
        self._void += [altered(self._renewing[self.home]), wrong_token()]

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
                auth = "personal" if answer.caller.kind == PERSONAL else "jwt"
                assert answer.shown == (*identity, user_id, email, auth)
            else:
                assert answer.outcome[0] in (401, 403, 503), answer

    def _intruders(self):
        """What nothing may let in, most of it in the names of warm users."""
        yield from self._void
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
