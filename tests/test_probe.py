"""`reana-authz probe` on sound sites, and on each mistake that shows from outside."""

import contextlib
import json
import socket
import threading
import time
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import pytest

from chart import render
from devkit import pods
from devkit.echo import Echo
from devkit.envoy import Envoy
from devkit.process import LOOPBACK, free_port
from devkit.service import Service, run
from devkit.traefik import ClusterTraefik
from reana_server import KEY, SIDE_BY_SIDE, link
from support import Stack, trusting
from test_ingresses import FORWARD_AUTH, ForwardAuthStack
from tls_front import TlsFront
from web_login import KEY as LOGIN_KEY

AUTHZ = "envoy.filters.http.ext_authz"
TYPE = "type.googleapis.com/envoy.extensions.filters.http"
ANONYMOUS = ["reachable", "anonymous", "paths", "hosts", "forged-header", "plain-http"]
ANONYMOUS += ["login", "notebooks"]
WITH_TOKEN = [*ANONYMOUS, "token", "access", "redirects"]
GUARD = {"notebooks": {"access": "owner"}}


class Report:
    """What one run printed as JSON."""

    def __init__(self, done):
        assert done.stdout, done.stderr
        self.text = done.stdout + done.stderr
        document = json.loads(done.stdout)
        self.findings = {each["check"]: each for each in document["findings"]}
        self.statuses = {name: each["status"] for name, each in self.findings.items()}
        self.failed = {name for name, each in self.statuses.items() if each == "fail"}
        assert done.returncode == (1 if self.failed else 0)
        assert document["passed"] == (not self.failed)
        assert document["not_seen"]
        for each in self.findings.values():
            assert bool(each["advice"]) == (each["status"] != "ok"), each

    def __getitem__(self, check):
        return "{seen} {advice}".format(**self.findings[check])

    def __repr__(self):
        return self.text


@pytest.fixture(scope="module")
def closed_port():
    """Ours, so that no probe goes to port 80."""
    with socket.socket() as unused:
        unused.bind((LOOPBACK, 0))
        yield unused.getsockname()[1]


@pytest.fixture
def command(closed_port):
    def command(url, *options, token=None, http_port=closed_port, env=None):
        options += ("--token-file", "-") if token else ()
        arguments = "--server", url, "--http-port", str(http_port), *options
        done = run("probe", *arguments, stdin=token or "", env=env)
        assert not token or token not in done.stdout + done.stderr
        return done

    return command


@pytest.fixture
def probe(command):
    """Takes an address, or a `TlsFront`."""

    def probe(site, *options, **more):
        if isinstance(site, TlsFront):
            options += ("--ca-file", site.ca_file)
            site, more = site.url, {"http_port": site.plain_port, **more}
        return Report(command(site, "--json", *options, **more))

    return probe


@pytest.fixture
def deploy(reana, issuer, running, tmp_path):
    """Traefik with TLS, Envoy, the bridge and REANA, with one mapped user."""

    def deploy(edit=None, *, legacy=(), login=None, sections=(), **options):
        service = Service(tmp_path, {}, env=KEY)
        ui = running(Echo("ui"))
        ui.content = lambda *_: ("text/html", b"<title>REANA</title>")
        envoy = Envoy(tmp_path, [service], server=reana.port, ui=ui.port, edit=edit)
        front = TlsFront(tmp_path / "front", envoy.port, **{"plain": None, **options})
        config = reana.config(issuer, **dict(legacy)) | dict(sections)
        config["issuers"][0]["cli_client_id"] = "reana-cli"
        if login:
            url = front.url if login is True else login
            config["web_login"] = {"url": url, "key": LOGIN_KEY}
        service.configure(config)
        for part in (service, envoy, front):
            running(part)
        site = SimpleNamespace(service=service, envoy=envoy, front=front, config=config)
        site.user = reana.account()
        site.jwt = link(site, issuer, site.user)
        return site

    return deploy


@pytest.fixture(scope="module")
def jupyter(tmp_path_factory):
    workflow, port = str(uuid.uuid4()), free_port()
    process = pods.jupyter(tmp_path_factory.mktemp("pod"), port, workflow, "password")
    yield SimpleNamespace(workflow=workflow, port=port)
    process.stop()


