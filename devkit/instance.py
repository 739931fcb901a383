"""A REANA instance among peers: its addresses, its keys and its gateways."""

import copy
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml

from devkit import tools
from devkit.certificates import Authority
from devkit.envoy import Edit, address
from devkit.issuer import Issuer
from devkit.process import LOOPBACK, free_port
from devkit.service import run
from devkit.signing import Json

GATEWAY = tools.ROOT / "envoy" / "gateway.yaml"
TOKEN_EXCHANGE = "urn:ietf:params:oauth:grant-type:token-exchange"
ACCESS_TOKEN = "urn:ietf:params:oauth:token-type:access_token"


def add_gateway(config: Json, additions: Json) -> None:
    """Append the lists of envoy/gateway.yaml to those of envoy/envoy.yaml."""
    resources = config["static_resources"]
    (manager,) = resources["listeners"][0]["filter_chains"][0]["filters"]
    routes = manager["typed_config"]["route_config"]
    routes["virtual_hosts"] += additions["virtual_hosts"]
    resources["clusters"] += additions["clusters"]


class Instance:
    """What peers must know of each other before any of them runs.

    Its Envoy is to listen on `port`. Peers' gateways reach it over TLS.
    """

    def __init__(self, name: str, directory: Path, provider: Issuer) -> None:
        self.name = name
        self.provider = provider
        self.directory = directory / name
        self.directory.mkdir()
        self.port = free_port()
        self.url = f"http://{LOOPBACK}:{self.port}"
        self.issuer = f"{self.url}/api/authz"
        #: The gateway to the first peer. That to any peer is NAME.localhost.
        self.gateway_url = f"http://localhost:{self.port}"
        self.key_file = self.new_key("first")
        self._tls_port = free_port()
        self._authority = Authority()
        self.ca_file = self._authority.write(self.directory / "ca.pem")

    def new_key(self, name: str) -> Path:
        path = self.directory / f"{name}.pem"
        run("keys", "generate", path).check_returncode()
        return path

    def as_peer(self, **settings: Any) -> Json:
        """Another instance's `[[federation.peers]]` entry for this one."""
        return {
            "name": self.name,
            "issuer": self.issuer,
            "outgoing": True,
            "vouches_for": [self.provider.url],
            **settings,
        }

    def config(self, *peers: Json, **federation: Any) -> Json:
        """Provisions the users of its own provider, and knows these peers."""
        own = {"issuer": self.provider.url, "audiences": ["reana"], "provision": True}
        return {
            "issuers": [own],
            "federation": {
                "issuer": self.issuer,
                "signing_keys": [str(self.key_file)],
                "peers": list(peers),
                **federation,
            },
        }

    def exchange_form(self, token: str) -> dict[str, str]:
        """What to post to another instance for a token to this one."""
        return {
            "grant_type": TOKEN_EXCHANGE,
            "subject_token": token,
            "subject_token_type": ACCESS_TOKEN,
            "audience": self.name,
        }

    def gateway(self) -> Json:
        """The shipped gateway, with the names and addresses that lead here."""
        text = GATEWAY.read_text()
        for shipped, ours in {
            "r2-gateway.r1.example.org": f"{self.name}.localhost",
            "literal: r2.example.org": f'literal: "{LOOPBACK}:{self.port}"',
            "sni: r2.example.org": "sni: localhost",
            "r2.example.org": LOOPBACK,
            "port_value: 443": f"port_value: {self._tls_port}",
            "san_type: DNS": "san_type: IP_ADDRESS",
            "_r2": f"_{self.name}",
            "peer: r2": f"peer: {self.name}",
            "/etc/ssl/certs/ca-certificates.crt": str(self.ca_file),
        }.items():
            text = text.replace(shipped, ours)
        return dict(yaml.safe_load(text))

    def envoy_edit(self, gateways: Sequence[Json]) -> Edit:
        """Gives this instance's Envoy these gateways, and a listener with TLS."""

        def edit(config: Json) -> None:
            listeners = config["static_resources"]["listeners"]
            listeners.append(self._with_tls(listeners[0]))
            for number, gateway in enumerate(copy.deepcopy(gateways)):
                if number == 0:
                    gateway["virtual_hosts"][0]["domains"].append("localhost:*")
                add_gateway(config, gateway)

        return edit

    def _with_tls(self, plain: Json) -> Json:
        certificate, key = self._authority.issue()
        pair = {
            "certificate_chain": {"inline_string": certificate.decode()},
            "private_key": {"inline_string": key.decode()},
        }
        listener = copy.deepcopy(plain)
        listener |= {"name": "tls", "address": address(self._tls_port)}
        # TLS ends here, so no proxy in front is to be believed.
        (manager,) = listener["filter_chains"][0]["filters"]
        manager["typed_config"]["xff_num_trusted_hops"] = 0
        listener["filter_chains"][0]["transport_socket"] = {
            "name": "envoy.transport_sockets.tls",
            "typed_config": {
                "@type": "type.googleapis.com/envoy.extensions.transport_sockets"
                ".tls.v3.DownstreamTlsContext",
                "common_tls_context": {"tls_certificates": [pair]},
            },
        }
        return listener
