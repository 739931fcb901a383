"""A decision is a span in the proxy's trace, sent over OTLP."""

import secrets
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import (
    ExportTraceServiceRequest,
)

from devkit.envoy import address
from devkit.process import LOOPBACK, free_port, wait_until
from support import PROTECTED, Stack, trusting

# The standard variable for how long spans wait to be sent, in milliseconds.
PROMPT = {"OTEL_BSP_SCHEDULE_DELAY": "50"}


def attributes(holder):
    return {each.key: each.value.string_value for each in holder.attributes}


class Handler(BaseHTTPRequestHandler):
    def body(self):
        if length := self.headers["Content-Length"]:
            return self.rfile.read(int(length))
        chunks = b""  # As Envoy sends it.
        while size := int(self.rfile.readline(), 16):
            chunks += self.rfile.read(size + 2)[:-2]
        self.rfile.readline()
        return chunks

    def do_POST(self):
        body = self.body()
        if self.path == "/v1/traces":
            self.server.exports.append(ExportTraceServiceRequest.FromString(body))
        self.send_response(200)
        self.send_header("Content-Length", "0")
        self.end_headers()

    def log_message(self, *_):
        pass


class Collector(ThreadingHTTPServer):
    def __init__(self):
        super().__init__((LOOPBACK, 0), Handler)
        self.url = f"http://{LOOPBACK}:{self.server_port}"
        self.exports = []

    def spans(self, service="reana-authz"):
        return [
            span
            for export in self.exports
            for group in export.resource_spans
            if attributes(group.resource)["service.name"] == service
            # The name that xds-protos has for `scope_spans`.
            for scope in group.instrumentation_library_spans
            for span in scope.spans
        ]

    def of_request(self, request_id):
        def found():
            key = "reana_authz.request_id"
            return [s for s in self.spans() if attributes(s)[key] == request_id]

        (span,) = wait_until(found, "the span")
        return span


@pytest.fixture
def collector():
    with Collector() as collector:
        threading.Thread(target=collector.serve_forever, args=(0.02,)).start()
        yield collector
        collector.shutdown()


def traced_by_envoy(collector):
    def edit(config):
        resources = config["static_resources"]
        (manager,) = resources["listeners"][0]["filter_chains"][0]["filters"]
        uri = {"uri": f"{collector.url}/v1/traces", "cluster": "otlp", "timeout": "5s"}
        tracer = {
            "@type": "type.googleapis.com/envoy.config.trace.v3.OpenTelemetryConfig",
            "service_name": "envoy",
            "http_service": {"http_uri": uri},
        }
        manager["typed_config"]["tracing"] = {
            "provider": {"name": "envoy.tracers.opentelemetry", "typed_config": tracer}
        }
        endpoint = {"endpoint": {"address": address(collector.server_port)}}
        load = {"cluster_name": "otlp", "endpoints": [{"lb_endpoints": [endpoint]}]}
        resources["clusters"].append({"name": "otlp", "load_assignment": load})
        at_once = {"tracing.opentelemetry.min_flush_spans": 1}
        config["layered_runtime"] = {"layers": [{"name": "a", "static_layer": at_once}]}

    return edit


def test_span_continues_envoys_trace(collector, tmp_path, issuer):
    tracing = {"endpoint": collector.url, "sample": 0.0}
    config = {"issuers": [trusting(issuer)], "tracing": tracing}
    token = issuer.token()
    with Stack(tmp_path, config, env=PROMPT, edit=traced_by_envoy(collector)) as stack:
        reply = stack.get(f"{PROTECTED}?access_token={token}", token=token)
        request_id = reply.received.header("x-request-id")
        span = collector.of_request(request_id)
        (parent,) = wait_until(
            lambda: [
                s for s in collector.spans("envoy") if s.span_id == span.parent_span_id
            ],
            "Envoy's span",
        )

    assert span.trace_id == parent.trace_id
    assert (span.name, span.kind) == ("authorize", span.SPAN_KIND_SERVER)
    assert attributes(span) == {
        "reana_authz.verdict": "allow",
        "reana_authz.reason": stack.service.audit[0]["reason"],
        "reana_authz.auth": "jwt",
        "reana_authz.request_id": request_id,
        "http.request.method": "GET",
        "url.path": PROTECTED,
        "user.id": reply.user_id,
    }
    assert token[-20:] not in str(span)


@pytest.mark.parametrize("sample", [0.0, 1.0])
def test_parents_choice_outranks_the_sample(collector, start_stack, issuer, sample):
    config = {"issuers": [trusting(issuer)], "tracing": {"sample": sample}}
    stack = start_stack(config, env={"OTEL_EXPORTER_OTLP_ENDPOINT": collector.url})
    trace, parent = secrets.token_hex(16), secrets.token_hex(8)
    chosen, _declined, garbled, orphan = (
        stack.get(headers=headers).json()["request_id"]
        for headers in (
            {"traceparent": f"00-{trace}-{parent}-01"},
            {"traceparent": f"00-{trace}-{parent}-00"},
            {"traceparent": "nonsense"},
            {},
        )
    )
    stack.service.stop()  # Which sends what is left.

    traced = [attributes(span)["reana_authz.request_id"] for span in collector.spans()]
    assert traced == ([chosen, garbled, orphan] if sample else [chosen])
    span = collector.of_request(chosen)
    assert (span.trace_id.hex(), span.parent_span_id.hex()) == (trace, parent)
    assert attributes(span)["reana_authz.reason"] == "missing_credentials"


def test_absent_collector_costs_no_decision(start_stack, issuer):
    tracing = {"endpoint": f"http://{LOOPBACK}:{free_port()}", "sample": 1.0}
    stack = start_stack({"issuers": [trusting(issuer)], "tracing": tracing}, env=PROMPT)
    token = issuer.token()

    assert {stack.get(token=token).status for _ in range(100)} == {200}
    assert stack.service.stop() == 0
