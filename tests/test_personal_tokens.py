"""Personal tokens: who makes one, how far it reaches, and what ends it."""

import contextlib
import json
import re
import subprocess
import time
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest

from databases import new_store, on, report, succeed
from devkit import tools
from devkit.issuer import Issuer, email_of
from devkit.process import wait_until
from devkit.service import environment
from federation import Member, Researcher, link
from load import Caller, Traffic, outcomes
from own_credentials import wrong_token
from reana_server import SIDE_BY_SIDE, seen
from reana_server import link as give_identity
from support import PROTECTED, Stack, trusting
from terminal import Terminal, offering
from test_introspection import asking, new_issuer

ENDPOINT = "/api/authz/personal-tokens"
ALLOWED = (200, None)
BAD_REQUEST = (400, "invalid_request")
INVALID = (401, "invalid_token")
NOT_ALLOWED = (403, "personal_token_not_allowed")
NOT_GRANTED = (403, "access_not_granted")
NOT_FOUND = (404, "not_found")
DAY, MOST = 86400, 3
#: The seconds within which a cut-off must take hold.
PROMPTLY = 2
ON = {"personal_tokens": {"max_lifetime": "30d", "max_per_user": MOST}}


def order(stack, token, headers=(), **fields):
    body = json.dumps({"name": "nightly", **fields}).encode()
    return stack.request("POST", ENDPOINT, token=token, headers=headers, body=body)


def make(stack, token, **fields):
    reply = order(stack, token, **fields)
    assert reply.status == 200, reply.body
    return reply.json()


class Site:
    """Two replicas on one store. `sso` only links, and takes opaque tokens."""

    def __init__(self, store, directory, parts):
        self.store = store
        self.iam = parts.enter_context(Issuer(["ES256"]))
        self.sso = parts.enter_context(new_issuer())
        stack = Stack(directory, self.config(), replicas=2)
        self.stack = parts.enter_context(stack)
        self.tokens_table = store.audit_table.replace("audit_events", "personal_tokens")

    def config(self):
        secrets_rule = {"path": "/api/secrets/**", "require": {"groups": ["vault"]}}
        sso = asking(self.sso, {"opaque": True}, name="sso", provision=False)
        return on(
            self.store,
            offering(self.iam, name="iam", leeway="0s"),
            {**sso, "clients": ["reana-cli"]},
            **ON,
            cookie={"name": "reana_at"},
            routes=[{**secrets_rule, "access": "user"}],
            log={"level": "debug"},
        )

    @contextlib.contextmanager
    def reconfigured(self, config):
        try:
            self._configure(config)
            yield
        finally:
            self._configure(self.config())

    def _configure(self, config):
        for replica in self.stack.replicas:
            replica.configure(config)
            assert replica.reload()

    def login(self, subject, issuer=None, **claims):
        claims = {"client_id": "reana-cli", "groups": ["escape"], **claims}
        token = (issuer or self.iam).token(sub=subject, **claims)
        if issuer is self.sso:
            issuer.grants.active[token] = issuer.claims(sub=subject, **claims)
        return token

    def run(self, *arguments):
        return succeed(self.stack.service, *arguments)

    def listed(self, token):
        return self.stack.get(ENDPOINT, token=token).json()["tokens"]

    def answers(self, token):
        """The distinct answers of both replicas."""

        def decisions():
            return [each.metric("decisions_total") for each in self.stack.replicas]

        before, answers = decisions(), set()
        for _ in range(20):
            answers |= {self.stack.get(token=token).refusal for _ in before}
            if all(now > then for now, then in zip(decisions(), before, strict=True)):
                return answers
        raise AssertionError("a replica got no request")

    def expect(self, answer, token):
        what = f"both replicas to answer {answer}"
        wait_until(lambda: self.answers(token) == {answer}, what, PROMPTLY)

    def in_use(self, login, **fields):
        """A new personal token that both replicas have cached."""
        made = make(self.stack, login, **fields)
        assert self.answers(made["token"]) == {ALLOWED}
        return made


@pytest.fixture(scope="module", params=["sqlite", "0.95.0a13"])
def site(request, tmp_path_factory):
    directory = tmp_path_factory.mktemp("personal")
    store = new_store(request, directory)
    with contextlib.ExitStack() as parts:
        yield Site(store, directory, parts)


