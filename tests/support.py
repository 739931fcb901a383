"""What the black-box tests share: a whole stack, and a plain HTTP client for it."""

import contextlib
import http.client
import json
from collections.abc import Mapping
from dataclasses import dataclass

import grpc
from grpc_health.v1 import health_pb2, health_pb2_grpc

from devkit.echo import Echo
from devkit.envoy import Envoy
from devkit.process import LOOPBACK
from devkit.service import Service

PROTECTED = "/api/workflows"
PUBLIC = "/api/ping"


def trusting(issuer, **settings):
    """An `[[issuers]]` entry that lets in and provisions the issuer's users."""
    return {"issuer": issuer.url, "audiences": ["reana"], "provision": True, **settings}


@dataclass
class Received:
    """A request as the upstream got it."""

    upstream: str
    method: str
    target: str
    headers: list
    body_sha256: str

    def header(self, name):
        """The only value of a header, or None."""
        values = [value for found, value in self.headers if found == name]
        assert len(values) <= 1, f"{name} came {len(values)} times"
        return values[0] if values else None


@dataclass
class Reply:
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    def json(self):
        return json.loads(self.body)

    @property
    def refusal(self):
        """A denial's status and code; (200, None) for what was let through."""
        return self.status, self.json().get("code")

    @property
    def message(self):
        return self.json()["message"]

    @property
    def received(self):
        """What the upstream got. Fails unless the request was let through."""
        assert self.status == 200, f"refused with {self.status}: {self.body!r}"
        return Received(**self.json())

    @property
    def user_id(self):
        return self.received.header("x-reana-user-id")


class Stack:
    """Real Envoy, replicas of the service on one store, and echoing upstreams.

    With `ready=False` it starts without waiting for /readyz. `edit` changes
    Envoy's configuration, and `port` is where it listens. `server` is a port to
    take the echoing server's place. As REANA forces HTTPS, a request to it that
    has no `X-Forwarded-Proto` is marked as a TLS ingress would mark it, unless
    `mark_https=False`.
    """

    def __init__(
        self,
        directory,
        config,
        *,
        replicas=1,
        env=None,
        ready=True,
        edit=None,
        server=None,
        port=0,
        mark_https=True,
    ):
        self.directory = directory
        self.replicas = [
            Service(directory, config, env=env, name=f"replica-{number}")
            for number in range(replicas)
        ]
        self.service = self.replicas[0]
        self._ready = ready
        self._edit = edit
        self._server = server
        self._port = port
        self._mark_https = mark_https and server is not None

    def __enter__(self):
        with contextlib.ExitStack() as parts:
            self.echo = parts.enter_context(Echo("server"))
            self.ui = parts.enter_context(Echo("ui"))
            for replica in self.replicas:
                replica.start(ready=self._ready)
                parts.callback(replica.stop)
            self.envoy = parts.enter_context(
                Envoy(
                    self.directory,
                    self.replicas,
                    server=self._server or self.echo.port,
                    ui=self.ui.port,
                    edit=self._edit_envoy,
                    port=self._port,
                )
            )
            self._parts = parts.pop_all()
        return self

    def __exit__(self, *_):
        self._parts.close()

    def _edit_envoy(self, config):
        if self._mark_https:
            _mark_as_https(config)
        if self._edit:
            self._edit(config)

    def get(self, path=PROTECTED, **options):
        return self.request("GET", path, **options)

    def request(self, method, path, *, token=None, headers=(), body=None, timeout=20):
        """Send the path and the headers (a dict, or pairs) exactly as given."""
        pairs = list(headers.items() if isinstance(headers, Mapping) else headers)
        if token is not None:
            pairs.append(("Authorization", f"Bearer {token}"))
        if body is not None:
            pairs.append(("Content-Length", str(len(body))))
        names = {name.lower() for name, _ in pairs}
        connection = http.client.HTTPConnection(LOOPBACK, self.envoy.port, timeout)
        with contextlib.closing(connection):
            connection.putrequest(method, path, skip_host="host" in names)
            for name, value in pairs:
                connection.putheader(name, value)
            connection.endheaders(body)
            response = connection.getresponse()
            return Reply(response.status, response.headers, response.read())

    def metric(self, name, /, **labels):
        """A metric's sum over all replicas."""
        return sum(replica.metric(name, **labels) for replica in self.replicas)


def _mark_as_https(config):
    (listener,) = config["static_resources"]["listeners"]
    manager = listener["filter_chains"][0]["filters"][0]["typed_config"]
    mark = {
        "header": {"key": "x-forwarded-proto", "value": "https"},
        "append_action": "ADD_IF_ABSENT",
    }
    manager["xff_num_trusted_hops"] = 1
    manager.setdefault("early_header_mutation_extensions", []).append(
        {
            "name": "tls_ingress",
            "typed_config": {
                "@type": "type.googleapis.com/envoy.extensions.http"
                ".early_header_mutation.header_mutation.v3.HeaderMutation",
                "mutations": [{"append": mark}],
            },
        }
    )


def grpc_channel(service):
    address = f"{LOOPBACK}:{service.grpc_port}"
    return grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)])


def grpc_health(service, name=""):
    """What grpc.health.v1 says, such as "SERVING"."""
    with grpc_channel(service) as channel:
        request = health_pb2.HealthCheckRequest(service=name)
        response = health_pb2_grpc.HealthStub(channel).Check(request, timeout=10)
    return response.ServingStatus.Name(response.status)
