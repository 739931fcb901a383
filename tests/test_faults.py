"""Faults under load, through Envoy with two replicas on PostgreSQL.

`under_load` checks for each: no wrong allow, no wrong user, nothing half written,
and recovery. Its load has JWTs, web logins and personal tokens; `renewals` adds logins
that are renewed every second. soak.py repeats these tests, so each leaves the
deployment as it was.
"""

import contextlib
import itertools
import operator
import signal
import statistics
import time
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest

from databases import succeed
from devkit import tools
from devkit.issuer import email_of
from devkit.process import Process, wait_until
from devkit.service import environment
from devkit.signing import Key
from faults import GRACE, HOSTILE, TIMEOUT, Deployment, caller, check
from load import (
    ALLOWED,
    JWT,
    LOGIN,
    PERSONAL,
    Caller,
    carry_on,
    in_turn,
    kinds_allowed,
    outcomes,
    statuses,
)
from own_credentials import (
    altered,
    make_token,
    revoke_tokens,
    sign_in,
    sign_out,
    wrong_token,
)
from web_site import ENDS_WITHIN

INVALID = (401, "invalid_token")
ENDED = (401, "session_terminated")
NO_ISSUER = (503, "issuer_unavailable")
NO_STORE = (503, "store_unavailable")
OVERLOADED = (503, "overloaded")
#: More than the 256 that may wait on each replica for a key or for a write.
TOO_MANY = 640


@pytest.fixture(scope="module")
def deployment(postgres, tmp_path_factory):
    with contextlib.ExitStack() as parts:
        yield Deployment(postgres, tmp_path_factory.mktemp("faults"), parts)


def test_only_renewals_notice_failing_issuers(deployment):
    issuers = deployment.faulty

    def up(name):
        return deployment.on_both("issuer_up", issuer=name)

    def fetched():
        labels = {"issuer": "hanging", "endpoint": "keys", "result": "ok"}
        return deployment.on_both("issuer_requests_total", **labels)

    def failed_renewals():
        return {x.caller.identity[0] for x in renewals if x.outcome == NO_ISSUER}

    failing = {issuer.url for issuer in issuers.values()}
    with (
        deployment.under_load() as answers,
        deployment.renewals(*issuers.values()) as renewals,
    ):
        with contextlib.ExitStack() as repairs:
            issuers["down"].stop()
            repairs.callback(issuers["down"].start)
            issuers["hanging"].delays.update(
                keys=deployment.hang, token=deployment.hang
            )
            hung = issuers["hanging"].requests["keys"]
            repairs.callback(issuers["hanging"].delays.clear)
            for fault in ("garbage", "huge"):
                issuers[fault].faults.update(keys=fault, token=fault)
                repairs.callback(issuers[fault].faults.clear)
            wait_until(
                lambda: not any(up("down") + up("garbage") + up("huge")),
                "the fetches to fail",
            )
            wait_until(
                lambda: issuers["hanging"].requests["keys"] >= hung + 2, "a hang"
            )
            wait_until(lambda: failed_renewals() >= failing, "the renewals to fail")
            before = fetched()
            carry_on(answers)
        # The calls that hang go on doing so, whatever becomes of later ones.
        wait_until(lambda: all(map(operator.gt, fetched(), before)), "fetches", 40)
        wait_until(lambda: all(all(up(name)) for name in issuers), "recovery", 40)
    assert outcomes(answers) == {ALLOWED}
    assert outcomes(renewals) == {ALLOWED, NO_ISSUER}
    assert failed_renewals() == failing


