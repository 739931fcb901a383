"""The binary and real Envoy run what Helm renders, with only addresses changed."""

import contextlib
import http.client
import json
import re
import uuid
from urllib.parse import parse_qs, urlsplit

import pytest
import tomli_w
import yaml

from chart import CHART, render
from devkit import tools
from devkit.echo import Echo
from devkit.envoy import address
from devkit.postgres import PASSWORD, SECRET_KEY, USER
from devkit.process import (
    LOOPBACK,
    Process,
    free_port,
    listening,
    local_get,
    wait_until,
)
from devkit.service import environment, run
from reana_server import seen
from support import PROTECTED, Reply, trusting
from tls_front import TlsFront

ON = {"enabled": True}
HOST, CLIENT = "reana.example.org", "203.0.113.1"
# Like a pod's, not 127.0.0.1: for that peer, Envoy puts its host in X-Forwarded-For.
PROXY = "127.0.0.2"
SITE = {"host": HOST, "tlsSecret": "reana-tls"}
WAYS = {
    "hop": {"envoy": ON, "ingress": {**ON, **SITE}},
    "forward-auth": {"forwardAuth": ON, "ingress": {**ON, **SITE}},
    "istio": {"envoy": ON, "ingress": SITE, "istio": ON},
    "envoy-gateway": {
        "envoy": ON,
        "ingress": SITE,
        "envoyGateway": {**ON, "gateway": "edge"},
    },
}
# What REANA's chart makes.
SECRETS = {
    "reana-db-secrets": {"user": USER, "password": PASSWORD},
    "reana-secrets": {"REANA_SECRET_KEY": SECRET_KEY},
}


class Release:
    """Does the kubelet's work for one pod of the service, and one of the hop.

    `services` has a port for each name and port of REANA that the hop may use.
    """

    def __init__(self, directory, database, values, services):
        self._directory, self._services = directory, services
        where = {"host": LOOPBACK, "port": database.port, "name": database.name}
        self._values = {**values, "database": where, "drainSeconds": 0}
        self._audit_file = directory / "audit.log"
        self.upgrade()
        (self.container,) = self.pod["spec"]["containers"]
        self.ports = {each["name"]: free_port() for each in self.container["ports"]}
        self._moved = {
            each["containerPort"]: self.ports[each["name"]]
            for each in self.container["ports"]
        }

    def __enter__(self):
        with contextlib.ExitStack() as parts:
            self._start_service(parts)
            if ("ConfigMap", "reana-authz-envoy") in self.objects:
                self._start_hop(parts)
            self._parts = parts.pop_all()
        return self

    def __exit__(self, *_):
        self._parts.close()

    def upgrade(self, **values):
        self.objects = render(**{**self._values, **values})
        self.pod = self.objects["Deployment", "reana-authz"]["spec"]["template"]
        for name, text in self.objects["ConfigMap", "reana-authz"]["data"].items():
            (self._directory / name).write_text(text)

    def cli(self, *arguments):
        """Like `kubectl exec`."""
        return run(*arguments, env=self._environment())

    def get(self, path, token=None, **headers):
        """Ask the hop, as a proxy would whose client forges its address."""
        headers["X-Forwarded-For"] = f"198.51.100.7, {CLIENT}"
        return _get(self.ports["hop"], path, token, headers)

    def ask(self, path, token=None):
        """Ask the service, as Traefik's middleware would."""
        headers = {
            "X-Forwarded-Method": "GET",
            "X-Forwarded-Host": HOST,
            "X-Forwarded-Uri": path,
            "X-Forwarded-For": CLIENT,
        }
        middleware = self.objects["Middleware", "reana-authz"]["spec"]["forwardAuth"]
        port = self._moved[urlsplit(middleware["address"]).port]
        return _get(port, "/", token, headers)

    def audit(self):
        lines = self._audit_file.read_text().split("\n")[:-1]
        return [json.loads(line) for line in lines]

    def _environment(self):
        env, mount = {}, self.container["volumeMounts"][0]["mountPath"]
        for entry in self.container["env"]:
            if "valueFrom" in entry:
                source = entry["valueFrom"]["secretKeyRef"]
                value = SECRETS[source["name"]][source["key"]]
            else:
                value = re.sub(r"\$\((\w+)\)", lambda it: env[it[1]], entry["value"])
                value = value.replace(mount, str(self._directory))
                if value.startswith("0.0.0.0:"):
                    value = f"{LOOPBACK}:{self._moved[int(value.partition(':')[2])]}"
            env[entry["name"]] = value
        return env

    def _start_service(self, parts):
        self.service = Process(
            [tools.binary(), *self.container["args"]],
            self._directory / "service.log",
            env=environment(self._environment()),
            stdout_file=self._audit_file,
        )
        parts.enter_context(self.service)
        ports = self._moved.values()
        self.service.wait_for(lambda: all(map(listening, ports)), "every port")
        for kind in ("startupProbe", "livenessProbe", "readinessProbe"):
            probe = self.container[kind]["httpGet"]
            self.service.wait_for(
                lambda p=probe: local_get(self.ports[p["port"]], p["path"]).ok, kind
            )

    def _start_hop(self, parts):
        text = self.objects["ConfigMap", "reana-authz-envoy"]["data"]["envoy.json"]
        config = json.loads(text)
        admin, port = free_port(), free_port()
        config["admin"]["address"] = address(admin)
        (listener,) = config["static_resources"]["listeners"]
        listener["address"] = address(port)
        replicas = self.objects["Service", "reana-authz-headless"]["spec"]["ports"]
        services = self._services | {
            ("reana-authz-headless", each["port"]): self.ports[each["targetPort"]]
            for each in replicas
        }
        for cluster in config["static_resources"]["clusters"]:
            (entry,) = cluster["load_assignment"]["endpoints"][0]["lb_endpoints"]
            endpoint = entry["endpoint"]
            named = endpoint["address"]["socket_address"]
            endpoint["address"] = address(
                services[named["address"], named["port_value"]]
            )
            if check := endpoint.get("health_check_config"):
                check["port_value"] = self._moved[check["port_value"]]
        path = self._directory / "envoy.json"
        path.write_text(json.dumps(config))
        pod = self.objects["Deployment", "reana-authz-envoy"]["spec"]["template"]
        (container,) = pod["spec"]["containers"]
        file = f"{container['volumeMounts'][0]['mountPath']}/envoy.json"
        arguments = [path if each == file else each for each in container["args"]]
        hop = Process([tools.envoy(), *arguments], self._directory / "envoy.log")
        parts.enter_context(hop)
        hop.wait_for(lambda: listening(port) and local_get(admin, "/ready").ok, "Envoy")
        self.ports["hop"] = port