@pytest.fixture
def login(site, subject):
    """The token of a user whom both replicas know."""
    token = site.login(subject, jti=subject)
    site.expect(ALLOWED, token)
    return token


def test_they_are_off_unless_configured(stack, issuer):
    assert order(stack, issuer.token()).refusal == NOT_FOUND
    assert stack.get(ENDPOINT, token=issuer.token()).refusal == NOT_FOUND
    assert stack.get(token=wrong_token().token).refusal == INVALID
    assert stack.get("/api/authz/issuers").json()["personal_tokens"] is False


def test_it_is_its_maker_to_reana_which_never_sees_it(site, login):
    made = site.in_use(login)
    token = made["token"]
    assert re.fullmatch(r"reana_pat_[\w-]{43}", token)
    assert made["expires_at"] - made["created_at"] == 30 * DAY

    def identity(reply):
        return {k: v for k, v in reply.received.headers if k.startswith("x-reana-user")}

    expected = identity(site.stack.get(token=login)) | {"x-reana-user-auth": "personal"}
    for path in (PROTECTED, f"{PROTECTED}?access_token={token}"):
        reply = site.stack.get(path, token=None if "?" in path else token)
        assert identity(reply) == expected
        assert token not in reply.body.decode()
    for path in ("/", f"/{uuid.uuid4()}/lab"):
        reply = site.stack.get(f"{path}?access_token={token}", token=token)
        assert token not in str(reply.received)


def test_it_is_shown_once_and_kept_nowhere(site, login, subject):
    made = site.in_use(login, name="für cron")
    secret = made.pop("token").removeprefix("reana_pat_")
    (listed,) = site.listed(login)
    assert listed | {"last_used_at": None} == made

    tables = (site.tokens_table, site.store.audit_table)
    kept = str([site.store.sql(f"SELECT * FROM {table}") for table in tables])
    kept += "".join(replica.output() for replica in site.stack.replicas)
    kept += site.stack.envoy.log + site.run("personal-tokens", "list", "--json")
    assert made["id"] in kept
    assert secret not in kept


def test_its_last_use_is_recorded_but_not_by_explain(site, login):
    token = make(site.stack, login)["token"]
    assert "personal token" in succeed(site.stack.service, "explain", stdin=token)
    assert site.listed(login)[0]["last_used_at"] is None
    before = int(time.time())
    site.expect(ALLOWED, token)
    assert wait_until(lambda: site.listed(login)[0]["last_used_at"], "a use") >= before


def test_it_outlasts_its_maker_and_needs_no_issuer_until_it_expires(site, subject):
    site.expect(ALLOWED, site.login(subject))
    brief = site.login(subject, exp=int(time.time()) + 3)
    short, long = make(site.stack, brief, expires_in=2), site.in_use(brief)
    site.answers(short["token"])
    wait_until(lambda: site.stack.get(token=brief).status == 401, "its maker's end")
    asked = site.iam.requests["userinfo"]

    site.expect((401, "token_expired"), short["token"])
    assert site.answers(long["token"]) == {ALLOWED}
    assert site.stack.get("/api/secrets", token=long["token"]).refusal == NOT_GRANTED
    assert site.iam.requests["userinfo"] == asked
    assert [each["id"] for each in site.listed(site.login(subject))] == [long["id"]]


def test_a_read_only_one_changes_nothing(site, login):
    token = site.in_use(login, read_only=True)["token"]
    assert site.stack.request("HEAD", PROTECTED, token=token).status == 200
    for method in ("POST", "PUT", "PATCH", "DELETE"):
        reply = site.stack.request(method, PROTECTED, token=token)
        assert reply.refusal == (403, "read_only_token"), method
    token = make(site.stack, login)["token"]
    assert site.stack.request("POST", PROTECTED, token=token).refusal == ALLOWED


def test_bad_orders_are_refused(site, login):
    names = ["", "  ", "x" * 65, "two\nlines", "nul\0", None, 7]
    lifetimes = [0, -1, 30 * DAY + 1, 2**63 - 1, 2**64, "7d"]
    for fields in (
        *({"name": name} for name in names),
        *({"expires_in": lifetime} for lifetime in lifetimes),
        {"readonly": True},
        {"read_only": "yes"},
    ):
        assert order(site.stack, login, **fields).refusal == BAD_REQUEST, fields
    assert site.listed(login) == []


