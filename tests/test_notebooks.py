"""Notebooks and Dask dashboards, behind real Traefik with the Envoy hop."""

import contextlib
import json
import uuid
from types import SimpleNamespace
from urllib.parse import parse_qs, urlsplit

import pytest
import websocket

from databases import PostgresStore, succeed
from devkit import pods, tools
from devkit.echo import Echo
from devkit.issuer import Issuer, email_of
from devkit.postgres import PASSWORD, USER
from devkit.process import free_port, wait_until
from devkit.traefik import ClusterTraefik
from reana_server import KEY
from support import PROTECTED, Stack, trusting
from web_login import LOGIN_COOKIE, ScriptedBrowser, web_login

GRANTS = tools.ROOT / "deploy" / "postgres" / "privileges.sql"
ROLE = "notebook_guard"
OLD, NEW = "0.9.5", "0.95.0a13"
FRONTS = ["3.2", "3.7", "annotated"]
NOT_OWNER = (403, "not_owner")
ELSEWHERE = "https://elsewhere.example.org"


class Cluster:
    """REANA's Ingresses, and a service that has only the shipped privileges.

    Alice owns `mine` and `real`, and Bob `theirs`. The pods of `real` are left to be
    started; the others echo.
    """

    def __init__(self, postgres, version, directory, parts, **sections):
        self.store = PostgresStore(postgres.database(version))
        grants = GRANTS.read_text().replace("TO reana_authz", f"TO {ROLE}")
        self.store.sql(grants.replace("TION reana_authz", f"TION {ROLE}"))
        self.issuer = parts.enter_context(Issuer(["ES256"]))
        self.directory, self._parts, self._fronts = directory, parts, {}
        self.port, self._authz = free_port(), free_port()
        config = {
            "store": {"url": self.store.url.replace(f"//{USER}:", f"//{ROLE}:")},
            "issuers": [trusting(self.issuer, cli_client_id="reana-cli")],
            "forward_auth": {
                "listen": f"127.0.0.1:{self._authz}",
                "proxy": "traefik",
                "scope": "notebooks",
            },
            "web_login": web_login(self.port),
            "notebooks": {"access": "owner"},
            "log": {"level": "trace"},
            **sections,
        }
        self.stack = parts.enter_context(Stack(directory, config, env=KEY))
        self.mine, self.theirs, self.real = (f"a{str(uuid.uuid4())[1:]}" for _ in "123")
        self.jupyter_port, self.dask_port = free_port(), free_port()
        self.pods = {
            prefix: parts.enter_context(Echo(name))
            for prefix, name in {
                f"/{self.mine}": "notebook",
                f"/{self.mine}/dashboard": "dashboard",
                f"/{self.theirs}": "their notebook",
                "/wiki": "another site",
            }.items()
        }
        self.front("3.2")
        self.alice, self.bob = self.user("alice"), self.user("bob")
        for workflow in (self.mine, self.real):
            self.add_workflow(workflow, self.alice)
        self.add_workflow(self.theirs, self.bob)

    def front(self, name):
        """One of FRONTS. Browsers sign in at the first."""
        if name not in self._fronts:
            directory = self.directory / name
            directory.mkdir()
            traefik = ClusterTraefik(
                "3.2" if name == "annotated" else name,
                directory,
                authz=self._authz,
                ingresses={
                    "/": self.stack.envoy.port,
                    f"/{self.real}": self.jupyter_port,
                    f"/{self.real}/dashboard": self.dask_port,
                    **{prefix: pod.port for prefix, pod in self.pods.items()},
                },
                port=0 if self._fronts else self.port,
                annotated=name == "annotated",
            )
            self._fronts[name] = self._parts.enter_context(traefik)
        return self._fronts[name]

    def user(self, subject):
        jwt = self.issuer.token(sub=subject)
        got = self.stack.get(token=jwt).received
        browser = ScriptedBrowser(self.port)
        browser.sign_in(self.issuer, sub=subject)
        return SimpleNamespace(
            id=got.header("x-reana-user-id"),
            jwt=jwt,
            password=parse_qs(urlsplit(got.target).query).get("access_token", [""])[0],
            login=browser.cookies[LOGIN_COOKIE],
        )

    def add_workflow(self, workflow, owner):
        """With an open notebook."""
        self.store.sql(
            "INSERT INTO __reana.workflow"
            " (id_, name, owner_id, status, created, updated)"
            " VALUES (%s, %s, %s, 'finished', now(), now())",
            *(workflow, workflow, owner.id),
        )
        self.store.sql(
            "INSERT INTO __reana.interactive_session"
            " (id_, name, path, owner_id, status, type_, created, updated)"
            " VALUES (%s, %s, %s, %s, 'running', 'jupyter', now(), now())",
            *(workflow, workflow, f"/{workflow}", owner.id),
        )

    def browser(self, user=None, front="3.2"):
        browser = ScriptedBrowser(self.front(front).port)
        if user:
            browser.cookies[LOGIN_COOKIE] = user.login
        return browser

    def spell(self, path):
        return path.format(
            id=self.mine,
            upper=self.mine.upper(),
            encoded=f"%61{self.mine[1:]}",
            theirs=self.theirs,
        )

    def socket(self, path, user, *, front="3.2", origin=None, **options):
        """A WebSocket as a page opens it: with Origin, and no Sec-Fetch-Site."""
        ours = self.browser(front=front).origin
        connection = websocket.create_connection(
            ours.replace("http", "ws", 1) + path,
            cookie=user and f"{LOGIN_COOKIE}={user.login}",
            origin=origin or ours,
            http_no_proxy=["*"],
            timeout=60,
            **options,
        )
        return contextlib.closing(connection)


