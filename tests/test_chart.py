"""What Helm renders is valid, and runs as far as it can without a cluster."""

import json
import re
import subprocess

import pytest
import tomli_w
import yaml

from chart import RefusedError, render
from devkit import tools
from devkit.postgres import PASSWORD, SECRET_KEY, USER
from devkit.process import LOOPBACK, Process, free_port, listening, local_get
from devkit.service import environment
from support import PUBLIC, trusting

ON = {"enabled": True}
INGRESS = {**ON, "host": "reana.example.org", "tlsSecret": "reana-tls"}
ROUTER = "traefik.ingress.kubernetes.io/router"
SITE = {"envoy": ON, "ingress": {**INGRESS, "enabled": False}}
GATEWAY = {**ON, "gateway": "edge"}
VALUES = {
    "istio": {**SITE, "istio": ON, "notebooks": ON, "webLogin": ON},
    "envoy-gateway": {
        **SITE,
        "envoyGateway": {**GATEWAY, "namespace": "gateways"},
        "files": {"ca.pem": "one\n"},
        "test": {"caFile": "ca.pem", "tokenSecret": "probe-token"},
    },
    "plain": {},
    "forward-auth": {"forwardAuth": ON, "ingress": INGRESS},
    "notebooks": {"envoy": ON, "notebooks": ON, "ingress": INGRESS},
    "hop": {
        "envoy": ON,
        "ingress": {**INGRESS, "className": "traefik"},
        "reana": {"prefix": "vre"},
        "files": {"ca.pem": "one\ntwo\n"},
        "secrets": ["signing-key"],
        "env": [{"name": "REANA_DEFAULT_QUOTA_CPU_LIMIT", "value": "1000"}],
        "monitoring": {
            **dict.fromkeys(["serviceMonitor", "alerts", "dashboard"], True),
            "labels": {"release": "prometheus"},
        },
    },
}
# kubernetes-validate has no schemas for these.
CUSTOM = {"Middleware", "ServiceMonitor", "PrometheusRule"}
CUSTOM |= {"Gateway", "VirtualService", "HTTPRoute", "ClientTrafficPolicy"}


@pytest.fixture(scope="module")
def releases():
    return {name: render(**values) for name, values in VALUES.items()}


def hop_config(releases):
    return releases["hop"]["ConfigMap", "reana-authz-envoy"]["data"]["envoy.json"]


def connection_manager(config):
    (listener,) = config["static_resources"]["listeners"]
    return listener["filter_chains"][0]["filters"][0]["typed_config"]


def validate(objects, version, directory):
    path = directory / "objects.yaml"
    path.write_text(yaml.safe_dump_all(objects))
    program = tools.kubernetes() / "kubernetes-validate"
    command = [program, "--strict", "-k", version, path]
    return subprocess.run(command, capture_output=True, text=True, check=False)


@pytest.mark.parametrize("version", ["1.25", "1.37"])
def test_the_objects_fit_the_schemas(releases, version, tmp_path):
    objects = {
        json.dumps(each): each
        for release in releases.values()
        for each in release.values()
        if each["kind"] not in CUSTOM
    }
    done = validate(objects.values(), version, tmp_path)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count("passed for resource") == len(objects)


def test_the_validator_notices_an_unknown_field(releases, tmp_path):
    service = releases["plain"]["Service", "reana-authz"]
    assert validate([{**service, "spec": {"prots": []}}], "1.37", tmp_path).returncode


