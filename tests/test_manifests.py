"""The manifests for Istio and Envoy Gateway agree with the chart and fail closed.

Neither controller runs here, and their schemas are not checked.
"""

import pytest
import yaml

from chart import render
from devkit import tools


def load(*names):
    return {
        each["kind"]: each
        for name in names
        for each in yaml.safe_load_all((tools.ROOT / "envoy" / name).read_text())
    }


@pytest.fixture(scope="module")
def ports():
    service = render()["Service", "reana-authz"]
    return {port["name"]: port["port"] for port in service["spec"]["ports"]}


def test_istio_asks_the_charts_service_about_every_path(ports):
    objects = load("istio.yaml", "istio-mesh.yaml")
    (provider,) = objects["IstioOperator"]["spec"]["meshConfig"]["extensionProviders"]
    check = provider["envoyExtAuthzGrpc"]
    assert check["service"].startswith("reana-authz.reana.svc")
    assert (check["port"], check["failOpen"]) == (ports["grpc"], False)

    policy = objects["AuthorizationPolicy"]["spec"]
    routes = objects["VirtualService"]["spec"]
    assert policy["provider"]["name"] == provider["name"]
    (host,) = routes["hosts"]
    assert policy["rules"] == [{"to": [{"operation": {"hosts": [host, f"{host}:*"]}}]}]
    api = routes["http"][0]["route"][0]["destination"]
    assert api == {"host": "reana-authz", "port": {"number": ports["http-api"]}}


def test_envoy_gateway_asks_the_charts_service_about_the_whole_route(ports):
    objects = load("envoy-gateway.yaml")
    route, policy = objects["HTTPRoute"], objects["SecurityPolicy"]["spec"]
    (target,) = policy["targetRefs"]
    assert (target["kind"], target["name"]) == ("HTTPRoute", route["metadata"]["name"])
    assert "sectionName" not in target

    check = policy["extAuth"]
    (backend,) = check["grpc"]["backendRefs"]
    assert backend == {"name": "reana-authz", "port": ports["grpc"]}
    assert check["failOpen"] is False
    assert "headersToExtAuth" not in check
    (api,) = route["spec"]["rules"][0]["backendRefs"]
    assert api == {"name": "reana-authz", "port": ports["http-api"]}