@pytest.fixture(scope="module")
def start_cluster(postgres, tmp_path_factory):
    postgres.database(None).sql(f"CREATE ROLE {ROLE} LOGIN PASSWORD '{PASSWORD}'")
    with contextlib.ExitStack() as parts:
        yield lambda version, **sections: Cluster(
            postgres, version, tmp_path_factory.mktemp("cluster"), parts, **sections
        )


@pytest.fixture(scope="module")
def old(start_cluster):
    """REANA 0.9 under the bridge, with legacy tokens refused."""
    return start_cluster(OLD, upstream={"mode": "legacy-token"})


@pytest.fixture(scope="module")
def moving(start_cluster):
    """The same, while legacy tokens and Invenio's sessions still work."""
    legacy = {"tokens": "accept", "sessions": "pass"}
    return start_cluster(OLD, upstream={"mode": "legacy-token"}, legacy=legacy)


@pytest.fixture(scope="module")
def new(start_cluster):
    return start_cluster(NEW, upstream={"mode": "bearer"})


@pytest.fixture(scope="module")
def jupyter(old, tmp_path_factory):
    home = tmp_path_factory.mktemp("jupyter")
    with pods.jupyter(home, old.jupyter_port, old.real, old.alice.password):
        yield f"/{old.real}"


@pytest.fixture(scope="module")
def dask(new, tmp_path_factory):
    with pods.dask_dashboard(tmp_path_factory.mktemp("dask"), new.dask_port):
        yield f"/{new.real}/dashboard"


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


def reached(reply):
    """The name of the echoing upstream that answered, or None."""
    return reply.json().get("upstream") if reply.status == 200 else None


def refusal_of_socket(cluster, path, user, **options):
    with (
        pytest.raises(websocket.WebSocketBadStatusException) as error,
        cluster.socket(path, user, **options),
    ):
        pass
    return error.value.status_code, json.loads(error.value.resp_body)["code"]


# Some lead to Alice's pods and some to the hop, depending on Traefik's version.
SPELLINGS = [
    "/{id}",
    "/{id}/",
    "/{id}x",
    "/{id}0/lab",
    "/{id};x/lab",
    "/{id}%2Flab",
    "/{encoded}/lab",
    "/{upper}/lab",
    "//{id}/lab",
    "/./{id}/lab",
    "/%2F{id}/lab",
    "/x/../{id}/lab",
    "/x/%2e%2e/{id}/lab",
    "/api/ping/../../{id}/lab",
    "/{id}/..",
    "/{id}/../api/ping",
    "/{id}/../api/workflows",
    "/{id}/../api/authz/whoami",
    "/{id}/%2e%2e/api/you",
    "/{id}/..%2Fapi/workflows",
    "/{id}/../{theirs}/lab",
    "/{theirs}/../{id}/lab",
    "/{id}/dashboard",
    "/{id}/dashboard/status",
    "/{id}/dashboardstatus",
    "/{id}/%64ashboard/status",
    "/{id}%2Fdashboard/status",
    "/{id}//dashboard/status",
    "/{id}/x/../dashboard/status",
    "/{id}/dashboard/../lab",
    "/{id}/dashboard/../../api/workflows",
]