@pytest.mark.parametrize(
    ("values", "reason"),
    [
        ({"config": ""}, "config is required"),
        ({"image": {"repository": ""}}, "image.repository is required"),
        ({"ingress": INGRESS}, "nothing would be checked"),
        ({"envoy": ON, "forwardAuth": ON}, "not both"),
        ({"notebooks": ON}, "notebooks needs"),
        ({**SITE, "istio": ON, "envoy": {}}, "nothing would be checked"),
        ({**SITE, "istio": ON, "envoyGateway": GATEWAY}, "only one of"),
        ({**SITE, "istio": ON, "ingress": {"host": "a.example"}}, "tlsSecret is"),
        ({**SITE, "envoyGateway": ON}, "envoyGateway.gateway is required"),
        ({"envoy": ON, "envoyGateway": GATEWAY}, "ingress.host is required"),
        ({"webLogin": ON}, "ingress.url is required"),
        ({**SITE, "test": {"caFile": "ca.pem"}}, "test.caFile must"),
        ({"env": [{"name": "A"}, {"name": "A"}]}, "env has A twice"),
        ({"networkPolicy": {"proxy": []}}, "proxy"),
        ({"replicaCount": 3}, "replicaCount"),
    ],
)
def test_unsafe_or_incomplete_values_are_refused(values, reason):
    with pytest.raises(RefusedError, match=reason):
        render(**values)


def test_the_alerts_and_the_dashboard_are_the_tested_ones(releases):
    release, shipped = releases["hop"], tools.ROOT / "dashboards"
    alerts = yaml.safe_load((shipped / "alerts.yml").read_text())
    assert release["PrometheusRule", "reana-authz"]["spec"] == alerts
    assert release["ConfigMap", "reana-authz-dashboard"]["data"] == {
        "reana-authz.json": (shipped / "reana-authz.json").read_text()
    }


def test_each_replica_is_scraped_once(releases):
    monitor = releases["hop"]["ServiceMonitor", "reana-authz"]["spec"]
    (service,) = (
        each
        for (kind, _), each in releases["hop"].items()
        if kind == "Service"
        and monitor["selector"]["matchLabels"].items()
        <= each["metadata"]["labels"].items()
    )
    ports = [port["name"] for port in service["spec"]["ports"]]
    assert monitor["endpoints"][0]["port"] in ports


def test_only_the_hop_reaches_the_service_and_reana(releases):
    release = releases["hop"]
    pod = release["Deployment", "reana-authz-envoy"]["spec"]["template"]
    for name in ("reana-authz", "reana-authz-server"):
        callers = release["NetworkPolicy", name]["spec"]["ingress"][0]["from"]
        assert callers == [{"podSelector": {"matchLabels": pod["metadata"]["labels"]}}]


def test_the_ingress_uses_the_shipped_middleware(releases):
    release = releases["forward-auth"]
    shipped = yaml.safe_load(
        (tools.ROOT / "deploy/traefik/middleware.yaml").read_text()
    )
    shipped["spec"]["forwardAuth"]["address"] = "http://reana-authz.reana.svc:9004/"
    assert release["Middleware", "reana-authz"]["spec"] == shipped["spec"]
    assert release["Ingress", "reana-authz"]["metadata"]["annotations"] == {
        f"{ROUTER}.middlewares": "reana-reana-authz@kubernetescrd",
        f"{ROUTER}.entrypoints": "websecure",
        f"{ROUTER}.tls": "true",
    }


def test_traefik_can_ask_about_notebooks_beside_the_hop(releases):
    release = releases["notebooks"]
    values = (tools.ROOT / "deploy/traefik/notebooks-values.yaml").read_text()
    arguments = yaml.safe_load(values)["traefik"]["additionalArguments"]
    named = {argument.partition("=")[2] for argument in arguments}
    assert named == {"reana-reana-authz@kubernetescrd"}
    middleware = ("Middleware", "reana-authz")
    assert release[middleware] == releases["forward-auth"][middleware]

    pod = release["Deployment", "reana-authz"]["spec"]["template"]["spec"]
    env = {each["name"]: each.get("value") for each in pod["containers"][0]["env"]}
    assert env["REANA_AUTHZ_FORWARD_AUTH__SCOPE"] == "notebooks"
    assert env["REANA_AUTHZ_NOTEBOOKS__ACCESS"] == "owner"
    ports = release["Service", "reana-authz"]["spec"]["ports"]
    assert 9004 in [each["port"] for each in ports]
    (traefik,) = release["NetworkPolicy", "reana-authz-envoy"]["spec"]["ingress"]
    rules = release["NetworkPolicy", "reana-authz"]["spec"]["ingress"]
    assert {"from": traefik["from"], "ports": [{"port": 9004}]} in rules


