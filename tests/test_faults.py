"""Faults under load, through Envoy with two replicas on PostgreSQL.

`under_load` checks for each: no wrong allow, no wrong user, nothing half written,
and recovery. soak.py repeats these tests, so each leaves the deployment as it was.
"""

import contextlib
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
from load import ALLOWED, Caller, carry_on, in_turn, outcomes

INVALID = (401, "invalid_token")
NO_ISSUER = (503, "issuer_unavailable")
NO_STORE = (503, "store_unavailable")
OVERLOADED = (503, "overloaded")
#: More than the 256 that may wait on each replica for a key or for a write.
TOO_MANY = 640


@pytest.fixture(scope="module")
def deployment(postgres, tmp_path_factory):
    with contextlib.ExitStack() as parts:
        yield Deployment(postgres, tmp_path_factory.mktemp("faults"), parts)


def test_known_users_do_not_notice_failing_issuers(deployment):
    issuers = deployment.faulty

    def up(name):
        return deployment.on_both("issuer_up", issuer=name)

    def fetched():
        labels = {"issuer": "hanging", "endpoint": "keys", "result": "ok"}
        return deployment.on_both("issuer_requests_total", **labels)

    with deployment.under_load() as answers:
        with contextlib.ExitStack() as repairs:
            issuers["down"].stop()
            repairs.callback(issuers["down"].start)
            issuers["hanging"].delays["keys"] = deployment.hang
            hung = issuers["hanging"].requests["keys"]
            repairs.callback(issuers["hanging"].delays.clear)
            for fault in ("garbage", "huge"):
                issuers[fault].faults["keys"] = fault
                repairs.callback(issuers[fault].faults.clear)
            wait_until(
                lambda: not any(up("down") + up("garbage") + up("huge")),
                "the fetches to fail",
            )
            wait_until(
                lambda: issuers["hanging"].requests["keys"] >= hung + 2, "a hang"
            )
            before = fetched()
            carry_on(answers)
        # The calls that hang go on doing so, whatever becomes of later ones.
        wait_until(lambda: all(map(operator.gt, fetched(), before)), "fetches", 40)
        wait_until(lambda: all(all(up(name)) for name in issuers), "recovery", 40)
    assert outcomes(answers) == {ALLOWED}


@pytest.mark.parametrize("outage", ["stopped", "frozen"])
def test_warm_users_outlast_the_database_for_the_grace_only(deployment, outage):
    traffic, home = deployment.traffic, deployment.home
    with (
        deployment.under_load() as answers,
        contextlib.ExitStack() as arrivals,
    ):
        # The outage meets writes that are under way.
        newcomers = arrivals.enter_context(traffic.steady(lambda: caller(home)))
        carry_on(newcomers, 5)
        last_well = time.monotonic()
        with getattr(deployment.postgres, outage)():
            away = time.monotonic()
            (first,) = traffic.send([caller(home)])
            wait_until(lambda: not any(deployment.on_both("store_up")), "the alarm")
            cold = traffic.send(caller(home) for _ in range(10))
            wait_until(lambda: answers[-1].sent > away + GRACE, "the grace to end")
            carry_on(answers)
            back = time.monotonic()
        deployment.wait_until_well()
        arrivals.close()
        refused = [each.caller for each in newcomers if each.outcome != ALLOWED]
        assert outcomes(traffic.send(refused[:20])) == {ALLOWED}

    assert outcomes([first, *cold]) == {NO_STORE}
    assert statistics.median(each.seconds for each in cold) < TIMEOUT / 2
    assert outcomes(newcomers) == outcomes(answers) == {ALLOWED, NO_STORE}
    # The grace runs from the last poll that worked, which is a little earlier.
    early = [each for each in answers if each.answered < last_well + GRACE - 2]
    # Now and then a newcomer evicts the one warm user who shares their cache slot.
    assert len({x.caller.identity for x in early if x.outcome != ALLOWED}) <= 1
    assert ALLOWED in outcomes(each for each in answers if away < each.sent < away + 1)
    late = (x for x in answers if x.sent > away + GRACE and x.answered < back)
    assert outcomes(late) == {NO_STORE}