def _get(port, path, token, headers):
    headers = {"Host": HOST, "X-Forwarded-Proto": "https", **headers}
    if token:
        headers["Authorization"] = f"Bearer {token}"
    connection = http.client.HTTPConnection(LOOPBACK, port, 20, (PROXY, 0))
    with contextlib.closing(connection):
        connection.request("GET", path, headers=headers)
        response = connection.getresponse()
        return Reply(response.status, response.headers, response.read())


@pytest.fixture(scope="module")
def example(reana, issuer, tmp_path_factory):
    """reana-0.9.yaml, before the stand-in for REANA 0.9."""
    text = (CHART.parent / "reana-0.9.yaml").read_text()
    assert text.count("https://iam.example.org/") == 1
    values = yaml.safe_load(text.replace("https://iam.example.org/", issuer.url))
    directory = tmp_path_factory.mktemp("example")
    with Echo("ui") as ui:
        services = {("reana-server", 80): reana.port, ("reana-ui", 80): ui.port}
        with Release(directory, reana.database, values, services) as release:
            yield release


def linked(release, issuer, account):
    release.cli(
        *("identities", "add", "--email", account.email),
        *("--issuer", issuer.url, "--subject", account.subject),
    ).check_returncode()
    return issuer.token(sub=account.subject)


def test_the_example_takes_a_jwt_to_reana_0_9(example, reana, issuer):
    user = reana.account()
    got = seen(example.get("/api/you", linked(example, issuer, user)))
    assert (got["user"], got["query"]) == (user.email, f"access_token={user.token}")


def test_the_example_keeps_what_users_have_and_refuses_the_rest(example, reana):
    user = reana.account()
    by_token = example.get(f"/api/you?access_token={user.token}")
    assert seen(by_token)["user"] == user.email
    assert seen(example.get("/api/you", Cookie=user.cookie))["user"] == user.email
    assert example.get("/").received.upstream == "ui"
    forged = example.get(PROTECTED, **{"X-Reana-User-Id": user.id})
    assert forged.refusal == (401, "missing_credentials")


def test_the_example_tells_clients_where_to_log_in(example):
    reply = example.get("/api/.well-known/openid-configuration")
    assert "reana-cli" in reply.json().values()


def test_the_audit_log_has_the_client_and_not_the_proxy_before_the_hop(example):
    path = f"{PROTECTED}/{uuid.uuid4()}"
    assert example.get(path).status == 401
    (line,) = wait_until(
        lambda: [each for each in example.audit() if each.get("path") == path], "a line"
    )
    assert line["client"] == CLIENT