def test_the_limit_holds_in_a_race_and_revoking_makes_room(site, login):
    with ThreadPoolExecutor(8) as pool:
        replies = list(pool.map(lambda _: order(site.stack, login), range(8)))
    assert {reply.refusal for reply in replies} == {ALLOWED, BAD_REQUEST}
    assert len(site.listed(login)) == MOST
    site.run("personal-tokens", "revoke", site.listed(login)[0]["id"])
    assert order(site.stack, login).status == 200


def test_it_carries_no_more_than_its_maker(site, login, subject):
    plain = make(site.stack, login)["token"]
    trusted = make(site.stack, site.login(subject, groups=["vault"]))["token"]
    assert site.stack.get("/api/secrets", token=trusted).refusal == ALLOWED
    assert site.stack.get("/api/secrets", token=plain).refusal == NOT_GRANTED


@pytest.mark.parametrize(
    ("change", "answer"),
    [
        ({"iam": {"require": {"groups": ["atlas"]}}}, NOT_GRANTED),
        ({"iam": {"clients": ["another"], "cli_client_id": "another"}}, INVALID),
        ("issuer", INVALID),
        ("section", INVALID),
    ],
)
def test_todays_configuration_decides(site, login, change, answer):
    token, config = site.in_use(login)["token"], site.config()
    if change == "issuer":
        del config["issuers"][0]
    elif change == "section":
        del config["personal_tokens"]
    else:
        config["issuers"][0] |= change["iam"]
    with site.reconfigured(config):
        assert site.answers(token) == {answer}
    wait_until(lambda: site.answers(login) == {ALLOWED}, "the issuer's keys")
    assert site.answers(token) == {ALLOWED}


def test_a_shorter_limit_ends_it_and_both_lists_say_when(site, login, subject):
    made, config = site.in_use(login), site.config()
    config["personal_tokens"] = {"max_lifetime": "1s"}
    with site.reconfigured(config):
        site.expect((401, "token_expired"), made["token"])
        arguments = ("personal-tokens", "list", "--user", email_of(subject))
        listed = site.listed(login) + report(site.stack.service, *arguments)
    assert [each["expires_at"] for each in listed] == [made["created_at"] + 1] * 2


def test_only_a_persons_token_of_a_login_client_makes_one(site, login, subject):
    assert order(site.stack, None).refusal == (401, "missing_credentials")
    for client in ("storage", None):
        other = site.login(subject, client_id=client, azp=None)
        assert site.stack.get(token=other).status == 200
        assert order(site.stack, other).refusal == NOT_ALLOWED
    browser = {"Cookie": f"reana_at={login}", "Sec-Fetch-Site": "same-origin"}
    assert order(site.stack, None, browser).refusal == NOT_ALLOWED

    robot = ("--issuer=iam", "--subject", f"robot-{subject}", "--service-account")
    site.run("identities", "add", "--email", email_of(subject), *robot)
    site.expect(ALLOWED, site.login(f"robot-{subject}"))
    assert order(site.stack, site.login(f"robot-{subject}")).refusal == NOT_ALLOWED
    assert site.listed(login) == []


def test_it_obtains_nothing_that_outlasts_it(site, login, subject):
    made = site.in_use(login)
    token, stack = made["token"], site.stack
    assert order(stack, token).refusal == NOT_ALLOWED
    for method, path in [
        ("GET", ENDPOINT),
        ("DELETE", f"{ENDPOINT}/{made['id']}"),
        ("PUT", "/api/token"),
        ("PUT", "/api/token/"),
        ("PUT", "/api/%74oken"),
        ("PUT", "/api/x/../token"),
        ("GET", "/api/gitlab/connect"),
        ("POST", "/api/gitlab/webhook"),
        ("POST", "/api/workflows/w/open/jupyter"),
        ("POST", "/api/workflows/w/share"),
        ("POST", "/api/workflows/w%2Fopen%2Fjupyter"),
        ("GET", "/api/workflows/w/interactive-session-secret"),
    ]:
        reply = stack.request(method, path, token=token)
        assert reply.status != 200, path
        assert reply.status in (307, 400) or reply.refusal == NOT_ALLOWED, path

    elsewhere = site.login(subject, site.sso)
    assert link(stack, elsewhere, token).refusal == (403, "link_proof_invalid")
    assert link(stack, token, login).refusal == INVALID
    assert link(stack, elsewhere, login).status == 200
    body = json.dumps({"issuer": site.sso.url, "subject": subject}).encode()
    reply = stack.request("POST", "/api/authz/unlink", token=token, body=body)
    assert reply.refusal == (403, "link_not_allowed")