@pytest.mark.parametrize("front", FRONTS)
def test_no_spelling_lets_another_user_in(old, front):
    for path in map(old.spell, SPELLINGS):
        for user, headers in ((None, {}), (old.bob, {}), (None, bearer(old.bob.jwt))):
            reply = old.browser(user, front).get(path, headers=headers)
            assert reached(reply) not in ("notebook", "dashboard"), path


@pytest.mark.parametrize("front", FRONTS)
@pytest.mark.parametrize("cluster", ["old", "moving", "new"])
def test_no_spelling_takes_a_credential_astray(request, cluster, front):
    cluster = request.getfixturevalue(cluster)
    alice, astray = cluster.alice, []
    for path in map(cluster.spell, SPELLINGS):
        for user, headers in ((alice, {}), (None, bearer(alice.jwt))):
            reply = cluster.browser(user, front).get(path, headers=headers)
            upstream, got = reached(reply), f"{reply.headers}{reply.body}"
            secrets = {"cookie": alice.login}
            if upstream != "server":
                secrets["JWT"] = "eyJ"
            if upstream not in ("server", "notebook") and alice.password:
                secrets["password"] = alice.password
            astray += [(path, upstream, x) for x in secrets if secrets[x] in got]
            assert upstream != "their notebook", path
    assert astray == []


@pytest.mark.parametrize("front", FRONTS)
@pytest.mark.parametrize("cluster", ["old", "new"])
def test_only_the_owner_gets_in(request, cluster, front):
    cluster = request.getfixturevalue(cluster)
    for path, pod in (("/{id}/lab", "notebook"), ("/{id}/dashboard/x", "dashboard")):
        path = cluster.spell(path)
        assert reached(cluster.browser(cluster.alice, front).get(path)) == pod
        assert cluster.browser(cluster.bob, front).get(path).refusal == NOT_OWNER
        anonymous = cluster.browser(front=front).get(path)
        assert anonymous.refusal == (401, "missing_credentials")


def test_the_plain_entry_point_is_guarded_too(old):
    browser = ScriptedBrowser(old.front("3.2").web_port)
    assert browser.get(f"/{old.mine}/dashboard/status").status == 401


def test_an_unknown_workflow_looks_like_somebody_elses(old):
    assert old.browser(old.alice).get(f"/{uuid.uuid4()}/").refusal == NOT_OWNER


def test_a_client_cannot_choose_the_path_that_is_judged(old):
    claims = {"X-Forwarded-Uri": "/api/ping", "X-Forwarded-Method": "OPTIONS"}
    assert old.browser().get(f"/{old.mine}/lab", headers=claims).status == 401


def test_a_preflight_does_not_get_past_the_guard(old):
    headers = {"Origin": ELSEWHERE, "Access-Control-Request-Method": "GET"}
    reply = old.browser().request("OPTIONS", f"/{old.mine}/lab", headers=headers)
    assert reply.status == 401


@pytest.mark.parametrize("front", FRONTS)
def test_a_notebook_gets_its_password_and_its_own_cookies(moving, front):
    alice = moving.alice
    browser = moving.browser(alice, front)
    browser.cookies |= {"session": "invenio", "_xsrf": "1", "reana-signin": "sealed"}
    headers = {"X-Reana-User-Id": moving.bob.id, "X-Gitlab-Token": alice.password}
    got = browser.get(f"/{moving.mine}/lab?a=1", headers=headers).received

    assert got.target == f"/{moving.mine}/lab?a=1"
    assert got.header("authorization") == f"token {alice.password}"
    assert got.header("cookie") == "_xsrf=1"
    assert got.header("x-gitlab-token") is None
    assert got.header("x-reana-user-id") in (None, alice.id)


@pytest.mark.parametrize("cluster", ["old", "moving"])
def test_a_password_that_the_client_sends_stays_from_the_dashboard(request, cluster):
    cluster = request.getfixturevalue(cluster)
    password, path = cluster.alice.password, f"/{cluster.mine}/dashboard/status"
    for user in (cluster.alice, None):
        for query, headers in (
            ("", {"Authorization": f"token {password}"}),
            (f"?token={password}", {}),
            (f"?access_token={password}", {}),
        ):
            reply = cluster.browser(user).get(path + query, headers=headers)
            assert password not in f"{reply.headers}{reply.body}", (query, headers)