@pytest.fixture
def give_notebook(reana, jupyter):
    def give(user):
        reana.database.sql(
            "INSERT INTO __reana.workflow (id_, owner_id, created, updated)"
            " VALUES (%s, %s, now(), now())",
            *(jupyter.workflow, user.id),
        )

    yield give
    reana.database.sql("DELETE FROM __reana.workflow")


def manager(config):
    (listener,) = config["static_resources"]["listeners"]
    return listener["filter_chains"][0]["filters"][0]["typed_config"]


def routes(config):
    return manager(config)["route_config"]["virtual_hosts"][0]["routes"]


def position(config):
    return [each["name"] for each in manager(config)["http_filters"]].index(AUTHZ)


def authz_filter(config):
    return manager(config)["http_filters"][position(config)]["typed_config"]


def unchecked(match):
    """A route to REANA on which the filter is off."""
    off = {"@type": f"{TYPE}.ext_authz.v3.ExtAuthzPerRoute", "disabled": True}
    return {
        "match": match,
        "route": {"cluster": "reana_server"},
        "typed_per_filter_config": {AUTHZ: off},
    }


def exempting(**match):
    return lambda config: routes(config).insert(0, unchecked(match))


def listing(**host):
    """As Istio makes of a CUSTOM policy: a shadow rule switches the filter on."""

    def edit(config):
        permission = {"header": {"name": ":authority", "string_match": host}}
        policy = {"permissions": [permission], "principals": [{"any": True}]}
        rules = {"action": "DENY", "policies": {"listed": policy}}
        rbac = {"@type": f"{TYPE}.rbac.v3.RBAC", "shadow_rules": rules}
        name = "envoy.filters.http.rbac"
        authz_filter(config)["filter_enabled_metadata"] = {
            "filter": name,
            "path": [{"key": "shadow_effective_policy_id"}],
            "value": {"string_match": {"exact": "listed"}},
        }
        manager(config)["http_filters"].insert(0, {"name": name, "typed_config": rbac})

    return edit


def checking_only_api_as_spelt(config):
    manager(config).update(normalize_path=False, merge_slashes=False)
    routes(config)[-1] = unchecked({"prefix": "/"})


def losing_the_https_mark(config):
    manager(config)["xff_num_trusted_hops"] = 0


def not_cleaning_redirects(config):
    for route in routes(config):
        route.pop("typed_per_filter_config", None)


def without_our_endpoints(config):
    routes(config)[:] = [
        each for each in routes(config) if each["route"]["cluster"] != "authz_api"
    ]


def test_a_sound_site_passes(deploy, probe, reana):
    site = deploy(login=True, sections=GUARD)
    accounts = reana.database.sql("SELECT count(*) FROM __reana.user_")

    anonymous, as_user = probe(site.front), probe(site.front, token=site.jwt)

    passed = dict.fromkeys(ANONYMOUS, "ok") | {"notebooks": "skip"}
    assert anonymous.statuses == passed | {"token": "skip"}, anonymous
    assert as_user.statuses == dict.fromkeys(WITH_TOKEN, "ok") | passed, as_user
    assert "the web login returns here" in as_user["login"]
    assert site.user.token not in as_user.text
    assert reana.database.sql("SELECT count(*) FROM __reana.user_") == accounts
    assert {line["method"] for line in site.envoy.access_log} == {"GET"}


def test_a_site_that_still_takes_legacy_tokens_and_sessions_passes(deploy, probe):
    site = deploy(legacy=SIDE_BY_SIDE)

    for token in (site.jwt, site.user.token):
        report = probe(site.front, token=token)

        expected = dict.fromkeys(WITH_TOKEN, "ok") | {"notebooks": "warn"}
        assert report.statuses == expected, report


def test_reana_with_nothing_in_front_fails(reana, probe, command, running, tmp_path):
    front = running(TlsFront(tmp_path / "front", reana.port, plain=None))

    report = probe(front)
    done = command(front.url, "--ca-file", front.ca_file)

    assert report.failed == {"anonymous", "paths", "hosts", "forged-header", "login"}
    assert "Point this host's ingress at the proxy" in report["anonymous"]
    assert done.returncode == 1
    finding = report.findings["anonymous"]
    assert "FAIL  anonymous: {seen}\n      {advice}\n".format(**finding) in done.stdout
    assert "Checks failed: 5. What cannot be seen from outside:\n  - " in done.stdout


