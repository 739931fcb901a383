"""The ingress cases, on what real Envoy Gateway makes of the chart and the manifest.

Run by `make test-gateways`, as egctl takes minutes to build. A request goes over TLS
to the gateway, and from there to the hop that the chart renders.
"""

import base64
import contextlib
import copy
import functools
import inspect
import json
from collections.abc import Mapping

import pytest
import yaml

import test_ingresses
from chart import render
from devkit import tools
from devkit.certificates import Authority
from devkit.envoy_gateway import EnvoyGateway, TranslationError, translate
from devkit.process import wait_until
from reana_server import KEY, link, seen
from support import PROTECTED, PUBLIC, Stack, trusting
from test_ingresses import ANONYMOUS, assert_not_logged, broken_issuer, front, token

__all__ = ["broken_issuer", "front", "token"]

# The name that the cases use where they write a request themselves.
HOST = "reana"
HOP = "reana-authz-envoy"
FILE = f"{PROTECTED}/w/workspace/a%2Fb"
# What the operator brings, with the access log that the manual asks for.
SITE = """
apiVersion: gateway.networking.k8s.io/v1
kind: GatewayClass
metadata: { name: envoy }
spec:
  controllerName: gateway.envoyproxy.io/gatewayclass-controller
---
apiVersion: gateway.networking.k8s.io/v1
kind: Gateway
metadata: { name: reana }
spec:
  gatewayClassName: envoy
  listeners:
    - name: https
      protocol: HTTPS
      port: 443
      tls: { certificateRefs: [{ name: reana-tls }] }
      allowedRoutes: { namespaces: { from: All } }
---
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: EnvoyProxy
metadata: { name: reana }
spec:
  telemetry:
    accessLog:
      settings:
        - format: { type: JSON, json: { path: "%PATH(NQ)%" } }
          sinks: [{ type: File, file: { path: /dev/stdout } }]
"""

# Every case that is not about one proxy in particular.
globals().update(
    (name, case)
    for name, case in vars(test_ingresses).items()
    if name.startswith("test_")
    and {"front", "behind"} & set(inspect.signature(case).parameters)
)


@functools.cache
def release(namespace="reana"):
    return render(
        envoy={"enabled": True},
        envoyGateway={"enabled": True, "gateway": "reana", "namespace": namespace},
        ingress={"host": HOST},
    )


@functools.cache
def site(namespace):
    certificate, key = (base64.b64encode(pem).decode() for pem in Authority().issue())
    secret = {
        "apiVersion": "v1",
        "kind": "Secret",
        "metadata": {"name": "reana-tls"},
        "type": "kubernetes.io/tls",
        "data": {"tls.crt": certificate, "tls.key": key},
    }
    objects = [*yaml.safe_load_all(SITE), secret]
    for each in objects:
        if each["kind"] != "GatewayClass":
            each["metadata"]["namespace"] = namespace
    return objects


def from_chart(namespace="reana", without=None):
    """All that Envoy Gateway sees, when the Gateway is in this namespace."""
    ours = [
        each
        for each in release(namespace).values()
        if each["kind"] == "Service" or each["apiVersion"].startswith("gateway.")
    ]
    objects = [each for each in [*site(namespace), *ours] if each["kind"] != without]
    return copy.deepcopy(objects)


def from_manifest():
    text = (tools.ROOT / "envoy" / "envoy-gateway.yaml").read_text()
    ours = yaml.safe_load_all(text.replace("reana.example.org", HOST))
    return [*site("reana"), release()["Service", HOP], *ours]


class GatewayStack(Stack):
    """`envoy` is the gateway, and `hop` has the filters that the chart renders."""

    def __init__(self, directory, config, objects, **options):
        super().__init__(directory, config, mark_https=False, **options)
        self._objects = objects

    def __enter__(self):
        with contextlib.ExitStack() as parts:
            super().__enter__()
            parts.enter_context(self._parts)
            self.hop = self.envoy
            backends = {(HOP, 80): self.hop.port}
            gateway = EnvoyGateway(self.directory, self._objects, backends)
            self.envoy = parts.enter_context(gateway)
            self._parts = parts.pop_all()
        return self

    def _edit_envoy(self, config):
        text = release()["ConfigMap", HOP]["data"]["envoy.json"]
        (rendered,) = json.loads(text)["static_resources"]["listeners"]
        (listener,) = config["static_resources"]["listeners"]
        listener["filter_chains"] = rendered["filter_chains"]

    def request(self, method, path, *, headers=(), **options):
        pairs = list(headers.items() if isinstance(headers, Mapping) else headers)
        if "host" not in {name.lower() for name, _ in pairs}:
            pairs.append(("Host", HOST))
        return super().request(method, path, headers=pairs, **options)