def test_its_owner_alone_sees_and_revokes_it(site, login, subject):
    made, sibling = site.in_use(login), site.in_use(login)
    path, stranger = f"{ENDPOINT}/{made['id']}", site.login(f"other-{subject}")
    site.expect(ALLOWED, stranger)
    assert site.listed(stranger) == []
    assert site.stack.request("DELETE", path, token=stranger).refusal == NOT_FOUND
    for odd in ("x", "%00", "%ff"):
        reply = site.stack.request("DELETE", f"{ENDPOINT}/{odd}", token=login)
        assert reply.status in (400, 404), odd

    assert site.stack.request("DELETE", path, token=login).json() == {"revoked": True}

    site.expect(INVALID, made["token"])
    assert site.answers(sibling["token"]) == {ALLOWED}
    assert site.stack.request("DELETE", path, token=login).refusal == NOT_FOUND
    query = f"SELECT action FROM {site.store.audit_table} WHERE detail = %s ORDER BY id"
    actions = [action for (action,) in site.store.sql(query, made["id"])]
    assert actions == ["create_personal_token", "revoke_personal_token"]


@pytest.mark.parametrize(
    "command",
    [
        "personal-tokens revoke {id}",
        "tokens revoke --issuer=iam --jti {subject}",
        "tokens revoke --user {email}",
        "tokens revoke --keep-links --user {email}",
        "identities remove --issuer=iam --subject {subject}",
    ],
)
def test_a_cut_off_ends_it_on_every_replica(site, login, subject, command):
    made, email = site.in_use(login), email_of(subject)
    site.expect(ALLOWED, site.login(f"other-{subject}"))
    bystander = site.in_use(site.login(f"other-{subject}"))

    site.run(*command.format(id=made["id"], subject=subject, email=email).split())

    def is_refused():
        return {status for status, _ in site.answers(made["token"])} == {401}

    wait_until(is_refused, "both replicas to refuse it", PROMPTLY)
    assert site.answers(bystander["token"]) == {ALLOWED}
    assert report(site.stack.service, "personal-tokens", "list", "--user", email) == []
    if command.startswith("identities"):
        identity = ("--issuer=iam", "--subject", subject)
        site.run("identities", "add", "--email", email, *identity)
        site.expect(ALLOWED, login)
        assert is_refused()
    elif command.startswith("tokens"):
        assert order(site.stack, login).refusal == (401, "token_revoked")


def test_it_ends_with_the_link_that_it_was_made_through(site, login, subject):
    linked = site.login(f"thief-{subject}", site.sso)
    assert link(site.stack, linked, login).status == 200
    site.expect(ALLOWED, linked)
    through_link, own = site.in_use(linked), site.in_use(site.login(subject))
    assert len(site.listed(login)) == 2

    site.run("tokens", "revoke", "--issuer=iam", "--jti", subject)

    site.expect(INVALID, through_link["token"])
    assert site.answers(own["token"]) == {ALLOWED}


def test_a_block_holds_while_it_lasts(site, login, subject):
    token = site.in_use(login)["token"]
    site.run("users", "block", email_of(subject))
    site.expect((403, "user_blocked"), token)
    assert order(site.stack, login).refusal == (403, "user_blocked")
    site.run("users", "unblock", email_of(subject))
    site.expect(ALLOWED, token)