OPEN = {"anonymous", "paths", "hosts", "forged-header"}
FORGED = [{"name": "x-reana-user-id", "present_match": True}]
#: An edit of Envoy's configuration, the checks that fail, and words of the first one.
MISTAKES = {
    "one route without the filter": (
        exempting(prefix="/api/workflows"),
        ["anonymous"],
        "reana-authz: /api/workflows (401) Attach the policy to every route",
    ),
    "a host that the policy does not list": (
        listing(exact="reana.example.org"),
        ["anonymous", "paths", "hosts", "forged-header", "access"],
        "lists this host",
    ),
    "a host that is listed only with its port": (
        listing(prefix=f"{LOOPBACK}:"),
        ["hosts"],
        f"{LOOPBACK} (401)",
    ),
    "paths that are not normalised": (
        checking_only_api_as_spelt,
        ["paths"],
        "/%61pi/you (401)",
    ),
    "a public prefix without the filter": (
        exempting(prefix="/api/ping"),
        ["paths"],
        "/api/ping/you (404) is not refused",
    ),
    "no check of a request that has an identity header": (
        exempting(prefix="/api", headers=FORGED),
        ["forged-header", "access"],
        "whatever its headers",
    ),
    "a redirect loop": (
        losing_the_https_mark,
        ["reachable", "access", "redirects"],
        "302 in a loop REANA redirects what is not marked as HTTPS",
    ),
    "a redirect with the user's REANA token": (
        not_cleaning_redirects,
        ["redirects"],
        "shows another token",
    ),
    "no route to the login endpoints": (
        without_our_endpoints,
        ["login", "token"],
        "Route /api/authz",
    ),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_mistake_in_the_proxy_is_found(deploy, probe, mistake):
    edit, failing, words = MISTAKES[mistake]
    site = deploy(edit)

    report = probe(site.front, token=site.jwt)

    assert report.failed == set(failing), report
    assert words in report[failing[0]]
    assert site.user.token not in report.text


@pytest.mark.parametrize("is_left_on", [False, True])
def test_reanas_own_ingress_for_every_host_is_found(deploy, probe, reana, is_left_on):
    """Traefik prefers the longer rule, so the site's own name is guarded."""
    site = deploy(host=LOOPBACK, ingresses={"/api": reana.port} if is_left_on else {})

    report = probe(site.front, token=site.jwt)

    assert report.failed == ({"hosts"} if is_left_on else set()), report
    assert ("ingress.enabled=false" in report["hosts"]) == is_left_on


def test_shadow_mode_is_found(deploy, probe):
    report = probe(deploy(sections={"decision": {"shadow": True}}).front)

    assert report.failed == OPEN, report
    assert "decision.shadow" in report["anonymous"]


def test_plain_http_is_found(deploy, probe):
    site = deploy(plain="serve")

    report = probe(site.front, token=site.jwt)

    assert report.failed == {"plain-http"}, report
    assert "router.entrypoints: websecure" in report["plain-http"]


def test_plain_http_may_redirect_or_be_closed(deploy, probe, closed_port, running):
    site = deploy(plain="redirect")
    other = running(Echo())

    assert probe(site.front).statuses["plain-http"] == "ok"
    assert probe(site.front, http_port=closed_port).statuses["plain-http"] == "ok"

    heard = []
    other.content = lambda _, headers: heard.append(str(headers))
    probe(site.front, http_port=other.port, token=site.jwt)
    assert other.targets == ["/api/you"]
    assert site.jwt not in heard[0]


def test_a_web_login_that_returns_to_another_origin_is_found(
    deploy, probe, closed_port
):
    wrong = f"https://{LOOPBACK}:{closed_port}"

    report = probe(deploy(login=wrong).front)

    assert report.failed == {"login"}, report
    assert f"returns to {wrong}" in report["login"]
    assert "web_login.url" in report["login"]


def failing_open(config):
    authz_filter(config)["failure_mode_allow"] = True


def without_a_message(config):
    del manager(config)["local_reply_config"]


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (None, "503 authz_unavailable The request was refused, as it should be"),
        (failing_open, "Set failure_mode_allow"),
        (without_a_message, "an empty 503"),
    ],
)
def test_an_outage_shows_what_the_proxy_does_in_one(deploy, probe, edit, words):
    site = deploy(edit)
    site.service.stop()

    report = probe(site.front)

    assert "anonymous" in report.failed
    assert words in report["anonymous"]
    assert ("notebooks" in report.failed) == (edit is not failing_open)