def test_envoy_accepts_the_hop(releases, tmp_path):
    text = hop_config(releases)
    hosts = set(re.findall(r'"address": "([a-z].*)"', text))
    assert hosts == {"reana-authz-headless", "vre-server", "vre-ui"}
    path = tmp_path / "envoy.json"
    path.write_text(text)
    command = [tools.envoy(), "--mode", "validate", "--config-path", path]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr


def test_the_hop_tells_reana_that_traefik_spoke_https(releases, issuer, start_stack):
    rendered = connection_manager(json.loads(hop_config(releases)))
    stack = start_stack(
        {"issuers": [trusting(issuer)]},
        edit=lambda config: connection_manager(config).update(rendered),
    )
    headers = {"X-Forwarded-Proto": "https", "X-Forwarded-For": "192.0.2.1"}
    received = stack.get(PUBLIC, headers=headers).received
    assert received.header("x-forwarded-proto") == "https"
    assert stack.get(headers=headers).status == 401


def container_environment(container, mount, ports):
    """What the kubelet would set, with addresses and the mount moved here."""
    secrets = {
        "reana-db-secrets": {"user": USER, "password": PASSWORD},
        "reana-secrets": {"REANA_SECRET_KEY": SECRET_KEY},
    }
    env = {}
    for entry in container["env"]:
        if "valueFrom" in entry:
            source = entry["valueFrom"]["secretKeyRef"]
            value = secrets[source["name"]][source["key"]]
        else:
            value = re.sub(r"\$\((\w+)\)", lambda name: env[name[1]], entry["value"])
            value = value.replace(container["volumeMounts"][0]["mountPath"], str(mount))
            if value.startswith("0.0.0.0:"):
                value = f"{LOOPBACK}:{ports[int(value.partition(':')[2])]}"
        env[entry["name"]] = value
    return env


@pytest.mark.parametrize(
    ("proxy", "mode"), [("envoy", "legacy-token"), ("forwardAuth", "headers")]
)
def test_the_rendered_pod_starts_and_takes_a_new_config_without_a_restart(
    proxy, mode, postgres, issuer, tmp_path, request
):
    database = postgres.database("0.9.5")

    def release(**sections):
        config = {"issuers": [trusting(issuer)], "upstream": {"mode": mode}, **sections}
        objects = render(
            config=tomli_w.dumps(config),
            database={"host": LOOPBACK, "port": database.port, "name": database.name},
            drainSeconds=0,
            **{proxy: ON},
        )
        for name, text in objects["ConfigMap", "reana-authz"]["data"].items():
            (tmp_path / name).write_text(text)
        return objects["Deployment", "reana-authz"]["spec"]["template"]

    pod = release()
    (container,) = pod["spec"]["containers"]
    ports = {port["containerPort"]: free_port() for port in container["ports"]}
    named = {port["name"]: ports[port["containerPort"]] for port in container["ports"]}
    process = Process(
        [tools.binary(), *container["args"]],
        tmp_path / "service.log",
        env=environment(container_environment(container, tmp_path, ports)),
    )
    request.addfinalizer(process.stop)
    process.wait_for(lambda: all(map(listening, ports.values())), "every port")
    for kind in ("startupProbe", "livenessProbe", "readinessProbe"):
        probe = container[kind]["httpGet"]
        process.wait_for(
            lambda p=probe: local_get(named[p["port"]], p["path"]).ok, kind
        )
    assert database.sql("SELECT count(*) > 0 FROM reana_authz.migrations") == [(True,)]

    def shadowing():
        metrics = local_get(named["http-admin"], "/metrics").text
        return "reana_authz_shadow_mode 1" in metrics

    assert not shadowing()
    assert release(decision={"shadow": True}) == pod
    process.wait_for(shadowing, "the reload")