def test_a_flood_of_wrong_ones_is_batched_and_keeps_nobody_out(site, login, subject):
    def operations(**labels):
        return site.stack.metric("store_operations_total", **labels)

    cached, unseen = site.in_use(login)["token"], make(site.stack, login)["token"]
    callers = [wrong_token() for _ in range(600)]
    genuine = [cached, unseen, site.login(f"new-{subject}")]
    callers[300:300] = map(Caller, genuine)
    lookups, began = operations(operation="personal_token_lookup"), time.monotonic()
    introspections = site.sso.requests["introspection"]

    answers = Traffic(site.stack.envoy.port).send(callers, connections=32)

    assert outcomes(a for a in answers if a.caller.token in genuine) == {ALLOWED}
    assert outcomes(a for a in answers if a.caller.token not in genuine) == {INVALID}
    lookups = operations(operation="personal_token_lookup") - lookups
    # Each replica runs at most one query in 10 ms, however many are waiting.
    assert 0 < lookups <= 2 * (100 * (time.monotonic() - began) + 1)
    assert site.sso.requests["introspection"] == introspections


def test_a_researcher_makes_lists_and_revokes_them(site, login, subject, tmp_path):
    terminal = Terminal(tmp_path)
    site.iam.grants.user = {"sub": subject}
    terminal.login(site.stack, "--issuer=iam")

    def run(*arguments, **options):
        return terminal.run("personal-tokens", *arguments, **options)

    done = run("create", "nightly", "--expires-in=7d", "--read-only")
    (token,) = done.stdout.splitlines()
    assert token not in done.stderr
    second = json.loads(run("create", "--name", "second", "--json").stdout)
    site.expect(ALLOWED, token)
    site.expect(ALLOWED, second["token"])
    listed = {each["name"]: each for each in json.loads(run("list", "--json").stdout)}
    first = listed["nightly"]
    assert first["expires_at"] - first["created_at"] == 7 * DAY
    assert (first["read_only"], listed["second"]["read_only"]) == (True, False)
    assert first["id"] in done.stderr
    assert re.search(rf"{first['id']} +nightly +read-only", run("list").stdout)

    assert "30days" in run("create", "x", "--expires-in=31d", status=1).stderr
    assert "--config" in run("list", "--user=x", status=1).stderr
    assert token not in run("revoke", token, status=1).stderr
    run("create", status=2)
    run("create", "x", "--name=y", status=2)

    run("revoke", first["id"])
    site.expect(INVALID, token)
    assert "no such" in run("revoke", first["id"], status=1).stderr

    # With a configuration at hand, only --server itself keeps to one's own tokens.
    url, config = site.stack.envoy.url, str(site.stack.service.config_file)
    both = {"REANA_AUTHZ_CONFIG": config, "REANA_SERVER_URL": url}
    assert "EMAIL" in run("list", **both).stdout
    assert "EMAIL" not in run("list", "--server", url, **both).stdout


def test_an_operator_lists_everybodys(site, login, subject):
    made, email = make(site.stack, login), email_of(subject)
    service = site.stack.service
    (listed,) = report(service, "personal-tokens", "list", "--user", email)
    assert (listed["id"], listed["email"]) == (made["id"], email)
    assert listed in report(service, "personal-tokens", "list")
    row = rf"{made['id']} +{email} +nightly +read-write +[\d :-]+ never"
    assert re.search(row, site.run("personal-tokens", "list"))
    for command in ("list --user nobody@example.org", f"revoke {uuid.uuid4()}"):
        done = service.cli("personal-tokens", *command.split())
        assert done.returncode == 1
        assert command.split()[-1] in done.stderr


def test_bearer_mode_forwards_none_and_check_says_so(start_stack, issuer, subject):
    config = {"issuers": [trusting(issuer)], "upstream": {"mode": "bearer"}, **ON}
    stack = start_stack(config)
    token = make(stack, issuer.token(sub=subject))["token"]
    received = stack.get(token=token).received
    assert received.header("x-reana-user-subject") == subject
    assert received.header("authorization") is None
    assert "warn  personal tokens" in succeed(stack.service, "check")


def test_it_goes_to_no_peer_and_no_peer_makes_one(running, tmp_path):
    home, away = (Member(name, tmp_path, running) for name in ("r1", "r2"))
    home.start({**home.config(away.as_peer()), **ON}, away.gateway())
    vouching = home.as_peer(vouches_for=[home.provider.url])
    away.start({**away.config(vouching), **ON})
    home.wait_to_be_known_at(away)
    researcher = Researcher(home, away).link()
    assert researcher.visit().status == 200
    token = make(home.stack, researcher.token)["token"]

    assert home.through(away, token).refusal == (403, "peer_not_allowed")
    assert home.exchange(away, token).status in (400, 403)
    assert order(away.stack, researcher.peer_token()).refusal == NOT_ALLOWED