def keeping_the_clients_header(config):
    """A proxy that does not overwrite the identity that a client sent."""

    def copying(source, target):
        header = {"key": target, "value": f"%REQ({source})%"}
        append = {"header": header, "append_action": "OVERWRITE_IF_EXISTS_OR_ADD"}
        mutation = {
            "@type": f"{TYPE}.header_mutation.v3.HeaderMutation",
            "mutations": {"request_mutations": [{"append": append}]},
        }
        return {"name": target, "typed_config": mutation}

    filters = manager(config)["http_filters"]
    filters.insert(position(config) + 1, copying("x-kept", "x-reana-user-email"))
    filters.insert(0, copying("x-reana-user-email", "x-kept"))


@pytest.mark.parametrize(
    ("edit", "failed"), [(None, set()), (keeping_the_clients_header, {"access"})]
)
def test_a_forged_header_that_reana_believes_is_found(
    start_stack, issuer, probe, edit, failed
):
    stack = start_stack({"issuers": [trusting(issuer)]}, edit=edit)
    stack.echo.content = lambda _, headers: (
        "application/json",
        json.dumps({"email": headers["x-reana-user-email"]}).encode(),
    )
    token = issuer.token(sub="believed")
    assert stack.get(token=token).status == 200

    report = probe(stack.envoy.url, token=token)

    assert report.failed == failed, report
    assert ("change who REANA sees" in report["access"]) == bool(failed)


@pytest.mark.parametrize("proxy", FORWARD_AUTH)
def test_a_sound_site_with_forward_auth_passes(proxy, issuer, probe, running, tmp_path):
    config = {"issuers": [trusting(issuer, cli_client_id="reana-cli")]}
    stack = running(ForwardAuthStack(proxy, tmp_path, config))
    stack.ui.content = lambda *_: ("text/html", b"<title>REANA</title>")
    stack.echo.content = lambda _, headers: (
        "application/json",
        json.dumps({"email": headers["x-reana-user-email"]}).encode(),
    )
    token = issuer.token(sub="forwarded")
    assert stack.get(token=token).status == 200

    report = probe(f"http://{LOOPBACK}:{stack.envoy.port}", token=token)

    assert not report.failed, report
    assert report.statuses["redirects"] == "ok"


def test_a_guarded_notebook_passes(
    reana, issuer, probe, jupyter, give_notebook, running, tmp_path
):
    authz = free_port()
    listener = {"listen": f"{LOOPBACK}:{authz}", "proxy": "traefik"}
    config = reana.config(issuer) | GUARD
    config["forward_auth"] = {**listener, "scope": "notebooks"}

    def marking_https(config):
        header = {"key": "x-forwarded-proto", "value": "https"}
        manager(config)["route_config"]["request_headers_to_add"] = [
            {"header": header, "append_action": "OVERWRITE_IF_EXISTS_OR_ADD"}
        ]

    stack = running(
        Stack(tmp_path, config, env=KEY, server=reana.port, edit=marking_https)
    )
    ingresses = {"/": stack.envoy.port, f"/{jupyter.workflow}": jupyter.port}
    traefik = running(ClusterTraefik("3.2", tmp_path, authz=authz, ingresses=ingresses))
    owner, stranger = reana.account(), reana.account()
    give_notebook(owner)
    arguments = f"http://{LOOPBACK}:{traefik.port}", "--notebook", jupyter.workflow

    anonymous = probe(*arguments)
    as_owner = probe(*arguments, token=link(stack, issuer, owner))
    as_stranger = probe(*arguments, token=link(stack, issuer, stranger))

    assert not anonymous.failed | as_owner.failed, as_owner
    assert anonymous.statuses["notebooks"] == "skip"
    assert "is guarded" in anonymous["notebooks"]
    assert "its owner reaches it" in as_owner["notebooks"]
    assert as_stranger.failed == {"notebooks"}
    assert "403 not_owner" in as_stranger["notebooks"]