@pytest.mark.parametrize("name", ["token", "%74oken", "access_token", "a=1&token"])
@pytest.mark.parametrize("cluster", ["old", "new"])
def test_a_jwt_in_the_query_never_reaches_the_pod(request, cluster, name):
    cluster = request.getfixturevalue(cluster)
    jwt = cluster.alice.jwt
    for user in (cluster.alice, None):
        for method in ("GET", "POST"):
            path = f"/{cluster.mine}/lab?{name}={jwt}"
            reply = cluster.browser(user).request(method, path)
            assert jwt not in f"{reply.headers}{reply.body}", (user, method)


def test_a_closed_notebook_has_no_password(old):
    """Its Ingress is gone as well, so the request ends at the UI."""
    workflow = str(uuid.uuid4())
    old.add_workflow(workflow, old.alice)
    old.store.sql("DELETE FROM __reana.interactive_session WHERE id_ = %s", workflow)
    reply = old.browser(old.alice).get(f"/{workflow}/lab")
    assert old.alice.password not in reply.body.decode()


@pytest.mark.parametrize("front", FRONTS)
@pytest.mark.parametrize("cluster", ["old", "moving"])
def test_a_notebook_without_an_ingress_gives_the_ui_no_password(
    request, cluster, front
):
    cluster = request.getfixturevalue(cluster)
    workflow = str(uuid.uuid4())
    cluster.add_workflow(workflow, cluster.alice)
    reply = cluster.browser(cluster.alice, front).get(f"/{workflow}/lab")
    assert cluster.alice.password not in reply.body.decode()


@pytest.mark.parametrize("front", FRONTS)
def test_other_requests_are_left_to_the_hop(moving, front):
    alice, anonymous = moving.alice, moving.browser(front=front)
    for reply in (
        moving.browser(alice, front).get(PROTECTED),
        anonymous.get(PROTECTED, headers=bearer(alice.jwt)),
        anonymous.get(f"{PROTECTED}?access_token={alice.jwt}"),
        anonymous.get(f"{PROTECTED}?access_token={alice.password}"),
    ):
        assert reply.received.target == f"{PROTECTED}?access_token={alice.password}"
        assert reply.user_id == alice.id
    forged = {"X-Reana-User-Id": alice.id}
    assert anonymous.get(PROTECTED, headers=forged).status == 401
    assert anonymous.get("/details/1", headers=forged).user_id is None


def test_another_site_on_the_entry_point_keeps_its_credentials(old):
    headers = {"Cookie": "session=its-own", **bearer("its-own")}
    got = old.browser().get("/wiki/page", headers=headers).received
    assert got.upstream == "another site"
    assert {name: got.header(name.lower()) for name in headers} == headers


def test_a_sibling_domain_may_link_to_a_notebook_but_not_load_its_files(old):
    browser, path = old.browser(old.alice), f"/{old.mine}/files/results.js"
    for site, mode, code in (
        ("same-site", "navigate", None),
        ("same-origin", "no-cors", None),
        ("same-site", "no-cors", "cross_site_request"),
    ):
        headers = {"Sec-Fetch-Site": site, "Sec-Fetch-Mode": mode}
        assert browser.get(path, headers=headers).refusal[1] == code


def test_legacy_tokens_open_a_notebook_only_while_they_are_accepted(old, moving):
    for cluster, owner, other in ((moving, 200, 403), (old, 401, 401)):
        for user, status in ((cluster.alice, owner), (cluster.bob, other)):
            path, token = f"/{cluster.mine}/api/contents", user.password
            assert cluster.browser().get(f"{path}?token={token}").status == status
            headers = {"Authorization": f"token {token}"}
            assert cluster.browser().get(path, headers=headers).status == status


def test_reana_0_95_keeps_its_own_secret_for_a_notebook(new):
    browser, path = new.browser(new.alice), f"/{new.mine}/lab"
    assert browser.get(path).received.header("authorization") is None
    assert browser.get(f"{path}?token=s3cret").received.target == f"{path}?token=s3cret"
    got = browser.get(path, headers={"Authorization": "token s3cret"}).received
    assert got.header("authorization") == "token s3cret"


def test_reana_0_95s_link_keeps_its_secret_through_the_sign_in(new):
    link = f"/{new.mine}?token=s3cret"
    page = new.browser().sign_in(new.issuer, link, sub="alice")
    assert page.received.target == link


def test_a_browser_signs_in_and_comes_back(old):
    path = f"/{old.mine}/lab/tree/a%20b.ipynb?reset"
    assert old.browser().sign_in(old.issuer, path, sub="alice").received.target == path
    assert old.browser().sign_in(old.issuer, path, sub="bob").status == 403