@pytest.fixture(scope="module")
def bridge(reana, issuer, tmp_path_factory):
    config = {**reana.config(issuer, **SIDE_BY_SIDE), **ON}
    config["upstream"]["hide_token"] = True
    config["notebooks"] = {"access": "owner"}
    with reana.behind(tmp_path_factory.mktemp("bridge"), config) as stack:
        yield stack


def test_reana_client_works_with_one_under_the_bridge(reana, bridge, issuer, tmp_path):
    user = reana.account()
    jwt = give_identity(bridge, issuer, user)
    token = make(bridge, jwt)["token"]
    read_only = make(bridge, jwt, read_only=True)["token"]

    def client(token, *arguments):
        env = {"REANA_SERVER_URL": bridge.envoy.url, "REANA_ACCESS_TOKEN": token}
        return subprocess.run(
            [tools.reana_client(), *arguments],
            env=environment({"HOME": str(tmp_path), **env}),
            cwd=tmp_path,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=60,
            check=False,
        ).stdout

    (tmp_path / "data.txt").write_text(user.id)
    upload = ("upload", "-w", "analysis", "data.txt")
    assert user.email in client(token, "ping")
    assert "read-only" in client(read_only, *upload)
    client(token, *upload)
    assert user.id in client(read_only, "download", "-w", "analysis", "data.txt", "-o-")


def test_the_bridge_never_shows_it_the_reana_token(reana, bridge, issuer):
    user = reana.account()
    token = make(bridge, give_identity(bridge, issuer, user))["token"]
    assert seen(bridge.get(token=token))["user"] == user.email
    assert order(bridge, user.token).refusal == NOT_ALLOWED
    assert bridge.get(f"/{uuid.uuid4()}/lab", token=token).refusal == NOT_ALLOWED
    for method, path, headers in [
        ("GET", "/api/you", {}),
        ("GET", "/api/you", {"Accept-Encoding": "gzip"}),
        ("GET", "/api/%79ou", {}),
        ("GET", "/api//you", {}),
        ("GET", "/api/you", {"X-Forwarded-Proto": "http"}),
        ("PUT", "/api/token", {}),
        ("POST", "/api/secrets", {}),
        ("POST", "/api/workflows/analysis/close", {}),
    ]:
        reply = bridge.request(method, path, token=token, headers=headers)
        del reply.headers["X-Seen"]  # The stand-in's record of the request.
        assert user.token not in f"{reply.headers}{reply.body}", (path, headers)


def test_wrong_ones_hold_one_connection_at_most(reana, bridge, issuer, subject):
    def waiting():
        query = "SELECT count(*) FROM pg_locks WHERE relation = %s::regclass"
        return reana.database.sql(f"{query} AND NOT granted", table)[0][0]

    table, flood = "reana_authz.personal_tokens", Traffic(bridge.envoy.port)
    with (
        flood.steady(wrong_token, connections=32),
        reana.database.connect() as connection,
        connection.transaction(),
    ):
        connection.execute(f"LOCK TABLE {table}")
        assert wait_until(waiting, "a lookup to be held up") == 1
        newcomer = bridge.get(token=issuer.token(sub=subject))
        assert seen(newcomer)["user"] == email_of(subject)
    assert {status for status, _ in outcomes(flood.answers)} <= {401, 503}


def test_without_hide_token_it_cannot_read_api_you(reana, issuer, running, tmp_path):
    stack = running(reana.behind(tmp_path, {**reana.config(issuer), **ON}))
    user = reana.account()
    token = make(stack, give_identity(stack, issuer, user))["token"]
    assert stack.get("/api/you", token=token).refusal == NOT_ALLOWED
    assert seen(stack.get(token=token))["user"] == user.email

    reana.tokens(user.email, "revoke")
    blocked = (403, "user_blocked")
    wait_until(lambda: stack.get(token=token).refusal == blocked, "REANA's ban", 30)
