"""Envoy in the benchmark's variants. Each but the upstream edits the shipped file."""

import json
from pathlib import Path
from typing import Any

import yaml

from devkit import envoy, tools
from devkit.process import Process, free_port, listening

Json = dict[str, Any]
_TYPES = "type.googleapis.com/envoy.extensions"


def bare(config: Json) -> None:
    """Keep the access log, and an ext_authz filter that only names its cluster."""
    settings = {
        "@type": f"{_TYPES}.filters.http.ext_authz.v3.ExtAuthz",
        "transport_api_version": "V3",
        # Under the default of 0.2 s, a stall of the machine would end the run.
        "grpc_service": {"envoy_grpc": {"cluster_name": "authz"}, "timeout": "3s"},
    }
    check = {"name": "envoy.filters.http.ext_authz", "typed_config": settings}
    # The shipped options hold the retry policy.
    options = "upstreams.http.v3.HttpProtocolOptions"
    _cluster(config, "authz")["typed_extension_protocol_options"] = {
        f"envoy.extensions.{options}": {
            "@type": f"{_TYPES}.{options}",
            "explicit_http_config": {"http2_protocol_options": {}},
        }
    }
    _strip(config, check, access_log=_manager(config)["access_log"])


def filter_only(config: Json, *, authz_port: int) -> None:
    """Keep the shipped ext_authz filter and its retries, and have it ask this port."""
    _cluster(config, "authz")["load_assignment"] = _assignment("authz", authz_port)
    kept = ("use_remote_address", "xff_num_trusted_hops")
    _strip(config, _ext_authz(config), **{key: _manager(config)[key] for key in kept})


def sends_raw_headers() -> bool:
    shipped = _ext_authz(yaml.safe_load(envoy.CONFIG.read_text()))
    return bool(shipped["typed_config"].get("encode_raw_headers"))


def start_upstream(directory: Path) -> tuple[Process, int]:
    """Stands in for REANA: it answers 200 to everything."""
    port, file = free_port(), directory / "upstream.json"
    chains = _chains([], {"direct_response": {"status": 200}})
    listener = {"address": envoy.address(port), "filter_chains": chains}
    file.write_text(json.dumps({"static_resources": {"listeners": [listener]}}))
    options = ["--disable-hot-restart", "--concurrency", "1", "--log-level", "error"]
    process = Process(
        [tools.envoy(), "--config-path", file, *options], file.with_suffix(".log")
    )
    process.wait_for(lambda: listening(port), "the upstream to listen")
    return process, port


def _strip(config: Json, check: Json, **settings: Any) -> None:
    """Leave one filter, one route, and two clusters without health checks."""
    resources = config["static_resources"]
    (listener,) = resources["listeners"]
    chains = _chains([check], {"route": {"cluster": "reana_server"}}, **settings)
    resources["listeners"] = [{"address": listener["address"], "filter_chains": chains}]
    kept = ("name", "load_assignment", "typed_extension_protocol_options")
    resources["clusters"] = [
        {key: value for key, value in _cluster(config, name).items() if key in kept}
        for name in ("authz", "reana_server")
    ]
    config.pop("overload_manager", None)


def _chains(filters: list[Json], action: Json, **settings: Any) -> list[Json]:
    router = {"@type": f"{_TYPES}.filters.http.router.v3.Router"}
    routes = [{"match": {"prefix": "/"}, **action}]
    host = {"name": "all", "domains": ["*"], "routes": routes}
    kind = "filters.network.http_connection_manager.v3.HttpConnectionManager"
    manager = {
        "@type": f"{_TYPES}.{kind}",
        "stat_prefix": "bench",
        "route_config": {"virtual_hosts": [host]},
        "http_filters": [*filters, {"name": "router", "typed_config": router}],
        **settings,
    }
    return [{"filters": [{"name": "http", "typed_config": manager}]}]


def _assignment(cluster: str, port: int) -> Json:
    endpoints = [{"lb_endpoints": [{"endpoint": {"address": envoy.address(port)}}]}]
    return {"cluster_name": cluster, "endpoints": endpoints}


def _manager(config: Json) -> Json:
    (listener,) = config["static_resources"]["listeners"]
    manager: Json = listener["filter_chains"][0]["filters"][0]["typed_config"]
    return manager


def _ext_authz(config: Json) -> Json:
    filters: list[Json] = _manager(config)["http_filters"]
    return next(each for each in filters if "ext_authz" in each["name"])


def _cluster(config: Json, name: str) -> Json:
    clusters: list[Json] = config["static_resources"]["clusters"]
    return next(each for each in clusters if each["name"] == name)
