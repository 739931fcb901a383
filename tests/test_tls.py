"""TLS and mutual TLS on the gRPC listener, with Envoy as the client."""

import contextlib
import ssl

import pytest

from devkit.certificates import Authority
from devkit.process import LOOPBACK, wait_until
from support import trusting

OURS, THEIRS, STRANGER = Authority(), Authority(), Authority()
UNAVAILABLE = (503, "authz_unavailable")
CONTEXT = "envoy.extensions.transport_sockets.tls.v3.UpstreamTlsContext"


def over_tls(trusted, client=None):
    """Envoy trusts this PEM, and shows a certificate from the CA `client`."""
    context = {
        "alpn_protocols": ["h2"],
        "validation_context": {"trusted_ca": {"inline_string": trusted}},
    }
    if client:
        certificate, key = client.issue()
        context["tls_certificates"] = [
            {
                "certificate_chain": {"inline_string": certificate.decode()},
                "private_key": {"inline_string": key.decode()},
            }
        ]

    def edit(config):
        clusters = config["static_resources"]["clusters"]
        (authz,) = (cluster for cluster in clusters if cluster["name"] == "authz")
        authz["transport_socket"] = {
            "name": "envoy.transport_sockets.tls",
            "typed_config": {
                "@type": f"type.googleapis.com/{CONTEXT}",
                "common_tls_context": context,
            },
        }

    return edit


def install(directory, authority):
    certificate, key = authority.issue()
    (directory / "tls.crt").write_bytes(certificate)
    (directory / "tls.key").write_bytes(key)
    return certificate.decode()


def presented(stack):
    return ssl.get_server_certificate((LOOPBACK, stack.service.grpc_port), timeout=10)


@pytest.fixture
def start(start_stack, issuer, tmp_path):
    def start(edit, *, mutual=False):
        install(tmp_path, OURS)
        tls = {"cert_file": f"{tmp_path}/tls.crt", "key_file": f"{tmp_path}/tls.key"}
        if mutual:
            tls["client_ca_file"] = str(THEIRS.write(tmp_path / "ca.crt"))
        config = {"issuers": [trusting(issuer)], "listen": {"tls": tls}}
        return start_stack(config, edit=edit)

    return start


@pytest.mark.parametrize(
    ("mutual", "edit", "outcome"),
    [
        pytest.param(False, over_tls(OURS.pem), (200, None), id="TLS"),
        pytest.param(False, None, UNAVAILABLE, id="plain text"),
        pytest.param(True, over_tls(OURS.pem, THEIRS), (200, None), id="mutual"),
        pytest.param(True, over_tls(OURS.pem), UNAVAILABLE, id="no certificate"),
        pytest.param(True, over_tls(OURS.pem, STRANGER), UNAVAILABLE, id="another CA"),
    ],
)
def test_only_a_fitting_client_is_answered(start, issuer, mutual, edit, outcome):
    stack = start(edit, mutual=mutual)

    assert stack.get(token=issuer.token()).refusal == outcome
    assert stack.metric("decisions_total") == (outcome != UNAVAILABLE)


def test_certificate_is_renewed_without_a_lost_request(start, issuer, tmp_path):
    stack, token = start(over_tls(OURS.pem)), issuer.token()

    renewed = install(tmp_path, OURS)

    def is_renewed():
        assert stack.get(token=token).user_id
        # A handshake that is under way at the swap is dropped. Envoy retries its own.
        with contextlib.suppress(ConnectionError, ssl.SSLEOFError):
            return presented(stack) == renewed

    wait_until(is_renewed, "the new certificate")
    assert stack.get(token=token).user_id


def test_key_that_does_not_fit_leaves_the_old_pair(start, issuer, tmp_path):
    stack = start(over_tls(OURS.pem))
    before = presented(stack)
    (tmp_path / "tls.crt").write_bytes(OURS.issue()[0])

    assert not stack.service.reload()

    assert presented(stack) == before
    assert stack.get(token=issuer.token()).user_id


def test_withdrawn_client_ca_ends_open_connections(start, issuer, tmp_path):
    stack, token = start(over_tls(OURS.pem, THEIRS), mutual=True), issuer.token()
    assert stack.get(token=token).user_id

    STRANGER.write(tmp_path / "ca.crt")
    assert stack.service.reload()

    wait_until(lambda: stack.get(token=token).refusal == UNAVAILABLE, "a refusal")