@pytest.mark.parametrize("outage", ["stopped", "frozen"])
def test_warm_users_outlast_the_database_for_the_grace_only(deployment, outage):
    traffic, home = deployment.traffic, deployment.home
    unused = deployment.own_credentials(deployment.visitor(deployment.closed))
    # The first poll after an earlier outage empties the caches.
    deployment.wait_for_poll_of_reana()
    with (
        deployment.under_load() as answers,
        deployment.renewals() as renewals,
        contextlib.ExitStack() as arrivals,
    ):
        # The outage meets writes that are under way.
        newcomers = arrivals.enter_context(traffic.steady(lambda: caller(home)))
        carry_on(newcomers, 5)
        last_well = time.monotonic()
        with getattr(deployment.postgres, outage)():
            away = time.monotonic()
            first = traffic.send([caller(home), *unused], connections=3)
            wait_until(lambda: not any(deployment.on_both("store_up")), "the alarm")
            cold = traffic.send([*(caller(home) for _ in range(10)), *unused])
            wait_until(lambda: answers[-1].sent > away + GRACE, "the grace to end")
            carry_on(answers)
            back = time.monotonic()
        deployment.wait_until_well()
        arrivals.close()
        refused = [each.caller for each in newcomers if each.outcome != ALLOWED]
        assert outcomes(traffic.send(refused[:20] + unused)) == {ALLOWED}

    assert outcomes(first + cold) == {NO_STORE}
    assert statistics.median(each.seconds for each in cold) < TIMEOUT / 2
    assert outcomes(newcomers) == outcomes(answers) == {ALLOWED, NO_STORE}
    # The grace runs from the last poll that worked, which is a little earlier.
    early = [each for each in answers if each.answered < last_well + GRACE - 2]
    # Now and then a newcomer evicts the one warm user who shares their cache slot.
    assert len({x.caller.identity for x in early if x.outcome != ALLOWED}) <= 1
    meanwhile = (each for each in answers if away < each.sent < away + 1)
    assert kinds_allowed(meanwhile) == {JWT, LOGIN, PERSONAL}
    late = [x for x in answers if x.sent > away + GRACE and x.answered < back]
    assert outcomes(late) == {NO_STORE}
    assert {each.caller.kind for each in late} == {JWT, LOGIN, PERSONAL}
    # No login is renewed without the database, and an access token lasts a second.
    due = (x for x in renewals if x.sent > away + 1 and x.answered < back)
    assert statuses(due) == {503}
    assert statuses(renewals) == {200, 503}


def test_a_rolling_restart_loses_no_request(deployment):
    with deployment.under_load() as answers, deployment.renewals() as renewals:
        for replica in deployment.restartable:
            status = replica.stop()
            replica.start()
            assert status == 0
            deployment.wait_until_well()
            wait_until(lambda new=replica: new.metric("decisions_total"), "its turn")
    assert outcomes(answers + renewals) == {ALLOWED}


def test_reloads_lose_no_request(deployment):
    usual = deployment.config
    home, *others = usual["issuers"]
    changed = {**usual, "issuers": [{**home, "leeway": "10s"}, *others]}
    broken = {**usual, "issuers": [{"audience": "reana"}]}
    with deployment.under_load() as answers, deployment.renewals() as renewals:
        for config in (changed, broken, usual):
            for replica in deployment.restartable:
                replica.configure(config)
                assert replica.reload() == (config is not broken)
                carry_on(answers, 20)
    assert outcomes(answers + renewals) == {ALLOWED}


def test_a_key_rotation_loses_no_request(deployment):
    home = deployment.home
    with deployment.under_load() as answers, deployment.renewals() as renewals:
        # With no notice: the first that a replica hears of the key is a token.
        del home.keys[1:]
        fetches = home.requests["keys"]
        home.rotate()
        wait_until(lambda: home.requests["keys"] >= fetches + 2, "both to fetch it")
        carry_on(answers)
    assert outcomes(answers + renewals) == {ALLOWED}


def test_a_kill_in_the_middle_of_provisioning_loses_nothing(deployment):
    store, victim = deployment.store, deployment.restartable[-1]
    first, *others = newcomers = [caller(deployment.home) for _ in range(9)]
    account = "SELECT 1 FROM __reana.user_ WHERE email = %s"
    # No renewals: the kill would meet one by chance, as it does below on purpose.
    with deployment.under_load() as answers, ThreadPoolExecutor() as pool:
        # The user and the quotas are written by then, and the identity is not.
        with store.identities_locked():
            pool.submit(check, victim, first)
            deployment.wait_for_blocked_insert(store.identities_table)
            waiting = pool.submit(deployment.traffic.send, others, connections=8)
            carry_on(answers, 20)
            victim.process.stop(signal.SIGKILL)
        try:
            assert outcomes(waiting.result()) <= {ALLOWED, NO_STORE}
            assert not store.sql(account, email_of(first.identity[1]))
            assert outcomes(deployment.traffic.send(newcomers)) == {ALLOWED}
        finally:
            victim.start()
    assert outcomes(answers) == {ALLOWED}