def test_a_blocked_owner_is_shut_out(old, subject):
    user, workflow = old.user(subject), str(uuid.uuid4())
    old.add_workflow(workflow, user)
    path, headers = f"/{workflow}/lab", bearer(user.jwt)
    succeed(old.stack.service, "users", "block", email_of(subject))
    wait_until(
        lambda: old.browser().get(path, headers=headers).refusal[1] == "user_blocked",
        "the block",
    )


def test_an_unreadable_workflow_table_is_an_outage(new):
    workflow = str(uuid.uuid4())
    new.add_workflow(workflow, new.alice)
    with new.store.database.connect() as connection, connection.transaction():
        connection.execute("LOCK TABLE __reana.workflow")
        assert new.browser(new.alice).get(f"/{workflow}/lab").status == 503


@pytest.mark.parametrize(
    "link",
    [
        pytest.param("{password}", id="the UI's"),
        pytest.param("$(reana-authz%20token)", id="the UI's with hide_token"),
        pytest.param("{jwt}", id="reana-client's"),
    ],
)
@pytest.mark.parametrize("signed_in", [True, False])
def test_a_link_opens_jupyterlab(old, jupyter, link, signed_in):
    alice = old.alice
    browser = old.browser(alice if signed_in else None)
    token = link.format(password=alice.password, jwt=alice.jwt)
    page = browser.sign_in(old.issuer, f"{jupyter}?token={token}", sub="alice")

    assert page.status == 200, page.body
    assert urlsplit(page.url).path == f"{jupyter}/lab"
    assert b"jupyter-config-data" in page.body
    # An address is sent on as the Referer, to the UI as well.
    for each in browser.history[1:]:
        assert alice.jwt not in each.url
        assert alice.password not in each.url


@pytest.mark.parametrize("front", FRONTS)
def test_the_owner_alone_runs_a_cell(old, jupyter, front):
    browser = old.browser(old.alice, front)
    # JupyterLab repeats the password that it finds in its page.
    headers = {"Authorization": f"token {old.alice.password}"}
    started = browser.request("POST", f"{jupyter}/api/kernels", headers=headers)
    assert started.status == 201, started.body
    kernel = f"{jupyter}/api/kernels/{started.json()['id']}"
    channels = f"{kernel}/channels"

    with old.socket(channels, old.alice, front=front) as socket:
        assert run_cell(socket, "6 * 7") == "42"
    assert refusal_of_socket(old, channels, old.bob, front=front) == NOT_OWNER
    assert refusal_of_socket(old, channels, None, front=front)[0] == 401
    # With its password supplied, Jupyter makes no such check of its own.
    foreign = refusal_of_socket(old, channels, old.alice, front=front, origin=ELSEWHERE)
    assert foreign == (403, "cross_site_request")
    reply = browser.request("DELETE", kernel, headers={"Origin": ELSEWHERE})
    assert reply.refusal == (403, "cross_site_request")
    assert browser.request("DELETE", kernel).status == 204


def run_cell(socket, code):
    header = {"msg_id": "1", "session": "1", "username": "", "version": "5.3"}
    message = {
        "channel": "shell",
        "header": {**header, "msg_type": "execute_request"},
        "parent_header": {},
        "metadata": {},
        "content": {"code": code, "silent": False},
    }
    socket.send(json.dumps(message))
    while (answer := json.loads(socket.recv()))["msg_type"] != "execute_result":
        assert answer["msg_type"] != "error", answer
    return answer["content"]["data"]["text/plain"]


def test_the_owner_alone_sees_the_dask_dashboard(new, dask):
    page = new.browser().sign_in(new.issuer, f"{dask}/status", sub="alice")
    assert page.status == 200
    assert "Dask Diagnostic UI" in page.text
    assert new.browser(new.bob).get(f"{dask}/json/identity.json").refusal == NOT_OWNER

    events = f"{dask}/eventstream"
    with new.socket(events, new.alice) as socket:
        socket.send(json.dumps({"name": "ping"}))
        assert json.loads(socket.recv())["name"] == "pong"
    assert refusal_of_socket(new, events, new.bob) == NOT_OWNER
    foreign = refusal_of_socket(new, events, new.alice, origin=ELSEWHERE)
    assert foreign == (403, "cross_site_request")


def test_no_log_holds_a_secret(old):
    alice = old.alice
    for token in (alice.jwt, alice.password):
        old.browser(alice).visit(f"/{old.mine}/lab?token={token}")
    logs = old.stack.service.output() + old.stack.envoy.log
    assert [x for x in (alice.jwt, alice.password, alice.login) if x in logs] == []