@pytest.mark.parametrize(
    ("sections", "routed", "status", "words"),
    [
        (GUARD, True, "fail", "reaches Jupyter around it"),
        (GUARD, False, "fail", "does not reach Jupyter"),
        ({}, True, "warn", "anyone reaches Jupyter"),
        ({}, False, "fail", "does not reach Jupyter"),
    ],
)
def test_a_notebook_that_is_open_or_out_of_reach_is_found(
    deploy, probe, jupyter, give_notebook, sections, routed, status, words
):
    ingresses = {f"/{jupyter.workflow}": jupyter.port} if routed else {}
    site = deploy(sections=sections, ingresses=ingresses)
    give_notebook(site.user)

    report = probe(site.front, "--notebook", jupyter.workflow, token=site.jwt)

    assert report.statuses["notebooks"] == status, report
    assert words in report["notebooks"]
    assert report.failed <= {"notebooks"}


def test_a_token_that_is_refused_or_new_goes_no_further(deploy, probe, issuer, reana):
    site = deploy()
    accounts = reana.database.sql("SELECT count(*) FROM __reana.user_")

    for token, words in (
        (issuer.token(sub=site.user.subject, aud="other"), "401 invalid_token"),
        (issuer.token(sub="newcomer"), "would make or link an account"),
    ):
        report = probe(site.front, token=token)

        assert report.failed == {"token"}
        assert words in report["token"]
        assert "access" not in report.findings
    assert reana.database.sql("SELECT count(*) FROM __reana.user_") == accounts


def test_an_unknown_certificate_ends_the_probe(deploy, probe):
    site = deploy()

    report = probe(site.front.url, token=site.jwt)

    assert report.statuses == {"reachable": "fail"}
    assert "--ca-file" in report["reachable"]


def test_the_charts_test_passes_on_a_sound_site(deploy, tmp_path):
    site = deploy()
    objects = render(
        envoy={"enabled": True},
        ingress={"url": site.front.url},
        files={"ca.pem": site.front.ca_file.read_text()},
        test={
            "caFile": "ca.pem",
            "tokenSecret": "probe-token",
            "httpPort": site.front.plain_port,
        },
    )
    pod = objects["Pod", "reana-authz-probe"]["spec"]
    (container,) = pod["containers"]
    config_map = objects["ConfigMap", pod["volumes"][0]["configMap"]["name"]]
    volumes = {"config": config_map["data"], "token": {"token": site.jwt}}
    for mount in container["volumeMounts"]:
        directory = tmp_path / mount["mountPath"].lstrip("/")
        directory.mkdir(parents=True)
        for name, text in volumes[mount["name"]].items():
            (directory / name).write_text(text)
    arguments = [
        f"{tmp_path}{each}" if each.startswith("/") else each
        for each in container["args"]
    ]
    assert {site.front.url, str(site.front.plain_port)} <= set(arguments)

    done = run(*arguments)

    assert done.returncode == 0, done.stdout + done.stderr
    assert "ok    redirects" in done.stdout


@pytest.fixture
def serving(running):
    """A server whose `answer` makes a status, headers and pieces of a body."""

    def serving(answer):
        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                server.requests.append(self)
                status, headers, pieces = answer(self)
                self.send_response(status)
                for name, value in headers.items():
                    self.send_header(name, value)
                self.end_headers()
                with contextlib.suppress(ConnectionError):
                    for piece in pieces:
                        self.wfile.write(piece)

            def log_message(self, *_):
                pass

        server = running(ThreadingHTTPServer((LOOPBACK, 0), Handler))
        server.requests, server.url = [], f"http://{LOOPBACK}:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.02,)).start()
        running(contextlib.ExitStack()).callback(server.shutdown)
        return server

    return serving


def document(status, **fields):
    return status, {}, [json.dumps(fields).encode()]