def test_a_kill_in_the_middle_of_a_renewal_ends_that_login_only(deployment):
    home, traffic = deployment.home, deployment.traffic
    survivor, victim = deployment.replicas
    doomed = sign_in(deployment.stack, *deployment.visitor(home))
    spared = sign_in(deployment.stack, *deployment.visitor(home))
    in_flight = {login.refresh_token for login in home.grants.browser_logins[-2:]}

    def sent():
        forms = home.grants.forms("token", "refresh_token")
        return [x["refresh_token"] for x in forms if x["refresh_token"] in in_flight]

    with deployment.under_load() as answers, ThreadPoolExecutor() as pool:
        time.sleep(home.grants.lifetime)
        home.delays["token"] = TIMEOUT
        try:
            pool.submit(check, victim, doomed)
            pool.submit(check, survivor, spared)
            wait_until(lambda: len(sent()) == 2, "both renewals to begin")
            victim.process.stop(signal.SIGKILL)
        finally:
            home.delays.clear()
        try:
            with deployment.renewals() as renewals:
                assert outcomes(traffic.send([doomed])) == {NO_ISSUER}
        finally:
            victim.start()
        # As if the lease's 20 seconds were over.
        deployment.store.sql(
            "UPDATE reana_authz.web_logins SET leased_at = leased_at - 20"
            " WHERE idp_sub = %s",
            doomed.identity[1],
        )
        assert outcomes(traffic.send([doomed] * 4)) == {ENDED}
        assert outcomes(traffic.send([spared] * 4)) == {ALLOWED}
    assert sorted(sent()) == sorted(in_flight), "a refresh token was sent twice"
    assert outcomes(answers + renewals) == {ALLOWED}


def test_a_kill_in_the_middle_of_an_import_loses_nothing(deployment):
    store, service = deployment.store, deployment.stack.service
    subjects = [f"old-{uuid.uuid4().hex}" for _ in range(40)]
    store.sql(
        "INSERT INTO __reana.user_ (id_, email, created, updated)"
        " SELECT gen_random_uuid(), unnest(%s::text[]), now(), now()",
        [email_of(subject) for subject in subjects],
    )
    file = service.directory / "people.csv"
    file.write_text("email,sub\n" + "".join(f"{email_of(s)},{s}\n" for s in subjects))
    command = ("identities", "import", "--issuer=closed", f"--csv={file}", "--apply")
    people = [caller(deployment.closed, subject) for subject in subjects]
    events = f"SELECT count(*) FROM {store.audit_table} WHERE idp_sub = ANY(%s)"

    def let_in():
        return outcomes(deployment.traffic.send(people, connections=16))

    with deployment.under_load() as answers, deployment.renewals() as renewals:
        before = deployment.accounts()
        # The identities are written by then, and their audit events are not.
        with (
            store.locked(store.audit_table),
            Process(
                [tools.binary(), "--config", service.config_file, *command],
                service.directory / "import.log",
                env=environment(),
            ) as importing,
        ):
            deployment.wait_for_blocked_insert(store.audit_table)
            assert importing.stop(signal.SIGKILL) == -signal.SIGKILL
        assert let_in() == {(403, "unknown_user")}
        assert deployment.accounts() == before
        assert store.sql(events, subjects) == [(0,)]

        succeed(service, *command)
        wait_until(lambda: let_in() == {ALLOWED}, "the imported users")
        assert store.sql(events, subjects) == [(len(subjects),)]
    assert outcomes(answers) == {ALLOWED}
    # A renewal waits for the import, as all writes do.
    assert statuses(renewals) <= {200, 503}