def test_a_rolling_restart_loses_no_request(deployment):
    with deployment.under_load() as answers:
        for replica in deployment.restartable:
            status = replica.stop()
            replica.start()
            assert status == 0
            deployment.wait_until_well()
            wait_until(lambda new=replica: new.metric("decisions_total"), "its turn")
    assert outcomes(answers) == {ALLOWED}


def test_reloads_lose_no_request(deployment):
    usual = deployment.config
    home, *others = usual["issuers"]
    changed = {**usual, "issuers": [{**home, "leeway": "10s"}, *others]}
    broken = {**usual, "issuers": [{"audience": "reana"}]}
    with deployment.under_load() as answers:
        for config in (changed, broken, usual):
            for replica in deployment.restartable:
                replica.configure(config)
                assert replica.reload() == (config is not broken)
                carry_on(answers, 20)
    assert outcomes(answers) == {ALLOWED}


def test_a_key_rotation_loses_no_request(deployment):
    home = deployment.home
    with deployment.under_load() as answers:
        # With no notice: the first that a replica hears of the key is a token.
        del home.keys[1:]
        fetches = home.requests["keys"]
        home.rotate()
        wait_until(lambda: home.requests["keys"] >= fetches + 2, "both to fetch it")
        carry_on(answers)
    assert outcomes(answers) == {ALLOWED}


def test_a_kill_in_the_middle_of_provisioning_loses_nothing(deployment):
    store, victim = deployment.store, deployment.restartable[-1]
    first, *others = newcomers = [caller(deployment.home) for _ in range(9)]
    account = "SELECT 1 FROM __reana.user_ WHERE email = %s"
    with deployment.under_load() as answers, ThreadPoolExecutor() as pool:
        # The user and the quotas are written by then, and the identity is not.
        with store.identities_locked():
            pool.submit(check, victim, first.token)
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

    with deployment.under_load() as answers:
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
        traffic.steady(forged, connections=16, source=HOSTILE, pause=0) as flood,
    ):
        carry_on(flood, 300)
        bystanders = [
            traffic.send((caller(closed, "closed-1") for _ in range(10)), source=source)
            for source in ("127.0.0.3", "127.0.0.4", "127.0.0.5")
        ]
    assert outcomes(answers) == {ALLOWED}
    assert outcomes(flood) == {INVALID, OVERLOADED}
    # One address in a thousand shares the allowance of the flood's.
    assert sum(outcomes(each) == {ALLOWED} for each in bystanders) >= 2


def test_a_flood_of_unknown_key_ids_on_a_slow_issuer_spares_warm_users(deployment):
    traffic, closed = deployment.traffic, deployment.closed
    unknown = [
        Caller(closed.token(sub="closed-0", header={"kid": uuid.uuid4().hex}))
        for _ in range(TOO_MANY)
    ]
    with deployment.under_load(new_tokens=False) as answers, bounded(deployment):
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
    assert outcomes(answers) == {ALLOWED}
    assert outcomes(burst + flood) <= {INVALID, NO_ISSUER, OVERLOADED}
    assert min(each.seconds for each in burst) < TIMEOUT
    assert max(each.seconds for each in burst) >= TIMEOUT, "nobody waited for keys"


def test_a_flood_of_unknown_users_costs_few_queries(deployment):
    strangers = [caller(deployment.closed) for _ in range(1200)]
    with deployment.under_load() as answers:
        before = deployment.accounts()
        with bounded(deployment, lookups_per_second=100, lookups=len(strangers) * 0.75):
            flood = deployment.traffic.send(strangers, connections=64, source=HOSTILE)
        assert deployment.accounts() == before
    assert outcomes(answers) == {ALLOWED}
    assert outcomes(flood) == {(403, "unknown_user")}


def test_a_flood_of_newcomers_is_shed_while_writes_are_stuck(deployment):
    traffic = deployment.traffic
    newcomers = [caller(deployment.home) for _ in range(TOO_MANY)]
    with deployment.under_load() as answers:
        with deployment.store.identities_locked():
            flood = traffic.send(newcomers, connections=TOO_MANY, source=HOSTILE)
        shed = [each.caller for each in flood if each.outcome == OVERLOADED]
        assert outcomes(flood) == {OVERLOADED, NO_STORE}
        wait_until(
            lambda: outcomes(traffic.send(shed[:10])) == {ALLOWED}, "their retries", 60
        )
    assert outcomes(answers) == {ALLOWED}