@pytest.fixture(scope="module")
def kind():
    return "envoy"


@pytest.fixture(scope="module")
def behind(issuer, tmp_path_factory):
    def make(sections, objects=None, **options):
        directory = tmp_path_factory.mktemp("gateway")
        config = {"issuers": [trusting(issuer)], **sections}
        return GatewayStack(directory, config, objects or from_chart(), **options)

    return make


def test_the_biggest_tokens_pass(front, issuer):
    """In place of the shared case: the gateway's 60 KiB have no room for two."""
    big = issuer.token(sub="big", groups=[f"group-{n}" for n in range(1750)])
    target = f"{PROTECTED}?access_token={big}"
    for reply in (front.get(token=big), front.get(target)):
        assert reply.received.header("x-reana-user-truncated") == "groups"
    assert front.get(target, token=big).status == 431


@pytest.mark.parametrize("host", ["REANA", "reana:443", "reana:8443"])
def test_every_spelling_of_the_host_is_guarded(front, host):
    assert front.get(headers={"Host": host}).refusal == ANONYMOUS


@pytest.mark.parametrize("host", ["other.example.org", "reana."])
def test_another_host_leads_nowhere(front, host):
    assert front.get(PUBLIC, headers={"Host": host}).status == 404


@pytest.mark.parametrize("headers", [{}, {"X-Forwarded-Proto": "http"}])
def test_reana_is_told_that_the_client_spoke_https(front, headers):
    got = front.get(PUBLIC, headers=headers).received
    assert got.header("x-forwarded-proto") == "https"


def test_the_bridge_shows_the_reana_token_to_nobody(behind, reana, issuer):
    user = reana.account()
    with behind(reana.config(issuer), server=reana.port, env=KEY) as stack:
        jwt = link(stack, issuer, user)
        got = seen(stack.get(f"/api/you?z=1&access_token={jwt}"))
        assert got["user"] == user.email
        assert got["query"] == f"z=1&access_token={user.token}"

        reply = stack.request("POST", "/api/secrets?z=1", token=jwt)
        assert reply.status == 308
        assert reply.headers["Location"] == f"https://{HOST}/api/secrets/?z=1"
        assert user.token.encode() not in reply.body
        assert_not_logged(stack, jwt, user.token)


@pytest.mark.parametrize(
    "objects",
    [from_manifest, functools.partial(from_chart, "edge")],
    ids=["manifest", "gateway-in-another-namespace"],
)
def test_the_other_arrangements_lead_through_the_hop(behind, token, objects):
    with behind({}, objects()) as stack:
        assert stack.get().refusal == ANONYMOUS
        got = stack.get(FILE, token=token, headers={"x_a": "1"}).received
        assert (got.target, got.header("x-reana-user-subject")) == (FILE, "researcher")

        stack.hop.process.stop()
        assert stack.get(token=token).status == 503


def test_a_missing_policy_breaks_file_names_but_opens_nothing(behind, token):
    with behind({}, from_chart(without="ClientTrafficPolicy")) as stack:
        assert stack.get().refusal == ANONYMOUS
        assert stack.get(FILE, token=token).status == 307


def test_the_default_access_log_holds_query_tokens(behind, token):
    """This is why the manual tells operators to change it."""
    with behind({}, from_chart(without="EnvoyProxy")) as stack:
        assert stack.get(f"{PROTECTED}?access_token={token}").user_id
        wait_until(lambda: token in stack.envoy.log, "the token in the access log")


@pytest.mark.parametrize(
    ("broken", "field", "change", "reason"),
    [
        ("HTTPRoute", "parentRefs", {"sectionName": "absent"}, "NoMatchingParent"),
        (
            "ClientTrafficPolicy",
            "targetRefs",
            {"name": "absent"},
            "attached to nothing",
        ),
        # Only a CEL rule of the schema forbids this.
        ("ClientTrafficPolicy", "targetRefs", {"kind": "Service"}, "validation error"),
    ],
)
def test_an_object_without_effect_is_noticed(broken, field, change, reason):
    objects = from_chart()
    (target,) = next(each for each in objects if each["kind"] == broken)["spec"][field]
    target.update(change)
    with pytest.raises(TranslationError, match=reason):
        translate(objects)