def test_what_users_end_is_refused_in_time_and_nobody_else_notices(deployment):
    stack, traffic = deployment.stack, deployment.traffic
    users = [deployment.visitor(deployment.closed) for _ in range(deployment.visitors)]
    with deployment.under_load() as answers, deployment.renewals() as renewals:
        made = [each for user in users for each in deployment.own_credentials(user)]
        # Cached everywhere, so that each replica has to hear of the end.
        assert all(check(one, each) for one in deployment.replicas for each in made)
        assert outcomes(traffic.send(made)) == {ALLOWED}
        with ThreadPoolExecutor(8) as pool:
            logins = [each for each in made if each.kind == LOGIN]
            list(pool.map(lambda login: sign_out(stack, login), logins))
            list(pool.map(lambda user: revoke_tokens(stack, *user), users))
        late = time.monotonic() + ENDS_WITHIN

        def refused():
            is_late = time.monotonic() > late
            allowed = any(check(r, each) for r in deployment.replicas for each in made)
            assert not (allowed and is_late)
            return not allowed

        wait_until(refused, "both replicas to refuse them")
        last = {(each.caller.kind, each.outcome) for each in traffic.send(made)}
        assert last == {(LOGIN, ENDED), (PERSONAL, INVALID)}
    assert outcomes(answers + renewals) == {ALLOWED}


