"""What Helm renders is valid. test_chart_running.py runs it."""

import json
import re
import subprocess

import pytest
import yaml

from chart import CHART, RefusedError, render
from devkit import tools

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


def container_of(release):
    pod = release["Deployment", "reana-authz"]["spec"]["template"]["spec"]
    return pod["containers"][0]


def variables(release):
    return {each["name"]: each.get("value") for each in container_of(release)["env"]}


def hop_config(releases):
    return releases["hop"]["ConfigMap", "reana-authz-envoy"]["data"]["envoy.json"]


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
        (
            {"forwardAuth": ON, "ingress": {**INGRESS, "className": "nginx"}},
            "class nginx would ignore the Middleware",
        ),
        (
            {
                "forwardAuth": ON,
                "ingress": {
                    **INGRESS,
                    "annotations": {"kubernetes.io/ingress.class": "haproxy"},
                },
            },
            "class haproxy would ignore the Middleware",
        ),
        (
            {**SITE, "envoyGateway": {**GATEWAY, "listener": None}},
            "envoyGateway.listener is required",
        ),
        ({**SITE, "istio": {**ON, "namespace": None}}, "istio.namespace is required"),
        (
            {**SITE, "istio": ON, "notebooks": {**ON, "ingressPort": None}},
            "notebooks.ingressPort is required",
        ),
        ({"webLogin": ON, "ingress": {"url": "reana.example.org"}}, "ingress.url"),
        ({"webLogin": ON, "ingress": {"url": "https://a.example/api"}}, "ingress.url"),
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
        ({"envoy": ON, "notebooks": {"enable": True}}, "enable"),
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

    env = variables(release)
    assert env["REANA_AUTHZ_FORWARD_AUTH__SCOPE"] == "notebooks"
    assert env["REANA_AUTHZ_NOTEBOOKS__ACCESS"] == "owner"
    ports = release["Service", "reana-authz"]["spec"]["ports"]
    assert 9004 in [each["port"] for each in ports]
    (traefik,) = release["NetworkPolicy", "reana-authz-envoy"]["spec"]["ingress"]
    rules = release["NetworkPolicy", "reana-authz"]["spec"]["ingress"]
    assert {"from": traefik["from"], "ports": [{"port": 9004}]} in rules


def test_the_middleware_can_be_in_the_group_of_traefik_2_5(releases):
    middleware, old = ("Middleware", "reana-authz"), "traefik.containo.us/v1alpha1"
    assert releases["forward-auth"][middleware]["apiVersion"] == "traefik.io/v1alpha1"
    assert (
        render(forwardAuth={**ON, "apiVersion": old})[middleware]["apiVersion"] == old
    )


def test_the_ingress_is_on_tls_only_whatever_its_entry_point_is_called():
    mine = {f"{ROUTER}.entrypoints": "https"}
    release = render(envoy=ON, ingress={**INGRESS, "annotations": mine})
    annotations = release["Ingress", "reana-authz"]["metadata"]["annotations"]
    assert annotations == {**mine, f"{ROUTER}.tls": "true"}


def test_tls_can_end_before_traefik():
    mine = {f"{ROUTER}.entrypoints": "web"}
    release = render(
        envoy=ON, ingress={**INGRESS, "tlsSecret": "", "annotations": mine}
    )
    assert release["Ingress", "reana-authz"]["metadata"]["annotations"] == mine


def test_the_service_trusts_as_many_proxies_as_the_hop(releases):
    name = "REANA_AUTHZ_DECISION__TRUSTED_HOPS"
    release = render(envoy={**ON, "trustedHops": 2})
    assert variables(release)[name] == "2"
    hop = release["ConfigMap", "reana-authz-envoy"]["data"]["envoy.json"]
    assert '"xff_num_trusted_hops": 2' in hop
    assert name not in variables(releases["forward-auth"])


@pytest.mark.parametrize("proxy", ["envoy", "forwardAuth"])
def test_the_values_of_the_first_release_install_the_same(proxy):
    """`helm upgrade --reuse-values` gives no defaults for the later sections."""
    later = dict.fromkeys(["notebooks", "webLogin", "istio", "envoyGateway", "test"])
    traefik = {"podSelector": {"matchLabels": {"app.kubernetes.io/name": "traefik"}}}
    values = {proxy: ON, "ingress": INGRESS}
    reused = render(**values, **later, networkPolicy={"proxy": [traefik]})
    assert reused == render(**values)