def test_helm_test_passes_on_the_example_unless_plain_http_is_served(
    example, running, tmp_path
):
    front = running(TlsFront(tmp_path / "traefik", example.ports["hop"]))
    (container,) = example.objects["Pod", "reana-authz-probe"]["spec"]["containers"]

    def probe(http_port):
        ours = {"--server": front.url, "--http-port": str(http_port)}
        command, *rest = container["args"]
        flags = [each for flag in rest[::2] for each in (flag, ours[flag])]
        return run(command, *flags, "--ca-file", tmp_path / "traefik" / "ca.pem")

    # Like an entry point without a route, the admin listener answers 404.
    done = probe(example.ports["http-admin"])
    assert done.returncode == 0, done.stdout + done.stderr
    done = probe(urlsplit(front.plain_url).port)
    assert done.returncode == 1
    assert "router.entrypoints" in done.stdout


@pytest.fixture(scope="module")
def database(postgres):
    return postgres.database("0.9.5")


def config(issuer, **sections):
    issuers = [trusting(issuer, cli_client_id="reana-cli")]
    return tomli_w.dumps({"issuers": issuers, **sections})


@pytest.fixture(scope="module", params=WAYS)
def way(request):
    return request.param


@pytest.fixture(scope="module")
def site(way, database, issuer, tmp_path_factory):
    """One way in, with the web login and the notebook guard."""
    mode = "headers" if way == "forward-auth" else "legacy-token"
    values = {
        **WAYS[way],
        "config": config(issuer, upstream={"mode": mode}),
        "webLogin": ON,
        "notebooks": ON,
    }
    with contextlib.ExitStack() as parts:
        services = {
            (f"reana-{name}", 80): parts.enter_context(Echo(name)).port
            for name in ("server", "ui", "traefik")
        }
        directory = tmp_path_factory.mktemp(way)
        yield parts.enter_context(Release(directory, database, values, services))


def test_each_way_guards_the_api(way, site, issuer):
    check = site.ask if way == "forward-auth" else site.get
    assert check(PROTECTED).refusal == (401, "missing_credentials")
    assert check(PROTECTED, issuer.token(sub="alice")).status == 200


def test_each_way_signs_browsers_in_at_the_sites_address(way, site, issuer):
    port = site.ports["http-api" if way == "forward-auth" else "hop"]
    location = _get(port, "/api/authz/login", None, {}).headers["Location"]
    assert location.startswith(issuer.url)
    callback = f"https://{HOST}/api/authz/callback"
    assert parse_qs(urlsplit(location).query)["redirect_uri"] == [callback]


def test_each_way_keeps_a_notebook_to_its_owner(way, site, database, issuer):
    alice, bob = issuer.token(sub="alice"), issuer.token(sub="bob")
    if way == "forward-auth":
        owner = site.ask(PROTECTED, alice).headers["X-Reana-User-Id"]
    else:
        owner = site.get(PROTECTED, alice).user_id
    workflow = str(uuid.uuid4())
    database.sql(
        "INSERT INTO __reana.workflow (id_, name, owner_id, status, created, updated)"
        " VALUES (%s, %s, %s, 'finished', now(), now())",
        *(workflow, way, owner),
    )
    by_traefik = way in ("hop", "forward-auth")
    check, path = site.ask if by_traefik else site.get, f"/{workflow}/lab"
    assert check(path, alice).status == 200
    assert check(path, bob).refusal == (403, "not_owner")
    for spelling in (path, f"/{workflow}x", f"/{path}"):
        assert check(spelling).status == 401
    if not by_traefik:
        assert site.get(path, alice).received.upstream == "traefik"
        assert site.get("/").received.upstream == "ui"


def test_behind_a_gateway_an_outage_is_a_503_in_json(
    database, issuer, running, tmp_path
):
    upstream = running(Echo())
    services = {
        (f"reana-{name}", 80): upstream.port for name in ("server", "ui", "traefik")
    }
    values = {**WAYS["istio"], "config": config(issuer), "notebooks": ON}
    release = running(Release(tmp_path, database, values, services))
    release.service.stop()
    for path in (PROTECTED, "/", f"/{uuid.uuid4()}"):
        reply = release.get(path, issuer.token(sub="alice"))
        assert reply.refusal == (503, "authz_unavailable")
    assert upstream.targets == []


def test_a_new_config_is_taken_without_a_restart(database, issuer, running, tmp_path):
    release = running(Release(tmp_path, database, {"config": config(issuer)}, {}))

    def shadowing():
        metrics = local_get(release.ports["http-admin"], "/metrics").text
        return "reana_authz_shadow_mode 1" in metrics

    assert not shadowing()
    pod = release.pod
    release.upgrade(config=config(issuer, decision={"shadow": True}))
    assert release.pod == pod
    release.service.wait_for(shadowing, "the reload")
