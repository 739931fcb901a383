"""Real Envoy on what Envoy Gateway's own translator makes of some manifests."""

import copy
import functools
import json
import subprocess
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml

from devkit import tools
from devkit.envoy import address, launch
from devkit.ingress import Proxy
from devkit.process import free_port, listening, local_get

Object = dict[str, Any]

_EXTENSIONS = "type.googleapis.com/envoy.extensions"


class TranslationError(Exception):
    """Envoy Gateway refuses an object, or leaves it without effect."""


class EnvoyGateway(Proxy):
    """Serves the one HTTPS listener of the one Gateway among `objects`.

    `backends` has a loopback port for each Service's name and port that is used.
    `port` takes plain HTTP, and carries its bytes to that listener over TLS.
    """

    def __init__(
        self,
        directory: Path,
        objects: Sequence[Object],
        backends: Mapping[tuple[str, int], int],
    ) -> None:
        self.port = free_port()
        self._admin_port = free_port()
        self._config_file = directory / "envoy-gateway.json"
        dump, ips, https = translate(objects), _cluster_ips(objects), free_port()
        ports = {(ips[name], port): local for (name, port), local in backends.items()}
        config = {
            "admin": {"address": address(self._admin_port)},
            "layered_runtime": dump["bootstrap"]["layeredRuntime"],
            "static_resources": {
                "listeners": [_static_listener(dump, https), _tunnel(self.port)],
                "clusters": [*_static_clusters(dump, ports), _tunnel_cluster(https)],
                "secrets": list(_static_secrets(objects)),
            },
        }
        self._config_file.write_text(json.dumps(config))

    def start(self) -> None:
        self.process = launch(self._config_file)
        self.process.wait_for(self._ready, "the gateway to be ready")

    def _ready(self) -> bool:
        return listening(self.port) and local_get(self._admin_port, "/ready").ok


def translate(objects: Sequence[Object]) -> Object:
    """The sections of Envoy's configuration dump, if every object is accepted."""
    ips, seen = _cluster_ips(objects), copy.deepcopy(objects)
    for each in seen:
        if each["kind"] == "Service":
            each["spec"].setdefault("clusterIP", ips[each["metadata"]["name"]])
    result = json.loads(_egctl(yaml.safe_dump_all(seen)))
    gateways = result.pop("xds", {})
    for each in _mappings(result):
        if "conditions" in each and any(
            condition["status"] != "True" for condition in each["conditions"]
        ):
            raise TranslationError(each["conditions"])
    # A policy whose target does not exist gets no status at all.
    judged = {
        (each["kind"], each["metadata"]["name"])
        for each in _mappings(result)
        if "metadata" in each and any("conditions" in part for part in _mappings(each))
    }
    for each in objects:
        name = each["kind"], each["metadata"]["name"]
        if each["kind"].endswith(("Route", "Policy")) and name not in judged:
            raise TranslationError(f"{name} is attached to nothing")
    (xds,) = gateways.values()
    return {key: value for part in xds["configs"] for key, value in part.items()}


def _cluster_ips(objects: Sequence[Object]) -> dict[str, str]:
    """As a cluster would assign them. All are replaced before Envoy starts."""
    names = [each["metadata"]["name"] for each in objects if each["kind"] == "Service"]
    return {name: f"192.0.2.{number}" for number, name in enumerate(names, 1)}


@functools.cache
def _egctl(manifests: str) -> str:
    done = subprocess.run(
        [
            *(tools.egctl(), "x", "translate"),
            *("--from", "gateway-api"),
            *("--to", "gateway-api,xds"),
            *("--output", "json"),
            *("--file", "-"),
        ],
        input=manifests,
        capture_output=True,
        text=True,
        timeout=300,
        check=False,
    )
    if done.returncode:
        raise TranslationError(done.stderr)
    return done.stdout


def _static_listener(dump: Object, port: int) -> Object:
    """The Gateway's listener, with nothing left to ask of an xDS server."""
    listeners = [each["activeState"]["listener"] for each in dump["dynamicListeners"]]
    (listener,) = (each for each in listeners if "-ready-" not in each["name"])
    (routes,) = dump["dynamicRouteConfigs"]
    (chain,) = listener["filterChains"]
    tls = chain["transportSocket"]["typedConfig"]["commonTlsContext"]
    for secret in tls["tlsCertificateSdsSecretConfigs"]:
        del secret["sdsConfig"]
    (manager,) = chain["filters"]
    del manager["typedConfig"]["rds"]
    manager["typedConfig"]["routeConfig"] = _untyped(routes["routeConfig"])
    return {**_untyped(listener), "address": address(port)}


def _static_clusters(
    dump: Object, ports: Mapping[tuple[str, int], int]
) -> Iterator[Object]:
    assignments = {
        each["endpointConfig"]["clusterName"]: _untyped(each["endpointConfig"])
        for each in dump["dynamicEndpointConfigs"]
    }
    for each in dump["dynamicActiveClusters"]:
        cluster = _untyped(each["cluster"])
        assignment = assignments[cluster.pop("edsClusterConfig")["serviceName"]]
        for locality in assignment["endpoints"]:
            for entry in locality["lbEndpoints"]:
                target = entry["endpoint"]["address"]["socketAddress"]
                port = ports[target["address"], target["portValue"]]
                entry["endpoint"]["address"] = address(port)
        yield {**cluster, "type": "STATIC", "loadAssignment": assignment}


def _static_secrets(objects: Sequence[Object]) -> Iterator[Object]:
    """egctl names the certificates, but does not print them."""
    for each in objects:
        if each["kind"] == "Secret":
            yield {
                "name": "{namespace}/{name}".format_map(each["metadata"]),
                "tls_certificate": {
                    "certificate_chain": {"inline_bytes": each["data"]["tls.crt"]},
                    "private_key": {"inline_bytes": each["data"]["tls.key"]},
                },
            }


def _tunnel(port: int) -> Object:
    proxy = {
        "@type": f"{_EXTENSIONS}.filters.network.tcp_proxy.v3.TcpProxy",
        "stat_prefix": "tunnel",
        "cluster": "tunnel",
    }
    return {
        "name": "tunnel",
        "address": address(port),
        "filter_chains": [{"filters": [{"name": "tunnel", "typed_config": proxy}]}],
    }


def _tunnel_cluster(port: int) -> Object:
    tls = {"@type": f"{_EXTENSIONS}.transport_sockets.tls.v3.UpstreamTlsContext"}
    return {
        "name": "tunnel",
        "transport_socket": {"name": "tls", "typed_config": tls},
        "load_assignment": {
            "cluster_name": "tunnel",
            "endpoints": [{"lb_endpoints": [{"endpoint": {"address": address(port)}}]}],
        },
    }


def _untyped(resource: Object) -> Object:
    return {key: value for key, value in resource.items() if key != "@type"}


def _mappings(value: object) -> Iterator[Object]:
    """Every mapping in a JSON value, at any depth."""
    if isinstance(value, dict):
        yield value
        value = list(value.values())
    if isinstance(value, list):
        for each in value:
            yield from _mappings(each)