def whoami(request):
    if "Authorization" in request.headers:
        return document(200, user_id="1")
    return document(401, code="missing_credentials", request_id="1")


def test_a_site_that_is_not_ours_gets_no_token(serving, probe):
    server = serving(lambda _: (200, {"Content-Type": "text/html"}, [b"<p>Hello"]))

    report = probe(server.url, token="some-token")

    assert {"reachable", "anonymous", "token"} <= report.failed
    assert not any("Authorization" in request.headers for request in server.requests)
    assert "the token was not sent" in report["token"]


def test_a_router_may_answer_an_unknown_host_with_503(serving, probe):
    def answer(request):
        is_known = server.url.endswith(request.headers["Host"])
        return whoami(request) if is_known else (503, {}, [])

    server = serving(answer)

    assert probe(server.url).statuses["hosts"] == "ok"


def test_no_redirect_is_followed_elsewhere(serving, probe, running):
    elsewhere = running(Echo())

    def answer(request):
        if "whoami" in request.path:
            return whoami(request)
        away = "ping" in request.path or "Authorization" in request.headers
        target = f"http://{LOOPBACK}:{elsewhere.port}/api/x" if away else "/ui"
        return 302, {"Location": target}, []

    server = serving(answer)

    report = probe(server.url, token="some-token")

    assert {"reachable", "anonymous", "access"} <= report.failed
    assert elsewhere.targets == []
    assert "/ui" not in {request.path for request in server.requests}


def test_redirects_without_end_are_given_up(serving, probe):
    server = serving(lambda _: (302, {"Location": f"/api/{uuid.uuid4()}"}, []))

    assert "in a loop" in probe(server.url)["reachable"]
    assert len(server.requests) < 120


def test_a_huge_answer_is_left_unread(serving, probe):
    finished = []

    def pieces():
        yield from [b"x" * (1 << 20)] * 64
        finished.append(True)

    assert probe(serving(lambda _: (200, {}, pieces())).url).failed
    assert not finished


def test_a_server_that_never_answers_is_given_up(probe):
    with socket.create_server((LOOPBACK, 0)) as silent:
        start = time.monotonic()
        report = probe(f"http://{LOOPBACK}:{silent.getsockname()[1]}")

    assert report.statuses == {"reachable": "fail"}
    assert "timed out" in report["reachable"]
    assert time.monotonic() - start < 30


@pytest.mark.parametrize("place", ["code", "location", "escapes"])
def test_nothing_that_a_server_says_is_printed_as_it_is(serving, command, place):
    token = "t0ken-of-the-user"

    def answer(request):
        if "whoami" in request.path:
            return whoami(request)
        if place == "location":
            return 302, {"Location": f"/api/x?access_token={token}"}, [token.encode()]
        code = token if place == "code" else "\x1b[2J\x9b\u202e"
        return document(401, code=code, message=code, request_id=code)

    server = serving(answer)

    for options in ((), ("--json",)):
        done = command(server.url, *options, token=token)

        assert done.returncode == 1
        assert "with the token gets" in done.stdout
        assert done.stdout.replace("\n", "").isprintable()


def test_a_token_in_the_environment_is_not_sent(serving, probe):
    server = serving(lambda _: document(200))

    report = probe(server.url, env={"REANA_ACCESS_TOKEN": "for-another-site"})

    assert report.statuses["token"] == "skip"
    assert not any("Authorization" in request.headers for request in server.requests)


@pytest.mark.parametrize(
    ("option", "content", "words"),
    [
        ("--token-file", "\n", "--token-file: it holds no token"),
        ("--token-file", "two words", "the token has a space"),
        ("--token-file", None, "--token-file"),
        ("--ca-file", "text", "--ca-file: it holds no PEM certificate"),
        ("--ca-file", None, "given-file"),
    ],
)
def test_a_bad_file_is_named_before_any_request(
    serving, command, tmp_path, option, content, words
):
    server, file = serving(lambda _: document(200)), tmp_path / "given-file"
    if content:
        file.write_text(content)

    done = command(server.url, option, file)

    assert (done.returncode, done.stdout, server.requests) == (1, "", [])
    assert words in done.stderr