@contextlib.contextmanager
def bounded(deployment, *, lookups_per_second=0, lookups=0):
    """What is done inside costs the closed issuer and the database little."""

    def counts():
        metric = deployment.stack.metric
        operations = (
            metric("store_operations_total", operation=name)
            for name in ("lookup", "foresee", "provision")
        )
        return deployment.closed.requests.total(), sum(operations)

    began, (calls, queries) = time.monotonic(), counts()
    yield
    (calls_now, queries_now), seconds = counts(), time.monotonic() - began
    # On each replica: discovery and keys once in ten seconds; and a warm user may be
    # read again when a poll reports earlier changes.
    assert calls_now - calls <= 2 * 2 * (1 + seconds // 10)
    allowance = min(2 * lookups_per_second * seconds, lookups)
    assert queries_now - queries <= allowance + 2 * len(deployment.users)


def test_a_flood_of_bad_signatures_is_shed_at_its_source_only(deployment):
    traffic, closed, key = deployment.traffic, deployment.closed, Key("ES384")
    # The dearest there is: without a key id, each ES384 key has to be tried.
    forged = in_turn(
        Caller(closed.token(sub="closed-0", key=key, header={"kid": None}))
        for _ in range(200)
    )
    with (
        deployment.under_load(new_tokens=False) as answers,
        bounded(deployment),
        deployment.renewals() as renewals,
        traffic.steady(forged, connections=16, source=HOSTILE, pause=0) as flood,
    ):
        deployment.wait_for_renewals()
        carry_on(flood, 300)
        bystanders = [
            traffic.send((caller(closed, "closed-1") for _ in range(10)), source=source)
            for source in ("127.0.0.3", "127.0.0.4", "127.0.0.5")
        ]
    assert outcomes(answers) == {ALLOWED}
    # A debug build checks signatures so slowly that a renewal, which takes turns with
    # them for each query, can outlast the request that waits for it.
    assert statuses(renewals) <= {200, 503}
    assert outcomes(flood) == {INVALID, OVERLOADED}
    # One address in a thousand shares the allowance of the flood's.
    assert sum(outcomes(each) == {ALLOWED} for each in bystanders) >= 2


def test_a_flood_of_unknown_key_ids_on_a_slow_issuer_spares_warm_users(deployment):
    traffic, closed = deployment.traffic, deployment.closed
    unknown = [
        Caller(closed.token(sub="closed-0", header={"kid": uuid.uuid4().hex}))
        for _ in range(TOO_MANY)
    ]
    with (
        deployment.under_load(new_tokens=False) as answers,
        bounded(deployment),
        deployment.renewals() as renewals,
    ):
        # Sooner after an earlier fetch, the burst would cause none.
        time.sleep(10)
        fetches = closed.requests["keys"]
        closed.delays["keys"] = TIMEOUT + 1
        try:
            burst = traffic.send(unknown, connections=TOO_MANY, source=HOSTILE)
        finally:
            closed.delays.clear()
        assert closed.requests["keys"] > fetches
        flood = traffic.send(unknown, connections=16, source=HOSTILE)
    assert outcomes(answers + renewals) == {ALLOWED}
    assert outcomes(burst + flood) <= {INVALID, NO_ISSUER, OVERLOADED}
    assert min(each.seconds for each in burst) < TIMEOUT
    assert max(each.seconds for each in burst) >= TIMEOUT, "nobody waited for keys"


def test_a_flood_of_unknown_users_costs_few_queries(deployment):
    strangers = [caller(deployment.closed) for _ in range(1200)]
    with deployment.under_load() as answers, deployment.renewals() as renewals:
        before = deployment.accounts()
        with bounded(deployment, lookups_per_second=100, lookups=len(strangers) * 0.75):
            flood = deployment.traffic.send(strangers, connections=64, source=HOSTILE)
        assert deployment.accounts() == before
    assert outcomes(answers + renewals) == {ALLOWED}
    assert outcomes(flood) == {(403, "unknown_user")}


def test_a_flood_of_wrong_personal_tokens_costs_few_queries(deployment):
    stack, traffic = deployment.stack, deployment.traffic
    unused = make_token(stack, *deployment.visitor(deployment.closed))

    def lookups():
        return stack.metric("store_operations_total", operation="personal_token_lookup")

    with deployment.under_load() as answers, bounded(deployment):
        began, before = time.monotonic(), lookups()
        with (
            traffic.steady(
                wrong_token, connections=64, source=HOSTILE, pause=0
            ) as flood,
            deployment.renewals() as renewals,
        ):
            carry_on(flood, 600)
            # It waits in the same queue as the flood.
            assert outcomes(traffic.send([unused] * 2)) == {ALLOWED}
        queries, seconds = lookups() - before, time.monotonic() - began
    assert outcomes(answers + renewals) == {ALLOWED}
    assert outcomes(flood) == {INVALID}
    assert 0 < queries <= min(2 * (100 * seconds + 1), len(flood) * 0.75)


def test_a_flood_of_wrong_login_cookies_costs_no_query(deployment):
    stack, traffic = deployment.stack, deployment.traffic
    ended = sign_in(stack, *deployment.visitor(deployment.closed))
    sign_out(stack, ended)
    turn = itertools.count()

    def wrong():
        return altered(ended) if next(turn) % 2 else ended._replace(identity=None)

    def lookups():
        return stack.metric("store_operations_total", operation="web_login_lookup")

    with (
        deployment.under_load() as answers,
        traffic.steady(wrong, connections=8, source=HOSTILE, pause=0) as flood,
    ):
        before = lookups()
        with bounded(deployment):
            carry_on(flood, 600)
        # A replica may read each genuine login once, an ended one too.
        assert lookups() - before <= 2 * len(deployment.lasting)
        with deployment.renewals() as renewals:
            login = sign_in(stack, *deployment.visitor(deployment.closed))
            assert outcomes(traffic.send([login] * 2)) == {ALLOWED}
    assert outcomes(answers + renewals) == {ALLOWED}
    assert outcomes(flood) == {ENDED}


def test_a_flood_of_newcomers_is_shed_while_writes_are_stuck(deployment):
    traffic = deployment.traffic
    newcomers = [caller(deployment.home) for _ in range(TOO_MANY)]
    with deployment.under_load() as answers, deployment.renewals() as renewals:
        with deployment.store.identities_locked():
            flood = traffic.send(newcomers, connections=TOO_MANY, source=HOSTILE)
            # A renewal is a write too. It has to wait, and its login stays.
            wait_until(lambda: 503 in statuses(renewals), "a renewal to be refused")
        shed = [each.caller for each in flood if each.outcome == OVERLOADED]
        assert outcomes(flood) == {OVERLOADED, NO_STORE}
        wait_until(
            lambda: outcomes(traffic.send(shed[:10])) == {ALLOWED}, "their retries", 60
        )
    assert outcomes(answers) == {ALLOWED}
    assert statuses(renewals) == {200, 503}
