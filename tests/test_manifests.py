"""Istio and Envoy Gateway lead only to the hop, from the chart and from `envoy/`.

Neither controller runs here.
"""

import pytest
import yaml

from chart import render
from devkit import tools

SITE = {
    "envoy": {"enabled": True},
    "ingress": {"host": "reana.example.org", "tlsSecret": "reana-tls"},
}
NAME, HOP = "reana-authz", "reana-authz-envoy"


def shipped(name):
    text = (tools.ROOT / "envoy" / name).read_text()
    return {each["kind"]: each["spec"] for each in yaml.safe_load_all(text)}


@pytest.fixture(scope="module")
def istio():
    return render(**SITE, istio={"enabled": True})


@pytest.fixture(scope="module")
def envoy_gateway():
    return render(**SITE, envoyGateway={"enabled": True, "gateway": "reana"})


def hop_port(release):
    (port,) = release["Service", HOP]["spec"]["ports"]
    return port["port"]


def callers(release, name):
    return release["NetworkPolicy", name]["spec"]["ingress"][0]["from"]


def pods(namespace, labels):
    where = {"kubernetes.io/metadata.name": namespace}
    return {
        "namespaceSelector": {"matchLabels": where},
        "podSelector": {"matchLabels": labels},
    }


def test_istio_sends_everything_to_the_hop_and_only_over_tls(istio):
    (rule,) = istio["VirtualService", NAME]["spec"]["http"]
    assert "match" not in rule
    hop = {"host": HOP, "port": {"number": hop_port(istio)}}
    assert rule["route"] == [{"destination": hop}]
    (server,) = istio["Gateway", NAME]["spec"]["servers"]
    assert server["port"]["protocol"] == "HTTPS"
    assert istio["VirtualService", NAME]["spec"]["gateways"] == [NAME]


def test_envoy_gateway_sends_everything_to_the_hop_from_one_listener(envoy_gateway):
    route = envoy_gateway["HTTPRoute", NAME]["spec"]
    (rule,) = route["rules"]
    assert rule["backendRefs"] == [{"name": HOP, "port": hop_port(envoy_gateway)}]
    assert rule["timeouts"] == {"request": "0s"}
    assert [each["sectionName"] for each in route["parentRefs"]] == ["https"]


def test_the_stand_alone_manifests_are_what_the_chart_installs(istio, envoy_gateway):
    assert shipped("istio.yaml") == {
        "Gateway": istio["Gateway", NAME]["spec"],
        "VirtualService": {
            **istio["VirtualService", NAME]["spec"],
            "gateways": ["reana"],
        },
    }
    assert shipped("envoy-gateway.yaml") == {
        kind: envoy_gateway[kind, NAME]["spec"]
        for kind in ("HTTPRoute", "ClientTrafficPolicy")
    }


def test_the_gateways_pods_reach_the_hop_and_nothing_behind_it(istio, envoy_gateway):
    assert callers(istio, HOP) == [pods("istio-system", {"istio": "ingressgateway"})]
    owner = "gateway.envoyproxy.io/owning-gateway"
    labels = {f"{owner}-name": "reana", f"{owner}-namespace": "reana"}
    assert callers(envoy_gateway, HOP) == [pods("envoy-gateway-system", labels)]
    for release in (istio, envoy_gateway):
        hop = release["NetworkPolicy", HOP]["spec"]["podSelector"]
        for name in (NAME, "reana-authz-server"):
            assert callers(release, name) == [{"podSelector": hop}]


def test_a_gateway_elsewhere_gets_its_policy_there_and_its_pods_can_be_named():
    peers = [pods("edge", {"app": "proxy"})]
    release = render(
        **SITE,
        envoyGateway={"enabled": True, "gateway": "public", "namespace": "edge"},
        networkPolicy={"proxy": peers},
    )
    assert release["ClientTrafficPolicy", NAME]["metadata"]["namespace"] == "edge"
    route = release["HTTPRoute", NAME]
    assert route["metadata"]["namespace"] == "reana"
    assert route["spec"]["parentRefs"][0]["namespace"] == "edge"
    assert callers(release, HOP) == peers


def test_other_labels_of_istios_gateway_replace_the_default():
    labels = {"app": "edge"}
    release = render(**SITE, istio={"enabled": True, "selector": labels})
    assert release["Gateway", NAME]["spec"]["selector"] == labels
    assert callers(release, HOP) == [pods("istio-system", labels)]


def test_the_mesh_provider_is_the_charts_service_and_fails_closed(istio):
    mesh = shipped("istio-mesh.yaml")["IstioOperator"]["meshConfig"]
    (provider,) = mesh["extensionProviders"]
    check = provider["envoyExtAuthzGrpc"]
    ports = {p["name"]: p["port"] for p in istio["Service", NAME]["spec"]["ports"]}
    assert check["service"].startswith("reana-authz.reana.svc")
    assert (check["port"], check["failOpen"]) == (ports["grpc"], False)