def test_behind_a_gateway_only_the_hop_reaches_reanas_traefik(releases):
    release, policy = releases["istio"], ("NetworkPolicy", "reana-authz-traefik")
    hop = release["NetworkPolicy", "reana-authz-envoy"]["spec"]["podSelector"]
    assert release[policy]["spec"]["ingress"] == [{"from": [{"podSelector": hop}]}]
    assert ("Middleware", "reana-authz") not in release
    # There it is the site's entrance.
    assert policy not in releases["notebooks"]


def test_env_replaces_the_charts_variables_and_the_secret_key_can_be_elsewhere():
    given = {
        "REPLICA": "db-2",
        "REANA_AUTHZ_STORE__URL": "postgres://$(DATABASE_USER)@$(REPLICA)/reana",
        "DATABASE_USER": "authz",
    }
    release = render(
        env=[{"name": name, "value": value} for name, value in given.items()],
        reana={"secret": "my-key"},
    )
    assert given.items() <= variables(release).items()
    env = container_of(release)["env"]
    names = [each["name"] for each in env]
    assert len(names) == len(set(names))
    assert names[-1] == "REANA_AUTHZ_STORE__URL"
    source = env[names.index("REANA_SECRET_KEY")]["valueFrom"]["secretKeyRef"]
    assert source == {"name": "my-key", "key": "REANA_SECRET_KEY"}


def test_the_web_login_is_at_the_sites_address(releases):
    name = "REANA_AUTHZ_WEB_LOGIN__URL"
    assert variables(releases["istio"])[name] == "https://reana.example.org"
    assert name not in variables(releases["hop"])


def test_helm_test_probes_the_site_from_a_pod_that_gets_no_traffic(releases):
    release = releases["envoy-gateway"]
    pod = release["Pod", "reana-authz-probe"]
    assert pod["metadata"]["annotations"]["helm.sh/hook"] == "test"
    (container,) = pod["spec"]["containers"]
    assert container["image"] == container_of(release)["image"]
    config, token = (each["mountPath"] for each in container["volumeMounts"])
    assert container["args"] == [
        *("probe", "--server", "https://reana.example.org"),
        *("--ca-file", f"{config}/ca.pem", "--token-file", f"{token}/token"),
    ]
    for (kind, _), each in release.items():
        if kind == "Service":
            selector = each["spec"]["selector"]
            assert not selector.items() <= pod["metadata"]["labels"].items()


def test_helm_test_can_try_a_notebook():
    workflow = "5a1f0c9e-3b7d-4c21-9e64-0d8b2f7a6c13"
    release = render(**SITE, test={"notebook": workflow})
    (container,) = release["Pod", "reana-authz-probe"]["spec"]["containers"]
    assert container["args"][-2:] == ["--notebook", workflow]


def test_the_example_for_reana_0_9_needs_no_custom_resource():
    values = yaml.safe_load((CHART.parent / "reana-0.9.yaml").read_text())
    release = render(**values)
    (rule,) = release["Ingress", "reana-authz"]["spec"]["rules"]
    (path,) = rule["http"]["paths"]
    assert path["backend"]["service"]["name"] == "reana-authz-envoy"
    # Nothing that Traefik 2.5.4 or a cluster without operators would refuse.
    assert not CUSTOM & {kind for kind, _ in release}
    (probe,) = release["Pod", "reana-authz-probe"]["spec"]["containers"]
    url = "https://reana.example.org:30443"
    assert probe["args"] == ["probe", "--server", url, "--http-port", "30080"]


def test_envoy_accepts_the_hop(releases, tmp_path):
    text = hop_config(releases)
    hosts = set(re.findall(r'"address": "([a-z].*)"', text))
    assert hosts == {"reana-authz-headless", "vre-server", "vre-ui"}
    path = tmp_path / "envoy.json"
    path.write_text(text)
    command = [tools.envoy(), "--mode", "validate", "--config-path", path]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
